"""One policy's line in a ranking."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from operator import getitem
from typing import Any

from macmem_baselines.judging.checks import LIVE, Check, Estimates, estimate_of, judged_keys
from macmem_baselines.judging.scorecard import PAPER, Score
from macmem_baselines.judging.verdict import Verdict
from macmem_env.metrics.definitions import JAIN_KEYS, definition_of
from macmem_env.metrics.intervals import Estimate
from macmem_env.metrics.result import Metrics
from macmem_env.policies.base import Policy
from macmem_env.scenarios.model import Scenario

_FEW = 6  # policies, which a picture can all tell apart
COLUMNS = ("c_norm", "live c_norm", "d_crit", "d_max", "f_norm", "access_delay", *JAIN_KEYS)
HEADLINES = ("c_norm", "live c_norm", "d_crit", "jain_short")  # shown beside the three answers


def meaning_of(column: str) -> str:
    if column.startswith(LIVE):
        return f"{column.removeprefix(LIVE)} while critical events keep arriving"
    return definition_of(column).meaning.replace("`", "")


@dataclass(frozen=True)
class Row:
    policy: Policy
    metrics: Metrics
    verdict: Verdict
    live: Metrics
    own: bool = False  # the user asked for it
    conduct: Estimates = field(default_factory=dict)
    recovery: dict[str, dict[str, Estimate]] = field(default_factory=dict)  # by disturbance

    @classmethod
    def of(cls, policy: Policy, score: Score, own: bool = False) -> "Row":
        return cls(
            policy, score.metrics, score.verdict, score.live, own, score.conduct, score.recovery
        )

    @property
    def is_reference(self) -> bool:
        return self.verdict.kind == "ref"

    @property
    def is_judged(self) -> bool:
        return self.is_reference or not (self.policy.centralised or self.policy.uses_identities)

    def behind(self, column: str) -> tuple[Metrics, str]:
        """The metrics and the key that a column, or the name of a limit, stands for."""
        key = column.removeprefix(LIVE)
        return self.metrics if key == column else self.live, key

    def judged_metrics(self) -> Iterator[tuple[str, Estimate, Check | None]]:
        """Every figure of the verdict by name, with its check if the policy was judged on it."""
        figures = {key: estimate_of(self.metrics, key) for key in judged_keys(self.metrics)}
        if self.live is not self.metrics:
            figures |= {LIVE + key: estimate_of(self.live, key) for key in figures}
        checks = {check.name: check for check in self.verdict.checks}
        for name, figure in {**figures, **self.conduct}.items():
            yield name, figure, checks.get(name)

    def marks(self) -> dict[str, Any]:
        """Which of its metrics are unsettled or censored, in the quiet and live."""
        live = {f"live_{key}": value for key, value in self.live.marks().items()}
        return self.metrics.marks() | live

    def record(self) -> dict[str, Any]:
        figures = {column.replace(" ", "_"): getitem(*self.behind(column)) for column in COLUMNS}
        standing: dict[str, Any] = {"learned": self.policy.learned, "verdict": self.verdict.text}
        standing |= self.verdict.answers | {"reason": self.verdict.reason}
        return {
            "policy": self.policy.name,
            **figures,
            **self.metrics.extras,
            **standing,
            **self.marks(),
        }

    def to_dict(self) -> dict[str, Any]:
        return {
            "policy": self.policy.name,
            **self.metrics.to_dict(),
            "live": self.live.to_dict(),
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
            "recovery": {
                name: _values(figures) | {"ci95": _intervals(figures)}
                for name, figures in self.recovery.items()
            },
            "checks": list(map(_plain, self.verdict.checks)),
        }


@dataclass(frozen=True)
class Ranking:
    """What a `Comparison` holds."""

    scenario: Scenario
    seed: int
    rows: tuple[Row, ...]
    skipped: dict[str, str]
    reference: str | None = PAPER


def caution_on_interference(rows: Sequence[Row]) -> str:
    """Names the winners that clearly send into more of the primary users' slots than the reference
    does, if there are any."""
    reference = next((row.metrics for row in rows if row.is_reference), None)
    if reference is None or "interference" not in reference.extras:
        return ""
    most = reference.interval("interference")[1]
    louder = ", ".join(
        f"{row.policy.name} {row.metrics['interference']:.0%}"
        for row in rows
        if row.verdict.beats_paper and row.metrics.interval("interference")[0] > most
    )
    return louder and (
        "The verdict takes it that a packet does a primary user no harm. The reference sends in "
        f"{reference['interference']:.0%} of their slots, and these winners in more: {louder}."
    )


def stands_out(row: Row, rows: Sequence[Row]) -> bool:
    """Whether a picture of all these rows brings this one forward."""
    return row.own or row.is_reference or row.verdict.beats_paper or len(rows) <= _FEW


def _values(figures: Estimates) -> dict[str, Any]:
    return {key: figure.value for key, figure in figures.items()}


def _intervals(figures: Estimates) -> dict[str, tuple[float, float]]:
    return {key: (figure.low, figure.high) for key, figure in figures.items()}


def _plain(check: Check) -> dict[str, Any]:
    against = {"limit": check.limit, "reference": check.reference, "standing": check.standing}
    return {"name": check.name, "question": check.question, **vars(check.figure), **against}
