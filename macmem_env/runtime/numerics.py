"""Keeps macmem working under any setting of NumPy's floating-point errors."""

import numpy as np

# A decorator for macmem's entry points, where a probability that underflows to 0 is no error.
ignoring_underflow = np.errstate(under="ignore")
