"""Train stock SB3 PPO with macmem's constraint callback, and rank the result."""

from stable_baselines3 import PPO

from macmem_agents import ConstraintCallback, make_vec_env
from macmem_bench import compare

env = make_vec_env(n_networks=128, n_users=3)
steering = ConstraintCallback(interval=20_000)  # adapts the reward to the limits of `enhanced`
model = PPO("MlpPolicy", env, n_steps=64, batch_size=4096, n_epochs=2, learning_rate=0.01, seed=0)
model.learn(600_000, callback=steering)  # a first look: good protocols take millions of steps

for row in steering.history[::5]:
    print(f"{row['steps']:>7} steps: c_norm {row['c_norm']:.3f}, d_crit {row['d_crit']:.2f}")
best = steering.best.policy if steering.best else model
print(compare({"my-ppo": best}, env.scenario, baselines=False))
