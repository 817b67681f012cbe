"""Names the shipped agents, and lets `load_policy` take SB3 models and training folders."""

import sys
from pathlib import Path
from typing import Any

from macmem_agents import shipped
from macmem_agents.extras import require_extra
from macmem_agents.runs import MODEL, NETWORK, PROTOCOL, RECORD, read_record
from macmem_env import MacMemError, Policy, Scenario, load_policy, load_protocol, plugins
from macmem_env.plugins import renamed
from macmem_env.storage import current


def register() -> None:
    shipped.register()
    plugins.adapters.append(_adapt)


def _adapt(source: Any, scenario: Scenario) -> Policy | None:
    if isinstance(source, Path):
        if source.is_dir():
            return _from_folder(source, scenario)
        return _from_zip(source, scenario) if source.suffix.lower() == ".zip" else None
    sb3 = sys.modules.get("stable_baselines3.common.base_class")  # no import, so no torch
    if sb3 and isinstance(source, sb3.BaseAlgorithm):
        from macmem_agents.sb3.adapter import from_model

        return from_model(source, scenario)
    return None


def _from_folder(folder: Path, scenario: Scenario) -> Policy:
    protocol, record, model = (current(folder, name) for name in (PROTOCOL, RECORD, MODEL))
    if protocol.is_file():
        return load_protocol(protocol)
    if (network := current(folder, NETWORK)).is_file():
        return load_policy(network, scenario)
    if not record.is_file() or not model.is_file():
        raise MacMemError(f"{folder}: no {PROTOCOL}, {NETWORK} or trained model in this folder")
    read_record(folder)  # refuses a newer version
    return renamed(_from_zip(model, scenario), folder.resolve().name)


def _from_zip(path: Path, scenario: Scenario) -> Policy:
    require_extra("train", f"Loading {path}")
    from macmem_agents.sb3.adapter import from_zip

    return from_zip(path, scenario)
