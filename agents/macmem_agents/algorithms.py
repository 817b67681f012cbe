"""The SB3 models that `train` uses, with settings that suit this channel."""

from dataclasses import dataclass
from typing import Any

from sb3_contrib import RecurrentPPO
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv

from macmem_agents.table import Table
from macmem_agents.table_policy import CriticView, TablePolicy, start_flat
from macmem_agents.training_settings import TrainingSettings
from macmem_agents.vec_env import SharedPolicyVecEnv
from macmem_env import Scenario


@dataclass(frozen=True)
class Recipe:
    rows: int  # users in a batch of networks
    n_steps: int
    learning_rate: float
    interval: int  # steps between evaluations


RECIPES = {
    "ppo": Recipe(2560, 64, 0.03, 150_000),
    "a2c": Recipe(1280, 16, 0.03, 150_000),
    "recurrent": Recipe(640, 32, 0.01, 300_000),
}
_SHARED: dict[str, Any] = {"gamma": 0.95, "gae_lambda": 0.8, "device": "cpu"}
_LAST_RATE = 0.05  # as a share of the first
_FEWEST_ROLLOUTS = 8  # a short run gets a smaller batch


def make_model(scenario: Scenario, settings: TrainingSettings) -> OnPolicyAlgorithm:
    """An untrained model that transmits with probability about 1 / N in every state."""
    recipe = RECIPES[settings.algorithm]
    rows = min(recipe.rows, settings.total_steps // (recipe.n_steps * _FEWEST_ROLLOUTS))
    shared = SharedPolicyVecEnv(scenario, max(rows // scenario.n_agents, 1))
    env: VecEnv = CriticView(shared) if settings.central_critic else shared
    rollout, chance = env.num_envs * recipe.n_steps, 1 / max(scenario.n_users, 2)
    options: dict[str, Any] = _SHARED | {
        "n_steps": recipe.n_steps,
        "learning_rate": LinearSchedule(recipe.learning_rate, recipe.learning_rate * _LAST_RATE, 1),
        "seed": settings.seed,
    }
    if settings.algorithm != "a2c":
        batches = 8 if settings.algorithm == "ppo" else 4
        options |= {"batch_size": rollout // batches, "n_epochs": 2}
    model: OnPolicyAlgorithm
    if settings.algorithm == "recurrent":
        network = {"lstm_hidden_size": 32, "net_arch": []}
        model = RecurrentPPO("MlpLstmPolicy", env, policy_kwargs=network, **options)
    else:
        if settings.algorithm == "a2c":
            options |= {"use_rms_prop": False, "normalize_advantage": True}
        kind = PPO if settings.algorithm == "ppo" else A2C
        if scenario.observation is not None:  # a table cannot index a custom observation
            options["learning_rate"] = 1e-3
            model = kind("MlpPolicy", env, **options)
        else:
            table = {"table": Table.of(scenario), "central_critic": settings.central_critic}
            # Near-certain choices have tiny gradients, which SB3's larger epsilon would stall.
            adam = {"optimizer_kwargs": {"eps": 1e-8}}
            model = kind(TablePolicy, env, policy_kwargs=table | adam, **options)
    start_flat(model.policy, chance)
    return model
