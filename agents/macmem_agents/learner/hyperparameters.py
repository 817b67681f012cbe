"""The settings of `learn` that no user needs to choose."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Recipe:
    """The sizes of a batch, then PPO's settings, then what happens in the arenas."""

    steps: int = 160_000_000  # times the root of the number of tasks
    glance_steps: int = 15_000_000  # between two glances at the network, where N varies
    stretch: int = 64  # slots of a rollout, through which gradients flow
    arena_users: int = 96  # over all networks of an arena
    fewest_users: int = 768  # over all arenas
    minibatch_users: int = 256
    fewest_minibatches: int = 4

    gamma: float = 0.9
    gae_lambda: float = 0.8
    learning_rate: float = 0.012
    last_rate: float = 0.02  # as a share of the first
    entropy_weight: float = 0.005
    foresight_weight: float = 0.3

    # On average, in the two arenas of a task. Short episodes teach how to start. Without long ones,
    # the users' memories drift apart over a hundred rounds, until a few have most of the channel.
    short_rounds: int = 8
    long_rounds: int = 200
    skipped: int = 7  # stretches of a long episode for each that is learned from, where N varies
    quiet_share: float = 0.35  # of the episodes
    scrambled_share: float = 0.4
    upset_share: float = 0.75  # of those
    restart_rounds: float = 20  # between restarts of a user in one network


DEFAULT_HYPERPARAMETERS = Recipe()
