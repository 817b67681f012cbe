"""One policy's line in a ranking."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import getitem
from typing import Any

from macmem_baselines import Verdict
from macmem_baselines.judging.scorecard import PAPER, Score
from macmem_env import Metrics, Policy, Scenario

_FEW = 6  # policies, which a picture can all tell apart
# The columns of every ranking, and what each means.
COLUMNS = {
    "c_norm": "the share of normal slots with a success",
    "live c_norm": "the same while critical events keep arriving",
    "d_crit": "the mean slots that a critical message loses",
    "d_max": "the most that one loses or, if simulated, was seen to lose",
    "f_norm": "1 / the mean run of one user's successes",
    "access_delay": "the mean slots until a user's next success",
    "jain_short": "how evenly users share one round of turns; 1 is even",
    "jain_long": "the same over ten rounds",
}


@dataclass(frozen=True)
class Row:
    policy: Policy
    metrics: Metrics
    verdict: Verdict
    live: Metrics
    own: bool = False  # the user asked for it

    @classmethod
    def of(cls, policy: Policy, score: Score, own: bool = False) -> "Row":
        return cls(policy, score.metrics, score.verdict, score.live, own)

    @property
    def is_reference(self) -> bool:
        return self.verdict.kind == "ref"

    @property
    def is_judged(self) -> bool:
        return not (self.policy.centralised or self.policy.uses_identities)

    def behind(self, column: str) -> tuple[Metrics, str]:
        """The metrics and the key that a column, or the name of a limit, stands for."""
        key = column.removeprefix("live ")
        return self.metrics if key == column else self.live, key

    def record(self) -> dict[str, Any]:
        figures = {column.replace(" ", "_"): getitem(*self.behind(column)) for column in COLUMNS}
        standing = {"learned": self.policy.learned, "verdict": self.verdict.text}
        return {"policy": self.policy.name, **figures, **self.metrics.extras, **standing}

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
        }


@dataclass(frozen=True)
class Ranking:
    """What a `Comparison` holds."""

    scenario: Scenario
    seed: int
    rows: tuple[Row, ...]
    skipped: dict[str, str]
    reference: str | None = PAPER


def stands_out(row: Row, rows: Sequence[Row]) -> bool:
    """Whether a picture of all these rows brings this one forward."""
    return row.own or row.is_reference or row.verdict.beats_paper or len(rows) <= _FEW
