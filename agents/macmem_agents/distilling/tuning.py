"""Improving a student on the true figures. Imitation is not enough where the teacher knows more
than the student can."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import expit, logit

from macmem_agents.goals import Goal
from macmem_agents.search.cma import minimise_with_cma
from macmem_agents.search.fitness import Fitness
from macmem_env.policies.automata.outline import Outline
from macmem_env.policies.automata.states import minimal
from macmem_env.policies.bound import bounded
from macmem_env.policies.protocol import Protocol
from macmem_env.runtime.progress import progress_task
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import SimulationPlan
from macmem_env.simulation.safety import point_metrics
from macmem_env.symbols import FAILURE, SUCCESS, Array

# the worth of a quick start, and the price of a random choice
_STARTING = 0.1
_UNCERTAIN = 2e-4
_NETWORKS = 4
_SPREAD = 1.0
_CERTAIN = 5.0  # log-odds beyond which a choice is taken as certain, in a network of ten
# A changed move is tried in so many networks, and must gain this much to go on to the next trial.
_TRIALS = ((2, -0.003), (12, 0.0), (64, 0.0007))
_TIDYING = 0.0015  # how much less a change must gain if it makes a chain's states move alike
_MOST_CHANGES = 4000  # that one pass tries

Where = tuple[Array, int, int]  # some states, a traffic type and an observation


class Worth:
    """The mean fitness of transmit tables for one machine, and how well they start in the quiet.
    Fitness begins with live traffic, which would wake a network that otherwise stays silent."""

    def __init__(self, shape: Protocol, goals: Sequence[Goal]) -> None:
        self._parts = [
            (Fitness(one, shape), SimulationPlan(shape, one.scenario, EvaluationOptions()))
            for one in goals
        ]

    def __call__(self, transmit: Array, seed: int, networks: int) -> float:
        total = 0.0
        for fitness, runs in self._parts:
            quiet = runs.trying(transmit, networks, seed)
            quiet.stop_events()
            quiet.run(int(4 * runs.scenario.fair_wait))
            started = np.nan_to_num(point_metrics(quiet)["c_norm"])
            total += fitness(transmit, seed, networks) + _STARTING * started
        return total / len(self._parts)


def tuned(
    student: Protocol, goals: Sequence[Goal], generations: int, rng: np.random.Generator
) -> Protocol:
    """With the probabilities that an evolution strategy finds. A certain choice stays."""
    free = (student.transmit > 0) & (student.transmit < 1)
    if np.count_nonzero(free) < 2:
        return student
    worth = Worth(student.replace(transmit=np.where(free, 0.5, student.transmit)), goals)
    certain = _CERTAIN + np.log(max(10, *(goal.scenario.n_users for goal in goals)) / 10)

    def table(odds: Array) -> Array:
        transmit = student.transmit.copy()
        transmit[free] = np.where(np.abs(odds) > certain, odds > 0, expit(odds))
        return transmit

    def loss(odds: Array, seed: int) -> float:
        doubt = np.clip(certain - np.abs(odds), 0, 1).sum()
        return _UNCERTAIN * doubt - worth(table(odds), seed, _NETWORKS)

    start = logit(student.transmit[free]).clip(-certain - 1, certain + 1)
    means = minimise_with_cma(
        loss,
        start,
        rng,
        sigma=_SPREAD,
        generations=generations,
        separable=True,
        seed_limit=2**62,
        title="tuning",
    )
    return minimal(student.replace(transmit=table(means[-1])), may_rest=True)


def rewired(
    student: Protocol, goals: Sequence[Goal], rng: np.random.Generator, max_delay: int | None = None
) -> Protocol:
    """With each change of a move kept that clearly helps, and leaves the bound on the delay as it
    is. All states of a chain change together."""
    outline = Outline(student, goals[0].scenario.alphabet, may_rest=True)
    student = outline.protocol
    changes = list(_changes(outline))
    seeds = rng.integers(2**62, size=len(_TRIALS)).tolist()
    worth = Worth(student, goals)
    trials = [(seed, networks, gain) for seed, (networks, gain) in zip(seeds, _TRIALS, strict=True)]
    best = [worth(student.transmit, seed, networks) for seed, networks, _ in trials]
    with progress_task("rewiring") as report:
        for done, place in enumerate(chosen := rng.permutation(len(changes))[:_MOST_CHANGES]):
            report(done / len(chosen), "")
            where, targets = changes[place]
            moves = student.next.copy()
            moves[where] = targets
            other = student.replace(next=moves)
            found = []
            if np.array_equal(moves, student.next) or not may_replace(other, student, max_delay):
                continue
            worth = Worth(other, goals)
            leeway = _TIDYING * _is_mixed(student.next, where)
            for (seed, networks, gain), before in zip(trials, best, strict=True):
                found.append(worth(other.transmit, seed, networks))
                if found[-1] <= before + gain - leeway:
                    break
            else:
                student = other
                best = found
    return minimal(student, may_rest=True)


def may_replace(other: Protocol, student: Protocol, max_delay: int | None) -> bool:
    """Whether a changed student needs the same feedback, and still keeps the bound on the delay."""
    if other.feedback != student.feedback:
        return False
    return not max_delay or np.array_equal(bounded(other, max_delay).transmit, other.transmit)


def _is_mixed(moves: Array, where: Where) -> bool:
    """Whether some of these states stay, or go to one target, while others do not."""
    targets = Counter(np.where(moves[where] == where[0], -1, moves[where]).tolist())
    return 1 < len(targets) < len(where[0]) - 1


def _changes(outline: Outline[Protocol]) -> Iterator[tuple[Where, Array | int]]:
    """A move may go to any state, or by a few steps along its own chain."""
    transmit = outline.protocol.transmit
    n_states, n_types, n_symbols = outline.protocol.next.shape
    for chain in (rule.chain for rule in outline.rules):
        states = np.array(chain.states)
        period = max(len(chain.counted), 1)
        for step, level, heard in np.ndindex(period, n_types, n_symbols):
            never = transmit[states[0], level] == (heard not in (SUCCESS, FAILURE))
            if never or (level == 0 and heard in chain.step_at(step)):
                continue
            places = np.arange(step, len(states), period)
            where = states[places], level, heard
            yield from ((where, target) for target in range(n_states))
            for shift in range(-period, period + 1) if chain.counted else ():
                yield where, states[np.clip(places + shift, 0, len(states) - 1)]
