"""The rules of Section VI: four for a shorter delay, and rule g for two critical users."""

from dataclasses import dataclass
from typing import NamedTuple

from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import BUSY, FAILURE, IDLE, SUCCESS, SYMBOL_NAMES

RULE_G = (1.0, 1.0, 0.0, 0.5)  # after idle, busy, success, failure


def may_overlap(scenario: Scenario) -> bool:
    """Whether two users can be critical at once, so that rule g is needed."""
    return max(scenario.most_events, scenario.alarm_size, scenario.priorities) > 1


class Memory(NamedTuple):
    heard: int = IDLE
    failures: int = 0  # in a row
    interrupted: bool = False  # the last two slots were a success and a failure
    was_critical: bool = False
    sharing: bool = False  # following rule g
    finished_first: bool = False  # and so sits out the slot after the next idle one

    def __str__(self) -> str:
        flags = [name.replace("_", " ") for name in self._fields[2:] if getattr(self, name)]
        count = f" {self.failures}" if self.failures else ""
        return ", ".join([SYMBOL_NAMES[self.heard] + count, *flags])


@dataclass(frozen=True)
class EnhancedRules:
    """`q` is left to `transmit`, so that it can follow an estimate of the number of users."""

    theta: float
    r: float
    bound: int
    may_share: bool

    start = Memory()

    def transmit(self, memory: Memory, critical: bool, q: float) -> float:
        if critical:
            return RULE_G[memory.heard] if memory.sharing else 1.0
        gives_way = memory.interrupted or memory.failures >= self.bound or memory.was_critical
        if gives_way or memory.finished_first:
            return 0.0
        return (q, 0.0, 1 - self.theta, self.r)[memory.heard]

    def advance(self, memory: Memory, critical: bool, heard: int) -> Memory:
        if critical and memory.sharing:
            alone = memory.heard == SUCCESS and heard == IDLE
            return Memory(heard, was_critical=True, sharing=not alone)
        failures = memory.failures + 1 if heard == FAILURE else 0
        interrupted = memory.heard == SUCCESS and heard == FAILURE
        # Neither pattern can occur while all other users have normal traffic.
        if critical and self.may_share and (interrupted or failures > self.bound):
            return Memory(IDLE, was_critical=True, sharing=True)
        finished_first = not critical and (
            (memory.sharing and heard == BUSY)
            or (memory.finished_first and memory.heard == BUSY and heard in (IDLE, BUSY))
        )
        failures = min(failures, self.bound)
        return Memory(heard, failures, interrupted, critical, False, finished_first)
