"""Stock SB3 PPO with macmem's callback, which steers the reward and keeps the best policy."""

import torch
from stable_baselines3 import PPO

from macmem import ConstraintCallback, compare, make_vec_env

torch.set_num_threads(1)
env = make_vec_env(n_networks=128, n_users=3, observation="features", reward="own")
steering = ConstraintCallback(interval=100_000)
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
model.learn(1_000_000, callback=steering)

for row in steering.history:
    print(f"{row['steps']:>7} steps: c_norm {row['c_norm']:.3f}, d_crit {row['d_crit']:.2f}")
best = steering.best.policy if steering.best else model
print(compare({"my-ppo": best}, {"n_users": 3}, baselines=False))
