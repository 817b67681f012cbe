"""Working under whatever the user has told NumPy to do about floating-point errors."""

import numpy as np

# A decorator for the ways into macmem. Probabilities that round to 0 are ordinary here.
ignoring_underflow = np.errstate(under="ignore")
