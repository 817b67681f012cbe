"""Stepping speed, beside other environments. Actions are drawn beforehand for all."""

from collections.abc import Iterator
from importlib import import_module
from typing import Any

import gymnasium
import numpy as np
from timing import Benchmark, Work, compare_rates, rates

import macmem

USERS = 10
BATCH = 4096


def benchmarks() -> Iterator[Benchmark]:
    rng = np.random.default_rng(0)
    yield from _single_environments(rng)
    yield from _batches(rng)
    yield _pettingzoo()


def _single_environments(rng: np.random.Generator) -> Iterator[Benchmark]:
    import_module("mobile_env")  # registers its ids
    actions = (rng.random((200, USERS)) < 1 / USERS).astype(np.int8)
    channel, node, cartpole, mobile = rates(
        _single("MacMem/Channel-v0", list(actions)),
        _single("MacMem/Node-v0", list(actions[:, 0].astype(np.int64))),
        _single("CartPole-v1", list(rng.integers(2, size=200))),
        _single("mobile-small-central-v0"),
    )
    for peer, peer_rate, target in (("CartPole-v1", cartpole, 1.5), ("mobile-env", mobile, 200)):
        for name, rate in (("Channel-v0", channel), ("Node-v0", node)):
            yield compare_rates(name, rate, peer, peer_rate, target=target, peer_unit="steps")


def _batches(rng: np.random.Generator) -> Iterator[Benchmark]:
    actions = (rng.random((20, BATCH, USERS)) < 1 / USERS).astype(np.int8)
    channel, node, cartpole = rates(
        batch_stepping("MacMem/Channel-v0", actions),
        batch_stepping("MacMem/Node-v0", actions[..., 0].astype(np.int64)),
        batch_stepping("CartPole-v1", rng.integers(2, size=(20, BATCH))),
    )
    for name, rate, target in (("Channel-v0", channel, 1), ("Node-v0", node, 1.15)):
        for unit, per_slot in (("slots", 1), ("user-steps", USERS)):
            yield compare_rates(
                f"{name} x {BATCH}",
                rate * per_slot,
                f"CartPole-v1 x {BATCH}",
                cartpole,
                target=target * per_slot,
                unit=unit,
                peer_unit="steps",
            )

    transmits = rng.random(actions.shape) < 2 / USERS
    channels = rng.integers(1, 3, actions.shape, np.int8)
    on_two, on_one = rates(
        batch_stepping("MacMem/MultiChannel-v0", transmits * channels),
        batch_stepping("MacMem/Channel-v0", actions),
    )
    what = f"MultiChannel-v0 x {BATCH}"
    yield compare_rates(what, on_two, f"Channel-v0 x {BATCH}", on_one, target=0.6)

    # Each user of the ring sends with its best probability, and so more often than at one receiver.
    on_ring, on_plain = rates(
        batch_stepping("MacMem/Ring-v0", (rng.random(actions.shape) < 1 / 3).astype(np.int8)),
        batch_stepping("MacMem/Channel-v0", actions),
    )
    what = f"Ring-v0 x {BATCH}"
    yield compare_rates(what, on_ring, f"Channel-v0 x {BATCH}", on_plain, target=0.5)


def _pettingzoo() -> Benchmark:
    from mpe2 import simple_spread_v4

    ours, spread = rates(
        _parallel(macmem.parallel_env()),
        _parallel(simple_spread_v4.parallel_env(N=USERS)),
    )
    return compare_rates("PettingZoo", ours, "simple_spread", spread, target=20, peer_unit="steps")


def _single(id: str, actions: list[Any] | None = None) -> Work:
    env = gymnasium.make(id)
    env.reset(seed=0)
    actions = actions or [env.action_space.sample() for _ in range(10)]

    def work() -> int:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return len(actions)

    return work


def batch_stepping(id: str, actions: Any) -> Work:
    env = gymnasium.make_vec(id, BATCH, vectorization_mode="vector_entry_point")
    env.reset(seed=0)

    def work() -> int:
        for action in actions:
            env.step(action)
        return len(actions) * BATCH

    return work


def _parallel(env: Any) -> Work:
    env.reset(seed=0)
    actions = [{name: env.action_space(name).sample() for name in env.agents} for _ in range(20)]

    def work() -> int:
        for action in actions:
            env.step(action)
            if not env.agents:
                env.reset()
        return len(actions)

    return work
