"""A scenario to learn in, and how its pay is steered towards its limits."""

import math
from dataclasses import dataclass

import numpy as np

from macmem_agents.goals import Goal, Standing
from macmem_agents.learner import shaping
from macmem_agents.learner.settings import is_deaf_and_quiet
from macmem_baselines.judging.checks import LIVE
from macmem_env.metrics.definitions import DEFINITIONS
from macmem_env.metrics.result import Metrics
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.plan import needs_live_traffic
from macmem_env.symbols import Array

# At a low price, users race each other for the channel, and start by the clock without listening.
# They learn that late, and a high price slows the start, so the least price rises during a run.
_USUAL_PRICE = 8.0
_RISE = 0.8
_HIGHEST_PRICE = 24.0
_LOOSE_DELAY = 1.5  # a limit on `d_crit` above it leaves room for that
_DELAY_MARGIN = 0.96
_LONG_DELAY = 10  # slots, or the packets of one event if those are more
# Factors on the limit of `f_norm`. Runs of exactly 1 / theta meet it, unless events cut their ends.
_RUN_MARGINS = {False: 0.96, True: 1.04}
_SLACK = 0.03  # how far inside a limit an evaluation should be, as a logarithm
_LOCK_OUT = math.log(10)  # the excess of `access_delay` from which users count as shut out
# to steer by
_ENOUGH_MESSAGES = 300
_ENOUGH_SUCCESSES = 30_000
# Where N varies, a user who takes it for too low gets turns sooner, which confirms its belief for
# good. So a turn out of order must be worth little.
_STRICT_ORDER = {"seniority_weight": 8.0, "usual_seniority": 0.8}
# Users who cannot listen do not race for a free slot, and leave gaps that only messages would need.
_IDLE_PRICE = 1.5
_CROWDED = 0.2  # of the episodes, lest the order break down just beyond the sizes of most tasks
_USUAL_REWARD = 0.3  # the root mean square to which a reward of the user's own choice is scaled
_DELAY_KEYS = [key for key, metric in DEFINITIONS.items() if metric.topic == "critical delay"]


@dataclass
class Steering:
    """All of a task that a checkpoint keeps."""

    delay_price: float
    least_price: float
    longest_run: float
    run_margin: float = 1.0  # a factor on the limit of `f_norm`
    reward_size: float = 0.0  # the highest root mean square so far, if the reward is not steered


class Task:
    """Its episodes have any of the `sizes`, which lie around the goal's own. If those are several,
    some episodes have up to twice as many users, but not above the `most` of the whole run."""

    def __init__(self, goal: Goal, sizes: range, most: int = 0) -> None:
        self.goal = goal
        self.sizes = sizes
        scenario = goal.scenario
        self.varies = len(sizes) > 1
        self._crowds = range(sizes.stop, min(2 * sizes[-1], most) + 1) if self.varies else range(0)
        reward = "own" if scenario.reward == "fair" else scenario.reward
        self.steered = reward == "own" and not scenario.is_opportunistic
        self._scenario = scenario.replace(round_slots=None, reward=reward)
        if scenario.round_slots and not any(scenario.level_rates):  # as often as rounds have them
            self._scenario = self._scenario.replace(critical_rate=1 / scenario.round_slots)
        self._live = needs_live_traffic(scenario)
        run = 1 / scenario.theta
        # A round ends amid a run, half of which then counts against `f_norm` without its end.
        self._longest = max(run / (1 + run / 2 / (scenario.round_slots or math.inf)), 1.0)
        room = _LOOSE_DELAY / goal.limits.most_delay if scenario.most_critical == 1 else 1
        self._least = _USUAL_PRICE * min(max(room**2, 0.1), 1)
        self.steering = Steering(_USUAL_PRICE, self._least, self._longest)
        self.forget()

    def forget(self) -> None:
        """Drop the tallies that it has not yet steered by."""
        self._delays, self._runs = np.zeros((2, len(shaping.TALLIES)))
        self._allowed = 0.0  # lost slots, for the messages among those

    def drawn(self, rng: np.random.Generator) -> Scenario:
        sizes = self._crowds if self._crowds and rng.random() < _CROWDED else self.sizes
        return self._scenario.replace(n_users=int(rng.choice(sizes)))

    def nearby(self, factor: float, clear: float = 1) -> list[Scenario]:
        """The goal's scenario at its other sizes. They are at least a `factor` apart, and more than
        a factor of `clear` from its own."""
        found = []
        own = self.goal.scenario
        last = 0
        for size in self.sizes:
            if size >= factor * last and not 1 / clear <= size / own.n_users <= clear:
                found.append(own.replace(n_users=(last := size)))
        return found

    def terms(self) -> shaping.ShapingParams:
        own = self.steering
        scenario = self._scenario
        scale = 0.0 if self.steered else _USUAL_REWARD / (own.reward_size or 1.0)
        long_delay = max(scenario.message_length.mean * scenario.alarm_size, _LONG_DELAY)
        terms = shaping.ShapingParams(1 / scenario.theta, own.longest_run, own.delay_price, long_delay, scale)
        terms = terms._replace(idle_price=_IDLE_PRICE * is_deaf_and_quiet(scenario))
        return terms._replace(**_STRICT_ORDER) if self.varies else terms

    def note(self, n_users: int, live: Array, quiet: Array | None) -> None:
        """Take in the tallies of a stretch, and those of the quiet one that it branched off."""
        if n_users in self._crowds:  # its limits are not for so many
            return
        # A message loses no slot if it comes to the user who has the channel.
        drawn, own = (1 - 1 / max(size, 2) for size in (n_users, self._scenario.n_users))
        if live[shaping.MESSAGES]:
            self._allowed += live[shaping.MESSAGES] * self.goal.limits.most_delay * drawn / own
        self._delays += live
        self._runs += live if self._live else 0 if quiet is None else quiet
        if self._delays[shaping.MESSAGES] >= _ENOUGH_MESSAGES:
            self._steer_delay()
        if self._runs[shaping.FOLLOWED] >= _ENOUGH_SUCCESSES:
            self._steer_runs()

    def correct(self, standing: Standing, done: float, shared: bool = False) -> None:
        """Steer by what only an evaluation shows: tails, fairness, and the effect of rounding.
        `done` is the share of the budget that is spent. Where the network is `shared` with other
        tasks, shorter runs cost throughput in all, so only one with some to spare asks for them."""
        own = self.steering
        late = any(_exceeds_limit(standing, key) for key in _DELAY_KEYS)
        least = 1.3 * own.delay_price if late else 0.97 * own.least_price
        usual = self._least * (1 + _RISE * done)
        own.least_price = min(max(least, usual), _HIGHEST_PRICE)
        may_shorten = not shared or self.goal.is_ahead(standing.metrics)
        self._correct_runs(standing.metrics, _exceeds_limit(standing, "f_norm"), may_shorten)

    def _correct_runs(self, metrics: Metrics, too_long: bool, may_shorten: bool) -> None:
        own = self.steering
        excess = self.goal.limits.excess(metrics)
        unfair = -math.inf
        if may_shorten and excess["access_delay"] < _LOCK_OUT:  # short runs end no lock-out
            unfair = max(excess["access_delay"], excess.get("jain_short", -math.inf))
        if unfair > 0:  # then they must get shorter than they are, not only than they may be
            own.run_margin = max(own.run_margin, math.exp(-excess["f_norm"]))
        error = max(_SLACK if too_long else min(excess["f_norm"], 0), unfair + _SLACK)
        own.run_margin = max(own.run_margin * math.exp(np.clip(error, -0.4, 0.4)), 1)
        if unfair > 0 and excess.get("jain_long", 0) <= 0:  # all get turns, so these are too long
            wanted = 1 / (self.goal.limits.f_norm * own.run_margin)
            own.longest_run = max(min(own.longest_run, wanted), 1.0)

    def _steer_delay(self) -> None:
        """Where the aim is a low delay, its price rises for as long as `c_norm` has room."""
        own = self.steering
        seen = self._delays
        least_c_norm = self.goal.limits.c_norm
        error = math.log(max(seen[shaping.LOST], 1) / (self._allowed * _DELAY_MARGIN))
        if least_c_norm:
            error = max(error, seen[shaping.SUCCESSES] / max(seen[shaping.NORMAL], 1) / least_c_norm - 1.01)
        moved = own.delay_price * math.exp(np.clip(error, -0.05, 0.05))
        own.delay_price = float(np.clip(moved, own.least_price, _HIGHEST_PRICE))
        self._delays[:] = self._allowed = 0

    def _steer_runs(self) -> None:
        own = self.steering
        f_norm = 1 - self._runs[shaping.REPEATS] / self._runs[shaping.FOLLOWED]
        wanted = self.goal.limits.f_norm * _RUN_MARGINS[self._live] * own.run_margin
        moved = own.longest_run * math.exp(0.03 * np.clip(f_norm / wanted - 1, -0.3, 0.3))
        own.longest_run = min(max(moved, 1.0), self._longest)
        self._runs[:] = 0


def _exceeds_limit(standing: Standing, key: str) -> bool:
    """A figure of an unsettled run is missed even where it is inside its limit."""
    return any(standing.missed.get(name, 0) > 0 for name in (key, LIVE + key))
