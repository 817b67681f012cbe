"""An outline in words."""

from macmem_env.policies.automata.chains import Chain
from macmem_env.policies.automata.outline import STAY, Hops, Move, Outline, Rule
from macmem_env.symbols import BUSY, FAILURE, IDLE, SUCCESS, SYMBOL_NAMES

_ALIKE = 1e-9  # chances of hops
_THINGS = {
    (IDLE, BUSY): "slots",
    (SUCCESS, FAILURE): "packets",
    (SUCCESS,): "successes",
    (FAILURE,): "failures",
    (IDLE,): "idle slots",
    (BUSY,): "busy slots",
}


def in_words(outline: Outline, rule: Rule) -> str:
    """What a user does under a rule, and where it goes from there."""
    end = f", then go to {outline.names[rule.end]}" if rule.chain.counted else ""
    sentences = [action(rule) + end, *unusual_chances(outline, rule)]
    if rule.by_tuning:
        moves = (f"{tuned_to(k)} -> {outline.names[state]}" for k, state in rule.by_tuning.items())
        sentences.insert(0, f"first, {'; '.join(moves)}")
    if rule.moves:
        sentences.append("; ".join(_move(outline, move) for move in rule.moves))
    return " ".join(f"{text[0].upper()}{text[1:]}." for text in sentences)


def usual_words(outline: Outline) -> str:
    """What holds unless a rule says otherwise."""
    sentences = [f"A user starts at {outline.names[outline.protocol.start]}."]
    sentences.append("Unless its rule says otherwise, a normal user stays in its state.")
    if outline.protocol.planned:
        sentences.append(
            "Users are split evenly among the channels, and each sends only on its own."
        )
    for level, chance in outline.usual_chances.items():
        moves = "; ".join(
            f"{_heard(move)} -> {_target(outline, move)}"
            for move in outline.usual_moves
            if move.level == level
        )
        acts = _verb(chance, outline.usual_hops[level], ending="s")
        sentences.append(f"A {_kind(outline, level)} one {acts}: {moves}.")
    return " ".join(sentences)


def action(rule: Rule) -> str:
    """Of a normal user."""
    if 0 not in rule.chances:
        return "only while critical"
    verb = _verb(rule.chances[0], rule.hops[0])
    if not rule.chain.counted:
        return verb
    things = _counted(rule.chain)
    return f"{verb} until {things}" if rule.chances[0] else f"count {things}"


def unusual_chances(outline: Outline, rule: Rule) -> list[str]:
    return [
        f"if {_kind(outline, k)}, {_verb(chance, rule.hops[k])}"
        for k, chance in rule.chances.items()
        if k
    ]


def cause(outline: Outline, move: Move) -> str:
    """When a move is made."""
    places = ", ".join(outline.names[state].partition("[")[2][:-1] for state in move.sources)
    kind = f"{_kind(outline, move.level)} " if move.level else ""
    return kind + _heard(move) + f" at {places}" * bool(places)


def tuned_to(tuning: int) -> str:
    return f"on channel {tuning + 1}"


def _move(outline: Outline, move: Move) -> str:
    return f"{cause(outline, move)} -> {_target(outline, move)}"


def _heard(move: Move) -> str:
    return " or ".join(SYMBOL_NAMES[heard] for heard in move.heard)


def _target(outline: Outline, move: Move) -> str:
    return "stay" if move.target == STAY else outline.names[move.target]


def _kind(outline: Outline, level: int) -> str:
    return "critical" if len(outline.usual_chances) == 1 else f"level {level}"


def _where(hops: Hops) -> str:
    """Where a packet goes; nothing if that is the tuned channel."""
    stays, *others = hops
    if not any(others):
        return ""
    if max(hops) - min(hops) < _ALIKE:
        return "on any channel at random"
    if not any(others[1:]):
        where = "on the next channel"
    elif max(others) - min(others) < _ALIKE:
        where = "on another channel at random"
    else:
        steps = (f"{step} with probability {_shown(x)}" for step, x in enumerate(hops) if x)
        return f"so many channels on: {', '.join(steps)}"
    return where + f" with probability {_shown(sum(others))}" * (stays > 0)


def _verb(chance: float, hops: Hops, ending: str = "") -> str:
    if chance == 0:
        return f"wait{ending}"
    words = f"send{ending}" + f" with probability {_shown(chance)}" * (chance < 1)
    return f"{words} ({where})" if (where := _where(hops)) else words


def _shown(chance: float) -> str:
    return f"{chance:.4g}" if chance < 0.9999 else repr(chance)  # which must not read as 1


def _counted(chain: Chain) -> str:
    things = f"{chain.count_to} {_THINGS[chain.counted[-1]]}"
    before = len(chain.counted) - 1
    return (
        things + ("", ", each after a busy one", f", each after {before} busy ones")[min(before, 2)]
    )
