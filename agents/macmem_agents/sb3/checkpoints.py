"""Storing a training run as it goes, and taking it up again."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback

from macmem_agents.goals import Standing
from macmem_agents.runs import CHECKPOINT, CURVE, MODEL, Result, Run
from macmem_agents.sb3.callbacks import Checkpoint, ConstraintCallback, EvaluationCallback
from macmem_env import MacMemError, Metrics
from macmem_env.measuring import Report
from macmem_env.storage import header, write_bytes, write_csv

VERSION = 2
_DETAILS = ("method", "ci95", "censored", "groups")


class Keeper(BaseCallback):
    """After each evaluation, writes the run's folder. The checkpoint holds all that is needed
    to go on, as plain tensors and numbers; the other files follow from it."""

    def __init__(
        self, run: Run, evaluation: EvaluationCallback, total: int, report: Report
    ) -> None:
        super().__init__()
        self._run, self._evaluation, self._total, self._report = run, evaluation, total, report
        self._best_weights: dict[str, torch.Tensor] | None = None
        self._kept = 0

    def restore(self) -> None:
        """Put the model and the callbacks back as they were at the last checkpoint, if any."""
        path, evaluation, model = self._run.stored(CHECKPOINT), self._evaluation, self.model
        if path is None:
            return
        try:
            saved = torch.load(path, weights_only=True)
            if saved["version"] > VERSION:
                raise ValueError(f"version {saved['version']} is newer than {VERSION}")
            for name in ("best", "latest"):
                if point := saved[name]:
                    model.policy.load_state_dict(point["weights"])
                    policy, standings = evaluation._policy_of(model), self._standings(point)
                    setattr(evaluation, name, Checkpoint(point["steps"], policy, standings))
            model.policy.optimizer.load_state_dict(saved["optimizer"])
        except Exception as error:
            reason = str(error).strip().partition("\n")[0]
            raise MacMemError(f"{path}: cannot be resumed from: {reason:.100}") from None
        self._best_weights = saved["best"] and saved["best"]["weights"]
        evaluation.history, self._kept = saved["history"], len(saved["history"])
        if isinstance(evaluation, ConstraintCallback):
            evaluation.levels = np.array(saved["levels"])
        model.num_timesteps = saved["latest"]["steps"]
        fresh = np.random.SeedSequence([model.seed or 0, model.num_timesteps]).generate_state(1)
        model.set_random_seed(int(fresh[0]))

    def _standings(self, point: dict[str, Any]) -> list[Standing]:
        found = []
        # Version 1 has the figures of its one scenario beside the weights.
        for goal, one in zip(self._run.goals, point.get("standings", [point]), strict=True):
            metrics = Metrics.of(one["figures"], **one["details"])
            missed = one.get("missed", dict.fromkeys(goal.limits.broken_by(metrics), 0.0))
            found.append(Standing(metrics, missed, goal.merit(metrics.figures())))
        return found

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        evaluation = self._evaluation
        if evaluation.latest and len(evaluation.history) > self._kept:
            self._kept = len(evaluation.history)
            if evaluation.best is evaluation.latest:
                self._best_weights = _weights(self.model)
            chosen, aim = evaluation.best or evaluation.latest, self._run.goals[0].aim
            self.publish(self._run.result(chosen.policy, chosen.standings), False)
            best = f"{evaluation.best.metrics[aim]:.4f}" if evaluation.best else "none yet"
            status = f"{aim} {evaluation.latest.metrics[aim]:.4f}, best inside {best}"
            self._report(self.model.num_timesteps / self._total, status)

    _on_training_end = _on_rollout_start

    def publish(self, result: Result, finished: bool) -> None:
        """Write the folder, for the best checkpoint or else the latest."""
        best, steps = self._evaluation.best, self.model.num_timesteps
        self._run.save(result, finished, self._write, steps=steps, best_at=best and best.steps)

    def _write(self, folder: Path) -> None:
        evaluation, model, current = self._evaluation, self.model, _weights(self.model)
        checkpoint = header("checkpoint", VERSION) | {
            "latest": _plain(evaluation.latest, current),
            "best": _plain(evaluation.best, self._best_weights),
            "optimizer": model.policy.optimizer.state_dict(),
            "history": evaluation.history,
            "levels": np.asarray(getattr(evaluation, "levels", [])).tolist(),
        }
        # Through memory, since torch would report a full disk in words of its own.
        tensors, archive = io.BytesIO(), io.BytesIO()
        torch.save(checkpoint, tensors)
        model.policy.load_state_dict(self._best_weights or current)
        model.save(archive, exclude=["_last_obs", "_last_episode_starts", "_last_lstm_states"])
        model.policy.load_state_dict(current)
        write_bytes(folder / CHECKPOINT, tensors.getvalue())
        write_bytes(folder / MODEL, archive.getvalue())
        write_csv(folder / CURVE, evaluation.history)


def _weights(model: BaseAlgorithm) -> dict[str, torch.Tensor]:
    return {name: tensor.clone() for name, tensor in model.policy.state_dict().items()}


def _plain(point: Checkpoint | None, weights: Any) -> dict[str, Any] | None:
    if point is None:
        return None
    standings = [
        {"figures": one.metrics.figures(), "missed": one.missed}
        | {"details": {name: getattr(one.metrics, name) for name in _DETAILS}}
        for one in point.standings
    ]
    return {"steps": point.steps, "weights": weights, "standings": standings}
