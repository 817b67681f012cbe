"""The file of a finished job, and what those of earlier releases still say."""

from base64 import b64decode
from numbers import Real
from pathlib import Path
from typing import Any

from macmem_agents.runs import versions
from macmem_bench.sweep.folder import JOBS
from macmem_bench.sweep.job import Job
from macmem_bench.sweep.work import Outcome
from macmem_env.errors import MacMemError
from macmem_env.files.reading import header, read_document
from macmem_env.files.writing import write_bytes, write_json
from macmem_env.policies.runner import has_unbounded_memory

VERSION = 4  # which waits for metrics to settle, and has their marks in `row`
WON_EARLIER = "won an earlier verdict"
# packets, and slots
_SHORT_QUEUE = 10
_SHORT_TRACE = 1000


def store_job(folder: Path, job: Job, outcome: Outcome) -> None:
    if protocol := outcome.pop("protocol", None):
        write_json(folder / "protocols" / f"{job.key}.json", protocol, indent=None)
    if network := outcome.pop("network", None):
        write_bytes(folder / "networks" / f"{job.key}.safetensors", b64decode(network))
    origin = {"policy": job.title, "seed": job.seed, "job": job.kind, "settings": job.settings}
    record = header("sweep-job", VERSION) | origin | {"scenario": job.scenario.record()}
    write_json(folder / JOBS / f"{job.key}.json", record | {"versions": versions()} | outcome)


def read_job(path: Path, job: Job) -> Outcome:
    """A damaged file is an error, so that nobody's result is replaced unasked."""
    stored = read_document(path, "sweep-job", VERSION)
    if not all(isinstance(stored.get(part), dict) for part in ("figures", "row")):
        raise MacMemError(f"{path}: it holds no result; delete it to run the job again")
    if not _is_curve(stored.get("curve", [])):
        raise MacMemError(f"{path}: its curve is damaged; delete it to run the job again")
    if "unsettled" not in stored["row"]:
        _migrate(stored, job)
    return stored


def _migrate(stored: Outcome, job: Job) -> None:
    """From versions 1 to 3. What they cannot vouch for is `outdated`: a win under a verdict that
    asked for less, or metrics that may not have settled."""
    row = stored["row"]
    bench = stored.get("bench", {})
    hasty = _settles_slowly(job)
    for prefix, metrics in (("", bench), ("live_", bench.get("live", {}))):
        if hasty and metrics:
            metrics["unsettled"] = True
        row[f"{prefix}unsettled"] = hasty or metrics.get("unsettled", False)
        row[f"{prefix}censored"] = " ".join(metrics.get("censored", ()))
    stored["outdated"] = hasty
    if not bench:
        row["beats_paper_v1"] = row.get("beats_paper")
        row["beats_paper"] = None
        return
    version = 3 if "share_lasting" in bench.get("conduct", ()) else 2
    if bench.get("beats_paper") and (hasty or version == 2):
        row |= {f"beats_paper_v{version}": True, "beats_paper": None, "verdict": WON_EARLIER}
        bench |= {"beats_paper": False, "verdict": WON_EARLIER}
        stored["outdated"] = True


def _settles_slowly(job: Job) -> bool:
    """Whether a brief warm-up, or a part of a trace, may have given wrong metrics."""
    scenario = job.scenario
    if job.kind == "learn" or job.settings.get("algorithm") == "recurrent":
        return True
    if job.policy and has_unbounded_memory(job.policy, scenario):
        return True
    long_queues = scenario.arrival_rate is not None and scenario.queue_size > _SHORT_QUEUE
    trace = scenario.occupancy.taken_rows() if scenario.occupancy else ()
    return long_queues or len(trace) > _SHORT_TRACE


def _is_curve(rows: Any) -> bool:
    def is_row(row: Any) -> bool:
        if not isinstance(row, dict) or not isinstance(row.get("steps"), int):
            return False
        return all(value in (None, "inf") or isinstance(value, Real) for value in row.values())

    return isinstance(rows, list) and all(map(is_row, rows))
