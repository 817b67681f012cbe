"""Names the shipped agents, and lets `load_policy` take SB3 models and training folders."""

import sys
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from macmem_agents import shipped
from macmem_agents.extras import require_extra
from macmem_agents.run_folder import MODEL, NETWORK, PROTOCOL, RECORD, read_record
from macmem_env.errors import MacMemError
from macmem_env.files.folders import current
from macmem_env.policies.base import Policy
from macmem_env.policies.recorded import origin_of
from macmem_env.policies.resolve import load_policy, renamed
from macmem_env.scenarios.model import Scenario
from macmem_env.scenarios.registry import Adapter, adapters

Origin = tuple[Mapping[str, Any], Path]


def register() -> None:
    shipped.register()
    adapters.append(Adapter(_load_folder, _origin_of_folder))
    adapters.append(Adapter(_load_saved_model, _origin_of_saved_model))
    adapters.append(Adapter(_load_live_model, _origin_of_live_model))


def _load_folder(folder: Any, scenario: Scenario, trust: bool) -> Policy | None:
    if not (isinstance(folder, Path) and folder.is_dir()):
        return None
    file = _policy_in(folder)
    policy = load_policy(file, scenario, trust=trust)
    return renamed(policy, folder.resolve().name) if file.name == MODEL else policy


def _origin_of_folder(folder: Any) -> Origin | None:
    if not (isinstance(folder, Path) and folder.is_dir()):
        return None
    if current(folder, RECORD).is_file():
        return read_record(folder), folder
    return origin_of(_policy_in(folder))


def _policy_in(folder: Path) -> Path:
    for name in (PROTOCOL, NETWORK):
        if current(folder, name).is_file():
            return current(folder, name)
    if not (current(folder, RECORD).is_file() and current(folder, MODEL).is_file()):
        raise MacMemError(f"{folder}: no {PROTOCOL}, {NETWORK} or trained model in this folder")
    read_record(folder)  # refuses a newer version
    return current(folder, MODEL)


def _load_saved_model(path: Any, scenario: Scenario, trust: bool) -> Policy | None:
    if not _is_saved_model(path):
        return None
    require_extra("train", f"Loading {path}")
    from macmem_agents.sb3.adapter import from_file

    return from_file(path, scenario, trust)


def _origin_of_saved_model(path: Any) -> Origin | None:
    if not _is_saved_model(path):
        return None
    require_extra("train", f"Loading {path}")
    from macmem_agents.sb3.adapter import provenance_of
    from macmem_agents.sb3.model_file import recorded_space

    return provenance_of(recorded_space(path)), path.parent


def _is_saved_model(path: Any) -> bool:
    return isinstance(path, Path) and (path.suffix.lower() == ".zip" or zipfile.is_zipfile(path))


def _load_live_model(model: Any, scenario: Scenario, trust: bool) -> Policy | None:
    if _is_of_sb3(model, "policies", "BasePolicy"):
        raise MacMemError(
            f"{type(model).__name__} does not say what it was trained on; give the whole model, or "
            "load its state_dict into the policy of a model on the same environment"
        )
    if not _is_of_sb3(model, "base_class", "BaseAlgorithm"):
        return None
    from macmem_agents.sb3.adapter import from_model

    return from_model(model, scenario, trust)


def _origin_of_live_model(model: Any) -> Origin | None:
    if not _is_of_sb3(model, "base_class", "BaseAlgorithm"):
        return None
    from macmem_agents.sb3.adapter import provenance_of

    return provenance_of(vars(model.observation_space)), Path()


def _is_of_sb3(value: Any, module: str, kind: str) -> bool:
    loaded = sys.modules.get(f"stable_baselines3.common.{module}")  # no import, so no torch
    return loaded is not None and isinstance(value, getattr(loaded, kind))
