"""Results as text that fits 80 columns."""

import textwrap
from typing import TYPE_CHECKING

from macmem_bench.tables import text_table
from macmem_bench.text import figure, number, printable
from macmem_env import Metrics, Scenario
from macmem_env.evaluation.metrics import GROUP_KEYS

if TYPE_CHECKING:
    from macmem_bench.comparison import Comparison

RANKED_KEYS = ("c_norm", "d_crit", "f_norm", "access_delay", "c_cold")
_TITLES = {"access_delay": "access"}


def paragraph(text: str) -> str:
    return textwrap.fill(printable(text), 80, break_on_hyphens=False)


def describe(scenario: Scenario) -> str:
    """The number of users, theta, and whatever else differs from the defaults."""
    usual, fields = Scenario().record(), scenario.record()
    always = ("n_users", "theta")
    return ", ".join(f"{k} = {v}" for k, v in fields.items() if k in always or v != usual[k])


def ranking(comparison: "Comparison") -> str:
    rows = comparison.rows
    names = [row.policy.name + "*" * row.policy.learned for row in rows]
    table = text_table(
        [
            ">#",
            "policy",
            *(f">{_TITLES.get(key, key)}" for key in RANKED_KEYS),
            ">method",
            "verdict",
        ],
        [
            [
                str(rank),
                name,
                *(number(row.metrics[key], 4 if key == "c_norm" else 3) for key in RANKED_KEYS),
                "exact" if row.metrics.method == "exact" else "sim",
                row.verdict.text,
            ]
            for rank, (name, row) in enumerate(zip(names, rows, strict=True), 1)
        ],
    )
    parts = [paragraph(describe(comparison.scenario)), table]
    if extras := list(rows[0].metrics.extras):
        cells = [[row.policy.name, *map(number, row.metrics.extras.values())] for row in rows]
        parts.append(text_table(["policy", *(f">{key}" for key in extras)], cells))
    notes = [
        "* learned. access: access_delay. sim: simulated; --json gives intervals. To beat the "
        "paper is to have a higher c_norm than enhanced, with d_crit and access_delay no higher "
        "and f_norm no lower.",
        *(f"Skipped {name}: {reason}" for name, reason in comparison.skipped.items()),
    ]
    return "\n\n".join([*parts, "\n".join(map(paragraph, notes))])


def metrics_text(title: str, metrics: Metrics) -> str:
    def line(key: str, value: float) -> list[str]:
        if not metrics.ci95:
            return [key, figure(key, value, 6)]
        interval = " to ".join(figure(key, end) for end in metrics.interval(key))
        return [key, figure(key, value), interval + ", censored" * (key in metrics.censored)]

    columns = ["metric", f">{metrics.method}", *[" 95% interval"] * bool(metrics.ci95)]
    lines = [line(key, value) for key, value in metrics.figures().items()]
    parts = [
        paragraph(title),
        text_table(columns, [[*row[:2], *(f" {c}" for c in row[2:])] for row in lines]),
    ]
    if metrics.groups:
        cells = [
            [group["policy"], str(group["users"]), *(number(group[key]) for key in GROUP_KEYS)]
            for group in metrics.groups
        ]
        parts.append(text_table(["group", ">users", *(f">{key}" for key in GROUP_KEYS)], cells))
    return "\n\n".join([*parts, *[paragraph(metrics.note)] * bool(metrics.note)])
