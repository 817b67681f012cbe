"""`enhanced` for users who do not know how many they are."""

import math
from typing import Annotated

from pydantic import Field

from macmem_baselines.paper.enhancement import EnhancedRules, Memory, may_overlap
from macmem_env.policies.builder import build_protocol
from macmem_env.policies.protocol import Protocol
from macmem_env.scenarios.model import Scenario, Users
from macmem_env.symbols import IDLE

_LEVELS_PER_DOUBLING = 16
# The estimate rests where two in five contention slots stay idle. A true estimate gives fewer,
# about 35%, so it leans high, as Section V.D advises.
_UP = 2
_DOWN = 3
_R = 0.48  # the optimal r hardly depends on the number of users
_SMALLEST = 2


def estimating(scenario: Scenario, max_users: Annotated[Users, Field(ge=2)] = 256) -> Protocol:
    """enhanced, with the number of users estimated from what each hears"""
    rules = EnhancedRules(scenario.theta, _R, bound=5, may_share=may_overlap(scenario))
    top = math.ceil(_LEVELS_PER_DOUBLING * math.log2(max_users / _SMALLEST))

    def users(level: int) -> float:
        return _SMALLEST * 2 ** (level / _LEVELS_PER_DOUBLING)

    def transmit(state: tuple[int, Memory], critical: bool) -> float:
        return rules.transmit(state[1], critical, q=1.05 / users(state[0]))

    def advance(state: tuple[int, Memory], critical: bool, heard: int) -> tuple[int, Memory]:
        level, memory = state
        if memory.heard == IDLE and not memory.sharing:
            level = max(level - _DOWN, 0) if heard == IDLE else min(level + _UP, top)
        return level, rules.advance(memory, critical, heard)

    start = (min(3 * _LEVELS_PER_DOUBLING, top), rules.start)  # 16 users
    return build_protocol(
        "estimating", start, transmit, advance, label=lambda s: f"N ~ {users(s[0]):.1f}, {s[1]}"
    )
