"""The SB3 models that `train` uses, with hyperparameters that suit this channel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sb3_contrib import RecurrentPPO
from stable_baselines3 import A2C, PPO
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecEnv

from macmem_agents.sb3.table_policy import GlobalStateWrapper, TablePolicy, initialise_as_aloha
from macmem_agents.sb3.vec_env import SharedPolicyVecEnv
from macmem_agents.settings import TrainingSettings
from macmem_agents.table import fits_a_table, table_of
from macmem_agents.torch_state import seed_generators
from macmem_env.scenarios.model import Scenario


@dataclass(frozen=True, kw_only=True)
class SB3Hyperparameters:
    n_envs: int  # users in all networks together, at most
    n_steps: int  # slots in a rollout
    learning_rate: float  # at the start
    evaluation_interval: int  # user-steps
    steps: int  # the default budget at full size, in user-steps
    gamma: float = 0.95
    final_learning_rate_ratio: float = 0.05  # against the rate at the start


_BY_ALGORITHM = {
    "ppo": SB3Hyperparameters(
        n_envs=2560, n_steps=64, learning_rate=0.03, evaluation_interval=150_000, steps=40_000_000
    ),
    "a2c": SB3Hyperparameters(
        n_envs=1280, n_steps=16, learning_rate=0.03, evaluation_interval=150_000, steps=40_000_000
    ),
    "recurrent": SB3Hyperparameters(
        n_envs=640, n_steps=32, learning_rate=0.01, evaluation_interval=300_000, steps=3_000_000
    ),
}
_FOR_FEATURE_TABLE = SB3Hyperparameters(
    n_envs=640,
    n_steps=32,
    learning_rate=0.03,
    evaluation_interval=300_000,
    steps=4_000_000,
    gamma=0.9,
    final_learning_rate_ratio=0.3,
)

_GAE_LAMBDA = 0.8
_N_EPOCHS = 2
_N_MINIBATCHES = {"ppo": 8, "recurrent": 4}
_LSTM_UNITS = 32
_MLP_LEARNING_RATE = 1e-3
# Near-certain choices have tiny gradients, which SB3's larger epsilon would stall.
_TABLE_ADAM_EPSILON = 1e-8

_TUNED_ROUND_LENGTH = 100  # slots, for which the learning rate of a feature table was tuned
_MIN_ROUNDS_PER_EPISODE = 10
_MIN_ROLLOUTS = 8  # a short run gets fewer environments, so that it has this many


def hyperparameters_for(scenario: Scenario, settings: TrainingSettings) -> SB3Hyperparameters:
    if uses_feature_table(scenario, settings):
        return _FOR_FEATURE_TABLE
    return _BY_ALGORITHM[settings.algorithm]


def uses_feature_table(scenario: Scenario, settings: TrainingSettings) -> bool:
    """Whether the policy is a `FeatureTable`, whose weights carry over to a larger network."""
    is_table = fits_a_table(scenario) and settings.algorithm != "recurrent"
    return is_table and scenario.observation == "features"


def make_model(
    scenarios: Sequence[Scenario], settings: TrainingSettings, steps: int
) -> OnPolicyAlgorithm:
    """Make an untrained model, which transmits with probability about K / N in every state.

    This seeds the global generators, so call it inside `training_state`.
    """
    scenario = scenarios[0]
    env = _make_env(scenarios, settings, steps)
    seed_generators(settings.seed)
    env.seed(settings.seed)

    options = _algorithm_options(scenario, settings, env.num_envs)
    algorithm = {"ppo": PPO, "a2c": A2C, "recurrent": RecurrentPPO}[settings.algorithm]
    model: OnPolicyAlgorithm
    if settings.algorithm == "recurrent":
        policy_kwargs: dict[str, Any] = {"lstm_hidden_size": _LSTM_UNITS, "net_arch": []}
        model = algorithm("MlpLstmPolicy", env, policy_kwargs=policy_kwargs, **options)
    elif fits_a_table(scenario):
        policy_kwargs = {
            "table": table_of(scenario),
            "central_critic": settings.central_critic,
            "optimizer_kwargs": {"eps": _TABLE_ADAM_EPSILON},
        }
        model = algorithm(TablePolicy, env, policy_kwargs=policy_kwargs, **options)
    else:
        options["learning_rate"] = _MLP_LEARNING_RATE
        model = algorithm("MlpPolicy", env, **options)

    initialise_as_aloha(model.policy, probability=1 / max(scenario.users_per_channel, 2))
    if settings.max_delay and isinstance(model.policy, TablePolicy):
        model.policy.bound_delay(settings.max_delay)
    return model


def _make_env(scenarios: Sequence[Scenario], settings: TrainingSettings, steps: int) -> VecEnv:
    hyperparameters = hyperparameters_for(scenarios[0], settings)
    if uses_feature_table(scenarios[0], settings):
        scenarios = [_with_enough_rounds(scenario) for scenario in scenarios]

    max_envs = min(hyperparameters.n_envs, steps // (hyperparameters.n_steps * _MIN_ROLLOUTS))
    n_agents = sum(scenario.n_agents for scenario in scenarios)
    env = SharedPolicyVecEnv(scenarios, max(max_envs // n_agents, 1))
    return GlobalStateWrapper(env) if settings.central_critic else env


def _with_enough_rounds(scenario: Scenario) -> Scenario:
    min_length = _MIN_ROUNDS_PER_EPISODE * scenario.round_length
    return scenario.replace(episode_length=max(scenario.episode_length, min_length))


def _algorithm_options(
    scenario: Scenario, settings: TrainingSettings, n_envs: int
) -> dict[str, Any]:
    """The keywords of the SB3 algorithm's constructor, but for those of its policy."""
    hyperparameters = hyperparameters_for(scenario, settings)
    learning_rate = hyperparameters.learning_rate
    if uses_feature_table(scenario, settings):
        # The longer a round, the fewer turns there are to learn from.
        learning_rate *= min(_TUNED_ROUND_LENGTH / scenario.round_length, 1)
    final_learning_rate = learning_rate * hyperparameters.final_learning_rate_ratio

    options: dict[str, Any] = {
        "gamma": hyperparameters.gamma,
        "gae_lambda": _GAE_LAMBDA,
        "device": "cpu",
        "n_steps": hyperparameters.n_steps,
        "learning_rate": LinearSchedule(learning_rate, final_learning_rate, end_fraction=1),
    }
    if settings.algorithm == "a2c":
        return options | {"use_rms_prop": False, "normalize_advantage": True}

    rollout_size = n_envs * hyperparameters.n_steps
    batch_size = rollout_size // _N_MINIBATCHES[settings.algorithm]
    return options | {"batch_size": batch_size, "n_epochs": _N_EPOCHS}
