"""A check as a sentence: the figure, what it means, and its limit."""

import math

from macmem_baselines.judging.checks import LIVE, Aim, Check, Question
from macmem_env.metrics.definitions import definition_of

QUESTIONS: dict[Question, str] = {
    "better": "Is it better?",
    "fair": "Is it as prompt and as fair?",
    "safe": "Is it safe?",
}
_AFTER = {
    "restart": "after a restart, ",
    "scramble": "after users start out of step, ",
    "upset": "after users start from a rare memory, ",
}


def sentence(check: Check, aim: Aim, disturbance: str = "") -> str:
    """`disturbance` is the one after which a figure of recovery was worst."""
    key = check.key
    figure = check.figure
    if math.isnan(figure.value) or math.isnan(check.limit):
        whose = "its" if math.isnan(figure.value) else "the reference's"
        return f"{whose} {check.name} is undefined, since the simulation had nothing to count"
    censored = math.isinf(figure.value) and math.isfinite(figure.low)
    seen = figure.low if censored else figure.value
    own, limit, other, low, high = _texts(
        key, seen, check.limit, check.reference, figure.low, figure.high
    )
    when = "under live traffic, " * check.name.startswith(LIVE) + _AFTER.get(disturbance, "")
    owner = "the paper's" if aim == "c_norm" else "the reference's"
    beside = f"{owner}: {other}, limit: {limit}"
    if limit == other:
        beside = f"{'to beat' if check.to_beat else 'limit'}: {owner} {other}"
    doubt = f", but it may be anything from {low} to {high}"
    doubt *= check.standing == "open" and low != high and not censored
    return f"{when}{definition_of(key).state('at least ' * censored + own)} ({beside}){doubt}"


def _texts(key: str, own: float, limit: float, *others: float) -> list[str]:
    """With as few digits as tell the figure from its limit."""
    percent = definition_of(key).unit == "fraction"

    def text(value: float, digits: int) -> str:
        if math.isinf(value):
            return "infinitely many"
        scaled = float(f"{value * 100 if percent else value:.{digits}g}")
        return f"{scaled:,.12g}{'%' * percent}"

    usual = 2 if percent else 3
    digits = next((n for n in range(usual, 8) if text(own, n) != text(limit, n)), usual)
    return [text(value, digits) for value in (own, limit, *others)]
