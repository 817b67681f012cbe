"""A task of the learner: a goal, and the scenarios of the episodes that train for it."""

import numpy as np

from macmem_agents.goals import Goal
from macmem_agents.learner.controller import ShapingController
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

# Without crowded episodes, the users' order would break down just beyond the sizes of most tasks.
_CROWDED_PROBABILITY = 0.2


class Task:
    """One goal of a run, with its episodes and its reward shaping.

    Args:
        goal: The scenario in which the policy is judged, and its limits.
        sizes: The numbers of users that episodes have, which lie around the goal's. If they are
            several, some episodes are *crowded*, with up to twice as many users.
        max_users: The most users of any task in the run. No crowded episode has more.
    """

    def __init__(self, goal: Goal, sizes: range, max_users: int = 0) -> None:
        self.goal = goal
        self.sizes = sizes
        self.size_varies = len(sizes) > 1
        self._crowded_sizes = range(0)
        if self.size_varies:
            self._crowded_sizes = range(sizes.stop, min(2 * sizes[-1], max_users) + 1)
        self._scenario = _training_scenario(goal.scenario)
        self.controller = ShapingController(goal, self._scenario, size_varies=self.size_varies)

    def draw_scenario(self, rng: np.random.Generator) -> Scenario:
        """The scenario of a new episode."""
        is_crowded = self._crowded_sizes and rng.random() < _CROWDED_PROBABILITY
        sizes = self._crowded_sizes if is_crowded else self.sizes
        return self._scenario.replace(n_users=int(rng.choice(sizes)))

    def observe_tallies(self, n_users: int, live: Array, quiet: Array | None) -> None:
        """Pass tallies on to the controller, unless the limits are not meant for so many users."""
        if n_users not in self._crowded_sizes:
            self.controller.observe_tallies(n_users, live, quiet)

    def nearby_scenarios(self, spacing: float, clearance: float = 1) -> list[Scenario]:
        """The goal's scenario at the task's other sizes.

        The sizes are at least a factor of `spacing` apart, and more than a factor of `clearance`
        from the goal's size.
        """
        scenario = self.goal.scenario
        nearby = []
        last_size = 0
        for size in self.sizes:
            too_close = 1 / clearance <= size / scenario.n_users <= clearance
            if size >= spacing * last_size and not too_close:
                nearby.append(scenario.replace(n_users=size))
                last_size = size
        return nearby


def _training_scenario(scenario: Scenario) -> Scenario:
    """The scenario without an end to its rounds, and with the individual reward for `fair`."""
    reward = "own" if scenario.reward == "fair" else scenario.reward
    training = scenario.replace(round_slots=None, reward=reward)
    if scenario.round_slots and not any(scenario.level_rates):
        return training.replace(critical_rate=1 / scenario.round_slots)  # one event a round
    return training
