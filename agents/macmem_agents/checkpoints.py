"""Storing a training run as it goes, and taking it up again."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback

from macmem_agents.callbacks import Checkpoint, ConstraintCallback, EvaluationCallback
from macmem_agents.progress import Report
from macmem_agents.runs import CHECKPOINT, CURVE, MODEL, Result, Run
from macmem_agents.sb3_adapter import from_model
from macmem_env import MacMemError, Metrics
from macmem_env.files import atomic_path, header, write_text

VERSION = 1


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

    def restore(self, model: BaseAlgorithm, folder: Path) -> None:
        """Put the model and the callbacks back as they were at the last checkpoint, if any."""
        path, evaluation = folder / CHECKPOINT, self._evaluation
        if not path.exists():
            return
        try:
            saved = torch.load(path, weights_only=True)
            if saved["version"] > VERSION:
                raise ValueError(f"version {saved['version']} is newer than {VERSION}")
            for name in ("best", "latest"):
                if point := saved[name]:
                    model.policy.load_state_dict(point["weights"])
                    policy = from_model(model, self._run.scenario)
                    metrics = Metrics.of(point["figures"], **point["details"])
                    setattr(evaluation, name, Checkpoint(point["steps"], policy, metrics))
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

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        evaluation = self._evaluation
        if evaluation.latest and len(evaluation.history) > self._kept:
            self._kept = len(evaluation.history)
            if evaluation.best is evaluation.latest:
                self._best_weights = _weights(self.model)
            if self._run.folder:
                self._write(self._run.folder)
            best = f"{evaluation.best.metrics.c_norm:.4f}" if evaluation.best else "none yet"
            status = f"c_norm {evaluation.latest.metrics.c_norm:.4f}, best inside {best}"
            self._report(self.model.num_timesteps / self._total, status)

    def _on_training_end(self) -> None:
        self._on_rollout_start()

    def publish(self, model: BaseAlgorithm, result: Result, finished: bool) -> None:
        """Write the files that users read, for the best checkpoint or else the latest."""
        folder, evaluation = self._run.folder, self._evaluation
        if folder is None:
            return
        current = _weights(model)
        model.policy.load_state_dict(self._best_weights or current)
        with atomic_path(folder / MODEL) as scratch:
            model.save(scratch, exclude=["_last_obs", "_last_episode_starts", "_last_lstm_states"])
        model.policy.load_state_dict(current)
        curve = io.StringIO()
        writer = csv.DictWriter(curve, list(evaluation.history[-1]))
        writer.writeheader()
        writer.writerows(evaluation.history)
        write_text(folder / CURVE, curve.getvalue())
        best_at = evaluation.best and evaluation.best.steps
        self._run.save(result, finished, steps=model.num_timesteps, best_at=best_at)

    def _write(self, folder: Path) -> None:
        evaluation, model = self._evaluation, self.model
        checkpoint = header("checkpoint", VERSION) | {
            "latest": _plain(evaluation.latest, _weights(model)),
            "best": _plain(evaluation.best, self._best_weights),
            "optimizer": model.policy.optimizer.state_dict(),
            "history": evaluation.history,
            "levels": np.asarray(getattr(evaluation, "levels", [])).tolist(),
        }
        with atomic_path(folder / CHECKPOINT) as scratch:
            torch.save(checkpoint, scratch)
        if chosen := evaluation.best or evaluation.latest:
            self.publish(model, Result(chosen.policy, chosen.metrics, self._run.limits), False)


def _weights(model: BaseAlgorithm) -> dict[str, torch.Tensor]:
    return {name: tensor.clone() for name, tensor in model.policy.state_dict().items()}


def _plain(point: Checkpoint | None, weights: Any) -> dict[str, Any] | None:
    if point is None:
        return None
    details = {
        name: getattr(point.metrics, name) for name in ("method", "ci95", "censored", "groups")
    }
    return {
        "steps": point.steps,
        "weights": weights,
        "figures": point.metrics.figures(),
        "details": details,
    }
