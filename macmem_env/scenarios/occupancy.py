"""When primary users take the channels: by Markov chains, or as a trace has recorded it."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator, model_validator

from macmem_env.errors import prefix_errors
from macmem_env.files.bit_table import MAX_ROWS, read_bit_table
from macmem_env.files.reading import read_bytes
from macmem_env.files.validation import FrozenModel, Rates, Whole
from macmem_env.symbols import MAX_CHANNELS, Array


@dataclass(frozen=True)
class Recording:
    """A trace as it was read, so that no later change of its file can reach a scenario."""

    path: str | None = field(compare=False)
    n_channels: int
    digest: str
    rows: bytes = field(repr=False, compare=False)  # 64 bits each, the first channel's the lowest

    @classmethod
    def of(cls, source: Any) -> "Recording":
        if isinstance(source, cls):
            return source
        if isinstance(source, str | os.PathLike):
            file = Path(source).expanduser()
            with prefix_errors(source):
                path = str(file.resolve())
                table = read_bit_table(read_bytes(file), MAX_CHANNELS)
        else:
            path = None
            table = _as_table(source)
        bits = np.zeros((len(table), MAX_CHANNELS), np.bool_)
        bits[:, : table.shape[1]] = table
        rows = np.packbits(bits, axis=1, bitorder="little").tobytes()
        return cls(path, table.shape[1], hashlib.sha256(rows).hexdigest()[:16], rows)

    def source(self) -> Any:
        """Its path, or else its table."""
        bits = np.unpackbits(np.frombuffer(self.rows, np.uint8), bitorder="little")
        return self.path or bits.reshape(-1, MAX_CHANNELS)[:, : self.n_channels].tolist()


class Occupancy(FrozenModel):
    """Either both chances, or a trace.

    Attributes:
        stay_free: The chance that a free channel is free in the next slot, or one for each channel.
        stay_taken: The same for a taken one.
        trace: A file or an array, with a row for each slot and a column for each channel.
        free: The value that stands for a free channel in the trace.
        digest: Of the trace that a stored result was made with. Another trace is then refused.
    """

    stay_free: Rates | None = None
    stay_taken: Rates | None = None
    trace: (
        Annotated[Recording, PlainValidator(Recording.of), PlainSerializer(Recording.source)] | None
    ) = None
    free: Annotated[Whole, Field(ge=0, le=1)] = 0
    digest: Annotated[str | None, Field(coerce_numbers_to_str=True)] = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        chances = [self.stay_free, self.stay_taken]
        if self.digest and not self.trace:
            raise ValueError("its trace was an array, which is not stored; give the scenario again")
        if chances.count(None) != (2 if self.trace else 0):
            raise ValueError("give either stay_free and stay_taken, or a trace")
        if self.free and not self.trace:
            raise ValueError("free: it is for a trace")
        if self.trace and self.digest not in (None, self.trace.digest):
            raise ValueError(f"the trace {self.trace.path} has changed since its digest was taken")
        vars(self)["digest"] = None  # once checked, it must not tell equal scenarios apart
        return self

    def require_channels(self, n_channels: int) -> None:
        if self.trace and self.trace.n_channels != n_channels:
            found = f"the trace has columns for {self.trace.n_channels} channels"
            raise ValueError(f"occupancy: {found}, but n_channels is {n_channels}")
        for name in ("stay_free", "stay_taken"):
            if isinstance(own := getattr(self, name), tuple) and len(own) != n_channels:
                each = f"one for each of {n_channels} channels"
                raise ValueError(f"occupancy.{name}: give one chance, or {each}")
        if (self.stay_probabilities(n_channels) == 1).all(axis=1).any():
            raise ValueError("occupancy: if both chances are 1, nothing says how a channel starts")

    def stay_probabilities(self, n_channels: int) -> Array:
        """Each channel's chances to stay free and to stay taken; 0 under a trace."""
        chances = (self.stay_free or 0.0, self.stay_taken or 0.0)
        return np.column_stack([np.broadcast_to(one, n_channels) for one in chances])

    def taken_rows(self) -> Array:
        """The taken channels in each row of the trace, as bits; no rows without a trace."""
        if self.trace is None:
            return np.zeros(0, np.uint64)
        flipped = np.uint64(self.free * (2**self.trace.n_channels - 1))
        return np.frombuffer(self.trace.rows, "<u8") ^ flipped

    def record(self, locate: Callable[[str], str]) -> dict[str, Any]:
        if self.trace:
            path = self.trace.path and locate(self.trace.path)
            return {"trace": path, "free": self.free, "digest": self.trace.digest}
        chances = {"stay_free": self.stay_free, "stay_taken": self.stay_taken}
        return {name: np.array(own).tolist() for name, own in chances.items()}


def _as_table(source: Any) -> Array:
    try:
        table = np.asarray(source)
    except ValueError:
        raise ValueError("expected rows of equal length") from None
    table = table[:, None] if table.ndim == 1 else table
    if table.ndim != 2 or not table.size or table.dtype.kind not in "biuf":
        raise ValueError("expected a file, or a row of zeros and ones for each slot")
    if len(table) > MAX_ROWS or table.shape[1] > MAX_CHANNELS:
        raise ValueError(f"it is over the limit of {MAX_ROWS:,} rows or {MAX_CHANNELS} columns")
    for row, column in np.argwhere((table != 0) & (table != 1))[:1]:
        raise ValueError(f"row {row}, column {column}: expected 0 or 1, got {table[row, column]}")
    return table
