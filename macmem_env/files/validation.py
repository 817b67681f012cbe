"""A frozen pydantic base that forgives spelling of keys and reports faults in one line."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Annotated, Any, Self, TypeGuard

import numpy as np
import pydantic
from pydantic import BeforeValidator, Field, PlainValidator, TypeAdapter, model_validator

from macmem_env.errors import MacMemError, unknown
from macmem_env.files.invisible import clean_word
from macmem_env.files.reading import normalise_keys
from macmem_env.files.syntax import without_repeats

_LONGEST_LIST = 100_000  # of rates or of inner models; more than any field can use


def is_sequence(value: Any) -> TypeGuard[Sequence[Any]]:
    """Whether it can stand for a list, as those of Hydra and other settings libraries do."""
    return isinstance(value, Sequence) and not isinstance(value, str | bytes | bytearray)


def as_plain(value: Any) -> Any:
    """With a dict for every mapping in it, and a list for every sequence but a tuple or a range."""
    if isinstance(value, str | int | float | range) or callable(value):
        return value
    if isinstance(value, Mapping):
        return {key: as_plain(value[key]) for key in value}
    if not is_sequence(value):
        return value
    return (tuple if isinstance(value, tuple) else list)(map(as_plain, value))


def _refuse_bool(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        raise ValueError(f"expected a number, got {value}")
    return value


def read_number(value: Any) -> Any:
    """Also take a decimal comma and a percent sign, where they can mean only one thing."""
    if not isinstance(value, str):
        return _refuse_bool(value)
    value = clean_word(value)
    text = value.removesuffix("%").strip()
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
        choices = f"{text.replace(',', '')} or {text.replace(',', '.')}"
        raise ValueError(f"the comma in {value!r} is ambiguous; write {choices}")
    if not re.fullmatch(r"\d+([.,]\d+)?", text):
        return value
    return float(text.replace(",", ".") + "e-2" * ("%" in value))


def _read_whole(value: Any) -> Any:
    if isinstance(value, str):
        return read_number(value) if "," in value else clean_word(value)
    return _refuse_bool(value)


def _in_a_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


def fold_case(value: Any) -> Any:
    """Let a word be written in any letter case."""
    return clean_word(value).lower() if isinstance(value, str) else value


Whole = Annotated[int, BeforeValidator(_read_whole)]
Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(read_number)]
Count = Annotated[Whole, Field(ge=1)]
Seed = Annotated[Whole, Field(ge=0, lt=2**32)]
Positive = Annotated[Number, Field(gt=0)]
Probability = Annotated[Number, Field(ge=0, le=1)]
AnyCase = BeforeValidator(fold_case)
OneOrMore = BeforeValidator(_in_a_list)


@contextmanager
def one_line_errors() -> Iterator[None]:
    """Turn pydantic's report into a `MacMemError` about its first fault."""
    try:
        yield
    except pydantic.ValidationError as report:
        fault = report.errors(include_url=False)[0]
        field = "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in fault["loc"])
        if fault["type"] == "value_error":
            reason = str(fault["ctx"]["error"])
        elif fault["type"].startswith("missing"):
            reason = "missing"
        else:
            reason = f"{fault['msg'][0].lower()}{fault['msg'][1:]}, got {fault['input']!r:.60}"
        raise MacMemError(f"{field.lstrip('.')}: {reason}" if field else reason) from None


def _one_or_each(value: Any) -> Any:
    """One chance for all, or a list with one for each."""
    with one_line_errors():
        if is_sequence(value) or np.ndim(value):
            if len(value) > _LONGEST_LIST:
                raise ValueError(f"{len(value):,} chances are too many")
            return tuple(_PROBABILITY.validate_python(item) for item in value)
        return _PROBABILITY.validate_python(value)


_PROBABILITY = TypeAdapter(Probability)
Rates = Annotated[float | tuple[float, ...], PlainValidator(_one_or_each)]


def _with_text_keys(value: Any) -> Any:
    """Pydantic hands the keys of an inner model to its constructor, as keywords."""
    if isinstance(value, Mapping) and not callable(value):
        return without_repeats((str(key), item) for key, item in value.items())
    if is_sequence(value) and 0 < len(value) <= _LONGEST_LIST and isinstance(value[0], Mapping):
        return list(map(_with_text_keys, value))
    return value


class FrozenModel(pydantic.BaseModel):
    """Frozen, validated settings."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", defer_build=True)

    def __init__(self, /, **values: Any) -> None:
        with one_line_errors():
            super().__init__(**values)

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        values = normalise_keys(values)
        for key in values:
            if key not in cls.model_fields:
                raise unknown("key", key, cls.model_fields)
        return {key: _with_text_keys(value) for key, value in values.items()}

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some fields changed."""
        return type(self)(**{**dict(self), **normalise_keys(changes)})
