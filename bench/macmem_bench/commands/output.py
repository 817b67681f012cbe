"""What commands print. The result goes to standard output, and all else to standard error."""

import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from macmem_env.policies.base import Policy
    from macmem_env.scenarios.model import Scenario


@contextmanager
def showing_progress(title: str) -> Iterator[None]:
    """Show progress, and keep what a user's own code prints out of the result."""
    from macmem_env.runtime.progress import progress_task

    with redirect_stdout(sys.stderr), progress_task(title):
        yield


def print_result(data: dict[str, Any], text: str, *, as_json: bool) -> None:
    """Print the data under `--json`, and otherwise the text."""
    from macmem_env.files.writing import strict_json

    print(strict_json(data) if as_json else text)


def print_after_result(text: str, *, as_json: bool) -> None:
    """Add a line to the result, or print it as a note where it would spoil the JSON."""
    if as_json:
        print_note(text)
    else:
        print(text)


def print_note(text: str) -> None:
    """Print a line that is no part of the result."""
    from macmem_env.files.writing import printable

    print(printable(text), file=sys.stderr)


def note_scenario_mismatch(policy: "Policy", scenario: "Scenario") -> None:
    """Say so if the policy was made for one scenario only, of another size or fairness level."""
    provenance = getattr(policy, "provenance", {})
    made_for = provenance.get("scenario")
    if not isinstance(made_for, dict) or provenance.get("others"):
        return

    for field in ("n_users", "theta", "n_channels"):
        value = getattr(scenario, field)
        if made_for.get(field, value) != value:
            print_note(
                f"Note: {policy.name} was made for {field} = {made_for[field]}, not {value}."
            )


def command_line() -> str:
    """The running command, without absolute paths, for results to record."""
    from macmem_env.files.paths import shareable

    return shlex.join(["macmem", *shareable(sys.argv[1:])])
