"""The display of progress tasks: rich's progress bars, which appear once the work takes a while."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from rich.console import Console, RenderableType
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn
from rich.table import Column

_DELAY_SECONDS = 0.7  # before a task is shown

_printed_titles: set[str] = set()


class ProgressBars(Progress):
    """A bar on standard error for each task that has run for a while. Quick work writes nothing."""

    def __init__(self) -> None:
        super().__init__(
            _text_column("{task.description}"),
            BarColumn(bar_width=16),
            _text_column("{task.elapsed:.0f} s"),
            TaskProgressColumn(),
            _text_column("{task.fields[status]}"),
            console=Console(stderr=True),
            refresh_per_second=4,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._timer = threading.Timer(_DELAY_SECONDS, self._appear)
        self._timer.daemon = True

    @contextmanager
    def bar(self, title: str) -> Iterator[Callable[[float, str], None]]:
        """Add a task, and yield a function that takes the fraction that is done and a status."""
        task = self.add_task(_escaped(title), total=None, status="")

        def report(fraction: float, status: str) -> None:
            with suppress(KeyError):  # a report that comes after the task has ended
                self.update(task, total=1, completed=fraction, status=_escaped(status))

        try:
            yield report
        finally:
            self.remove_task(task)

    def start(self) -> None:
        self._timer.start()

    def stop(self) -> None:
        self._timer.cancel()
        self._timer.join()
        self.live.stop()

    def refresh(self) -> None:
        """Leave drawing to rich's own thread, since a search adds thousands of short tasks."""

    def get_renderables(self) -> Iterator[RenderableType]:
        slow_tasks = [task for task in self.tasks if (task.elapsed or 0) >= _DELAY_SECONDS]
        yield self.make_tasks_table(slow_tasks)

    def _appear(self) -> None:
        if self.console.is_interactive:
            super().start()
            return

        # A dumb terminal cannot redraw a line, so it gets each title once.
        for task in self.tasks:
            if task.description not in _printed_titles:
                _printed_titles.add(task.description)
                print(f"macmem: {task.description}", file=sys.stderr, flush=True)


def _text_column(template: str) -> TextColumn:
    return TextColumn(template, markup=False, table_column=Column(no_wrap=True, overflow="crop"))


def _escaped(text: str) -> str:
    """The text in printable ASCII, since a policy's name may hold any character."""
    return ascii(text)[1:-1]
