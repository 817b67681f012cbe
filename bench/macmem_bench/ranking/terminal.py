"""A ranking as text that fits 80 columns."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from macmem_baselines.judging.words import QUESTIONS
from macmem_baselines.rivals.coexistence import coexistence_optimum
from macmem_bench.display.tables import text_table
from macmem_bench.display.terminal import describe, known, paragraph
from macmem_bench.ranking.rows import (
    COLUMNS,
    HEADLINES,
    Ranking,
    Row,
    caution_on_interference,
    meaning_of,
)
from macmem_bench.ranking.workings import TITLES, outcome, questions_beside, workings
from macmem_env.errors import MacMemError
from macmem_env.metrics.definitions import SAFETY_KEYS

_TITLES = {"live c_norm": "live", "access_delay": "access"}
_TITLES |= {"jain_short": "short", "jain_long": "long"}
_ANSWERS = {"yes": "yes", "no": "NO", "unclear": "?", None: "-"}


def ranking(comparison: Ranking, live: bool = False, figures: bool = False) -> str:
    """`live` adds all live figures, and `figures` all that the verdict rests on."""
    rows = comparison.rows
    lines = [[str(rank), _name(row), *_summary(row)] for rank, row in enumerate(rows, 1)]
    heads = (*(_TITLES.get(one, one) for one in HEADLINES), *(f" {one}?" for one in QUESTIONS))
    titles = [">#", "policy", *(f">{head}" for head in heads), "> verdict"]
    parts = [paragraph(describe(comparison.scenario)), _questions(comparison)]
    parts.append(text_table(titles, lines))
    quiet = [column for column in COLUMNS if " " not in column]
    further = [list(rows[0].metrics.extras), *[quiet] * figures]
    further += [[f"live {column}" for column in quiet]] * live
    for columns in filter(None, further):
        tops = (f">{_TITLES.get(key, key)}" for key in (c.removeprefix("live ") for c in columns))
        cells = [[_name(row), *(_cell(row, column) for column in columns)] for row in rows]
        parts.append(text_table(["live" if " " in columns[0] else "policy", *tops], cells))
    parts += ["\n".join(_verdicts(rows)), *map(_workings, rows * figures)]
    blocks = (_remarks(comparison), _legend(COLUMNS if live or figures else HEADLINES, figures))
    parts += ["\n".join(paragraph(line, "  ") for line in block) for block in blocks]
    return "\n\n".join(filter(None, parts))


def _questions(comparison: Ranking) -> str:
    if comparison.reference is None:
        return ""
    questions = enumerate(questions_beside(comparison.reference).values(), 1)
    lines = (paragraph(f"{n}. {words} {takes}", "   ") for n, (words, takes) in questions)
    return "\n".join(["To win, a policy needs a yes to three questions.", *lines])


def _summary(row: Row) -> list[str]:
    answers = (_ANSWERS[answer] for answer in row.verdict.answers.values())
    return [*(_cell(row, column) for column in HEADLINES), *answers, row.verdict.kind]


def _workings(row: Row) -> str:
    cells = []
    for heading, lines in workings(row):
        cells += [[heading, *[""] * len(TITLES)]] * bool(heading)
        cells += [[" " * bool(heading) + name, *rest] for name, *rest in lines]
    table = text_table(["", *(f">{title}" for title in TITLES)], cells)
    return f"{paragraph(f'The metrics of {row.policy.name}')}\n{table}"


def _name(row: Row) -> str:
    return row.policy.name + "*" * row.policy.learned + "~" * (row.metrics.method != "exact")


def _cell(row: Row, column: str) -> str:
    metrics, key = row.behind(column)
    long = key in ("access_delay", "d_crit") and metrics[key] >= 10
    digits = 4 if column == "c_norm" else 2 if long else 3
    text = known(metrics, key, digits, ">")
    if key == "d_max" and len(text.removesuffix("?")) > 5:
        text = ">9999"
    return f"!{text.removeprefix('0')}" if column in row.verdict.breaks else text


def _verdicts(rows: Sequence[Row]) -> Iterator[str]:
    """Each outcome with its reason, and the policies that share both."""
    alike: dict[str, list[str]] = {}
    for row in rows:
        alike.setdefault(outcome(row.verdict), []).append(row.policy.name)
    for text, names in alike.items():
        yield paragraph(f"{', '.join(names)}: {text}", "  ")


def _remarks(comparison: Ranking) -> Iterator[str]:
    if caution := caution_on_interference(comparison.rows):
        yield caution
    for row in comparison.rows:
        if censored := [key for key in row.metrics.censored if key != "d_max"]:
            seen = ", ".join(f"{key} {known(row.metrics, key, 3)}" for key in censored)
            yield f"{row.policy.name} is censored, since waits outlasted the simulation: {seen}"
        if row.metrics.unsettled or row.live.unsettled:
            traffic = "" if row.metrics.unsettled else " of live traffic"
            yield f"{row.policy.name} was still unsettled at the end of the simulation{traffic}"
        if row.metrics.shares and not row.is_reference:
            yield f"{row.policy.name} by user: {', '.join(f'{x:.3f}' for x in row.metrics.shares)}"
    with suppress(MacMemError):
        best = coexistence_optimum(comparison.scenario)
        yield f"The best c_norm that the agent can bring about is {best:.4f}."
    for name, reason in comparison.skipped.items():
        yield f"Skipped {name}: {reason}"


def _legend(columns: Iterable[str], figures: bool) -> Iterator[str]:
    for column in columns:
        title = _TITLES.get(column, column)
        meaning = meaning_of(column)
        yield f"{title:7}{f'{column}: ' * (title != column and ' ' not in column)}{meaning}"
    if figures:
        yield from (f"{key}: {meaning_of(key)}" for key in SAFETY_KEYS)
    yield "* learned  ~ simulated  ! misses its limit  > at least  ? unclear or unsettled"
    if not figures:
        yield "For every metric and its limit, use --figures, or explain() in Python."
