"""The large machines from which a student is shrunk."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.cluster.vq import kmeans2, vq

from macmem_agents.distilling.teacher import RESET, Teacher
from macmem_agents.distilling.student import Student, starting_at
from macmem_env.policies.builder import build_protocol
from macmem_env.policies.protocol import Protocol, is_protocol
from macmem_env.symbols import BUSY, COLLISION, FAILURE, IDLE, SUCCESS, Array

OWN_STATES = "the teacher's states"
PLAIN_COUNT = "a count of idle slots"
_LESSONS = 600_000  # user-slots, in each scenario
_MOST_STATES = 1000  # the work of a pass grows with their square
_BUSY_RUNS = (0, 1, 2, 3)
_LONGEST_COUNT = 256
_HABIT = 0.05  # the most that a probability of one may be from 0 or 1
# the last two are user-slots
_CLUSTERS = 100
_REMEMBERED = 150_000
_CLUSTERED = 10_000


def first_students(teacher: Teacher) -> dict[str, Student]:
    """Each start, by what it is, with its probabilities fitted."""
    lessons = teacher.lessons(_LESSONS)
    n_types = teacher.shape[0]
    return {
        name: Student(moves, lessons, n_types).pruned(_MOST_STATES)
        for name, moves in _machines(teacher)
    }


def anchored(student: Student, teacher: Teacher) -> Protocol:
    """With the teacher's habits made certain: the choices that it nearly always makes in states
    that it passes in most quiet rounds. Tuning then changes only how the student gets there."""
    quiet = student.on(teacher.quiet_lessons())
    protocol = student.protocol(teacher)
    rounds = quiet.visits.sum() / max(one.round_length for one in teacher.scenarios)
    sure = np.minimum(quiet.chances, 1 - quiet.chances) < _HABIT
    habit = sure & (quiet.visits > rounds / 2 / len(teacher.scenarios))
    return protocol.replace(transmit=np.where(habit, quiet.chances.round(), protocol.transmit))


def _machines(teacher: Teacher) -> Iterator[tuple[str, Array]]:
    if is_protocol(teacher.policy):
        yield OWN_STATES, moves_of(teacher.policy, teacher)
        return
    yield "clusters of the teacher's memory", _clusters(teacher)
    for run in _BUSY_RUNS:
        name = PLAIN_COUNT + f", each after {run} busy ones" * (run > 0)
        yield name, moves_of(_counter(teacher, run), teacher)


def moves_of(protocol: Protocol, teacher: Teacher) -> Array:
    types = np.minimum(np.arange(teacher.shape[0]), protocol.transmit.shape[1] - 1)
    table = protocol.successors[:, types, : teacher.shape[1]]
    return starting_at(table.reshape(len(table), -1), protocol.start)


def _counter(teacher: Teacher, busy_run: int) -> Protocol:
    """Clusters blur a count, so here it is built in. Since its last normal success, a user counts
    the idle slots that follow `busy_run` busy ones. It also keeps its run, its last observation,
    and whether that came twice."""
    most = min(2 * max(one.n_users for one in teacher.scenarios), _LONGEST_COUNT)
    longest = min(round(2 / min(one.theta for one in teacher.scenarios)), _LONGEST_COUNT)
    State = tuple[int, int, int, int]  # the count, the last observation, its repeats, and its type

    def advance(state: State, level: int, heard: int) -> State:
        count, last, repeats, last_level = state
        repeats = repeats + 1 if (heard, level) == (last, last_level) else 1
        if heard == SUCCESS and not level:
            return 0, heard, min(repeats, longest), 0
        if heard == IDLE:
            count += busy_run == 0 or (last in (BUSY, COLLISION) and state[2] >= busy_run)
        told = {IDLE: 2, FAILURE: 2, BUSY: max(busy_run, 1), COLLISION: max(busy_run, 1)}
        return min(count, most), heard, min(repeats, told.get(heard, 1)), int(level)

    sizes: dict[str, Any] = {"priorities": teacher.shape[0] - 1, "n_observations": teacher.shape[1]}
    return build_protocol("counter", (0, IDLE, 0, 0), lambda *_: 0.5, advance, **sizes)


def _clusters(teacher: Teacher) -> Array:
    """A state is a cluster of the teacher's memory, and the symbol that followed."""
    lessons, memories = teacher.lessons_with_memories(_REMEMBERED // len(teacher.scenarios))
    scaled = (memories - memories.min(axis=0)) / (np.ptp(memories, axis=0) + 1e-6)
    sample = teacher.rng.choice(scaled, _CLUSTERED)
    firsts = np.sort(np.unique(sample, axis=0, return_index=True)[1])[:_CLUSTERS]
    with warnings.catch_warnings(action="ignore"):  # of an empty cluster
        centres = kmeans2(sample, sample[firsts], minit="matrix")[0]
    n_symbols = int(np.prod(teacher.shape))
    clusters = vq(scaled, centres)[0]
    symbols = lessons.symbols.astype(np.intp)
    states = np.where(symbols == RESET, 0, 1 + np.roll(clusters, 1) * n_symbols + symbols)
    votes = np.zeros((1 + len(centres) * n_symbols, teacher.shape[0], len(centres)))
    np.add.at(votes, (states, lessons.types, clusters), 1)
    votes += votes.sum(axis=0) / (1 + len(clusters))  # for what was not seen, less than one vote
    after = np.repeat(votes.argmax(axis=2), teacher.shape[1], axis=1)
    return 1 + after * n_symbols + np.arange(n_symbols)
