"""The checkpoints of `train` and `learn`, and the format of `checkpoint.pt` in any version."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from macmem_agents.goals import Assessment, Goal
from macmem_agents.run_folder import CHECKPOINT, CURVE
from macmem_env.errors import MacMemError
from macmem_env.files.reading import header
from macmem_env.files.writing import write_bytes, write_csv
from macmem_env.metrics.result import Metrics
from macmem_env.policies.base import Policy

VERSION = 2
_STORED_DETAILS = ("method", "ci95", "censored", "unsettled", "groups")  # attributes of `Metrics`


@dataclass(frozen=True)
class Checkpoint:
    """The policy after some number of user-steps, with its assessment for each goal."""

    steps: int
    policy: Policy
    assessments: Sequence[Assessment]

    @property
    def metrics(self) -> Metrics:
        """The metrics in the first scenario."""
        return self.assessments[0].metrics

    @property
    def inside_limits(self) -> bool:
        return not any(assessment.missed for assessment in self.assessments)

    def as_data(self, weights: Any) -> dict[str, Any]:
        """Plain data for `write_checkpoint`, in which `weights` stand for the policy."""
        entries = [_assessment_as_data(assessment) for assessment in self.assessments]
        return {"steps": self.steps, "weights": weights, "standings": entries}

    @classmethod
    def from_data(cls, data: dict[str, Any], policy: Policy, goals: Sequence[Goal]) -> "Checkpoint":
        """Undo `as_data`, given the policy that the caller has rebuilt from the weights."""
        # Version 1 has the metrics of its one scenario beside the weights.
        entries = data.get("standings", [data])
        assessments = [
            _assessment_from_data(entry, goal) for entry, goal in zip(entries, goals, strict=True)
        ]
        return cls(data["steps"], policy, assessments)


def _assessment_as_data(assessment: Assessment) -> dict[str, Any]:
    return {
        "figures": assessment.metrics.figures(),
        "missed": assessment.missed,
        "merit": assessment.objective_value,
        "details": {name: getattr(assessment.metrics, name) for name in _STORED_DETAILS},
    }


def _assessment_from_data(entry: dict[str, Any], goal: Goal) -> Assessment:
    metrics = Metrics.of(entry["figures"], **entry["details"])
    # Version 1 has only the metrics, from which the defaults follow.
    missed = entry.get("missed", dict.fromkeys(goal.limits.broken_by(metrics), 0.0))
    objective_value = entry.get("merit", goal.objective_value(metrics.figures()))
    return Assessment(metrics, missed, objective_value)


def status_of(latest: Checkpoint, best: Checkpoint | None, aim: str) -> str:
    """The text beside the progress bar: the metric `aim` now, and at the best checkpoint."""
    best_value = f"{best.metrics[aim]:.4f}" if best else "none yet"
    return f"{aim} {latest.metrics[aim]:.4f}, best inside {best_value}"


def write_checkpoint(folder: Path, history: list[dict[str, Any]], **state: Any) -> None:
    """Write the learning curve, and the `state` that resuming needs as tensors and plain data."""
    buffer = io.BytesIO()  # since torch would report a full disk in words of its own
    torch.save(header("checkpoint", VERSION) | state | {"history": history}, buffer)
    write_bytes(folder / CHECKPOINT, buffer.getvalue())
    write_csv(folder / CURVE, history)


@contextmanager
def reading_checkpoint(path: Path) -> Iterator[dict[str, Any]]:
    """Yield a checkpoint's contents. Any error in the block is reported as a fault of the file."""
    try:
        saved = torch.load(path, weights_only=True)
        if saved["version"] > VERSION:
            raise ValueError(f"version {saved['version']} is newer than {VERSION}")
        yield saved
    except Exception as error:
        reason = str(error).strip().partition("\n")[0]
        raise MacMemError(f"{path}: cannot be resumed from: {reason:.100}") from None


def weights_of(module: torch.nn.Module) -> dict[str, torch.Tensor]:
    """A copy of the module's weights, which further training does not change."""
    return {name: tensor.clone() for name, tensor in module.state_dict().items()}
