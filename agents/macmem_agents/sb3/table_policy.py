"""An SB3 policy whose actor is a table, and whose critic may see the whole network."""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from scipy.special import expit
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env import VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn
from torch import nn

from macmem_agents.sb3.vec_env import SharedPolicyVecEnv
from macmem_agents.table import WINDOW_TERM, FeatureTable, Table, feedback_window
from macmem_env.envs.global_state import (
    GLOBAL_STATE_SIZES,
    space_with_global_state,
    with_global_state,
)
from macmem_env.policies.window import recall_states
from macmem_env.symbols import IDLE, SUCCESS, TYPE_COLUMN, Array

_WAIT = 0
_TRANSMIT = 1
_MAX_LOGIT = 60.0  # a choice with these log-odds is certain, and has no gradient left


class GlobalStateWrapper(VecEnvWrapper):
    """Appends the global state of the network to each observation. Only the critic reads it."""

    venv: SharedPolicyVecEnv

    def __init__(self, venv: SharedPolicyVecEnv) -> None:
        super().__init__(venv, space_with_global_state(venv.core.agent_space()))
        self._global_states: Any = None  # (envs, columns), as last observed

    def reset(self) -> Array:
        self.venv.reset()
        return self._observe()

    def step_wait(self) -> VecEnvStepReturn:
        _, rewards, dones, infos = self.venv.step_wait()
        # A network whose episode ended is reset by now, so its global state is the previous one.
        for index in np.flatnonzero(dones):
            terminal = infos[index]["terminal_observation"]
            infos[index]["terminal_observation"] = np.append(terminal, self._global_states[index])
        return self._observe(), rewards, dones, infos

    def _observe(self) -> Array:
        batches = [with_global_state(core.engine, core.observe()) for core in self.venv.cores]
        observations = np.vstack([batch.reshape(-1, batch.shape[-1]) for batch in batches])
        self._global_states = observations[:, -len(GLOBAL_STATE_SIZES) :].copy()
        return observations


class TablePolicy(ActorCriticPolicy):
    """An actor and a critic that are both linear in the active positions of a table.

    With `central_critic`, observations come from a `GlobalStateWrapper`. Saved models name this
    class and its two keywords.
    """

    action_net: nn.Linear

    def __init__(
        self, *args: Any, table: Table | FeatureTable, central_critic: bool, **kwargs: Any
    ) -> None:
        self.table = table
        self.n_critic_columns = len(GLOBAL_STATE_SIZES) if central_critic else 0
        kwargs |= {
            "net_arch": [],
            "ortho_init": False,
            "features_extractor_class": _TableFeatures,
            "features_extractor_kwargs": {"table": table, "central_critic": central_critic},
        }
        super().__init__(*args, **kwargs)

    def _build_mlp_extractor(self) -> None:
        extractor: Any = _ActorCriticSplit(self.table.size, self.features_dim)
        self.mlp_extractor = extractor

    # These three methods skip SB3's preprocessing, which would one-hot encode each column.

    def extract_features(self, obs: Any, features_extractor: Any = None) -> Any:
        return self.features_extractor(obs)

    def get_distribution(self, obs: Any) -> Any:
        latent = self.mlp_extractor.forward_actor(self.extract_features(obs))
        return self._get_action_dist_from_latent(latent)

    def predict_values(self, obs: Any) -> torch.Tensor:
        return self.value_net(self.mlp_extractor.forward_critic(self.extract_features(obs)))

    @torch.no_grad()
    def transmit_probabilities(self, full_observations: Array) -> Array:
        """The probability of transmitting, in double precision from the weights: (batch,)."""
        weights = self.action_net.weight.double().cpu().numpy()
        bias = self.action_net.bias.double().cpu().numpy()
        positions = np.sort(self.table.positions(full_observations.astype(np.int64)), axis=1)

        terms = (weights[_TRANSMIT] - weights[_WAIT])[positions]
        is_repeat = np.diff(positions, axis=1, prepend=-1) == 0
        terms[is_repeat] = 0  # a weight that is named twice counts once
        return expit(terms.sum(axis=1) + bias[_TRANSMIT] - bias[_WAIT])

    @torch.no_grad()
    def load_weights_from(self, source: "TablePolicy") -> None:
        """Go on from the weights of a policy for another number of users."""
        self.load_state_dict(source.state_dict())
        transmit_weights = self.action_net.weight[_TRANSMIT]
        adapted = self.table.carried_over(transmit_weights.numpy(), source.table)
        transmit_weights[:] = torch.as_tensor(adapted)

    @torch.no_grad()
    def bound_delay(self, max_delay: int) -> None:
        """Rule out what could delay a critical message by more than `max_delay` slots.

        The policy then learns to do without it. A critical user never waits. A normal user never
        transmits once its window, or that many slots of it, shows only busy slots and failures.
        """
        recall = self.table.recall
        observations = (
            recall_states(recall).observations.reshape(-1, len(recall.sizes)).astype(np.int64)
        )
        recent_feedback = feedback_window(observations, recall)[:, :max_delay]
        was_free = np.isin(recent_feedback, (IDLE, SUCCESS)).any(axis=1)
        must_wait = (observations[:, TYPE_COLUMN] == 0) & ~was_free
        window_positions = self.table.positions(observations[must_wait])[:, WINDOW_TERM]

        transmit_weights = self.action_net.weight[_TRANSMIT]
        transmit_weights[np.unique(window_positions)] = -_MAX_LOGIT
        transmit_weights[1 : recall.n_types] = _MAX_LOGIT  # the weights of the critical types


def initialise_as_aloha(policy: Any, probability: float) -> None:
    """Make an SB3 policy transmit with one probability whatever it observes, on any channel."""
    n_channels = len(policy.action_net.bias) - 1
    action_probabilities = [1 - probability] + [probability / n_channels] * n_channels
    with torch.no_grad():
        policy.action_net.weight.zero_()
        policy.action_net.bias.copy_(torch.tensor(action_probabilities).log())


class _TableFeatures(BaseFeaturesExtractor):
    """A 1 at each active position of the table, and then perhaps the one-hot global state."""

    def __init__(
        self, space: spaces.Space[Any], table: Table | FeatureTable, *, central_critic: bool
    ) -> None:
        n_critic_features = sum(GLOBAL_STATE_SIZES) if central_critic else 0
        super().__init__(space, table.size + n_critic_features)
        self._table = table
        self._central_critic = central_critic

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        values = observations.cpu().numpy()
        positions = self._table.positions(self._table.full_observations(values))
        if self._central_critic:
            offsets = self._table.size + np.cumsum((0, *GLOBAL_STATE_SIZES[:-1]))
            global_states = values[:, -len(GLOBAL_STATE_SIZES) :].astype(np.int64)
            positions = np.hstack([positions, offsets + global_states])

        device = observations.device
        features = torch.zeros(len(values), self.features_dim, dtype=torch.float32, device=device)
        return features.scatter_(dim=1, index=torch.as_tensor(positions, device=device), value=1.0)


class _ActorCriticSplit(nn.Module):
    """Replaces SB3's hidden layers. The actor gets the table's features, and the critic all."""

    def __init__(self, n_actor_features: int, n_critic_features: int) -> None:
        super().__init__()
        self.latent_dim_pi = n_actor_features
        self.latent_dim_vf = n_critic_features

    def forward(self, features: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return self.forward_actor(features), self.forward_critic(features)

    def forward_actor(self, features: torch.Tensor) -> torch.Tensor:
        return features[:, : self.latent_dim_pi]

    def forward_critic(self, features: torch.Tensor) -> torch.Tensor:
        return features
