"""bench, evaluate and design."""

from contextlib import nullcontext
from typing import Annotated

from typer import Option

from macmem_bench.commands import options as o

_LEVELS = (0.5, 0.9, 0.99, 0.999)
_FIGURES = "Also print every metric of the verdict, with its interval and its limit."


def bench(
    where: o.Where,
    policies: o.Policies = None,
    baselines: o.Baselines = True,
    method: o.Method = "auto",
    slots: o.Slots = None,
    live: Annotated[bool, Option("--live", help="Also print all the live metrics.")] = False,
    figures: Annotated[bool, Option("--figures", help=_FIGURES)] = False,
    out: o.ReportProgress = None,
    overwrite: o.Overwrite = False,
    trust: o.Trust = False,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Rank policies with the baselines and the shipped agents."""
    from macmem_bench.ranking.comparison import compare
    from macmem_bench.ranking.terminal import ranking

    if out:
        from macmem_bench.report.page import fill_report, report_folder

    with report_folder(out, overwrite) if out else nullcontext() as folder:
        with o.working("bench"):
            scenario = where.scenario(*policies or ())
            how = o.given(method=method, seed=seed, slots=slots, distribution=bool(out))
            comparison = compare(policies or (), scenario, baselines=baselines, trust=trust, **how)
        o.answer(as_json, comparison.to_dict(), ranking(comparison, live, figures))
        for row in comparison.rows:
            if row.own:
                o.remark_on_fit(row.policy, scenario)
        if folder:
            with o.working("report"):
                page = fill_report(comparison, folder, o.command_line())
            (o.remark if as_json else print)(f"Report: {page}")


def evaluate(
    where: o.Where,
    policy: o.Policy,
    method: o.Method = "auto",
    slots: o.Slots = None,
    threads: Annotated[int, Option(help="Threads of the compiled simulator.")] = 1,
    tail: Annotated[bool, Option("--tail", help="Add the law of the critical delay.")] = False,
    live: Annotated[bool, Option("--live", help="Measure while critical events arrive.")] = False,
    settling: Annotated[bool, Option("--settling", help="Add c_norm from a cold start.")] = False,
    trust: o.Trust = False,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Give one policy's metrics."""
    import macmem_env
    from macmem_bench.display.terminal import describe, metrics_text

    with o.working("evaluate"):
        scenario = where.scenario(policy)
        loaded = macmem_env.load_policy(policy, scenario, trust=trust)
        how = o.given(method=method, seed=seed, slots=slots, threads=threads, live=live)
        metrics = macmem_env.evaluate(loaded, scenario, distribution=tail, settling=settling, **how)
    data = {"policy": loaded.name, **metrics.to_dict(), "centralised": loaded.centralised}
    title = f"{loaded.name}{' (centralised)' * loaded.centralised}; {describe(scenario)}"
    text = metrics_text(title + "; live traffic" * live, metrics)
    if metrics.delays:
        quantiles = {f"{level:g}": metrics.delays.quantile(level) for level in _LEVELS}
        data |= {"delay_quantiles": quantiles, "delay_tails": metrics.delays.tails()}
        listed = ", ".join(f"{level}: {delay:g}" for level, delay in quantiles.items())
        text += f"\n\nQuantiles of the critical delay: {listed}"
    o.answer(as_json, data, text)
    o.remark_on_fit(loaded, scenario)


def design(
    where: o.Where,
    eta: o.Eta = None,
    estimated_users: Annotated[int | None, Option(help="Design for this many users.")] = None,
    floor: Annotated[float | None, Option(help="The least q.  [default: min(0.01, 0.5/N)]")] = None,
    seed: o.Seed = 0,
    as_json: o.Json = False,
) -> None:
    """Find the paper's optimal q and r."""
    import macmem_baselines
    from macmem_bench.display.terminal import describe, metrics_text
    from macmem_env.errors import MacMemError

    scenario = where.scenario()
    if changed := scenario.departures() + ["feedback"] * (scenario.alphabet == "ack"):
        raise MacMemError(f"the paper's design does not cover {', '.join(changed)}")
    try:
        with o.working("design"):
            how = o.given(estimated_users=estimated_users, floor=floor)
            best = macmem_baselines.design(scenario.n_users, scenario.theta, eta, **how)
    except macmem_baselines.InfeasibleError as error:
        if as_json:
            refusal = {"feasible": False, "q": None, "r": None, "min_d_crit": error.min_d_crit}
            o.answer(True, refusal, "")
        raise
    text = metrics_text(f"q = {best.q:.4g}, r = {best.r:.4g}; {describe(scenario)}", best.metrics)
    o.answer(as_json, {"feasible": True, "q": best.q, "r": best.r, **best.metrics.to_dict()}, text)
