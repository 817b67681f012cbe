"""A hand-designed protocol for any number of critical users, on any number of levels.

Critical users all transmit after an idle slot, which keeps normal users out. Those who collide
drop out at random until one holds the channel for its whole message. The first cut is the deeper,
the more rivals a user has found so far. A higher level insists for longer before it gives way.
"""

from typing import Literal, NamedTuple

from macmem_baselines.paper.protocols import crowd_of
from macmem_env.files.validation import Probability
from macmem_env.policies.builder import build_protocol
from macmem_env.policies.protocol import Protocol
from macmem_env.scenarios.model import Scenario, Theta
from macmem_env.symbols import BUSY, FAILURE, IDLE, SUCCESS, SYMBOL_NAMES

# normal users: senders after an idle slot, and one more try
_LOAD = 0.9
_RETRY = 0.2
# the chance to stay in
_FIRST_CUT = 0.5
_LATER_CUTS = 0.53
# of the first cut
_STEPS_TO_HALVE = 5
_DOWN = 8
_MOST_CROWDED = 60
_INSISTENCE = 3  # collisions, for each level below a user's own


class _State(NamedTuple):
    heard: int = IDLE
    failures: int = 0  # in a row
    role: Literal["normal", "interrupted", "new", "holder", "waiting", "cut"] = "normal"
    crowd: int = 0

    def __str__(self) -> str:
        count = f" {self.failures}" * bool(self.failures)
        crowd = f", crowd {self.crowd}" * bool(self.crowd)
        return f"{self.role}, {SYMBOL_NAMES[self.heard]}{count}{crowd}"


def splitting(
    scenario: Scenario, q: Probability | None = None, theta: Theta | None = None
) -> Protocol:
    """hand-designed: critical users who collide split at random; it never jams"""
    levels = scenario.priorities
    after_idle = _LOAD / crowd_of(scenario) if q is None else q
    normal = (after_idle, 0.0, 1 - (theta or scenario.theta), _RETRY)

    def sure_tries(state: _State, level: int) -> int:
        return _INSISTENCE * (levels - level) + (state.role == "new")

    def transmit(state: _State, level: int) -> float:
        if not level:
            free = state.heard == IDLE or (state.role == "normal" and state.failures < 2)
            return normal[state.heard] * free
        if state.role in ("normal", "interrupted") or state.heard != FAILURE:
            return float(state.role in ("normal", "interrupted") or state.heard != BUSY)
        if state.failures <= sure_tries(state, level):
            return 1.0
        if state.role == "holder":
            return 0.0
        first = _FIRST_CUT * 0.5 ** (state.crowd / _STEPS_TO_HALVE)
        return _LATER_CUTS if state.role == "cut" else first

    def advance(state: _State, level: int, heard: int) -> _State:
        failures = (state.failures + 1) * (heard == FAILURE)
        if not level:
            interrupted = state.heard == SUCCESS and heard == FAILURE
            return _State(heard, min(failures, 2), "interrupted" if interrupted else "normal")
        if heard == SUCCESS:
            return _State(heard, role="holder")
        if state.role in ("normal", "interrupted"):
            return _State(heard, int(heard == FAILURE), "new")
        role = state.role
        crowd = state.crowd
        if role in ("new", "waiting") and state.failures > sure_tries(state, level):
            role = "cut"
            crowd = max(crowd - _DOWN, 0) if heard == IDLE else min(crowd + 1, _MOST_CROWDED)
        if heard != FAILURE:
            return _State(heard, 0, "waiting", crowd)
        return _State(heard, min(failures, _INSISTENCE * levels + 1), role, crowd)

    return build_protocol("splitting", _State(), transmit, advance, priorities=levels)
