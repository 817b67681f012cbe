"""Shares compiled work among a pool of threads. Kernels release the GIL, so they run at once."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise
from typing import TypeVar

from macmem_env.runtime.jit import CORES

Item = TypeVar("Item")
Result = TypeVar("Result")


def parallel_map(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> list[Result]:
    """Apply `function` to every item, in this thread and up to `threads - 1` others.

    Unlike in `Executor.map`, the caller works too. So calls may nest without waiting for a free
    thread, and a single thread costs no switch.
    """
    results: dict[int, Result] = {}
    pending = iter(list(enumerate(items)))  # threads may share the iterator of a list

    def work() -> None:
        try:
            for index, item in pending:
                results[index] = function(item)
        finally:
            for _ in pending:  # drop the rest, so that an error or Ctrl-C stops every thread
                pass

    n_workers = min(threads, len(items)) - 1
    workers = [_thread_pool(os.getpid()).submit(work) for _ in range(n_workers)]
    try:
        work()
    finally:
        started = [worker for worker in workers if not worker.cancel()]
        wait(started)

    for worker in started:
        worker.result()  # raises the worker's error, if it had one
    return [results[index] for index in range(len(items))]


def split_evenly(count: int, n_slices: int) -> list[slice]:
    """Cut `range(count)` into slices whose lengths differ by at most 1."""
    edges = [index * count // n_slices for index in range(n_slices + 1)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def parallel_slices(function: Callable[[slice], None], count: int, *, min_length: int) -> None:
    """Call `function` on a slice of `range(count)` for each core, or on fewer if they get short."""
    n_slices = max(min(count // min_length, CORES), 1)
    parallel_map(function, split_evenly(count, n_slices), threads=n_slices)


@cache
def _thread_pool(_process_id: int) -> ThreadPoolExecutor:
    """The pool is kept, since starting a thread takes longer than a slot.

    A forked process has none of its parent's threads, and so gets a new pool.
    """
    return ThreadPoolExecutor(max_workers=max(CORES - 1, 1), thread_name_prefix="macmem")
