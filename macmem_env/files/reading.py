"""A versioned document: its header, and how it is read."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from macmem_env.errors import MacMemError, prefix_errors
from macmem_env.files.invisible import clean_word, invisible_character_hint
from macmem_env.files.limits import MAX_FILE_BYTES
from macmem_env.files.syntax import parse, without_repeats

PathLike = str | os.PathLike[str]

_HEADER = ("format", "version")


def header(kind: str, version: int) -> dict[str, Any]:
    """The keys that open every stored document."""
    return {"format": f"macmem-{kind}", "version": version}


def read_document(path: PathLike, kind: str, newest: int) -> dict[str, Any]:
    """Read a file of format `macmem-<kind>`, up to version `newest`, without its header."""
    with prefix_errors(path):
        return without_header(
            parse(read_bytes(Path(path)), Path(path).suffix.lower()), kind, newest
        )


def without_header(document: Any, kind: str, newest: int) -> dict[str, Any]:
    """The same for a document that has been parsed."""
    if not isinstance(document, dict):
        raise MacMemError(f"a {kind} file must hold keys and values at its top level")
    document = normalise_keys(document)
    if document.keys() - _HEADER == {kind} and isinstance(document[kind], dict):
        inner = normalise_keys(document.pop(kind))  # all of it stands under one heading
        document = without_repeats([*document.items(), *inner.items()])
    _check_header(document, f"macmem-{kind}", newest)
    return document


def normalise_keys(values: Mapping[Any, Any]) -> dict[str, Any]:
    """Fold letter case, hyphens, outer spaces and invisible characters in keys."""
    keys = (clean_word(str(key)).lower().replace("-", "_") for key in values)
    return without_repeats(zip(keys, values.values(), strict=True))


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        unseen = "" if os.path.exists(path) else invisible_character_hint("its name", str(path))
        raise MacMemError(f"cannot be read: {error.strerror}{unseen}") from None
    if len(content) > MAX_FILE_BYTES:
        raise MacMemError(f"file size is over the limit of {MAX_FILE_BYTES // 2**20} MiB")
    return content


def _check_header(document: dict[str, Any], expected: str, newest: int) -> None:
    found = document.pop("format", expected)
    if clean_word(str(found)).lower() != expected:
        raise MacMemError(f"format: expected {expected!r}, got {found!r:.60}")
    given = document.pop("version", 1)
    try:
        version = float(clean_word(str(given)))
    except ValueError:
        version = math.nan
    if not (version >= 1 and version.is_integer()):
        raise MacMemError(f"version: expected a whole number from 1, got {given!r:.60}")
    if version > newest:
        raise MacMemError(f"version: {version:g} is newer than {newest}; upgrade macmem to read it")
