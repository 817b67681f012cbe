"""A ranking as text that fits 80 columns."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from macmem_baselines import coexistence_optimum
from macmem_bench.display.tables import text_table
from macmem_bench.display.terminal import describe, known, paragraph
from macmem_bench.ranking.rows import COLUMNS, Ranking, Row
from macmem_env import MacMemError

_TITLES = {"live c_norm": "live", "access_delay": "access"}
_TITLES |= {"jain_short": "short", "jain_long": "long"}


def ranking(comparison: Ranking, live: bool = False) -> str:
    rows = comparison.rows
    lines = [
        [str(rank), _name(row), *(_cell(row, column) for column in COLUMNS), row.verdict.kind]
        for rank, row in enumerate(rows, 1)
    ]
    titles = [">#", "policy", *(f">{_TITLES.get(one, one)}" for one in COLUMNS), ">verdict"]
    parts = [paragraph(describe(comparison.scenario)), text_table(titles, lines)]
    further = [list(rows[0].metrics.extras)]
    further += [[f"live {column}" for column in COLUMNS if " " not in column]] * live
    for columns in filter(None, further):
        heads = (f">{_TITLES.get(key, key)}" for key in (c.removeprefix("live ") for c in columns))
        cells = [[_name(row), *(_cell(row, column) for column in columns)] for row in rows]
        parts.append(text_table(["live" if " " in columns[0] else "policy", *heads], cells))
    blocks = (_verdicts(rows), _remarks(comparison), _legend(comparison))
    parts += ["\n".join(paragraph(line, "  ") for line in block) for block in blocks]
    return "\n\n".join(filter(None, parts))


def _name(row: Row) -> str:
    return row.policy.name + "*" * row.policy.learned + "~" * (row.metrics.method != "exact")


def _cell(row: Row, column: str) -> str:
    metrics, key = row.behind(column)
    long = key in ("access_delay", "d_crit") and metrics[key] >= 10
    digits = 4 if column == "c_norm" else 2 if long else 3
    text = known(metrics, key, digits, ">")
    if key == "d_max" and len(text) > 5:
        text = ">9999"
    return f"!{text.removeprefix('0')}" if column in row.verdict.breaks else text


def _verdicts(rows: Sequence[Row]) -> Iterator[str]:
    for text in dict.fromkeys(row.verdict.text for row in rows):
        yield f"{', '.join(row.policy.name for row in rows if row.verdict.text == text)}: {text}"


def _remarks(comparison: Ranking) -> Iterator[str]:
    for row in comparison.rows:
        if censored := [key for key in row.metrics.censored if key != "d_max"]:
            seen = ", ".join(f"{key} {known(row.metrics, key, 3)}" for key in censored)
            yield f"{row.policy.name} is censored, since waits outlasted the run: {seen}"
        if row.metrics.unsettled:
            yield f"{row.policy.name} had not settled by the end of the run"
        if row.metrics.shares:
            yield f"{row.policy.name} by user: {', '.join(f'{x:.3f}' for x in row.metrics.shares)}"
    with suppress(MacMemError):
        best = coexistence_optimum(comparison.scenario)
        yield f"The best c_norm that the agent can bring about is {best:.4f}."
    for name, reason in comparison.skipped.items():
        yield f"Skipped {name}: {reason}"


def _legend(comparison: Ranking) -> Iterator[str]:
    for column, meaning in COLUMNS.items():
        title = _TITLES.get(column, column)
        yield f"{title:7}{f'{column}: ' * (title != column and ' ' not in column)}{meaning}"
    yield "* learned  ~ simulated (--json gives intervals)  ! misses its limit  > at least"
    if comparison.reference == "splitting":
        yield (
            "enhanced jams or has no rule for this traffic, so policies are judged against "
            "splitting. To win takes a lower d_crit, with the rest no worse."
        )
    elif comparison.reference:
        yield (
            "To win takes a higher c_norm than enhanced, with delay and fairness no worse, both in "
            "the quiet and under live traffic."
        )
