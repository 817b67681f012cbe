"""Which scenario each network of a view plays, and how that changes at a reset."""

import difflib
import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

from macmem_env.envs.core import EnvCore
from macmem_env.errors import MacMemError, unknown
from macmem_env.files.reading import normalise_keys
from macmem_env.files.validation import as_plain, is_sequence
from macmem_env.policies.base import runs_on
from macmem_env.policies.resolve import load_policy
from macmem_env.scenarios.loading import load_scenario
from macmem_env.scenarios.model import Scenario

_MISSPELT = 0.8  # how alike an unknown option must be to a known one


def for_one_agent(source: Any, **fields: Any) -> Scenario:
    """The scenario with the `share` reward, unless the user chose or weighted another."""
    scenario = load_scenario(source, **fields)
    chosen = "reward" in scenario.model_fields_set or "fairness_weight" in scenario.in_force()
    return scenario if chosen else scenario.replace(reward="share")


def with_one_agent(scenario: Scenario, others: Any) -> Scenario:
    """The scenario in which user 0 is the only agent, and the other free users run `others`."""
    if scenario.n_agents == 1:
        return scenario
    group = {"policy": _others_in(scenario, others), "users": scenario.n_agents - 1}
    return scenario.replace(groups=[group, *scenario.groups])


def without_others(scenario: Scenario, others: Any) -> Scenario:
    """The scenario that `with_one_agent` was given."""
    if not scenario.groups:
        return scenario
    free = scenario.replace(groups=scenario.groups[1:])
    return free if scenario.groups[0].policy == as_plain(_others_in(free, others)) else scenario


def _others_in(scenario: Scenario, others: Any) -> Any:
    if others is not None:
        return others
    # With a colon, so that no folder can be meant.
    on_one = "enhanced:"
    on_several = "enhanced-split:"
    if scenario.max_critical is None:  # `enhanced` jams if three users are critical at once
        on_one = "splitting:"
        on_several = "planned-splitting:"
    usual = on_one if scenario.n_channels == 1 else on_several
    return usual if runs_on(load_policy(usual, scenario), scenario) else "priority-aloha:"


def change_in(options: Any, *own: str) -> Any:
    """The change of scenario in the options of a `reset`, if any. The view knows some of its `own`.

    Wrappers pass on options that are meant for them, so one that is like no field only warns.
    """
    if options is None:
        return None
    if not isinstance(options, Mapping):
        raise MacMemError(f"options: expected a dict, got {options!r:.60}")
    given = {key: value for key, value in normalise_keys(options).items() if key not in own}
    change = given.pop("scenario", None)
    fields = {key: given.pop(key) for key in Scenario.model_fields if key in given}
    known = ["scenario", *Scenario.model_fields, *own]
    for key in given:
        if key == "others":
            raise MacMemError("others: it cannot be changed; make a new environment")
        if difflib.get_close_matches(key, known, cutoff=_MISSPELT):
            raise unknown("option", key, known)
        warnings.warn(f"reset ignores the unknown option {key!r}", RuntimeWarning, stacklevel=4)
    if fields and change is not None:
        raise MacMemError(f"options: give {next(iter(fields))} as a part of scenario")
    return fields or change


def on_top_of(scenario: Scenario, change: Any, limit: int | None) -> Scenario:
    """A dict changes the fields that it names. A variant, a file or a `Scenario` replaces all,
    but for a `limit` on the episode's length."""
    if change is None:
        return scenario
    if isinstance(change, Mapping) and "variant" not in (fields := normalise_keys(change)):
        return scenario.replace(**fields)
    return load_scenario(change, episode_length=limit) if limit else load_scenario(change)


def shared_out(source: Any, n_networks: int) -> tuple[Sequence[Any], int]:
    """One scenario or a list of them, and how many networks in a row play each."""
    sources = source if is_sequence(source) else [source]
    if not len(sources) or n_networks % len(sources):
        raise MacMemError(f"scenario: {n_networks} networks cannot share {len(sources)} equally")
    return sources, n_networks // len(sources)


def recast(
    cores: list[EnvCore], source: Any, changed: Callable[[Scenario, Any], Scenario]
) -> list[EnvCore]:
    """The games for the same networks, under what `changed` makes of their scenarios and their
    parts of `source`. Neighbours with one scenario share a game. The old ones stay as they are."""
    sources, size = shared_out(source, sum(core.n_networks for core in cores))
    parts: list[tuple[EnvCore, Scenario, int]] = []
    first = 0
    for core in cores:
        end = first + core.n_networks
        for start, stop in pairwise([first, *range(first - first % size + size, end, size), end]):
            scenario = changed(core.scenario, sources[start // size])
            count = stop - start
            if parts and parts[-1][1] == scenario and parts[-1][0].has_spaces_of(core):
                count += parts.pop()[2]
            parts.append((core, scenario, count))
        first = end
    return [
        core
        if (core.n_networks, core.scenario) == (count, scenario) and not scenario.functions()
        else core.remade(scenario, count, core.render_mode)
        for core, scenario, count in parts
    ]
