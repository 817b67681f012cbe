"""Improving a student on the true metrics.

Imitation is not enough where the teacher knows more than the student can.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from macmem_agents.goals import Goal
from macmem_agents.search.cma import minimise_with_cma
from macmem_agents.search.fitness import Fitness
from macmem_env.policies.automata.outline import STAY, Outline
from macmem_env.policies.automata.states import minimal
from macmem_env.policies.bound import bounded
from macmem_env.policies.protocol import Protocol
from macmem_env.runtime.progress import progress_task
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import SimulationPlan
from macmem_env.simulation.safety import point_metrics
from macmem_env.symbols import FAILURE, SUCCESS, Array

_COLD_START_WEIGHT = 0.1  # of the throughput in a quiet start, against the fitness
_COLD_START_FAIR_WAITS = 4  # the length of that start

_N_NETWORKS = 4  # simulated to score a member of the population
_SIGMA = 1.0
_RANDOMNESS_PENALTY = 2e-4  # for each choice that is not certain
_CERTAIN_LOGIT = 5.0  # beyond it a choice is taken as certain; it grows with log N beyond ten users
_USUAL_USERS = 10


class _Hurdle(NamedTuple):
    """A test that a changed transition must pass to go on to the next, longer one."""

    n_networks: int
    min_gain: float


_HURDLES = (
    _Hurdle(n_networks=2, min_gain=-0.003),
    _Hurdle(n_networks=12, min_gain=0.0),
    _Hurdle(n_networks=64, min_gain=0.0007),
)
_UNIFORMITY_BONUS = 0.0015  # for a change that makes the states of a chain move alike
_MAX_CHANGES = 4000  # that one pass of rewiring tries


class _Transitions(NamedTuple):
    """An index into `Protocol.next`: the transitions of some states on one symbol."""

    states: Array
    traffic_type: int
    feedback: int


class TuningObjective:
    """Scores transmit tables for the states of one protocol, as a mean over the goals.

    The score is the fitness, plus a bonus for a quick start in the quiet. Fitness begins with live
    traffic, which would wake a network that otherwise stays silent.
    """

    def __init__(self, template: Protocol, goals: Sequence[Goal]) -> None:
        options = EvaluationOptions()
        self._fitnesses = [Fitness(goal, template) for goal in goals]
        self._plans = [SimulationPlan(template, goal.scenario, options) for goal in goals]

    def __call__(self, transmit: Array, seed: int, n_networks: int) -> float:
        total = 0.0
        for fitness, plan in zip(self._fitnesses, self._plans, strict=True):
            simulator = plan.simulator_with(transmit, n_networks, seed)
            simulator.stop_events()
            simulator.run(int(_COLD_START_FAIR_WAITS * plan.scenario.fair_wait))
            cold_throughput = np.nan_to_num(point_metrics(simulator)["c_norm"])
            total += fitness(transmit, seed, n_networks) + _COLD_START_WEIGHT * cold_throughput
        return total / len(self._plans)


def tune(
    student: Protocol, goals: Sequence[Goal], generations: int, rng: np.random.Generator
) -> Protocol:
    """Optimise a student's probabilities with CMA-ES. A choice that is certain stays so."""
    is_free = (student.transmit > 0) & (student.transmit < 1)
    if np.count_nonzero(is_free) < 2:  # CMA-ES needs two dimensions
        return student

    template = student.replace(transmit=np.where(is_free, 0.5, student.transmit))
    objective = TuningObjective(template, goals)
    max_users = max(goal.scenario.n_users for goal in goals)
    certain_logit = _CERTAIN_LOGIT + np.log(max(max_users / _USUAL_USERS, 1))

    def transmit_table(logits: Array) -> Array:
        transmit = student.transmit.copy()
        transmit[is_free] = np.where(np.abs(logits) > certain_logit, logits > 0, expit(logits))
        return transmit

    def loss(logits: Array, seed: int) -> float:
        randomness = np.clip(certain_logit - np.abs(logits), 0, 1).sum()
        score = objective(transmit_table(logits), seed, _N_NETWORKS)
        return _RANDOMNESS_PENALTY * randomness - score

    means = minimise_with_cma(
        loss,
        logit(student.transmit[is_free]).clip(-certain_logit - 1, certain_logit + 1),
        rng,
        sigma=_SIGMA,
        generations=generations,
        separable=True,
        seed_limit=2**62,
        title="tuning",
    )
    return minimal(student.replace(transmit=transmit_table(means[-1])), may_rest=True)


def rewire(
    student: Protocol, goals: Sequence[Goal], rng: np.random.Generator, max_delay: int | None = None
) -> Protocol:
    """Try other transitions in random order, and keep those that clearly help.

    All states of a chain change together. No change may break the bound `max_delay`.
    """
    outline = Outline(student, goals[0].scenario.alphabet, may_rest=True)
    student = outline.protocol
    changes = list(_possible_changes(outline))
    seeds = rng.integers(2**62, size=len(_HURDLES)).tolist()
    order = rng.permutation(len(changes))[:_MAX_CHANGES]

    objective = TuningObjective(student, goals)
    scores = [
        objective(student.transmit, seed, hurdle.n_networks)
        for hurdle, seed in zip(_HURDLES, seeds, strict=True)
    ]

    with progress_task("rewiring") as report:
        for n_done, index in enumerate(order):
            report(n_done / len(order), "")
            transitions, targets = changes[index]
            next_states = student.next.copy()
            next_states[transitions] = targets
            if np.array_equal(next_states, student.next):
                continue
            changed = student.replace(next=next_states)
            if not may_replace(changed, student, max_delay):
                continue

            bonus = _UNIFORMITY_BONUS if _is_mixed(student, transitions) else 0.0
            better_scores = _clear_hurdles(changed, goals, seeds, scores, bonus)
            if better_scores:
                student = changed
                scores = better_scores
    return minimal(student, may_rest=True)


def may_replace(changed: Protocol, student: Protocol, max_delay: int | None) -> bool:
    """Whether a changed student needs the same feedback, and still keeps the bound on the delay."""
    if changed.feedback != student.feedback:
        return False
    return not max_delay or np.array_equal(bounded(changed, max_delay).transmit, changed.transmit)


def _clear_hurdles(
    changed: Protocol,
    goals: Sequence[Goal],
    seeds: Sequence[int],
    scores_to_beat: Sequence[float],
    bonus: float,
) -> list[float] | None:
    """A changed student's score at each hurdle, or None as soon as it fails one."""
    objective = TuningObjective(changed, goals)
    scores = []
    for hurdle, seed, score_to_beat in zip(_HURDLES, seeds, scores_to_beat, strict=True):
        score = objective(changed.transmit, seed, hurdle.n_networks)
        if score <= score_to_beat + hurdle.min_gain - bonus:
            return None
        scores.append(score)
    return scores


def _is_mixed(protocol: Protocol, transitions: _Transitions) -> bool:
    """Whether some of these transitions stay, or share a target, while others do not."""
    targets = protocol.next[transitions]
    distinct_targets = set(np.where(targets == transitions.states, STAY, targets).tolist())
    return 1 < len(distinct_targets) < len(transitions.states) - 1


def _possible_changes(outline: Outline[Protocol]) -> Iterator[tuple[_Transitions, Array | int]]:
    """Yield transitions with new targets: any one state, or a few steps along their own chain."""
    transmit = outline.protocol.transmit
    n_states, n_types, n_feedbacks = outline.protocol.next.shape
    for rule in outline.rules:
        chain = rule.chain
        states = np.array(chain.states)
        period = max(len(chain.counted), 1)
        for step, traffic_type, feedback in np.ndindex(period, n_types, n_feedbacks):
            advances_chain = traffic_type == 0 and feedback in chain.step_at(step)
            if advances_chain or not _can_occur(feedback, transmit[states[0], traffic_type]):
                continue

            positions = np.arange(step, len(states), period)
            transitions = _Transitions(states[positions], traffic_type, feedback)
            for target in range(n_states):
                yield transitions, target
            if chain.counted:
                for shift in range(-period, period + 1):
                    yield transitions, states[np.clip(positions + shift, 0, len(states) - 1)]


def _can_occur(feedback: int, transmit_probability: float) -> bool:
    if feedback in (SUCCESS, FAILURE):
        return transmit_probability > 0
    return transmit_probability < 1
