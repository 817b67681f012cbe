"""A ranking as text that fits a terminal."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from macmem_baselines.judging.criteria import Criteria
from macmem_baselines.judging.words import QUESTIONS
from macmem_baselines.rivals.coexistence import coexistence_optimum
from macmem_bench.display.scenario_text import describe_scenario
from macmem_bench.display.tables import RightAligned, Title, fitting_parts, split_table, text_table
from macmem_bench.display.terminal import marked_value, metrics_text, paragraph, shares_text
from macmem_bench.display.text import WORST_DELAY, capitalised, format_metric, shortened
from macmem_bench.ranking.columns import QUIET_COLUMNS, Column
from macmem_bench.ranking.explanation import (
    explain_row,
    questions_of,
    unjudged_lines,
    verdict_with_reason,
)
from macmem_bench.ranking.rows import Ranking, RankingRow
from macmem_env.errors import MacMemError
from macmem_env.metrics.definitions import DEFINITIONS, STANDARD_KEYS
from macmem_env.metrics.result import divisor_note

_SHORT_TITLES = {
    Column("access_delay"): "access",
    Column("jain_short"): "short",
    Column("jain_long"): "long",
}
_EXPLANATION_TITLES = ("value", "95% interval", "limit", "reference", "result")
_ANSWERS = {"yes": "yes", "no": "NO", "unclear": "?", None: "-"}

_LONG_DELAY = 10  # slots; from here on a delay is shown with one digit less
_MAX_CELL_WIDTH = 5  # characters of the worst delay, which has no upper bound
_MAX_TITLE_LENGTH = 24

# In characters: the room for metrics beside the names and the verdict, and what one of them needs.
_HEADLINES_WIDTH = 30
_MIN_COLUMN_WIDTH = 6


def ranking_text(ranking: Ranking, *, live: bool = False, explain: bool = False) -> str:
    """The ranked table, with each verdict's reason and a legend.

    `live` adds all the live metrics, and `explain` all the metrics that the verdicts rest on.
    """
    if not ranking.has_verdict:
        return _measured_text(ranking, explain=explain)

    rows = ranking.rows
    explained = [row for row in rows if explain or ranking.explains(row)]
    headlines = _fitting_headlines(ranking)
    blocks = [
        paragraph(describe_scenario(ranking.scenario)),
        _questions_text(ranking),
        _main_table(headlines, rows),
    ]

    further_columns = [column for column in ranking.leading_columns if column not in headlines]
    has_only_the_reference = all(row.is_reference for row in explained)
    if ranking.is_short and has_only_the_reference:
        further_columns = []
    if further_columns:
        blocks.append(_metrics_table("policy", further_columns, explained))
    if explain:
        blocks.append(_metrics_table("policy", QUIET_COLUMNS, rows))
    if live:
        columns = (*QUIET_COLUMNS, *ranking.variant_columns)
        live_columns = [Column(column.key, live=True) for column in columns]
        blocks.append(_metrics_table("live", live_columns, rows))

    # The table has said of the reference all that there is to say, unless it has a fault.
    has_news = [row for row in explained if row.verdict.reason or not row.is_reference]
    blocks.append(_hanging_lines(_verdicts(has_news)))
    if explain:
        blocks += [_explanation_text(row, ranking.criteria) for row in rows]

    blocks.append(_hanging_lines(_remarks(ranking, explained)))
    legend_columns = [*headlines, *further_columns]
    if live or explain:
        legend_columns = [*ranking.leading_columns, *QUIET_COLUMNS]
    legend = [*_meanings(ranking, legend_columns), *_verdict_legend(ranking, explain=explain)]
    blocks.append(_hanging_lines(legend))
    return "\n\n".join(block for block in blocks if block)


def _measured_text(ranking: Ranking, *, explain: bool) -> str:
    """A ranking without a verdict. `explain` adds the interval of every metric."""
    order = f"Sorted by {ranking.aim}, where {ranking.better} is better."
    if ranking.aim == "packet_delay":
        order += " Policies that do not carry the load come last."
    other_columns = ranking.measured_columns[1:]
    blocks = [
        paragraph(describe_scenario(ranking.scenario)),
        paragraph(f"{order} There is no verdict."),
        _aim_table(ranking),
        _metrics_table("policy", other_columns, ranking.rows),
    ]
    if explain:
        blocks += [metrics_text(row.policy.name, row.metrics) for row in ranking.rows]

    centralised = [row.policy.name for row in ranking.rows if row.policy.centralised]
    remarks = [f"Centralised: {', '.join(centralised)}"] if centralised else []
    blocks.append(_hanging_lines([*remarks, *_remarks(ranking, ranking.rows)]))

    marks = "* learned  ~ simulated  > at least  ? unsettled"
    blocks.append(_hanging_lines([*_meanings(ranking, ranking.measured_columns), marks]))
    return "\n\n".join(block for block in blocks if block)


def _aim_table(ranking: Ranking) -> str:
    aim = ranking.aim
    lines = []
    for rank, row in enumerate(ranking.rows, start=1):
        metrics = row.metrics
        interval = " to ".join(format_metric(aim, end) for end in metrics.ci95.get(aim, ()))
        value = marked_value(metrics, aim, at_least=">")
        lines.append([str(rank), _marked_name(row), value, f" {metrics.mark(aim) or interval}"])
    title = shortened(aim, _MAX_TITLE_LENGTH)
    titles: list[Title] = [RightAligned("#"), "policy", RightAligned(title)]
    return text_table([*titles, RightAligned(" 95% interval")], lines)


def _hanging_lines(lines: Iterable[str]) -> str:
    return "\n".join(paragraph(line, indent="  ") for line in lines)


def _questions_text(ranking: Ranking) -> str:
    questions = questions_of(ranking)
    if not questions:
        return ""

    lines = ["To win, a policy needs a yes to three questions."]
    for number, (question, condition) in enumerate(questions, start=1):
        lines.append(paragraph(f"{number}. {question} {condition}", indent="   "))
    return "\n".join(lines)


def _fitting_headlines(ranking: Ranking) -> list[Column]:
    """As many of the headlines as there is room for, and at least the aim."""
    headlines = ranking.headlines
    widths = [max(1 + len(_short_title(column)), _MIN_COLUMN_WIDTH) for column in headlines]
    return headlines[next(fitting_parts(widths, room=_HEADLINES_WIDTH))]


def _main_table(headlines: Sequence[Column], rows: Sequence[RankingRow]) -> str:
    titles: list[Title] = [RightAligned("#"), "policy"]
    titles += [RightAligned(_short_title(column)) for column in headlines]
    titles += [RightAligned(f" {question}?") for question in QUESTIONS]
    titles.append(RightAligned(" verdict"))

    lines = []
    for rank, row in enumerate(rows, start=1):
        values = [_cell(row, column) for column in headlines]
        answers = [_ANSWERS[answer] for answer in row.verdict.answers.values()]
        lines.append([str(rank), _marked_name(row), *values, *answers, row.verdict.kind])
    return text_table(titles, lines)


def _metrics_table(corner: str, columns: Sequence[Column], rows: Sequence[RankingRow]) -> str:
    """Further metrics of each policy. A table of live ones says so in its `corner`."""
    titles = [
        _short_title(Column(column.key) if corner == "live" else column) for column in columns
    ]
    lines = []
    for row in rows:
        values = [_cell(row, column) for column in columns]
        lines.append([_marked_name(row), *values])
    return split_table([corner], titles, lines)


def _explanation_text(row: RankingRow, criteria: Criteria) -> str:
    cells: list[Sequence[str]] = []
    for heading, lines in explain_row(row, criteria):
        indent = ""
        if heading:
            cells.append([heading] + [""] * len(_EXPLANATION_TITLES))
            indent = " "
        cells += [line._replace(name=indent + line.name) for line in lines]

    title = paragraph(f"The metrics of {row.policy.name}")
    table = text_table(["", *map(RightAligned, _EXPLANATION_TITLES)], cells)
    text = f"{title}\n{table}"

    # They get a table of their own, since their keys and their numbers may be long.
    unjudged = [(line.name, line.value, line.interval) for line in unjudged_lines(row, criteria)]
    if unjudged:
        titles: list[Title] = ["Not judged", RightAligned("value"), RightAligned("95% interval")]
        text += f"\n\n{text_table(titles, unjudged)}"
    return text


def _short_title(column: Column) -> str:
    """The only live column among quiet ones is that of the aim, which it follows."""
    if column.live:
        return "live"
    return _SHORT_TITLES.get(column, shortened(column.key, _MAX_TITLE_LENGTH))


def _marked_name(row: RankingRow) -> str:
    name = row.policy.name
    if row.policy.learned:
        name += "*"
    if row.metrics.method != "exact":
        name += "~"
    return name


def _cell(row: RankingRow, column: Column) -> str:
    metrics = row.metrics_for(column)
    text = marked_value(metrics, column.key, _digits(column, metrics[column.key]), at_least=">")
    if column.key == WORST_DELAY and len(text.removesuffix("?")) > _MAX_CELL_WIDTH:
        text = ">9999"
    if row.breaks_limit(column):
        text = "!" + text.removeprefix("0")
    return text


def _digits(column: Column, value: float) -> int:
    if column in (Column("c_norm"), Column("throughput")):
        return 4
    is_delay = column.key in STANDARD_KEYS and DEFINITIONS[column.key].unit == "slots"
    return 2 if is_delay and value >= _LONG_DELAY else 3


def _verdicts(rows: Sequence[RankingRow]) -> Iterator[str]:
    """Each verdict with its reason, after the names of all policies that share both."""
    names_by_verdict: dict[str, list[str]] = {}
    for row in rows:
        names_by_verdict.setdefault(verdict_with_reason(row.verdict), []).append(row.policy.name)
    for verdict, names in names_by_verdict.items():
        yield f"{', '.join(names)}: {verdict}"


def _remarks(ranking: Ranking, rows: Sequence[RankingRow]) -> Iterator[str]:
    for row in rows:
        yield from _remarks_on_policy(row)
    if note := divisor_note(ranking.scenario):
        yield f"{capitalised(note)}."
    with suppress(MacMemError):  # most scenarios have no known optimum
        optimum = coexistence_optimum(ranking.scenario)
        yield f"The best c_norm that the agent can bring about is {optimum:.4f}."
    for name, reason in ranking.skipped.items():
        yield f"Skipped {name}: {reason}"


def _remarks_on_policy(row: RankingRow) -> Iterator[str]:
    name = row.policy.name
    metrics = row.metrics

    censored = [key for key in metrics.censored if key != WORST_DELAY]
    if censored:
        bounds = ", ".join(f"{key} {marked_value(metrics, key, digits=3)}" for key in censored)
        yield f"{name} is censored, since waits outlasted the simulation: {bounds}"

    if metrics.unsettled:
        yield f"{name} was still unsettled at the end of the simulation"
    elif row.live and row.live.unsettled:
        yield f"{name} was still unsettled at the end of the simulation of live traffic"

    if metrics.shares and row.requested and not row.is_reference:
        yield f"{name} by user: {shares_text(metrics.shares)}"


def _meanings(ranking: Ranking, columns: Iterable[Column]) -> Iterator[str]:
    """What these columns mean: first the standard ones, and then those that the scenario adds."""
    definitions = ranking.criteria.definitions
    added = []
    for column in dict.fromkeys(columns):
        title = _short_title(column)
        meaning = column.meaning(definitions)
        if column.live or (column.key in STANDARD_KEYS and title == column.key):
            yield f"{title:7}{meaning}"
        elif column.key in STANDARD_KEYS:
            yield f"{title:7}{column.key}: {meaning}"
        else:
            added.append(f"{column.key}: {meaning}")
    yield from added


def _verdict_legend(ranking: Ranking, *, explain: bool) -> Iterator[str]:
    if explain:
        for key in ranking.criteria.safety:
            yield f"{key}: {Column(key).meaning(ranking.criteria.definitions)}"
    yield "* learned  ~ simulated  ! misses its limit  > at least  ? unclear or unsettled"
    if not explain:
        yield "For every metric and its limit, use --figures, or the ranking's explain()."
    if ranking.is_short:
        yield 'For all baselines and why they lose, use --all, or baselines="all" in Python.'
