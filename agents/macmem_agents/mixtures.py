"""Several scenarios for which one policy is learned. It reads the rows of the first."""

from typing import Any

from macmem_env import MacMemError, Scenario, load_scenario
from macmem_env.settings import ROWS, ScenarioLike, fields_with

Scenarios = ScenarioLike | list[Any] | tuple[Any, ...]

MAX_SCENARIOS = 64
# Only the number of users may differ among what shapes a row.
_SHARED = (*(name for name in fields_with(ROWS) if name != "n_users"), "alphabet", "queue_sizes")


def load_scenarios(source: Scenarios, **fields: Any) -> list[Scenario]:
    """One scenario or several, which must give a user the same kind of row."""
    sources = source if isinstance(source, list | tuple) else [source]
    if not 1 <= len(sources) <= MAX_SCENARIOS:
        raise MacMemError(f"scenario: expected from 1 to {MAX_SCENARIOS}, got {len(sources)}")
    scenarios = [load_scenario(one, **fields) for one in sources]
    for name in _SHARED:
        if any(getattr(one, name) != getattr(scenarios[0], name) for one in scenarios):
            raise MacMemError(f"scenario: one policy cannot serve several that differ in {name}")
    return scenarios
