"""The data of a ranking: a row for each policy, with its metrics and its verdict."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

from macmem_baselines.judging.checks import Check
from macmem_baselines.judging.criteria import Criteria
from macmem_baselines.judging.limits import Estimates
from macmem_baselines.judging.reference import PAPER, criteria_without_reference
from macmem_baselines.judging.scorecard import Score
from macmem_baselines.judging.standings import estimate_of
from macmem_baselines.judging.verdict import Verdict
from macmem_bench.ranking.columns import COLUMNS, QUIET_COLUMNS, Column, as_live_fields
from macmem_bench.ranking.headlines import headline_columns, subject_keys
from macmem_env.evaluation import measure
from macmem_env.metrics.intervals import Estimate
from macmem_env.metrics.result import Metrics
from macmem_env.metrics.tally import metric_keys
from macmem_env.policies.base import Policy
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.options import EvaluationOptions

NO_VERDICT = Verdict(beats_paper=False, text="not judged")


@dataclass(frozen=True, kw_only=True)
class RankingRow:
    """One policy in a ranking.

    Attributes:
        policy: The policy, under its name in the ranking.
        metrics: Its quiet metrics.
        live: Its metrics under live traffic, or None in a ranking without a verdict.
        conduct: Its safety metrics.
        recovery: Its metrics after each disturbance, by the disturbance's name.
        verdict: How it stands to the reference.
        criteria: By which it was held to the reference, if there was one.
        requested: Whether the user named or registered it, as opposed to a baseline that was added.
    """

    policy: Policy
    metrics: Metrics
    live: Metrics | None
    conduct: Estimates
    recovery: dict[str, dict[str, Estimate]]
    verdict: Verdict
    criteria: Criteria | None = field(default=None, repr=False, compare=False)
    requested: bool = False

    @classmethod
    def from_score(cls, policy: Policy, score: Score) -> Self:
        return cls(
            policy=policy,
            metrics=score.metrics,
            live=score.live,
            conduct=score.safety,
            recovery=score.recovery,
            verdict=score.verdict,
            criteria=score.criteria,
        )

    @classmethod
    def without_verdict(
        cls, policy: Policy, scenario: Scenario, options: EvaluationOptions
    ) -> Self:
        """A row with only the metrics of `evaluate`."""
        return cls(
            policy=policy,
            metrics=measure(policy, scenario, options),
            live=None,
            conduct={},
            recovery={},
            verdict=NO_VERDICT,
        )

    @property
    def is_reference(self) -> bool:
        return self.verdict.kind == "ref"

    @property
    def is_judged(self) -> bool:
        is_comparable = not (self.policy.centralised or self.policy.uses_identities)
        return self.is_reference or (is_comparable and self.verdict != NO_VERDICT)

    def metrics_for(self, column: Column) -> Metrics:
        """The quiet or the live metrics, whichever the column shows."""
        if not column.live:
            return self.metrics
        assert self.live is not None
        return self.live

    def breaks_limit(self, column: Column) -> bool:
        return column.name in self.verdict.breaks

    def judged_estimates(self, criteria: Criteria) -> dict[Column, Estimate]:
        """Every metric that a verdict looks at: the quiet, the live, and those of safety."""
        keys = criteria.long_run_keys
        estimates = {Column(key): estimate_of(self.metrics, key) for key in keys}
        if self.live is not None and self.live is not self.metrics:
            estimates |= {Column(key, live=True): estimate_of(self.live, key) for key in keys}
        safety_keys = [key for key in self.conduct if key in criteria.safety]
        return estimates | {Column(key): self.conduct[key] for key in safety_keys}

    def marks(self) -> dict[str, Any]:
        """The fields of a table that say which quiet and live metrics are unsettled or censored."""
        live_marks = self.live.mark_columns() if self.live else {}
        return self.metrics.mark_columns() | as_live_fields(live_marks)

    def record(self, first_columns: Sequence[Column]) -> dict[str, Any]:
        """The row as a flat record, for a data frame."""
        columns = [*first_columns, *(COLUMNS if self.live else QUIET_COLUMNS)]
        return {
            "policy": self.policy.name,
            **{column.field: self.metrics_for(column)[column.key] for column in columns},
            **self.metrics.extras,
            "learned": self.policy.learned,
            "verdict": self.verdict.text,
            **self.verdict.answers,
            "reason": self.verdict.reason,
            **self.marks(),
        }

    def to_dict(self) -> dict[str, Any]:
        """An entry of `rows` in `macmem bench --json`."""
        recovery = {
            disturbance: _values(estimates) | {"ci95": _intervals(estimates)}
            for disturbance, estimates in self.recovery.items()
        }
        return {
            "policy": self.policy.name,
            **self.metrics.to_dict(),
            "live": self.live.to_dict() if self.live else None,
            "learned": self.policy.learned,
            "centralised": self.policy.centralised,
            "uses_identities": self.policy.uses_identities,
            "beats_paper": self.verdict.beats_paper,
            "verdict": self.verdict.text,
            "breaks": self.verdict.breaks,
            "answers": self.verdict.answers,
            "reason": self.verdict.reason,
            "conduct": _values(self.conduct),
            "conduct_ci95": _intervals(self.conduct),
            "recovery": recovery,
            "checks": [_check_as_dict(check) for check in self.verdict.checks],
        }


@dataclass(frozen=True)
class Ranking:
    """The fields of a `Comparison`, for the modules that it imports to print and draw itself."""

    scenario: Scenario
    seed: int
    rows: tuple[RankingRow, ...]
    skipped: dict[str, str]
    reference: str | None = PAPER
    is_short: bool = False

    def explains(self, row: RankingRow) -> bool:
        """Whether the row gets more than its line. A short list's baselines do not."""
        return not self.is_short or row.requested or row.is_reference

    @cached_property
    def criteria(self) -> Criteria:
        """Those of the verdict or, without a reference, those that fit what was measured."""
        measured = [row.metrics.extras for row in self.rows]
        return self.rows[0].criteria or criteria_without_reference(self.scenario, measured)

    @property
    def aim(self) -> str:
        """The metric by which it is sorted, and in which a winner beats the reference."""
        return self.criteria.aim

    @property
    def better(self) -> str:
        """Whether a `lower` or a `higher` value of the aim is better."""
        return str(self.criteria.definitions[self.aim].better)

    @property
    def has_verdict(self) -> bool:
        return self.rows[0].verdict != NO_VERDICT

    @property
    def headlines(self) -> list[Column]:
        """The few columns that tell most. Only a ranking with a verdict has a live one."""
        columns = headline_columns(self.criteria)
        return [column for column in columns if self.has_verdict or not column.live]

    @property
    def leading_columns(self) -> list[Column]:
        """The headlines, and then all other metrics that the scenario limits or adds."""
        subjects = map(Column, subject_keys(self.criteria))
        return list(dict.fromkeys([*self.headlines, *subjects, *self.variant_columns]))

    @property
    def measured_columns(self) -> list[Column]:
        """For a ranking without a verdict: the leading metrics, and then the usual ones."""
        return list(dict.fromkeys([*self.leading_columns, *self.usual_columns]))

    @property
    def usual_columns(self) -> list[Column]:
        """The quiet metrics of every ranking, less a critical delay that the scenario lacks."""
        keys = metric_keys(self.scenario)
        return [column for column in QUIET_COLUMNS if column.key in keys]

    @property
    def variant_columns(self) -> list[Column]:
        """The metrics that the scenario adds to the standard ones, with those of its models."""
        return [Column(key) for key in self.rows[0].metrics.extras]


def _values(estimates: Estimates) -> dict[str, Any]:
    return {key: estimate.value for key, estimate in estimates.items()}


def _intervals(estimates: Estimates) -> dict[str, tuple[float, float]]:
    return {key: (estimate.low, estimate.high) for key, estimate in estimates.items()}


def _check_as_dict(check: Check) -> dict[str, Any]:
    return {
        "name": check.name,
        "question": check.question,
        "value": check.figure.value,
        "low": check.figure.low,
        "high": check.figure.high,
        "limit": check.limit,
        "reference": check.reference,
        "standing": check.standing,
    }
