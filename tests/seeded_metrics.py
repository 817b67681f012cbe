"""The metrics of a seeded evaluation. `data/figures-v2.json` has those of the second release."""

import numpy as np

from macmem_env import evaluate, load_scenario

AFTER_FEEDBACK = np.array([0.1, 0.01, 0.8, 0.3, 0.01])


def listener(observations):
    """A policy that is no protocol, so that the general simulator plays it."""
    is_critical = observations[:, 0]
    return np.where(is_critical, 0.7, AFTER_FEEDBACK[observations[:, 1]])


def seeded_metrics(id, fields, policy, options):
    """Each metric as [value, low, high]."""
    if policy == "listener":
        policy = listener
    metrics = evaluate(policy, load_scenario(id, **fields), seed=3, **options)
    return {key: [value, *metrics.interval(key)] for key, value in metrics.figures().items()}
