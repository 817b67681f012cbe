"""The large machines from which a student is shrunk."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2, vq

from macmem_agents.distilling.student import Student, starting_at
from macmem_agents.distilling.teacher import RESET, Teacher
from macmem_env.policies.builder import build_protocol
from macmem_env.policies.protocol import Protocol, is_protocol
from macmem_env.symbols import BUSY, COLLISION, FAILURE, IDLE, SUCCESS, Array

# The names of the machines, as a result's provenance records them.
TEACHER_STATES = "the teacher's states"
IDLE_COUNTER = "a count of idle slots"
_MEMORY_CLUSTERS = "clusters of the teacher's memory"

_DATASET_SIZE = 600_000  # user-steps, in each scenario
_MAX_STATES = 1000  # the work of a pass grows with their square
_HABIT_TOLERANCE = 0.05  # the most that the probability of a habit may be from 0 or 1

_BUSY_SLOTS_BEFORE_IDLE = (0, 1, 2, 3)  # there is a counting machine for each
_MAX_COUNT = 256

_MAX_CLUSTERS = 100
_MEMORY_DATASET_SIZE = 150_000  # user-steps, in all scenarios together
_CLUSTERING_SAMPLE_SIZE = 10_000  # user-steps


def initial_students(teacher: Teacher) -> dict[str, Student]:
    """Each machine that suits the teacher, by its name, fitted to the same demonstrations."""
    demonstrations = teacher.demonstrate(_DATASET_SIZE)
    return {
        name: Student(transitions, demonstrations, teacher.n_types).pruned(_MAX_STATES)
        for name, transitions in _machines(teacher)
    }


def with_certain_habits(student: Student, teacher: Teacher) -> Protocol:
    """The student's protocol, with the teacher's habits made certain.

    A habit is a choice that the teacher nearly always makes, in a state that it passes in most
    quiet rounds. Tuning leaves certain choices alone, and so only changes the way to the habits.
    """
    quiet = student.refitted(teacher.demonstrate_quietly())
    n_rounds = quiet.visits.sum() / max(scenario.round_length for scenario in teacher.scenarios)
    is_frequent = quiet.visits > n_rounds / 2 / len(teacher.scenarios)
    is_nearly_certain = np.minimum(quiet.transmit, 1 - quiet.transmit) < _HABIT_TOLERANCE

    protocol = student.protocol(teacher)
    is_habit = is_frequent & is_nearly_certain
    return protocol.replace(transmit=np.where(is_habit, quiet.transmit.round(), protocol.transmit))


def transitions_of(protocol: Protocol, teacher: Teacher) -> Array:
    """A protocol's transitions as a student takes them, of shape (states, symbols)."""
    types = np.minimum(np.arange(teacher.n_types), protocol.transmit.shape[1] - 1)
    successors = protocol.successors[:, types, : teacher.n_feedbacks]
    return starting_at(successors.reshape(len(successors), -1), protocol.start)


def _machines(teacher: Teacher) -> Iterator[tuple[str, Array]]:
    """Yield the name and the transitions of each machine to try."""
    if is_protocol(teacher.policy):
        yield TEACHER_STATES, transitions_of(teacher.policy, teacher)
        return

    yield _MEMORY_CLUSTERS, _clustered_machine(teacher)
    for busy_slots in _BUSY_SLOTS_BEFORE_IDLE:
        name = f"{IDLE_COUNTER}, each after {busy_slots} busy ones" if busy_slots else IDLE_COUNTER
        yield name, transitions_of(_counting_machine(teacher, busy_slots), teacher)


class _CounterState(NamedTuple):
    idle_slots: int  # counted since the user's last normal success
    feedback: int  # of the last slot
    repeats: int  # how many slots in a row had that feedback and traffic type
    traffic_type: int  # of the last slot


def _counting_machine(teacher: Teacher, busy_slots: int) -> Protocol:
    """A machine that counts the idle slots that follow at least `busy_slots` busy ones.

    Clusters blur a count, so here it is built in. The machine also keeps the user's streak, its
    last feedback, and whether that came twice.
    """
    max_idle_slots = min(2 * max(scenario.n_users for scenario in teacher.scenarios), _MAX_COUNT)
    max_streak = min(round(2 / min(scenario.theta for scenario in teacher.scenarios)), _MAX_COUNT)
    max_repeats = {IDLE: 2, FAILURE: 2, BUSY: max(busy_slots, 1), COLLISION: max(busy_slots, 1)}

    def advance(state: _CounterState, traffic_type: int, feedback: int) -> _CounterState:
        is_repeat = feedback == state.feedback and traffic_type == state.traffic_type
        repeats = state.repeats + 1 if is_repeat else 1
        if feedback == SUCCESS and not traffic_type:
            streak = min(repeats, max_streak)
            return _CounterState(idle_slots=0, feedback=feedback, repeats=streak, traffic_type=0)

        idle_slots = state.idle_slots
        was_busy = state.feedback in (BUSY, COLLISION) and state.repeats >= busy_slots
        if feedback == IDLE and (busy_slots == 0 or was_busy):
            idle_slots += 1
        return _CounterState(
            idle_slots=min(idle_slots, max_idle_slots),
            feedback=feedback,
            repeats=min(repeats, max_repeats.get(feedback, 1)),
            traffic_type=int(traffic_type),
        )

    return build_protocol(
        "counter",
        _CounterState(idle_slots=0, feedback=IDLE, repeats=0, traffic_type=0),
        lambda state, traffic_type: 0.5,  # a placeholder, since a student fits its own
        advance,
        priorities=teacher.n_types - 1,
        n_observations=teacher.n_feedbacks,
    )


def _clustered_machine(teacher: Teacher) -> Array:
    """The transitions of a machine whose states follow the teacher's memory.

    Each state but the start stands for a cluster of that memory and the symbol that came next. Its
    number is `1 + cluster * n_symbols + symbol`.
    """
    size = _MEMORY_DATASET_SIZE // len(teacher.scenarios)
    demonstrations, memories = teacher.demonstrate_with_memories(size)
    clusters, n_clusters = _cluster(memories, teacher.rng)

    n_symbols = teacher.n_types * teacher.n_feedbacks
    symbols = demonstrations.symbols.astype(np.intp)
    states = np.where(symbols == RESET, 0, 1 + np.roll(clusters, 1) * n_symbols + symbols)

    # The slots vote on the cluster that follows each state and traffic type.
    votes = np.zeros((1 + n_clusters * n_symbols, teacher.n_types, n_clusters))
    np.add.at(votes, (states, demonstrations.types, clusters), 1)
    votes += votes.sum(axis=0) / (1 + len(clusters))  # less than one vote, for what never occurred
    next_clusters = np.repeat(votes.argmax(axis=2), teacher.n_feedbacks, axis=1)
    return 1 + next_clusters * n_symbols + np.arange(n_symbols)


def _cluster(memories: Array, rng: np.random.Generator) -> tuple[Array, int]:
    """The k-means cluster of each memory, of shape (slots,), and the number of clusters."""
    scaled = (memories - memories.min(axis=0)) / (np.ptp(memories, axis=0) + 1e-6)
    sample = rng.choice(scaled, _CLUSTERING_SAMPLE_SIZE)
    _, first_occurrences = np.unique(sample, axis=0, return_index=True)
    initial_centres = sample[np.sort(first_occurrences)[:_MAX_CLUSTERS]]
    with warnings.catch_warnings(action="ignore"):  # SciPy warns of an empty cluster
        centres, _ = kmeans2(sample, initial_centres, minit="matrix")
    clusters, _ = vq(scaled, centres)
    return clusters, len(centres)
