"""One update of PPO, on whole stretches of each user's slots."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional

from macmem_agents.learner.collector import Experience
from macmem_agents.learner.model import ActorCritic
from macmem_agents.learner.hyperparameters import Recipe
from macmem_env.runtime.jit import kernel
from macmem_env.symbols import Array

_CLIP = 0.2
_LARGEST_RATIO = 3.0
_LONGEST_GRADIENT = 0.5
_VALUE_WEIGHT = 0.5
# log-odds beyond it could hardly be unlearned
_SUREST = 9.0
_SURENESS_WEIGHT = 0.001


class Pace(NamedTuple):
    learning_rate: float
    entropy_weight: float


class PPO:
    def __init__(self, model: ActorCritic, recipe: Recipe) -> None:
        self.model = model
        self._recipe = recipe
        self.optimizer = torch.optim.Adam(model.parameters(), eps=1e-9, fused=True)

    def update(self, played: Sequence[Experience], pace: Pace) -> None:
        """One epoch. Each minibatch has its share of every arena's users."""
        self.optimizer.param_groups[0]["lr"] = pace.learning_rate
        vector = self.model.vector
        recipe = self._recipe
        users = sum(len(x.memory) for x in played)
        count = max(round(users / recipe.minibatch_users), recipe.fewest_minibatches)
        for part in range(count):
            batch = Experience.joined([one.part(part, count) for one in played])
            (gradient,) = torch.autograd.grad(self.loss(batch, pace.entropy_weight), vector)
            vector.grad = gradient * min(_LONGEST_GRADIENT / (float(gradient.norm()) + 1e-12), 1)
            self.optimizer.step()

    def loss(self, batch: Experience, entropy_weight: float) -> torch.Tensor:
        """Advantages are neither clipped nor scaled: either would cap the price of delay."""
        recipe = self._recipe
        actor, critic = self.model(batch.codes, batch.extras, batch.hints, batch.memory)
        values = critic.squeeze(2)
        gains = np.zeros_like(batch.rewards)
        _advantages(batch.rewards, values.detach().numpy(), recipe.gamma, recipe.gae_lambda, gains)
        before, chosen, ready = map(torch.from_numpy, (batch.log_odds, batch.chosen, batch.ready))
        count = before.shape[2]
        advantages = torch.from_numpy(gains)
        choices, foresights = actor.split([count, actor.shape[2] - count], 2)
        ratio, entropy, sureness = _terms(choices[..., 0], before[..., 0], chosen[..., 0])
        if count > 1:  # only a user who transmits chooses whether to hop
            hop = _terms(choices[..., 1], before[..., 1], chosen[..., 1])
            sent = chosen[..., 0]
            ratio = ratio * torch.where(sent, hop[0], 1)
            entropy = entropy + sent * hop[1]
            sureness = sureness + sent * hop[2]
        clipped = ratio.clamp(1 - _CLIP, 1 + _CLIP) * advantages
        gain = torch.minimum(ratio.clamp(max=_LARGEST_RATIO) * advantages, clipped)
        acting = (_SURENESS_WEIGHT * sureness - gain - entropy_weight * entropy) * ready
        valuing = functional.huber_loss(values, values.detach() + advantages)
        came = torch.from_numpy(batch.foresights)
        foreseeing = functional.binary_cross_entropy_with_logits(foresights, came) * came.shape[2]
        return acting.mean() + _VALUE_WEIGHT * valuing + recipe.foresight_weight * foreseeing


def _terms(now: torch.Tensor, before: torch.Tensor, chosen: torch.Tensor) -> list[torch.Tensor]:
    """Of a choice between two, by its log-odds: how much likelier it has become, its entropy, and
    how far it is too sure."""
    now = now.contiguous()
    sign = 2.0 * chosen - 1
    chances = now.sigmoid()
    ratio = (sign * now).sigmoid() / ((sign * before).sigmoid() + 1e-12)
    entropy = functional.softplus(now) - chances * now
    return [ratio, entropy, functional.softshrink(now, _SUREST).square()]


@kernel
def _advantages(rewards: Array, values: Array, gamma: float, decay: float, out: Array) -> None:
    """Generalised advantages. The last slot only lends its value to those before it."""
    for t in range(len(rewards) - 2, -1, -1):
        for user in range(np.uint64(rewards.shape[1])):
            later = values[t + 1, user] + decay * out[t + 1, user]
            out[t, user] = rewards[t, user] + gamma * later - values[t, user]
