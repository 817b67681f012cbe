"""Minimal forms, rules and diagrams, against the tables that they stand for."""

import re
from xml.etree import ElementTree

import numpy as np
import pytest
from pygraphviz import AGraph

from macmem_env import (
    BUSY,
    COLLISION,
    FAILURE,
    IDLE,
    SUCCESS,
    Protocol,
    build_protocol,
    load_policy,
    load_scenario,
)
from macmem_env.policies.automata.diagram import as_dot
from macmem_env.policies.automata.outline import Outline
from macmem_env.policies.automata.states import minimal
from macmem_env.policies.automata.words import in_words, usual_words
from macmem_env.symbols import SYMBOL_NAMES
from support import AWKWARD, random_protocol


def ring(streak=10, others=9):
    """It has states that nobody reaches, and two copies of each that counts."""

    def advance(state, critical, feedback):
        sending, count, copy = state
        if critical or feedback == FAILURE:
            return False, 0, not copy
        if feedback == (SUCCESS if sending else IDLE):
            done = count + 1 >= (streak if sending else others)
            return sending != done, 0 if done else count + 1, copy
        return (True, 99, copy) if feedback == SUCCESS else state

    return build_protocol("ring", (False, 0, False), lambda s, z: max(s[0], z), advance)


def walk(protocol, slots, may_rest=False, seed=0):
    """A history that it allows, in which a message ends only with a success: each slot's traffic
    type, probability and observation."""
    rng = np.random.default_rng(seed)
    state = protocol.start
    level = 0
    for _ in range(slots):
        if level == 0:
            drawn_level = rng.integers(protocol.transmit.shape[1])
            level = drawn_level if rng.random() < 0.05 else 0
        probability = protocol.transmit[state, level]

        wants_to_send = probability == 1 or rng.random() < (0.5 if probability > 0 else 0)
        sends = wants_to_send and rng.random() > (0.2 if may_rest else 0)
        if_waiting = [IDLE, BUSY, COLLISION][: protocol.next.shape[2] - 2]
        feedback = rng.choice([SUCCESS, SUCCESS, SUCCESS, FAILURE] if sends else if_waiting)
        yield level, probability, feedback
        state = protocol.successors[state, level, feedback]
        if feedback == SUCCESS and rng.random() >= 0.5:
            level = 0


def protocols():
    rng = np.random.default_rng(0)
    yield from (random_protocol(rng, 0.9, size) for size in (1, 2, 5, 12, 40))
    yield from (ring(), load_policy("enhanced"), load_policy("token-ring"))
    yield load_policy("splitting", load_scenario("Priorities"))
    yield Protocol(rng.integers(3, size=(6, 2)) / 2, rng.integers(6, size=(6, 2, 5)), start=4)
    pairs = (
        np.arange(9)[:, None, None]
        + np.array([[1, 0, 0, 0], [0, 1, 0, 0]])[np.arange(9) % 2 ^ 1, None]
    )
    yield Protocol([[0, 1]] * 8 + [[0.5, 1]], np.repeat(pairs % 9, 2, axis=1), name="turns")


@pytest.mark.parametrize("may_rest", [False, True])
def test_the_minimal_form_acts_alike(may_rest):
    for protocol in protocols():
        small = minimal(protocol, may_rest=may_rest)
        assert list(walk(small, 500, may_rest)) == list(walk(protocol, 500, may_rest))
    assert len(ring().states) == 2 * 20 and len(minimal(ring(), may_rest=may_rest).states) == 19


class Reader:
    """Runs a protocol from its words alone, as a person would."""

    def __init__(self, outline):
        self.rules = {rule.name: in_words(outline, rule) for rule in outline.rules}
        self.usual = usual_words(outline)
        self.state = re.search(r"starts at (\S+)\.", self.usual)[1]
        self.kinds = ["", *re.findall(r"A (critical|level \d) one", self.usual)]

    def probability(self, level):
        text = self.rules[self.state.partition("[")[0]]
        kind = self.kinds[level]
        verb = r"([Ww]ait|Count|[Ss]end)s?(?: with probability ([\d.e-]*\d))?"
        match = re.search(f"If {kind}, {verb}" if level else f"^{verb}", text)
        match = match or re.search(f"A {kind} one {verb}", self.usual)
        return float(match[2] or match[1].lower() == "send")

    def hear(self, level, feedback):
        name, _, place = self.state.rstrip("]").partition("[")
        text = self.rules[name]
        word = SYMBOL_NAMES[feedback]
        kind = self.kinds[level]
        if feedback == COLLISION and "collision" not in str(self.rules) + self.usual:
            word = "busy"
        pattern = r"(?:[.;:] )((?:critical|level \d) |)([a-z ]+?)(?: at ([\w, ]+))? -> ([^;. ]+)"
        moves = [
            (not places, target)
            for whose, causes, places, target in re.findall(pattern, text.lower())
            if whose.strip() == kind
            and word in causes.split()
            and place in (places or place).split(", ")
        ]
        if moves:
            target = min(moves)[1]
        elif level:
            usual = re.search(f"A {kind} one.*?: (.*?)\\.( |$)", self.usual)[1]
            target = re.search(rf"{word}[a-z ]* -> ([^; ]+)", usual)[1]
        else:
            target = self._counted(name, place, text, word) if place else "stay"
        self.state = self.state if target == "stay" else target

    @staticmethod
    def _counted(name, place, text, word):
        goal, thing, end = re.search(
            r"(?:Count|until) (\d+) (\w+).*?then go to (\S+)\.", text
        ).groups()
        busy = re.search(r"each after (\w+)", text)
        count = int(place.rstrip("abcde"))
        step = "abcde".find(place[-1])
        if busy and step < int(busy[1].replace("a", "1")):
            return f"{name}[{count}{'bcde'[step]}]" if word == "busy" else "stay"
        counts = {"slots": "idle busy", "packets": "success failure"}.get(thing, thing)
        if word not in counts:
            return "stay"
        return end if count == int(goal) else f"{name}[{count + 1}{'a' * bool(busy)}]"


@pytest.mark.parametrize("may_rest", [False, True])
def test_the_words_say_all_that_a_protocol_does(may_rest):
    for protocol in protocols():
        reader = Reader(Outline(protocol, may_rest=may_rest))
        for level, probability, feedback in walk(protocol, 1500, may_rest):
            assert reader.probability(level) == pytest.approx(probability, rel=1e-3)
            reader.hear(level, feedback)


def test_chains_are_folded_and_named_by_what_they_do():
    outline = Outline(ring())
    assert {rule.name: in_words(outline, rule) for rule in outline.rules} == {
        "count": "Count 9 idle slots, then go to run[1].",
        "run": "Send until 10 successes, then go to count[1]. Failure -> count[1].",
    }
    turns = Outline(list(protocols())[-1])
    assert in_words(turns, turns.rules[0]).startswith("Count 4 idle slots, each after a busy one")


def test_a_probability_just_below_one_does_not_read_as_one():
    outline = Outline(Protocol([[0.99999, 0.99998]], [[[0] * 4] * 2]))
    assert "probability 0.99999" in in_words(outline, outline.rules[0])
    assert "sends with probability 0.99998" in usual_words(outline)


def test_the_diagram_has_a_box_for_each_rule_and_an_arrow_for_each_move():
    graph = AGraph(string=as_dot(Outline(ring())))
    names = {node: node.attr["label"].split("\\n")[0] for node in graph if node != "start"}
    arrows = {
        (names[edge[0]], names[edge[1]]) for edge in graph.edges(list(names)) if "start" not in edge
    }
    assert len(names) == 2 and arrows == {("count", "run"), ("run", "count")}


@pytest.mark.parametrize("name", AWKWARD)
def test_jupyter_draws_a_small_machine_whose_name_stays_text(name):
    picture = ElementTree.fromstring(ring().replace(name=name)._repr_svg_())
    texts = [text.text for text in picture.findall(".//{*}text")]
    shown = re.sub("[\n\r\0\u2028]", lambda match: ascii(match[0])[1:-1], name)
    assert {shown, "count", "run"} < {*texts}


def test_a_large_machine_gets_no_diagram():
    assert load_policy("dcf")._repr_svg_() is None
