"""An outline as a state diagram, which Graphviz lays out."""

import os
import textwrap
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from typing import NamedTuple

from macmem_env.files.writing import printable
from macmem_env.policies.automata.outline import STAY, Outline, OutlineRule
from macmem_env.policies.automata.words import (
    describe_cause,
    describe_critical_actions,
    describe_normal_action,
    describe_tuning,
    usual_words,
)

MAX_RULES = 20  # a diagram with more boxes cannot be read
_STDERR_FILENO = 2

_FONT = 'fontname="Helvetica"'
_SEND_COLOUR = "#bfe3d0"
_MAY_SEND_COLOUR = "#fdf0c2"
_WAIT_COLOUR = "#eceff3"
_CRITICAL_COLOUR = "#b3401b"
_CRITICAL_STYLE = f', style=dashed, color="{_CRITICAL_COLOUR}", fontcolor="{_CRITICAL_COLOUR}"'

# Widths of labels, in characters.
_BOX_WIDTH = 26
_ARROW_WIDTH = 28
_CAPTION_WIDTH = 80

# Graphviz reads escapes and HTML entities even between quotes.
_ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"', "&": "&amp;"})


def as_dot(outline: Outline) -> str:
    """The diagram in Graphviz's language, with a box for each rule. Dashed arrows are the moves of
    critical users that are not the usual ones."""
    return _StateDiagram(outline).as_dot()


def can_draw() -> bool:
    """Whether Graphviz is there, which the extra `diagrams` installs."""
    return find_spec("pygraphviz") is not None


def as_svg(outline: Outline) -> str | None:
    """The diagram as an SVG element, or None if there are too many rules."""
    if len(outline.rules) > MAX_RULES:
        return None
    from pygraphviz import AGraph

    with _without_native_warnings():
        document = AGraph(string=as_dot(outline)).draw(format="svg", prog="dot").decode()
    return document[document.index("<svg") :]


class _Arrow(NamedTuple):
    target_box: int
    is_critical: bool = False


class _StateDiagram:
    """The boxes are numbered as the outline's rules are."""

    def __init__(self, outline: Outline) -> None:
        self._outline = outline
        self._box_of: dict[int, int] = {}  # by state
        for box, rule in enumerate(outline.rules):
            self._box_of.update(dict.fromkeys(rule.chain.states, box))

    def as_dot(self) -> str:
        outline = self._outline
        caption = _label(_CAPTION_WIDTH, outline.protocol.name, usual_words(outline))
        start_label = _label(_ARROW_WIDTH, self._entry_note(outline.protocol.start))
        statements = [
            f"graph [{_FONT}, fontsize=11, label={caption}, nodesep=0.3, ranksep=0.3]",
            f'node [{_FONT}, fontsize=11, shape=box, style="rounded,filled"]',
            f"edge [{_FONT}, fontsize=9]",
            "start [shape=point]",
            f"start -> 0 [label={start_label}]",
        ]

        for box, rule in enumerate(outline.rules):
            statements.append(f'{box} [label={self._box_label(rule)}, fillcolor="{_colour(rule)}"]')
            for arrow, causes in self._arrows_from(box, rule).items():
                label = _label(_ARROW_WIDTH, *causes)
                style = _CRITICAL_STYLE if arrow.is_critical else ""
                statements.append(f"{box} -> {arrow.target_box} [label={label}{style}]")

        body = "\n".join(f"  {statement};" for statement in statements)
        return f"digraph protocol {{\n{body}\n}}"

    def _box_label(self, rule: OutlineRule) -> str:
        texts = [rule.name]
        action = describe_normal_action(rule)
        if not rule.name.startswith(action):
            texts.append(action)
        texts += describe_critical_actions(self._outline, rule)
        return _label(_BOX_WIDTH, *texts)

    def _arrows_from(self, box: int, rule: OutlineRule) -> dict[_Arrow, list[str]]:
        """The arrows that leave a box, each with all its causes."""
        causes = defaultdict(list)

        def add(cause: str, target: int, *, is_critical: bool = False) -> None:
            if target == STAY:
                causes[_Arrow(box, is_critical)].append(f"{cause} -> stay")
            else:
                arrow = _Arrow(self._box_of[target], is_critical)
                causes[arrow].append(cause + self._entry_note(target))

        if rule.chain.counted:
            add("done", rule.end)
        for tuning, state in rule.by_tuning.items():
            add(f"first, {describe_tuning(tuning)}", state)
        for move in rule.moves:
            add(describe_cause(self._outline, move), move.target, is_critical=move.level > 0)
        return causes

    def _entry_note(self, state: int) -> str:
        """An arrow names the state that it leads to, unless that is the first of its box."""
        rule = self._outline.rules[self._box_of[state]]
        if state == rule.chain.states[0]:
            return ""
        return f" -> {self._outline.names[state]}"


def _colour(rule: OutlineRule) -> str:
    normal_probability = rule.probabilities.get(0, 0)
    if normal_probability == 0:
        return _WAIT_COLOUR
    return _SEND_COLOUR if normal_probability == 1 else _MAY_SEND_COLOUR


def _label(width: int, *texts: str) -> str:
    """A quoted label, in which each text begins on a new line."""
    lines = []
    for text in texts:
        lines += textwrap.wrap(printable(text), width)
    return '"' + "\\n".join(line.translate(_ESCAPES) for line in lines) + '"'


@contextmanager
def _without_native_warnings() -> Iterator[None]:
    """Discard what C code writes to standard error. The font library in Graphviz's wheel complains
    of a system's newer settings, to no effect."""
    with ExitStack() as stack, open(os.devnull, "wb") as devnull:
        with suppress(OSError):  # there may be no standard error
            original = os.dup(_STDERR_FILENO)
            stack.callback(os.close, original)
            stack.callback(os.dup2, original, _STDERR_FILENO)
            os.dup2(devnull.fileno(), _STDERR_FILENO)
        yield
