"""The rules of Section VI: four for a shorter delay, and rule g for two critical users."""

from dataclasses import dataclass
from typing import NamedTuple

from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import BUSY, FAILURE, IDLE, SUCCESS, SYMBOL_NAMES

DEFAULT_BOUND = 5  # failures in a row, after which a normal user waits
RULE_G = {IDLE: 1.0, BUSY: 1.0, SUCCESS: 0.0, FAILURE: 0.5}  # by which two users take turns


def needs_rule_g(scenario: Scenario) -> bool:
    """Whether two users can be critical at once."""
    return max(scenario.max_events, scenario.alarm_size, scenario.priorities) > 1


class EnhancedState(NamedTuple):
    """What a user of the enhanced protocol remembers. The defaults are the start."""

    feedback: int = IDLE
    failures: int = 0  # in a row
    interrupted: bool = False  # the last two slots were a success and a failure
    was_critical: bool = False
    sharing: bool = False  # it follows rule g
    finished_first: bool = False  # of two who shared, so it sits out the slot after the next idle

    def __str__(self) -> str:
        label = SYMBOL_NAMES[self.feedback]
        if self.failures:
            label += f" {self.failures}"
        for flag in ("interrupted", "was_critical", "sharing", "finished_first"):
            if getattr(self, flag):
                label += f", {flag.replace('_', ' ')}"
        return label


@dataclass(frozen=True, kw_only=True)
class EnhancedRules:
    """The enhanced protocol, in the form that `build_protocol` takes.

    `q` is an argument of `transmit`, so that it can follow an estimate of the number of users.
    """

    theta: float
    r: float
    bound: int
    may_share: bool  # whether rule g is in force

    def transmit(self, state: EnhancedState, critical: bool, q: float) -> float:
        if critical:
            return RULE_G[state.feedback] if state.sharing else 1.0

        gives_way = state.interrupted or state.failures >= self.bound or state.was_critical
        if gives_way or state.finished_first:
            return 0.0
        adaptive = {IDLE: q, BUSY: 0.0, SUCCESS: 1 - self.theta, FAILURE: self.r}
        return adaptive[state.feedback]

    def advance(self, state: EnhancedState, critical: bool, feedback: int) -> EnhancedState:
        if critical and state.sharing:
            is_alone = state.feedback == SUCCESS and feedback == IDLE
            return EnhancedState(feedback, was_critical=True, sharing=not is_alone)

        failures = state.failures + 1 if feedback == FAILURE else 0
        interrupted = state.feedback == SUCCESS and feedback == FAILURE
        # Neither pattern can occur while all other users have normal traffic.
        if critical and self.may_share and (interrupted or failures > self.bound):
            return EnhancedState(IDLE, was_critical=True, sharing=True)

        has_just_finished = state.sharing and feedback == BUSY
        still_waits = state.finished_first and state.feedback == BUSY and feedback in (IDLE, BUSY)
        return EnhancedState(
            feedback=feedback,
            failures=min(failures, self.bound),
            interrupted=interrupted,
            was_critical=critical,
            finished_first=not critical and (has_just_finished or still_waits),
        )
