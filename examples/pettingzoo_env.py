"""Drive the PettingZoo environment: nine users run `enhanced`, and one transmits at random."""

import numpy as np

from macmem import Actor, parallel_env

env = parallel_env(n_users=10, render_mode="ansi")
actor = Actor("enhanced", env.scenario, seed=0)
rng = np.random.default_rng(0)

observations, infos = env.reset(seed=0)
while env.agents:
    actions = actor(observations) | {"user_0": rng.random() < 0.05}
    observations, rewards, terminations, truncations, infos = env.step(actions)

print(env.render())
print(f"c_norm {infos['user_0']['metrics']['c_norm']:.3f}")
