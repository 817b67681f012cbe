"""Ranking policies against the baselines and the paper."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from macmem_baselines import Verdict, judge
from macmem_env import (
    MacMemError,
    Metrics,
    Policy,
    Scenario,
    evaluate,
    load_policy,
    load_scenario,
    registry,
)
from macmem_env.files import header
from macmem_env.policies.base import runs_on
from macmem_env.policies.resolve import renamed
from macmem_env.scenario_file import ScenarioLike

VERSION = 1
REFERENCE = "enhanced"


@dataclass(frozen=True)
class Row:
    policy: Policy
    metrics: Metrics
    verdict: Verdict

    def to_dict(self) -> dict[str, Any]:
        return {
            "policy": self.policy.name,
            **self.metrics.to_dict(),
            "learned": self.policy.learned,
            "centralised": self.policy.centralised,
            "beats_paper": self.verdict.beats_paper,
            "verdict": self.verdict.text,
            "breaks": self.verdict.breaks,
        }


@dataclass(frozen=True)
class Comparison:
    """Ranked `rows`, each with `policy`, `metrics` and `verdict`. Print it for the table.

    Policies that break no limit come first, then those that break one, then centralised ones,
    each by `c_norm`. `skipped` gives the reason for each baseline that could not run.
    """

    scenario: Scenario
    seed: int
    rows: tuple[Row, ...]
    skipped: dict[str, str]

    def to_dict(self) -> dict[str, Any]:
        """The object that `macmem bench --json` prints."""
        return header("bench", VERSION) | {
            "rows": [row.to_dict() for row in self.rows],
            "skipped": self.skipped,
            "scenario": self.scenario.record(),
            "seed": self.seed,
        }

    def __str__(self) -> str:
        from macmem_bench.terminal import ranking

        return ranking(self)


def compare(
    policies: Iterable[Any] | Mapping[str, Any] = (),
    scenario: ScenarioLike = None,
    *,
    baselines: bool = True,
    method: str = "auto",
    seed: int = 0,
    slots: int | None = None,
    distribution: bool = False,
) -> Comparison:
    """Rank `policies` with `enhanced` and, unless told not to, all other baselines and the
    shipped agents that fit the scenario. A mapping gives the policies their names. The other
    arguments are those of `evaluate`."""
    setting = load_scenario(scenario)
    own = _load_own(policies, setting)

    def measure(policy: Policy) -> tuple[Policy, Metrics]:
        options: dict[str, Any] = {"method": method, "seed": seed, "slots": slots}
        threads = min(os.cpu_count() or 1, 4)
        return policy, evaluate(
            policy, setting, **options, threads=threads, distribution=distribution
        )

    measured = [measure(policy) for policy in own]
    reference, skipped = None, {}
    for name, entry in registry.policies().items():
        if name == REFERENCE or (baselines and entry.in_bench(setting)):
            try:
                measured.append(measure(load_policy(name, setting)))
            except MacMemError as reason:
                skipped[name] = str(reason)
            else:
                reference = measured[-1] if name == REFERENCE else reference
    if not measured:
        raise MacMemError(next(iter(skipped.values())))
    rows = [
        Row(policy, metrics, verdict_for(policy, metrics, reference and reference[1]))
        for policy, metrics in _with_distinct_names(measured)
    ]
    return Comparison(setting, seed, tuple(sorted(rows, key=_rank)), skipped)


def reference_metrics(scenario: Scenario, seed: int) -> Metrics | None:
    """The figures to beat, or None where `enhanced` cannot run."""
    policy = load_policy(REFERENCE, scenario)
    return evaluate(policy, scenario, seed=seed) if runs_on(policy, scenario) else None


def verdict_for(policy: Policy, metrics: Metrics, reference: Metrics | None) -> Verdict:
    if policy.centralised:
        return Verdict(False, "centralised")
    if reference is None:
        return Verdict(False, "no reference")
    return Verdict(False, "the reference") if metrics is reference else judge(metrics, reference)


def _load_own(policies: Any, scenario: Scenario) -> list[Policy]:
    if isinstance(policies, Mapping):
        return [renamed(load_policy(one, scenario), str(name)) for name, one in policies.items()]
    if isinstance(policies, str) or not isinstance(policies, Iterable):
        policies = [policies]
    return [_apart_from_baselines(load_policy(one, scenario), one) for one in policies]


def _apart_from_baselines(policy: Policy, source: Any) -> Policy:
    """A file or folder whose policy is named like a baseline goes by its path."""
    from_path = isinstance(source, str | os.PathLike) and os.path.exists(source)
    clash = from_path and policy.name in registry.policies()
    return renamed(policy, str(source)) if clash else policy


def _with_distinct_names(measured: list[tuple[Policy, Metrics]]) -> list[tuple[Policy, Metrics]]:
    """Drop repeats, and number namesakes. Baselines come last, and keep their names."""
    seen: Counter[str] = Counter()
    kept: dict[str, tuple[Policy, Metrics]] = {}
    for policy, metrics in reversed(measured):
        if (key := f"{policy.name} {metrics.figures()}") not in kept:
            seen[policy.name] += 1
            count = seen[policy.name]
            kept[key] = (
                (renamed(policy, f"{policy.name} ({count})") if count > 1 else policy),
                metrics,
            )
    return list(kept.values())


def _rank(row: Row) -> tuple[bool, bool, float, float]:
    c_norm = row.metrics.c_norm
    worth = round(c_norm, 9) if c_norm >= 0 else -1.0
    return row.policy.centralised, bool(row.verdict.breaks), -worth, row.metrics.d_crit
