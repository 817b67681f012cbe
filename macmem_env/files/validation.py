"""Types and a base class for pydantic, which forgive spelling and report a fault in one line."""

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

_MAX_LIST_LENGTH = 100_000  # of rates or of inner models; more than any field can use
_THOUSANDS_OR_DECIMAL = re.compile(r"[1-9]\d{0,2},\d{3}")  # such as 1,000
_PLAIN_NUMBER = re.compile(r"\d+([.,]\d+)?")


def is_sequence(value: Any) -> TypeGuard[Sequence[Any]]:
    """Whether a value can stand for a list, as those of Hydra and other settings libraries do."""
    return isinstance(value, Sequence) and not isinstance(value, str | bytes | bytearray)


def as_plain(value: Any) -> Any:
    """A copy with a dict for each mapping, and a list for each sequence but a tuple or a range."""
    if isinstance(value, str | int | float | range) or callable(value):
        return value
    if isinstance(value, Mapping):
        return {key: as_plain(value[key]) for key in value}
    if isinstance(value, tuple):
        return tuple(as_plain(item) for item in value)
    if is_sequence(value):
        return [as_plain(item) for item in value]
    return value


def read_number(value: Any) -> Any:
    """Read text such as `0,25` or `25%` as a number. Any other value is left to pydantic."""
    if not isinstance(value, str):
        return _refuse_bool(value)

    text = clean_word(value)
    digits = text.removesuffix("%").strip()
    if _THOUSANDS_OR_DECIMAL.fullmatch(digits):
        choices = f"{digits.replace(',', '')} or {digits.replace(',', '.')}"
        raise ValueError(f"the comma in {text!r} is ambiguous; write {choices}")
    if not _PLAIN_NUMBER.fullmatch(digits):
        return text

    number = digits.replace(",", ".")
    if text.endswith("%"):
        return float(f"{number}e-2")  # a division by 100 could round otherwise
    return float(number)


def fold_case(value: Any) -> Any:
    """Let a word be written in any letter case."""
    return clean_word(value).lower() if isinstance(value, str) else value


def _read_whole_number(value: Any) -> Any:
    if not isinstance(value, str):
        return _refuse_bool(value)
    if "," in value:
        return read_number(value)
    return clean_word(value)


def _refuse_bool(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        raise ValueError(f"expected a number, got {value}")
    return value


def _scalar_as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


def _read_rates(value: Any) -> float | tuple[float, ...]:
    """One probability for all users, levels or channels, or a tuple with one for each."""
    with one_line_errors():
        if not is_sequence(value) and np.ndim(value) == 0:
            return _PROBABILITY.validate_python(value)
        if len(value) > _MAX_LIST_LENGTH:
            raise ValueError(f"{len(value):,} probabilities are too many")
        return tuple(_PROBABILITY.validate_python(item) for item in value)


Whole = Annotated[int, BeforeValidator(_read_whole_number)]
Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(read_number)]
Count = Annotated[Whole, Field(ge=1)]
Seed = Annotated[Whole, Field(ge=0, lt=2**32)]
Positive = Annotated[Number, Field(gt=0)]
Probability = Annotated[Number, Field(ge=0, le=1)]
Rates = Annotated[float | tuple[float, ...], PlainValidator(_read_rates)]
AnyCase = BeforeValidator(fold_case)
OneOrMore = BeforeValidator(_scalar_as_list)

_PROBABILITY = TypeAdapter(Probability)


@contextmanager
def one_line_errors() -> Iterator[None]:
    """Turn pydantic's report into a `MacMemError` about its first fault."""
    try:
        yield
    except pydantic.ValidationError as report:
        fault = report.errors(include_url=False)[0]
        field = _field_path(fault["loc"])
        reason = _reason(fault)
        raise MacMemError(f"{field}: {reason}" if field else reason) from None


def _field_path(location: Sequence[int | str]) -> str:
    """Pydantic's location of a fault, written as `groups[0].users`."""
    steps = [f"[{step}]" if isinstance(step, int) else f".{step}" for step in location]
    return "".join(steps).lstrip(".")


def _reason(fault: Mapping[str, Any]) -> str:
    if fault["type"] == "value_error":  # from one of our validators
        return str(fault["ctx"]["error"])
    if fault["type"].startswith("missing"):
        return "missing"
    message = fault["msg"]
    return f"{message[0].lower()}{message[1:]}, got {fault['input']!r:.60}"


class FrozenModel(pydantic.BaseModel):
    """Frozen, validated settings, whose keys may be in any letter case."""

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
        fields = dict(self) | normalise_keys(changes)
        return type(self)(**fields)


def _with_text_keys(value: Any) -> Any:
    """Make text of the keys of inner models, which pydantic passes on as keyword arguments."""
    if isinstance(value, Mapping) and not callable(value):
        return without_repeats((str(key), item) for key, item in value.items())
    if is_sequence(value) and 0 < len(value) <= _MAX_LIST_LENGTH and isinstance(value[0], Mapping):
        return [_with_text_keys(item) for item in value]
    return value
