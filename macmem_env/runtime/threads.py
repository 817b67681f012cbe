"""Sharing compiled work among threads that are kept, since a slot is too short to start one."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise
from typing import TypeVar

from macmem_env.runtime.jit import CORES

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def parallel_map(
    work: Callable[[Item], Outcome], items: Sequence[Item], threads: int
) -> list[Outcome]:
    """`work` on every item, in this thread and up to `threads - 1` others."""
    outcomes: dict[int, Outcome] = {}
    waiting = iter([*enumerate(items)])

    def take_turns() -> None:
        try:
            for place, item in waiting:
                outcomes[place] = work(item)
        finally:
            deque(waiting, 0)  # after an error or Ctrl-C, the others stop too

    helpers = [_pool(os.getpid()).submit(take_turns) for _ in range(min(threads, len(items)) - 1)]
    try:
        take_turns()
    finally:
        begun = [helper for helper in helpers if not helper.cancel()]
        wait(begun)
    for helper in begun:
        helper.result()
    return [outcomes[place] for place in range(len(items))]


def parallel_slices(work: Callable[[slice], None], count: int, least: int) -> None:
    """`work` on parts of `range(count)`, one for each core, but none shorter than `least`."""
    n_parts = max(min(count // least, CORES), 1)
    ends = pairwise(part * count // n_parts for part in range(n_parts + 1))
    parallel_map(work, [slice(*pair) for pair in ends], n_parts)


@cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and so gets a pool of its own."""
    return ThreadPoolExecutor(max(CORES - 1, 1), "macmem")
