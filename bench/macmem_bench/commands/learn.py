"""train and synthesize."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from macmem_bench.commands import options as o

if TYPE_CHECKING:
    from macmem_agents import Result
    from macmem_env import Scenario

Memory = Annotated[int | None, Option(help="Slots that a user remembers.  [default: 2]")]
Counters = Annotated[bool, Option("--counters", help="Also count since the last success.")]
AccessDelay = Annotated[float | None, Option(help="Limit on access_delay.")]


def train(
    out: o.Folder,
    users: o.Users = None,
    theta: o.Theta = None,
    source: o.Source = None,
    eta: o.Eta = None,
    max_access_delay: AccessDelay = None,
    memory: Memory = None,
    counters: Counters = False,
    algorithm: Annotated[str | None, Option(help="ppo (default), a2c or recurrent.")] = None,
    steps: Annotated[int | None, Option(help="User-steps.  [default: 40M; recurrent 3M]")] = None,
    central_critic: Annotated[
        bool, Option("--central-critic", help="Let the critic see the whole network.")
    ] = False,
    tensorboard: Annotated[bool, Option("--tensorboard", help="Log to DIR/tensorboard.")] = False,
    resume: Annotated[bool, Option("--resume", help="Go on from the last checkpoint.")] = False,
    overwrite: o.Overwrite = False,
    seed: Annotated[int | None, Option(help="Seed of all random numbers.  [default: 0]")] = None,
    as_json: o.Json = False,
) -> None:
    """Learn a policy with SB3, inside limits (by default those of enhanced)."""
    from macmem_agents import training

    settings = o.given(
        algorithm=algorithm,
        steps=steps,
        seed=seed,
        eta=eta,
        max_access_delay=max_access_delay,
        central_critic=central_critic or None,
    )
    with redirect_stdout(sys.stderr):
        base: Any = training.recorded_scenario(out) if resume and source is None else source
        scenario = o.scenario_of(base, users, theta, memory=memory, counters=counters or None)
        try:
            result = training.train(
                scenario,
                out,
                resume=resume,
                overwrite=overwrite,
                tensorboard=tensorboard,
                progress=True,
                command=o.command_line(),
                **settings,
            )
        except KeyboardInterrupt:
            o.remark(f"Stopped. Go on with: macmem train --out {out} --resume")
            raise
    _report(result, scenario, out, as_json, "checkpoint")


def synthesize(
    out: o.Folder,
    users: o.Users = None,
    theta: o.Theta = None,
    source: o.Source = None,
    eta: o.Eta = None,
    max_access_delay: AccessDelay = None,
    memory: Memory = None,
    counters: Counters = False,
    search: Annotated[
        str, Option(help="gradient, evolution, or auto: evolution with counters.")
    ] = "auto",
    starts: Annotated[int | None, Option(help="Starts.  [default: 20; evolution 8]")] = None,
    generations: Annotated[int, Option(help="Generations at each size of network.")] = 400,
    curriculum: Annotated[bool, Option(help="Evolve in growing networks.")] = True,
    polish: Annotated[
        str | None, Option(metavar="POLICY", help="Start from this protocol.")
    ] = None,
    frontier: Annotated[
        bool, Option("--frontier", help="Also trace c_norm against d_crit.")
    ] = False,
    overwrite: o.Overwrite = False,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Optimise a protocol directly, without torch."""
    import macmem_agents
    from macmem_agents.frontier import model_for

    settings = o.given(
        search=search,
        starts=starts,
        generations=generations,
        curriculum=curriculum,
        eta=eta,
        max_access_delay=max_access_delay,
        seed=seed,
    )
    with redirect_stdout(sys.stderr):
        scenario = o.scenario_of(source, users, theta, memory=memory, counters=counters or None)
        model = model_for(scenario) if frontier else None
        result = macmem_agents.synthesize(
            scenario,
            out,
            start=polish,
            overwrite=overwrite,
            progress=True,
            command=o.command_line(),
            **settings,
        )
        if model:
            from macmem_bench.frontier import write_frontier

            o.remark(f"Frontier: {write_frontier(model, result, out, starts, seed)}")
    _report(result, scenario, out, as_json, "protocol found")


def _report(result: "Result", scenario: "Scenario", out: Path, as_json: bool, kind: str) -> None:
    from macmem_bench.comparison import reference_metrics, verdict_for
    from macmem_bench.terminal import describe, metrics_text, paragraph

    verdict = verdict_for(result.policy, result.metrics, reference_metrics(scenario, seed=0))
    limits = ", ".join(f"{key} {value:.4g}" for key, value in result.limits)
    if broken := result.limits.broken_by(result.metrics):
        outcome = (
            f"No {kind} is inside the limits ({limits}). "
            f"The one saved to {out} misses {', '.join(broken)}."
        )
    else:
        outcome = f"Inside the limits ({limits}). Verdict: {verdict.text}. Saved to {out}."
    data = result.to_dict() | {"beats_paper": verdict.beats_paper, "out": str(out)}
    o.answer(
        as_json, data, f"{metrics_text(describe(scenario), result.metrics)}\n\n{paragraph(outcome)}"
    )
    if as_json and broken:
        o.remark(outcome)
