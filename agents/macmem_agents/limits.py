"""The limits under which a policy is learned."""

import math
from typing import Annotated

from pydantic import Field

from macmem_baselines.verdict import LIMITED, ROUNDING
from macmem_env import MacMemError, Metrics, evaluate, load_policy, load_scenario
from macmem_env.policies.base import runs_on
from macmem_env.scenario_file import ScenarioLike
from macmem_env.validation import Model, Positive


class Limits(Model):
    """The most `d_crit` and `access_delay`, and the least `f_norm`, that a policy may have."""

    d_crit: Positive
    f_norm: Annotated[Positive, Field(le=1)]
    access_delay: Positive

    @classmethod
    def of(
        cls,
        scenario: ScenarioLike = None,
        eta: float | None = None,
        max_access_delay: float | None = None,
    ) -> "Limits":
        """The figures of `enhanced` in the scenario, except where a limit is given. Where
        `enhanced` cannot run, they are its figures under the paper's feedback."""
        setting = load_scenario(scenario)
        if not runs_on(load_policy("enhanced", setting), setting):
            setting = setting.replace(feedback="paper")
        paper = evaluate("enhanced", setting)
        limits = {key: paper.interval(key)[sign > 0] for key, sign in LIMITED.items()}
        for key, given, flag in (
            ("d_crit", eta, "eta"),
            ("access_delay", max_access_delay, "max_access_delay"),
        ):
            if given is not None:
                limits[key] = given
            elif not 0 < paper[key] < math.inf:
                raise MacMemError(f"enhanced has {key} {paper[key]:g} here; give {flag} instead")
        return cls(**limits)

    def excess(self, metrics: Metrics) -> dict[str, float]:
        """How far each figure is beyond its limit, as a logarithm of their ratio: negative when
        inside. A simulated figure counts by the worse end of its interval."""
        return {
            key: self.excess_of(key, metrics.interval(key)[sign < 0])
            for key, sign in LIMITED.items()
        }

    def excess_of(self, key: str, value: float) -> float:
        if math.isnan(value):
            return math.inf
        return LIMITED[key] * math.log(getattr(self, key) / min(max(value, 1e-12), 1e300))

    def broken_by(self, metrics: Metrics) -> list[str]:
        """The limits that `metrics` does not clear."""
        return [key for key, excess in self.excess(metrics).items() if excess > ROUNDING]
