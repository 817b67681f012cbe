"""What the report's page shows of one policy, as values for its template."""

import io
from collections.abc import Sequence
from typing import Any

from PIL import Image

from macmem_bench.display.plotting import data_url
from macmem_bench.display.rules import outline_of, rule_table
from macmem_bench.display.terminal import marked_value, settling_time_text, shares_text
from macmem_bench.display.text import WORST_DELAY, capitalised, format_metric
from macmem_bench.ranking.columns import Column
from macmem_bench.ranking.explanation import explain_row
from macmem_bench.ranking.rows import Ranking, RankingRow
from macmem_bench.report.samples import PolicySample
from macmem_env.files.paths import shareable
from macmem_env.policies.automata.diagram import as_svg, can_draw
from macmem_env.policies.protocol import is_protocol
from macmem_env.render.picture import draw_picture

MAX_RULES = 256  # rows of a rule table on the page


def policy_section(
    row: RankingRow, sample: PolicySample, columns: Sequence[Column], ranking: Ranking
) -> dict[str, Any]:
    scenario = ranking.scenario
    policy = row.policy
    diagram = None
    rules = None
    if is_protocol(policy):
        svg = as_svg(outline_of(policy, scenario)) if can_draw() else None
        if svg:  # a large protocol has none
            diagram = data_url("svg+xml", svg.encode())
        if policy.learned:
            # The extra row shows that there are more.
            rules = rule_table(policy, scenario, max_rows=MAX_RULES + 1)

    return {
        "policy": policy,
        "metrics": row.metrics,
        "wins": row.verdict.beats_paper,
        "answers": row.verdict.answers,
        "verdict": _verdict_sentence(row),
        "outcome": f"{capitalised(row.verdict.text)}.",
        "is_explained": ranking.explains(row),
        "cells": [_cell(row, column) for column in columns],
        "worst_delay": marked_value(row.metrics, WORST_DELAY),
        "settling_time": settling_time_text(sample.settling),
        "shares": shares_text(row.metrics.shares),
        "explanation": list(explain_row(row, ranking.criteria)),
        "timeline": _timeline_url(sample),
        "diagram": diagram,
        "rules": rules,
        "command": shareable(getattr(policy, "provenance", {}).get("command")),
    }


def _cell(row: RankingRow, column: Column) -> dict[str, Any]:
    metrics = row.metrics_for(column)
    ends = [format_metric(column.key, end, digits=3) for end in metrics.ci95.get(column.key, ())]
    has_minus = any("-" in end for end in ends)
    interval = (" to " if has_minus else "\N{EN DASH}").join(ends)
    return {
        "value": marked_value(metrics, column.key),
        "interval": metrics.mark(column.key) or interval,
        "broken": row.breaks_limit(column),
    }


def _verdict_sentence(row: RankingRow) -> str:
    verdict = row.verdict
    if row.is_reference:
        remark = f" {capitalised(verdict.reason)}." if verdict.reason else ""
        return f"The reference, which sets the limits.{remark}"
    if verdict.beats_paper:
        return f"{capitalised(verdict.text)}."

    is_clear_loss = verdict.checks and verdict.kind not in ("close", "open")
    if is_clear_loss:
        return f"{capitalised(verdict.reason)}."
    outcome, _, _ = verdict.text.partition(":")
    return f"{capitalised(outcome)}: {verdict.reason}."


def _timeline_url(sample: PolicySample) -> str:
    png = io.BytesIO()
    Image.fromarray(draw_picture(sample.timeline, sample.first_slot)).save(png, "png")
    return data_url("png", png.getvalue())
