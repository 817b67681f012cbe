"""From the checks to the verdict."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from macmem_baselines.judging.checks import Aim, Check, equal
from macmem_baselines.judging.words import QUESTIONS, sentence
from macmem_env.metrics.definitions import SAFETY_KEYS, sign_of

Kind = Literal[
    "wins", "ref", "breaks", "same", "lower", "higher", "close", "open", "central", "ids", "-"
]
_UNSETTLED = "the network still drifted when the simulation ended, so its steady state is not known"


@dataclass(frozen=True)
class Verdict:
    """How a policy stands to the reference.

    Attributes:
        beats_paper: Whether it beats the reference.
        text: The outcome in a few words, which name what was missed.
        breaks: The limits that are clearly missed. Those of live traffic begin with `live`. Those
            of conduct are listed only where the long-run metrics do not already decide.
        unclear: The comparisons that are left open, by intervals or by a censored metric.
        kind: The outcome as one fixed word: `wins`, `ref` for the reference, `breaks`, `same`,
            `lower` or `higher` in the aim, too `close` to call, left `open`, or else not judged:
            `central`, `ids` for a list of policies, and `-` without a reference.
        reason: Why it does not win, in one sentence.
        checks: Every metric that was judged, with its `name`, `question`, `figure`, `reference`,
            `limit` and `standing`.
    """

    beats_paper: bool
    text: str
    breaks: tuple[str, ...] = ()
    unclear: tuple[str, ...] = ()
    kind: Kind = "-"
    reason: str = field(default="", compare=False)
    checks: tuple[Check, ...] = field(default=(), compare=False, repr=False)

    @property
    def answers(self) -> dict[str, str | None]:
        """Is it `better`, as prompt and as `fair`, and `safe`? Each answer is `yes`, `no` or
        `unclear`, or None if that question was not judged."""
        answers: dict[str, str | None] = {}
        for question in QUESTIONS:
            found = {check.standing for check in self.checks if check.question == question}
            answer = "no" if "missed" in found else "unclear" if "open" in found else "yes"
            answers[question] = answer if found else None
        return answers


def verdict_of(
    checks: tuple[Check, ...], aim: Aim, unsettled: bool, disturbances: Mapping[str, str]
) -> Verdict:
    """`disturbances` has the one behind each figure of recovery."""
    missed = {check.name for check in checks if check.standing == "missed"}
    # A limit that is missed in the quiet is not named again for live traffic.
    named = [one for one in checks if one.name == one.key or one.key not in missed]
    broken = [one for one in named if one.name in missed and not one.to_beat]
    behind = [one for one in named if one.name in missed and one.to_beat]
    unclear = [one for one in named if one.standing == "open"]
    unclear.sort(key=lambda one: not one.to_beat)
    blind = [one for one in unclear if one.is_blind]

    def loss(kind: Kind, text: str, cause: Check | None, breaks: Sequence[Check] = ()) -> Verdict:
        reason = sentence(cause, aim, disturbances.get(cause.key, "")) if cause else _UNSETTLED
        left = [one for one in unclear if not (one.to_beat and (breaks or behind))]
        return Verdict(False, text, _names(breaks), _names(left), kind, reason, checks)

    lasting = [one for one in broken if one.key not in SAFETY_KEYS]
    if breaks := lasting or broken * (not behind):
        return loss("breaks", f"breaks {_listed(breaks)}", breaks[0], breaks)
    if behind:
        first = behind[0]
        same = first.name == aim and equal(first.figure.value, first.reference)
        kind: Kind = "same" if same else "lower" if sign_of(aim) > 0 else "higher"
        return loss(kind, f"{kind} {first.name}", first)
    if unsettled:
        return loss("open", "undecided: not settled", None)
    if blind:
        return loss("open", f"undecided: {_listed(blind)}", blind[0])
    if unclear:
        return loss("close", f"too close to call: {_listed(unclear)}", unclear[0])
    return Verdict(True, "beats the paper", kind="wins", checks=checks)


def _names(checks: Sequence[Check]) -> tuple[str, ...]:
    return tuple(check.name for check in checks)


def _listed(checks: Sequence[Check]) -> str:
    return ", ".join(_names(checks))
