"""A scenario to learn in, and the prices that steer its reward towards its limits."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from macmem_agents.goals import Goal
from macmem_agents.learner import pay
from macmem_agents.limits import scorecard_for
from macmem_env import MacMemError, Scenario
from macmem_env.measuring import arrives_live
from macmem_env.symbols import Array

# Below the least, users race each other for the channel, and start by the clock without listening.
_DELAY_PRICES = 8.0, 24.0
_HIGHEST_RUN_PRICE = 10.0
# Factors on the limit of `f_norm`. Runs of exactly 1 / theta meet it, unless events cut their ends.
_RUN_MARGINS = {False: 0.96, True: 1.04}
_ENOUGH_MESSAGES, _ENOUGH_SUCCESSES = 300, 30_000  # to move a price


@dataclass
class Prices:
    """All of a task that a checkpoint keeps."""

    delay_price: float = _DELAY_PRICES[0]
    run_price: float = 0.0
    delay_margin: float = 0.96  # factors on the limits, for what rollouts cannot see
    run_margin: float = 1.0
    reward_size: float = 0.0  # of a user's own reward: the highest root mean square so far


class Task:
    """Its episodes have any of the `sizes`, which lie around the goal's own."""

    def __init__(self, goal: Goal, sizes: range) -> None:
        self.goal, self.sizes, self.prices = goal, sizes, Prices()
        scenario = goal.scenario
        self.steered = scenario.reward in ("fair", "own")
        self._scenario = scenario.replace(
            round_slots=None, reward="own" if self.steered else scenario.reward
        )
        usual = scorecard_for(scenario).metrics.d_crit / goal.limits.d_crit
        self._least = _DELAY_PRICES[0] * (max(usual, 0.3) ** 3 if usual < 1 else 1)
        self._live = arrives_live(scenario)
        self.forget()

    def forget(self) -> None:
        """Drop what has been seen since the prices last moved."""
        self._delays, self._runs = np.zeros((2, len(pay.TALLIES)))
        self._allowed = 0.0

    def drawn(self, rng: np.random.Generator) -> Scenario:
        with suppress(MacMemError):  # its other fields may not allow every size
            return self._scenario.replace(n_users=int(rng.choice(self.sizes)))
        return self._scenario

    def terms(self) -> pay.Terms:
        prices = self.prices
        scale = 0.0 if self.steered else 0.3 / (prices.reward_size or 1.0)
        return pay.Terms(
            1 / self._scenario.theta, prices.delay_price, prices.run_price, scale=scale
        )

    def note(self, n_users: int, live: Array, quiet: Array | None) -> None:
        """Take in the tallies of a stretch, and those of the quiet one that it branched off."""
        # A message costs no slot if it comes to the user who has the channel.
        sizes = (max(size, 2) for size in (n_users, self._scenario.n_users))
        drawn, own = (1 - 1 / size for size in sizes)
        self._allowed += live[pay.MESSAGES] * self.goal.limits.d_crit * drawn / own
        self._delays += live
        self._runs += live if self._live else 0 if quiet is None else quiet
        if self._delays[pay.MESSAGES] >= _ENOUGH_MESSAGES:
            self._steer_delay()
        if self._runs[pay.FOLLOWED] >= _ENOUGH_SUCCESSES:
            self._steer_runs()

    def correct(self, missed: Mapping[str, float]) -> None:
        """Aim further inside a limit that an evaluation found missed. Rollouts differ from it,
        since they explore, and go back to the usual aim once it is met."""
        prices, usual = self.prices, Prices()
        late = any(key.removeprefix("live ").startswith(("d_crit", "delay_")) for key in missed)
        prices.delay_margin = min(
            prices.delay_margin + (-0.02 if late else 0.005), usual.delay_margin
        )
        prices.delay_margin = max(prices.delay_margin, 0.8)
        greedy = any(key.endswith("f_norm") for key in missed)
        prices.run_margin = min(max(prices.run_margin + (0.03 if greedy else -0.005), 1), 1.2)

    def _steer_delay(self) -> None:
        """Where the aim is a low delay, its price rises for as long as `c_norm` has room."""
        seen, least_c_norm = self._delays, self.goal.limits.c_norm
        error = math.log(max(seen[pay.LOST], 1) / (self._allowed * self.prices.delay_margin))
        if least_c_norm:
            error = max(error, seen[pay.SUCCESSES] / max(seen[pay.NORMAL], 1) / least_c_norm - 1.01)
        moved = self.prices.delay_price * math.exp(0.3 * np.clip(error, -0.1, 0.1))
        self.prices.delay_price = min(max(moved, self._least), _DELAY_PRICES[1])
        self._delays[:] = self._allowed = 0

    def _steer_runs(self) -> None:
        f_norm = 1 - self._runs[pay.REPEATS] / self._runs[pay.FOLLOWED]
        wanted = self.goal.limits.f_norm * _RUN_MARGINS[self._live] * self.prices.run_margin
        error = 1 - f_norm / wanted
        moved = self.prices.run_price + float(np.clip(error, -0.05, 0.05))
        self.prices.run_price = min(max(moved, 0.0), _HIGHEST_RUN_PRICE)
        self._runs[:] = 0
