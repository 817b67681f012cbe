"""One policy's figures as text that fits 80 columns."""

import math
import textwrap

from macmem_bench.display.tables import text_table
from macmem_bench.display.text import figure, number
from macmem_env.files.writing import printable
from macmem_env.metrics.definitions import GROUP_KEYS
from macmem_env.metrics.result import Metrics, Settling
from macmem_env.scenarios.model import Scenario


def paragraph(text: str, indent: str = "") -> str:
    return textwrap.fill(printable(text), 80, break_on_hyphens=False, subsequent_indent=indent)


def describe(scenario: Scenario) -> str:
    """The number of users, theta, and whatever else differs from the defaults."""
    fields = {"n_users": scenario.n_users, "theta": scenario.theta} | scenario.changes()
    return ", ".join(f"{key} = {value}" for key, value in fields.items())


def known(metrics: Metrics, key: str, digits: int = 4, at_least: str = "at least ") -> str:
    """A figure or, if it is censored, what was seen of it. An unsettled one ends in `?`."""
    if key in metrics.censored:
        return at_least + figure(key, metrics.interval(key)[0], digits - 1)
    return figure(key, metrics[key], digits) + ("?" if metrics.mark(key) else "")


def metrics_text(title: str, metrics: Metrics) -> str:
    def line(key: str) -> list[str]:
        if not metrics.ci95:
            return [key, known(metrics, key, 6)]
        interval = " to ".join(figure(key, end) for end in metrics.interval(key))
        return [key, known(metrics, key), f" {metrics.mark(key) or interval}"]

    columns = ["metric", f">{metrics.method}", *[" 95% interval"] * bool(metrics.ci95)]
    parts = [paragraph(title), text_table(columns, list(map(line, metrics.figures())))]
    if metrics.groups:
        cells = [
            [group["policy"], str(group["users"]), *(number(group[key]) for key in GROUP_KEYS)]
            for group in metrics.groups
        ]
        parts.append(text_table(["group", ">users", *(f">{key}" for key in GROUP_KEYS)], cells))
    if metrics.shares:
        shares = ", ".join(number(share, 3) for share in metrics.shares)
        parts.append(paragraph(f"Each user's share: {shares}"))
    if metrics.settling:
        parts.append(_settling_text(metrics.settling))
    return "\n\n".join([*parts, *[paragraph(metrics.note)] * bool(metrics.note)])


def _settling_text(curve: Settling) -> str:
    points = zip(curve.slots, curve.c_norm, curve.low, curve.high, strict=True)
    rows = [[f"{t:,}", number(x, 3), f" {number(a, 3)} to {number(b, 3)}"] for t, x, a, b in points]
    table = text_table([">up to slot", ">c_norm", " 95% interval"], rows)
    return f"{table}\n\nTime to settle within 2% of the steady state: {settling_time(curve)} slots"


def settling_time(curve: Settling) -> str:
    """If it is infinite or undefined, the network had not settled when the curve ends."""
    return f"{curve.time:,.0f}" if math.isfinite(curve.time) else f"over {curve.slots[-1]:,}"
