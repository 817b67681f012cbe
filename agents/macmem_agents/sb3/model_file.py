"""A saved SB3 model. Only what judging needs is read, and by default none of its code runs."""

import base64
import inspect
import json
import pickle
import warnings
import zipfile
from collections.abc import Iterator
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

from macmem_agents.sb3.pickles import Builders, NotAllowedError, Pickled, describe, numbers, plain
from macmem_agents.sb3.table_policy import TablePolicy
from macmem_agents.table import FeatureTable, Table
from macmem_agents.torch_state import torch_defaults
from macmem_env.errors import MacMemError
from macmem_env.input_spaces import multi_discrete
from macmem_env.scenarios.inputs import Recall

_SPACES = "observation_space", "action_space"
_NEEDED = "policy_class", "policy_kwargs", *_SPACES, "_last_obs", "_last_original_obs"
_FOR_TRAINING = "optimizer_class", "optimizer_kwargs"  # among the `policy_kwargs`
_PICKLE = ":serialized:"


def read_model(path: Path, trust: bool) -> tuple[torch.nn.Module, dict[str, Any]]:
    """The model's policy, and those of its attributes that say what it was trained on."""
    with _opened(path) as archive, torch_defaults():
        data = json.loads(archive.read("data"))
        attributes = {key: _decoded(data.get(key), trust) for key in _NEEDED}
        if "buffer_size" in data:  # which marks an off-policy model
            attributes["buffer_size"] = data["buffer_size"]
        kind = attributes["policy_class"]
        arguments = [attributes[key] for key in _SPACES]
        if "lr_schedule" in inspect.signature(kind).parameters or hasattr(kind, "get_distribution"):
            arguments.append(ConstantSchedule(0.0))
        with warnings.catch_warnings(action="ignore"), archive.open("policy.pth") as weights:
            network = kind(*arguments, **attributes["policy_kwargs"])
            network.load_state_dict(torch.load(weights, map_location="cpu", weights_only=True))
    return network, attributes


def recorded_space(path: Path) -> dict[str, Any]:
    """What macmem noted on the model's observation space."""
    with _opened(path) as archive:
        entry = json.loads(archive.read("data"))["observation_space"]
        return _notes(describe(base64.b64decode(entry[_PICKLE])))


@contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    """Whatever goes wrong with its contents is put down to the file."""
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


def _decoded(entry: Any, trust: bool) -> Any:
    """SB3 stores an attribute as JSON if it can, and otherwise as a pickle."""
    if not (isinstance(entry, dict) and _PICKLE in entry):
        return _for_judging(entry)
    content = base64.b64decode(entry[_PICKLE])
    try:
        return plain(_for_judging(_described(content)), _BUILDERS, _classes())
    except NotAllowedError:
        if not trust:
            raise
    return _for_judging(pickle.loads(content))


def _described(content: bytes) -> Any:
    try:
        return describe(content)
    except (TypeError, pickle.UnpicklingError):
        if b"cloudpickle" not in content:
            raise
        raise NotAllowedError("an object of a class that is stored in it") from None


def _for_judging(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return {key: item for key, item in value.items() if key not in _FOR_TRAINING}


@cache
def _classes() -> dict[str, type]:
    """The policies of SB3, sb3-contrib and `train`, and the parts that their keywords name."""
    algorithms = (*vars(stable_baselines3).values(), *vars(sb3_contrib).values())
    policies = [kind for one in algorithms for kind in getattr(one, "policy_aliases", {}).values()]
    module = torch.nn.modules.activation
    activations = [getattr(module, name) for name in module.__all__]
    allowed = (*policies, *activations, torch.nn.Identity, FlattenExtractor, TablePolicy)
    by_origin = {f"{kind.__module__}.{kind.__name__}": kind for kind in allowed}
    return by_origin | {"macmem_agents.table_policy.TablePolicy": TablePolicy}  # the first release


def _notes(space: Pickled) -> dict[str, Any]:
    notes = {key: value for key, value in space.state.items() if key.startswith("macmem_")}
    return plain(
        notes, {"builtins.dict": lambda pickled: plain(dict(*pickled.arguments), {}, {})}, {}
    )


def _space(pickled: Pickled) -> spaces.Space[Any]:
    def attribute(name: str) -> Any:
        return numbers(pickled.state.get(name))

    kind = pickled.origin.rpartition(".")[2]
    space: spaces.Space[Any]
    if kind == "Box":
        space = spaces.Box(attribute("low"), attribute("high"), dtype=attribute("dtype"))
    elif kind == "MultiDiscrete":
        space = multi_discrete(attribute("nvec"), attribute("dtype"), attribute("start"))
    elif kind == "Discrete":
        space = spaces.Discrete(attribute("n"), start=attribute("start") or 0)
    else:
        space = spaces.MultiBinary(attribute("n"))
    vars(space).update(_notes(pickled))
    return space


def _dataclass(kind: Any, pickled: Pickled) -> Any:
    fields = {key: value for key, value in pickled.state.items() if not key.startswith("_")}
    return kind(**plain(fields, _BUILDERS, {}))


_BUILDERS: Builders = {
    "gymnasium.spaces.box.Box": _space,
    "gymnasium.spaces.discrete.Discrete": _space,
    "gymnasium.spaces.multi_binary.MultiBinary": _space,
    "gymnasium.spaces.multi_discrete.MultiDiscrete": _space,
    "macmem_agents.table.Table": partial(_dataclass, Table),
    "macmem_agents.table.FeatureTable": partial(_dataclass, FeatureTable),
    "macmem_env.scenarios.inputs.Recall": partial(_dataclass, Recall),
}
