"""What every trainer returns."""

from dataclasses import dataclass, field
from typing import Any

from macmem_agents.limits import Limits
from macmem_baselines.judging.verdict import Verdict
from macmem_env.metrics.notebook import Tabular
from macmem_env.metrics.result import Metrics
from macmem_env.policies.base import Policy
from macmem_env.scenarios.model import Scenario


@dataclass(frozen=True)
class Result(Tabular):
    """What a run found: its best policy inside the limits, or else one that is not inside.

    Attributes:
        policy: The policy.
        metrics: The policy's metrics, on other seeds than those that selected it.
        limits: The limits that it had to keep to.
        missed: Every limit that it misses, including those on live traffic and safety.
        others: A `Result` for the policy in each further scenario of the run.
        verdict: The full verdict on the metrics, once the run is finished.
        scenario: The scenario in which the metrics were measured.
        curve: The learning curve, with a row for each evaluation on the way. A row has `steps`
            and the metrics, on the seed that selects a policy. Steps are user-steps, or for
            `synthesize` the finished stages of its search.

    Example:
        >>> import macmem
        >>> result = macmem.synthesize({"n_users": 3}, start="enhanced")
        >>> result.inside_limits, result.missed
        (True, ())
        >>> round(result.metrics.c_norm, 2)
        0.82
    """

    policy: Policy
    metrics: Metrics
    limits: Limits
    missed: tuple[str, ...] = ()
    others: tuple["Result", ...] = ()
    verdict: Verdict | None = None
    scenario: Scenario | None = None
    curve: tuple[dict[str, Any], ...] = field(default=(), kw_only=True, repr=False, compare=False)

    @property
    def inside_limits(self) -> bool:
        """Whether the policy misses no limit in any of the run's scenarios."""
        if self.missed or self.limits.broken_by(self.metrics):
            return False
        return all(other.inside_limits for other in self.others)

    def to_dict(self) -> dict[str, Any]:
        """The object that `macmem train --json` prints, less the verdict."""
        data = self.metrics.to_dict() | {
            "inside_limits": self.inside_limits,
            "limits": dict(self.limits),
            "missed": self.missed,
        }
        if self.others:
            data["others"] = [other.to_dict() for other in self.others]
        return data

    def records(self) -> list[dict[str, Any]]:
        """A row for each metric, with its interval and its limit."""
        limits = dict(self.limits)
        return [row | {"limit": limits.get(row["metric"], "")} for row in self.metrics.records()]
