"""The files of a training folder, and reading its record."""

from pathlib import Path
from typing import Any

from macmem_env.errors import MacMemError, prefix_errors
from macmem_env.files.folders import contents, current
from macmem_env.files.ownership import ResultKind, peek
from macmem_env.files.reading import read_document
from macmem_env.files.saved_policies import POLICY_FILES, RECORD
from macmem_env.scenarios.loading import scenario_from_record
from macmem_env.scenarios.model import Scenario

VERSION = 3  # whose paths lead from the folder, and are no longer absolute
PROTOCOL, NETWORK, MODEL = POLICY_FILES
CHECKPOINT = "checkpoint.pt"
CURVE = "curve.csv"
STEPS = "search.json"
SIZES = "sizes.csv"
BOARD = "tensorboard"
LOGS = f"{BOARD}/events.out.tfevents.*"
UNFINISHED = "unfinished/"  # where a run keeps its files until it can replace an earlier result

_FRONTIER = "frontier.csv", "frontier.png", "frontier.pdf", "frontier/eta-*.json"
# What each job writes beside its record and its logs.
_FILES = {
    "learn": (NETWORK, CHECKPOINT, CURVE),
    "train": (PROTOCOL, MODEL, CHECKPOINT, CURVE),
    "synthesize": (PROTOCOL, STEPS, *_FRONTIER),
    "distil": (PROTOCOL, SIZES, "sizes.png", "sizes.pdf"),
}


def kind_of(job: str) -> ResultKind:
    """A user's protocol or neural network in the folder would be read in place of the result."""
    names = RECORD, PROTOCOL, NETWORK, *_FILES[job]
    return ResultKind("run", [*names, *(UNFINISHED + name for name in names)], _unlisted)


def _unlisted(folder: Path) -> list[str] | None:
    patterns = []
    for place in ("", UNFINISHED):
        job = peek(folder / place / RECORD, "run").get("job")
        if isinstance(job, str) and job in _FILES:
            logs = [LOGS] if CURVE in _FILES[job] else []
            patterns += [place + name for name in (RECORD, *_FILES[job], *logs)]
    return patterns or None


def last_place(folder: Path) -> str:
    """What the names of the last run's files begin with."""
    return UNFINISHED if current(folder, UNFINISHED + RECORD).is_file() else ""


def last_record(folder: Path) -> Path:
    """Where the record of the last run in a folder is, if there was one."""
    return current(folder, last_place(folder) + RECORD)


def read_record(folder: Path, place: str = "") -> dict[str, Any]:
    path = current(folder, place + RECORD)
    if not path.is_file():
        raise MacMemError(f"{folder}: not a training folder, since it has no {RECORD}")
    return read_document(path, "run", VERSION)


def given_scenarios(folder: Path) -> list[Scenario]:
    """Those given to the last run in a folder, unless they have functions of a user's own."""
    record = read_record(folder, last_place(folder))
    scenarios = []
    with prefix_errors(folder / RECORD):
        for entry in record.get("given") or (record, *record.get("others", ())):
            if not isinstance(fields := entry.get("scenario"), dict):
                raise MacMemError("scenario: missing")
            scenarios.append(scenario_from_record(fields, folder))
    return scenarios


def holds_only_a_record(folder: Path) -> bool:
    """As a run leaves it that was stopped before it had any result."""
    names = {name for name in contents(folder) if not name.startswith(".")}
    if not names <= {RECORD, BOARD}:
        return False
    if any(current(folder, name).exists() for name in POLICY_FILES):
        return False
    return not current(folder, RECORD).exists() or read_record(folder).get("result") is None
