"""The search for the smallest student that stands in for its teacher."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from macmem_agents.distilling.shrinking import descent
from macmem_agents.distilling.teacher import Teacher
from macmem_agents.distilling.acceptance import C_NORMS, Standard
from macmem_agents.distilling.initial_students import OWN_STATES, PLAIN_COUNT, anchored, first_students
from macmem_agents.distilling.student import Student
from macmem_agents.distilling.simplifying import tidied
from macmem_agents.distilling.tuning import rewired, tuned
from macmem_agents.goals import Goal
from macmem_agents.rounding import rounded
from macmem_env.policies.automata.states import minimal
from macmem_env.policies.protocol import Protocol, is_protocol
from macmem_env.runtime.progress import progress_task
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import SimulationPlan
from macmem_env.symbols import Array

_ROUNDINGS = 0.2, 0.02  # over the number of users, or over ten if they are fewer
_GENERATIONS = 60
_FURTHER_GENERATIONS = 15
_ROUNDS = 3
_WORTH_A_STATE = 1.5e-3  # in c_norm
_NEAREST = 10  # the most further students that are judged if none is near enough


@dataclass(eq=False)
class Rung:
    """A student that was tried.

    Attributes:
        start: The machine that it was shrunk from.
        tuned: Whether it, or one before it, was improved on the true figures.
        c_norms: From a glance.
        shortfalls: Once it has been judged.
    """

    protocol: Protocol
    start: str
    tuned: bool
    c_norms: Array
    distance: float
    shortfalls: list[str] | None = None
    is_teacher: bool = False

    @property
    def size(self) -> int:
        return len(self.protocol.states)


class Search:
    """`rungs` has every student that was tried."""

    def __init__(
        self, teacher: Teacher, goals: Sequence[Goal], standard: Standard, most: int | None
    ) -> None:
        self._teacher = teacher
        self._goals = goals
        self._standard = standard
        self._most = most or math.inf
        self.rungs: list[Rung] = []

    def best(self) -> Rung:
        """The smallest that keeps the teacher's verdict, or else the one that falls short least."""
        if is_protocol(policy := self._teacher.policy):
            own = self._add(minimal(policy, may_rest=True), OWN_STATES, False)
            own.distance = 0
            own.shortfalls = []
            own.is_teacher = True
        students = first_students(self._teacher)
        start = min(students, key=lambda name: students[name].redirected().loss)
        self._descend(self._teacher, students[start], start, tuned=False)
        if not self._smallest_keeper() and self._can_tune():
            start = PLAIN_COUNT if PLAIN_COUNT in students else start
            self._improve(self._forms(anchored(students[start], self._teacher))[-1], start)
        best = self._smallest_keeper()
        return self._tidied(best) if best else self._least_short()

    def itself(self) -> Rung | None:
        """The teacher's own minimal form, if it has one within the limit."""
        return next((one for one in self._allowed() if one.is_teacher), None)

    def _tidied(self, keeper: Rung) -> Rung:
        if keeper.is_teacher or not self._can_tune():
            return keeper
        rng = self._teacher.rng
        bound = self._standard.max_delay
        tidy = self._add(
            tidied(keeper.protocol, self._goals, rng, bound), keeper.start, keeper.tuned
        )
        return keeper if self._judged(tidy) else tidy

    def _descend(self, teacher: Teacher, student: Student, start: str, tuned: bool) -> None:
        with progress_task("shrinking") as report:
            for protocol in descent(teacher, student):
                size = len(protocol.states)
                report(1 - math.sqrt(size / len(student)), f"{size} states")
                for form in self._forms(protocol):
                    self._add(form, start, tuned)

    def _improve(self, student: Protocol, start: str) -> None:
        """Tune it, and shrink the result as a new teacher. Then go on from the most promising."""
        goals = self._goals
        rng = self._teacher.rng
        self._teach_with(tuned(student, goals, _GENERATIONS, rng), start)
        for _ in range(_ROUNDS):
            student = max((one for one in self._allowed() if one.tuned), key=_promise).protocol
            student = rewired(student, goals, rng, self._standard.max_delay)
            self._teach_with(tuned(student, goals, _FURTHER_GENERATIONS, rng), start)

    def _teach_with(self, protocol: Protocol, start: str) -> None:
        protocol = tidied(protocol, self._goals, self._teacher.rng, self._standard.max_delay)
        self._add(protocol, start, tuned=True)
        teacher = Teacher(protocol, self._teacher.scenarios, int(self._teacher.rng.integers(2**32)))
        self._descend(teacher, first_students(teacher)[OWN_STATES], start, tuned=True)

    def _can_tune(self) -> bool:
        """Tuning strives for the verdict, so it would lead away from a teacher who loses."""
        some = self.rungs[-1].protocol
        compiled = all(
            SimulationPlan(some, one, EvaluationOptions()).table for one in self._teacher.scenarios
        )
        return compiled and bool(self._standard.wins.all())

    def _forms(self, protocol: Protocol) -> list[Protocol]:
        """Rounded boldly, and then with care if that makes a difference."""
        crowd = max(10, *(one.n_users for one in self._teacher.scenarios))
        bound = self._standard.max_delay
        forms = (minimal(rounded(protocol, x / crowd, bound), may_rest=True) for x in _ROUNDINGS)
        return list({form.transmit.tobytes(): form for form in forms}.values())

    def _add(self, protocol: Protocol, start: str, tuned: bool) -> Rung:
        c_norms = self._standard.glance(protocol)
        self.rungs.append(Rung(protocol, start, tuned, c_norms, self._standard.distance(c_norms)))
        return self.rungs[-1]

    def _allowed(self) -> list[Rung]:
        """Those within the limit, from the smallest."""
        return sorted((one for one in self.rungs if one.size <= self._most), key=lambda x: x.size)

    def _smallest_keeper(self) -> Rung | None:
        near = (one for one in self._allowed() if one.distance == 0)
        return next((one for one in near if not self._judged(one)), None)

    def _least_short(self) -> Rung:
        """A gap in `c_norm` counts for less than a check that is missed."""

        def missed(rung: Rung) -> int:
            return len({*self._judged(rung)} - {*C_NORMS})

        nearest = sorted(self._allowed(), key=lambda one: one.distance)
        known = [one for one in nearest if one.shortfalls is not None]
        others = [one for one in nearest if one.shortfalls is None][:_NEAREST]
        first_sound = next(([one] for one in others if not missed(one)), others)
        return min(known + first_sound, key=lambda one: (missed(one), one.distance))

    def _judged(self, rung: Rung) -> list[str]:
        if rung.shortfalls is None:
            rung.shortfalls = self._standard.shortfalls(rung.protocol)
        return rung.shortfalls


def _promise(rung: Rung) -> float:
    return float(rung.c_norms.mean()) - _WORTH_A_STATE * rung.size
