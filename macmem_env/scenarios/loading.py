"""Scenario files, and the one way from whatever a user passes to a `Scenario`."""

import importlib
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from macmem_env.errors import MacMemError, UnknownKeywordError, prefix_errors, unknown
from macmem_env.files.invisible import clean_word
from macmem_env.files.reading import PathLike, normalise_keys, read_document
from macmem_env.scenarios import registry
from macmem_env.scenarios.model import Group, Scenario, merge_fields
from macmem_env.scenarios.sources import policy_path

VERSION = 1
ScenarioLike = Scenario | Mapping[str, Any] | PathLike | None

_MAY_BE_FUNCTIONS = "channel", "feedback", "traffic", "observation", "reward"
_VARIANT_ID = re.compile(r"(?i)(?:(?P<module>[\w.]+):)?(?P<id>([\w-]+/)?([\w.-]+-v\d+|[\w -]+))")


def load_scenario(source: ScenarioLike = None, /, **changes: Any) -> Scenario:
    """Get a `Scenario` from any of the forms that macmem takes for one.

    Args:
        source: A `Scenario`, a dict of its fields, a TOML, JSON or YAML file, a variant's id, or
            None for the defaults. An id may name the module that registers it, as in
            `module:Name-v0`.
        **changes: Fields that replace those of the result.
    """
    for key in normalise_keys(changes).keys() - Scenario.model_fields.keys():
        hint = unknown("key", key, Scenario.model_fields)
        raise UnknownKeywordError(f"got an unexpected keyword argument {key!r}: {hint}")
    if source is None:
        return Scenario(**changes)
    if isinstance(source, Scenario):
        scenario = source
    elif isinstance(source, Mapping):
        return _on_its_variant(merge_fields(source, changes))
    elif not isinstance(source, str | os.PathLike):
        forms = "a Scenario, a dict, a file or an id"
        raise MacMemError(f"scenario: expected {forms}, got {source!r:.60}")
    elif (match := _VARIANT_ID.fullmatch(clean_word(str(source)))) and not Path(source).is_file():
        if match["module"]:
            import_user_module(match["module"])
        scenario = registry.find_variant(match["id"]).scenario
    else:
        fields = read_document(source, "scenario", VERSION)
        with prefix_errors(source):
            scenario = scenario_from_data(fields, Path(source).parent)
    return scenario.replace(**changes) if changes else scenario


def _on_its_variant(fields: dict[str, Any]) -> Scenario:
    own = {key: value for key, value in fields.items() if key != "variant"}
    if fields.get("variant") is None:
        return Scenario(**own)
    return registry.find_variant(str(fields["variant"])).scenario.replace(**own)


def scenario_from_data(fields: dict[str, Any], folder: Path) -> Scenario:
    """Build a scenario from the keys of a file in `folder`. `variant` names one to start from."""
    if isinstance(occupancy := fields.get("occupancy"), Mapping):
        occupancy = normalise_keys(occupancy)
        if isinstance(trace := occupancy.get("trace"), str):
            fields = fields | {
                "occupancy": occupancy | {"trace": folder / Path(trace).expanduser()}
            }
    scenario = _on_its_variant(fields)
    if "groups" not in fields:
        return scenario
    return scenario.replace(groups=[_as_data_only(group, folder) for group in scenario.groups])


def scenario_from_record(fields: Mapping[str, Any], folder: Path) -> Scenario:
    """The scenario whose `record` was stored in `folder`. That has only the names of functions."""
    if any(":" in str(fields.get(name)) for name in _MAY_BE_FUNCTIONS):
        raise MacMemError("its scenario has custom functions; give the same scenario again")
    try:
        groups = [dict(group) for group in fields.get("groups", ())]
        digests = [group.pop("digest", None) for group in groups]
        scenario = scenario_from_data(
            {**fields, "groups": groups} if groups else {**fields}, folder
        )
        for digest, found in zip(digests, scenario.record()["groups"], strict=False):
            if digest not in (None, found.get("digest")):
                raise MacMemError(f"groups: {found['policy']} is not the policy that it had")
        return scenario
    except (ValueError, TypeError) as error:  # since anyone may have written the record
        cause = f"its scenario cannot be restored ({error})"
        raise MacMemError(f"{cause}; give the same scenario again") from None


def _as_data_only(group: Group, folder: Path) -> Group:
    """Opening a scenario file must run no code, so a group cannot name `module:object`."""
    with prefix_errors("groups"):
        if path := policy_path(str(group.policy), folder):
            if not path.exists():
                raise MacMemError(f"{path}: no such file or folder")
            return group.replace(policy=str(path.resolve()))
        registry.find_policy(str(group.policy))
    return group


def import_user_module(module: str) -> None:
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise MacMemError(f"cannot import {module!r}: {error}") from None
