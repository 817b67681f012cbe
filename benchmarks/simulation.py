"""The speed of `evaluate` by simulation: beside NumPy, on two cores, and as it grows."""

import tracemalloc
from collections.abc import Iterator

import gymnasium
import numpy as np
from timing import Line, Work, per_second, rates

from macmem_env import Scenario, evaluate, load_policy
from macmem_env.scenarios.registry import variants
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import SimulationPlan

SLOTS = 20_000_000


def lines() -> Iterator[Line]:
    one, two, plain = rates(_simulation(10, 1), _simulation(10, 2), _numpy_loop())
    ours = per_second(one, "slots")
    beside = f"NumPy, no metrics, {per_second(plain, 'slots')}"
    yield Line("Simulation with metrics", ours, beside, one / plain, 4)
    results = [evaluate("adaptive", method="simulate", threads=threads) for threads in (1, 2)]
    same = results[0] == results[1]
    what = f"Two cores, {'identical' if same else 'DIFFERENT'} results"
    yield Line(what, per_second(two, "slots"), f"one core, {ours}", same * two / one, 1.7)

    large, small = rates(_simulation(1000, 1, SLOTS // 10), _simulation(100, 1, SLOTS // 10))
    beside = f"N = 100, {per_second(small, 'slots')}"
    yield Line("Time a slot, N = 1000", per_second(large, "slots"), beside, small / large, 12, True)
    long, short = (_peak_bytes(slots) for slots in (10 * SLOTS, SLOTS))
    what = f"Memory, {SLOTS // 10**5}M slots"
    beside = f"a tenth of them, {short / 1e6:.1f} MB"
    yield Line(what, f"{long / 1e6:.1f} MB", beside, long / short, 1.1, True)
    yield from _variants()
    yield from _channels()


def _variants() -> Iterator[Line]:
    """Slots of any kind in the compiled loop, with events arriving, for a protocol that no variant
    jams. Variants that only change what an agent sees, or how slots are counted, are left out."""
    plain = _live_loop(Scenario())
    for variant in variants():
        if variant.scenario.departures():
            own, usual = rates(_live_loop(variant.scenario), plain)
            beside = f"Channel-v0, {per_second(usual, 'slots')}"
            yield Line(
                f"Simulation, {variant.id.partition('/')[2]}",
                per_second(own, "slots"),
                beside,
                own / usual,
                0.4,
            )


def _channels() -> Iterator[Line]:
    for policy in ("splitting", "enhanced-split", "aloha"):
        four, one = rates(*(_live_loop(Scenario(n_channels=k), policy) for k in (4, 1)))
        ours = per_second(four, "slots")
        beside = f"one channel, {per_second(one, 'slots')}"
        yield Line(f"Simulation, 4 channels, {policy}", ours, beside, four / one, 0.4)
    for policy in ("enhanced-split", "aloha"):
        four, one = rates(*(_simulation(10, 1, SLOTS // 5, policy, k) for k in (4, 1)))
        ours = per_second(four, "slots")
        beside = f"one channel, {per_second(one, 'slots')}"
        yield Line(f"With metrics, 4 channels, {policy}", ours, beside, four / one, 0.4)
    # Eight times the channels. If the time grew with N K, it would be eight times as long.
    crowds = [Scenario(n_users=1000, n_channels=k) for k in (64, 8)]
    works = {"simulation": [_live_loop(one, "aloha", 200) for one in crowds]}
    works["environment"] = list(map(_stepping, crowds))
    for what, pair in works.items():
        many, few = rates(*pair)
        ours = per_second(many, "slots")
        beside = f"K = 8, {per_second(few, 'slots')}"
        yield Line(f"Time a slot, N = 1000, K = 64, {what}", ours, beside, few / many, 2, True)


def _stepping(scenario: Scenario, networks: int = 64) -> Work:
    env = gymnasium.make_vec("MacMem/Channel-v0", networks, scenario=scenario)
    draws = np.random.default_rng(0).integers(1, scenario.n_users + 1, (networks, scenario.n_users))
    actions = draws * (draws <= scenario.n_channels)
    env.reset(seed=0)

    def work() -> int:
        env.step(actions)
        return networks

    return work


def _live_loop(scenario: Scenario, policy: str = "splitting", slots: int = 20_000) -> Work:
    runs = SimulationPlan(load_policy(policy, scenario), scenario, EvaluationOptions(live=True))
    simulator = runs.simulator()

    def work() -> int:
        simulator.run(slots)
        return slots * runs.count

    return work


def _simulation(
    n_users: int, threads: int, slots: int = SLOTS, policy: str = "adaptive", n_channels: int = 1
) -> Work:
    scenario = Scenario(n_users=n_users, n_channels=n_channels)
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
        heard = np.zeros((networks, n_users), np.intp)
        for _ in range(100):
            sent = rng.random(heard.shape) < transmit[heard]
            senders = sent.sum(axis=1, keepdims=True)
            heard = np.where(sent, np.where(senders == 1, 2, 3), senders > 0)
        return 100 * networks

    return work


def _peak_bytes(slots: int) -> int:
    tracemalloc.start()
    evaluate("adaptive", method="simulate", slots=slots)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak
