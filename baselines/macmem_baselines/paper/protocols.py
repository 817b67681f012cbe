"""The paper's protocols, with the parameters that a user leaves out set to their optimum."""

import math
from functools import partial
from typing import Annotated, Any

from pydantic import Field

from macmem_baselines.paper.enhancement import EnhancedRules, may_overlap
from macmem_baselines.paper.optimal import design
from macmem_env.files.validation import Count, Positive, Probability
from macmem_env.policies.builder import build_protocol
from macmem_env.policies.protocol import Protocol
from macmem_env.scenarios.model import Scenario, Theta, Users
from macmem_env.symbols import IDLE, SYMBOL_NAMES

Bound = Annotated[Count, Field(le=1000)]


def one_slot(
    scenario: Scenario,
    idle: Probability | None = None,
    busy: Probability = 0.0,
    success: Probability | None = None,
    failure: Probability | None = None,
    critical_idle: Probability = 1.0,
    critical_busy: Probability = 1.0,
    critical_success: Probability = 1.0,
    critical_failure: Probability = 1.0,
) -> Protocol:
    """the general protocol f(y, z) with one slot of memory"""
    q, r = _contention(idle, failure, crowd_of(scenario), scenario.theta)
    normal = (q, busy, 1 - scenario.theta if success is None else success, r)
    critical = (critical_idle, critical_busy, critical_success, critical_failure)
    return build_protocol(
        "one-slot",
        IDLE,
        lambda heard, is_critical: (critical if is_critical else normal)[heard],
        lambda _state, _is_critical, heard: heard,
        label=SYMBOL_NAMES.__getitem__,
    )


def adaptive(
    scenario: Scenario,
    q: Probability | None = None,
    r: Probability | None = None,
    theta: Theta | None = None,
    eta: Positive | None = None,
    estimated_users: Users | None = None,
) -> Protocol:
    """the paper's theta-fair non-intrusive protocol"""
    theta = theta or scenario.theta
    q, r = _contention(q, r, estimated_users or crowd_of(scenario), theta, eta)
    return one_slot(scenario, idle=q, success=1 - theta, failure=r).replace(name="adaptive")


def enhanced(
    scenario: Scenario,
    q: Probability | None = None,
    r: Probability | None = None,
    bound: Bound = 5,
    theta: Theta | None = None,
    eta: Positive | None = None,
    estimated_users: Users | None = None,
    sharing: bool | None = None,
) -> Protocol:
    """the paper's enhanced protocol, which bounds the delay"""
    theta = theta or scenario.theta
    q, r = _contention(q, r, estimated_users or crowd_of(scenario), theta, eta)
    rules = EnhancedRules(theta, r, bound, may_overlap(scenario) if sharing is None else sharing)
    return build_protocol("enhanced", rules.start, partial(rules.transmit, q=q), rules.advance)


def crowd_of(scenario: Scenario) -> int:
    """The users that a design is for: those of the fullest channel in an even split."""
    return math.ceil(scenario.users_per_channel)


def _contention(q: float | None, r: float | None, *problem: Any) -> tuple[float, float]:
    """What is left out comes from the `design` for this problem."""
    if q is not None and r is not None:
        return q, r
    best = design(*problem)
    return (best.q if q is None else q), (best.r if r is None else r)
