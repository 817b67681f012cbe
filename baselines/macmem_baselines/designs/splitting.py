"""A hand-designed protocol for any number of critical users, on any number of levels.

Critical users all transmit after an idle slot, which keeps normal users out. Those who collide
drop out at random until one holds the channel for its whole message. A *cut* is a slot in which
they drop out. The more rivals a user has met, the likelier it is to drop out in the first cut. A
user of higher priority retries for longer before it gives way.

The probabilities below are tuned, and not derived.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from macmem_baselines.paper.protocols import users_on_fullest_channel
from macmem_env.files.validation import Probability
from macmem_env.policies.builder import build_protocol
from macmem_env.policies.protocol import Protocol
from macmem_env.scenarios.fields import Theta
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import BUSY, FAILURE, IDLE, SUCCESS, SYMBOL_NAMES

# Normal users.
_Q_TIMES_N = 0.9  # the mean number who transmit after an idle slot
_RETRY_PROBABILITY = 0.2
_MAX_NORMAL_FAILURES = 2  # in a row, after which a user waits for an idle slot

# Critical users.
_STAY_IN_FIRST_CUT = 0.5  # the probability, for a user who knows of no crowd
_STAY_IN_LATER_CUTS = 0.53
_SURE_TRIES_PER_LEVEL = 3  # collisions that a user insists on, for each level below its own

# The `crowd` rises by one with each first cut, unless that leaves the channel idle.
_CROWD_PER_HALVING = 5  # of the probability to stay in the first cut
_CROWD_DROP = 8  # by which `crowd` falls if it does
_MAX_CROWD = 60

_Role = Literal[
    "normal",
    "interrupted",  # a normal user whose success was followed by a failure
    "new",  # a critical user in its first contest
    "holder",  # a critical user who has won the channel
    "waiting",  # a critical user who has lost a contest
    "cut",  # a critical user who has stayed in after the first cut of this contest
]


def splitting(
    scenario: Scenario, q: Probability | None = None, theta: Theta | None = None
) -> Protocol:
    """critical users who collide split at random"""
    if q is None:
        q = _Q_TIMES_N / users_on_fullest_channel(scenario)
    n_levels = scenario.priorities
    rules = _SplittingRules(q=q, theta=theta or scenario.theta, n_levels=n_levels)
    start = _SplittingState()
    return build_protocol("splitting", start, rules.transmit, rules.advance, priorities=n_levels)


class _SplittingState(NamedTuple):
    feedback: int = IDLE
    failures: int = 0  # in a row
    role: _Role = "normal"
    crowd: int = 0  # grows with the number of rivals that a critical user has met

    @property
    def was_normal(self) -> bool:
        return self.role in ("normal", "interrupted")

    def __str__(self) -> str:
        label = f"{self.role}, {SYMBOL_NAMES[self.feedback]}"
        if self.failures:
            label += f" {self.failures}"
        if self.crowd:
            label += f", crowd {self.crowd}"
        return label


@dataclass(frozen=True, kw_only=True)
class _SplittingRules:
    """A `level` is 0 for normal traffic, and 1 for the highest priority."""

    q: float
    theta: float
    n_levels: int

    def transmit(self, state: _SplittingState, level: int) -> float:
        if level == 0:
            return self._transmit_normal(state)
        return self._transmit_critical(state, level)

    def advance(self, state: _SplittingState, level: int, feedback: int) -> _SplittingState:
        if level == 0:
            return self._advance_normal(state, feedback)
        return self._advance_critical(state, level, feedback)

    def _transmit_normal(self, state: _SplittingState) -> float:
        if state.feedback == IDLE:
            return self.q
        gives_way = state.role != "normal" or state.failures >= _MAX_NORMAL_FAILURES
        if gives_way or state.feedback == BUSY:
            return 0.0
        return 1 - self.theta if state.feedback == SUCCESS else _RETRY_PROBABILITY

    def _transmit_critical(self, state: _SplittingState, level: int) -> float:
        if state.was_normal or state.feedback in (IDLE, SUCCESS):
            return 1.0
        if state.feedback == BUSY:
            return 0.0

        if state.failures <= self._sure_tries(state, level):
            return 1.0
        if state.role == "holder":  # it had the channel, so it has met a newcomer and gives way
            return 0.0
        if state.role == "cut":
            return _STAY_IN_LATER_CUTS
        return _STAY_IN_FIRST_CUT * 0.5 ** (state.crowd / _CROWD_PER_HALVING)

    def _advance_normal(self, state: _SplittingState, feedback: int) -> _SplittingState:
        if feedback != FAILURE:
            return _SplittingState(feedback)
        failures = min(state.failures + 1, _MAX_NORMAL_FAILURES)
        role: _Role = "interrupted" if state.feedback == SUCCESS else "normal"
        return _SplittingState(feedback, failures, role)

    def _advance_critical(
        self, state: _SplittingState, level: int, feedback: int
    ) -> _SplittingState:
        if feedback == SUCCESS:
            return _SplittingState(feedback, role="holder")
        if state.was_normal:
            return _SplittingState(feedback, failures=1 if feedback == FAILURE else 0, role="new")

        role = state.role
        crowd = state.crowd
        past_sure_tries = state.failures > self._sure_tries(state, level)
        was_first_cut = role in ("new", "waiting") and past_sure_tries
        if was_first_cut:
            role = "cut"
            crowd = max(crowd - _CROWD_DROP, 0) if feedback == IDLE else min(crowd + 1, _MAX_CROWD)

        if feedback != FAILURE:
            return _SplittingState(feedback, role="waiting", crowd=crowd)
        max_failures = _SURE_TRIES_PER_LEVEL * self.n_levels + 1  # more would change nothing
        return _SplittingState(feedback, min(state.failures + 1, max_failures), role, crowd)

    def _sure_tries(self, state: _SplittingState, level: int) -> int:
        """The failures in a row after which a critical user still transmits for certain."""
        tries = _SURE_TRIES_PER_LEVEL * (self.n_levels - level)
        # A new message tries once more, since its first collision may be with normal users.
        return tries + 1 if state.role == "new" else tries
