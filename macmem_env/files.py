"""Reading JSON and TOML as people save them, and writing files atomically."""

import codecs
import json
import math
import os
import secrets
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from macmem_env.errors import MacMemError, NotExactError

PathLike = str | os.PathLike[str]

MAX_FILE_BYTES = 16 * 2**20
MAX_NESTING = 16
_LOCK = ".lock"


def read_document(path: PathLike, kind: str, version: int) -> dict[str, Any]:
    """Read a file of format `macmem-<kind>`, up to `version`, and return it without its header."""
    with naming(path):
        document = _parse(_decode(_read_bytes(Path(path))), Path(path).suffix.lower())
        if not isinstance(document, dict):
            raise MacMemError(f"a {kind} file must hold keys and values at its top level")
        _check_nesting(document)
        document = normalise_keys(document)
        _check_header(document, f"macmem-{kind}", version)
        return document


def header(kind: str, version: int) -> dict[str, Any]:
    """The keys that open every stored document."""
    return {"format": f"macmem-{kind}", "version": version}


@contextmanager
def naming(subject: object) -> Iterator[None]:
    """Put `subject` in front of any input error raised inside."""
    try:
        yield
    except MacMemError as error:
        kind = NotExactError if isinstance(error, NotExactError) else MacMemError
        raise kind(f"{subject}: {error}") from None


def normalise_keys(values: Mapping[Any, Any]) -> dict[str, Any]:
    """Fold letter case, hyphens and outer spaces in keys."""
    return _without_repeats(
        [(str(key).strip().lower().replace("-", "_"), value) for key, value in values.items()]
    )


def strict_json(value: Any, indent: int | None = None) -> str:
    """JSON in which infinity is "inf" and an undefined number is null."""
    return json.dumps(_plain(value), indent=indent, allow_nan=False)


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` once the block has succeeded."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{target.stem}.{secrets.token_hex(4)}.partial{target.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def require_unused(path: PathLike, overwrite: bool, remedy: str = "--overwrite") -> Path:
    """Refuse a file, or a folder with something in it, unless asked to overwrite."""
    target = Path(path)
    if target.is_dir():
        used = any(entry.name != _LOCK for entry in target.iterdir())
    else:
        used = target.exists()
    if used and not overwrite:
        raise MacMemError(f"{target} already exists; choose another path or pass {remedy}")
    return target


def require_folder(path: PathLike, overwrite: bool, remedy: str = "--overwrite") -> Path:
    """Refuse a path that cannot take a folder of results."""
    if Path(path).is_file():
        raise MacMemError(f"{path} is a file, but a folder is needed")
    return require_unused(path, overwrite, remedy)


def claim_folder(path: PathLike, overwrite: bool, remedy: str = "--overwrite") -> Path:
    """Create a folder for results, before the work that fills it starts."""
    folder = require_folder(path, overwrite, remedy)
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other processes from writing results to the same folder."""
    from filelock import FileLock, Timeout

    try:
        held = FileLock(folder / _LOCK).acquire(timeout=0)
    except Timeout:
        raise MacMemError(f"{folder} is in use by another run") from None
    with held:
        yield


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise MacMemError(f"cannot be read: {error.strerror}") from None
    if len(content) > MAX_FILE_BYTES:
        raise MacMemError(f"file size is over the limit of {MAX_FILE_BYTES // 2**20} MiB")
    return content


def _decode(content: bytes) -> str:
    encoding = json.detect_encoding(content)  # by byte-order mark or by the pattern of zero bytes
    try:
        text = codecs.decode(content, encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise MacMemError(f"line {line} is not valid {encoding}; save the file as UTF-8") from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _parse(text: str, suffix: str) -> Any:
    if not text.strip():
        raise MacMemError("the file is empty")
    is_json = suffix == ".json" or text.lstrip().startswith("{")
    try:
        if is_json:
            return json.loads(text, object_pairs_hook=_without_repeats)
        return tomllib.loads(text)
    except RecursionError:
        raise _too_deep() from None
    except ValueError as error:
        raise MacMemError(f"not valid {'JSON' if is_json else 'TOML'}: {error}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for key, value in pairs:
        if key in values:
            raise MacMemError(f"key {key!r} is given twice")
        values[key] = value
    return values


def _too_deep() -> MacMemError:
    return MacMemError(f"nesting is deeper than the limit of {MAX_NESTING}")


def _check_nesting(document: Any) -> None:
    level = [document]
    for _ in range(MAX_NESTING):
        level = [
            child
            for parent in level
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(child, dict | list)
        ]
    if level:
        raise _too_deep()


def _check_header(document: dict[str, Any], expected: str, newest: int) -> None:
    found = document.pop("format", expected)
    if str(found).strip().lower() != expected:
        raise MacMemError(f"format: expected {expected!r}, got {found!r:.60}")
    if "version" not in document:
        raise MacMemError(f"version: missing; this release writes version {newest}")
    given = document.pop("version")
    try:
        version = float(str(given))
    except ValueError:
        version = math.nan
    if not (version >= 1 and version.is_integer()):
        raise MacMemError(f"version: expected a whole number from 1, got {given!r:.60}")
    if version > newest:
        raise MacMemError(f"version: {version:g} is newer than {newest}; upgrade macmem to read it")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
