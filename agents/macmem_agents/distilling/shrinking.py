"""Shrinking a student step by step."""

from collections import deque
from collections.abc import Iterator
from itertools import count

from macmem_agents.distilling.student import Student
from macmem_agents.distilling.teacher import Demonstrations, Teacher
from macmem_env.policies.protocol import Protocol

_STUDENT_DATASET_SIZE = 150_000  # user-steps that a student plays at a time, in each scenario
_MAX_STUDENT_DATASETS = 2  # older ones are dropped

# Pairs of a size and a divisor: above that size, a step merges one state in so many.
_MERGE_SCHEDULE = ((200, 2), (80, 4), (0, 12))


def shrink(teacher: Teacher, student: Student) -> Iterator[Protocol]:
    """Yield ever smaller protocols, down to one state.

    At every other size the student plays and the teacher labels, as in DAgger, so that the
    demonstrations cover the student's own mistakes.
    """
    teacher_dataset = student.demonstrations
    student_datasets = deque[Demonstrations](maxlen=_MAX_STUDENT_DATASETS)
    for step in count():
        student = student.redirected().redirected().pruned()
        yield student.protocol(teacher)
        if student.n_states == 1:
            return

        student = student.merged(_n_merges(student.n_states))
        if step % 2 == 0:
            driver = student.protocol(teacher)
            student_datasets.append(teacher.demonstrate(_STUDENT_DATASET_SIZE, driver))
            all_datasets = [teacher_dataset, *student_datasets]
            student = student.refitted(Demonstrations.concatenate(all_datasets))


def _n_merges(n_states: int) -> int:
    divisor = next(divisor for size, divisor in _MERGE_SCHEDULE if n_states > size)
    return max(n_states // divisor, 1)
