"""The full verdict: the one place that decides what to measure, against which reference, and in
which metric a policy must beat that reference."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from macmem_baselines.designs.splitting import splitting
from macmem_baselines.judging.checks import (
    PAPER_AIM,
    TURN_KEYS,
    Aim,
    Check,
    Estimates,
    long_run_checks,
    safety_checks,
    without_absent,
)
from macmem_baselines.judging.trial import Trial, differs_live
from macmem_baselines.judging.verdict import Verdict, verdict_of
from macmem_baselines.paper.protocols import enhanced
from macmem_baselines.rivals.channels import enhanced_split, planned_splitting
from macmem_env.files.fingerprint import fingerprint
from macmem_env.metrics.definitions import SAFETY_KEYS, level_key
from macmem_env.metrics.intervals import Estimate
from macmem_env.metrics.result import Metrics
from macmem_env.policies.base import Policy, runs_on
from macmem_env.policies.protocol import TABLES, is_protocol
from macmem_env.policies.resolve import renamed
from macmem_env.policies.runner import teams_of
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.options import EvaluationOptions

# The names of the two references on one channel.
PAPER = "enhanced"
BEYOND_THE_PAPER = "splitting"

# Lengths of simulations, as multiples of the usual one.
_REFERENCE_EFFORT = 3  # limits are measured longer than what must meet them
_LIVE_EFFORT = 0.5
_LOSER_EFFORT = 0.15  # for what is left to measure of a policy that can no longer win
CONTENDER_EFFORT = 3  # for the safety metrics of a policy that may win
SECOND_LOOK_EFFORT = 6  # where the first look was too close to call

_JAM_FAIR_WAITS = 10  # a message that loses more than so many fair waits has met a jam
_MAX_CACHED_SCORECARDS = 64

_THE_REFERENCE = Verdict(beats_paper=False, text="the reference", kind="ref")
_CENTRALISED = Verdict(
    beats_paper=False,
    text="centralised",
    kind="central",
    reason="it needs a shared clock, or more than a user's own observations",
)
_USES_IDENTITIES = Verdict(
    beats_paper=False,
    text="uses identities",
    kind="ids",
    reason="its users differ from the start, so it can hard-wire a schedule",
)
_NO_REFERENCE = Verdict(
    beats_paper=False,
    text="no reference",
    reason="the paper's protocol cannot run where users cannot listen",
)


@dataclass(frozen=True)
class Score:
    """A policy's verdict, with all that was measured for it.

    Attributes:
        metrics: The quiet long-run metrics.
        live: The long-run metrics under live traffic.
        verdict: How the policy stands to the reference.
        safety: The safety metrics.
        recovery: For each disturbance, the metrics after it.
    """

    metrics: Metrics
    live: Metrics
    verdict: Verdict
    safety: Estimates
    recovery: dict[str, dict[str, Estimate]]


class Scorecard:
    """Judges policies in one scenario. The reference is measured once, when first needed."""

    def __init__(self, scenario: Scenario, options: EvaluationOptions) -> None:
        self.scenario = scenario
        self.options = options

    @classmethod
    def of(cls, scenario: Scenario) -> "Scorecard":
        """The scenario's scorecard under the default options. Equal scenarios share one."""
        digest = fingerprint([type(scenario), dict(scenario), teams_of(scenario)])
        if digest is None:  # there is no telling which scenarios are equal to this one
            return cls(scenario, EvaluationOptions())
        return cached_scorecard(_ScenarioKey(digest, scenario))

    @property
    def reference(self) -> Policy | None:
        """`enhanced` or, where that jams or has no rule for the traffic, `splitting`; on several
        channels, either on a planned split. None where users cannot listen."""
        return self._reference.trial.policy if self._reference else None

    @property
    def aim(self) -> Aim:
        """The key of the metric that rankings aim at: a policy must beat the reference in it."""
        return self._reference.aim if self._reference else PAPER_AIM

    @property
    def reference_metrics(self) -> Metrics:
        """The reference's quiet metrics. There must be a reference."""
        return self._reference_trial.quiet

    @property
    def reference_live(self) -> Metrics:
        """The reference's metrics under live traffic. There must be a reference."""
        return self._reference_trial.live()

    def reference_safety(self, window: int = 0) -> Estimates:
        """The reference's safety metrics, by default over its own window."""
        return self._reference_trial.safety(window=window)

    @cached_property
    def reference_score(self) -> Score | None:
        """All that is measured of the reference, if there is one."""
        if self._reference is None:
            return None
        return _score_with(self._reference_trial, self.reference_live, _THE_REFERENCE)

    def is_reference(self, policy: Policy) -> bool:
        """Whether a policy has the reference's name and tables."""
        reference = self.reference
        if not (is_protocol(reference) and is_protocol(policy) and reference.name == policy.name):
            return False
        return all(np.array_equal(getattr(reference, key), getattr(policy, key)) for key in TABLES)

    def score(self, policy: Policy, options: EvaluationOptions | None = None) -> Score:
        """Measure and judge a policy, by default under the scorecard's options."""
        return self.score_of(Trial(policy, self.scenario, options or self.options))

    def score_of(self, trial: Trial) -> Score:
        """Judge the policy of a trial. If it is too close to call, simulate it again, longer."""
        score = self._score(trial)

        # A length that the user gave is kept, but it never applies to the safety metrics.
        only_safety_is_unclear = set(score.verdict.unclear) <= set(SAFETY_KEYS)
        may_lengthen = trial.options.slots is None or only_safety_is_unclear
        if score.verdict.kind == "close" and may_lengthen:
            longer = Trial(trial.policy, self.scenario, trial.options, SECOND_LOOK_EFFORT)
            score = self._score(longer)

        # `beats_paper` means that it beats the reference, which here is not the paper's protocol.
        if score.verdict.beats_paper and self.aim != PAPER_AIM:
            text = f"beats {self._reference_trial.policy.name}"
            return replace(score, verdict=replace(score.verdict, text=text))
        return score

    @cached_property
    def _reference(self) -> "_Reference | None":
        return _choose_reference(self.scenario, self.options)

    @property
    def _reference_trial(self) -> Trial:
        assert self._reference is not None
        return self._reference.trial

    def _score(self, trial: Trial) -> Score:
        """Measure in three stages: quiet, live and safety. Once a policy can no longer win, the
        later stages are brief."""
        live_effort = _LIVE_EFFORT * trial.effort
        if verdict := self._verdict_without_checks(trial.policy):
            live = trial.live(_LOSER_EFFORT if trial.policy.centralised else live_effort)
            return _score_with(trial, live, verdict)

        theta = self.scenario.theta
        quiet = trial.quiet
        checks = list(long_run_checks(quiet, self.reference_metrics, theta, self.aim))
        verdict = self._verdict(checks, unsettled=quiet.unsettled)

        live = trial.live(_LOSER_EFFORT if verdict.breaks else live_effort)
        if differs_live(self.scenario):
            checks += long_run_checks(live, self.reference_live, theta, self.aim, live=True)
        unsettled = quiet.unsettled or live.unsettled
        verdict = self._verdict(checks, unsettled=unsettled)

        may_win = verdict.kind in ("wins", "close")
        safety = trial.safety(max(trial.effort, CONTENDER_EFFORT) if may_win else _LOSER_EFFORT)
        checks += safety_checks(safety, self.reference_safety(trial.window), theta)
        disturbances = trial.worst_disturbances()
        verdict = self._verdict(checks, unsettled=unsettled, disturbances=disturbances)
        return _score_with(trial, live, verdict)

    def _verdict(
        self, checks: list[Check], *, unsettled: bool, disturbances: Mapping[str, str] | None = None
    ) -> Verdict:
        present = without_absent(checks, _optional_keys(self.scenario))
        return verdict_of(present, self.aim, unsettled=unsettled, disturbances=disturbances or {})

    def _verdict_without_checks(self, policy: Policy) -> Verdict | None:
        """The verdict of a policy that is not compared with the reference, and None for others."""
        if self.is_reference(policy):
            return _THE_REFERENCE
        if policy.centralised:
            return _CENTRALISED
        if policy.uses_identities:
            return _USES_IDENTITIES
        if self.reference is None:
            return _NO_REFERENCE
        return None


@dataclass(frozen=True)
class _ScenarioKey:
    """A scenario as the key of a cache. It compares by a digest of its values and its code."""

    digest: str
    scenario: Scenario = field(compare=False)


@lru_cache(maxsize=_MAX_CACHED_SCORECARDS)
def cached_scorecard(key: _ScenarioKey) -> Scorecard:
    """The cache behind `Scorecard.of`."""
    return Scorecard(key.scenario, EvaluationOptions())


def _score_with(trial: Trial, live: Metrics, verdict: Verdict) -> Score:
    """The safety metrics are those that the trial has measured, or else are measured now."""
    return Score(
        metrics=trial.quiet,
        live=live,
        verdict=verdict,
        safety=trial.safety(),
        recovery=trial.safety_simulation().recovery,
    )


def _optional_keys(scenario: Scenario) -> set[str]:
    """The metrics that need not exist: turns, and the delays of traffic that may never come."""
    has_custom_traffic = scenario.traffic is not None
    levels = enumerate(scenario.level_rates, start=1)
    absent_levels = [level for level, rate in levels if has_custom_traffic or rate == 0]

    keys = {*TURN_KEYS, *map(level_key, absent_levels)}
    if len(absent_levels) == len(scenario.level_rates):
        keys |= {"d_crit", "delay_tail"}
    return keys


@dataclass(frozen=True)
class _Reference:
    """The protocol to beat in a scenario, and the metric in which to beat it."""

    trial: Trial
    aim: Aim


@dataclass(frozen=True, kw_only=True)
class _ReferenceChoice:
    """A protocol that can be the reference. It holds the factories themselves, since a user may
    have registered another policy under its name."""

    name: str
    on_one_channel: Callable[[Scenario], Policy]
    on_several_channels: Callable[[Scenario], Policy]
    aim: Aim

    def reference_for(self, scenario: Scenario, options: EvaluationOptions) -> _Reference:
        if scenario.n_channels > 1:
            policy = self.on_several_channels(scenario)
        else:
            policy = renamed(self.on_one_channel(scenario), self.name)
        return _Reference(Trial(policy, scenario, options, _REFERENCE_EFFORT), self.aim)


_ENHANCED = _ReferenceChoice(
    name=PAPER,
    on_one_channel=enhanced,
    on_several_channels=enhanced_split,
    aim=PAPER_AIM,
)
_SPLITTING = _ReferenceChoice(
    name=BEYOND_THE_PAPER,
    on_one_channel=splitting,
    on_several_channels=planned_splitting,
    aim="d_crit",
)


def _choose_reference(scenario: Scenario, options: EvaluationOptions) -> _Reference | None:
    """Take `enhanced` where it copes with the traffic, and otherwise `splitting`."""
    # Only a simulation can tell whether the messages of custom traffic pile up.
    may_have_few_critical = scenario.most_critical <= 2 or scenario.max_critical is None
    paper_has_a_rule = may_have_few_critical and scenario.priorities == 1

    if paper_has_a_rule:
        reference = _ENHANCED.reference_for(scenario, options)
        if not runs_on(reference.trial.policy, scenario):
            return None
        if not _jams(reference.trial):
            return reference

    reference = _SPLITTING.reference_for(scenario, options)
    if not runs_on(reference.trial.policy, scenario):
        return None
    no_message_ever_comes = math.isnan(reference.trial.quiet.d_crit)
    if no_message_ever_comes and not paper_has_a_rule:
        return _ENHANCED.reference_for(scenario, options)
    return reference


def _jams(trial: Trial) -> bool:
    """Whether several critical users kept colliding until the simulation ended."""
    scenario = trial.scenario
    min_delay, _ = trial.quiet.interval("d_crit")
    never_ends = math.isinf(trial.quiet.d_crit) and min_delay > _JAM_FAIR_WAITS * scenario.fair_wait
    return scenario.most_critical > 1 and never_ends
