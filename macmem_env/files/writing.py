"""Writing one file of bytes, text, JSON or CSV, so that it is whole or not there."""

import csv
import errno
import io
import json
import math
import os
import secrets
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from macmem_env.files.reading import PathLike
from macmem_env.files.validation import is_sequence

# Unicode's control and format characters, surrogates, and separators of lines and paragraphs.
_UNPRINTABLE_CATEGORIES = ("Cc", "Cf", "Cs", "Zl", "Zp")
_FSYNC_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)
_FORMULA_STARTS = ("=", "+", "-", "@")  # in a spreadsheet


def strict_json(value: Any, indent: int | None = None) -> str:
    """JSON in which infinity is "inf" and an undefined number is null."""
    return json.dumps(_json_data(value), indent=indent, allow_nan=False)


def printable(text: str) -> str:
    """The text with control and formatting characters spelt out."""
    if text.isprintable():
        return text
    return "".join(_escape_if_unprintable(character) for character in text)


def write_bytes(path: PathLike, content: bytes) -> None:
    """Write a file whole, or leave it as it was. An `OSError` names `path`."""
    target = Path(path)
    scratch = target.with_name(f".{target.stem}.{secrets.token_hex(4)}.partial{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch.write_bytes(content)
        _flush_to_disk(scratch)
        scratch.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(target)) from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_text(path: PathLike, text: str) -> None:
    write_bytes(path, text.encode())


def write_json(path: PathLike, document: Mapping[str, Any], indent: int | None = 2) -> None:
    write_text(path, strict_json(document, indent) + "\n")


def write_csv(path: PathLike, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write a table whose columns come in the order first met. NaN becomes an empty cell."""
    columns: dict[str, None] = {}
    for row in rows:
        columns |= dict.fromkeys(row)

    text = io.StringIO()
    writer = csv.DictWriter(text, list(columns))
    writer.writeheader()
    for row in rows:
        writer.writerow({column: _csv_cell(value) for column, value in row.items()})
    write_text(path, text.getvalue())


def _escape_if_unprintable(character: str) -> str:
    if unicodedata.category(character) in _UNPRINTABLE_CATEGORIES:
        return character.encode("unicode_escape").decode()
    return character


def _flush_to_disk(path: Path) -> None:
    with path.open("rb+") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in _FSYNC_UNSUPPORTED:  # as on some network file systems
                raise


def _csv_cell(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        return ""
    if isinstance(value, Mapping) or is_sequence(value):
        return strict_json(value)
    if not isinstance(value, str):
        return value

    text = printable(value)
    if text.lstrip().startswith(_FORMULA_STARTS):
        return f"'{text}"  # a leading apostrophe keeps a name from being read as a formula
    return text


def _json_data(value: Any) -> Any:
    """A copy without NumPy's types, and without the numbers that JSON lacks."""
    if isinstance(value, np.ndarray | np.generic):
        if np.isfinite(value).all():  # which spares a walk through a large table
            return value.tolist()
        value = value.tolist()

    if isinstance(value, Mapping):
        return {key: _json_data(item) for key, item in value.items()}
    if is_sequence(value):
        return [_json_data(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
