"""Paths as results show them. Results get shared and moved, so they hold no absolute path."""

import os
import re
from collections.abc import Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

_ROOT = r"(?:/|[A-Za-z]:[/\\]|\\\\)"  # of POSIX, of a Windows drive, or of a network share
_WHOLE_PATH = re.compile(rf"(?P<flag>--[\w-]+=)?(?P<path>{_ROOT}[^:\n]+)")
_PATH_WITHIN_TEXT = re.compile(
    rf"(?<=['\"]){_ROOT}[^'\"\n]+(?=['\"])"  # in quotes, as a command has one with spaces
    rf"|(?<![^\s='\"(]){_ROOT}[^\s:,'\"/\\]+[/\\][^\s:,'\"]*"  # a word with two levels or more
)


def shareable(value: Any) -> Any:
    """A copy of text or plain data without absolute paths.

    A path inside the current folder becomes relative to it. Any other is cut down to its last name.
    """
    if isinstance(value, Mapping):
        return {key: shareable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [shareable(item) for item in value]
    if not isinstance(value, str):
        return value

    if whole := _WHOLE_PATH.fullmatch(value):
        return (whole["flag"] or "") + _shorten(whole["path"])
    return _PATH_WITHIN_TEXT.sub(lambda match: _shorten(match[0]), value)


def relative_path(folder: Path | None, path: str) -> str:
    """The path of a file relative to a folder.

    It is only the file's name if there is no folder, or if the two share nothing but the root,
    since a relative path would then spell out the absolute one.
    """
    target = Path(path).resolve()
    if folder is None:
        return target.name

    start = folder.resolve()
    ancestors_below_root = start.parents[:-1]
    if any(target.is_relative_to(ancestor) for ancestor in (start, *ancestors_below_root)):
        return Path(os.path.relpath(target, start)).as_posix()
    return target.name


def _shorten(path: str) -> str:
    working_folder = Path.cwd()
    is_root = working_folder == working_folder.parent
    if Path(path).is_relative_to(working_folder) and not is_root:
        return Path(path).relative_to(working_folder).as_posix()
    return PureWindowsPath(path).name  # which splits at either kind of slash
