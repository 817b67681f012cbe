"""Which scenario each network of an environment plays, and how that changes at a reset."""

import difflib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from macmem_env.envs.core import EnvCore
from macmem_env.errors import MacMemError, unknown
from macmem_env.files.reading import normalise_keys
from macmem_env.files.validation import is_sequence
from macmem_env.scenarios.loading import load_scenario
from macmem_env.scenarios.model import Scenario

_MIN_TYPO_SIMILARITY = 0.8  # an unknown option this close to a known one is taken for a typo


def require_changeable(name: str) -> None:
    """Refuse the one keyword of an environment that looks like a field, but is fixed."""
    if name == "others":
        raise MacMemError("others: it cannot be changed; make a new environment")


def change_in_options(options: Any, own_options: Sequence[str]) -> Any:
    """The change of scenario that the options of a `reset` ask for, or None.

    Wrappers pass on options that are meant for them, so one that resembles no field only warns.
    The environment itself reads its `own_options`.
    """
    if options is None:
        return None
    if not isinstance(options, Mapping):
        raise MacMemError(f"options: expected a dict, got {options!r:.60}")
    options = normalise_keys(options)

    known_keys = ["scenario", *Scenario.model_fields, *own_options]
    for key in options:
        if key in known_keys:
            continue
        require_changeable(key)
        if difflib.get_close_matches(key, known_keys, cutoff=_MIN_TYPO_SIMILARITY):
            raise unknown("option", key, known_keys)
        warnings.warn(f"reset ignores the unknown option {key!r}", RuntimeWarning, stacklevel=4)

    fields = {key: options[key] for key in Scenario.model_fields if key in options}
    scenario = options.get("scenario")
    if fields and scenario is not None:
        raise MacMemError(f"options: give {next(iter(fields))} as a part of scenario")
    return fields or scenario


def apply_change(scenario: Scenario, change: Any, fixed_length: int | None) -> Scenario:
    """A dict changes the fields that it names. A variant, a file or a `Scenario` replaces them all,
    except that episodes keep any `fixed_length` unless it sets a length itself."""
    if change is None:
        return scenario
    if isinstance(change, Mapping):
        fields = normalise_keys(change)
        if "variant" not in fields:
            return scenario.replace(**fields)

    replacement = load_scenario(change)
    if fixed_length and "episode_length" not in replacement.model_fields_set:
        return replacement.replace(episode_length=fixed_length)
    return replacement


def divide_networks(source: Any, n_networks: int) -> tuple[Sequence[Any], int]:
    """One scenario or a list of them as a list, and how many neighbouring networks play each."""
    sources = source if is_sequence(source) else [source]
    if len(sources) == 0 or n_networks % len(sources):
        raise MacMemError(f"scenario: {n_networks} networks cannot share {len(sources)} equally")
    return sources, n_networks // len(sources)


class _NetworkRange(NamedTuple):
    """Neighbouring networks that will share a core."""

    old_core: EnvCore
    scenario: Scenario
    n_networks: int


def cores_after_change(
    cores: list[EnvCore], change: Any, new_scenario: Callable[[Scenario, Any], Scenario]
) -> list[EnvCore]:
    """The cores for the same networks after a change, or a list of changes that they share equally.

    `new_scenario(old scenario, change)` gives the scenario of a network. The old cores are not
    altered, so a change that is refused leaves the environment as it was.
    """
    ranges: list[_NetworkRange] = []
    for core, core_change, n_networks in _split_by_change(cores, change):
        scenario = new_scenario(core.scenario, core_change)
        last = ranges[-1] if ranges else None
        if last and last.scenario == scenario and last.old_core.has_spaces_of(core):
            n_networks += ranges.pop().n_networks
        ranges.append(_NetworkRange(core, scenario, n_networks))
    return [_core_for(networks) for networks in ranges]


def _split_by_change(cores: list[EnvCore], change: Any) -> Iterator[tuple[EnvCore, Any, int]]:
    """Each range of networks with one core and one change: that core, that change, and its size."""
    changes, networks_per_change = divide_networks(change, sum(core.n_networks for core in cores))
    start = 0
    for core in cores:
        end_of_core = start + core.n_networks
        while start < end_of_core:
            index = start // networks_per_change
            stop = min((index + 1) * networks_per_change, end_of_core)
            yield core, changes[index], stop - start
            start = stop


def _core_for(networks: _NetworkRange) -> EnvCore:
    core = networks.old_core
    is_unchanged = core.n_networks == networks.n_networks and core.scenario == networks.scenario
    if is_unchanged and not networks.scenario.functions():  # equal functions may have new settings
        return core
    return core.replacement(networks.scenario, networks.n_networks, core.render_mode)
