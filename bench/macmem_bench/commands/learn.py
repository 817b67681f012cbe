"""train and synthesize."""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from macmem_bench.commands import options as o

if TYPE_CHECKING:
    from macmem_agents import Result
    from macmem_env import Scenario

_SOURCES = "A file or [module:]Variant-v0. Repeat it to learn one policy for several."
Sources = Annotated[list[str] | None, Option("--scenario", metavar="FILE", help=_SOURCES)]
Memory = Annotated[int | None, Option(help="Slots that a user remembers.  [default: 2]")]
Counters = Annotated[bool, Option("--counters", help="Also count since the last success.")]
Features = Annotated[bool | None, Option("--features", help="Read the run and the counters too.")]
AccessDelay = Annotated[float | None, o.number("--max-access-delay", "Limit on access_delay.")]
MaxDelay = Annotated[int | None, Option(metavar="B", help="Limit on d_max.")]
MinShare = Annotated[float | None, o.number("--min-c-norm", "Minimise d_crit at this c_norm.")]
Resume = Annotated[bool, Option("--resume", help="Go on with the stopped run in DIR.")]
Seed = Annotated[int | None, Option(help="Seed of all random numbers.  [default: 0]")]


def train(
    out: o.Folder,
    users: o.Users = None,
    theta: o.Theta = None,
    sources: Sources = None,
    features: Features = None,
    eta: o.Eta = None,
    max_access_delay: AccessDelay = None,
    max_delay: MaxDelay = None,
    min_c_norm: MinShare = None,
    memory: Memory = None,
    counters: Counters = False,
    algorithm: Annotated[str | None, Option(help="ppo (default), a2c or recurrent.")] = None,
    steps: Annotated[int | None, Option(help="User-steps.  [default: by the method]")] = None,
    central_critic: Annotated[
        bool | None, Option("--central-critic", help="Let the critic see the whole network.")
    ] = None,
    tensorboard: Annotated[bool, Option("--tensorboard", help="Log to DIR/tensorboard.")] = False,
    resume: Resume = False,
    overwrite: o.Overwrite = False,
    seed: Seed = None,
    as_json: o.Json = False,
) -> None:
    """Learn a policy with SB3, inside limits (by default those of the verdict)."""
    import macmem_agents
    from macmem_agents.sb3.settings import TrainingSettings

    settings = _chosen(TrainingSettings, locals())
    with _resumable("train", out, resume), o.working("train"):
        scenarios = _scenarios(out if resume else None, sources, users, theta, memory, counters)
        result = macmem_agents.train(scenarios, out, tensorboard=tensorboard, **settings)
    _report(result, scenarios, out, as_json, "checkpoint")


def synthesize(
    out: o.Folder,
    users: o.Users = None,
    theta: o.Theta = None,
    sources: Sources = None,
    features: Features = None,
    eta: o.Eta = None,
    max_access_delay: AccessDelay = None,
    max_delay: MaxDelay = None,
    min_c_norm: MinShare = None,
    memory: Memory = None,
    counters: Counters = False,
    search: Annotated[
        str | None, Option(help="gradient, evolution, or auto (default): gradient if it can.")
    ] = None,
    starts: Annotated[int | None, Option(help="Starts.  [default: 20; evolution 8]")] = None,
    generations: Annotated[
        int | None, Option(help="Generations at each size of network.  [default: 400]")
    ] = None,
    curriculum: Annotated[
        bool | None, Option(help="Evolve in growing networks.  [default: curriculum]")
    ] = None,
    polish: Annotated[
        str | None, Option(metavar="POLICY", help="Start from this protocol.")
    ] = None,
    frontier: Annotated[
        bool, Option("--frontier", help="Also trace c_norm against d_crit.")
    ] = False,
    resume: Resume = False,
    overwrite: o.Overwrite = False,
    seed: Seed = None,
    as_json: o.Json = False,
) -> None:
    """Optimise a protocol directly, without torch."""
    import macmem_agents
    from macmem_agents.search.frontier import model_for
    from macmem_agents.search.synthesis import SynthesisSettings

    settings = _chosen(SynthesisSettings, locals())
    with _resumable("synthesize", out, resume), o.working("synthesize"):
        scenarios = _scenarios(out if resume else None, sources, users, theta, memory, counters)
        model = model_for(scenarios[0], max_delay) if frontier else None
        result = macmem_agents.synthesize(scenarios, out, start=polish, **settings)
        if model:
            from macmem_bench.report.frontier import write_frontier

            table = write_frontier(model, result, out, starts, seed or 0)
    if model:
        o.remark(f"Frontier: {table}")
    _report(result, scenarios, out, as_json, "protocol found")


def _chosen(kind: Any, flags: dict[str, Any]) -> dict[str, Any]:
    """What a command passes on of its flags: two for the folder, and the settings of this kind."""
    names = ("resume", "overwrite", *kind.model_fields)
    return o.given(command=o.command_line(), **{name: flags[name] for name in names})


def _scenarios(
    resumed: Path | None,
    sources: list[str] | None,
    users: int | None,
    theta: float | None,
    memory: int | None,
    counters: bool,
) -> list["Scenario"]:
    from macmem_agents.runs import recorded_scenarios

    bases: Any = sources or (recorded_scenarios(resumed) if resumed else [None])
    rows = {"memory": memory, "counters": counters or None}
    return [o.scenario_of(one, users, theta, **rows) for one in bases]


@contextmanager
def _resumable(job: str, out: Path, resume: bool) -> Iterator[None]:
    """After Ctrl-C, say how to go on, if this run has stored anything to go on from."""
    from macmem_agents.runs import RECORD, latest_in

    def stamp() -> int | None:
        record = latest_in(out) / RECORD
        return record.stat().st_mtime_ns if record.is_file() else None

    before = stamp()
    try:
        yield
    except KeyboardInterrupt:
        if stamp() and (resume or stamp() != before):
            o.remark(f"Stopped. Go on with: macmem {job} --out {shlex.quote(str(out))} --resume")
        else:
            o.remark("Stopped before anything was stored.")
        raise


def _report(
    result: "Result", scenarios: list["Scenario"], out: Path, as_json: bool, kind: str
) -> None:
    from macmem_bench.display.terminal import describe, metrics_text, paragraph

    results, parts, outcomes, data = (result, *result.others), [], [], result.to_dict()
    entries = (data, *data.get("others", ()))
    for one, scenario, entry in zip(results, scenarios, entries, strict=True):
        assert one.verdict is not None
        entry |= {"beats_paper": one.verdict.beats_paper, "verdict": one.verdict.text}
        limits = ", ".join(f"{key} {value:.4g}" for key, value in one.limits)
        if one.missed:
            outcome = f"No {kind} is inside the limits ({limits}). "
            outcome += f"The one saved misses {', '.join(one.missed)}."
            outcomes.append(outcome)
        else:
            outcome = f"Inside the limits ({limits})."
        parts.append(metrics_text(describe(scenario), one.metrics))
        parts.append(paragraph(f"{outcome} Verdict: {one.verdict.text}."))
    o.answer(as_json, data | {"out": str(out)}, "\n\n".join([*parts, f"Saved to {out}."]))
    for outcome in outcomes if as_json else ():
        o.remark(outcome)
