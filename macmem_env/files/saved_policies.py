"""Finding the file of a saved policy."""

import os
from pathlib import Path

from macmem_env.files.folders import current
from macmem_env.files.ownership import digest_of

# The files of a training folder that may hold its policy, in the order in which they are tried.
POLICY_FILES = ("protocol.json", "network.safetensors", "model.zip")
RECORD = "run.json"  # the file of a training folder that describes its run


def find_saved_policy(path: Path) -> Path:
    """The path itself, or the one with or without `.zip` if only that has a policy.

    Stable-Baselines3 adds `.zip` to the name that it is given, unless that has a dot.
    """
    if find_policy_file(path):
        return path

    name = str(path)
    other_name = name.removesuffix(".zip") if name.endswith(".zip") else f"{name}.zip"
    return Path(other_name) if os.path.isfile(other_name) else path


def policy_digest(path: Path) -> str | None:
    """A hash of the policy in a file or a training folder, or None if there is none."""
    file = find_policy_file(find_saved_policy(path))
    return digest_of(file) if file else None


def find_policy_file(path: Path) -> Path | None:
    """The path if it is a file, or else the policy's file in that folder, if it has one."""
    candidates = [path] + [current(path, name) for name in POLICY_FILES]
    return next(filter(os.path.isfile, candidates), None)
