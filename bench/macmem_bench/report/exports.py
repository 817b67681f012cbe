"""The ranked table as CSV and as LaTeX."""

import math
from typing import Any

from macmem_bench.comparison import Comparison, Row
from macmem_bench.terminal import RANKED_KEYS
from macmem_bench.text import for_latex, number
from macmem_env import Metrics

_LATEX_TITLES = ("$C_{norm}$", "$D_{crit}$", "$F_{norm}$", "Access delay", "$C_{cold}$")


def with_intervals(metrics: Metrics) -> dict[str, Any]:
    """Each figure, then the method, then the ends of each interval (empty where exact)."""
    ends = {
        f"{key}_{end}": value
        for key in metrics.figures()
        for end, value in zip(("low", "high"), metrics.ci95.get(key, (math.nan,) * 2), strict=True)
    }
    return {**metrics.figures(), "method": metrics.method, **ends}


def csv_rows(comparison: Comparison) -> list[dict[str, Any]]:
    kinds = ("learned", "centralised", "beats_paper", "verdict")
    return [
        {"rank": rank, "policy": row.policy.name}
        | with_intervals(row.metrics)
        | {key: row.to_dict()[key] for key in kinds}
        for rank, row in enumerate(comparison.rows, 1)
    ]


def latex_table(comparison: Comparison) -> str:
    lines = [
        "% Needs booktabs. A figure after $\\pm$ is half a 95% interval; * is learned.",
        "\\begin{tabular}{lrrrrrl}",
        "\\toprule",
        " & ".join(["Policy", *_LATEX_TITLES, "Verdict"]) + " \\\\",
        "\\midrule",
        *map(_latex_row, comparison.rows),
        "\\bottomrule",
        "\\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _latex_row(row: Row) -> str:
    def cell(key: str) -> str:
        value, (low, high) = row.metrics[key], row.metrics.interval(key)
        if not math.isfinite(value):
            return "--" if math.isnan(value) else "$\\infty$"
        margin = f" \\pm {(high - low) / 2:.4f}".rstrip("0") if 1e-4 < high - low < math.inf else ""
        return f"${number(value)}{margin.rstrip('.')}$"

    name = "{" + for_latex(row.policy.name) + "}" + "$^*$" * row.policy.learned
    return " & ".join([name, *map(cell, RANKED_KEYS), for_latex(row.verdict.text)]) + " \\\\"
