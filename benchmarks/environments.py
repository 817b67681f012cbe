"""Stepping speed, beside other environments. Actions are drawn beforehand for all."""

from collections.abc import Iterator
from importlib import import_module
from typing import Any

import gymnasium
import numpy as np
from timing import Line, Work, per_second, rates

import macmem_env

USERS = 10
BATCH = 4096


def lines() -> Iterator[Line]:
    import_module("mobile_env")  # registers its ids
    from mpe2 import simple_spread_v4

    rng = np.random.default_rng(0)
    sparse = (rng.random((200, USERS)) < 1 / USERS).astype(np.int8)
    channel, node, cartpole, mobile = rates(
        _single("MacMem/Channel-v0", list(sparse)),
        _single("MacMem/Node-v0", list(sparse[:, 0].astype(np.int64))),
        _single("CartPole-v1", list(rng.integers(2, size=200))),
        _single("mobile-small-central-v0"),
    )
    for peer, its_rate, target in (("CartPole-v1", cartpole, 1.5), ("mobile-env", mobile, 200)):
        beside = f"{peer}, {per_second(its_rate, 'steps')}"
        for name, rate in (("Channel-v0", channel), ("Node-v0", node)):
            yield Line(name, per_second(rate, "slots"), beside, rate / its_rate, target)

    batches = (rng.random((20, BATCH, USERS)) < 1 / USERS).astype(np.int8)
    channel, node, cartpole = rates(
        _vector("MacMem/Channel-v0", batches),
        _vector("MacMem/Node-v0", batches[..., 0].astype(np.int64)),
        _vector("CartPole-v1", rng.integers(2, size=(20, BATCH))),
    )
    beside = f"CartPole-v1 x {BATCH}, {per_second(cartpole, 'steps')}"
    for name, rate, target in (("Channel-v0", channel, 1), ("Node-v0", node, 1.15)):
        for unit, each in (("slots", 1), ("user-steps", USERS)):
            ours = per_second(rate * each, unit)
            yield Line(f"{name} x {BATCH}", ours, beside, rate * each / cartpole, target * each)

    on_two = (rng.random(batches.shape) < 2 / USERS) * rng.integers(1, 3, batches.shape, np.int8)
    two, one = rates(
        _vector("MacMem/MultiChannel-v0", on_two), _vector("MacMem/Channel-v0", batches)
    )
    beside = f"Channel-v0 x {BATCH}, {per_second(one, 'slots')}"
    yield Line(f"MultiChannel-v0 x {BATCH}", per_second(two, "slots"), beside, two / one, 0.6)

    pair = macmem_env.parallel_env(), simple_spread_v4.parallel_env(N=USERS)
    parallel, spread = rates(*map(_parallel, pair))
    beside = f"simple_spread, {per_second(spread, 'steps')}"
    yield Line("PettingZoo", per_second(parallel, "slots"), beside, parallel / spread, 20)


def _single(id: str, actions: list[Any] | None = None) -> Work:
    env = gymnasium.make(id)
    env.reset(seed=0)
    chosen = actions or [env.action_space.sample() for _ in range(10)]

    def work() -> int:
        for action in chosen:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return len(chosen)

    return work


def _vector(id: str, actions: Any) -> Work:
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
