"""Names the shipped agents, and lets `load_policy` take SB3 models and training folders.

Each kind of source has two functions, for its policy and for its origin. Both give None for a
source of another kind.
"""

import sys
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from macmem_agents import shipped
from macmem_agents.extras import require_extra
from macmem_agents.run_folder import LSTM_WEIGHTS, PROTOCOL, SB3_MODEL
from macmem_agents.run_record import read_record
from macmem_env.errors import MacMemError
from macmem_env.files.folders import current
from macmem_env.files.saved_policies import RECORD, find_policy_file
from macmem_env.policies.base import Policy
from macmem_env.policies.recorded import origin_of
from macmem_env.policies.resolve import load_policy, renamed
from macmem_env.scenarios.model import Scenario
from macmem_env.scenarios.policy_registry import Adapter, adapters

Origin = tuple[Mapping[str, Any], Path]  # a provenance, and the folder from which its paths lead


def register() -> None:
    shipped.register()
    adapters.append(Adapter(_load_folder, _origin_of_folder))
    adapters.append(Adapter(_load_saved_model, _origin_of_saved_model))
    adapters.append(Adapter(_load_live_model, _origin_of_live_model))


def _load_folder(source: Any, scenario: Scenario, trust: bool) -> Policy | None:
    if not _is_folder(source):
        return None
    file = _require_policy_file(source)
    policy = load_policy(file, scenario, trust=trust)
    if file.name == SB3_MODEL:  # which, unlike the other files, does not hold the run's name
        return renamed(policy, source.resolve().name)
    return policy


def _origin_of_folder(source: Any) -> Origin | None:
    if not _is_folder(source):
        return None
    if current(source, RECORD).is_file():
        return read_record(source), source
    return origin_of(_require_policy_file(source))


def _is_folder(source: Any) -> bool:
    return isinstance(source, Path) and source.is_dir()


def _require_policy_file(folder: Path) -> Path:
    """The file that holds a folder's policy. An SB3 model counts only beside a run's record."""
    file = find_policy_file(folder)
    if file is None or (file.name == SB3_MODEL and not current(folder, RECORD).is_file()):
        raise MacMemError(
            f"{folder}: no {PROTOCOL}, {LSTM_WEIGHTS} or trained model in this folder"
        )
    if file.name == SB3_MODEL:
        read_record(folder)  # refuses a newer version
    return file


def _load_saved_model(source: Any, scenario: Scenario, trust: bool) -> Policy | None:
    if not _is_saved_model(source):
        return None
    require_extra("train", f"Loading {source}")
    from macmem_agents.sb3.adapter import from_file

    return from_file(source, scenario, trust=trust)


def _origin_of_saved_model(source: Any) -> Origin | None:
    if not _is_saved_model(source):
        return None
    require_extra("train", f"Loading {source}")
    from macmem_agents.sb3.model_file import read_provenance

    return read_provenance(source), source.parent


def _is_saved_model(source: Any) -> bool:
    if not isinstance(source, Path):
        return False
    return source.suffix.lower() == ".zip" or zipfile.is_zipfile(source)


def _load_live_model(source: Any, scenario: Scenario, trust: bool) -> Policy | None:
    if _is_sb3_instance(source, "policies", "BasePolicy"):
        raise MacMemError(
            f"{type(source).__name__} does not say what it was trained on; give the whole model, "
            "or load its state_dict into the policy of a model on the same environment"
        )
    if not _is_sb3_instance(source, "base_class", "BaseAlgorithm"):
        return None
    from macmem_agents.sb3.adapter import from_model

    return from_model(source, scenario, trust=trust)


def _origin_of_live_model(source: Any) -> Origin | None:
    if not _is_sb3_instance(source, "base_class", "BaseAlgorithm"):
        return None
    from macmem_agents.sb3.model_file import provenance_of

    return provenance_of(vars(source.observation_space)), Path()


def _is_sb3_instance(value: Any, module_name: str, class_name: str) -> bool:
    """`isinstance` for a class in `stable_baselines3.common`, without importing that or torch."""
    module = sys.modules.get(f"stable_baselines3.common.{module_name}")
    return module is not None and isinstance(value, getattr(module, class_name))
