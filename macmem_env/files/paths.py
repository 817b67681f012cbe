"""Paths as results show them. Results get shared and moved, so they hold no absolute path."""

import os
import re
from collections.abc import Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

_ROOT = r"(?:/|[A-Za-z]:[/\\]|\\\\)"
_WHOLE = re.compile(rf"(?P<flag>--[\w-]+=)?(?P<path>{_ROOT}[^:\n]+)")
_WITHIN_TEXT = re.compile(
    rf"(?<=['\"]){_ROOT}[^'\"\n]+(?=['\"])"  # in quotes, as a command has one with spaces
    rf"|(?<![^\s='\"(]){_ROOT}[^\s:,'\"/\\]+[/\\][^\s:,'\"]*"
)


def shareable(value: Any) -> Any:
    """Text or plain data, with each absolute path in it made relative to the current folder if it
    lies inside that, and otherwise cut down to its last name."""
    if isinstance(value, Mapping):
        return {key: shareable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [shareable(item) for item in value]
    if not isinstance(value, str):
        return value
    if whole := _WHOLE.fullmatch(value):
        return (whole["flag"] or "") + _shortened(whole["path"])
    return _WITHIN_TEXT.sub(lambda match: _shortened(match[0]), value)


def _shortened(path: str) -> str:
    here = Path.cwd()
    if Path(path).is_relative_to(here) and here != here.parent:
        return Path(path).relative_to(here).as_posix()
    return PureWindowsPath(path).name  # which splits at either kind of slash


def as_seen_from(folder: Path | None, path: str) -> str:
    """The way from a folder to a file. It is only the file's name if there is no folder, or if the
    way would lead through the root, and so spell out an absolute path."""
    target = Path(path).resolve()
    if folder is not None:
        start = folder.resolve()
        if any(target.is_relative_to(parent) for parent in (start, *start.parents[:-1])):
            return Path(os.path.relpath(target, start)).as_posix()
    return target.name
