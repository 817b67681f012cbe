"""One policy's metrics as text that fits a terminal."""

import math
import textwrap
from collections.abc import Sequence

from macmem_bench.display.tables import TERMINAL_WIDTH, RightAligned, Title, text_table
from macmem_bench.display.text import format_interval, format_metric, format_number
from macmem_env.files.writing import printable
from macmem_env.metrics.definitions import GROUP_KEYS
from macmem_env.metrics.result import Metrics, Settling

_MAX_LISTED_SHARES = 30


def paragraph(text: str, indent: str = "") -> str:
    """Wrap the text, with `indent` before every line but the first."""
    return textwrap.fill(
        printable(text), TERMINAL_WIDTH, break_on_hyphens=False, subsequent_indent=indent
    )


def marked_value(metrics: Metrics, key: str, digits: int = 4, at_least: str = "at least ") -> str:
    """A metric's value. A censored one shows its lower bound, and an unsettled one ends in `?`."""
    if key in metrics.censored:
        lower_bound, _ = metrics.interval(key)
        return at_least + format_metric(key, lower_bound, digits - 1)

    text = format_metric(key, metrics[key], digits)
    return f"{text}?" if metrics.mark(key) else text


def metrics_text(title: str, metrics: Metrics) -> str:
    """The table of all metrics, and whatever else the evaluation has measured."""
    blocks = [paragraph(title), _metrics_table(metrics)]
    if metrics.groups:
        blocks.append(_groups_table(metrics))
    if metrics.shares:
        blocks.append(paragraph(f"Each user's share of c_norm: {shares_text(metrics.shares)}"))
    if metrics.settling:
        blocks.append(_settling_text(metrics.settling))
    if metrics.note:
        blocks.append(paragraph(metrics.note))
    return "\n\n".join(blocks)


def shares_text(shares: Sequence[float]) -> str:
    """Each user's share or, of many users, the least and the greatest."""
    if len(shares) <= _MAX_LISTED_SHARES:
        texts = [f"{share:.3f}" for share in shares]
        are_equal = len(texts) > 1 and len(set(texts)) == 1
        return f"{texts[0]} each" if are_equal else ", ".join(texts)
    least = shares.index(min(shares))
    most = shares.index(max(shares))
    return f"from {shares[least]:.3g} for user {least} to {shares[most]:.3g} for user {most}"


def settling_time_text(curve: Settling) -> str:
    if math.isfinite(curve.time):
        return f"{curve.time:,.0f}"
    return f"over {curve.slots[-1]:,}"  # the network had not settled when the curve ends


def _metrics_table(metrics: Metrics) -> str:
    titles: list[Title] = ["metric", RightAligned(metrics.method)]
    if not metrics.ci95:
        rows = [[key, marked_value(metrics, key, digits=6)] for key in metrics.figures()]
        return text_table(titles, rows)

    rows = []
    for key in metrics.figures():
        interval = " to ".join(format_metric(key, end) for end in metrics.interval(key))
        rows.append([key, marked_value(metrics, key), f" {metrics.mark(key) or interval}"])
    return text_table([*titles, " 95% interval"], rows)


def _groups_table(metrics: Metrics) -> str:
    rows = []
    for group in metrics.groups:
        values = [format_number(group[key]) for key in GROUP_KEYS]
        rows.append([group["policy"], str(group["users"]), *values])
    return text_table(["group", RightAligned("users"), *map(RightAligned, GROUP_KEYS)], rows)


def _settling_text(curve: Settling) -> str:
    rows = []
    for slot, c_norm, low, high in zip(
        curve.slots, curve.c_norm, curve.low, curve.high, strict=True
    ):
        interval = format_interval(low, high, digits=3)
        rows.append([f"{slot:,}", format_number(c_norm, digits=3), f" {interval}"])

    table = text_table([RightAligned("up to slot"), RightAligned("c_norm"), " 95% interval"], rows)
    time = settling_time_text(curve)
    return f"{table}\n\nTime to settle within 2% of the steady state: {time} slots"
