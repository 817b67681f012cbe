"""Reaching a large network by way of smaller ones."""

import warnings
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from macmem_agents.goals import Goal
from macmem_agents.limits import Limits
from macmem_env.envs.core import EnvCore
from macmem_env.errors import MacMemError
from macmem_env.scenarios.model import Scenario

FIRST_SIZE = 3
_GROWTH = 1.42
_TRIAL_NETWORKS = 16
_TRIAL_SLOTS = 1000


def require_any_size(scenario: Scenario) -> None:
    """For a scenario that was given another number of users. Its custom functions may be tied to
    the first, as a recorded trace is, and only playing them shows that."""
    if not scenario.functions():
        return
    rng = np.random.default_rng(0)
    shape = (_TRIAL_NETWORKS, scenario.n_agents)
    try:
        with warnings.catch_warnings(action="ignore"):
            core = EnvCore(scenario, _TRIAL_NETWORKS, None)
            core.restart(rng)
            for _ in range(min(scenario.episode_length, _TRIAL_SLOTS)):
                core.take(rng.random(shape) * scenario.n_users < 1, shape)
                core.play()
                core.observe()
    except Exception as error:
        own = f"its custom {' or '.join(scenario.functions())}"
        raise MacMemError(f"{own} does not run with {scenario.n_users} users: {error}") from error


def smaller(scenario: Scenario, first: int = FIRST_SIZE) -> list[Scenario]:
    """The scenario with `first` users, and with more and more, short of its own number. Sizes
    that its other fields do not allow are left out, and all if its functions are tied to N."""
    found = []
    size = first
    while size < scenario.n_users:
        with suppress(MacMemError):
            found.append(scenario.replace(n_users=size))
        size = max(int(size * _GROWTH), size + 1)
    try:
        for one in found:
            require_any_size(one)
    except MacMemError:
        return []
    return found


def stages(goals: Sequence[Goal], first: int) -> list[Sequence[Goal]]:
    """Goals in growing networks of the first scenario, and at last the goals themselves."""
    return [*([_scaled(goals[0], one)] for one in smaller(goals[0].scenario, first)), goals]


def _scaled(goal: Goal, scenario: Scenario) -> Goal:
    """The limits stand to the reference's as they do at full size."""
    full = dict(Limits.of(goal.scenario))
    own = dict(Limits.of(scenario))
    scaled = own.keys() & full.keys()
    moved = {key: limit * own[key] / full[key] for key, limit in goal.limits if key in scaled}
    shares = {key: min(moved[key], 1) for key in moved.keys() - {"d_crit", "access_delay"}}
    return Goal(scenario, goal.limits.replace(**moved | shares))
