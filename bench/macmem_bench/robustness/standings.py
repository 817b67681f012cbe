"""The result of the suite, as data, as text and as a picture."""

import math
from dataclasses import dataclass
from typing import Any

from macmem_baselines.judging.tasks import SHORT_NAMES, VERSION
from macmem_bench.display.tables import text_table
from macmem_bench.display.terminal import paragraph
from macmem_bench.display.text import number, shortened
from macmem_bench.sweep.job_file import WON_EARLIER
from macmem_env.files.reading import header
from macmem_env.metrics.notebook import Tabular

_LEGEND = (
    "Each cell is the live c_norm, with + where the policy wins, - where it jams and ? where it "
    "is unsettled. The column lead is its mean lead over enhanced, in which a jam counts as a "
    "c_norm of 0. The column file says whether one policy serves all tasks, or each task has its "
    "own. A * marks a learned policy. The tasks are 3, 10 and 50 users, and then 10 users under "
    "SensingError, PacketLoss, Capture, Churn and TwoCritical. --json gives the reason for a loss."
)
_EARLIER = "stored wins are from a verdict that asked for less, and do not count; --overwrite "
_EARLIER += "judges them afresh."
_SAMENESS = ("rebuilt", "one policy")
_WIN = "#b9e4c7"
_LOSS = "#f7dedb"
_NEITHER = "#ececec"


@dataclass(frozen=True)
class Entry:
    policy: str
    learned: bool
    one_table: bool
    tasks: dict[str, dict[str, Any]]
    leads: tuple[float, ...]

    @property
    def wins(self) -> int:
        return sum(row["beats_paper"] for row in self.tasks.values())

    @property
    def lead(self) -> float:
        """Undefined unless it ran on every task."""
        return sum(self.leads) / len(self.leads)

    def rank(self) -> tuple[int, float]:
        return -self.wins, math.inf if math.isnan(self.lead) else -self.lead

    def cells(self) -> list[str]:
        lead = "-" if math.isnan(self.lead) else f"{self.lead:+.3f}".replace("0.", ".")
        tasks = (_live(one).lstrip("0") + "+" * one["beats_paper"] for one in self.tasks.values())
        name = self.policy + "*" * self.learned
        tables = "one" if self.one_table else "each"
        return [name, str(self.wins), lead, tables, *tasks]

    def summary(self) -> dict[str, Any]:
        names = ("policy", "learned", "one_table", "wins", "lead")
        return {name: getattr(self, name) for name in names}


@dataclass(frozen=True)
class SuiteResult(Tabular):
    """Policies by their wins, then by their mean lead in live `c_norm`. Print it for the table.

    Attributes:
        tasks: The names of the tasks.
        rows: Each has `policy`, `learned`, `one_table`, `wins`, `lead`, and `tasks`: a row of
            `macmem bench --json` for each task.
        seed: Of the simulations.
    """

    tasks: tuple[str, ...]
    rows: tuple[Entry, ...]
    seed: int

    def to_dict(self) -> dict[str, Any]:
        """The object that `macmem suite --json` prints."""
        rows = [row.summary() | {"tasks": row.tasks} for row in self.rows]
        result = {"tasks": list(self.tasks), "rows": rows, "seed": self.seed}
        return header("suite", VERSION) | result

    def records(self) -> list[dict[str, Any]]:
        """A row for each policy, with its verdict on each task."""
        return [
            row.summary() | {task: _with_marks(one) for task, one in row.tasks.items()}
            for row in self.rows
        ]

    def picture(self, kind: str = "png") -> bytes:
        """Policies by tasks, as the content of a `png`, `svg` or `pdf` file."""
        from macmem_bench.display.plotting import Rectangle, canvas, rendered

        with canvas(11, 1.1 + 0.46 * len(self.rows)) as figure:
            axes = figure.subplots()
            for y, row in enumerate(self.rows):
                for x, one in enumerate(row.tasks.values()):
                    colour = _WIN if one["beats_paper"] else _LOSS if one["breaks"] else _NEITHER
                    axes.add_patch(Rectangle((x - 0.48, y - 0.46), 0.96, 0.92, color=colour, lw=0))
                    weight = "bold" if one["beats_paper"] else "normal"
                    axes.text(x, y - 0.02, _live(one), ha="center", va="bottom", fontweight=weight)
                    axes.text(x, y + 0.06, _briefly(one), ha="center", va="top", fontsize=7)
            names = [shortened(row.policy, 24) + "*" * row.learned for row in self.rows]
            scores = [f"{row.wins} of 8, {_SAMENESS[row.one_table]}" for row in self.rows]
            axes.set_yticks(range(len(names)), names, parse_math=False)
            axes.secondary_yaxis("right").set_yticks(range(len(names)), scores)
            axes.set_xticks(range(len(self.tasks)), [one.removesuffix("-v0") for one in self.tasks])
            axes.set(xlim=(-0.5, len(self.tasks) - 0.5), ylim=(len(names) - 0.5, -0.5))
            marks = "* is learned, and ? is unsettled."
            axes.set_xlabel(f"Live $C_{{norm}}$ and the verdict against enhanced. {marks}")
            axes.tick_params(length=0, labeltop=True, labelbottom=False)
            axes.spines[:].set_visible(False)
            axes.grid(False)
            return rendered(figure, kind)

    def _repr_html_(self) -> str:
        from macmem_bench.display.plotting import embedded

        return f'<img src="{embedded("png", self.picture())}" alt="Policies by tasks" width="900">'

    def __str__(self) -> str:
        lines = [row.cells() for row in self.rows]
        titles = ["policy", ">wins", ">lead", ">file", *(f"{name:5}" for name in SHORT_NAMES)]
        failures = {
            f"{row.policy} {one['verdict']}": None
            for row in self.rows
            for one in row.tasks.values()
            if "method" not in one  # it could not run
        }
        stale = sum(
            one["verdict"] == WON_EARLIER for row in self.rows for one in row.tasks.values()
        )
        earlier = [f"{stale} {_EARLIER}"] * bool(stale)
        return "\n\n".join(
            [text_table(titles, lines), *map(paragraph, [*failures, *earlier, _LEGEND])]
        )


def _live(row: dict[str, Any]) -> str:
    if row["live"]["c_norm"] is None:
        return "-"
    return number(float(row["live"]["c_norm"]), 3) + ("?" if _is_unsettled(row) else "")


def _is_unsettled(row: dict[str, Any]) -> bool:
    return bool(row.get("unsettled") or row["live"].get("unsettled"))


def _with_marks(row: dict[str, Any]) -> str:
    """The verdict, and what limits the metrics behind it."""
    marks = ["unsettled"] if _is_unsettled(row) else []
    if row.get("censored") or row["live"].get("censored"):
        marks.append("censored")
    return f"{row['verdict']} ({', '.join(marks)})" if marks else row["verdict"]


def _briefly(row: dict[str, Any]) -> str:
    if row["breaks"]:
        return row["breaks"][0] + f" +{len(row['breaks']) - 1}" * (len(row["breaks"]) > 1)
    if row["verdict"] == WON_EARLIER:
        return WON_EARLIER
    return "wins" if row["beats_paper"] else shortened(row["verdict"], 20)
