"""What macmem is busy with, shown on standard error in a terminal once it takes a while."""

import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

ReportProgress = Callable[[float, str], None]  # the share that is done, and a short status

_PATIENCE = 0.7  # seconds before a task is shown
_SWITCH = "MACMEM_PROGRESS"  # 0 turns the display off


@dataclass
class _Task:
    title: str
    done: float | None = None
    status: str = ""
    begun: float = field(default_factory=time.monotonic)

    def report(self, done: float, status: str) -> None:
        self.done = done
        self.status = status


_tasks: list[_Task] = []
_said: set[str] = set()


@contextmanager
def progress_task(title: str, shown: bool = True) -> Iterator[ReportProgress]:
    """Name a piece of work. Tasks nest, and the outermost decides whether any is shown."""
    own = _Task(title)
    if threading.current_thread() is not threading.main_thread():
        yield own.report
        return
    display = _Display() if shown and not _tasks and _has_a_terminal() else None
    _tasks.append(own)
    try:
        yield own.report
    finally:
        _tasks.pop()
        if display:
            display.close()


def _has_a_terminal() -> bool:
    wanted = os.environ.get(_SWITCH) != "0" and multiprocessing.parent_process() is None
    return wanted and sys.stderr is not None and sys.stderr.isatty()


class _Display(threading.Thread):
    def __init__(self) -> None:
        super().__init__(daemon=True)
        self._closing = threading.Event()
        self.start()

    def run(self) -> None:
        if self._closing.wait(_PATIENCE):
            return
        from rich.console import Console
        from rich.live import Live

        console = Console(stderr=True)
        if not console.is_interactive:  # such a terminal cannot draw over a line
            for title in [one.title for one in list(_tasks) if one.title not in _said]:
                _said.add(title)
                print(f"macmem: {ascii(title)[1:-1]}", file=sys.stderr, flush=True)
            return
        untouched: dict[str, Any] = {"redirect_stdout": False, "redirect_stderr": False}
        with Live(console=console, transient=True, get_renderable=_lines, **untouched):
            self._closing.wait()

    def close(self) -> None:
        self._closing.set()
        self.join()


def _lines() -> Any:
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    table = Table.grid(padding=(0, 1))
    now = time.monotonic()
    for one in list(_tasks):
        if now - one.begun >= _PATIENCE:
            bar = ProgressBar(None if one.done is None else 1, one.done or 0, width=16)
            share = "" if one.done is None else f"{one.done:.0%}"
            texts = (one.title, f"{now - one.begun:.0f} s {share}", one.status)
            words = [Text(ascii(text)[1:-1], no_wrap=True, overflow="crop") for text in texts]
            table.add_row(words[0], bar, *words[1:])
    return table
