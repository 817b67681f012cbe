"""Adapting a task's reward shaping during a run, so that the policy ends inside its limits."""

import math
from dataclasses import dataclass

import numpy as np

from macmem_agents.goals import Assessment, Goal
from macmem_agents.learner import shaping
from macmem_agents.learner.shaping import ShapingParams
from macmem_baselines.judging.checks import LIVE
from macmem_env.metrics.definitions import DEFINITIONS
from macmem_env.metrics.result import Metrics
from macmem_env.scenarios.dynamics import defines
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.plan import needs_live_traffic
from macmem_env.symbols import Array

# The price of delay. At a low price, users learn to race for the channel: each starts when it
# expects its turn, without first hearing an idle slot, and so collides with critical messages. That
# habit appears late in a run, and a high price slows early learning. So the price has a floor,
# which rises during the run.
_INITIAL_PRICE = 8.0
_MAX_PRICE = 24.0
_FLOOR_RISE = 0.8  # over the whole run, as a fraction of the first floor
_LOOSE_DELAY = 1.5  # slots; a limit on `d_crit` above it leaves room for racing, and a lower floor
_MIN_FLOOR_FRACTION = 0.1  # of the initial price, however loose that limit is
_FLOOR_GROWTH = 1.3  # the floor over the price, after an evaluation with late messages
_FLOOR_DECAY = 0.97  # the factor on the floor after any other evaluation
_DELAY_MARGIN = 0.96  # the fraction of the limit on `d_crit` to aim at
_C_NORM_MARGIN = 1.01  # the multiple of a limit on `c_norm` to aim at
_MAX_PRICE_STEP = 0.05  # as a logarithm
_MESSAGES_PER_UPDATE = 300
_DELAY_KEYS = [key for key, metric in DEFINITIONS.items() if metric.topic == "critical delay"]

# The longest streak. The first two are factors on the limit of `f_norm`, which streaks of exactly
# 1 / theta meet unless critical events cut their ends.
_QUIET_F_NORM_FACTOR = 0.96
_LIVE_F_NORM_FACTOR = 1.04
_STREAK_GAIN = 0.03  # the logarithmic step of `max_streak`, for each unit of error
_MAX_STREAK_ERROR = 0.3
_SUCCESSES_PER_UPDATE = 30_000
_EVALUATION_SLACK = 0.03  # how far inside a limit an evaluation should be, as a logarithm
_MAX_MARGIN_STEP = 0.4  # as a logarithm
_LOCK_OUT_EXCESS = math.log(10)  # of `access_delay`; from it on, some users count as shut out

# The shaping that does not adapt.
_MIN_LONG_DELAY = 10  # slots; `long_delay` is the packets of one event if those are more
_TARGET_REWARD_RMS = 0.3  # a reward that is not shaped is scaled to this root mean square
# Where N varies, a user who underestimates it gets turns sooner, which confirms its estimate for
# good. So a turn out of order must be worth little.
_STRICT_SENIORITY_WEIGHT = 8.0
_STRICT_NEUTRAL_SENIORITY = 0.8
# Users who cannot listen do not race for a free slot, and leave gaps that only messages would need.
_IDLE_PENALTY = 1.5


@dataclass(kw_only=True)
class ControllerState:
    """What a controller has adapted, which is all that a checkpoint keeps of a task."""

    delay_price: float
    price_floor: float
    max_streak: float
    f_norm_margin: float = 1.0  # a factor on the limit of `f_norm`
    reward_rms: float = 0.0  # the highest root mean square so far of a reward that is not shaped

    def as_data(self) -> dict[str, float]:
        """The state under the keys of a checkpoint."""
        return {key: getattr(self, name) for name, key in _STORED_KEYS.items()}

    @classmethod
    def from_data(cls, data: dict[str, float]) -> "ControllerState":
        return cls(**{name: data[key] for name, key in _STORED_KEYS.items()})


_STORED_KEYS = {
    "delay_price": "delay_price",
    "price_floor": "least_price",
    "max_streak": "longest_run",
    "f_norm_margin": "run_margin",
    "reward_rms": "reward_size",
}


class ShapingController:
    """A feedback controller for the price of delay and the longest streak of one task.

    The tallies of rollouts move both in small steps. Evaluations, which are rare, move the floor
    under the price and the `f_norm` to aim at.

    Args:
        goal: The scenario in which the policy is judged, and its limits.
        training_scenario: The scenario of the episodes, at the goal's size.
        size_varies: Whether episodes differ in their number of users.

    Attributes:
        shapes_rewards: Whether the reward is the individual one alone, and all users of a channel
            take turns. Otherwise it is only scaled.
        state: What it has adapted so far.
    """

    def __init__(self, goal: Goal, training_scenario: Scenario, *, size_varies: bool) -> None:
        scenario = goal.scenario
        self._goal = goal
        self._training_scenario = training_scenario
        self._size_varies = size_varies
        self._always_live = needs_live_traffic(scenario)
        self._least_f_norm = goal.limits.f_norm or scenario.theta
        self._streak_ceiling = _longest_fair_streak(scenario)
        self._initial_floor = _initial_price_floor(goal)

        has_model_reward = any(defines(model, "reward") for model in scenario.models)
        is_individual = training_scenario.reward == "own" and not has_model_reward
        users_take_turns = not (scenario.is_opportunistic or scenario.has_several_packets)
        self.shapes_rewards = is_individual and users_take_turns
        self.state = ControllerState(
            delay_price=_INITIAL_PRICE,
            price_floor=self._initial_floor,
            max_streak=self._streak_ceiling,
        )
        self.clear_tallies()

    def params(self) -> ShapingParams:
        """The shaping for the next rollout."""
        scenario = self._training_scenario
        packets_per_event = scenario.message_length.mean * scenario.alarm_size
        params = ShapingParams(
            fair_streak=1 / scenario.theta,
            max_streak=self.state.max_streak,
            delay_price=self.state.delay_price,
            long_delay=max(packets_per_event, _MIN_LONG_DELAY),
        )
        if not self.shapes_rewards:
            scale = _TARGET_REWARD_RMS / (self.state.reward_rms or 1.0)
            params = params._replace(reward_scale=scale)
        if scenario.alphabet == "ack" and not scenario.has_critical_traffic:
            params = params._replace(idle_penalty=_IDLE_PENALTY)
        if self._size_varies:
            params = params._replace(
                seniority_weight=_STRICT_SENIORITY_WEIGHT,
                neutral_seniority=_STRICT_NEUTRAL_SENIORITY,
            )
        return params

    def clear_tallies(self) -> None:
        """Drop the tallies that it has not yet acted on."""
        self._delay_tallies = np.zeros(len(shaping.TALLIES))
        self._streak_tallies = np.zeros(len(shaping.TALLIES))
        self._allowed_lost_slots = 0.0  # for the messages in `_delay_tallies`

    def observe_reward_rms(self, reward_rms: float) -> None:
        self.state.reward_rms = max(self.state.reward_rms, reward_rms)

    def observe_tallies(self, n_users: int, live: Array, quiet: Array | None) -> None:
        """Take in the tallies of a rollout, and of the quiet networks that it branched off."""
        if live[shaping.MESSAGES]:
            allowed = live[shaping.MESSAGES] * self._goal.most_delay
            judged_size = self._training_scenario.n_users
            self._allowed_lost_slots += allowed * _contested(n_users) / _contested(judged_size)
        self._delay_tallies += live

        if self._always_live:
            self._streak_tallies += live
        elif quiet is not None:
            self._streak_tallies += quiet

        if self._delay_tallies[shaping.MESSAGES] >= _MESSAGES_PER_UPDATE:
            self._update_delay_price()
        if self._streak_tallies[shaping.FOLLOWED] >= _SUCCESSES_PER_UPDATE:
            self._update_max_streak()

    def observe_evaluation(
        self, assessment: Assessment, progress: float, *, is_shared: bool = False
    ) -> None:
        """Adapt to what only an evaluation shows: tails, fairness, and the effect of rounding.

        Args:
            assessment: How the policy stands to the goal.
            progress: The fraction of the budget that is spent.
            is_shared: Whether other tasks train the same policy. Shorter streaks then cost
                throughput in all, so only a task with throughput to spare asks for them.
        """
        state = self.state
        if any(_exceeds_limit(assessment, key) for key in _DELAY_KEYS):
            floor = _FLOOR_GROWTH * state.delay_price
        else:
            floor = _FLOOR_DECAY * state.price_floor
        scheduled_floor = self._initial_floor * (1 + _FLOOR_RISE * progress)
        state.price_floor = min(max(floor, scheduled_floor), _MAX_PRICE)

        if self._goal.limits.f_norm is None:  # a lone user has no streaks to limit
            return
        self._update_f_norm_margin(
            assessment.metrics,
            streaks_too_long=_exceeds_limit(assessment, "f_norm"),
            may_shorten=not is_shared or self._goal.is_ahead(assessment.metrics),
        )

    def _update_f_norm_margin(
        self, metrics: Metrics, *, streaks_too_long: bool, may_shorten: bool
    ) -> None:
        """Aim at shorter streaks while a limit on fairness is missed, and else at longer ones.

        The target of `f_norm` is its limit times `f_norm_margin`, so a higher margin means shorter
        streaks. An excess is the logarithm of the factor by which a metric misses its limit, and is
        negative inside the limit.
        """
        state = self.state
        excess = self._goal.limits.excess(metrics)
        unfairness = _unfairness(excess) if may_shorten else -math.inf
        if unfairness > 0:  # first raise the target to the present `f_norm`, so that it binds
            state.f_norm_margin = max(state.f_norm_margin, math.exp(-excess["f_norm"]))

        # Then move the margin by the worse of the two errors.
        f_norm_error = _EVALUATION_SLACK if streaks_too_long else min(excess["f_norm"], 0)
        error = max(f_norm_error, unfairness + _EVALUATION_SLACK)
        step = np.clip(error, -_MAX_MARGIN_STEP, _MAX_MARGIN_STEP)
        state.f_norm_margin = max(state.f_norm_margin * math.exp(step), 1)

        all_get_turns = excess.get("jain_long", 0) <= 0
        if unfairness > 0 and all_get_turns:  # so the turns are too long
            self._cap_max_streak()

    def _cap_max_streak(self) -> None:
        """Cut `max_streak` to the length that the target of `f_norm` allows."""
        state = self.state
        target_streak = 1 / (self._least_f_norm * state.f_norm_margin)
        state.max_streak = max(min(state.max_streak, target_streak), 1.0)

    def _update_delay_price(self) -> None:
        """Raise the price if messages lose more slots than the limit allows, and else lower it.

        Where the aim is a low delay, the price also rises for as long as `c_norm` has room.
        """
        state = self.state
        tallies = self._delay_tallies
        lost_slots = max(tallies[shaping.LOST], 1)
        error = math.log(lost_slots / (self._allowed_lost_slots * _DELAY_MARGIN))

        min_c_norm = self._goal.limits.c_norm
        if min_c_norm and self._goal.aims_at_delay:
            c_norm = tallies[shaping.SUCCESSES] / max(tallies[shaping.NORMAL], 1)
            error = max(error, c_norm / min_c_norm - _C_NORM_MARGIN)

        price = state.delay_price * math.exp(np.clip(error, -_MAX_PRICE_STEP, _MAX_PRICE_STEP))
        state.delay_price = float(np.clip(price, state.price_floor, _MAX_PRICE))
        tallies[:] = 0
        self._allowed_lost_slots = 0.0

    def _update_max_streak(self) -> None:
        """Allow longer streaks if `f_norm` is above its target, and else shorter ones."""
        state = self.state
        tallies = self._streak_tallies
        f_norm = 1 - tallies[shaping.REPEATS] / tallies[shaping.FOLLOWED]
        factor = _LIVE_F_NORM_FACTOR if self._always_live else _QUIET_F_NORM_FACTOR
        target = self._least_f_norm * factor * state.f_norm_margin

        error = np.clip(f_norm / target - 1, -_MAX_STREAK_ERROR, _MAX_STREAK_ERROR)
        max_streak = state.max_streak * math.exp(_STREAK_GAIN * error)
        state.max_streak = min(max(max_streak, 1.0), self._streak_ceiling)
        tallies[:] = 0


def _unfairness(excess: dict[str, float]) -> float:
    """The worst excess among the limits on fairness that shorter streaks can help to meet."""
    waiting = excess.get("access_delay", excess.get("access_delay_time", -math.inf))
    if waiting >= _LOCK_OUT_EXCESS:  # shorter streaks do not end a lock-out
        return -math.inf
    return max(waiting, excess.get("jain_short", -math.inf))


def _longest_fair_streak(scenario: Scenario) -> float:
    """The longest streak that meets the limit on `f_norm`.

    It is below 1 / theta if only `round_slots` are measured. They end amid a streak, half of which
    then counts against `f_norm` without its end.
    """
    streak = 1 / scenario.theta
    measured_slots = scenario.round_slots or math.inf
    return max(streak / (1 + streak / 2 / measured_slots), 1.0)


def _initial_price_floor(goal: Goal) -> float:
    if goal.scenario.most_critical != 1:
        return _INITIAL_PRICE
    strictness = _LOOSE_DELAY / goal.most_delay
    return _INITIAL_PRICE * min(max(strictness**2, _MIN_FLOOR_FRACTION), 1)


def _contested(n_users: int) -> float:
    """The fraction of messages that can lose slots: none is lost by the user with the channel."""
    return 1 - 1 / max(n_users, 2)


def _exceeds_limit(assessment: Assessment, key: str) -> bool:
    """Whether a metric is beyond its quiet or its live limit.

    A network that has not settled has every metric in `missed`. This counts only those that are
    really beyond their limit.
    """
    return any(assessment.missed.get(name, 0) > 0 for name in (key, LIVE + key))
