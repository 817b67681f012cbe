"""Scenario files, and the one way from whatever a user passes to a `Scenario`."""

import importlib
import os
import re
from pathlib import Path
from typing import Any

from macmem_env import registry
from macmem_env.errors import MacMemError
from macmem_env.files import PathLike, naming, read_document
from macmem_env.scenario import Group, Scenario

VERSION = 1
ScenarioLike = Scenario | PathLike | None

_VARIANT_ID = re.compile(r"(?:(?P<module>[\w.]+):)?(?P<id>(?:[\w-]+/)?[\w.-]+-v\d+)", re.I)


def load_scenario(source: ScenarioLike = None, /, **changes: Any) -> Scenario:
    """Get a scenario from a TOML or JSON file, a variant's id, a `Scenario` or the defaults.

    An id may name the module that registers it, as `module:Name-v0`. Keyword arguments
    replace fields of the result.
    """
    if source is None:
        return Scenario(**changes)
    if isinstance(source, Scenario):
        scenario = source
    elif not isinstance(source, str | os.PathLike):
        raise MacMemError(f"scenario: expected a Scenario, a file or an id, got {source!r:.60}")
    elif (match := _VARIANT_ID.fullmatch(str(source))) and not Path(source).is_file():
        if match["module"]:
            import_user_module(match["module"])
        scenario = registry.find_variant(match["id"]).scenario
    else:
        fields = read_document(source, "scenario", VERSION)
        with naming(source):
            scenario = scenario_from_data(fields, Path(source).parent)
    return scenario.replace(**changes) if changes else scenario


def scenario_from_data(fields: dict[str, Any], folder: Path) -> Scenario:
    """Build a scenario from the keys of a file in `folder`. `variant` names one to start from."""
    fields = dict(fields)
    variant = fields.pop("variant", None)
    base = Scenario() if variant is None else registry.find_variant(str(variant)).scenario
    scenario = base.replace(**fields)
    if "groups" not in fields:
        return scenario
    return scenario.replace(groups=[_as_data_only(group, folder) for group in scenario.groups])


def _as_data_only(group: Group, folder: Path) -> Group:
    """Opening a scenario file must run no code: no `module:object` and no pickled model."""
    spec = str(group.policy).strip()
    if spec.lower().endswith(".json"):
        return group.replace(policy=str((folder / spec).resolve()))
    with naming("groups"):
        registry.find_policy(spec.partition(":")[0])
    return group


def import_user_module(module: str) -> None:
    try:
        importlib.import_module(module)
    except ImportError as error:
        raise MacMemError(f"cannot import {module!r}: {error}") from None
