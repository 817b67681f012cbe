"""Shrinking a student step by step."""

from collections import deque
from collections.abc import Iterator

from macmem_agents.distilling.teacher import Demonstrations, Teacher
from macmem_agents.distilling.student import Student
from macmem_env.policies.protocol import Protocol

# user-slots in which a student drives, and how many are kept
_DRIVEN = 150_000
_KEPT_DRIVES = 2
_SHARE_MERGED = ((200, 2), (80, 4), (0, 12))  # above so many states, one in so many goes


def descent(teacher: Teacher, student: Student) -> Iterator[Protocol]:
    """Ever smaller protocols, down to one state. At every other size the student drives and the
    teacher comments, so that the lessons hold the student's own mistakes."""
    own = student.lessons
    driven = deque[Demonstrations](maxlen=_KEPT_DRIVES)
    due = False
    while True:
        student = student.redirected().redirected().pruned()
        yield student.protocol(teacher)
        if len(student) == 1:
            return
        share = next(share for least, share in _SHARE_MERGED if len(student) > least)
        student = student.merged(max(len(student) // share, 1))
        if due := not due:
            driven.append(teacher.lessons(_DRIVEN, student.protocol(teacher)))
            student = student.on(Demonstrations.joined([own, *driven]))
