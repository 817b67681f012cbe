"""Reaching a large network by way of smaller ones."""

from macmem_agents.limits import Limits
from macmem_env import Scenario

_GROWTH = 1.42

Stage = tuple[Scenario, Limits]


def stages(scenario: Scenario, limits: Limits, first: int) -> list[Stage]:
    """Networks of growing size, from `first` users up to the scenario itself."""
    sizes = [min(first, scenario.n_users)]
    while sizes[-1] < scenario.n_users:
        sizes.append(min(max(int(sizes[-1] * _GROWTH), sizes[-1] + 1), scenario.n_users))
    if len(sizes) == 1:
        return [(scenario, limits)]
    full = Limits.of(scenario)
    return [*(_scaled(scenario, limits, full, n) for n in sizes[:-1]), (scenario, limits)]


def _scaled(scenario: Scenario, limits: Limits, full: Limits, n_users: int) -> Stage:
    """The limits stand to those of `enhanced` as they do to `full`, its own at full size."""
    smaller = scenario.replace(n_users=n_users)
    own = Limits.of(smaller)
    return smaller, limits.replace(
        d_crit=limits.d_crit * own.d_crit / full.d_crit,
        access_delay=limits.access_delay * own.access_delay / full.access_delay,
    )
