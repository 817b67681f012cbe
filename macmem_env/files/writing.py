"""Writing one file, so that it is whole or not there."""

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


def strict_json(value: Any, indent: int | None = None) -> str:
    """JSON in which infinity is "inf" and an undefined number is null."""
    return json.dumps(_plain(value), indent=indent, allow_nan=False)


def printable(text: str) -> str:
    """The text with control and formatting characters spelt out."""
    if text.isprintable():
        return text
    unseen = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(ascii(c)[1:-1] if unicodedata.category(c) in unseen else c for c in text)


def write_bytes(path: PathLike, content: bytes) -> None:
    """The file is whole, or as it was before. A fault of the disk names `path`."""
    target = Path(path)
    scratch = target.with_name(f".{target.stem}.{secrets.token_hex(4)}.partial{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch.write_bytes(content)
        _flush(scratch)
        scratch.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(target)) from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def _flush(path: Path) -> None:
    """Some network file systems cannot be asked to."""
    with path.open("rb+") as written:
        try:
            os.fsync(written.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP):
                raise


def write_text(path: PathLike, text: str) -> None:
    write_bytes(path, text.encode())


def write_json(path: PathLike, document: Mapping[str, Any], indent: int | None = 2) -> None:
    write_text(path, strict_json(document, indent) + "\n")


def write_csv(path: PathLike, rows: Sequence[Mapping[str, Any]]) -> None:
    """Columns come in the order first met. An undefined figure is an empty cell."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list({key: None for row in rows for key in row}))
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    write_text(path, text.getvalue())


def _cell(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):
        return ""
    if isinstance(value, Mapping) or is_sequence(value):
        return strict_json(value)
    if not isinstance(value, str):
        return value
    text = printable(value)  # a leading apostrophe keeps a name from being read as a formula
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        if np.isfinite(value).all():
            return value.tolist()
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if is_sequence(value):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
