"""Where jobs run. Each backend yields (key, outcome) as jobs end."""

import logging
import multiprocessing
import os
import signal
import socket
import sys
import threading
from collections import deque
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import cloudpickle

from macmem_agents.extras import require_extra
from macmem_bench.sweep.job import Job
from macmem_bench.sweep.work import Outcome, work
from macmem_env.errors import MacMemError

Finished = Generator[tuple[str, Outcome], None, None]


def run_locally(jobs: Mapping[str, Job], workers: int) -> Finished:
    """Each worker is a pool of its own, so that a crash takes only its one job with it."""
    waiting = deque(jobs)
    running: dict[Future[Outcome], tuple[str, ProcessPoolExecutor]] = {}
    idle: list[ProcessPoolExecutor] = []
    others = set(multiprocessing.active_children())
    spawn = multiprocessing.get_context("spawn")
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                key = waiting.popleft()
                pool = idle.pop() if idle else ProcessPoolExecutor(1, spawn, _end_with_parent)
                with _deaf_to_ctrl_c():
                    running[pool.submit(work, cloudpickle.dumps(jobs[key]))] = key, pool
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                key, pool = running.pop(future)
                try:
                    outcome = future.result()
                    idle.append(pool)
                except (BrokenProcessPool, SystemExit):
                    outcome = {"error": "its process ended abruptly"}
                    pool.shutdown()
                yield key, outcome
    finally:
        if running or waiting:  # interrupted: do not wait for long jobs
            for child in set(multiprocessing.active_children()) - others:
                child.terminate()
        for pool in [*idle, *(pool for _, pool in running.values())]:
            pool.shutdown()


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """A worker that starts in here leaves Ctrl-C to its parent, even while it is still loading."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _end_with_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch(parent: Any) -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=watch, args=[multiprocessing.parent_process()], daemon=True).start()


def run_on_ray(jobs: Mapping[str, Job], address: str) -> Finished:
    """Results come back through Ray's object store, so no disk needs to be shared."""
    require_extra("ray", "A sweep on Ray")
    import ray

    _require_reachable(address)
    try:
        ray.init(address, log_to_driver=False, logging_level=logging.ERROR)
    except (ConnectionError, RuntimeError, ValueError) as error:
        raise MacMemError(f"ray: cannot join {address}: {error}") from None
    try:
        remote = ray.remote(num_cpus=1, max_retries=1)(work)
        running = {remote.remote(cloudpickle.dumps(job)): key for key, job in jobs.items()}
        while running:
            (ended,), _ = ray.wait(list(running))
            try:
                outcome = ray.get(ended)
            except ray.exceptions.RayError as error:
                outcome = {"error": str(error).strip().rpartition("\n")[2]}
            yield running.pop(ended), outcome
    finally:
        ray.shutdown()


def _require_reachable(address: str) -> None:
    """Ray itself would try a wrong address for minutes."""
    if address == "auto":
        return
    try:
        parts = urlsplit(address if "://" in address else f"//{address}")
        if not (parts.hostname and parts.port):
            raise ValueError("expected HOST:PORT, ray://HOST:PORT or auto")
        socket.create_connection((parts.hostname, parts.port), timeout=5).close()
    except (OSError, ValueError) as error:
        raise MacMemError(f"ray: cannot reach {address}: {error}") from None
