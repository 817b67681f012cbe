"""Under `NUMBA_DISABLE_JIT=1` kernels run as plain Python, which also checks the compiler."""

import json

import numpy as np
import pytest

import kernel_tour
from macmem_env import evaluate
from support import COMMAND, python


def test_kernels_give_the_same_results_without_the_compiler():
    plain = json.loads(python("-W", "error", kernel_tour.__file__, NUMBA_DISABLE_JIT=1))
    for name, compiled in kernel_tour.tour().items():
        in_float32 = name.startswith(("lstm", "distilled"))
        tolerances = {"rtol": 1e-5, "atol": 1e-5} if in_float32 else {"rtol": 1e-12}
        np.testing.assert_allclose(plain[name], compiled, **tolerances, err_msg=name)


@pytest.mark.long
def test_a_command_runs_without_the_compiler():
    line = "evaluate aloha --users 2 --theta 1 --method simulate --slots 2000 --json"
    plain = json.loads(python(*COMMAND[1:], *line.split(), NUMBA_DISABLE_JIT=1))
    compiled = evaluate("aloha", {"n_users": 2, "theta": 1}, method="simulate", slots=2000)
    assert (plain["c_norm"], plain["d_crit"]) == (compiled.c_norm, compiled.d_crit)
