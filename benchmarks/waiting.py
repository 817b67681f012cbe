"""What a user waits for: training, start-up, and exact metrics."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
from timing import Line

from macmem_baselines import closed_forms
from macmem_env import Scenario, evaluate
from macmem_env.policies.window import window_protocol
from macmem_env.scenarios.inputs import Recall


def lines() -> Iterator[Line]:
    for flag, goal, tries in (("--help", 0.5, 3), ("bench", 20, 3), ("suite", 90, 1)):
        command = [sys.executable, "-m", "macmem_bench", flag]
        yield _within(f"macmem {flag}", goal, subprocess.check_output, command, tries=tries)
    yield _within("Exact: enhanced, N = 50", 1, evaluate, "enhanced", Scenario(n_users=50))
    yield _within("Exact: free 2-slot window", 1, _free_window, 2)
    yield _within("Closed forms, N = 1000", 1, closed_forms, 1000, 0.1, 0.001, 0.48)
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        seconds, gigabytes = fresh.submit(_largest_window).result()
    yield Line("Exact: free 3-slot window", f"{seconds:.3g} s", "60 s", seconds / 60, 1, True)
    yield Line("Its memory", f"{gigabytes:.2g} GB", "4 GB", gigabytes / 4, 1, True)
    yield from _training()


def _training() -> Iterator[Line]:
    import torch
    from stable_baselines3 import PPO

    from macmem_agents import make_vec_env
    from macmem_agents.sb3.algorithms import make_model
    from macmem_agents.settings import TrainingSettings

    torch.set_num_threads(1)
    ours = make_model([Scenario()], TrainingSettings(), 10**7)
    env = make_vec_env(64, observation="features", reward="own")  # as in docs/train.md
    stock = PPO("MlpPolicy", env, n_steps=32, batch_size=2048, n_epochs=2, seed=0)
    for what, model, most in (("macmem train", ours, 0.1), ("stock PPO", stock, 0.15)):
        model.learn(1)
        each = _time_steps_of(model.env)
        total = _seconds(model.learn, 1_000_000)
        spent = sum(each)
        beside = f"all of it, {total:.2g} s"
        yield Line(f"Environment in {what}", f"{spent:.2g} s", beside, spent / total, most, True)


def _time_steps_of(env: Any) -> list[float]:
    spent: list[float] = []
    step = env.step

    def timed(actions: Any) -> Any:
        start = time.perf_counter()
        result = step(actions)
        spent.append(time.perf_counter() - start)
        return result

    env.step = timed
    return spent


def _free_window(memory: int) -> None:
    """No probability is 0 or 1, for either traffic type."""
    rng = np.random.default_rng(0)

    def chances(rows: Any) -> Any:
        return np.where(rows[:, 0], 0.7, 0) + rng.uniform(0.02, 0.3, len(rows))

    evaluate(window_protocol(chances, Recall(memory)), method="exact")


def _largest_window() -> tuple[float, float]:
    _free_window(1)
    seconds = _seconds(_free_window, 3)
    if sys.platform == "win32":  # which does not keep the peak
        return seconds, float("nan")
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def _within(
    what: str, goal: float, work: Callable[..., Any], *arguments: Any, tries: int = 3
) -> Line:
    seconds = min(_seconds(work, *arguments) for _ in range(tries))  # the first may compile
    return Line(what, f"{seconds:.3g} s", f"{goal:g} s", seconds / goal, 1, True)


def _seconds(work: Callable[..., Any], *arguments: Any) -> float:
    start = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - start
