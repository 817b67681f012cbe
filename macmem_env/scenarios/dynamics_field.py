"""The field `dynamics` of a scenario: checking its models, and setting and recording their
parameters.

In a record, a model is a dict of its parameters, with the name of its class under the key `class`.
"""

import dataclasses
import hashlib
import types
import typing
from collections.abc import Collection, Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, ConfigDict, PlainValidator, TypeAdapter

from macmem_env.errors import MacMemError, prefix_errors, unknown
from macmem_env.files.reading import normalise_key
from macmem_env.files.syntax import without_repeats
from macmem_env.files.validation import Whole, is_sequence, one_line_errors, read_number
from macmem_env.scenarios.dynamics import (
    DEFINED_MODELS,
    METHODS,
    Dynamics,
    Ratio,
    class_name,
    defines,
    is_made_of_fields,
    parameters_of,
)
from macmem_env.scenarios.fields import MAX_USERS
from macmem_env.scenarios.observed import observed_entries
from macmem_env.symbols import MAX_MODES

CLASS_KEY = "class"
_OBJECT_KEY = "object"  # stands in a record for a value that is no plain data
_MAX_RECORDED_VALUES = 1000  # a larger array is recorded by its digest
_DIGEST_LENGTH = 16

_PLAIN_TYPES = (bool, int, float, str, tuple, list, dict, Any)
# These also read numbers as users type them, such as `0,25`.
_FORGIVING_TYPES: dict[Any, Any] = {
    int: Whole,
    float: Annotated[float, BeforeValidator(read_number)],
}


def as_models(dynamics: Dynamics | tuple[Dynamics, ...] | None) -> tuple[Dynamics, ...]:
    if dynamics is None:
        return ()
    return dynamics if isinstance(dynamics, tuple) else (dynamics,)


def _validate(value: Any) -> Dynamics | tuple[Dynamics, ...] | None:
    """One model, or a tuple of them."""
    if not is_sequence(value):
        return None if value is None else _as_model(value)

    models = tuple(map(_as_model, value))
    keys = [key for model in models for key in model.metrics]
    for key in keys:
        if keys.count(key) > 1:
            raise MacMemError(f"two models have the metric {key!r}; rename one")
    if len({model.modes for model in models} - {1}) > 1:
        raise MacMemError("two models differ in their number of modes; a user has one action")
    return models or None


DynamicsField = Annotated[Dynamics | tuple[Dynamics, ...] | None, PlainValidator(_validate)]


def _as_model(value: Any) -> Dynamics:
    if isinstance(value, Mapping):
        value = _from_record(value)
    if isinstance(value, type) and issubclass(value, Dynamics):
        value = _construct(value, {})
    if not isinstance(value, Dynamics):
        raise MacMemError(f"expected a macmem.Dynamics or a list of them, got {value!r:.60}")
    _check_members(value)
    return value


def _check_members(model: Dynamics) -> None:
    name = type(model).__name__
    for method in (*METHODS, "conflict_graph"):
        if not callable(getattr(model, method)):
            raise MacMemError(f"{name}.{method} must be a method; give the parameter another name")
    for member in ("observed", "metrics"):
        if not isinstance(getattr(model, member), Mapping):
            raise MacMemError(f"{name}.{member} must be a dict, or a property that returns one")
    _check_count(model, "most_packets", highest=MAX_USERS)
    _check_count(model, "modes", highest=MAX_MODES)
    if model.most_packets > 1 and not defines(model, "deliver"):
        raise MacMemError(f"{name}.most_packets has no effect; write a method deliver")

    with prefix_errors(f"{name}.observed"):
        observed_entries(model)
    for key, ratio in model.metrics.items():
        if not (isinstance(key, str) and key.isidentifier() and not key.startswith("_")):
            raise MacMemError(
                f"{name}.metrics: {key!r} is no name for a metric; begin with a letter, and use "
                "only letters, digits and underscores"
            )
        if not isinstance(ratio, Ratio):
            raise MacMemError(f"{name}.metrics: {key!r} must be a macmem.Ratio, got {ratio!r:.40}")


def _check_count(model: Dynamics, member: str, *, highest: int) -> None:
    value = getattr(model, member)
    is_whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not (is_whole and 1 <= value <= highest):
        raise MacMemError(
            f"{type(model).__name__}.{member} must be a whole number from 1 to {highest:,}, "
            f"got {value!r:.40}"
        )


# Setting parameters


def merge_dynamics(current: Any, change: Any) -> Any:
    """The field after a change. A dict sets parameters, and so does a list with a dict for each
    model. Anything else, such as a model or its record, replaces the field."""
    if is_sequence(change) and change and all(map(_is_parameters, change)):
        models = as_models(_validate(current))
        if len(change) != len(models):
            raise MacMemError(f"expected parameters for {len(models)} models, got {len(change)}")
        return tuple(map(_with_parameters, models, change))

    if not _is_parameters(change) or current is None:
        return change
    if _is_parameters(current):  # both are meant for a variant that is still to be looked up
        return {**current, **change}

    dynamics = _validate(current)
    if isinstance(dynamics, Dynamics):
        return _with_parameters(dynamics, change)
    models = as_models(dynamics)
    return tuple(map(_with_parameters, models, _by_model(models, change)))


def parameter_hint(key: str, dynamics: Any) -> str | None:
    """How to set `key`, if it is no field of a scenario but a parameter of one of its models."""
    for model in as_models(dynamics):
        if _name_among(parameters_of(model), key):
            return (
                f"{key!r} is a parameter of {type(model).__name__}; set it as "
                f"dynamics={{{key!r}: ...}}, or in a file under dynamics"
            )
    return None


def _is_parameters(value: Any) -> bool:
    return isinstance(value, Mapping) and CLASS_KEY not in map(normalise_key, value)


def _name_among(names: Collection[str], typed_key: Any) -> str | None:
    """The name that a key means. Its letter case counts only between names such as p and P."""
    if typed_key in names:
        return str(typed_key)
    matches = [name for name in names if normalise_key(name) == normalise_key(typed_key)]
    return matches[0] if len(matches) == 1 else None


def _by_model(models: tuple[Dynamics, ...], change: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Hand each parameter to the one model that has it."""
    names_by_model = [parameters_of(model).keys() for model in models]
    all_names = set().union(*names_by_model)
    changes: list[dict[str, Any]] = [{} for _ in models]
    for key, value in change.items():
        name = _name_among(all_names, key)
        if name is None:
            raise unknown("parameter", str(key), all_names)
        owners = [index for index, names in enumerate(names_by_model) if name in names]
        if len(owners) > 1:
            raise MacMemError(f"several models have {name!r}; give a list with a dict for each")
        changes[owners[0]][key] = value
    return changes


def _with_parameters(model: Dynamics, change: Mapping[str, Any]) -> Dynamics:
    if not change:
        return model
    arguments = _read_parameters(type(model), change)
    return _construct(type(model), parameters_of(model) | arguments)


def _from_record(record: Mapping[str, Any]) -> Dynamics:
    if _is_parameters(record):
        raise MacMemError(
            "a dict can only set the parameters of a model that the scenario has; "
            "name a variant that has one"
        )

    parameters = dict(record)
    class_key = next(key for key in record if normalise_key(key) == CLASS_KEY)
    name = str(parameters.pop(class_key))
    if name not in DEFINED_MODELS:
        raise MacMemError(f"the model {name:.80} is not defined here, and a file imports no module")
    cls = DEFINED_MODELS[name]
    return _construct(cls, _read_parameters(cls, parameters) if parameters else {})


def _construct(cls: type[Dynamics], arguments: dict[str, Any]) -> Dynamics:
    try:
        return cls(**arguments)
    except (TypeError, ValueError) as error:  # also from the model's own checks
        raise MacMemError(f"{cls.__name__}: {error}") from None


def _read_parameters(cls: type[Dynamics], values: Mapping[str, Any]) -> dict[str, Any]:
    """The values under the names of the class's fields, each checked against its annotation."""
    if not (dataclasses.is_dataclass(cls) and is_made_of_fields(cls)):
        raise MacMemError(
            f"{cls.__name__} has no parameters to set; make it a frozen dataclass, "
            "with a field for each"
        )

    names = [field.name for field in dataclasses.fields(cls) if field.init]
    annotations = _annotations_of(cls)

    arguments = []
    for key, value in values.items():
        name = _name_among(names, key)
        if name is None:
            raise unknown("parameter", str(key), names)
        with prefix_errors(name), one_line_errors():
            arguments.append((name, _read_value(value, annotations.get(name, Any))))
    return without_repeats(arguments)


def _annotations_of(cls: type) -> dict[str, Any]:
    try:
        return typing.get_type_hints(cls, include_extras=True)
    except NameError:  # of a type that is imported only for a type checker
        return {}


def _read_value(value: Any, annotation: Any) -> Any:
    if isinstance(value, Mapping) and value.keys() == {_OBJECT_KEY}:
        raise MacMemError(f"a file cannot hold {value[_OBJECT_KEY]!s:.60}")
    if _is_array_type(annotation) and value is not None:
        return np.asarray(value)

    if isinstance(annotation, type) and annotation not in _PLAIN_TYPES:  # such as another model
        if not isinstance(value, annotation):
            raise MacMemError(f"expected a {annotation.__name__}, got {value!r:.60}")
        return value

    config = ConfigDict(arbitrary_types_allowed=True)
    adapter = TypeAdapter(_FORGIVING_TYPES.get(annotation, annotation), config=config)
    return adapter.validate_python(value)


def _is_array_type(annotation: Any) -> bool:
    """Whether it is that of a NumPy array, perhaps an optional one."""
    origin = typing.get_origin(annotation)
    if origin in (typing.Union, types.UnionType):
        alternatives = set(typing.get_args(annotation)) - {types.NoneType}
        return all(map(_is_array_type, alternatives))
    return np.ndarray in (annotation, origin)


# Recording


def record_of(model: Dynamics) -> dict[str, Any]:
    parameters = {name: _as_data(value) for name, value in parameters_of(model).items()}
    return {CLASS_KEY: class_name(type(model)), **parameters}


def _as_data(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value

    if isinstance(value, list | tuple | np.ndarray):
        size = value.size if isinstance(value, np.ndarray) else len(value)
        if size > _MAX_RECORDED_VALUES:
            digest = hashlib.sha256(np.asarray(value).tobytes()).hexdigest()[:_DIGEST_LENGTH]
            return {_OBJECT_KEY: f"{size} values with the digest {digest}"}
        if isinstance(value, np.ndarray):
            return _as_data(value.tolist())
        return [_as_data(item) for item in value]

    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {key: _as_data(item) for key, item in value.items()}
    definition = value if hasattr(value, "__qualname__") else type(value)
    return {_OBJECT_KEY: f"{definition.__module__}:{definition.__qualname__}"}
