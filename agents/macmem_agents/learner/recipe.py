"""The settings of `learn` that no user needs to choose."""

from collections.abc import Sequence
from dataclasses import dataclass

from macmem_env import Scenario


@dataclass(frozen=True)
class Recipe:
    """Attributes are grouped as: the batch, PPO, and what happens in the arenas."""

    arena_users: int = 96  # over all networks of an arena
    fewest_users: int = 768  # over all arenas
    stretch: int = 64  # slots of a rollout, through which gradients flow
    minibatches: int = 4

    gamma: float = 0.9
    gae_lambda: float = 0.8
    learning_rate: float = 0.012
    last_rate: float = 0.02  # as a share of the first
    entropy_weight: float = 0.005
    foresight_weight: float = 0.3

    episode_rounds: tuple[int, int] = 8, 200  # on average, in the two arenas of a task
    quiet_share: float = 0.35  # of the episodes
    scrambled_share: float = 0.4
    upset_share: float = 0.75  # of those
    restart_rounds: float = 20  # between restarts of a user in one network

    steps: int = 200_000_000  # for one scenario with a round of up to 100 slots

    def steps_for(self, scenarios: Sequence[Scenario]) -> int:
        return int(self.steps * max(len(scenarios) / 4, 1))


RECIPE = Recipe()
