"""An SB3 policy whose actor is a table, and a critic that may see the whole network."""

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
from macmem_agents.table import WINDOW_TERM, FeatureTable, Table
from macmem_env.envs.global_state import (
    GLOBAL_STATE_SIZES,
    space_with_global_state,
    with_global_state,
)
from macmem_env.policies.window import recollections
from macmem_env.symbols import IDLE, LAST_FEEDBACK_COLUMN, SUCCESS, TYPE_COLUMN, Array

_NEVER = 60.0  # log-odds at which no gradient is left


class CriticView(VecEnvWrapper):
    """Adds facts about the whole network to each row. Only the critic reads them."""

    venv: SharedPolicyVecEnv

    def __init__(self, venv: SharedPolicyVecEnv) -> None:
        super().__init__(venv, space_with_global_state(venv.core.agent_space()))
        self._facts: Any = None

    def reset(self) -> Array:
        self.venv.reset()
        return self._rows()

    def step_wait(self) -> VecEnvStepReturn:
        _, rewards, dones, infos = self.venv.step_wait()
        for row in np.flatnonzero(dones):  # the network is reset by now: use the facts from before
            last = infos[row]["terminal_observation"]
            infos[row]["terminal_observation"] = np.append(last, self._facts[row])
        return self._rows(), rewards, dones, infos

    def _rows(self) -> Array:
        parts = (with_global_state(core.engine, core.observe()) for core in self.venv.cores)
        rows = np.vstack([part.reshape(-1, part.shape[2]) for part in parts])
        self._facts = rows[:, -len(GLOBAL_STATE_SIZES) :].copy()
        return rows


class TablePolicy(ActorCriticPolicy):
    """Linear in the one-hot entries of a table."""

    action_net: nn.Linear

    def __init__(
        self, *args: Any, table: Table | FeatureTable, central_critic: bool, **kwargs: Any
    ) -> None:
        self.table = table
        self.n_privileged = len(GLOBAL_STATE_SIZES) * central_critic
        kwargs |= {
            "net_arch": [],
            "ortho_init": False,
            "features_extractor_class": _OneHot,
            "features_extractor_kwargs": {"table": table, "central_critic": central_critic},
        }
        super().__init__(*args, **kwargs)

    def extract_features(self, obs: Any, features_extractor: Any = None) -> Any:
        return self.features_extractor(obs)  # without SB3's own one-hot coding of each column

    def get_distribution(self, obs: Any) -> Any:
        latent = self.mlp_extractor.forward_actor(self.extract_features(obs))
        return self._get_action_dist_from_latent(latent)

    def predict_values(self, obs: Any) -> torch.Tensor:
        return self.value_net(self.mlp_extractor.forward_critic(self.extract_features(obs)))

    @torch.no_grad()
    def chances(self, full_rows: Array) -> Array:
        """Of transmitting, straight from the weights."""
        weights, bias = (part.double().cpu().numpy() for part in self.action_net.parameters())
        positions = np.sort(self.table.positions(full_rows.astype(np.int64)), axis=1)
        once = np.diff(positions, axis=1, prepend=-1) != 0  # a weight that is named twice
        return expit(((weights[1] - weights[0])[positions] * once).sum(axis=1) + bias[1] - bias[0])

    @torch.no_grad()
    def take_over(self, other: "TablePolicy") -> None:
        """Go on from the weights of a policy for another number of users."""
        self.load_state_dict(other.state_dict())
        transmitting = self.action_net.weight[1]
        carried = self.table.carried_over(transmitting.numpy(), other.table)
        transmitting[:] = torch.as_tensor(carried)

    @torch.no_grad()
    def bound_delay(self, most: int) -> None:
        """Rule out what could delay a critical message by more than `most` slots, so that the
        policy learns to do without it: a critical user's waiting, and a normal user's sending
        once its window, or that many slots of it, shows only busy slots and failures."""
        recall = self.table.recall
        rows = recollections(recall).rows.reshape(-1, len(recall.sizes)).astype(np.int64)
        heard = rows[:, LAST_FEEDBACK_COLUMN : recall.first_counter : 2][:, :most]
        jammed = ~np.isin(heard, (IDLE, SUCCESS)).any(axis=1) & (rows[:, TYPE_COLUMN] == 0)
        transmitting = self.action_net.weight[1]
        transmitting[np.unique(self.table.positions(rows[jammed])[:, WINDOW_TERM])] = -_NEVER
        transmitting[1 : recall.n_types] = _NEVER

    def _build_mlp_extractor(self) -> None:
        extractor: Any = _Split(self.table.size, self.features_dim)
        self.mlp_extractor = extractor


def start_flat(policy: Any, chance: float) -> None:
    """Make an SB3 policy transmit with the same probability whatever its input, on any channel."""
    n_channels = len(policy.action_net.bias) - 1
    with torch.no_grad():
        policy.action_net.weight.zero_()
        policy.action_net.bias.copy_(
            torch.tensor([1 - chance, *[chance / n_channels] * n_channels]).log()
        )


class _OneHot(BaseFeaturesExtractor):
    def __init__(
        self, space: spaces.Space[Any], table: Table | FeatureTable, central_critic: bool
    ) -> None:
        super().__init__(space, table.size + sum(GLOBAL_STATE_SIZES) * central_critic)
        self._table = table
        self._central = central_critic

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        inputs = observations.cpu().numpy()
        positions = self._table.positions(self._table.full_rows(inputs))
        if self._central:
            firsts = self._table.size + np.cumsum((0, *GLOBAL_STATE_SIZES[:-1]))
            positions = np.hstack([positions, firsts + inputs[:, -len(firsts) :].astype(np.int64)])
        features = torch.zeros(
            len(inputs), self.features_dim, dtype=torch.float32, device=observations.device
        )
        return features.scatter_(1, torch.as_tensor(positions, device=observations.device), 1.0)


class _Split(nn.Module):
    """Gives the actor the table's own features, and the critic all."""

    def __init__(self, for_actor: int, for_critic: int) -> None:
        super().__init__()
        self.latent_dim_pi = for_actor
        self.latent_dim_vf = for_critic

    def forward(self, features: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        return self.forward_actor(features), self.forward_critic(features)

    def forward_actor(self, features: torch.Tensor) -> torch.Tensor:
        return features[:, : self.latent_dim_pi]

    def forward_critic(self, features: torch.Tensor) -> torch.Tensor:
        return features
