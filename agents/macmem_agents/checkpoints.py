"""What `train` and `learn` share: a judged checkpoint, storing it, and taking it up again."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from macmem_agents.goals import Goal, Standing
from macmem_agents.run_folder import CHECKPOINT, CURVE
from macmem_env.errors import MacMemError
from macmem_env.files.reading import header
from macmem_env.files.writing import write_bytes, write_csv
from macmem_env.metrics.result import Metrics
from macmem_env.policies.base import Policy

VERSION = 2
_DETAILS = ("method", "ci95", "censored", "unsettled", "groups")


@dataclass(frozen=True)
class Checkpoint:
    """The policy after so many steps, and how it stands in each scenario."""

    steps: int
    policy: Policy
    standings: Sequence[Standing]

    @property
    def metrics(self) -> Metrics:
        return self.standings[0].metrics

    @property
    def inside_limits(self) -> bool:
        return not any(one.missed for one in self.standings)

    def as_data(self, weights: Any) -> dict[str, Any]:
        standings = [
            {"figures": one.metrics.figures(), "missed": one.missed, "merit": one.merit}
            | {"details": {name: getattr(one.metrics, name) for name in _DETAILS}}
            for one in self.standings
        ]
        return {"steps": self.steps, "weights": weights, "standings": standings}

    @classmethod
    def from_data(cls, data: dict[str, Any], policy: Policy, goals: Sequence[Goal]) -> "Checkpoint":
        found = []
        # Version 1 has the figures of its one scenario beside the weights.
        for goal, one in zip(goals, data.get("standings", [data]), strict=True):
            metrics = Metrics.of(one["figures"], **one["details"])
            missed = one.get("missed", dict.fromkeys(goal.limits.broken_by(metrics), 0.0))
            found.append(Standing(metrics, missed, one.get("merit", goal.merit(metrics.figures()))))
        return cls(data["steps"], policy, found)


def status_of(latest: Checkpoint, best: Checkpoint | None, aim: str) -> str:
    kept = f"{best.metrics[aim]:.4f}" if best else "none yet"
    return f"{aim} {latest.metrics[aim]:.4f}, best inside {kept}"


def write_checkpoint(folder: Path, history: list[dict[str, Any]], **parts: Any) -> None:
    """All that is needed to go on, as plain tensors and numbers, and the curve."""
    tensors = io.BytesIO()  # since torch would report a full disk in words of its own
    torch.save(header("checkpoint", VERSION) | parts | {"history": history}, tensors)
    write_bytes(folder / CHECKPOINT, tensors.getvalue())
    write_csv(folder / CURVE, history)


@contextmanager
def reading_checkpoint(path: Path) -> Iterator[dict[str, Any]]:
    """Whatever goes wrong with its contents is put down to the file."""
    try:
        saved = torch.load(path, weights_only=True)
        if saved["version"] > VERSION:
            raise ValueError(f"version {saved['version']} is newer than {VERSION}")
        yield saved
    except Exception as error:
        reason = str(error).strip().partition("\n")[0]
        raise MacMemError(f"{path}: cannot be resumed from: {reason:.100}") from None


def weights_of(module: torch.nn.Module) -> dict[str, torch.Tensor]:
    return {name: tensor.clone() for name, tensor in module.state_dict().items()}
