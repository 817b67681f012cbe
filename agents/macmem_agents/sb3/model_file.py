"""Reading a saved SB3 model, from any release of macmem.

Only what judging needs is read, and by default none of the file's code runs.
"""

import base64
import inspect
import json
import pickle
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any

import sb3_contrib
import stable_baselines3
import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.utils import ConstantSchedule

from macmem_agents.sb3.pickles import (
    Builders,
    NotAllowedError,
    Pickled,
    build_allowed,
    describe,
    numbers,
)
from macmem_agents.sb3.table_policy import TablePolicy
from macmem_agents.table import FeatureTable, Table
from macmem_agents.torch_state import torch_defaults
from macmem_env.errors import MacMemError
from macmem_env.input_spaces import multi_discrete
from macmem_env.scenarios.inputs import Recall

_NEEDED_ATTRIBUTES = (
    "policy_class",
    "policy_kwargs",
    "observation_space",
    "action_space",
    "_last_obs",
    "_last_original_obs",
)
_OPTIMIZER_KEYS = "optimizer_class", "optimizer_kwargs"  # among the `policy_kwargs`
_PICKLE_KEY = ":serialized:"  # under which SB3 stores an attribute that has no JSON form


def read_model(path: Path, *, trust: bool) -> tuple[torch.nn.Module, dict[str, Any]]:
    """The model's torch policy, and those of its attributes that say what it was trained on."""
    with _open_archive(path) as archive, torch_defaults():
        data = json.loads(archive.read("data"))
        attributes = {key: _decode(data.get(key), trust=trust) for key in _NEEDED_ATTRIBUTES}
        if "buffer_size" in data:  # which marks an off-policy model
            attributes["buffer_size"] = data["buffer_size"]

        with warnings.catch_warnings(action="ignore"), archive.open("policy.pth") as weights:
            module = _make_policy(attributes)
            module.load_state_dict(torch.load(weights, map_location="cpu", weights_only=True))
    return module, attributes


def read_provenance(path: Path) -> dict[str, Any]:
    """The provenance of a saved model, without building its policy."""
    with _open_archive(path) as archive:
        entry = json.loads(archive.read("data"))["observation_space"]
        space = describe(base64.b64decode(entry[_PICKLE_KEY]))
        return provenance_of(_macmem_notes(space))


def provenance_of(notes: Mapping[str, Any]) -> dict[str, Any]:
    """A model's provenance, from the notes that macmem left on its observation space."""
    provenance: dict[str, Any] = {"learned": True}
    # The notes of earlier releases have only the fields that shape an observation.
    if scenario := notes.get("macmem_scenario") or notes.get("macmem_fields"):
        provenance["scenario"] = scenario
    return provenance


@contextmanager
def _open_archive(path: Path) -> Iterator[zipfile.ZipFile]:
    """Yield the model's archive. Any error in the block is reported as a fault of the file."""
    if not zipfile.is_zipfile(path):
        raise MacMemError(f"{path}: not a zip file")
    try:
        with zipfile.ZipFile(path) as archive:
            yield archive
    except NotAllowedError as error:
        raise MacMemError(
            f"{path}: it brings code of its own ({error!s:.80}), which loading would run; if you "
            "trust the file, pass --trust, or trust=True in Python"
        ) from None
    except Exception as error:
        reason = "not a Stable-Baselines3 model that can be loaded"
        raise MacMemError(f"{path}: {reason}: {error!r:.80}") from None


def _make_policy(attributes: dict[str, Any]) -> Any:
    """A torch policy of the saved shape, with fresh weights."""
    policy_class = attributes["policy_class"]
    arguments = [attributes["observation_space"], attributes["action_space"]]
    names_schedule = "lr_schedule" in inspect.signature(policy_class).parameters
    is_actor_critic = hasattr(policy_class, "get_distribution")  # a subclass may take *args
    if names_schedule or is_actor_critic:
        arguments.append(ConstantSchedule(0.0))
    return policy_class(*arguments, **attributes["policy_kwargs"])


def _decode(entry: Any, *, trust: bool) -> Any:
    """An attribute of the model. SB3 stores it as JSON if it can, and otherwise as a pickle."""
    if not (isinstance(entry, dict) and _PICKLE_KEY in entry):
        return _without_optimizer(entry)

    content = base64.b64decode(entry[_PICKLE_KEY])
    try:
        description = _without_optimizer(_describe_attribute(content))
        return build_allowed(description, builders=_BUILDERS, classes=_allowed_classes())
    except NotAllowedError:
        if not trust:
            raise
    return _without_optimizer(pickle.loads(content))


def _describe_attribute(content: bytes) -> Any:
    try:
        return describe(content)
    except (TypeError, pickle.UnpicklingError):
        if b"cloudpickle" not in content:
            raise
        # cloudpickle has stored a whole class, whose objects cannot even be described.
        raise NotAllowedError("an object of a class that is stored in it") from None


def _without_optimizer(value: Any) -> Any:
    """Drop the optimiser from `policy_kwargs`. Judging needs none, and its class may be gone."""
    if not isinstance(value, dict):
        return value
    return {key: item for key, item in value.items() if key not in _OPTIMIZER_KEYS}


@cache
def _allowed_classes() -> dict[str, type]:
    """The policies of SB3, sb3-contrib and `train`, and the parts that their keywords name."""
    classes: list[type] = [TablePolicy, FlattenExtractor, torch.nn.Identity]
    for library in (stable_baselines3, sb3_contrib):
        for algorithm in vars(library).values():
            classes += getattr(algorithm, "policy_aliases", {}).values()
    activations = torch.nn.modules.activation
    classes += [getattr(activations, name) for name in activations.__all__]

    by_origin = {f"{cls.__module__}.{cls.__name__}": cls for cls in classes}
    by_origin["macmem_agents.table_policy.TablePolicy"] = TablePolicy  # in the first release
    return by_origin


def _macmem_notes(space: Pickled) -> dict[str, Any]:
    """The attributes that macmem has set on a space, which hold only plain data."""
    notes = {key: value for key, value in space.state.items() if key.startswith("macmem_")}
    return build_allowed(notes, builders={"builtins.dict": _build_dict}, classes={})


def _build_dict(pickled: Pickled) -> Any:
    return build_allowed(dict(*pickled.arguments), builders={}, classes={})


def _build_space(pickled: Pickled) -> spaces.Space[Any]:
    def attribute(name: str) -> Any:
        return numbers(pickled.state.get(name))

    class_name = pickled.origin.rpartition(".")[2]
    space: spaces.Space[Any]
    if class_name == "Box":
        space = spaces.Box(attribute("low"), attribute("high"), dtype=attribute("dtype"))
    elif class_name == "MultiDiscrete":
        space = multi_discrete(attribute("nvec"), attribute("dtype"), attribute("start"))
    elif class_name == "Discrete":
        space = spaces.Discrete(attribute("n"), start=attribute("start") or 0)
    else:
        space = spaces.MultiBinary(attribute("n"))
    vars(space).update(_macmem_notes(pickled))
    return space


def _build_dataclass(cls: Any, pickled: Pickled) -> Any:
    # The private attributes are cached properties, which are computed again.
    fields = {key: value for key, value in pickled.state.items() if not key.startswith("_")}
    return cls(**build_allowed(fields, builders=_BUILDERS, classes={}))


_BUILDERS: Builders = {
    "gymnasium.spaces.box.Box": _build_space,
    "gymnasium.spaces.discrete.Discrete": _build_space,
    "gymnasium.spaces.multi_binary.MultiBinary": _build_space,
    "gymnasium.spaces.multi_discrete.MultiDiscrete": _build_space,
    "macmem_agents.table.Table": partial(_build_dataclass, Table),
    "macmem_agents.table.FeatureTable": partial(_build_dataclass, FeatureTable),
    "macmem_env.scenarios.inputs.Recall": partial(_build_dataclass, Recall),
}
