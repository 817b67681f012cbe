"""The flags that commands share."""

import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, is_dataclass
from functools import update_wrapper
from inspect import Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, BadParameter, Option

if TYPE_CHECKING:
    import macmem_env
    from macmem_env.scenarios.model import Scenario

POLICY_HELP = "A name with optional parameters (enhanced:bound=3), a protocol or neural network "
POLICY_HELP += "file, a training folder, a saved SB3 model, or module:object."


def number(help: str) -> Any:
    """A flag whose value may have a decimal comma or a percent sign."""
    return Option(parser=_read_number, metavar="FLOAT", help=help)


def _read_number(text: str) -> float:
    from macmem_env.files.validation import read_number

    try:
        return float(read_number(text))
    except ValueError as error:
        raise BadParameter(str(error)) from None


Policy = Annotated[str, Argument(metavar="POLICY", help=POLICY_HELP)]
Policies = Annotated[list[str] | None, Argument(metavar="[POLICY]...", help=POLICY_HELP)]
Users = Annotated[int | None, Option("--users", help="Number of users.  [default: 10]")]
Theta = Annotated[float | None, number("Fairness level.  [default: 0.1]")]
_SOURCE = "A TOML, JSON or YAML file, or [module:]Variant-v0.  [default: a saved policy's own]"
_TRUST = "Let a saved SB3 model bring classes of its own, which runs its code. Also accept an "
_TRUST += "observation function that has changed since training."
Trust = Annotated[bool, Option("--trust", help=_TRUST)]
Seed = Annotated[int, Option("--seed", min=0, max=2**32 - 1, help="Seed of all random numbers.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Method = Annotated[str, Option("--method", help="auto, exact or simulate.")]
Slots = Annotated[int | None, Option("--slots", help="Measured slots of a simulation.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace results that are already there.")]
Folder = Annotated[Path, Option("--out", metavar="DIR", help="Folder for the results.")]
Eta = Annotated[float | None, number("Limit on d_crit.")]
Baselines = Annotated[bool, Option(help="Rank the baselines and shipped agents too.")]
ReportProgress = Annotated[
    Path | None, Option("--out", metavar="DIR", help="Also write the report here.")
]


@contextmanager
def working(title: str) -> Iterator[None]:
    """Show progress, and keep what a user's own code prints out of the result."""
    from macmem_env.runtime.progress import progress_task

    with redirect_stdout(sys.stderr), progress_task(title):
        yield


def given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


@dataclass(frozen=True)
class Where:
    """The flags that give a scenario."""

    users: Users = None
    theta: Theta = None
    source: Annotated[str | None, Option("--scenario", metavar="FILE", help=_SOURCE)] = None

    def scenario(self, *policies: str | None, **fields: Any) -> "Scenario":
        """The scenario file or variant, or else the one that the policies record, with the flags
        that were given on top."""
        from macmem_env.policies.recorded import scenario_for

        changes = given(n_users=self.users, theta=self.theta, **fields)
        return scenario_for(filter(None, policies), self.source, **changes)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """A parameter whose type is a dataclass stands for a group of flags: its fields."""
    own = signature(command).parameters
    groups: dict[str, Any] = {n: own[n].annotation for n in own if is_dataclass(own[n].annotation)}
    flags = {name: [one] for name, one in own.items()}
    flags |= {name: list(signature(kind).parameters.values()) for name, kind in groups.items()}

    def run(**given: Any) -> None:
        for name, kind in groups.items():
            given[name] = kind(*(given.pop(flag.name) for flag in flags[name]))
        command(**given)

    every = [one.replace(kind=one.KEYWORD_ONLY) for part in flags.values() for one in part]
    vars(run).update(__signature__=Signature(every))
    return update_wrapper(run, command, ("__name__", "__doc__"))


def command_line() -> str:
    from macmem_env.files.paths import shareable

    return shlex.join(["macmem", *shareable(sys.argv[1:])])


def answer(as_json: bool, data: dict[str, Any], text: str) -> None:
    from macmem_env.files.writing import strict_json

    print(strict_json(data) if as_json else text)


def remark(text: str) -> None:
    """A line for the reader that is no part of the result."""
    from macmem_env.files.writing import printable

    print(printable(text), file=sys.stderr)


def remark_on_fit(policy: "macmem_env.Policy", scenario: "Scenario") -> None:
    made_for = getattr(policy, "provenance", {}).get("scenario")
    if isinstance(made_for, dict) and not getattr(policy, "provenance", {}).get("others"):
        for key in ("n_users", "theta", "n_channels"):
            if made_for.get(key, wanted := getattr(scenario, key)) != wanted:
                remark(f"Note: {policy.name} was made for {key} = {made_for[key]}, not {wanted}.")
