"""What the name of a policy stands for: a registered policy, a file or folder, or Python code."""

import os
import re
import sys
from pathlib import Path
from typing import Any

from macmem_env.errors import MacMemError
from macmem_env.files.folders import contents
from macmem_env.files.invisible import clean_word
from macmem_env.files.saved_policies import POLICY_FILES, RECORD, find_saved_policy
from macmem_env.files.validation import is_sequence
from macmem_env.scenarios import registry
from macmem_env.scenarios.model import Scenario

IMPORT_PATH = re.compile(r"([A-Za-z_][\w.]*):([A-Za-z_][\w.]*)")
_LIKE_A_PATH = re.compile(r"[/\\]|\.(json|toml|ya?ml|zip|safetensors)$", re.I)


def policy_path(source: Any, folder: Path = Path()) -> Path | None:
    """The file or folder that a policy's source names, as seen from `folder`, if it names one."""
    if isinstance(source, os.PathLike):
        return find_saved_policy(folder / source)
    if not isinstance(source, str) or not (text := source.strip()):
        return None
    if not os.path.exists(folder / text):
        text = clean_word(text)
    path = find_saved_policy(folder / text)
    if registry.policy_named(text):
        if ":" not in text and (os.path.isfile(path) or contents(path)):
            raise MacMemError(
                f"{text} is both a registered policy and the name of {path}; "
                f"write '{text}:' for the policy, or './{path.name}' for yours"
            )
        return None
    return path if os.path.exists(path) or _LIKE_A_PATH.search(text) else None


def input_files(*sources: Any) -> list[Path]:
    """The files behind policies and scenarios, or behind their names, which no command replaces.
    A module counts once it has been imported."""
    files: list[Path] = []
    for source in sources:
        if is_sequence(source):
            files += input_files(*source)
        elif isinstance(source, Scenario):
            trace = source.occupancy and source.occupancy.trace
            files += input_files(trace and trace.path, [group.policy for group in source.groups])
        elif isinstance(source, str | os.PathLike):
            path = find_saved_policy(Path(str(source).strip()))
            files += [path, *(path / name for name in (*POLICY_FILES, RECORD))]
            module = sys.modules.get(str(source).partition(":")[0])
            if code := getattr(module, "__file__", None):
                files.append(Path(code))
    return files
