"""A progress bar on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

Report = Callable[[float, str], None]  # the share that is done, and a short status


@contextmanager
def progress_bar(title: str, shown: bool) -> Iterator[Report]:
    columns = (BarColumn(20), TaskProgressColumn(), TimeRemainingColumn())
    status = TextColumn("{task.description}", markup=False)
    with Progress(title, *columns, status, console=Console(stderr=True), disable=not shown) as bar:
        task = bar.add_task("", total=1)
        yield lambda done, text: bar.update(task, completed=done, description=text)
