"""A verdict explained: its three questions, and each metric behind it beside its limit."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from macmem_baselines.judging.checks import Check
from macmem_baselines.judging.criteria import Criteria, Question
from macmem_baselines.judging.shares import USER_SHARE
from macmem_baselines.judging.verdict import Verdict
from macmem_baselines.judging.words import QUESTIONS
from macmem_bench.display.terminal import marked_value
from macmem_bench.display.text import capitalised, format_interval, format_metric, format_number
from macmem_bench.ranking.columns import Column
from macmem_bench.ranking.rows import Ranking, RankingRow
from macmem_env.metrics.intervals import Estimate

_RESULTS = {"holds": "holds", "open": "unclear", "missed": "missed"}  # by a check's standing

# What it means to be better in the usual aims.
_IMPROVEMENTS = {
    "c_norm": "More of the normal slots carry a packet",
    "throughput": "Packets get through in more of the normal time",
    "d_crit": "Critical messages lose fewer slots",
    "d_crit_time": "Critical messages lose less time",
    "packet_delay": "Packets wait less long in their queues",
}
# What it means to be no worse in the metrics that are not about waits and shares.
_EQUALS = {
    "c_norm": "as many normal slots carry a packet",
    "throughput": "packets get through in as much of the time",
    "packet_delay": "packets wait no longer in their queues",
    "drop_rate": "no more packets are dropped",
    "expiry_rate": "no more expire",
    "interference": "primary users are disturbed no more",
}
_THROUGHPUT_KEYS = ("c_norm", "throughput")  # which need other words for several packets at once


class MetricLine(NamedTuple):
    """One metric as cells of text. The last three are empty unless the verdict has checked it."""

    name: str
    value: str
    interval: str
    limit: str = ""
    reference: str = ""
    result: str = ""


class ExplanationSection(NamedTuple):
    heading: str
    lines: list[MetricLine]


def questions_of(ranking: Ranking) -> list[tuple[str, str]]:
    """Each question of the verdict, and what a yes to it takes. Without a reference, none."""
    reference = ranking.reference
    if reference is None:
        return []

    criteria = ranking.criteria
    improvement = _IMPROVEMENTS.get(ranking.aim, f"Its {ranking.aim} is {ranking.better}")
    equals = _EQUALS
    if criteria.scenario.has_several_packets:
        equals = _EQUALS | dict.fromkeys(_THROUGHPUT_KEYS, "as many packets get through")
        if ranking.aim in _THROUGHPUT_KEYS:
            improvement = "More packets get through"
    shares = ["shares are as even"] if "jain_short" in criteria.limited else []
    clauses: dict[Question, list[str]] = {
        "better": [f"{improvement} than under {reference}"],
        "fair": ["waits are no longer", *shares],
        "safe": ["it starts well", "has no rare long waits", "survives restarts"],
    }
    for key, question in criteria.limited.items():
        if key in equals and key not in criteria.given:
            clauses[question].append(equals[key])
    if criteria.judges_each_user:
        clauses["fair"].append("each user keeps its share")
    for key, limit in criteria.given.items():
        question = {**criteria.limited, **criteria.safety}[key]
        relation = "at least" if criteria.sign(key) > 0 else "at most"
        clauses[question].append(f"its {key} is {relation} {limit:g}")
    return [(wording, _as_sentence(clauses[question])) for question, wording in QUESTIONS.items()]


def _as_sentence(clauses: list[str]) -> str:
    *others, last = clauses
    text = f"{', '.join(others)}, and {last}" if others else last
    return f"{capitalised(text)}."


def verdict_with_reason(verdict: Verdict) -> str:
    if verdict.reason:
        return f"{verdict.text}. {capitalised(verdict.reason)}."
    return f"{verdict.text}."


def explain_row(row: RankingRow, criteria: Criteria) -> Iterator[ExplanationSection]:
    """A section for each question with the metrics that answer it, then one for each disturbance.

    The metrics of a policy that was not judged stand in one section without a heading.
    """
    # An aim that has a given limit too is checked twice, and shows the check that it does worse in.
    by_standing = sorted(row.verdict.checks, key=lambda check: list(_RESULTS).index(check.standing))
    checks = {check.name: check for check in by_standing}
    lines = [
        _marked_line(row, column, estimate, checks.get(column.name))
        for column, estimate in row.judged_estimates(criteria).items()
    ]

    if share_check := checks.get(USER_SHARE):
        lines.append(_line(USER_SHARE, share_check.figure, share_check))

    if not checks:
        yield ExplanationSection("", lines)
    for question, wording in QUESTIONS.items():
        names = {check.name for check in checks.values() if check.question == question}
        answering = [line for line in lines if line.name in names]
        if answering:
            yield ExplanationSection(f"{wording} {row.verdict.answers[question]}", answering)

    for disturbance, estimates in row.recovery.items():
        lines = [_line(key, estimate) for key, estimate in estimates.items()]
        yield ExplanationSection(f"After the {disturbance}", lines)


def unjudged_lines(row: RankingRow, criteria: Criteria) -> Iterator[MetricLine]:
    """The metrics that the scenario adds, and that no verdict looks at."""
    metrics = row.metrics
    judged = row.judged_estimates(criteria)
    for key in metrics.extras:
        if Column(key) not in judged:
            interval = " to ".join(format_metric(key, end) for end in metrics.ci95.get(key, ()))
            yield MetricLine(key, marked_value(metrics, key), metrics.mark(key) or interval)


def _marked_line(
    row: RankingRow, column: Column, estimate: Estimate, check: Check | None
) -> MetricLine:
    """A metric's line, with `unsettled` or `censored` in place of the interval where it is that."""
    line = _line(column.name, estimate, check)
    if column.key in row.conduct:  # safety metrics come from simulations of their own
        return line
    mark = row.metrics_for(column).mark(column.key)
    return line._replace(interval=mark) if mark else line


def _line(name: str, estimate: Estimate, check: Check | None = None) -> MetricLine:
    value = format_number(estimate.value)
    interval = ""
    if math.isinf(estimate.value) and math.isfinite(estimate.low):
        value = f">{format_number(estimate.low)}"
        interval = "censored"
    elif estimate.low < estimate.high:
        interval = format_interval(estimate.low, estimate.high)

    if check is None:
        return MetricLine(name, value, interval)
    return MetricLine(
        name,
        value,
        interval,
        limit=format_number(check.limit),
        reference=format_number(check.reference),
        result=_RESULTS[check.standing],
    )
