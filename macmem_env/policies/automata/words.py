"""An outline in words."""

from macmem_env.policies.automata.chains import CountingChain
from macmem_env.policies.automata.outline import STAY, Hops, Move, Outline, OutlineRule
from macmem_env.symbols import BUSY, FAILURE, IDLE, SUCCESS, SYMBOL_NAMES

_HOP_TOLERANCE = 1e-9  # hops whose probabilities differ by less are equally likely
_NEARLY_ONE = 0.9999  # from here on, four digits could read as 1
_COUNTED_NOUNS = {
    (IDLE, BUSY): "slots",
    (SUCCESS, FAILURE): "packets",
    (SUCCESS,): "successes",
    (FAILURE,): "failures",
    (IDLE,): "idle slots",
    (BUSY,): "busy slots",
}


def in_words(outline: Outline, rule: OutlineRule) -> str:
    """What a user does under a rule, and where it goes from there."""
    sentences = []
    if rule.by_tuning:
        moves = [
            f"{describe_tuning(tuning)} -> {outline.names[state]}"
            for tuning, state in rule.by_tuning.items()
        ]
        sentences.append(f"first, {'; '.join(moves)}")

    action = describe_normal_action(rule)
    if rule.chain.counted:
        action += f", then go to {outline.names[rule.end]}"
    sentences.append(action)
    sentences += describe_critical_actions(outline, rule)

    if rule.moves:
        moves = [
            f"{describe_cause(outline, move)} -> {_target(outline, move)}" for move in rule.moves
        ]
        sentences.append("; ".join(moves))
    return " ".join(f"{text[0].upper()}{text[1:]}." for text in sentences)


def usual_words(outline: Outline) -> str:
    """What holds unless a rule says otherwise."""
    sentences = [
        f"A user starts at {outline.names[outline.protocol.start]}.",
        "Unless its rule says otherwise, a normal user stays in its state.",
    ]
    if outline.protocol.planned:
        sentences.append(
            "Users are split evenly among the channels, and each sends only on its own."
        )

    for level, probability in outline.usual_probabilities.items():
        action = _action(probability, outline.usual_hops[level], ending="s")
        moves = "; ".join(
            f"{_feedback(move)} -> {_target(outline, move)}"
            for move in outline.usual_moves
            if move.level == level
        )
        sentences.append(f"A {_level(outline, level)} one {action}: {moves}.")
    return " ".join(sentences)


def describe_normal_action(rule: OutlineRule) -> str:
    """What a normal user does under a rule, such as "send until 10 successes"."""
    if 0 not in rule.probabilities:
        return "only while critical"

    probability = rule.probabilities[0]
    action = _action(probability, rule.hops[0])
    if not rule.chain.counted:
        return action
    if probability == 0:
        return f"count {_count(rule.chain)}"
    return f"{action} until {_count(rule.chain)}"


def describe_critical_actions(outline: Outline, rule: OutlineRule) -> list[str]:
    """A phrase for each level of critical traffic that does not act as usual under a rule."""
    return [
        f"if {_level(outline, level)}, {_action(probability, rule.hops[level])}"
        for level, probability in rule.probabilities.items()
        if level > 0
    ]


def describe_cause(outline: Outline, move: Move) -> str:
    """When a move is made, such as "critical failure at 1, 2"."""
    cause = _feedback(move)
    if move.level > 0:
        cause = f"{_level(outline, move.level)} {cause}"

    positions = ", ".join(_position_in(outline.names[state]) for state in move.sources)
    return f"{cause} at {positions}" if positions else cause


def describe_tuning(tuning: int) -> str:
    return f"on channel {tuning + 1}"


def _position_in(state_name: str) -> str:
    """The `3b` of `count[3b]`, and nothing for a state that is in no chain."""
    _, _, position = state_name.partition("[")
    return position.removesuffix("]")


def _feedback(move: Move) -> str:
    return " or ".join(SYMBOL_NAMES[symbol] for symbol in move.feedback)


def _target(outline: Outline, move: Move) -> str:
    return "stay" if move.target == STAY else outline.names[move.target]


def _level(outline: Outline, level: int) -> str:
    return "critical" if len(outline.usual_probabilities) == 1 else f"level {level}"


def _action(probability: float, hops: Hops, ending: str = "") -> str:
    """Whether and where a user transmits. `ending` goes after the verb."""
    if probability == 0:
        return f"wait{ending}"

    action = f"send{ending}"
    if probability < 1:
        action += f" with probability {_probability(probability)}"
    if channel := _channel(hops):
        action += f" ({channel})"
    return action


def _channel(hops: Hops) -> str:
    """Where a packet goes, or nothing if that is the tuned channel."""
    staying, *leaving = hops
    if not any(leaving):
        return ""
    if max(hops) - min(hops) < _HOP_TOLERANCE:
        return "on any channel at random"

    if not any(leaving[1:]):
        channel = "on the next channel"
    elif max(leaving) - min(leaving) < _HOP_TOLERANCE:
        channel = "on another channel at random"
    else:
        choices = [f"{hop} with probability {_probability(p)}" for hop, p in enumerate(hops) if p]
        return f"so many channels on: {', '.join(choices)}"

    if staying > 0:
        channel += f" with probability {_probability(sum(leaving))}"
    return channel


def _probability(probability: float) -> str:
    return f"{probability:.4g}" if probability < _NEARLY_ONE else repr(probability)


def _count(chain: CountingChain) -> str:
    """What a chain counts, such as "9 idle slots"."""
    *busy_steps, last_step = chain.counted
    count = f"{chain.count_to} {_COUNTED_NOUNS[last_step]}"
    if not busy_steps:
        return count
    if len(busy_steps) == 1:
        return f"{count}, each after a busy one"
    return f"{count}, each after {len(busy_steps)} busy ones"
