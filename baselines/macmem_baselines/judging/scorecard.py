"""The full verdict: the one place that decides what to measure of a policy, and for how long."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

from macmem_baselines.judging.checks import Check, long_run_checks, safety_checks, without_absent
from macmem_baselines.judging.criteria import Criteria
from macmem_baselines.judging.limits import Estimates, eased_keys, safety_limits, tightened_keys
from macmem_baselines.judging.reference import Reference, choose_reference, load_reference
from macmem_baselines.judging.shares import share_checks
from macmem_baselines.judging.trial import Trial, differs_live
from macmem_baselines.judging.verdict import EASED, Verdict, verdict_of
from macmem_env.files.fingerprint import fingerprint
from macmem_env.metrics.definitions import SAFETY_KEYS
from macmem_env.metrics.intervals import Estimate
from macmem_env.metrics.result import Metrics
from macmem_env.policies.base import Policy
from macmem_env.policies.runner import teams_of
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.options import EvaluationOptions

# Lengths of simulations, as multiples of the usual one.
_LIVE_EFFORT = 0.5
_LOSER_EFFORT = 0.15  # for what is left to measure of a policy that can no longer win
CONTENDER_EFFORT = 3  # for the safety metrics of a policy that may win
SECOND_LOOK_EFFORT = 6  # where the first look was too close to call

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
    reason="the paper's protocol cannot run where users cannot listen; name another reference",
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
        criteria: By which policies are held to the reference, if there is one.
    """

    metrics: Metrics
    live: Metrics
    verdict: Verdict
    safety: Estimates
    recovery: dict[str, dict[str, Estimate]]
    criteria: Criteria | None


class Scorecard:
    """Judges policies in one scenario. The reference is measured once, when first needed."""

    def __init__(self, scenario: Scenario, options: EvaluationOptions) -> None:
        self.scenario = scenario
        self.options = options

    @classmethod
    def of(cls, scenario: Scenario) -> "Scorecard":
        """The scenario's scorecard under the default options. Equal scenarios share one."""
        reference = None if scenario.reference is None else load_reference(scenario)
        digest = fingerprint([type(scenario), dict(scenario), teams_of(scenario), reference])
        if digest is None:  # there is no telling which scenarios are equal to this one
            return cls(scenario, EvaluationOptions())
        return cached_scorecard(_ScenarioKey(digest, scenario))

    @property
    def reference(self) -> Policy | None:
        """The policy to beat, or None where users cannot listen and the scenario names none."""
        return self._reference.policy if self._reference else None

    @property
    def criteria(self) -> Criteria:
        """By which policies are held to the reference. There must be one."""
        assert self._reference is not None
        return self._reference.criteria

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
        return self._score_with(self._reference_trial, self.reference_live, self._own_verdict)

    def is_reference(self, policy: Policy) -> bool:
        return self._reference is not None and self._reference.is_policy(policy)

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
        return score

    @cached_property
    def _reference(self) -> Reference | None:
        return choose_reference(self.scenario, self.options)

    @cached_property
    def _own_verdict(self) -> Verdict:
        """The reference's, which says so if it owes its aim to a limit that it need not keep."""
        missed = tightened_keys(self.criteria, self.reference_safety(), self.reference_metrics)
        if not missed:
            return _THE_REFERENCE
        reason = (
            f"it misses the given limit on {' and '.join(missed)} itself, and may thus be out of "
            "reach; name a reference that keeps it for a fair contest"
        )
        return replace(_THE_REFERENCE, reason=reason)

    @cached_property
    def _opponent(self) -> str:
        """What the verdict calls the reference."""
        assert self._reference is not None
        return "the paper" if self._reference.is_the_paper else "the reference"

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
            return self._score_with(trial, live, verdict)

        criteria = self.criteria
        quiet = trial.quiet
        checks = list(long_run_checks(criteria, quiet, self.reference_metrics))
        checks += share_checks(criteria, quiet, self.reference_metrics)
        verdict = self._verdict(checks, unsettled=quiet.unsettled)

        live = trial.live(_LOSER_EFFORT if verdict.breaks else live_effort)
        if differs_live(self.scenario):
            checks += long_run_checks(criteria, live, self.reference_live, live=True)
        unsettled = quiet.unsettled or live.unsettled
        verdict = self._verdict(checks, unsettled=unsettled)

        may_win = verdict.kind in ("wins", "close")
        safety = trial.safety(max(trial.effort, CONTENDER_EFFORT) if may_win else _LOSER_EFFORT)
        reference_safety = self.reference_safety(trial.window)
        limits = safety_limits(criteria, reference_safety, self.reference_metrics)
        checks += safety_checks(criteria, safety, reference_safety, limits)
        disturbances = trial.worst_disturbances()
        verdict = self._verdict(checks, unsettled=unsettled, disturbances=disturbances)

        if verdict.beats_paper and eased_keys(criteria, reference_safety, self.reference_metrics):
            verdict = replace(verdict, text=verdict.text + EASED)
        return self._score_with(trial, live, verdict)

    def _score_with(self, trial: Trial, live: Metrics, verdict: Verdict) -> Score:
        """The safety metrics are those that the trial has measured, or else are measured now."""
        return Score(
            metrics=trial.quiet,
            live=live,
            verdict=verdict,
            safety=trial.safety(),
            recovery=trial.safety_simulation().recovery,
            criteria=self._reference.criteria if self._reference else None,
        )

    def _verdict(
        self, checks: list[Check], *, unsettled: bool, disturbances: Mapping[str, str] | None = None
    ) -> Verdict:
        present = without_absent(checks, self.criteria.optional_keys)
        return verdict_of(
            present, self._opponent, unsettled=unsettled, disturbances=disturbances or {}
        )

    def _verdict_without_checks(self, policy: Policy) -> Verdict | None:
        """The verdict of a policy that is not compared with the reference, and None for others."""
        if self.is_reference(policy):
            return self._own_verdict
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
