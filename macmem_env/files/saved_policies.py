"""Finding the file of a saved policy."""

import os
from pathlib import Path

from macmem_env.files.folders import current
from macmem_env.files.ownership import digest_of

# The files of a training folder that may hold its policy, in the order in which they are tried.
POLICY_FILES = "protocol.json", "network.safetensors", "model.zip"
RECORD = "run.json"


def saved_under(path: Path) -> Path:
    """The file or folder that a path means. Stable-Baselines3 adds `.zip` to the name that it is
    given, unless that has a dot."""
    if _file_of(path):
        return path
    name = str(path)
    other = name.removesuffix(".zip") if name.endswith(".zip") else f"{name}.zip"
    return Path(other) if os.path.isfile(other) else path


def policy_digest(path: Path) -> str | None:
    """Of the policy that is saved there, if any is."""
    file = _file_of(saved_under(path))
    return digest_of(file) if file else None


def _file_of(path: Path) -> Path | None:
    files = (path, *(current(path, name) for name in POLICY_FILES))
    return next(filter(os.path.isfile, files), None)
