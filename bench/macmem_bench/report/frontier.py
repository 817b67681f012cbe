"""The files of `macmem synthesize --frontier`."""

import math
from pathlib import Path
from typing import Any

from macmem_agents.run_folder import kind_of
from macmem_agents.runs import Result
from macmem_agents.search.frontier import Point, trace
from macmem_agents.search.synthesis import STARTS
from macmem_bench.display.plotting import BLUE, GREY, canvas, save
from macmem_env.exact.model import ExactModel
from macmem_env.files.folders import result_folder
from macmem_env.files.writing import write_csv
from macmem_env.policies.protocol_file import save_protocol
from macmem_env.runtime.progress import progress_task


def write_frontier(
    model: ExactModel, main: Result, folder: Path, starts: int | None, seed: int
) -> Path:
    """Write the table, the picture and each point's protocol. Returns the table's path."""
    claim = result_folder(folder, kind_of("synthesize"), overwrite=True)
    with claim as held, progress_task("frontier") as report:
        points = trace(model, main.limits, starts or STARTS, seed, report)
        with held.replacing(keep=lambda name: not name.startswith("frontier")) as aside:
            _write(points, main, aside)
    return folder / "frontier.csv"


def _write(points: list[Point], main: Result, folder: Path) -> None:
    origin = getattr(main.policy, "provenance", {})
    rows = []
    for point in points:
        name = f"eta-{point.eta:g}"
        result = point.result
        protocol: Any = result.policy
        own = {"learned": True, "warm_start": None, "limits": dict(result.limits)}
        stamped = protocol.replace(name=name, provenance=origin | own)
        save_protocol(stamped, folder / "frontier" / f"{name}.json", overwrite=True)
        outcome = {"inside_limits": result.inside_limits, "paper_c_norm": point.paper_c_norm}
        rows.append({"eta": point.eta, **result.metrics.figures(), **outcome})
    write_csv(folder / "frontier.csv", rows)
    with canvas() as figure:
        axes = figure.subplots()
        etas = [point.eta for point in points]
        found = [row["c_norm"] if row["inside_limits"] else math.nan for row in rows]
        paper = [point.paper_c_norm for point in points]
        axes.plot(etas, found, "o-", color=BLUE, label="synthesized")
        axes.plot(etas, paper, "s--", color=GREY, label="the paper's optimal (q, r)")
        axes.set(xlabel="limit on $D_{crit}$ (slots)", ylabel="$C_{norm}$")
        axes.legend()
        save(figure, folder / "frontier", "png", "pdf")
