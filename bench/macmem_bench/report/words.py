"""A verdict as a sentence."""

from macmem_bench.ranking.rows import Row
from macmem_bench.ranking.workings import capitalised


def in_words(row: Row) -> str:
    verdict = row.verdict
    if row.is_reference:
        return "The reference, which sets the limits."
    if verdict.beats_paper:
        return f"{capitalised(verdict.text)}, inside every limit."
    if verdict.checks and verdict.kind not in ("close", "open"):
        return f"{capitalised(verdict.reason)}."
    return f"{capitalised(verdict.text.partition(':')[0])}: {verdict.reason}."
