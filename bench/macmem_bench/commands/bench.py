"""`macmem bench`."""

from contextlib import nullcontext
from typing import Annotated

from typer import Option

from macmem_bench.commands import flags
from macmem_bench.commands.flags import BaselineFlags, ScenarioFlags, VerdictFlags, without_none
from macmem_bench.commands.output import (
    command_line,
    note_scenario_mismatch,
    print_after_result,
    print_result,
    showing_progress,
)

_FIGURES_HELP = "Also print every metric of the verdict, with its interval and its limit."


def bench(
    scenario_flags: ScenarioFlags,
    verdict_flags: VerdictFlags,
    baseline_flags: BaselineFlags,
    policies: flags.Policies = None,
    verdict: flags.Verdict = True,
    method: flags.Method = "auto",
    slots: flags.Slots = None,
    live: Annotated[bool, Option("--live", help="Also print all the live metrics.")] = False,
    explain: Annotated[bool, Option("--figures", help=_FIGURES_HELP)] = False,
    out: flags.ReportFolder = None,
    overwrite: flags.Overwrite = False,
    trust: flags.Trust = False,
    seed: flags.Seed = 0,
    as_json: flags.Json = False,
) -> None:
    """Rank policies against the paper and its rivals."""
    from macmem_bench.ranking.comparison import compare
    from macmem_bench.ranking.terminal import ranking_text
    from macmem_env.errors import MacMemError

    if live and not verdict:
        raise MacMemError("--live: only a verdict measures live traffic; use evaluate --live")
    if out:  # only a report needs matplotlib
        from macmem_bench.report.page import fill_report, report_folder

    sources = policies or []
    baselines = baseline_flags.choice()
    fields = verdict_flags.verdict_fields()
    options = without_none(
        verdict=verdict, method=method, seed=seed, slots=slots, distribution=bool(out)
    )

    # The folder is claimed first, so that one which cannot be written is refused before the work.
    with report_folder(out, overwrite=overwrite) if out else nullcontext() as folder:
        with showing_progress("bench"):
            scenario = scenario_flags.load(*sources, **fields)
            comparison = compare(
                sources, scenario, baselines=baselines, trust=trust, **fields, **options
            )

        text = ranking_text(comparison, live=live, explain=explain)
        try:
            print_result(comparison.to_dict(), text, as_json=as_json)
            for row in comparison.rows:
                if row.requested:
                    note_scenario_mismatch(row.policy, scenario)
        finally:  # even if the output's reader has gone, as `head` does
            if folder:
                with showing_progress("report"):
                    page = fill_report(comparison, folder, command_line())
                print_after_result(f"Report: {page}", as_json=as_json)
