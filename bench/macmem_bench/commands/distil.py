"""`macmem distil`."""

from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Annotated

from typer import Option

from macmem_bench.commands import flags
from macmem_bench.commands.flags import without_none
from macmem_bench.commands.output import command_line, print_note, showing_progress
from macmem_bench.commands.training_result import print_training_result

if TYPE_CHECKING:
    from macmem_agents.distilling.distillation import Distillation

_SCENARIOS_HELP = (
    "A file or [module:]Variant-v0; repeat it for several.  [default: the policy's own]"
)
_Scenarios = Annotated[list[str] | None, Option("--scenario", metavar="FILE", help=_SCENARIOS_HELP)]


def distil(
    policy: flags.Policy,
    out: flags.Folder,
    states: Annotated[int | None, Option(metavar="K", help="The most states.")] = None,
    users: flags.Users = None,
    theta: flags.Theta = None,
    sources: _Scenarios = None,
    overwrite: flags.Overwrite = False,
    trust: flags.Trust = False,
    seed: flags.Seed = 0,
    as_json: flags.Json = False,
) -> None:
    """Shrink a policy to a small protocol that keeps its verdict."""
    import macmem_agents
    from macmem_bench.report.sizes import draw_sizes
    from macmem_env.policies.recorded import recorded_scenarios
    from macmem_env.scenarios.loading import ScenarioLike, load_scenario

    with showing_progress("distil"):
        bases: Sequence[ScenarioLike] = sources or next(recorded_scenarios(policy), [None])
        changes = without_none(n_users=users, theta=theta)
        loaded = [load_scenario(base, **changes) for base in bases]
        # `--users` turns a recorded range of sizes into repeats of one scenario.
        scenarios = [scenario for scenario, _ in groupby(loaded)]
        result = macmem_agents.distil(
            policy,
            scenarios,
            out,
            states=states,
            seed=seed,
            overwrite=overwrite,
            trust=trust,
            command=command_line(),
        )
        draw_sizes(result, out)

    conclusion = _conclusion(result)
    print_training_result(result, out, conclusion=conclusion, as_json=as_json)
    if result.shortfalls and as_json:
        print_note(conclusion)


def _conclusion(result: "Distillation") -> str:
    from macmem_bench.display.text import counted

    size = counted(result.states, "state")
    teacher = result.teacher["name"]
    if result.shortfalls:
        return (
            f"No protocol was found that keeps the verdict of {teacher}. The best one has {size}, "
            f"and falls short in {', '.join(result.shortfalls)}."
        )
    return f"With {size}, it keeps the verdict of {teacher}. macmem show prints its rules."
