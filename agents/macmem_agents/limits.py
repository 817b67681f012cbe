"""The limits under which a policy is learned."""

import math
from collections.abc import Generator
from typing import Annotated, Any

from pydantic import Field

from macmem_baselines.judging.checks import estimate_of, limits_of, standing
from macmem_baselines.judging.scorecard import Scorecard
from macmem_baselines.paper.optimal import design
from macmem_env.errors import MacMemError
from macmem_env.files.validation import Count, FrozenModel, Positive
from macmem_env.metrics.definitions import sign_of
from macmem_env.metrics.intervals import Estimate
from macmem_env.metrics.result import Metrics
from macmem_env.scenarios.loading import ScenarioLike, load_scenario
from macmem_env.scenarios.model import Scenario

_STRICTEST = 0.05
Share = Annotated[Positive, Field(le=1)]


class Limits(FrozenModel):
    """What a learned policy must keep to. A limit of None does not apply.

    Attributes:
        d_crit: The most.
        f_norm: The least.
        access_delay: The most.
        jain_short: The least. With it, training also holds a policy to the rest of the scorecard,
            such as live traffic, in proportion to these limits.
        jain_long: The least.
        c_norm: The least. With it, the aim is the lowest `d_crit`, not the highest `c_norm`.
        d_max: The most.
    """

    d_crit: Positive | None = None
    f_norm: Share
    access_delay: Positive
    jain_short: Share | None = None
    jain_long: Share | None = None
    c_norm: Share | None = None
    d_max: Count | None = None

    @classmethod
    def of(
        cls,
        scenario: ScenarioLike = None,
        eta: float | None = None,
        max_access_delay: float | None = None,
        max_delay: int | None = None,
        min_c_norm: float | None = None,
    ) -> "Limits":
        """The limits of the verdict in a scenario, except where one is given.

        Args:
            scenario: Anything that `load_scenario` takes. Where users cannot listen, the limits
                are those under the paper's feedback.
            eta: The limit on `d_crit`.
            max_access_delay: The limit on `access_delay`.
            max_delay: The limit on `d_max`.
            min_c_norm: The limit on `c_norm`.
        """
        setting = load_scenario(scenario)
        if max_delay and (changed := setting.departures()):
            raise MacMemError(f"max_delay: it holds on the plain channel, not with {changed[0]}")
        card = scorecard_for(setting)
        assert card.reference is not None
        found = limits_of(card.metrics, setting.theta, card.aim)
        found["d_crit"] = estimate_of(card.metrics, "d_crit")
        keys = found.keys() & cls.model_fields.keys()
        limits: dict[str, Any] = {key: _strict(key, found[key], setting) for key in keys}
        given = {"d_crit": eta, "access_delay": max_access_delay}
        given |= {"d_max": max_delay, "c_norm": min_c_norm}
        limits |= {key: value for key, value in given.items() if value is not None}
        for key, flag in (("d_crit", "eta"), ("access_delay", "max_access_delay")):
            if limits[key] is None:
                figure = f"{key} {found[key].value:g}"
                where = "for a lone user" if setting.n_users == 1 else "here"
                raise MacMemError(
                    f"{card.reference.name} has {figure} {where}; give {flag} instead"
                )
        return cls(**limits)

    @property
    def most_delay(self) -> float:
        """The limit on `d_crit`, which is infinite if there is none."""
        return self.d_crit or math.inf

    def __iter__(self) -> Generator[tuple[str, Any], None, None]:
        return (pair for pair in super().__iter__() if pair[1] is not None)

    def excess(self, metrics: Metrics) -> dict[str, float]:
        """How far each metric is beyond its limit, as a logarithm of their ratio: negative when
        inside. A simulated metric counts by the worse end of its interval."""
        return {key: self.excess_of(key, worse_end(metrics, key)) for key, _ in self}

    def excess_of(self, key: str, value: float) -> float:
        """The same for one metric."""
        return excess(key, value, getattr(self, key))

    def broken_by(self, metrics: Metrics) -> list[str]:
        """The limits that `metrics` does not clear, by the rules of the verdict."""
        return [key for key, limit in self if not keeps(key, estimate_of(metrics, key), limit)]


def scorecard_for(scenario: Scenario) -> Scorecard:
    card = Scorecard.of(scenario)
    return card if card.reference else Scorecard.of(scenario.replace(feedback="paper"))


def worse_end(metrics: Metrics, key: str) -> float:
    """Of a figure's interval. Before a network has settled there is only the figure to go by."""
    return metrics[key] if metrics.unsettled else metrics.interval(key)[sign_of(key) < 0]


def excess(key: str, value: float, limit: float) -> float:
    if math.isnan(value):
        return math.inf
    return sign_of(key) * math.log(limit / min(max(value, 1e-12), 1e300))


def keeps(key: str, figure: Estimate, limit: float) -> bool:
    if key == "d_max":  # a bound must be proved
        return figure.high <= limit
    return standing(key, figure, Estimate.exactly(limit)) == "holds"


def _strict(key: str, figure: Estimate, scenario: Scenario) -> float | None:
    """The end of the reference's interval that is harder to meet, unless that is far out."""
    value = figure.high if sign_of(key) > 0 else figure.low
    if math.isfinite(figure.value):
        value = min(max(value, figure.value * (1 - _STRICTEST)), figure.value * (1 + _STRICTEST))
    if not math.isfinite(figure.value) and not scenario.departures() and scenario.n_users > 1:
        # Too large a network to measure. Its normal phase is all but that of the paper's design.
        value = design(scenario.n_users, scenario.theta).metrics[key]
    value = min(value, scenario.theta) if key == "f_norm" else value
    return value if 0 < value < math.inf else None
