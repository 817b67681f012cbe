"""The SB3 models that `train` uses, with settings that suit this channel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sb3_contrib import RecurrentPPO
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv

from macmem_agents.sb3.table_policy import CriticView, TablePolicy, start_flat
from macmem_agents.sb3.vec_env import SharedPolicyVecEnv
from macmem_agents.settings import TrainingSettings
from macmem_agents.table import fits_a_table, table_of
from macmem_agents.torch_state import seed_generators
from macmem_env.scenarios.model import Scenario


@dataclass(frozen=True)
class Recipe:
    rows: int  # users in a batch of networks
    n_steps: int
    learning_rate: float
    interval: int  # steps between evaluations
    steps: int  # of a run, at full size
    gamma: float = 0.95
    last_rate: float = 0.05  # as a share of the first


_RECIPES = {
    "ppo": Recipe(2560, 64, 0.03, 150_000, 40_000_000),
    "a2c": Recipe(1280, 16, 0.03, 150_000, 40_000_000),
    "recurrent": Recipe(640, 32, 0.01, 300_000, 3_000_000),
}
_ON_FEATURES = Recipe(640, 32, 0.03, 300_000, 4_000_000, gamma=0.9, last_rate=0.3)
_USUAL_ROUND = 100  # slots, for which the learning rate on features is made
_ROUNDS = 10  # the fewest in an episode
_FEWEST_ROLLOUTS = 8  # a short run gets a smaller batch


def recipe_for(scenario: Scenario, settings: TrainingSettings) -> Recipe:
    return _ON_FEATURES if grows(scenario, settings) else _RECIPES[settings.algorithm]


def grows(scenario: Scenario, settings: TrainingSettings) -> bool:
    """Whether the weights mean the same at any size, so that a network can be grown."""
    tabular = fits_a_table(scenario) and settings.algorithm != "recurrent"
    return tabular and scenario.observation == "features"


def make_model(
    scenarios: Sequence[Scenario], settings: TrainingSettings, steps: int
) -> OnPolicyAlgorithm:
    """An untrained model that transmits with probability about K / N in every state. It seeds
    the global generators, so call it inside `training_state`."""
    scenario = scenarios[0]
    recipe = recipe_for(scenario, settings)
    rate = recipe.learning_rate
    if grows(scenario, settings):  # the longer a round, the fewer turns there are to learn from
        rate *= min(_USUAL_ROUND / scenario.round_length, 1)
        scenarios = [
            one.replace(episode_length=max(one.episode_length, _ROUNDS * one.round_length))
            for one in scenarios
        ]
    rows = min(recipe.rows, steps // (recipe.n_steps * _FEWEST_ROLLOUTS))
    shared = SharedPolicyVecEnv(scenarios, max(rows // sum(one.n_agents for one in scenarios), 1))
    env: VecEnv = CriticView(shared) if settings.central_critic else shared
    rollout = env.num_envs * recipe.n_steps
    chance = 1 / max(scenario.users_per_channel, 2)
    options: dict[str, Any] = {
        "gamma": recipe.gamma,
        "gae_lambda": 0.8,
        "device": "cpu",
        "n_steps": recipe.n_steps,
        "learning_rate": LinearSchedule(rate, rate * recipe.last_rate, 1),
    }
    seed_generators(settings.seed)
    env.seed(settings.seed)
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
        if fits_a_table(scenario):
            table = {"table": table_of(scenario), "central_critic": settings.central_critic}
            # Near-certain choices have tiny gradients, which SB3's larger epsilon would stall.
            adam = {"optimizer_kwargs": {"eps": 1e-8}}
            model = kind(TablePolicy, env, policy_kwargs=table | adam, **options)
        else:
            options["learning_rate"] = 1e-3
            model = kind("MlpPolicy", env, **options)
    start_flat(model.policy, chance)
    if settings.max_delay and isinstance(model.policy, TablePolicy):
        model.policy.bound_delay(settings.max_delay)
    return model
