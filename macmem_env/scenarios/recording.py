"""A trace of primary users in memory, from a file or an array."""

import hashlib
import os
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from macmem_env.errors import prefix_errors
from macmem_env.files.reading import PathLike, read_bytes
from macmem_env.files.trace_file import read_trace
from macmem_env.files.trace_rows import MAX_ROWS
from macmem_env.symbols import MAX_CHANNELS, Array


@dataclass(frozen=True)
class Recording:
    """A trace as it was read, so that no later change of its file can reach a scenario.

    Attributes:
        path: The absolute path of its file, or None if it was an array.
        n_channels: The number of its columns.
        digest: A hash of `rows`, by which results recognise the trace.
        rows: 64 bits for each slot, of which the lowest is the first channel's.
    """

    path: str | None = field(compare=False)
    n_channels: int
    digest: str
    rows: bytes = field(repr=False, compare=False)

    @classmethod
    def of(cls, source: Any) -> "Recording":
        """The recording of a path, or of an array of shape (slots, channels) or (slots,)."""
        if isinstance(source, cls):
            return source
        if isinstance(source, str | os.PathLike):
            return _read_file(source)
        return _pack(_check_array(source), path=None)

    def source(self) -> str | list[list[int]]:
        """Its path, or else its zeros and ones, from which `of` makes it again."""
        if self.path:
            return self.path
        bits = np.unpackbits(np.frombuffer(self.rows, np.uint8), bitorder="little")
        return bits.reshape(-1, MAX_CHANNELS)[:, : self.n_channels].tolist()


# A file is parsed once for all the scenarios that use it, as those of a sweep do. It is known by
# its path and the hash of its bytes, since a change may leave its size and its time as they were.
_parsed_files: WeakValueDictionary[tuple[str, bytes], Recording] = WeakValueDictionary()
_last_used: deque[Recording] = deque(maxlen=4)  # kept alive even if no scenario holds them


def _read_file(source: PathLike) -> Recording:
    file = Path(source).expanduser()
    with prefix_errors(source):
        content = read_bytes(file)
        path = str(file.resolve())
        key = (path, hashlib.sha256(content).digest())
        recording = _parsed_files.get(key) or _pack(read_trace(content), path=path)

    _parsed_files[key] = recording
    _last_used.append(recording)
    return recording


def _pack(table: Array, path: str | None) -> Recording:
    """The recording of zeros and ones of shape (slots, channels)."""
    n_slots, n_channels = table.shape
    bits = np.zeros((n_slots, MAX_CHANNELS), np.bool_)
    bits[:, :n_channels] = table
    rows = np.packbits(bits, axis=1, bitorder="little").tobytes()
    digest = hashlib.sha256(rows).hexdigest()[:16]
    return Recording(path=path, n_channels=n_channels, digest=digest, rows=rows)


def _check_array(source: Any) -> Array:
    """The source as an array of zeros and ones, of shape (slots, channels)."""
    try:
        table = np.asarray(source)
    except ValueError:
        raise ValueError("expected rows of equal length") from None
    if table.ndim == 1:
        table = table[:, None]

    if table.ndim != 2 or not table.size or table.dtype.kind not in "biuf":
        raise ValueError("expected a file, or a row of zeros and ones for each slot")
    if len(table) > MAX_ROWS or table.shape[1] > MAX_CHANNELS:
        raise ValueError(f"it is over the limit of {MAX_ROWS:,} rows or {MAX_CHANNELS} columns")

    faulty_cells = np.argwhere((table != 0) & (table != 1))
    if len(faulty_cells):
        row, column = faulty_cells[0]
        raise ValueError(f"row {row}, column {column}: expected 0 or 1, got {table[row, column]}")
    return table
