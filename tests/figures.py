"""Seeded figures. `data/figures-v2.json` has those of the second release."""

import numpy as np

from macmem_env import evaluate, load_scenario


def listener(rows):
    """No protocol, so the general engine plays it."""
    return np.where(rows[:, 0], 0.7, np.array([0.1, 0.01, 0.8, 0.3, 0.01])[rows[:, 1]])


def seeded_metrics(id, fields, policy, options):
    found = evaluate(
        listener if policy == "listener" else policy, load_scenario(id, **fields), seed=3, **options
    )
    return {key: [value, *found.interval(key)] for key, value in found.figures().items()}
