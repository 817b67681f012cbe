"""Rivals that draw a back-off counter from a contention window.

A counter drawn uniformly from W values runs out at its k-th step, if it has not before, with
probability 1 / (W - k). So a protocol can count steps upwards and needs no draw.
"""

from typing import Annotated, NamedTuple

from pydantic import Field

from macmem_baselines.rivals.persistent import best_persistence
from macmem_env.errors import MacMemError
from macmem_env.files.validation import Positive, Whole
from macmem_env.policies.builder import build_protocol
from macmem_env.policies.protocol import Protocol
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import FAILURE, IDLE, SUCCESS

Window = Annotated[Whole, Field(ge=0, le=16_383)]  # CW: the counter is drawn from 0 to CW
Aifsn = Annotated[Whole, Field(ge=2, le=15)]


class _Class(NamedTuple):
    cw_min: int
    cw_max: int
    pause: int = 0  # idle slots to let pass after any transmission


class _Counter(NamedTuple):
    traffic: int  # the class that it was drawn for
    cw: int
    steps: int
    quiet: int  # idle slots since the last transmission, as far as they matter
    frozen: bool = False

    def __str__(self) -> str:
        parts = (f"class {self.traffic}", f"CW {self.cw}", f"step {self.steps}")
        return ", ".join([*parts, f"quiet {self.quiet}", *["frozen"] * self.frozen])


def dcf(
    scenario: Scenario, cw_min: Window = 31, cw_max: Window = 1023, freeze: bool = False
) -> Protocol:
    """802.11 DCF: binary exponential back-off, with no priority"""
    return _backoff("dcf", [_Class(cw_min, cw_max)], freeze)


def edca(
    scenario: Scenario,
    cw_min: Window = 15,
    cw_max: Window = 1023,
    aifsn: Aifsn = 3,
    critical_cw_min: Window = 3,
    critical_cw_max: Window = 7,
    critical_aifsn: Aifsn = 2,
) -> Protocol:
    """802.11e EDCA: critical traffic as voice, normal as best effort"""
    normal = _Class(cw_min, cw_max, aifsn - 2)
    return _backoff("edca", [normal, _Class(critical_cw_min, critical_cw_max, critical_aifsn - 2)])


def pmac(scenario: Scenario, weight: Positive | None = None) -> Protocol:
    """P-MAC: fixed windows from the number of users and the class weights"""
    normal = best_persistence(scenario)
    favoured = (weight or scenario.n_users) * normal  # a class's odds follow its weight
    windows = [round(2 / p - 2) for p in (normal, favoured / (favoured + 1 - normal))]
    return _backoff("pmac", [_Class(cw, cw) for cw in windows])


def _backoff(name: str, classes: list[_Class], freeze: bool = False) -> Protocol:
    """`classes` has one entry for all traffic, or one for normal and one for critical."""
    if any(kind.cw_min > kind.cw_max for kind in classes):
        raise MacMemError("cw_min must not be above cw_max")
    longest_pause = max(kind.pause for kind in classes)

    def current(counter: _Counter, critical: bool) -> _Counter:
        traffic = min(int(critical), len(classes) - 1)
        if traffic == counter.traffic:
            return counter
        return _Counter(traffic, classes[traffic].cw_min, 0, counter.quiet)

    def counts(counter: _Counter) -> bool:
        return not counter.frozen and counter.quiet >= classes[counter.traffic].pause

    def transmit(counter: _Counter, critical: bool) -> float:
        counter = current(counter, critical)
        return 1 / (counter.cw + 1 - counter.steps) if counts(counter) else 0.0

    def advance(counter: _Counter, critical: bool, heard: int) -> _Counter:
        counter = current(counter, critical)
        kind = classes[counter.traffic]
        quiet = min(counter.quiet + 1, longest_pause) if heard == IDLE else 0
        if heard in (SUCCESS, FAILURE):
            cw = kind.cw_min if heard == SUCCESS else min(2 * counter.cw + 1, kind.cw_max)
            return _Counter(counter.traffic, cw, 0, quiet)
        frozen = freeze and heard != IDLE
        moved = not frozen if freeze else counts(counter)
        steps = min(counter.steps + moved, counter.cw)
        return _Counter(counter.traffic, counter.cw, steps, quiet, frozen)

    return build_protocol(name, _Counter(0, classes[0].cw_min, 0, longest_pause), transmit, advance)
