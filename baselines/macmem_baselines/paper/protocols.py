"""The paper's protocols, with the parameters that a user leaves out set to their optimum."""

import math
from functools import partial
from typing import Annotated

from pydantic import Field

from macmem_baselines.durations import typical_durations
from macmem_baselines.paper.enhancement import (
    DEFAULT_BOUND,
    EnhancedRules,
    EnhancedState,
    needs_rule_g,
)
from macmem_baselines.paper.optimal import best_for_enhanced, best_in_time, design
from macmem_baselines.reception import measure_reception
from macmem_env.files.validation import Count, Positive, Probability
from macmem_env.policies.builder import build_protocol
from macmem_env.policies.protocol import Protocol
from macmem_env.scenarios.fields import Durations, Theta, Users
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import BUSY, FAILURE, IDLE, SUCCESS, SYMBOL_NAMES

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
    q, r = _complete_q_and_r(idle, failure, users_on_fullest_channel(scenario), scenario.theta)
    if success is None:
        success = 1 - scenario.theta
    if_normal = {IDLE: q, BUSY: busy, SUCCESS: success, FAILURE: r}
    if_critical = {
        IDLE: critical_idle,
        BUSY: critical_busy,
        SUCCESS: critical_success,
        FAILURE: critical_failure,
    }

    def transmit(last_feedback: int, critical: bool) -> float:
        return if_critical[last_feedback] if critical else if_normal[last_feedback]

    def advance(_last_feedback: int, _critical: bool, feedback: int) -> int:
        return feedback

    return build_protocol("one-slot", IDLE, transmit, advance, label=SYMBOL_NAMES.__getitem__)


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
    n_users = estimated_users or users_on_fullest_channel(scenario)
    q, r = _complete_q_and_r(q, r, n_users, theta, eta)
    return one_slot(scenario, idle=q, success=1 - theta, failure=r).replace(name="adaptive")


def enhanced(
    scenario: Scenario,
    q: Probability | None = None,
    r: Probability | None = None,
    bound: Bound = DEFAULT_BOUND,
    theta: Theta | None = None,
    eta: Positive | None = None,
    estimated_users: Users | None = None,
    sharing: bool | None = None,
) -> Protocol:
    """the paper's enhanced protocol, which bounds the delay"""
    theta = theta or scenario.theta
    n_users = estimated_users or users_on_fullest_channel(scenario)
    if eta is not None and (q is None or r is None):
        best_q, best_r = best_for_enhanced(n_users, theta, eta, bound)
        q = best_q if q is None else q
        r = best_r if r is None else r
    q, r = _complete_q_and_r(q, r, n_users, theta)
    if sharing is None:
        sharing = needs_rule_g(scenario)

    rules = EnhancedRules(theta=theta, r=r, bound=bound, may_share=sharing)
    return build_protocol("enhanced", EnhancedState(), partial(rules.transmit, q=q), rules.advance)


def enhanced_timed(scenario: Scenario) -> Protocol:
    """enhanced, with the q and r that are best where slots differ in length"""
    durations = typical_durations(scenario) or Durations()
    q, r = best_in_time(users_on_fullest_channel(scenario), durations)
    protocol = enhanced(scenario, q, r)
    return protocol.replace(name="enhanced-timed", planned=scenario.n_channels > 1)


def users_on_fullest_channel(scenario: Scenario) -> int:
    """The number of users that a design is for, if they are split evenly among the channels.

    On a graph they are the largest neighbourhood. Without one, a model that delivers m packets at
    once counts as m channels.
    """
    if scenario.model_packets > 1 and scenario.conflict_graph is None:
        return math.ceil(scenario.users_per_channel / measure_reception(scenario).best_senders)
    return math.ceil(scenario.users_per_channel)


def _complete_q_and_r(
    q: float | None, r: float | None, n_users: int, theta: float, eta: float | None = None
) -> tuple[float, float]:
    """Take whichever of the two is left out from the optimal `design`."""
    if q is None or r is None:
        best = design(n_users, theta, eta)
        q = best.q if q is None else q
        r = best.r if r is None else r
    return q, r
