"""Dropping the details of a student that make no difference, so that it reads better."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from macmem_agents.distilling.tuning import TuningObjective, may_replace
from macmem_agents.goals import Goal
from macmem_env.policies.automata.outline import STAY, Outline
from macmem_env.policies.automata.states import minimal
from macmem_env.policies.protocol import Protocol
from macmem_env.symbols import Array

_N_NETWORKS = 96  # simulated to score a student
_MAX_TOTAL_COST = 0.0015  # the score that all changes together may lose
_NEARLY_CERTAIN = 0.1  # a probability this near to 0 or 1 may be rounded


class _TableEdit(NamedTuple):
    """New values for some entries in one of a protocol's tables."""

    table: Literal["transmit", "next"]
    entries: tuple[Array | int, ...]
    values: Array | float

    def apply(self, protocol: Protocol) -> Protocol:
        table = getattr(protocol, self.table).copy()
        table[self.entries] = self.values
        return protocol.replace(**{self.table: table})


def simplify(
    student: Protocol, goals: Sequence[Goal], rng: np.random.Generator, max_delay: int | None
) -> Protocol:
    """Try each simplification, the cheapest first, and keep it while all together cost little."""
    outline = Outline(student, goals[0].scenario.alphabet, may_rest=True)
    student = outline.protocol
    seed = int(rng.integers(2**62))

    def score(protocol: Protocol) -> float:
        if not may_replace(protocol, student, max_delay):
            return -np.inf
        return TuningObjective(protocol, goals)(protocol.transmit, seed, _N_NETWORKS)

    min_score = score(student) - _MAX_TOTAL_COST
    edits = sorted(_simplifications(outline), key=lambda edit: -score(edit.apply(student)))
    for edit in edits:
        simpler = edit.apply(student)
        if score(simpler) >= min_score:
            student = simpler
    return minimal(student, may_rest=True)


def _simplifications(outline: Outline[Protocol]) -> Iterator[_TableEdit]:
    """Edits that make a nearly certain choice certain, or a critical user's move the usual one."""
    usual_targets = {}
    for move in outline.usual_moves:
        for feedback in move.feedback:
            usual_targets[move.level, feedback] = move.target

    for rule in outline.rules:
        rule_states = np.array(rule.chain.states)
        for level, probability in rule.probabilities.items():
            if 0 < min(probability, 1 - probability) < _NEARLY_CERTAIN:
                yield _TableEdit("transmit", (rule_states, level), round(probability))

        critical_moves = [move for move in rule.moves if move.level > 0]
        for move in critical_moves:
            states = np.array(move.sources) if move.sources else rule_states
            for feedback in move.feedback:
                target = usual_targets[move.level, feedback]
                targets = states if target == STAY else target
                yield _TableEdit("next", (states, move.level, feedback), targets)
