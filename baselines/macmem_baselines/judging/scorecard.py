"""The full verdict: the one place that decides what to measure, and against which reference."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from macmem_baselines.judging.trial import Trial
from macmem_baselines.judging.verdict import Figures, Verdict, conduct_limits, judge, misconduct
from macmem_env import Metrics, Policy, Scenario, load_policy
from macmem_env.measuring import Options
from macmem_env.plugins import is_protocol, runs_on, teams_of
from macmem_env.storage import fingerprint

PAPER, BEYOND_THE_PAPER = "enhanced", "splitting"
# Lengths of simulations, against the usual one. Limits are measured longer than what meets them.
_REFERENCE_EFFORT, _LIVE_EFFORT, _BROKEN_EFFORT, _SECOND_LOOK = 3, 0.5, 0.15, 6


@dataclass(frozen=True)
class Score:
    metrics: Metrics
    live: Metrics
    verdict: Verdict


@lru_cache(64)
def _shelf(_key: str) -> dict[str, "Scorecard"]:
    return {}


class Scorecard:
    """Judges policies in one scenario. The reference is measured once, when first needed."""

    def __init__(self, scenario: Scenario, options: Options) -> None:
        self.scenario, self.options = scenario, options

    @classmethod
    def of(cls, scenario: Scenario) -> "Scorecard":
        """The scenario's card under the default options, which a process makes only once."""
        key = fingerprint([type(scenario), dict(scenario), teams_of(scenario)])
        card = cls(scenario, Options())
        return card if key is None else _shelf(key).setdefault(key, card)

    @property
    def reference(self) -> Policy | None:
        """`enhanced` or, where that jams or has no rule for the traffic, `splitting`. None where
        users cannot listen."""
        return self._trial.policy if self._trial else None

    @property
    def metrics(self) -> Metrics:
        """The reference's quiet figures, where there is one."""
        assert self._trial is not None
        return self._trial.quiet

    @property
    def aim(self) -> Literal["c_norm", "d_crit"]:
        beyond = self.reference is not None and self.reference.name == BEYOND_THE_PAPER
        return "d_crit" if beyond else "c_norm"

    @cached_property
    def standard(self) -> Score | None:
        """The reference's own figures."""
        trial, verdict = self._trial, Verdict(False, "the reference", kind="ref")
        return Score(trial.quiet, trial.live(), verdict) if trial else None

    @cached_property
    def conduct_limits(self) -> Figures:
        assert self._trial is not None
        return conduct_limits(self._trial.conduct, self.scenario.theta)

    def is_reference(self, policy: Policy) -> bool:
        own = self.reference
        if not (is_protocol(own) and is_protocol(policy)):
            return False
        tables = ("transmit", "next", "start")
        same = (np.array_equal(getattr(own, name), getattr(policy, name)) for name in tables)
        return own.name == policy.name and all(same)

    def score(self, policy: Policy, options: Options | None = None) -> Score:
        return self.score_of(Trial(policy, self.scenario, options or self.options))

    def score_of(self, trial: Trial) -> Score:
        """A simulation of no given length that is too close to call is made again, longer."""
        score = self._score(trial)
        if self.standard and self.is_reference(trial.policy):
            return replace(score, verdict=self.standard.verdict)
        if trial.options.slots is None and score.verdict.kind == "close":
            score = self._score(Trial(trial.policy, self.scenario, trial.options, _SECOND_LOOK))
        if not score.verdict.beats_paper:
            return score
        if loss := misconduct(trial.conduct, self.conduct_limits):
            return replace(score, verdict=loss)
        if self.aim == "d_crit":
            return replace(score, verdict=replace(score.verdict, text=f"beats {BEYOND_THE_PAPER}"))
        return score

    @cached_property
    def _trial(self) -> Trial | None:
        scenario, several = self.scenario, self.scenario.most_critical > 1
        covered = scenario.most_critical <= 2 and scenario.priorities == 1
        for name in (PAPER, BEYOND_THE_PAPER)[not covered :]:
            policy = load_policy(name, scenario)
            if not runs_on(policy, scenario):
                return None
            trial = Trial(policy, scenario, self.options, _REFERENCE_EFFORT)
            least = trial.quiet.interval("d_crit")[0]
            if not (several and math.isinf(trial.quiet.d_crit) and least > 10 * scenario.fair_wait):
                break
        return trial

    def _score(self, trial: Trial) -> Score:
        policy, metrics = trial.policy, trial.quiet
        hopeless = policy.centralised or bool(self._verdict(policy, metrics, None).breaks)
        live = trial.live(_BROKEN_EFFORT if hopeless else _LIVE_EFFORT * trial.effort)
        return Score(metrics, live, self._verdict(policy, metrics, live))

    def _verdict(self, policy: Policy, metrics: Metrics, live: Metrics | None) -> Verdict:
        if policy.centralised:
            return Verdict(False, "centralised", kind="central")
        if policy.uses_identities:
            return Verdict(False, "uses identities", kind="ids")
        if self.standard is None:
            return Verdict(False, "no reference")
        quiet, in_use, theta = self.standard.metrics, self.standard.live, self.scenario.theta
        return judge(metrics, quiet, live=live, live_reference=in_use, theta=theta, aim=self.aim)
