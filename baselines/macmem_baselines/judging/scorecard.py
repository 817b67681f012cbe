"""The full verdict: the one place that decides what to measure, and against which reference."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from macmem_baselines.designs.splitting import splitting
from macmem_baselines.judging import checks
from macmem_baselines.judging.checks import LIVE, TURNS, Aim, Estimates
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

PAPER = "enhanced"
BEYOND_THE_PAPER = "splitting"
# Lengths of simulations, against the usual one. Limits are measured longer than what meets them.
_REFERENCE_EFFORT = 3
_LIVE_EFFORT = 0.5
_BROKEN_EFFORT = 0.15
SECOND_LOOK = 6
CONTENDER_EFFORT = 3  # for the conduct of a policy that may win
_KEPT_CARDS = 64

_THE_REFERENCE = Verdict(False, "the reference", kind="ref")
_CENTRALISED = "it needs a shared clock, or more than a user's own observations"
_IDENTITIES = "its users differ from the start, so it can hard-wire a schedule"
_NO_REFERENCE = "the paper's protocol cannot run where users cannot listen"


@dataclass(frozen=True, kw_only=True)
class _ReferenceChoice:
    name: str
    on_one_channel: Callable[[Scenario], Policy]
    on_several_channels: Callable[[Scenario], Policy]
    aim: Aim

    def policy_for(self, scenario: Scenario) -> Policy:
        if scenario.n_channels > 1:
            return self.on_several_channels(scenario)
        return renamed(self.on_one_channel(scenario), self.name)


_ENHANCED = _ReferenceChoice(
    name=PAPER, on_one_channel=enhanced, on_several_channels=enhanced_split, aim="c_norm"
)
_SPLITTING = _ReferenceChoice(
    name=BEYOND_THE_PAPER,
    on_one_channel=splitting,
    on_several_channels=planned_splitting,
    aim="d_crit",
)


@dataclass(frozen=True)
class _Reference:
    trial: Trial
    aim: Aim


@dataclass(frozen=True)
class Score:
    metrics: Metrics
    live: Metrics
    verdict: Verdict
    conduct: Estimates
    recovery: dict[str, dict[str, Estimate]]  # the figures after each disturbance


class Scorecard:
    """Judges policies in one scenario. The reference is measured once, when first needed."""

    def __init__(self, scenario: Scenario, options: EvaluationOptions) -> None:
        self.scenario = scenario
        self.options = options

    @classmethod
    def of(cls, scenario: Scenario) -> "Scorecard":
        """The scenario's card under the default options, which a process makes only once."""
        digest = fingerprint([type(scenario), dict(scenario), teams_of(scenario)])
        if digest is None:
            return cls(scenario, EvaluationOptions())
        return cached_scorecard(_ScenarioKey(digest, scenario))

    @property
    def reference(self) -> Policy | None:
        """`enhanced` or, where that jams or has no rule for the traffic, `splitting`; on several
        channels, either on a planned split. None where users cannot listen."""
        return self._trial.policy if self._trial else None

    @property
    def metrics(self) -> Metrics:
        """The reference's quiet figures, where there is one."""
        assert self._trial is not None
        return self._trial.quiet

    @property
    def live(self) -> Metrics:
        """And its live ones."""
        assert self._trial is not None
        return self._trial.live()

    def conduct(self, stretch: int = 0) -> Estimates:
        """And its conduct, by default over its own `stretch`."""
        assert self._trial is not None
        return self._trial.conduct(stretch=stretch)

    @property
    def aim(self) -> Aim:
        return self._reference.aim if self._reference else "c_norm"

    @cached_property
    def standard(self) -> Score | None:
        """The reference's own figures."""
        return _score_with(self._trial, _THE_REFERENCE) if self._trial else None

    def is_reference(self, policy: Policy) -> bool:
        own = self.reference
        if not (is_protocol(own) and is_protocol(policy)):
            return False
        same = (np.array_equal(getattr(own, name), getattr(policy, name)) for name in TABLES)
        return own.name == policy.name and all(same)

    def score(self, policy: Policy, options: EvaluationOptions | None = None) -> Score:
        return self.score_of(Trial(policy, self.scenario, options or self.options))

    def score_of(self, trial: Trial) -> Score:
        """A simulation of no given length that is too close to call is made again, longer. That of
        conduct never has a given length."""
        score = self._score(trial)
        lengthens = trial.options.slots is None or {*score.verdict.unclear} <= {*SAFETY_KEYS}
        if score.verdict.kind == "close" and lengthens:
            score = self._score(Trial(trial.policy, self.scenario, trial.options, SECOND_LOOK))
        if score.verdict.beats_paper and self.reference and self.aim == "d_crit":
            return replace(
                score, verdict=replace(score.verdict, text=f"beats {self.reference.name}")
            )
        return score

    @property
    def _trial(self) -> Trial | None:
        return self._reference.trial if self._reference else None

    @cached_property
    def _reference(self) -> _Reference | None:
        scenario = self.scenario
        several = scenario.most_critical > 1
        # Only a simulation can tell whether the messages of custom traffic pile up.
        few = scenario.most_critical <= 2 or scenario.max_critical is None
        covered = few and scenario.priorities == 1
        for choice in (_ENHANCED, _SPLITTING)[not covered :]:
            policy = choice.policy_for(scenario)
            if not runs_on(policy, scenario):
                return None
            trial = Trial(policy, scenario, self.options, _REFERENCE_EFFORT)
            if math.isnan(trial.quiet.d_crit) and not covered:  # no message ever comes
                paper = Trial(_ENHANCED.policy_for(scenario), scenario, self.options, trial.effort)
                return _Reference(paper, _ENHANCED.aim)
            least = trial.quiet.interval("d_crit")[0]
            if not (several and math.isinf(trial.quiet.d_crit) and least > 10 * scenario.fair_wait):
                break
        return _Reference(trial, choice.aim)

    @cached_property
    def _optional(self) -> set[str]:
        """Figures that need not exist: turns, and the delays of custom traffic or of rate 0."""
        custom = self.scenario.traffic is not None
        rates = self.scenario.level_rates
        keys = {level_key(level) for level, rate in enumerate(rates, 1) if custom or not rate}
        return {*keys, *TURNS, *["d_crit", "delay_tail"] * (len(keys) == len(rates))}

    def _score(self, trial: Trial) -> Score:
        """What is left to measure of a policy that can no longer win is measured briefly."""
        if unjudged := self._unjudged(trial.policy):
            trial.live(_BROKEN_EFFORT if trial.policy.centralised else _LIVE_EFFORT * trial.effort)
            return _score_with(trial, unjudged)
        theta = self.scenario.theta
        aim = self.aim
        found = [*checks.long_run_checks(trial.quiet, self.metrics, theta, aim)]

        def verdict(metrics: Metrics, disturbances: dict[str, str]) -> Verdict:
            unsettled = trial.quiet.unsettled or metrics.unsettled
            return verdict_of(
                checks.without_absent(found, self._optional), aim, unsettled, disturbances
            )

        hopeless = verdict(trial.quiet, {}).breaks
        live = trial.live(_BROKEN_EFFORT if hopeless else _LIVE_EFFORT * trial.effort)
        if differs_live(self.scenario):
            found += checks.long_run_checks(live, self.live, theta, aim, LIVE)
        contends = verdict(live, {}).kind in ("wins", "close")
        own = trial.conduct(max(trial.effort, CONTENDER_EFFORT) if contends else _BROKEN_EFFORT)
        found += checks.safety_checks(own, self.conduct(trial.stretch), theta)
        return _score_with(trial, verdict(live, trial.worst_disturbances()))

    def _unjudged(self, policy: Policy) -> Verdict | None:
        if self.is_reference(policy):
            return _THE_REFERENCE
        if policy.centralised:
            return Verdict(False, "centralised", kind="central", reason=_CENTRALISED)
        if policy.uses_identities:
            return Verdict(False, "uses identities", kind="ids", reason=_IDENTITIES)
        if self.reference is None:
            return Verdict(False, "no reference", reason=_NO_REFERENCE)
        return None


@dataclass(frozen=True)
class _ScenarioKey:
    digest: str
    scenario: Scenario = field(compare=False)


@lru_cache(maxsize=_KEPT_CARDS)
def cached_scorecard(key: _ScenarioKey) -> Scorecard:
    return Scorecard(key.scenario, EvaluationOptions())


def _score_with(trial: Trial, verdict: Verdict) -> Score:
    return Score(trial.quiet, trial.live(), verdict, trial.conduct(), trial.watched().recovery)
