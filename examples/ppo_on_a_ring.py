"""Stock SB3 PPO learns to reuse the channel on a ring, and delivers more than the best Aloha."""

import torch
from stable_baselines3 import PPO

from macmem import compare, make_vec_env

torch.set_num_threads(1)
env = make_vec_env(n_networks=32, scenario="Ring-v0", observation="features", reward="own")
model = PPO(
    "MlpPolicy",
    env,
    learning_rate=0.002,
    n_steps=32,
    batch_size=2048,
    n_epochs=2,
    gamma=0.9,
    gae_lambda=0.8,
    seed=0,
)
model.learn(500_000)

# On a ring the best Aloha has p = 1/3, which is what `aloha` takes there.
print(compare({"my-ppo": model, "aloha": "aloha"}, "Ring-v0", baselines=False))
