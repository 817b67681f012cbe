"""An outline as a state diagram, which Graphviz lays out."""

import os
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from macmem_env.files.writing import printable
from macmem_env.policies.automata.outline import STAY, Outline
from macmem_env.policies.automata.words import action, cause, tuned_to, unusual_chances, usual_words

MOST_RULES = 20  # in a diagram that can be read
_STANDARD_ERROR = 2
_FONT = 'fontname="Helvetica"'
_SENDS = "#bfe3d0"
_MAY_SEND = "#fdf0c2"
_WAITS = "#eceff3"
_CRITICAL = "#b3401b"
# characters
_NODE_WIDTH = 26
_EDGE_WIDTH = 28
_CAPTION_WIDTH = 80


def as_dot(outline: Outline) -> str:
    """A box for each rule. Dashed arrows are the moves of critical users that are not the usual."""
    caption = _label(_CAPTION_WIDTH, outline.protocol.name, usual_words(outline))
    lines = [
        f"graph [{_FONT}, fontsize=11, label={caption}, nodesep=0.3, ranksep=0.3]",
        f'node [{_FONT}, fontsize=11, shape=box, style="rounded,filled"]',
        f"edge [{_FONT}, fontsize=9]",
        "start [shape=point]",
    ]
    box = {state: place for place, rule in enumerate(outline.rules) for state in rule.chain.states}

    def entering(state: int) -> str:
        first = outline.rules[box[state]].chain.states[0]
        return "" if state == first else f" -> {outline.names[state]}"

    lines.append(f"start -> 0 [label={_label(_EDGE_WIDTH, entering(outline.protocol.start))}]")
    for place, rule in enumerate(outline.rules):
        does = [action(rule)] * (not rule.name.startswith(action(rule)))
        text = _label(_NODE_WIDTH, rule.name, *does, *unusual_chances(outline, rule))
        colour = {0.0: _WAITS, 1.0: _SENDS}.get(rule.chances.get(0, 0), _MAY_SEND)
        lines.append(f'{place} [label={text}, fillcolor="{colour}"]')
        arrows = defaultdict(list)
        if rule.chain.counted:
            arrows[box[rule.end], False].append(f"done{entering(rule.end)}")
        for tuning, state in rule.by_tuning.items():
            arrows[box[state], False].append(f"first, {tuned_to(tuning)}{entering(state)}")
        for move in rule.moves:
            stays = move.target == STAY
            words = cause(outline, move) + (" -> stay" if stays else entering(move.target))
            arrows[place if stays else box[move.target], move.level > 0].append(words)
        for (target, critical), causes in arrows.items():
            style = f', style=dashed, color="{_CRITICAL}", fontcolor="{_CRITICAL}"' * critical
            lines.append(f"{place} -> {target} [label={_label(_EDGE_WIDTH, *causes)}{style}]")
    return "\n".join(["digraph protocol {", *(f"  {line};" for line in lines), "}"])


def as_svg(outline: Outline) -> str | None:
    """None for one of too many rules."""
    if len(outline.rules) > MOST_RULES:
        return None
    from pygraphviz import AGraph

    with _without_native_warnings():
        picture = AGraph(string=as_dot(outline)).draw(format="svg", prog="dot").decode()
    return picture[picture.index("<svg") :]


@contextmanager
def _without_native_warnings() -> Iterator[None]:
    """The font library in Graphviz's wheel complains of a system's newer settings, to no effect."""
    with ExitStack() as stack, open(os.devnull, "wb") as nowhere:
        with suppress(OSError):  # there may be no standard error
            kept = os.dup(_STANDARD_ERROR)
            stack.callback(os.close, kept)
            stack.callback(os.dup2, kept, _STANDARD_ERROR)
            os.dup2(nowhere.fileno(), _STANDARD_ERROR)
        yield


def _label(width: int, *texts: str) -> str:
    """Graphviz reads escapes and HTML entities even between quotes."""
    lines = (line for text in texts for line in textwrap.wrap(printable(text), width))
    escapes = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})
    return '"' + "\\n".join(line.translate(escapes) for line in lines) + '"'
