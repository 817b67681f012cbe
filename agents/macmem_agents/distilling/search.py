"""The search for the smallest student that stands in for its teacher."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from macmem_agents.distilling.acceptance import THROUGHPUT_NAMES, AcceptanceCriteria
from macmem_agents.distilling.initial_students import (
    IDLE_COUNTER,
    TEACHER_STATES,
    initial_students,
    with_certain_habits,
)
from macmem_agents.distilling.shrinking import shrink
from macmem_agents.distilling.simplifying import simplify
from macmem_agents.distilling.student import Student
from macmem_agents.distilling.teacher import Teacher
from macmem_agents.distilling.tuning import rewire, tune
from macmem_agents.goals import Goal
from macmem_agents.rounding import rounded
from macmem_env.policies.automata.states import minimal
from macmem_env.policies.protocol import Protocol, is_protocol
from macmem_env.runtime.progress import progress_task
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import SimulationPlan
from macmem_env.symbols import Array

# A bold and a careful threshold for rounding. Each is divided by N, or by ten if N is less.
_ROUNDINGS = (0.2, 0.02)
_USUAL_USERS = 10

_FIRST_GENERATIONS = 60
_LATER_GENERATIONS = 15  # in each further round of tuning
_TUNING_ROUNDS = 3
_STATE_PENALTY = 1.5e-3  # the `c_norm` that one state must be worth
_MAX_FALLBACK_VERDICTS = 10  # further students that are judged if none is accepted


@dataclass(eq=False, kw_only=True)
class StudentCandidate:
    """A student that was tried.

    Attributes:
        protocol: The student.
        start: The name of the machine that it was shrunk from.
        tuned: Whether it, or a student that it came from, was improved on the true metrics.
        throughputs: Estimates of its quiet and live `c_norm`, of shape (scenarios, 2).
        throughput_excess: How far those are too far from the teacher's, or 0.
        shortfalls: What it falls short in by the full verdict, or None until it is judged.
        is_teacher: Whether it is the teacher itself, in its minimal form.
    """

    protocol: Protocol
    start: str
    tuned: bool
    throughputs: Array
    throughput_excess: float
    shortfalls: list[str] | None = None
    is_teacher: bool = False

    @property
    def n_states(self) -> int:
        return len(self.protocol.states)


class StudentSearch:
    """Shrinks and tunes students, and chooses among them.

    Attributes:
        candidates: Every student that was tried.
    """

    def __init__(
        self,
        teacher: Teacher,
        goals: Sequence[Goal],
        criteria: AcceptanceCriteria,
        max_states: int | None,
    ) -> None:
        self._teacher = teacher
        self._goals = goals
        self._criteria = criteria
        self._max_states = max_states or math.inf
        self.candidates: list[StudentCandidate] = []

    def find_best(self) -> StudentCandidate:
        """The smallest student that keeps the verdict, or else the one that falls short least."""
        teacher = self._teacher
        if is_protocol(teacher.policy):
            self._add_teacher(teacher.policy)

        students = initial_students(teacher)
        start = min(students, key=lambda name: students[name].redirected().loss)
        self._add_shrunk(teacher, students[start], start, tuned=False)

        if not self._smallest_accepted() and self._can_tune():
            if IDLE_COUNTER in students:
                start = IDLE_COUNTER
            self._tune_and_shrink(with_certain_habits(students[start], teacher), start)

        accepted = self._smallest_accepted()
        return self._simplified(accepted) if accepted else self._best_fallback()

    def teacher_candidate(self) -> StudentCandidate | None:
        """The teacher's own minimal form, if it is a protocol within the limit on states."""
        return next((candidate for candidate in self._small_enough() if candidate.is_teacher), None)

    def _add(self, protocol: Protocol, start: str, *, tuned: bool) -> StudentCandidate:
        throughputs = self._criteria.estimate_throughputs(protocol)
        candidate = StudentCandidate(
            protocol=protocol,
            start=start,
            tuned=tuned,
            throughputs=throughputs,
            throughput_excess=self._criteria.throughput_excess(throughputs),
        )
        self.candidates.append(candidate)
        return candidate

    def _add_teacher(self, protocol: Protocol) -> None:
        """Add a teacher that is a protocol, which keeps its own verdict without being judged."""
        candidate = self._add(minimal(protocol, may_rest=True), TEACHER_STATES, tuned=False)
        candidate.throughput_excess = 0
        candidate.shortfalls = []
        candidate.is_teacher = True

    def _add_shrunk(self, teacher: Teacher, student: Student, start: str, *, tuned: bool) -> None:
        """Shrink a student down to one state, and add each size on the way."""
        with progress_task("shrinking") as report:
            for protocol in shrink(teacher, student):
                n_states = len(protocol.states)
                report(1 - math.sqrt(n_states / student.n_states), f"{n_states} states")
                for rounded_protocol in self._roundings_of(protocol):
                    self._add(rounded_protocol, start, tuned=tuned)

    def _roundings_of(self, protocol: Protocol) -> list[Protocol]:
        """The protocol rounded boldly, and then carefully if that makes a difference."""
        max_users = max(scenario.n_users for scenario in self._teacher.scenarios)
        distinct = {}
        for rounding in _ROUNDINGS:
            threshold = rounding / max(max_users, _USUAL_USERS)
            form = minimal(rounded(protocol, threshold, self._criteria.max_delay), may_rest=True)
            distinct[form.transmit.tobytes()] = form
        return list(distinct.values())

    def _can_tune(self) -> bool:
        """Whether students run on the compiled simulator, and the teacher wins everywhere.

        Tuning strives for the verdict, so it would lead away from a teacher who loses.
        """
        any_student = self.candidates[-1].protocol
        is_compiled = all(
            SimulationPlan(any_student, scenario, EvaluationOptions()).table
            for scenario in self._teacher.scenarios
        )
        return is_compiled and bool(self._criteria.teacher_wins.all())

    def _tune_and_shrink(self, student: Protocol, start: str) -> None:
        """Tune a student and shrink the result. Then do so again from the most promising one."""
        goals = self._goals
        rng = self._teacher.rng
        carefully_rounded = self._roundings_of(student)[-1]
        self._add_as_teacher(tune(carefully_rounded, goals, _FIRST_GENERATIONS, rng), start)

        for _ in range(_TUNING_ROUNDS):
            tuned = [candidate for candidate in self._small_enough() if candidate.tuned]
            most_promising = max(tuned, key=_penalised_throughput)
            rewired = rewire(most_promising.protocol, goals, rng, self._criteria.max_delay)
            self._add_as_teacher(tune(rewired, goals, _LATER_GENERATIONS, rng), start)

    def _add_as_teacher(self, protocol: Protocol, start: str) -> None:
        """Add a tuned student, and the smaller students that it teaches in turn."""
        rng = self._teacher.rng
        protocol = simplify(protocol, self._goals, rng, self._criteria.max_delay)
        self._add(protocol, start, tuned=True)

        teacher = Teacher(protocol, self._teacher.scenarios, seed=int(rng.integers(2**32)))
        self._add_shrunk(teacher, initial_students(teacher)[TEACHER_STATES], start, tuned=True)

    def _simplified(self, accepted: StudentCandidate) -> StudentCandidate:
        """A simpler form of an accepted student if that is accepted too, and else the student."""
        if accepted.is_teacher or not self._can_tune():
            return accepted
        rng = self._teacher.rng
        protocol = simplify(accepted.protocol, self._goals, rng, self._criteria.max_delay)
        simpler = self._add(protocol, accepted.start, tuned=accepted.tuned)
        return accepted if self._shortfalls_of(simpler) else simpler

    def _small_enough(self) -> list[StudentCandidate]:
        """The candidates within the limit on states, from the smallest."""
        by_size = sorted(self.candidates, key=lambda candidate: candidate.n_states)
        return [candidate for candidate in by_size if candidate.n_states <= self._max_states]

    def _smallest_accepted(self) -> StudentCandidate | None:
        for candidate in self._small_enough():
            if candidate.throughput_excess == 0 and not self._shortfalls_of(candidate):
                return candidate
        return None

    def _best_fallback(self) -> StudentCandidate:
        """The student that misses the fewest checks, and then is nearest in throughput."""

        def n_missed_checks(candidate: StudentCandidate) -> int:
            return len(set(self._shortfalls_of(candidate)) - set(THROUGHPUT_NAMES))

        nearest = sorted(self._small_enough(), key=lambda candidate: candidate.throughput_excess)
        judged = [candidate for candidate in nearest if candidate.shortfalls is not None]
        unjudged = [candidate for candidate in nearest if candidate.shortfalls is None]

        # A verdict is slow, and no student further away can beat one that misses no check.
        for candidate in unjudged[:_MAX_FALLBACK_VERDICTS]:
            judged.append(candidate)
            if n_missed_checks(candidate) == 0:
                break
        return min(
            judged, key=lambda candidate: (n_missed_checks(candidate), candidate.throughput_excess)
        )

    def _shortfalls_of(self, candidate: StudentCandidate) -> list[str]:
        """Give a candidate the full verdict, unless it has had it."""
        if candidate.shortfalls is None:
            candidate.shortfalls = self._criteria.shortfalls(candidate.protocol)
        return candidate.shortfalls


def _penalised_throughput(candidate: StudentCandidate) -> float:
    return float(candidate.throughputs.mean()) - _STATE_PENALTY * candidate.n_states
