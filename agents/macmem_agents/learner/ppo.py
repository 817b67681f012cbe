"""The update of PPO. A minibatch holds whole rollouts of some of the agents."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional

from macmem_agents.learner.collector import RolloutBuffer
from macmem_agents.learner.hyperparameters import Hyperparameters
from macmem_agents.learner.model import ActorCritic
from macmem_env.runtime.jit import kernel
from macmem_env.symbols import Array

MAX_GRAD_NORM = 0.5
MAX_LOGIT = 9.0  # logits beyond it are penalised, since they could hardly be unlearned
MAX_RATIO = 3.0  # bounds the loss where the advantage is negative, as in dual-clip PPO


class _PolicyTerms(NamedTuple):
    """What the policy's loss needs of each action. All are of shape (slots, agents)."""

    ratio: torch.Tensor  # the action's probability now, over that during the rollout
    entropy: torch.Tensor
    logit_penalty: torch.Tensor


class PPO:
    """A model, its optimizer, and the loss that it is trained on."""

    def __init__(self, model: ActorCritic, hyperparameters: Hyperparameters) -> None:
        self.model = model
        self._hyperparameters = hyperparameters
        self.optimizer = torch.optim.Adam(model.parameters(), eps=1e-9, fused=True)

    def update(
        self, buffers: Sequence[RolloutBuffer], *, learning_rate: float, ent_coef: float
    ) -> None:
        """Train for one epoch. Each minibatch has its share of every buffer's agents."""
        hyperparameters = self._hyperparameters
        self.optimizer.param_groups[0]["lr"] = learning_rate
        n_agents = sum(buffer.n_agents for buffer in buffers)
        num_minibatches = max(
            round(n_agents / hyperparameters.minibatch_users), hyperparameters.min_minibatches
        )

        for index in range(num_minibatches):
            shards = [buffer.shard(index, num_minibatches) for buffer in buffers]
            loss = self.loss(RolloutBuffer.concatenate(shards), ent_coef)
            self.optimizer.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(self.model.parameters(), MAX_GRAD_NORM)
            self.optimizer.step()

    def loss(self, batch: RolloutBuffer, ent_coef: float) -> torch.Tensor:
        """The weighted sum of the policy's loss, the value loss and the auxiliary loss."""
        hyperparameters = self._hyperparameters
        actor_outputs, critic_outputs = self.model(
            batch.codes, batch.extras, batch.critic_inputs, batch.initial_memory
        )
        values = critic_outputs.squeeze(2)
        n_decisions = batch.logits.shape[2]
        n_targets = batch.auxiliary_targets.shape[2]
        logits, auxiliary_logits = actor_outputs.split([n_decisions, n_targets], dim=2)

        advantages = self._advantages(batch.rewards, values)
        policy_loss = self._policy_loss(batch, logits, advantages, ent_coef)
        returns = values.detach() + advantages
        value_loss = functional.huber_loss(values, returns)
        targets = torch.from_numpy(batch.auxiliary_targets)
        aux_loss = (
            functional.binary_cross_entropy_with_logits(auxiliary_logits, targets) * n_targets
        )

        return (
            policy_loss + hyperparameters.vf_coef * value_loss + hyperparameters.aux_coef * aux_loss
        )

    def _advantages(self, rewards: Array, values: torch.Tensor) -> torch.Tensor:
        """Advantages are neither clipped nor normalised: either would cap the price of delay."""
        gamma = self._hyperparameters.gamma
        gae_lambda = self._hyperparameters.gae_lambda
        advantages = np.zeros_like(rewards)
        _compute_gae(rewards, values.detach().numpy(), gamma, gae_lambda, advantages)
        return torch.from_numpy(advantages)

    def _policy_loss(
        self, batch: RolloutBuffer, logits: torch.Tensor, advantages: torch.Tensor, ent_coef: float
    ) -> torch.Tensor:
        """The clipped surrogate loss, with a bonus for entropy and a penalty on extreme logits."""
        clip_coef = self._hyperparameters.clip_coef
        logit_coef = self._hyperparameters.logit_coef
        terms = _action_terms(
            logits, torch.from_numpy(batch.logits), torch.from_numpy(batch.actions)
        )

        clipped = terms.ratio.clamp(1 - clip_coef, 1 + clip_coef) * advantages
        unclipped = terms.ratio.clamp(max=MAX_RATIO) * advantages
        surrogate = torch.minimum(unclipped, clipped)
        losses = logit_coef * terms.logit_penalty - surrogate - ent_coef * terms.entropy
        return (losses * torch.from_numpy(batch.ready)).mean()


def _action_terms(
    logits: torch.Tensor, old_logits: torch.Tensor, actions: torch.Tensor
) -> _PolicyTerms:
    """The terms of whole actions, from tensors of shape (slots, agents, decisions)."""
    transmits = actions[..., 0]
    transmit = _bernoulli_terms(logits[..., 0], old_logits[..., 0], transmits)
    if logits.shape[2] == 1:
        return transmit

    # Only a user who transmits decides whether to hop.
    hop = _bernoulli_terms(logits[..., 1], old_logits[..., 1], actions[..., 1])
    return _PolicyTerms(
        ratio=transmit.ratio * torch.where(transmits, hop.ratio, 1),
        entropy=transmit.entropy + transmits * hop.entropy,
        logit_penalty=transmit.logit_penalty + transmits * hop.logit_penalty,
    )


def _bernoulli_terms(
    logits: torch.Tensor, old_logits: torch.Tensor, outcomes: torch.Tensor
) -> _PolicyTerms:
    """The terms of one binary decision, from tensors of shape (slots, agents)."""
    logits = logits.contiguous()
    signs = 2.0 * outcomes - 1
    probabilities = logits.sigmoid()
    return _PolicyTerms(
        ratio=(signs * logits).sigmoid() / ((signs * old_logits).sigmoid() + 1e-12),
        entropy=functional.softplus(logits) - probabilities * logits,
        logit_penalty=functional.softshrink(logits, MAX_LOGIT).square(),
    )


@kernel
def _compute_gae(
    rewards: Array, values: Array, gamma: float, gae_lambda: float, advantages: Array
) -> None:
    """Fill in generalised advantage estimates. All arrays are of shape (slots, agents).

    The last slot only bootstraps those before it, and keeps its advantage of 0.
    """
    n_slots, n_agents = rewards.shape
    for t in range(n_slots - 2, -1, -1):
        for agent in range(np.uint64(n_agents)):  # an unsigned index is quicker
            next_return = values[t + 1, agent] + gae_lambda * advantages[t + 1, agent]
            advantages[t, agent] = rewards[t, agent] + gamma * next_return - values[t, agent]
