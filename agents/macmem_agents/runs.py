"""The folder that training or synthesis leaves, and its record of how it was made."""

import platform
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from macmem_agents.limits import Limits
from macmem_env import MacMemError, Metrics, Policy, Protocol, Scenario, save_protocol
from macmem_env.files import claim_folder, header, locked, read_document, strict_json, write_text
from macmem_env.validation import Model

VERSION = 1
RECORD, PROTOCOL, MODEL = "run.json", "protocol.json", "model.zip"
CHECKPOINT, CURVE = "checkpoint.pt", "curve.csv"

_PACKAGES = ("macmem", "numpy", "scipy", "numba", "gymnasium", "cmaes")
_TRAINING_PACKAGES = ("torch", "stable-baselines3", "sb3-contrib")
_version_of = cache(metadata.version)  # asked for at every checkpoint and every job of a sweep


@dataclass(frozen=True)
class Result:
    """What a run found: its best policy inside `limits`, or else a policy that is not inside."""

    policy: Policy
    metrics: Metrics
    limits: Limits

    @property
    def inside_limits(self) -> bool:
        return not self.limits.broken_by(self.metrics)

    def to_dict(self) -> dict[str, Any]:
        outcome = {"inside_limits": self.inside_limits, "limits": self.limits.model_dump()}
        return self.metrics.to_dict() | outcome


def versions(training: bool = False) -> dict[str, str]:
    names = _PACKAGES + _TRAINING_PACKAGES * training
    return {"python": platform.python_version()} | {name: _version_of(name) for name in names}


@dataclass(frozen=True)
class Run:
    """One run of `job`, which is `train` or `synthesize`. Without a folder nothing is stored."""

    folder: Path | None
    job: str
    scenario: Scenario
    settings: Model
    limits: Limits
    command: str | None = None
    warm_start: Policy | None = None

    @contextmanager
    def claimed(self, overwrite: bool, resume: bool = False) -> Iterator[None]:
        """Hold the folder for this run alone. An earlier run's files go, unless it is resumed."""
        if self.folder is None:
            yield
            return
        remedy = "--resume or --overwrite" if self.job == "train" else "--overwrite"
        with locked(claim_folder(self.folder, overwrite or resume, remedy)):
            if not resume:
                for name in (CHECKPOINT, PROTOCOL, MODEL, CURVE):
                    (self.folder / name).unlink(missing_ok=True)
                self.save(None, finished=False)
            yield

    def origin(self) -> dict[str, Any]:
        start = self.warm_start
        return {
            "job": self.job,
            "command": self.command,
            "scenario": self.scenario.record(),
            "settings": self.settings.model_dump(),
            "limits": self.limits.model_dump(),
            "versions": versions(training=self.job == "train"),
            "warm_start": start
            and {"name": start.name, "provenance": getattr(start, "provenance", {})},
        }

    def stamped(self, protocol: Protocol) -> Protocol:
        """The protocol with its origin. One that grew from a hand-written start is not learned."""
        learned = self.warm_start is None or self.warm_start.learned
        name = self.folder.resolve().name[:200] if self.folder else self.job
        return protocol.replace(name=name, provenance={"learned": learned, **self.origin()})

    def save(self, result: Result | None, finished: bool, **progress: Any) -> None:
        if self.folder is None:
            return
        if result and isinstance(result.policy, Protocol):
            save_protocol(self.stamped(result.policy), self.folder / PROTOCOL, overwrite=True)
        outcome = {"finished": finished, **progress, "result": result and result.to_dict()}
        record = header("run", VERSION) | self.origin() | outcome
        write_text(self.folder / RECORD, strict_json(record, indent=2) + "\n")


def read_record(folder: Path) -> dict[str, Any]:
    if not (folder / RECORD).is_file():
        raise MacMemError(f"{folder}: not a training folder, since it has no {RECORD}")
    return read_document(folder / RECORD, "run", VERSION)
