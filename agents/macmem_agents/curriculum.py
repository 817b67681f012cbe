"""Reaching a large network by way of smaller ones."""

from collections.abc import Sequence
from contextlib import suppress

from macmem_agents.goals import Goal
from macmem_agents.limits import Limits
from macmem_env import MacMemError, Scenario

FIRST_SIZE = 3
_GROWTH = 1.42


def smaller(scenario: Scenario, first: int = FIRST_SIZE) -> list[Scenario]:
    """The scenario with `first` users, and with more and more, short of its own number. Sizes
    that its other fields do not allow are left out."""
    found, size = [], first
    while size < scenario.n_users:
        with suppress(MacMemError):
            found.append(scenario.replace(n_users=size))
        size = max(int(size * _GROWTH), size + 1)
    return found


def stages(goals: Sequence[Goal], first: int) -> list[Sequence[Goal]]:
    """Goals in growing networks of the first scenario, and at last the goals themselves."""
    return [*([_scaled(goals[0], one)] for one in smaller(goals[0].scenario, first)), goals]


def _scaled(goal: Goal, scenario: Scenario) -> Goal:
    """The limits stand to the reference's as they do at full size."""
    full, own = dict(Limits.of(goal.scenario)), dict(Limits.of(scenario))
    scaled = own.keys() & full.keys()
    moved = {key: limit * own[key] / full[key] for key, limit in goal.limits if key in scaled}
    shares = {key: min(moved[key], 1) for key in moved.keys() - {"d_crit", "access_delay"}}
    return Goal(scenario, goal.limits.replace(**moved | shares))
