"""RLlib's PPO on the PettingZoo view, all in this process: train, tabulate and rank.

`config.build_algo()` would start a Ray cluster, so its runner and learner are stepped here.
"""

import os

os.environ["RAY_ENABLE_AUTO_CONNECT"] = "0"  # no cluster is needed, so let none be started

import torch
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.core.rl_module.default_model_config import DefaultModelConfig
from ray.rllib.env.multi_agent_env_runner import MultiAgentEnvRunner
from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv
from ray.tune.registry import register_env

from macmem import Scenario, compare, parallel_env, tabulate

scenario = Scenario(n_users=3, observation="features", reward="own")
torch.set_num_threads(1)
register_env("macmem", lambda _: ParallelPettingZooEnv(parallel_env(scenario)))
config = (
    PPOConfig()
    .environment("macmem")
    .multi_agent(policies={"shared"}, policy_mapping_fn=lambda *_, **__: "shared")
    .env_runners(num_env_runners=0, num_envs_per_env_runner=8)
    .rl_module(model_config=DefaultModelConfig(fcnet_hiddens=[64]))
    .training(lr=0.01, gamma=0.9, lambda_=0.8, use_kl_loss=False)
    .debugging(seed=0)
)
runner = MultiAgentEnvRunner(config=config)
learner = config.build_learner(spaces=runner.get_spaces())
for _ in range(30):
    episodes = runner.sample(num_timesteps=1024)
    learner.update(episodes=episodes, timesteps={}, num_epochs=3, minibatch_size=1024)
    runner.module.set_state(learner.module.get_state(inference_only=True))

module = learner.module["shared"]


def rllib_ppo(rows: torch.Tensor) -> torch.Tensor:
    return module.forward_inference({"obs": rows})["action_dist_inputs"].softmax(dim=1)


protocol = tabulate(rllib_ppo, scenario, learned=True)
print(compare([protocol, "aloha"], {"n_users": 3}, baselines=False))
