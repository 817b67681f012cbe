"""The metrics that a user's own model adds: their rows in the table of metrics and their values."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from macmem_env.errors import MacMemError
from macmem_env.metrics.definitions import (
    DEFINITIONS,
    SAFETY_KEYS,
    MetricDefinition,
    in_time,
    with_several_packets,
)
from macmem_env.scenarios.dynamics import SLOTS, count_columns
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

# Metrics stand beside these in an environment's info, and in results and their tables.
_OTHER_KEYS = {
    *("outcome", "outcomes", "winner", "winners", "n_critical", "messages", "metrics", "rewards"),
    *("episode", "terminal_observation", "final_info", "final_obs"),
    *("method", "ci95", "censored", "unsettled", "note", "shares", "settling"),
    *("policy", "seed", "steps"),
    # Evaluations and rankings
    *("delay_quantiles", "delay_tails", "rank", "learned", "centralised", "uses_identities"),
    *("live", "live_unsettled", "live_censored", "conduct", "conduct_ci95", "recovery", "checks"),
    *("verdict", "beats_paper", "breaks", "answers", "better", "fair", "safe", "reason"),
    # Training runs and their curves
    *("limits", "inside_limits", "missed", "others", "out", "seconds"),
    *("delay_price", "longest_run", "states", "teacher", "keeps_verdict", "shortfalls"),
    # Sweeps
    *("variant", "job", "seeds", "judged_users"),
    *("beats_paper_v1", "beats_paper_v2", "beats_paper_v3"),
}


class CountColumns(NamedTuple):
    """Where a metric's two counts stand in `Batch.model_counts`."""

    numerator: int
    denominator: int

    def ratio(self, counts: Array) -> Array:
        return counts[..., self.numerator] / counts[..., self.denominator]


def definitions_of(scenario: Scenario) -> dict[str, MetricDefinition]:
    """The table of metrics in the scenario's units, with a row for each that its models add."""
    require_free_keys(scenario)
    definitions = dict(DEFINITIONS)
    if scenario.is_timed:
        definitions |= {key: in_time(DEFINITIONS[key]) for key in SAFETY_KEYS}
    if scenario.has_several_packets:
        definitions = {key: with_several_packets(row) for key, row in definitions.items()}
    for key, ratio in scenario.ratios.items():
        definitions[key] = MetricDefinition(
            key=key,
            kind="variant",
            topic="own model",
            better=ratio.better,
            unit="ratio",
            bounds=(-math.inf, math.inf),
            meaning=ratio.meaning or f"{ratio.numerator} divided by {ratio.denominator}",
        )
    return definitions


def require_free_keys(scenario: Scenario) -> None:
    """Refuse a model's metric whose key already means something else in macmem's results."""
    for model in scenario.models:
        for key in model.metrics:
            if key in DEFINITIONS or key in Scenario.model_fields or key in _OTHER_KEYS:
                raise MacMemError(
                    f"{type(model).__name__}.metrics: macmem's results already use the name "
                    f"{key!r}; choose another, such as 'my_{key}'"
                )
    if scenario.ratios:
        require_distinct_columns(scenario.ratios)


def require_distinct_columns(keys: Iterable[str]) -> None:
    """Refuse models' metrics that would share a column, as `charge` and `charge_low` would.

    In a table, a metric has its value and the ends of its interval, both quiet and live.
    """
    owners: dict[str, str] = {}
    for key in (*DEFINITIONS, *keys):
        for name in (key, f"live_{key}"):
            for column in (name, f"{name}_low", f"{name}_high"):
                if owners.setdefault(column, key) != key:
                    raise MacMemError(
                        f"metrics: {owners[column]!r} and {key!r} would both have the column "
                        f"{column!r} in tables; give {key!r} another name"
                    )


def columns_by_metric(scenario: Scenario) -> dict[str, CountColumns]:
    columns = count_columns(scenario.models)

    def column_of(model_index: int, count: str) -> int:
        return columns[None if count == SLOTS else model_index, count]

    by_metric = {}
    for index, model in enumerate(scenario.models):
        for key, ratio in model.metrics.items():
            by_metric[key] = CountColumns(
                numerator=column_of(index, ratio.numerator),
                denominator=column_of(index, ratio.denominator),
            )
    return by_metric
