"""Tianshou's PPO on `Channel-v0`, with one network for all users: train, tabulate and rank."""

from typing import Any

import gymnasium
import numpy as np
import torch
from tianshou.algorithm import PPO
from tianshou.algorithm.modelfree.reinforce import ProbabilisticActorPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OnPolicyTrainerParams
from tianshou.utils.net.common import Net
from tianshou.utils.net.discrete import DiscreteCritic
from torch import nn
from torch.distributions import Categorical, Independent

from macmem import Scenario, compare, tabulate

scenario = Scenario(n_users=3, observation="features", reward="own")
np.random.seed(0)  # noqa: NPY002  (Tianshou shuffles with the global generator)
torch.manual_seed(0)
torch.set_num_threads(1)


def make() -> gymnasium.Env[Any, Any]:
    return gymnasium.make(
        "MacMem/Channel-v0", scenario=scenario, actions="multi-discrete", info="flat"
    )


width = len(make().reset()[0])


class SameForEachUser(nn.Module):
    """Each user's logits come from its own row alone, so the result is not centralised."""

    def __init__(self) -> None:
        super().__init__()
        self.user = nn.Sequential(
            nn.Linear(width // scenario.n_users, 64), nn.Tanh(), nn.Linear(64, 2)
        )

    def forward(self, rows: Any, state: Any = None, info: Any = None) -> tuple[torch.Tensor, Any]:
        return self.user(torch.as_tensor(rows).reshape(len(rows), scenario.n_users, -1)), state


actor = SameForEachUser()
envs = DummyVectorEnv([make] * 32)
envs.seed(0)
policy = ProbabilisticActorPolicy(
    actor=actor,
    dist_fn=lambda logits: Independent(Categorical(logits=logits), 1),
    action_space=make().action_space,
    action_scaling=False,
    action_bound_method=None,
)
algorithm = PPO(
    policy=policy,
    critic=DiscreteCritic(preprocess_net=Net(state_shape=width, hidden_sizes=[64])),
    optim=AdamOptimizerFactory(lr=0.01),
    gamma=0.9,
    gae_lambda=0.8,
    ent_coef=0,
)
algorithm.run_training(
    OnPolicyTrainerParams(
        training_collector=Collector(algorithm, envs, VectorReplayBuffer(2048, len(envs))),
        max_epochs=1,
        epoch_num_steps=200_000,
        collection_step_num_env_steps=2048,
        update_step_num_repetitions=3,
        batch_size=1024,
        show_progress=False,
        verbose=False,
    )
)

protocol = tabulate(
    lambda rows: actor.user(rows).softmax(1), scenario, name="tianshou-ppo", learned=True
)
print(compare([protocol, "aloha"], {"n_users": 3}, baselines=False))
