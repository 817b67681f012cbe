"""Dropping the details of a student that make no difference, so that it reads better."""

from collections.abc import Iterator, Sequence

import numpy as np

from macmem_agents.distilling.tuning import Worth, may_replace
from macmem_agents.goals import Goal
from macmem_env.policies.automata.outline import Outline
from macmem_env.policies.automata.states import minimal
from macmem_env.policies.protocol import Protocol
from macmem_env.symbols import Array

# in which a student is measured, and the worth that it may lose
_NETWORKS = 96
_COST = 0.0015
_NEARLY_CERTAIN = 0.1

Change = tuple[str, tuple[Array | int, ...], Array | float]  # a table, entries of it, and values


def tidied(
    student: Protocol, goals: Sequence[Goal], rng: np.random.Generator, max_delay: int | None
) -> Protocol:
    """The cheapest changes come first, and are kept while they cost little in all."""
    outline = Outline(student, goals[0].scenario.alphabet, may_rest=True)
    student = outline.protocol
    seed = int(rng.integers(2**62))

    def worth(one: Protocol) -> float:
        sound = may_replace(one, student, max_delay)
        return Worth(one, goals)(one.transmit, seed, _NETWORKS) if sound else -np.inf

    least = worth(student) - _COST
    for change in sorted(_changes(outline), key=lambda one: -worth(_changed(student, one))):
        if worth(other := _changed(student, change)) >= least:
            student = other
    return minimal(student, may_rest=True)


def _changed(student: Protocol, change: Change) -> Protocol:
    name, entries, values = change
    table = getattr(student, name).copy()
    table[entries] = values
    return student.replace(**{name: table})


def _changes(outline: Outline[Protocol]) -> Iterator[Change]:
    """A nearly certain choice becomes certain, and a critical user makes its usual move."""
    usual = {(move.level, y): move.target for move in outline.usual_moves for y in move.heard}
    for rule in outline.rules:
        every = np.array(rule.chain.states)
        for level, chance in rule.chances.items():
            if 0 < min(chance, 1 - chance) < _NEARLY_CERTAIN:
                yield "transmit", (every, level), round(chance)
        for move in (one for one in rule.moves if one.level):
            states = np.array(move.sources) if move.sources else every
            for heard in move.heard:
                target = usual[move.level, heard]
                yield "next", (states, move.level, heard), states if target < 0 else target
