"""bench, evaluate and design."""

import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from macmem_bench.commands import options as o

if TYPE_CHECKING:
    from macmem_env import Policy, Scenario

_LEVELS = (0.5, 0.9, 0.99, 0.999)


def bench(
    policies: Annotated[
        list[str] | None, Argument(metavar="[POLICY]...", help=o.POLICY_HELP)
    ] = None,
    users: o.Users = None,
    theta: o.Theta = None,
    source: o.Source = None,
    baselines: Annotated[bool, Option(help="Rank the rivals and shipped agents too.")] = True,
    method: o.Method = "auto",
    slots: o.Slots = None,
    out: Annotated[Path | None, Option(metavar="DIR", help="Also write the report here.")] = None,
    overwrite: o.Overwrite = False,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Rank policies with the baselines and the shipped agents."""
    from macmem_bench.comparison import compare
    from macmem_env.files import require_folder

    with redirect_stdout(sys.stderr):  # a user's own code may print
        scenario = o.scenario_of(source, users, theta)
        if out:
            require_folder(out, overwrite)
        comparison = compare(
            policies or (),
            scenario,
            baselines=baselines,
            method=method,
            seed=seed,
            slots=slots,
            distribution=bool(out),
        )
        if out:
            from macmem_bench.report.page import write_report

            page = write_report(comparison, out, overwrite=overwrite, command=o.command_line())
    o.answer(as_json, comparison.to_dict(), str(comparison))
    for row in comparison.rows:
        _remark_on_fit(row.policy, scenario)
    if out:
        (o.remark if as_json else print)(f"Report: {page}")


def evaluate(
    policy: Annotated[str, Argument(metavar="POLICY", help=o.POLICY_HELP)],
    users: o.Users = None,
    theta: o.Theta = None,
    source: o.Source = None,
    method: o.Method = "auto",
    slots: o.Slots = None,
    threads: Annotated[int, Option(help="Threads of the compiled simulator.")] = 1,
    tail: Annotated[
        bool, Option("--tail", help="Add the distribution of the critical delay.")
    ] = False,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Give one policy's metrics."""
    import macmem_env
    from macmem_bench.terminal import describe, metrics_text

    with redirect_stdout(sys.stderr):
        scenario = o.scenario_of(source, users, theta)
        loaded = macmem_env.load_policy(policy, scenario)
        metrics = macmem_env.evaluate(
            loaded,
            scenario,
            method=method,
            seed=seed,
            slots=slots,
            threads=threads,
            distribution=tail,
        )
    data = {"policy": loaded.name, **metrics.to_dict(), "centralised": loaded.centralised}
    text = metrics_text(
        f"{loaded.name}{' (centralised)' * loaded.centralised}; {describe(scenario)}", metrics
    )
    if metrics.delays:
        quantiles = {f"{level:g}": metrics.delays.quantile(level) for level in _LEVELS}
        data |= {"delay_quantiles": quantiles, "delay_tails": metrics.delays.tails()}
        listed = ", ".join(f"{level}: {delay:g}" for level, delay in quantiles.items())
        text += f"\n\nQuantiles of the critical delay: {listed}"
    o.answer(as_json, data, text)
    _remark_on_fit(loaded, scenario)


def design(
    eta: o.Eta = None,
    users: o.Users = None,
    theta: o.Theta = None,
    source: o.Source = None,
    estimated_users: Annotated[int | None, Option(help="Design for this many users.")] = None,
    floor: Annotated[float | None, Option(help="The least q.  [default: min(0.01, 0.5/N)]")] = None,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Find the paper's optimal q and r."""
    import macmem_baselines
    from macmem_bench.terminal import describe, metrics_text
    from macmem_env import MacMemError

    scenario = o.scenario_of(source, users, theta)
    if changed := scenario.departures() + ["feedback"] * (scenario.alphabet == "ack"):
        raise MacMemError(f"the paper's design does not cover {', '.join(changed)}")
    try:
        best = macmem_baselines.design(
            scenario.n_users, scenario.theta, eta, estimated_users=estimated_users, floor=floor
        )
    except macmem_baselines.InfeasibleError as error:
        if as_json:
            o.answer(
                True, {"feasible": False, "q": None, "r": None, "min_d_crit": error.min_d_crit}, ""
            )
        raise
    o.answer(
        as_json,
        {"feasible": True, "q": best.q, "r": best.r, **best.metrics.to_dict()},
        metrics_text(f"q = {best.q:.4g}, r = {best.r:.4g}; {describe(scenario)}", best.metrics),
    )


def _remark_on_fit(policy: "Policy", scenario: "Scenario") -> None:
    made_for = getattr(policy, "provenance", {}).get("scenario")
    if isinstance(made_for, dict):
        for key in ("n_users", "theta"):
            if made_for.get(key, wanted := getattr(scenario, key)) != wanted:
                o.remark(f"Note: {policy.name} was made for {key} = {made_for[key]}, not {wanted}.")
