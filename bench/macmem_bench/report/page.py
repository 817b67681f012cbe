"""Writing the report's folder: one offline page, with tables and plots for papers beside it."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

from macmem_agents.extras import require_extra
from macmem_agents.run_record import versions
from macmem_baselines.judging.criteria import PAPER_AIM
from macmem_bench.display.pages import render_page
from macmem_bench.display.plotting import Axes, Figure, canvas, data_url, save_figure
from macmem_bench.display.rules import TABLE_LEGEND
from macmem_bench.display.scenario_text import describe_scenario
from macmem_bench.display.text import capitalised
from macmem_bench.ranking.columns import COLUMNS, Column
from macmem_bench.ranking.comparison import Comparison
from macmem_bench.ranking.explanation import questions_of
from macmem_bench.ranking.trade_off import TradeOff
from macmem_bench.report.aim_plot import draw_aim
from macmem_bench.report.csv_table import csv_rows
from macmem_bench.report.curves import draw_delay_tails, draw_settling, draw_sharing
from macmem_bench.report.graph_plot import draw_graphs
from macmem_bench.report.latex_table import latex_table
from macmem_bench.report.policy_section import MAX_RULES, policy_section
from macmem_bench.report.samples import PolicySample, sample_policies
from macmem_env.errors import MacMemError
from macmem_env.files.folders import ResultFolder, result_folder
from macmem_env.files.ownership import ResultKind, peek_document
from macmem_env.files.paths import shareable
from macmem_env.files.reading import PathLike
from macmem_env.files.writing import strict_json, write_bytes, write_csv, write_json
from macmem_env.metrics.definitions import GROUP_KEYS
from macmem_env.metrics.result import divisor_note
from macmem_env.runtime.numerics import ignoring_underflow
from macmem_env.runtime.progress import progress_task

_PLOTS = ("aim", "trade-off", "trade-off-close", "sharing", "settling", "delay-tail", "graph")
_FILES = [
    "index.html",
    "results.json",
    "results.csv",
    "table.tex",
    *(f"{plot}.svg" for plot in _PLOTS),
    *(f"{plot}.pdf" for plot in _PLOTS),
]


def write_report(
    comparison: Comparison, folder: PathLike, *, overwrite: bool = False, command: str | None = None
) -> Path:
    """Write `index.html`, with `results.csv`, `results.json`, `table.tex` and the plots.

    Args:
        comparison: The ranking. The plot of delay tails needs one made with `distribution=True`.
        folder: The folder to write into.
        overwrite: Whether to replace a report that is there, once the new one is whole.
        command: The command that the report names as its origin.

    Returns:
        The page's path. The page needs no other file.

    Example:
        >>> import macmem
        >>> ranking = macmem.compare(["aloha"], {"n_users": 2}, baselines=False, slots=20_000)
        >>> page = macmem.write_report(ranking, "report")
        >>> page.as_posix()
        'report/index.html'
        >>> sorted(plot.name for plot in page.parent.glob("*.pdf"))
        ['settling.pdf', 'sharing.pdf', 'trade-off-close.pdf', 'trade-off.pdf']
    """
    with report_folder(folder, overwrite=overwrite) as results:
        return fill_report(comparison, results, command)


def report_folder(folder: PathLike, *, overwrite: bool) -> AbstractContextManager[ResultFolder]:
    """Claim a folder for a report."""
    return result_folder(folder, ResultKind("report", _FILES, _unlisted_files), overwrite)


def _unlisted_files(folder: Path) -> list[str] | None:
    """The files of a report that has no list of them, or None if the folder holds no report."""
    # What `bench --json` prints may have been saved under the same name, but has no versions.
    return _FILES if "versions" in peek_document(folder / "results.json", "bench") else None


@ignoring_underflow
def fill_report(comparison: Comparison, folder: ResultFolder, command: str | None) -> Path:
    """Write the report into a folder that has been claimed, and return the page's path."""
    command = shareable(command)
    with progress_task("sampling"):
        samples = sample_policies(comparison)

    with folder.replacing() as staging, progress_task("drawing"):
        origin = {"command": command, "versions": versions()}
        write_json(staging / "results.json", comparison.to_dict() | origin)
        write_csv(staging / "results.csv", csv_rows(comparison))
        write_bytes(staging / "table.tex", latex_table(comparison).encode())

        trade_off = TradeOff(comparison)
        plots = _write_plots(comparison, samples, trade_off, staging)
        page = _render(comparison, samples, trade_off, plots, command)
        write_bytes(staging / "index.html", page.encode())
    return folder.path / "index.html"


def _write_plots(
    comparison: Comparison, samples: list[PolicySample], trade_off: TradeOff, folder: Path
) -> dict[str, str]:
    """Save each plot, and return its data URL by its name."""
    rows = comparison.rows
    drawers: dict[str, Callable[[Axes], None]] = {
        "sharing": partial(draw_sharing, rows=rows, samples=samples),
        "settling": partial(draw_settling, rows=rows, samples=samples),
        "trade-off": partial(trade_off.draw, close_up=False),
    }
    if trade_off.has_close_up:
        drawers["trade-off-close"] = partial(trade_off.draw, close_up=True)
    if comparison.aim != PAPER_AIM or not comparison.has_verdict:
        drawers["aim"] = partial(draw_aim, ranking=comparison)
    if comparison.scenario.has_critical_traffic and any(row.metrics.delays for row in rows):
        drawers["delay-tail"] = partial(draw_delay_tails, rows=rows)

    urls = {}
    for name, draw in drawers.items():
        with canvas(height=4.6) as figure:
            draw(figure.subplots())
            urls[name] = _save_plot(figure, folder / name)
    if comparison.scenario.conflict_graph:
        with canvas() as figure:
            draw_graphs(figure, rows, comparison.scenario)
            urls["graph"] = _save_plot(figure, folder / "graph")
    return urls


def _save_plot(figure: Figure, stem: Path) -> str:
    """Save it as SVG and PDF, and return the data URL of the former."""
    save_figure(figure, stem, "svg", "pdf")
    return data_url("svg+xml", stem.with_suffix(".svg").read_bytes())


def _diagram_hint() -> str:
    """How to get state diagrams, if they cannot be drawn."""
    try:
        require_extra("diagrams", "A picture of each protocol's states")
    except MacMemError as error:
        return str(error)
    return ""


def _render(
    comparison: Comparison,
    samples: list[PolicySample],
    trade_off: TradeOff,
    plots: dict[str, str],
    command: str | None,
) -> str:
    scenario = comparison.scenario
    rows = comparison.rows
    criteria = comparison.criteria
    columns = comparison.leading_columns
    if comparison.has_verdict:
        defined_columns = [*columns, *COLUMNS, *map(Column, criteria.safety)]
    else:
        defined_columns = comparison.measured_columns
    sections = [
        policy_section(row, sample, columns, comparison)
        for row, sample in zip(rows, samples, strict=True)
    ]
    return render_page(
        "report/page.html",
        title=describe_scenario(scenario),
        comparison=comparison,
        questions=questions_of(comparison),
        columns=columns,
        rows=sections,
        trade_off=trade_off,
        meanings={column.name: column.meaning(criteria.definitions) for column in defined_columns},
        plots=plots,
        divisor_note=capitalised(divisor_note(scenario)),
        round_length=scenario.round_length,
        group_keys=GROUP_KEYS,
        diagram_hint=_diagram_hint(),
        rule_legend=TABLE_LEGEND,
        max_rules=MAX_RULES,
        command=command,
        versions=versions(),
        fields={field: strict_json(value) for field, value in scenario.record().items()},
    )
