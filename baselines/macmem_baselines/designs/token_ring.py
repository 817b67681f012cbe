"""A hand-designed protocol in which users settle into turns by counting idle slots."""

from typing import Literal, NamedTuple

from macmem_env.policies.builder import build_protocol
from macmem_env.policies.protocol import Protocol
from macmem_env.scenarios.model import Scenario, Theta, Users
from macmem_env.symbols import FAILURE, IDLE, SUCCESS

# Runs end a little sooner than theta asks, so that a simulated f_norm clears it by its interval.
_FAIRNESS_MARGIN = 1.006


class _Place(NamedTuple):
    standing: Literal["settled", "warned", "searching"]
    idles: int  # since its last start, modulo the size of the ring
    moment: Literal["after idle", "in its run", "waiting"]

    def __str__(self) -> str:
        return f"{self.standing}, count {self.idles}, {self.moment}"


def token_ring(
    scenario: Scenario, size: Users | None = None, theta: Theta | None = None
) -> Protocol:
    """hand-designed: users settle into turns by counting idle slots"""
    turns = size or scenario.n_users
    stop = theta or min(scenario.theta * _FAIRNESS_MARGIN, 1.0)

    def transmit(place: _Place, critical: bool) -> float:
        if critical:
            return 1.0
        if place.moment != "after idle":
            return 1 - stop if place.moment == "in its run" else 0.0
        if place.standing == "searching":  # the hazard of a uniform draw among the next turns
            return 1 / (-place.idles % turns + 1)
        return float(place.idles == 0)

    def advance(place: _Place, critical: bool, heard: int) -> _Place:
        if heard == IDLE:
            return _Place(place.standing, (place.idles + 1) % turns, "after idle")
        if not critical and heard == SUCCESS:
            return _Place("settled", 0, "in its run")
        if not critical and heard == FAILURE and place.moment == "after idle":
            return _Place("warned" if place.standing == "settled" else "searching", 0, "waiting")
        return place._replace(moment="waiting")

    start = _Place("searching", 1 % turns, "after idle")
    return build_protocol("token-ring", start, transmit, advance)
