"""The ranked table as CSV and as LaTeX."""

import math
from dataclasses import astuple
from typing import Any

from macmem_baselines.judging.checks import Estimates
from macmem_bench.display.text import figure, for_latex, shortened
from macmem_bench.ranking.comparison import Comparison
from macmem_bench.ranking.rows import COLUMNS, Row
from macmem_env.metrics.result import Metrics

_LATEX_TITLES = ["$C_{norm}$", "$C_{live}$", "$D_{crit}$", "$D_{max}$", "$F_{norm}$", "Access"]
_LATEX_TITLES += ["$J_{short}$", "$J_{long}$"]


def with_intervals(metrics: Metrics) -> dict[str, Any]:
    """Each figure, then the method, then the ends of each interval (empty where exact)."""
    return {**metrics.figures(), "method": metrics.method, **_ends(metrics)}


def _ends(metrics: Metrics) -> dict[str, float]:
    return {
        f"{key}_{end}": value
        for key in metrics.figures()
        for end, value in zip(("low", "high"), metrics.ci95.get(key, (math.nan,) * 2), strict=True)
    }


def _with_ends(figures: Estimates) -> dict[str, float]:
    return {
        key + end: value
        for key, figure in figures.items()
        for end, value in zip(("", "_low", "_high"), astuple(figure), strict=True)
    }


def csv_rows(comparison: Comparison) -> list[dict[str, Any]]:
    kinds = ("learned", "centralised", "beats_paper", "verdict")
    return [
        {"rank": rank, "policy": row.policy.name}
        | with_intervals(row.metrics)
        | {key: row.to_dict()[key] for key in kinds}
        | {f"live_{key}": value for key, value in row.live.figures().items()}
        | row.verdict.answers
        | {"reason": row.verdict.reason}
        | _with_ends(row.conduct)
        | {f"live_{key}": value for key, value in _ends(row.live).items()}
        | row.marks()
        for rank, row in enumerate(comparison.rows, 1)
    ]


def latex_table(comparison: Comparison) -> str:
    """It fits the 345 pt of an article's page."""
    lines = [
        "% Needs booktabs. * is learned. An underlined value misses its limit. A digit in",
        "% brackets is half a 95% interval, in units of the last place. A value with ? was",
        "% unsettled at the end of its simulation, and one with > is censored.",
        "{\\scriptsize\\setlength{\\tabcolsep}{2pt}%",
        "\\begin{tabular}{@{}p{58pt}rrrrrrrrl@{}}",
        "\\toprule",
        " & ".join(["Policy", *_LATEX_TITLES, "Verdict"]) + " \\\\",
        "\\midrule",
        *map(_latex_row, comparison.rows),
        "\\bottomrule",
        "\\end{tabular}}",
    ]
    return "\n".join(lines) + "\n"


def _latex_row(row: Row) -> str:
    def cell(column: str) -> str:
        text = _latex_figure(*row.behind(column))
        return f"$\\underline{{{text}}}$" if column in row.verdict.breaks else f"${text}$"

    name = shortened(row.policy.name, 60)
    pieces = [name] if len(name) <= 15 and name.isascii() else list(name)
    breakable = "\\allowbreak{}".join(map(for_latex, pieces))
    title = f"\\raggedright{{{breakable}}}" + "$^*$" * row.policy.learned
    return " & ".join([title, *map(cell, COLUMNS), row.verdict.kind]) + " \\\\"


def _latex_figure(metrics: Metrics, key: str) -> str:
    value = metrics[key]
    (low, high) = metrics.interval(key)
    if key in metrics.censored:
        return "{>}" + figure(key, low, 1)
    if not math.isfinite(value):
        return "\\mbox{--}" if math.isnan(value) else "\\infty"
    if metrics.mark(key):
        return figure(key, value, 2) + "^?"
    for digits in (3, 2, 1, 0):  # as many as leave one digit of doubt
        text = figure(key, value, digits)
        doubt = (high - low) / 2 * 10 ** len(text.partition(".")[2])
        if doubt < 9.5 or key == "d_max" or math.isinf(doubt):
            break
    return text + (f"({doubt:.0f})" if 0.5 < doubt < 1000 and key != "d_max" else "")
