"""macmem leaves the global state of Python, NumPy and torch alone, and works under the user's."""

import random
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import macmem as mm
from support import DATA, python, read_csv

pytestmark = pytest.mark.usefixtures("brief_simulations", "small_datasets")

TWO = {"n_users": 2, "theta": 0.5, "message_length": 1}
WORK = {
    "train": lambda: mm.train(TWO, steps=2000).metrics,
    "recurrent": lambda: mm.train(TWO, steps=2000, algorithm="recurrent").metrics,
    "learn": lambda: mm.learn(TWO, steps=2000).metrics,
    "synthesize": lambda: mm.synthesize(TWO | {"memory": 1}, starts=1).metrics,
    "evolve": lambda: mm.synthesize(TWO, search="evolution", starts=1, generations=2).metrics,
    "distil": lambda: mm.distil("adaptive", TWO).metrics,
    "design": lambda: (mm.design(1000, 0.1, 1).q, mm.closed_forms(1000, 0.1, 0.9, 0.9).c_norm),
    "exact": lambda: mm.evaluate("enhanced", {"n_users": 50}, distribution=True),
    "a saved model": lambda: mm.evaluate(DATA / "stock-ppo-v1.zip", {"n_users": 3}),
    "compare": lambda: mm.compare(["aloha:p=1", "lstm"], TWO, baselines=False).rows[0].metrics,
}


def global_state():
    legacy = np.random.get_state()  # noqa: NPY002
    generators = random.getstate(), legacy[1].tobytes(), legacy[2], bytes(torch.get_rng_state())
    modes = torch.is_grad_enabled(), torch.get_default_dtype(), torch.get_num_threads()
    return generators, modes, np.geterr()


@contextmanager
def unusual_settings():
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode(), torch.autocast("cpu"), np.errstate(all="raise"):
            yield
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("name", WORK)
def test_global_state_changes_nothing_and_is_not_changed(name, brief_simulations):
    with unusual_settings():
        before = global_state()
        result = WORK[name]()
        assert global_state() == before
    assert result == WORK[name]()


def test_a_limit_on_threads_is_kept():
    code = "import macmem, threading; threading.Thread.start = None\n"
    code += "print(len(macmem.compare(['csma'], {'n_users': 2, 'theta': 1}, slots=2000).rows))"
    assert int(python("-c", code, NUMBA_NUM_THREADS=1)) > 5


def logged(folder):
    """The steps and values of `c_norm`, as TensorBoard reads them."""
    events = EventAccumulator(str(folder), purge_orphaned_data=False).Reload()
    return [(event.step, pytest.approx(event.value)) for event in events.Scalars("macmem/c_norm")]


@pytest.mark.parametrize("trainer", [mm.train, mm.learn])
def test_tensorboard_has_just_the_curve_of_the_run(trainer, tmp_path):
    run = partial(trainer, {"n_users": 4}, tmp_path, tensorboard=True)
    budgets = {"steps": 6000}, {"steps": 4000, "overwrite": True}, {"steps": 60_000, "resume": True}
    for options in budgets:
        run(**options)
        curve = [
            (int(row["steps"]), float(row["c_norm"])) for row in read_csv(tmp_path / "curve.csv")
        ]
        assert [step for step, _ in logged(tmp_path / "tensorboard")] == [step for step, _ in curve]
        assert trainer is mm.learn or logged(tmp_path / "tensorboard") == curve
    assert not (tmp_path / "unfinished").exists()


def test_the_callback_logs_each_evaluation_at_its_step(tmp_path):
    from stable_baselines3 import PPO

    callback = mm.EvaluationCallback(interval=100)
    model = PPO("MlpPolicy", mm.make_vec_env(2, TWO), n_steps=32, tensorboard_log=str(tmp_path))
    model.learn(384, callback)
    model.logger.close()
    assert logged(tmp_path / "PPO_1") == [(row["steps"], row["c_norm"]) for row in callback.history]
    assert callback.history[-1]["steps"] == 384
