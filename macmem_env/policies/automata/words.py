"""An outline in words."""

from macmem_env.policies.automata.chains import Chain
from macmem_env.policies.automata.outline import STAY, Move, Outline, Rule
from macmem_env.symbols import BUSY, FAILURE, IDLE, SUCCESS, SYMBOL_NAMES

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
    if rule.moves:
        sentences.append("; ".join(_move(outline, move) for move in rule.moves))
    return " ".join(f"{text[0].upper()}{text[1:]}." for text in sentences)


def usual_words(outline: Outline) -> str:
    """What holds unless a rule says otherwise."""
    sentences = [f"A user starts at {outline.names[outline.protocol.start]}."]
    sentences.append("Unless its rule says otherwise, a normal user stays in its state.")
    for level, chance in outline.usual_chances.items():
        moves = "; ".join(
            f"{_heard(move)} -> {_target(outline, move)}"
            for move in outline.usual_moves
            if move.level == level
        )
        acts = _verb(chance, ending="s")
        sentences.append(f"A {_kind(outline, level)} one {acts}: {moves}.")
    return " ".join(sentences)


def action(rule: Rule) -> str:
    """Of a normal user."""
    if 0 not in rule.chances:
        return "only while critical"
    if not rule.chain.counted:
        return _verb(rule.chances[0])
    things = _counted(rule.chain)
    return f"{_verb(rule.chances[0])} until {things}" if rule.chances[0] else f"count {things}"


def unusual_chances(outline: Outline, rule: Rule) -> list[str]:
    return [f"if {_kind(outline, k)}, {_verb(chance)}" for k, chance in rule.chances.items() if k]


def cause(outline: Outline, move: Move) -> str:
    """When a move is made."""
    places = ", ".join(outline.names[state].partition("[")[2][:-1] for state in move.sources)
    kind = f"{_kind(outline, move.level)} " if move.level else ""
    return kind + _heard(move) + f" at {places}" * bool(places)


def _move(outline: Outline, move: Move) -> str:
    return f"{cause(outline, move)} -> {_target(outline, move)}"


def _heard(move: Move) -> str:
    return " or ".join(SYMBOL_NAMES[heard] for heard in move.heard)


def _target(outline: Outline, move: Move) -> str:
    return "stay" if move.target == STAY else outline.names[move.target]


def _kind(outline: Outline, level: int) -> str:
    return "critical" if len(outline.usual_chances) == 1 else f"level {level}"


def _verb(chance: float, ending: str = "") -> str:
    if chance in (0, 1):
        return ("send" if chance else "wait") + ending
    shown = f"{chance:.4g}" if chance < 0.9999 else repr(chance)  # which must not read as 1
    return f"send{ending} with probability {shown}"


def _counted(chain: Chain) -> str:
    things, before = f"{chain.count_to} {_THINGS[chain.counted[-1]]}", len(chain.counted) - 1
    return (
        things + ("", ", each after a busy one", f", each after {before} busy ones")[min(before, 2)]
    )
