"""The speed of `evaluate` by simulation: beside NumPy, on two cores, and as it grows."""

import tracemalloc
from collections.abc import Iterator
from dataclasses import replace

import gymnasium
import numpy as np
from timing import Benchmark, Work, compare_rates, compare_times, rates

from macmem import Scenario, evaluate, load_policy
from macmem_env.scenarios.variant_registry import variants
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import SimulationPlan

SLOTS = 20_000_000


def benchmarks() -> Iterator[Benchmark]:
    yield from _whole_evaluations()
    yield from _scaling()
    yield from _variants()
    yield from _four_channels()
    yield from _many_channels()
    yield from _rings()


def _whole_evaluations() -> Iterator[Benchmark]:
    one_core, two_cores, numpy = rates(
        evaluation(Scenario(), threads=1), evaluation(Scenario(), threads=2), _numpy_loop()
    )
    yield compare_rates("Simulation with metrics", one_core, "NumPy, no metrics", numpy, target=4)

    row = compare_rates("Two cores, identical results", two_cores, "one core", one_core, target=1.7)
    first, second = (evaluate("adaptive", method="simulate", threads=count) for count in (1, 2))
    yield row if first == second else replace(row, what="Two cores, DIFFERENT results", ratio=0)


def _scaling() -> Iterator[Benchmark]:
    large, small = rates(
        evaluation(Scenario(n_users=1000), slots=SLOTS // 10),
        evaluation(Scenario(n_users=100), slots=SLOTS // 10),
    )
    yield compare_times("Time a slot, N = 1000", large, "N = 100", small, at_most=12)

    long = _peak_bytes(slots=10 * SLOTS)
    short = _peak_bytes(slots=SLOTS)
    yield Benchmark(
        what=f"Memory, {10 * SLOTS // 10**6}M slots",
        ours=f"{long / 1e6:.1f} MB",
        beside=f"a tenth of them, {short / 1e6:.1f} MB",
        ratio=long / short,
        target=1.1,
        at_most=True,
    )


def _variants() -> Iterator[Benchmark]:
    """Slots of any kind in the compiled loop, with events arriving, for a protocol that no variant
    jams. Variants that only change what an agent sees, or how slots are counted, are left out,
    and so are those with a `Dynamics` or a conflict graph."""
    plain_loop = _live_loop(Scenario())
    for variant in variants():
        scenario = variant.scenario
        if scenario.departures() and not (scenario.models or scenario.conflicts):
            rate, plain_rate = rates(_live_loop(scenario), plain_loop)
            what = f"Simulation, {variant.id.removeprefix('MacMem/')}"
            yield compare_rates(what, rate, "Channel-v0", plain_rate, target=0.4)


def _four_channels() -> Iterator[Benchmark]:
    scenarios = [Scenario(n_channels=4), Scenario(n_channels=1)]
    for policy in ("splitting", "enhanced-split", "aloha"):
        on_four, on_one = rates(*(_live_loop(scenario, policy) for scenario in scenarios))
        what = f"Simulation, 4 channels, {policy}"
        yield compare_rates(what, on_four, "one channel", on_one, target=0.4)
    for policy in ("enhanced-split", "aloha"):
        works = [evaluation(scenario, policy, slots=SLOTS // 5) for scenario in scenarios]
        on_four, on_one = rates(*works)
        what = f"With metrics, 4 channels, {policy}"
        yield compare_rates(what, on_four, "one channel", on_one, target=0.4)


def _many_channels() -> Iterator[Benchmark]:
    """If the time grew with N K, eight times the channels would take eight times as long."""
    scenarios = [Scenario(n_users=1000, n_channels=64), Scenario(n_users=1000, n_channels=8)]
    works_by_engine = {
        "simulation": [_live_loop(scenario, "aloha", slots=200) for scenario in scenarios],
        "environment": [_stepping(scenario) for scenario in scenarios],
    }
    for engine, works in works_by_engine.items():
        on_many, on_few = rates(*works)
        what = f"Time a slot, N = 1000, K = 64, {engine}"
        yield compare_times(what, on_many, "K = 8", on_few, at_most=2)


def _rings() -> Iterator[Benchmark]:
    ring = Scenario(conflicts="ring")
    rate, plain_rate = rates(_live_loop(ring), _live_loop(Scenario()))
    yield compare_rates("Simulation, Ring-v0", rate, "Channel-v0", plain_rate, target=0.2)
    rate, plain_rate = rates(
        *(evaluation(scenario, "enhanced", slots=SLOTS // 5) for scenario in (ring, Scenario()))
    )
    yield compare_rates("With metrics, Ring-v0", rate, "Channel-v0", plain_rate, target=0.2)

    for n_users in (10, 100):
        scenarios = [ring.replace(n_users=10 * n_users), ring.replace(n_users=n_users)]
        works_by_engine = {
            "simulation": [_live_loop(scenario, "enhanced", slots=2000) for scenario in scenarios],
            "environment": [_stepping(scenario) for scenario in scenarios],
        }
        for engine, works in works_by_engine.items():
            on_large, on_small = rates(*works)
            what = f"Time a slot, a ring of {10 * n_users}, {engine}"
            yield compare_times(what, on_large, f"a ring of {n_users}", on_small, at_most=12)


def _stepping(scenario: Scenario, networks: int = 64) -> Work:
    """About one user of each neighbourhood sends on each channel."""
    env = gymnasium.make_vec("MacMem/Channel-v0", networks, scenario=scenario)
    neighbourhood = round(scenario.users_per_channel * scenario.n_channels)
    draws = np.random.default_rng(0).integers(1, neighbourhood + 1, (networks, scenario.n_users))
    actions = draws * (draws <= scenario.n_channels)
    env.reset(seed=0)

    def work() -> int:
        env.step(actions)
        return networks

    return work


def _live_loop(scenario: Scenario, policy: str = "splitting", slots: int = 20_000) -> Work:
    plan = SimulationPlan(load_policy(policy, scenario), scenario, EvaluationOptions(live=True))
    simulator = plan.simulator()

    def work() -> int:
        simulator.run(slots)
        return slots * plan.n_networks

    return work


def evaluation(
    scenario: Scenario, policy: str = "adaptive", *, slots: int = SLOTS, threads: int = 1
) -> Work:
    protocol = load_policy(policy, scenario)

    def work() -> int:
        evaluate(protocol, scenario, method="simulate", slots=slots, threads=threads)
        return slots * 3 // 2  # with the warm-up; critical phases and c_cold go uncounted

    return work


def _numpy_loop(networks: int = 4096, n_users: int = 10) -> Work:
    """`adaptive` in a normal phase, as one would write it for a batch of networks."""
    rng = np.random.default_rng(0)
    transmit = np.array([0.105, 0, 0.9, 0.479])

    def work() -> int:
        feedback = np.zeros((networks, n_users), np.intp)
        for _ in range(100):
            actions = rng.random(feedback.shape) < transmit[feedback]
            senders = actions.sum(axis=1, keepdims=True)
            feedback = np.where(actions, np.where(senders == 1, 2, 3), senders > 0)
        return 100 * networks

    return work


def _peak_bytes(slots: int) -> int:
    tracemalloc.start()
    evaluate("adaptive", method="simulate", slots=slots)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak
