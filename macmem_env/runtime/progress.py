"""Progress tasks: what macmem is busy with, shown on standard error if that is a terminal."""

import multiprocessing
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from macmem_env.runtime.progress_bars import ProgressBars

ReportProgress = Callable[[float, str], None]  # takes the fraction that is done, and a short status

_SWITCH = "MACMEM_PROGRESS"  # an environment variable; 0 turns the display off

# For each open task, outermost first, the display that shows it. None if it is hidden.
_displays: list["ProgressBars | None"] = []


@contextmanager
def progress_task(title: str, shown: bool = True) -> Iterator[ReportProgress]:
    """Name a piece of work, and yield a function that reports its progress.

    Tasks nest, and the outermost decides whether any is shown. Those of worker threads and worker
    processes are never shown.
    """
    if _in_a_worker():
        yield _ignore_progress
        return

    with ExitStack() as stack:
        display = None
        if _displays:
            display = _displays[-1]
        elif shown and _terminal_wants_progress():
            from macmem_env.runtime.progress_bars import ProgressBars  # rich is slow to import

            display = stack.enter_context(ProgressBars())
        _displays.append(display)
        stack.callback(_displays.pop)

        if display is None:
            yield _ignore_progress
        else:
            yield stack.enter_context(display.bar(title))


def _ignore_progress(_fraction: float, _status: str) -> None:
    pass


def _in_a_worker() -> bool:
    in_main_thread = threading.current_thread() is threading.main_thread()
    return not in_main_thread or multiprocessing.parent_process() is not None


def _terminal_wants_progress() -> bool:
    if os.environ.get(_SWITCH) == "0":
        return False
    return sys.stderr is not None and sys.stderr.isatty()
