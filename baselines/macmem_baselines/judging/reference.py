"""Which policy is the one to beat in a scenario, and by which criteria."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from macmem_baselines.designs.splitting import splitting
from macmem_baselines.judging.criteria import Criteria, carries_its_load
from macmem_baselines.judging.trial import Trial
from macmem_baselines.paper.protocols import enhanced, enhanced_timed
from macmem_baselines.rivals.channels import enhanced_split, planned_splitting
from macmem_baselines.rivals.myopic import myopic
from macmem_env.errors import prefix_errors
from macmem_env.evaluation import measure
from macmem_env.files.fingerprint import fingerprint
from macmem_env.metrics.result import Metrics
from macmem_env.policies.base import Policy, require_feedback, runs_on
from macmem_env.policies.protocol import TABLES, is_protocol
from macmem_env.policies.resolve import load_stored_policy
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.options import EvaluationOptions

PAPER = "enhanced"

# Lengths of simulations, as multiples of the usual one.
_REFERENCE_EFFORT = 3  # limits are measured longer than what must meet them
_BRIEF_EFFORT = 0.3

_JAM_FAIR_WAITS = 10  # a message that loses more than so many fair waits has met a jam


@dataclass(frozen=True)
class Reference:
    """The measurements of the policy to beat, and the criteria by which others are held to it."""

    trial: Trial
    criteria: Criteria

    @property
    def policy(self) -> Policy:
        return self.trial.policy

    @property
    def is_the_paper(self) -> bool:
        """Whether it is the paper's protocol, with the paper's own parameters and one receiver."""
        scenario = self.trial.scenario
        has_one_receiver = scenario.n_channels == 1 and not scenario.has_several_packets
        return has_one_receiver and self.policy.name == PAPER and self.is_policy(enhanced(scenario))

    def is_policy(self, policy: Policy) -> bool:
        """Whether a policy has the reference's name, and does the same."""
        own = self.policy
        if own.name != policy.name:
            return False
        if is_protocol(own) and is_protocol(policy):
            return all(np.array_equal(getattr(own, key), getattr(policy, key)) for key in TABLES)
        return policy is own or (fingerprint(own) or "unknown") == fingerprint(policy)


def choose_reference(scenario: Scenario, options: EvaluationOptions) -> Reference | None:
    """The scenario's own `reference`, or else the baseline that fits it.

    It is None if that baseline cannot run, since users cannot listen. The baselines come from their
    factories, as a user may have registered other policies under their names.
    """

    def trial_of(policy: Policy) -> Trial:
        return Trial(policy, scenario, options, _REFERENCE_EFFORT)

    if scenario.reference is not None:
        trial = trial_of(load_reference(scenario))
        return _with_criteria(trial, aims_at_delay=_is_beyond_the_paper(scenario))
    if scenario.n_users == 1 and scenario.occupancy is not None:
        return _with_criteria(trial_of(myopic(scenario)), aims_at_delay=False)

    if not runs_on(enhanced(scenario), scenario):
        return None

    paper = trial_of(_enhanced_for(scenario))
    if not (_is_beyond_the_paper(scenario) or _jams(paper)):
        return _with_criteria(paper, aims_at_delay=False)

    beyond = trial_of(
        planned_splitting(scenario) if scenario.n_channels > 1 else splitting(scenario)
    )
    no_message_ever_comes = math.isnan(beyond.quiet.d_crit)
    if no_message_ever_comes and _is_beyond_the_paper(scenario):
        return _with_criteria(paper, aims_at_delay=False)
    return _with_criteria(beyond, aims_at_delay=True)


def load_reference(scenario: Scenario, *, trust: bool = False) -> Policy:
    """The policy in the scenario's field `reference`."""
    with prefix_errors("reference"):
        policy = load_stored_policy(scenario.reference, scenario, trust=trust)
        require_feedback(policy, scenario)
    return policy


def criteria_without_reference(
    scenario: Scenario, measured: Iterable[Mapping[str, float]] = ()
) -> Criteria:
    """The criteria by which to sort policies. The load counts as carried if any one carries it."""
    return Criteria.of(
        scenario,
        aims_at_delay=_is_beyond_the_paper(scenario),
        load_is_carried=any(map(carries_its_load, measured)),
    )


def _enhanced_for(scenario: Scenario) -> Policy:
    """`enhanced` on each channel, with the parameters that fit the load and the slots' lengths.

    The paper's are for users who always have a packet. Under a light load with short deadlines they
    are too patient, and those for two users fit better, since a packet seldom meets more.
    """
    factory = enhanced_split if scenario.n_channels > 1 else enhanced
    usual = factory(scenario)
    if _carries_the_load(usual, scenario):
        return usual

    if scenario.users_per_channel > 2:
        eager = factory(scenario, estimated_users=2).replace(name=f"{usual.name}:estimated_users=2")
        if _carries_the_load(eager, scenario):
            return eager
    if not scenario.is_timed:
        return usual

    timed = enhanced_timed(scenario)
    if scenario.has_several_packets:  # its patience pays only if idle slots are short everywhere
        return max(timed, usual, key=lambda policy: _brief_metrics(policy, scenario)["throughput"])
    return timed


def _with_criteria(trial: Trial, *, aims_at_delay: bool) -> Reference:
    scenario = trial.scenario
    load_is_carried = _carries_the_load(trial.policy, scenario)
    criteria = Criteria.of(scenario, aims_at_delay=aims_at_delay, load_is_carried=load_is_carried)
    return Reference(trial, criteria)


def _carries_the_load(policy: Policy, scenario: Scenario) -> bool:
    if scenario.arrival_rate is None:
        return False
    return carries_its_load(_brief_metrics(policy, scenario).extras)


def _brief_metrics(policy: Policy, scenario: Scenario) -> Metrics:
    """They have a seed of their own, so that every seed gives the same reference and aim."""
    return measure(policy, scenario, EvaluationOptions(brief=True), _BRIEF_EFFORT)


def _is_beyond_the_paper(scenario: Scenario) -> bool:
    """Whether the paper has no rule for the critical traffic: for levels, or for over two users."""
    # Only a simulation can tell whether the messages of custom traffic pile up.
    may_have_few_critical = scenario.most_critical <= 2 or scenario.max_critical is None
    paper_has_a_rule = may_have_few_critical and scenario.priorities == 1
    return scenario.has_critical_traffic and not paper_has_a_rule


def _jams(trial: Trial) -> bool:
    """Whether several critical users kept colliding until the simulation ended."""
    scenario = trial.scenario
    if scenario.most_critical == 1:
        return False
    min_delay, _ = trial.quiet.interval("d_crit")
    return math.isinf(trial.quiet.d_crit) and min_delay > _JAM_FAIR_WAITS * scenario.fair_wait
