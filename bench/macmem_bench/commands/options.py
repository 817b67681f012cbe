"""The flags that commands share."""

import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

if TYPE_CHECKING:
    from macmem_env import Scenario

POLICY_HELP = (
    "A name with optional parameters (enhanced:bound=3), a protocol file, a training folder, "
    "an SB3 .zip (runs pickle: trusted files only), or module:object."
)

Users = Annotated[int | None, Option("--users", help="Number of users.  [default: 10]")]
Theta = Annotated[float | None, Option("--theta", help="Fairness level.  [default: 0.1]")]
Source = Annotated[
    str | None,
    Option("--scenario", metavar="FILE", help="A TOML or JSON file, or [module:]Variant-v0."),
]
Seed = Annotated[int, Option("--seed", min=0, max=2**32 - 1, help="Seed of all random numbers.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Method = Annotated[str, Option("--method", help="auto, exact or simulate.")]
Slots = Annotated[int | None, Option("--slots", help="Measured slots of a simulation.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace results that are already there.")]
Folder = Annotated[Path, Option("--out", metavar="DIR", help="Folder for the results.")]
Eta = Annotated[float | None, Option("--eta", help="Limit on d_crit.")]


def given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None}


def scenario_of(source: Any, users: int | None, theta: float | None, **fields: Any) -> "Scenario":
    """The scenario file or variant, with the flags that were given on top."""
    from macmem_env import load_scenario

    return load_scenario(source, **given(n_users=users, theta=theta, **fields))


def command_line() -> str:
    return shlex.join(["macmem", *sys.argv[1:]])


def answer(as_json: bool, data: dict[str, Any], text: str) -> None:
    from macmem_env.files import strict_json

    print(strict_json(data) if as_json else text)


def remark(text: str) -> None:
    """A line for the reader that is no part of the result."""
    from macmem_bench.text import printable

    print(printable(text), file=sys.stderr)
