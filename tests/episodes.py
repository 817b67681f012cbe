"""A fingerprint of a seeded episode. `data/episodes-*.json` have those of each release."""

import hashlib

import gymnasium
import numpy as np

import macmem_env  # noqa: F401  (registers the ids)


def fingerprint(id, **fields):
    """A hash of all that an environment and its vector form return for seeded random actions."""
    digest = hashlib.sha256()
    for env in (gymnasium.make(id, **fields), gymnasium.make_vec(id, 3, **fields)):
        rng = np.random.default_rng(0)
        digest.update(env.reset(seed=7)[0].tobytes())
        for _ in range(1200):
            action = (rng.random(env.action_space.shape) < 0.12).astype(int)
            observation, reward, terminated, truncated, info = env.step(action)
            numbers = [np.round(reward, 9), terminated, truncated, info["winner"], info["outcome"]]
            digest.update(observation.tobytes() + np.array(numbers, float).tobytes())
            if isinstance(env, gymnasium.Env) and (terminated or truncated):
                env.reset()
    return digest.hexdigest()[:16]
