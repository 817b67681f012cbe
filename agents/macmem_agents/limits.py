"""The limits under which a policy is learned."""

import math
from collections.abc import Generator, Mapping
from typing import Annotated, Any, Self

from pydantic import Field

from macmem_baselines.judging.criteria import Criteria
from macmem_baselines.judging.limits import limit_standing, long_run_limits
from macmem_baselines.judging.scorecard import Scorecard
from macmem_baselines.judging.standings import estimate_of
from macmem_baselines.paper.optimal import design
from macmem_env.errors import MacMemError, prefix_errors, unknown
from macmem_env.files.validation import Count, FrozenModel, Positive
from macmem_env.metrics.definitions import LEVEL_KEYS, sign_of
from macmem_env.metrics.intervals import Estimate
from macmem_env.metrics.ratios import definitions_of
from macmem_env.metrics.result import Metrics
from macmem_env.metrics.units import access_key, delay_key, throughput_key
from macmem_env.scenarios.fields import MetricLimits
from macmem_env.scenarios.loading import ScenarioLike, load_scenario
from macmem_env.scenarios.model import Scenario

PositiveFraction = Annotated[Positive, Field(le=1)]

_MAX_TIGHTENING = 0.05  # the fraction by which noise may make a limit stricter than the reference
# A metric is clipped to these before its logarithm is taken.
_MIN_METRIC = 1e-12
_MAX_METRIC = 1e300


class Limits(FrozenModel):
    """What a learned policy must keep to. A limit of None does not apply.

    `Limits.of` gives those of the verdict. Iterating gives the key and value of each that applies.

    Args:
        d_crit: The highest mean critical delay, in slots.
        f_norm: The lowest short-term fairness.
        access_delay: The highest mean wait for a success, in slots.
        jain_short: The lowest Jain's index over one round. With it, training also holds a policy
            to the rest of the verdict, such as live traffic, in proportion to these limits. Where
            the verdict has no such limit, as under a light load, it always does.
        jain_long: The lowest Jain's index over ten rounds.
        c_norm: The lowest `c_norm`. With it, the aim is the lowest `d_crit`, unless the scenario
            has an `aim` of its own.
        d_max: The highest delay of any critical message, in slots.
        at_most: The highest values of further metrics, by their keys.
        at_least: The lowest values of further metrics.

    Example:
        >>> import macmem
        >>> limits = macmem.Limits(d_crit=1.0, f_norm=0.1, access_delay=200)
        >>> limits.broken_by(macmem.evaluate("enhanced"))
        []
        >>> limits.broken_by(macmem.evaluate("aloha"))
        ['d_crit']
    """

    d_crit: Positive | None = None
    f_norm: PositiveFraction | None = None
    access_delay: Positive | None = None
    jain_short: PositiveFraction | None = None
    jain_long: PositiveFraction | None = None
    c_norm: PositiveFraction | None = None
    d_max: Count | None = None
    at_most: MetricLimits = None
    at_least: MetricLimits = None

    def __init__(
        self,
        *,
        d_crit: float | None = None,
        f_norm: float | None = None,
        access_delay: float | None = None,
        jain_short: float | None = None,
        jain_long: float | None = None,
        c_norm: float | None = None,
        d_max: int | None = None,
        at_most: Mapping[str, float] | None = None,
        at_least: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(
            d_crit=d_crit,
            f_norm=f_norm,
            access_delay=access_delay,
            jain_short=jain_short,
            jain_long=jain_long,
            c_norm=c_norm,
            d_max=d_max,
            at_most=at_most,
            at_least=at_least,
        )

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
                are those under the paper's feedback. Its field `limits` counts too.
            eta: The limit on `d_crit`.
            max_access_delay: The limit on `access_delay`.
            max_delay: The limit on `d_max`.
            min_c_norm: The limit on `c_norm`.

        Returns:
            The limits, which are the reference's metrics where none is given.

        Example:
            >>> import macmem
            >>> round(macmem.Limits.of({"n_users": 3}).d_crit, 2)
            0.7
            >>> macmem.Limits.of({"n_users": 3}, eta=1.5).d_crit
            1.5
        """
        scenario = load_scenario(scenario)
        if max_delay and (changed := scenario.departures()):
            raise MacMemError(f"max_delay: it holds on the plain channel, not with {changed[0]}")
        if not scenario.has_critical_delay and (eta or min_c_norm):
            name = "eta" if eta else "min_c_norm"
            raise MacMemError(f"{name}: it is about the critical delay, but critical_rate is 0")

        card = scorecard_for(scenario)
        assert card.reference is not None
        limits = _limits_of_verdict(card, with_delay=bool(min_c_norm))

        # A limit that is given in slots replaces its counterpart in time.
        overrides = [
            ("d_crit", delay_key(scenario), eta),
            ("access_delay", access_key(scenario), max_access_delay),
            ("c_norm", throughput_key(scenario), min_c_norm),
            ("d_max", "d_max", max_delay),
        ]
        for key, counterpart, value in overrides:
            if value is not None:
                limits.pop(counterpart, None)
                limits[key] = value

        required = {delay_key(scenario): "eta", access_key(scenario): "max_access_delay"}
        for key, parameter in required.items():
            if key in limits and limits[key] is None:
                unusable = f"{card.reference.name} has {key} {card.reference_metrics[key]:g}"
                where = "for a lone user" if scenario.n_users == 1 else "here"
                raise MacMemError(f"{unusable} {where}; give {parameter} instead")
        with prefix_errors("limits"):
            return cls.from_values(limits, scenario)

    @classmethod
    def from_values(cls, values: Mapping[str, Any], scenario: Scenario) -> Self:
        """The limits that iterate as `values`, on any metrics of the scenario."""
        definitions = definitions_of(scenario)
        arguments: dict[str, Any] = {"at_most": {}, "at_least": {}}
        for key, value in values.items():
            if key not in definitions:
                raise unknown("metric", key, definitions)
            if key in cls.model_fields:
                arguments[key] = value
            else:
                arguments["at_least" if definitions[key].sign > 0 else "at_most"][key] = value
        return cls(**arguments)

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some of the constructor's arguments changed."""
        arguments = {name: getattr(self, name) for name in type(self).model_fields}
        return type(self)(**arguments | changes)

    def __iter__(self) -> Generator[tuple[str, Any], None, None]:
        for name, value in super().__iter__():
            if isinstance(value, Mapping):
                yield from value.items()
            elif value is not None:
                yield name, value

    def sign(self, key: str) -> int:
        """+1 if the limit on a metric is its lowest value, and -1 if it is its highest."""
        if key in type(self).model_fields:
            return sign_of(key)
        return 1 if key in (self.at_least or ()) else -1

    def excess(self, metrics: Metrics) -> dict[str, float]:
        """How far each metric is beyond its limit, as `excess_of` measures it.

        A simulated metric counts by the worse end of its interval.
        """
        return {
            key: self.excess_of(key, worse_end(metrics, key, self.sign(key))) for key, _ in self
        }

    def excess_of(self, key: str, value: float) -> float:
        """The logarithm of the ratio between a metric's value and its limit: negative if inside."""
        return excess(self.sign(key), value, dict(self)[key])

    def broken_by(self, metrics: Metrics) -> list[str]:
        """The keys of the limits that `metrics` does not meet, by the rules of the verdict."""
        return [key for key, limit in self if not meets_limit(metrics, key, self.sign(key), limit)]


def scorecard_for(scenario: Scenario) -> Scorecard:
    """The scenario's scorecard or, if that has no reference, the one under the paper's feedback."""
    card = Scorecard.of(scenario)
    if card.reference:
        return card
    return Scorecard.of(scenario.replace(feedback="paper"))


def worse_end(metrics: Metrics, key: str, sign: int) -> float:
    """The worse end of a metric's interval, or its value if the network has not settled."""
    if metrics.unsettled:
        return metrics[key]
    low, high = metrics.interval(key)
    return low if sign > 0 else high


def excess(sign: int, value: float, limit: float) -> float:
    """The logarithm of the ratio between a metric's value and a limit: negative if inside.

    A limit that is not positive has no logarithm, and gives their relative difference.
    """
    if math.isnan(value):
        return math.inf
    if limit <= 0:
        return sign * (limit - value) / (-limit or 1)
    clipped = min(max(value, _MIN_METRIC), _MAX_METRIC)
    return sign * math.log(limit / clipped)


def meets_limit(metrics: Metrics, key: str, sign: int, limit: float) -> bool:
    if key == "d_max":  # a bound must be proved, so it gets none of the verdict's tolerance
        return estimate_of(metrics, key).high <= limit
    return limit_standing(metrics, key, sign, Estimate.exactly(limit)) == "holds"


def _limits_of_verdict(card: Scorecard, *, with_delay: bool) -> dict[str, float | None]:
    """A limit on each metric that the verdict limits, or None where the reference's is unusable.

    The critical delay has one even if it is the aim, and wherever `with_delay` asks for it.
    """
    criteria = card.criteria
    estimates = long_run_limits(criteria, card.reference_metrics)
    delay = delay_key(card.scenario)
    if with_delay or criteria.aim == delay:
        estimates.setdefault(delay, estimate_of(card.reference_metrics, delay))

    limits: dict[str, float | None] = {}
    for key, estimate in estimates.items():
        if key in criteria.given:
            if not _limits_nothing(criteria, key):
                limits[key] = criteria.given[key]
        elif key not in LEVEL_KEYS:  # theirs follow from that on `d_crit`
            limits[key] = _limit_from_reference(criteria, key, estimate)
    return limits


def _limits_nothing(criteria: Criteria, key: str) -> bool:
    """Whether a given limit is the worst value that its metric can have."""
    least, most = criteria.definitions[key].bounds
    return criteria.given[key] == (least if criteria.sign(key) > 0 else most)


def _limit_from_reference(criteria: Criteria, key: str, estimate: Estimate) -> float | None:
    """The end of the reference's interval that is harder to meet, or None if it is unusable."""
    scenario = criteria.scenario
    limit = estimate.high if criteria.sign(key) > 0 else estimate.low
    is_the_papers = not (scenario.departures() or scenario.is_timed or scenario.reference)
    if math.isfinite(estimate.value):
        lowest = estimate.value * (1 - _MAX_TIGHTENING)
        highest = estimate.value * (1 + _MAX_TIGHTENING)
        limit = min(max(limit, lowest), highest)
    elif is_the_papers and scenario.n_users > 1:
        # Too large a network to measure. Its normal phase is all but that of the paper's design.
        limit = design(scenario.n_users, scenario.theta).metrics[key]

    if key == "f_norm":
        limit = min(limit, scenario.theta)
    return limit if 0 < limit < math.inf else None
