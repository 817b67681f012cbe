"""What a terminal shows of progress tasks."""

import pytest

from support import in_a_terminal, needs_a_terminal, python

NESTED_TASKS = """
import sys, time
from macmem_env.runtime.progress import progress_task

with progress_task("outer", shown={shown}):
    with progress_task("quick") as late_report:
        pass
    late_report(1, "too late")
    with progress_task("slow [red]\\xe9") as report:
        report(0.25, "a status")
        time.sleep(2)
print("the end")
"""


def terminal_output(*, shown=True, **environment):
    with in_a_terminal("-c", NESTED_TASKS.format(shown=shown), **environment) as read_until:
        return read_until("the end")


@needs_a_terminal
def test_slow_tasks_get_a_bar_and_quick_ones_do_not():
    output = terminal_output()
    for text in ("outer", "slow [red]\\xe9", "25%", "a status"):
        assert text in output
    assert "quick" not in output
    assert "too late" not in output


@needs_a_terminal
def test_a_dumb_terminal_gets_each_title_once():
    lines = terminal_output(TERM="dumb").splitlines()
    assert lines == ["macmem: outer", "macmem: slow [red]\\xe9", "the end"]


@needs_a_terminal
@pytest.mark.parametrize("settings", [{"shown": False}, {"MACMEM_PROGRESS": 0}])
def test_the_display_can_be_turned_off(settings):
    assert terminal_output(**settings).strip() == "the end"


def test_rich_is_not_imported_without_a_terminal():
    code = """
import sys
from macmem_env.runtime.progress import progress_task
with progress_task("work"):
    print("rich" in sys.modules)
"""
    assert python("-c", code).strip() == "False"
