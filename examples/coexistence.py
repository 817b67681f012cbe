"""One stock DQN among a TDMA node and an Aloha node, as in the DLMA benchmark."""

import gymnasium
import torch
from stable_baselines3 import DQN

from macmem import coexistence_optimum, evaluate, load_scenario

others = [{"policy": "tdma:frame=5,slots=2", "users": 1}, {"policy": "aloha:p=0.1", "users": 1}]
scenario = load_scenario(
    n_users=3,
    groups=others,
    memory=10,
    observation="one-hot",
    reward="throughput",
    critical_rate=0,
)
torch.set_num_threads(1)
env = gymnasium.make("MacMem/Node-v0", scenario=scenario)
model = DQN(
    "MlpPolicy",
    env,
    learning_rate=5e-4,
    gamma=0.5,
    batch_size=128,
    target_update_interval=500,
    seed=0,
)
model.learn(40_000)

c_norm = evaluate(model, scenario, slots=100_000).c_norm
optimum = coexistence_optimum(scenario)
print(f"c_norm {c_norm:.3f}, where the optimum is {optimum:.3f}")
