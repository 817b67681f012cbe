"""What a user waits for: training, start-up, and exact metrics."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
from timing import Benchmark, seconds, within_budget

from macmem_baselines import closed_forms
from macmem_bench import compare
from macmem_env import Scenario, evaluate
from macmem_env.policies.window import window_protocol
from macmem_env.scenarios.inputs import Recall

_FIRST_USES = {
    "step": "env = gymnasium.make('MacMem/Channel-v0'); env.reset(); env.step([0] * 10)",
    "simulation": "macmem.evaluate('enhanced', method='simulate')",
}
_COLD_STARTS = 5


def benchmarks() -> Iterator[Benchmark]:
    yield _command("--help", budget=0.5, tries=3)
    yield _cold_start("step", at_most=3)
    yield _cold_start("simulation", at_most=5)
    yield _command("bench", budget=20, tries=3)
    yield _command("suite", budget=75, tries=2)
    yield _ranking_without_verdict()

    quick_calls = {
        "Exact: enhanced, N = 50": lambda: evaluate("enhanced", Scenario(n_users=50)),
        "Exact: free 2-slot window": lambda: _solve_free_window(memory=2),
        "Closed forms, N = 1000": lambda: closed_forms(n_users=1000, theta=0.1, q=0.001, r=0.48),
    }
    for what, call in quick_calls.items():
        yield within_budget(what, seconds(call, tries=3), budget=1)

    with ProcessPoolExecutor(max_workers=1, mp_context=get_context("spawn")) as fresh_process:
        duration, gigabytes = fresh_process.submit(_solve_largest_window).result()
    yield within_budget("Exact: free 3-slot window", duration, budget=60)
    yield within_budget("Its memory", gigabytes, budget=4, unit="GB")
    yield from _training()


def _command(argument: str, *, budget: float, tries: int) -> Benchmark:
    command = [sys.executable, "-m", "macmem_bench", argument]
    duration = seconds(lambda: subprocess.check_output(command), tries=tries)
    return within_budget(f"macmem {argument}", duration, budget=budget)


def _cold_start(use: str, *, at_most: float) -> Benchmark:
    """A whole process up to its first result, before and after its kernels are cached."""
    command = [sys.executable, "-c", f"import gymnasium, macmem; {_FIRST_USES[use]}"]
    cold_times = []
    warm_times = []
    for _ in range(_COLD_STARTS):
        with tempfile.TemporaryDirectory() as cache:
            run = partial(
                subprocess.check_call, command, env=os.environ | {"NUMBA_CACHE_DIR": cache}
            )
            cold_times.append(seconds(run))
            warm_times.append(seconds(run))

    cold = statistics.median(cold_times)
    warm = statistics.median(warm_times)
    return Benchmark(
        what=f"First {use}, with an empty cache",
        ours=f"{cold:.3g} s",
        beside=f"a full one, {warm:.3g} s",
        ratio=cold / warm,
        target=at_most,
        at_most=True,
    )


def _ranking_without_verdict() -> Benchmark:
    policies = ["aloha", "dcf", "token-ring"]
    ranking = seconds(lambda: compare(policies, baselines=False, verdict=False), tries=3)
    evaluations = seconds(lambda: [evaluate(policy) for policy in policies], tries=3)
    return Benchmark(
        what="Ranking three policies, no verdict",
        ours=f"{ranking:.3g} s",
        beside=f"three evaluations, {evaluations:.3g} s",
        ratio=ranking / evaluations,
        target=1.3,
        at_most=True,
    )


def _training() -> Iterator[Benchmark]:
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
        step_times = _time_each_step(model.env)
        total = seconds(partial(model.learn, 1_000_000))
        yield Benchmark(
            what=f"Environment in {what}",
            ours=f"{sum(step_times):.2g} s",
            beside=f"all of it, {total:.2g} s",
            ratio=sum(step_times) / total,
            target=most,
            at_most=True,
        )


def _time_each_step(env: Any) -> list[float]:
    """Return a list to which each later `step` of the environment adds its time."""
    step_times: list[float] = []
    step = env.step

    def timed_step(actions: Any) -> Any:
        start = time.perf_counter()
        result = step(actions)
        step_times.append(time.perf_counter() - start)
        return result

    env.step = timed_step
    return step_times


def _solve_free_window(memory: int) -> None:
    """Solve a protocol in which no probability is 0 or 1, for either traffic type."""
    rng = np.random.default_rng(0)

    def probabilities(observations: Any) -> Any:
        critical = observations[:, 0]
        return np.where(critical, 0.7, 0) + rng.uniform(0.02, 0.3, len(observations))

    evaluate(window_protocol(probabilities, Recall(memory)), method="exact")


def _solve_largest_window() -> tuple[float, float]:
    """Return the seconds, and the peak memory of this process in GB."""
    _solve_free_window(memory=1)  # which compiles
    duration = seconds(lambda: _solve_free_window(memory=3))
    if sys.platform == "win32":  # which does not keep the peak
        return duration, float("nan")
    import resource

    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return duration, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e9
