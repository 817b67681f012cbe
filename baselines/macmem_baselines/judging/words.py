"""A check as a sentence: the figure, what it means, and its limit."""

import math

from macmem_baselines.judging.checks import LIVE, Aim, Check, Question

QUESTIONS: dict[Question, str] = {
    "better": "Is it better?",
    "fair": "Is it as prompt and as fair?",
    "safe": "Is it safe?",
}
_CARRIED = "{} of normal slots carry a packet"
_SHARE = "one user gets {} of another's share"
_TURN = "a user gets {} packets through before any other user gets one"
_WAITS = "the long waits for a success have a tail of {} slots"
_MEANINGS = {
    "c_norm": _CARRIED,
    "d_crit": "a critical message loses {} slots on average",
    "f_norm": "a user lets go of the channel after {} of its successes",
    "access_delay": "a user waits {} slots on average for its next success",
    "jain_short": "users share a round with a fairness of {}, where 1 is equal shares",
    "jain_long": "users share ten rounds with a fairness of {}, where 1 is equal shares",
    "turn": _TURN,
    "quiet_turn": f"without critical traffic, {_TURN}",
    "c_early": f"over the first 100 rounds, {_CARRIED}",
    "share_ratio": f"without critical traffic, {_SHARE}",
    "share_lasting": "without critical traffic, one user stays at {} of another's share",
    "wait_tail": _WAITS,
    "delay_tail": "the long delays of critical messages have a tail of {} slots",
    "c_recovery": _CARRIED,
    "share_recovery": _SHARE,
    "wait_recovery": _WAITS,
}
_AFTER = {
    "restart": "after a restart, ",
    "scramble": "after users start out of step, ",
    "upset": "after users start from a rare memory, ",
}
_PERCENTAGES = ("c_", "share_", "f_norm")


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
    level = key.removeprefix("d_crit_")
    meaning = _MEANINGS.get(key) or _MEANINGS["d_crit"].replace("critical", f"level-{level}")
    when = "under live traffic, " * check.name.startswith(LIVE) + _AFTER.get(disturbance, "")
    owner = "the paper's" if aim == "c_norm" else "the reference's"
    beside = f"{owner}: {other}, limit: {limit}"
    if limit == other:
        beside = f"{'to beat' if check.to_beat else 'limit'}: {owner} {other}"
    doubt = f", but it may be anything from {low} to {high}"
    doubt *= check.standing == "open" and low != high and not censored
    return f"{when}{meaning.format('at least ' * censored + own)} ({beside}){doubt}"


def _texts(key: str, own: float, limit: float, *others: float) -> list[str]:
    """With as few digits as tell the figure from its limit."""
    percent = key.startswith(_PERCENTAGES)

    def text(value: float, digits: int) -> str:
        if math.isinf(value):
            return "infinitely many"
        scaled = float(f"{value * 100 if percent else value:.{digits}g}")
        return f"{scaled:,.12g}{'%' * percent}"

    usual = 2 if percent else 3
    digits = next((n for n in range(usual, 8) if text(own, n) != text(limit, n)), usual)
    return [text(value, digits) for value in (own, limit, *others)]
