"""The layout of a training folder: the names of its files, and which run they belong to.

A run that is to replace an earlier result keeps its files under `unfinished/` until it ends. The
*prefix* of a run is what the names of its files begin with: that subfolder, or nothing.
"""

from pathlib import Path

from macmem_env.files.folders import current
from macmem_env.files.ownership import ResultKind, peek_document
from macmem_env.files.reading import PathLike
from macmem_env.files.saved_policies import POLICY_FILES, RECORD

PROTOCOL, LSTM_WEIGHTS, SB3_MODEL = POLICY_FILES
CHECKPOINT = "checkpoint.pt"
CURVE = "curve.csv"
SEARCH_STATE = "search.json"
SIZES = "sizes.csv"
TENSORBOARD = "tensorboard"
TENSORBOARD_LOGS = f"{TENSORBOARD}/events.out.tfevents.*"
UNFINISHED = "unfinished/"

_FRONTIER = "frontier.csv", "frontier.png", "frontier.pdf", "frontier/eta-*.json"
# What each trainer writes beside its record and its logs.
_FILES_OF_JOB = {
    "learn": (LSTM_WEIGHTS, CHECKPOINT, CURVE),
    "train": (PROTOCOL, SB3_MODEL, CHECKPOINT, CURVE),
    "synthesize": (PROTOCOL, SEARCH_STATE, *_FRONTIER),
    "distil": (PROTOCOL, SIZES, "sizes.png", "sizes.pdf"),
}


def kind_of(job: str) -> ResultKind:
    """The kind of result that a trainer writes, with the file names that it reserves."""
    # Every job reserves both policy files, since a user's own would be read in place of the result.
    names = [RECORD, PROTOCOL, LSTM_WEIGHTS, *_FILES_OF_JOB[job]]
    unfinished_names = [UNFINISHED + name for name in names]
    return ResultKind("run", names + unfinished_names, _unlisted_files)


def _unlisted_files(folder: Path) -> list[str] | None:
    """The patterns of a run's files, in a folder from a release that kept no list of them."""
    patterns = []
    for prefix in ("", UNFINISHED):
        job = peek_document(folder / prefix / RECORD, "run").get("job")
        if not (isinstance(job, str) and job in _FILES_OF_JOB):
            continue
        names = [RECORD, *_FILES_OF_JOB[job]]
        if CURVE in names:
            names.append(TENSORBOARD_LOGS)
        patterns += [prefix + name for name in names]
    return patterns or None


def last_prefix(folder: Path) -> str:
    """The prefix of the last run in a folder."""
    return UNFINISHED if current(folder, UNFINISHED + RECORD).is_file() else ""


def last_record(folder: Path) -> Path:
    """Where the record of the last run in a folder is, if there was one."""
    return current(folder, last_prefix(folder) + RECORD)


def has_run_to_resume(folder: PathLike | None) -> bool:
    """Whether a folder is given, and holds a run. Otherwise `resume` starts a new one."""
    return folder is not None and last_record(Path(folder)).is_file()
