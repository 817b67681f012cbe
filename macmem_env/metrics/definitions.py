"""The one table of metrics: what each key means, its unit and bounds, and which way is better.

The verdict, the trainers, the reports and the manual's tables all read it. `ratios.py` adds the
rows of a user's own model.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

from macmem_env.errors import MacMemError, unknown
from macmem_env.symbols import MAX_LEVELS

Direction = Literal["higher", "lower"]
Unit = Literal[
    "fraction", "index", "slots", "time", "packets", "packets per slot", "transmissions", "ratio"
]
Topic = Literal["throughput", "critical delay", "waiting", "fairness", "cost", "own model"]

# Every evaluation has the standard metrics, a variant adds its own, and the verdict measures those
# of safety in further simulations.
Kind = Literal["standard", "variant", "safety"]

_UP_TO_ONE = (0.0, 1.0)


@dataclass(frozen=True, kw_only=True)
class MetricDefinition:
    """One row of the table.

    Attributes:
        key: The metric's name in every result.
        kind: Which measurement gives it.
        topic: The aspect of a protocol that it is about.
        better: The direction in which it improves, or None if neither is better.
        unit: What it counts. Sentences show a fraction as a percentage.
        bounds: The least and the most that it can be.
        meaning: Its definition, as a phrase for tables.
        sentence: How a verdict states a value of it, with `{}` for that value.
    """

    key: str
    kind: Kind
    topic: Topic
    better: Direction | None
    unit: Unit
    bounds: tuple[float, float] = (0.0, math.inf)
    meaning: str
    sentence: str = ""

    @property
    def sign(self) -> int:
        """+1 if a higher value is better, and -1 if a lower one is."""
        if self.better is None:
            raise MacMemError(f"{self.key} has no direction in which it is better")
        return 1 if self.better == "higher" else -1

    def state(self, value: str) -> str:
        """A clause that says that the metric has this value."""
        if self.sentence:
            return self.sentence.format(value)
        return f"its {self.key} is {value}"


def level_key(level: int) -> str:
    """The key of the critical delay at one level of priority, from 1."""
    return f"d_crit_{level}"


_CARRIED = "{} of normal slots carry a packet"
_CARRIED_IN_TIME = "packets get through in {} of the normal time"
_SHARE = "one user gets {} of another's share"
_TURN = "a user gets {} packets through before any other user gets one"
_WAITS = "the long waits for a success have a tail of {} slots"

_DEFINITIONS = (
    MetricDefinition(
        key="c_norm",
        kind="standard",
        topic="throughput",
        better="higher",
        unit="fraction",
        bounds=_UP_TO_ONE,
        meaning="the fraction of normal slots with a success",
        sentence=_CARRIED,
    ),
    MetricDefinition(
        key="d_crit",
        kind="standard",
        topic="critical delay",
        better="lower",
        unit="slots",
        meaning=(
            "the critical delay: the mean number of slots in which a critical user does not "
            "succeed, per message"
        ),
        sentence="a critical message loses {} slots on average",
    ),
    MetricDefinition(
        key="d_max",
        kind="standard",
        topic="critical delay",
        better="lower",
        unit="slots",
        meaning=(
            "the worst critical delay: a proven bound if the metrics are exact, and otherwise "
            "the largest delay seen"
        ),
    ),
    MetricDefinition(
        key="f_norm",
        kind="standard",
        topic="fairness",
        better="higher",
        unit="fraction",
        bounds=_UP_TO_ONE,
        meaning="the paper's measure of short-term fairness, 1 / `t_s`",
        sentence="a user lets go of the channel after {} of its successes",
    ),
    MetricDefinition(
        key="t_s",
        kind="standard",
        topic="fairness",
        better=None,
        unit="slots",
        meaning=(
            "the mean length of a streak, which is a series of successes by one user in "
            "consecutive slots"
        ),
    ),
    MetricDefinition(
        key="t_c",
        kind="standard",
        topic="throughput",
        better="lower",
        unit="slots",
        meaning="the mean number of slots without a success per streak, `t_s` (1 / `c_norm` - 1)",
    ),
    MetricDefinition(
        key="access_delay",
        kind="standard",
        topic="waiting",
        better="lower",
        unit="slots",
        meaning="the mean number of slots from a random moment through a given user's next success",
        sentence="a user waits {} slots on average for its next success",
    ),
    MetricDefinition(
        key="c_cold",
        kind="standard",
        topic="throughput",
        better="higher",
        unit="fraction",
        bounds=_UP_TO_ONE,
        meaning="`c_norm` in the first 100 slots, which shows whether a policy starts slowly",
    ),
    MetricDefinition(
        key="jain_short",
        kind="standard",
        topic="fairness",
        better="higher",
        unit="index",
        bounds=_UP_TO_ONE,
        meaning="Jain's index of the users' successes in one round",
        sentence="users share a round with a fairness of {}, where 1 is equal shares",
    ),
    MetricDefinition(
        key="jain_long",
        kind="standard",
        topic="fairness",
        better="higher",
        unit="index",
        bounds=_UP_TO_ONE,
        meaning="Jain's index of the users' successes in ten rounds",
        sentence="users share ten rounds with a fairness of {}, where 1 is equal shares",
    ),
    MetricDefinition(
        key="sum_rate",
        kind="variant",
        topic="throughput",
        better="higher",
        unit="packets per slot",
        meaning="the successes in a normal slot, on all channels together",
    ),
    MetricDefinition(
        key="interference",
        kind="variant",
        topic="cost",
        better="lower",
        unit="fraction",
        bounds=_UP_TO_ONE,
        meaning="the fraction of the primary users' slots in which a user transmits too",
        sentence="users transmit in {} of the primary users' slots",
    ),
    MetricDefinition(
        key="throughput",
        kind="variant",
        topic="throughput",
        better="higher",
        unit="fraction",
        bounds=_UP_TO_ONE,
        meaning="the fraction of normal time that successes take, where slots differ in length",
        sentence=_CARRIED_IN_TIME,
    ),
    MetricDefinition(
        key="d_crit_time",
        kind="variant",
        topic="critical delay",
        better="lower",
        unit="time",
        meaning="the mean time that a critical message loses, if it arises at a random moment",
        sentence="a critical message loses {} units of time on average",
    ),
    MetricDefinition(
        key="access_delay_time",
        kind="variant",
        topic="waiting",
        better="lower",
        unit="time",
        meaning="the mean time from a random moment through a given user's next success",
        sentence="a user waits {} units of time on average for its next success",
    ),
    MetricDefinition(
        key="packet_delay",
        kind="variant",
        topic="waiting",
        better="lower",
        unit="slots",
        meaning="the mean number of slots that a normal packet spends in its queue",
        sentence="a normal packet is queued for {} slots on average",
    ),
    MetricDefinition(
        key="drop_rate",
        kind="variant",
        topic="cost",
        better="lower",
        unit="fraction",
        bounds=_UP_TO_ONE,
        meaning="the fraction of normal packets that find their queue full",
        sentence="{} of normal packets find their queue full",
    ),
    MetricDefinition(
        key="energy",
        kind="variant",
        topic="cost",
        better="lower",
        unit="transmissions",
        meaning="the number of transmissions for each normal packet that is delivered",
    ),
    MetricDefinition(
        key="timely_throughput",
        kind="variant",
        topic="throughput",
        better="higher",
        unit="fraction",
        bounds=_UP_TO_ONE,
        meaning="the fraction of all slots that deliver a normal packet before it expires",
    ),
    MetricDefinition(
        key="expiry_rate",
        kind="variant",
        topic="cost",
        better="lower",
        unit="fraction",
        bounds=_UP_TO_ONE,
        meaning="the fraction of normal packets that expire in their queue",
        sentence="{} of normal packets expire",
    ),
    MetricDefinition(
        key="miss_rate",
        kind="variant",
        topic="critical delay",
        better="lower",
        unit="fraction",
        bounds=_UP_TO_ONE,
        meaning="the fraction of critical messages that miss their deadline",
        sentence="{} of critical messages miss their deadline",
    ),
    MetricDefinition(
        key="jain",
        kind="variant",
        topic="fairness",
        better="higher",
        unit="index",
        bounds=_UP_TO_ONE,
        meaning="Jain's index of the successes of all users, those of groups too",
    ),
    *(
        MetricDefinition(
            key=level_key(level),
            kind="variant",
            topic="critical delay",
            better="lower",
            unit="slots",
            meaning=f"`d_crit` of the messages at level {level} of priority",
            sentence=f"a level-{level} message loses {{}} slots on average",
        )
        for level in range(1, MAX_LEVELS + 1)
    ),
    MetricDefinition(
        key="c_early",
        kind="safety",
        topic="throughput",
        better="higher",
        unit="fraction",
        bounds=_UP_TO_ONE,
        meaning="the throughput over the first 100 rounds",
        sentence=f"over the first 100 rounds, {_CARRIED}",
    ),
    MetricDefinition(
        key="share_ratio",
        kind="safety",
        topic="fairness",
        better="higher",
        unit="fraction",
        bounds=_UP_TO_ONE,
        meaning="the fewest successes of any user divided by the most, in 100 quiet rounds",
        sentence=f"without critical traffic, {_SHARE}",
    ),
    MetricDefinition(
        key="share_lasting",
        kind="safety",
        topic="fairness",
        better="higher",
        unit="fraction",
        bounds=_UP_TO_ONE,
        meaning=(
            "`share_ratio` in rounds 51 to 100, between the users who were last and first in "
            "rounds 1 to 50"
        ),
        sentence="without critical traffic, one user stays at {} of another's share",
    ),
    MetricDefinition(
        key="wait_tail",
        kind="safety",
        topic="waiting",
        better="lower",
        unit="slots",
        meaning="the 4-norm of the time since a user's last success, under live traffic",
        sentence=_WAITS,
    ),
    MetricDefinition(
        key="turn",
        kind="safety",
        topic="fairness",
        better="lower",
        unit="packets",
        meaning="the mean number of one user's successes before another user has one",
        sentence=_TURN,
    ),
    MetricDefinition(
        key="quiet_turn",
        kind="safety",
        topic="fairness",
        better="lower",
        unit="packets",
        meaning="`turn` without critical traffic",
        sentence=f"without critical traffic, {_TURN}",
    ),
    MetricDefinition(
        key="delay_tail",
        kind="safety",
        topic="critical delay",
        better="lower",
        unit="slots",
        meaning="the 4-norm of the slots that a critical message loses",
        sentence="the long delays of critical messages have a tail of {} slots",
    ),
    MetricDefinition(
        key="c_recovery",
        kind="safety",
        topic="throughput",
        better="higher",
        unit="fraction",
        bounds=_UP_TO_ONE,
        meaning="the throughput after a restart or a scramble, whichever is lower",
        sentence=_CARRIED,
    ),
    MetricDefinition(
        key="share_recovery",
        kind="safety",
        topic="fairness",
        better="higher",
        unit="fraction",
        bounds=_UP_TO_ONE,
        meaning="`share_ratio` after a restart or a scramble, whichever is lower",
        sentence=_SHARE,
    ),
    MetricDefinition(
        key="wait_recovery",
        kind="safety",
        topic="waiting",
        better="lower",
        unit="slots",
        meaning="the highest `wait_tail` after a restart, a scramble or an upset",
        sentence=_WAITS,
    ),
)

DEFINITIONS = {definition.key: definition for definition in _DEFINITIONS}

_MEANINGS_WITH_SEVERAL_PACKETS = {
    "c_norm": "`sum_rate` divided by the most that a slot can deliver",
    "throughput": "`c_norm` with each slot weighted by its length",
    "timely_throughput": "the normal packets that do not expire, over the most that slots carry",
    "turn": "the mean number of one user's successes before a neighbour has one",
}


def in_time(definition: MetricDefinition) -> MetricDefinition:
    """A safety metric as it is where slots differ in length: what counted slots counts time."""
    sentence = definition.sentence.replace(_CARRIED, _CARRIED_IN_TIME)
    if definition.unit != "slots":
        return replace(definition, sentence=sentence)
    return replace(
        definition,
        unit="time",
        meaning=definition.meaning.replace("the slots", "the time"),
        sentence=sentence.replace("{} slots", "{} units of time"),
    )


def with_several_packets(definition: MetricDefinition) -> MetricDefinition:
    """A metric in the words that fit where a channel can carry several packets at once."""
    sentence = definition.sentence.replace(_CARRIED, "normal slots deliver {} of what they could")
    sentence = sentence.replace(_CARRIED_IN_TIME, "normal time delivers {} of what it could")
    sentence = sentence.replace("any other user", "any of its neighbours")
    meaning = _MEANINGS_WITH_SEVERAL_PACKETS.get(definition.key, definition.meaning)
    return replace(definition, sentence=sentence, meaning=meaning)


def keys_of_kind(kind: Kind) -> tuple[str, ...]:
    return tuple(key for key, definition in DEFINITIONS.items() if definition.kind == kind)


STANDARD_KEYS = keys_of_kind("standard")
SAFETY_KEYS = keys_of_kind("safety")
LEVEL_KEYS = tuple(level_key(level) for level in range(1, MAX_LEVELS + 1))
JAIN_KEYS = ("jain_short", "jain_long")  # those that are taken over windows
GROUP_KEYS = ("c_norm", "d_crit", "access_delay")  # those that each group of users has too


def definition_of(key: str) -> MetricDefinition:
    if key not in DEFINITIONS:
        raise unknown("metric", key, DEFINITIONS)
    return DEFINITIONS[key]


def sign_of(key: str) -> int:
    """+1 if a higher value of the metric is better, and -1 if a lower one is."""
    return definition_of(key).sign
