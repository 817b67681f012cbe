"""Storing a training run as it goes, and taking it up again."""

import io
from pathlib import Path

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback

from macmem_agents.checkpoints import (
    Checkpoint,
    reading_checkpoint,
    status_of,
    weights_of,
    write_checkpoint,
)
from macmem_agents.run_folder import CHECKPOINT, MODEL
from macmem_agents.runs import Result, Run
from macmem_agents.sb3.callbacks import ConstraintCallback, EvaluationCallback
from macmem_agents.torch_state import seed_generators
from macmem_env.files.writing import write_bytes
from macmem_env.runtime.progress import ReportProgress


class Keeper(BaseCallback):
    """After each evaluation, writes the run's folder."""

    def __init__(
        self, run: Run, evaluation: EvaluationCallback, total: int, report: ReportProgress
    ) -> None:
        super().__init__()
        self._run = run
        self._evaluation = evaluation
        self._total = total
        self._report = report
        self._best_weights: dict[str, torch.Tensor] | None = None
        self._kept = 0

    def restore(self) -> None:
        """Put the model and the callbacks back as they were at the last checkpoint, if any."""
        path = self._run.stored(CHECKPOINT)
        evaluation = self._evaluation
        model = self.model
        if path is None:
            return
        with reading_checkpoint(path) as saved:
            for name in ("best", "latest"):
                if point := saved[name]:
                    model.policy.load_state_dict(point["weights"])
                    policy = evaluation._policy_of(model)
                    setattr(evaluation, name, Checkpoint.from_data(point, policy, self._run.goals))
            model.policy.optimizer.load_state_dict(saved["optimizer"])
        self._best_weights = saved["best"] and saved["best"]["weights"]
        evaluation.history = saved["history"]
        self._kept = len(saved["history"])
        if isinstance(evaluation, ConstraintCallback):
            evaluation.levels = np.array(saved["levels"])
        model.num_timesteps = saved["latest"]["steps"]
        entropy = [self._run.settings.seed, model.num_timesteps]
        seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
        seed_generators(seed)
        self.training_env.seed(seed)

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        evaluation = self._evaluation
        if evaluation.latest and len(evaluation.history) > self._kept:
            self._kept = len(evaluation.history)
            if evaluation.best is evaluation.latest:
                self._best_weights = weights_of(self.model.policy)
            chosen = evaluation.best or evaluation.latest
            aim = self._run.goals[0].aim
            self.publish(self._run.result(chosen.policy, chosen.standings), False)
            status = status_of(evaluation.latest, evaluation.best, aim)
            self._report(self.model.num_timesteps / self._total, status)

    _on_training_end = _on_rollout_start

    def publish(self, result: Result, finished: bool) -> None:
        """Write the folder, for the best checkpoint or else the latest."""
        best = self._evaluation.best
        steps = self.model.num_timesteps
        self._run.save(result, finished, self._write, steps=steps, best_at=best and best.steps)

    def _write(self, folder: Path) -> None:
        evaluation = self._evaluation
        model = self.model
        current = weights_of(self.model.policy)
        write_checkpoint(
            folder,
            evaluation.history,
            latest=evaluation.latest and evaluation.latest.as_data(current),
            best=evaluation.best and evaluation.best.as_data(self._best_weights),
            optimizer=model.policy.optimizer.state_dict(),
            levels=np.asarray(getattr(evaluation, "levels", [])).tolist(),
        )
        archive = io.BytesIO()  # since torch would report a full disk in words of its own
        model.policy.load_state_dict(self._best_weights or current)
        model.save(archive, exclude=["_last_obs", "_last_episode_starts", "_last_lstm_states"])
        model.policy.load_state_dict(current)
        write_bytes(folder / MODEL, archive.getvalue())
