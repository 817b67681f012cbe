"""The flags that several commands share, as annotated types for their parameters."""

from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from functools import update_wrapper
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Argument, BadParameter, Option

if TYPE_CHECKING:
    from macmem_env.scenarios.model import Scenario

_MAX_SEED = 2**32 - 1
_POLICY_HELP = (
    "A name with optional parameters (enhanced:bound=3), a protocol or neural network file, a "
    "training folder, a saved SB3 model, or module:object."
)
_SCENARIO_HELP = (
    "A TOML, JSON or YAML file, or [module:]Variant-v0.  [default: a saved policy's own]"
)
_AIM_HELP = "The metric to be better in.  [default: the one that fits the scenario]"
_LIMIT_HELP = "The worst value that a metric may have, in place of the reference's. Repeat it."
_REFERENCE_HELP = "The policy to beat.  [default: the baseline that fits the scenario]"
_ALL_HELP = "Add every baseline and shipped agent that fits, in place of the short list."
_VERDICT_HELP = "Judge the policies. Without that, only measure them, which is quicker."
_TRUST_HELP = (
    "Let a saved SB3 model bring classes of its own, which runs its code. Also accept an "
    "observation function that has changed since training."
)


def number_option(help: str) -> Any:
    """A flag whose value may have a decimal comma or a percent sign."""
    return Option(parser=_parse_number, metavar="FLOAT", help=help)


def _parse_number(text: str) -> float:
    from macmem_env.files.validation import read_number

    try:
        return float(read_number(text))
    except ValueError as error:
        raise BadParameter(str(error)) from None


Policy = Annotated[str, Argument(metavar="POLICY", help=_POLICY_HELP)]
Policies = Annotated[list[str] | None, Argument(metavar="[POLICY]...", help=_POLICY_HELP)]
Verdict = Annotated[bool, Option(help=_VERDICT_HELP)]
Trust = Annotated[bool, Option("--trust", help=_TRUST_HELP)]

Users = Annotated[int | None, Option("--users", help="Number of users.  [default: 10]")]
Theta = Annotated[float | None, number_option("Fairness level.  [default: 0.1]")]
Eta = Annotated[float | None, number_option("Limit on d_crit.")]

Seed = Annotated[int, Option("--seed", min=0, max=_MAX_SEED, help="Seed of all random numbers.")]
Method = Annotated[str, Option("--method", help="auto, exact or simulate.")]
Slots = Annotated[int | None, Option("--slots", help="Measured slots of a simulation.")]
Workers = Annotated[int | None, Option(min=1, help="Local processes.  [default: one a core]")]
Ray = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Ray cluster.")]

Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace results that are already there.")]
Folder = Annotated[Path, Option("--out", metavar="DIR", help="Folder for the results.")]
ReportFolder = Annotated[
    Path | None, Option("--out", metavar="DIR", help="Also write the report here.")
]


def without_none(**values: Any) -> dict[str, Any]:
    """Keyword arguments without the flags that were left out, so that defaults apply to those."""
    return {name: value for name, value in values.items() if value is not None}


@dataclass(frozen=True)
class ScenarioFlags:
    """The group of flags that chooses a scenario."""

    users: Users = None
    theta: Theta = None
    source: Annotated[str | None, Option("--scenario", metavar="FILE", help=_SCENARIO_HELP)] = None

    def load(self, *policies: str, **fields: Any) -> "Scenario":
        """The named scenario, or else the one that the policies record.

        `--users`, `--theta` and any further `fields` replace its values.
        """
        from macmem_env.policies.recorded import scenario_for

        changes = without_none(n_users=self.users, theta=self.theta, **fields)
        return scenario_for(policies, self.source, **changes)


@dataclass(frozen=True, kw_only=True)
class BaselineFlags:
    """The group of flags that says which policies are added to the user's."""

    baselines: Annotated[bool, Option(help="Add a short list of baselines.")] = True
    everything: Annotated[bool, Option("--all", help=_ALL_HELP)] = False

    def choice(self) -> bool | Literal["all"]:
        """The argument `baselines` of `compare` and `suite`."""
        if self.everything and not self.baselines:
            raise BadParameter("give either --all or --no-baselines")
        return "all" if self.everything else self.baselines


@dataclass(frozen=True, kw_only=True)
class VerdictFlags:
    """The group of flags that says by what policies are judged."""

    aim: Annotated[str | None, Option("--aim", metavar="KEY", help=_AIM_HELP)] = None
    limit: Annotated[list[str] | None, Option(metavar="KEY=VALUE", help=_LIMIT_HELP)] = None
    reference: Annotated[str | None, Option(metavar="POLICY", help=_REFERENCE_HELP)] = None

    def verdict_fields(self) -> dict[str, Any]:
        """The fields of a scenario that the given flags set."""
        from macmem_env.errors import MacMemError

        limits: dict[str, str] = {}
        for text in self.limit or ():
            key, equals_sign, value = (part.strip() for part in text.partition("="))
            if not (key and equals_sign and value) or key.endswith(("<", ">")):
                raise MacMemError(f"--limit: expected KEY=VALUE, as in d_crit=2, got {text!r:.60}")
            if key in limits:
                raise MacMemError(f"--limit: {key} is given twice")
            limits[key] = value
        return without_none(aim=self.aim, limits=limits or None, reference=self.reference)


def expand_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Wrap a command so that Typer sees a flag for each field of its dataclass parameters."""
    groups: dict[str, Any] = {}
    parameters: list[Parameter] = []
    for name, parameter in signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            parameters += signature(groups[name]).parameters.values()
        else:
            parameters.append(parameter)

    def run(**values: Any) -> None:
        for name, group in groups.items():
            fields = {field: values.pop(field) for field in signature(group).parameters}
            values[name] = group(**fields)
        command(**values)

    # Only keyword parameters may lack a default after others that have one.
    keywords = [parameter.replace(kind=Parameter.KEYWORD_ONLY) for parameter in parameters]
    vars(run)["__signature__"] = Signature(keywords)
    return update_wrapper(run, command, assigned=("__name__", "__doc__"))
