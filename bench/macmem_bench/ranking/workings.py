"""Every figure behind one policy's verdict, as cells of text."""

import math
from collections.abc import Iterator

from macmem_baselines.judging.checks import Check
from macmem_baselines.judging.scorecard import BEYOND_THE_PAPER, PAPER
from macmem_baselines.judging.verdict import Verdict
from macmem_baselines.judging.words import QUESTIONS
from macmem_bench.display.text import number
from macmem_bench.ranking.rows import Row
from macmem_env.metrics.intervals import Estimate

TITLES = ("figure", "95% interval", "limit", "reference", "result")
_RESULTS = {"holds": "holds", "missed": "missed", "open": "unclear"}

Line = list[str]  # a name, and a cell for each of `TITLES`


def workings(row: Row) -> Iterator[tuple[str, list[Line]]]:
    """Each question with its answer, and the lines that decide it. The figures of a policy that was
    not judged come without a question. Last come those after each disturbance."""
    figures = list(row.judged_metrics())
    answers = row.verdict.answers
    for question, words in QUESTIONS.items():
        if lines := [
            _marked(row, _line(*one)) for one in figures if one[2] and one[2].question == question
        ]:
            yield f"{words} {answers[question]}", lines
    if not row.verdict.checks:
        yield "", [_marked(row, _line(*one)) for one in figures]
    for name, after in row.recovery.items():
        yield f"After the {name}", [_line(key, figure, None) for key, figure in after.items()]


def questions_beside(reference: str) -> dict[str, tuple[str, str]]:
    """Each question, and what a yes to it takes."""
    better = f"More of the normal slots carry a packet than under {reference}."
    if reference == BEYOND_THE_PAPER:
        better = (
            f"Critical messages lose fewer slots than under {reference}, and as many normal slots "
            f"carry a packet. The paper's {PAPER} jams or has no rule for this traffic."
        )
    takes = {"better": better, "fair": "Waits are no longer, and shares are as even."}
    takes["safe"] = "It starts well, has no rare long waits, and survives restarts."
    return {question: (words, takes[question]) for question, words in QUESTIONS.items()}


def outcome(verdict: Verdict) -> str:
    """Its text, and then its reason as a sentence."""
    return (
        f"{verdict.text}. {capitalised(verdict.reason)}." if verdict.reason else f"{verdict.text}."
    )


def capitalised(sentence: str) -> str:
    return sentence[:1].upper() + sentence[1:]


def _marked(row: Row, line: Line) -> Line:
    name, value, interval, *rest = line
    metrics, key = row.behind(name)
    return [name, value, interval if name in row.conduct else metrics.mark(key) or interval, *rest]


def _line(name: str, figure: Estimate, check: Check | None) -> Line:
    value = number(figure.value)
    interval = f"{number(figure.low)} to {number(figure.high)}"
    if math.isinf(figure.value) and math.isfinite(figure.low):
        value = f">{number(figure.low)}"
        interval = "censored"
    elif not figure.low < figure.high:
        interval = ""
    if check is None:
        return [name, value, interval, "", "", ""]
    limit = number(check.limit)
    reference = number(check.reference)
    return [name, value, interval, limit, reference, _RESULTS[check.standing]]
