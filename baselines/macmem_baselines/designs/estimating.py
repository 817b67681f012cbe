"""`enhanced` for users who do not know how many they are.

Each user keeps an estimate of N, on a logarithmic scale of steps. The estimate rises if the slot
after an idle one is used, and falls if that slot is idle too.
"""

import math
from typing import Annotated, NamedTuple

from pydantic import Field

from macmem_baselines.paper.enhancement import (
    DEFAULT_BOUND,
    EnhancedRules,
    EnhancedState,
    needs_rule_g,
)
from macmem_env.policies.builder import build_protocol
from macmem_env.policies.protocol import Protocol
from macmem_env.scenarios.fields import Users
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import IDLE

_MIN_USERS = 2  # the estimate at step 0
_STEPS_PER_DOUBLING = 16
_FIRST_STEP = 3 * _STEPS_PER_DOUBLING  # 16 users

# The estimate rests where two in five contention slots stay idle. A true estimate gives fewer,
# about 35%, so it leans high, as Section V.D advises.
_STEPS_UP = 2
_STEPS_DOWN = 3

# The paper's optimal q is close to 1.05 / N, and its optimal r hardly depends on N.
_Q_TIMES_N = 1.05
_R = 0.48


class _EstimatingState(NamedTuple):
    step: int
    enhanced: EnhancedState

    @property
    def estimated_users(self) -> float:
        return _MIN_USERS * 2 ** (self.step / _STEPS_PER_DOUBLING)

    def __str__(self) -> str:
        return f"N ~ {self.estimated_users:.1f}, {self.enhanced}"


def estimating(scenario: Scenario, max_users: Annotated[Users, Field(ge=2)] = 256) -> Protocol:
    """enhanced, with the number of users estimated from what each hears"""
    may_share = needs_rule_g(scenario)
    rules = EnhancedRules(theta=scenario.theta, r=_R, bound=DEFAULT_BOUND, may_share=may_share)
    max_step = math.ceil(_STEPS_PER_DOUBLING * math.log2(max_users / _MIN_USERS))

    def transmit(state: _EstimatingState, critical: bool) -> float:
        return rules.transmit(state.enhanced, critical, q=_Q_TIMES_N / state.estimated_users)

    def advance(state: _EstimatingState, critical: bool, feedback: int) -> _EstimatingState:
        step = state.step
        was_contention_slot = state.enhanced.feedback == IDLE and not state.enhanced.sharing
        if was_contention_slot and feedback == IDLE:
            step = max(step - _STEPS_DOWN, 0)
        elif was_contention_slot:
            step = min(step + _STEPS_UP, max_step)
        return _EstimatingState(step, rules.advance(state.enhanced, critical, feedback))

    start = _EstimatingState(min(_FIRST_STEP, max_step), EnhancedState())
    return build_protocol("estimating", start, transmit, advance)
