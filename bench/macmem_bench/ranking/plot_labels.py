"""Which policies a plot of a ranking highlights, and what it calls them."""

from collections.abc import Sequence

from macmem_bench.display.text import shortened
from macmem_bench.ranking.rows import RankingRow

_MAX_DISTINCT_POLICIES = 10  # up to this many, a plot can tell all apart
_MAX_NAME_LENGTH = 24


def is_highlighted(row: RankingRow, rows: Sequence[RankingRow]) -> bool:
    """Whether a plot of all these rows brings this one to the front."""
    if len(rows) <= _MAX_DISTINCT_POLICIES:
        return True
    return row.requested or row.is_reference or row.verdict.beats_paper


def plot_label(row: RankingRow, *, note_centralised: bool) -> str:
    label = shortened(row.policy.name, _MAX_NAME_LENGTH)
    if note_centralised and row.policy.centralised:
        label += " (centralised)"
    if row.metrics.unsettled:
        label += " (unsettled)"
    return label
