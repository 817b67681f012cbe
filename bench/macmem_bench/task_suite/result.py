"""The result of the suite, as data, as text and as a picture."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from macmem_baselines.judging.tasks import SHORT_NAMES, VERSION
from macmem_bench.display.tables import RightAligned, Title, text_table
from macmem_bench.display.terminal import paragraph
from macmem_bench.display.text import format_number, shortened
from macmem_bench.sweeps.job_file import WON_EARLIER
from macmem_env.files.reading import header
from macmem_env.metrics.notebook import Tabular

if TYPE_CHECKING:
    from macmem_bench.display.plotting import Axes

BenchEntry = dict[str, Any]  # one of the `rows` of `macmem bench --json`

_LEGEND = (
    "Each cell is the live c_norm, with + where the policy wins, - where it jams and ? where it "
    "is unsettled. The column lead is its mean lead over enhanced, in which a jam counts as a "
    "c_norm of 0. The column file says whether one policy serves all tasks, or each task has its "
    "own. A * marks a learned policy. The tasks are 3, 10 and 50 users, and then 10 users under "
    "SensingError, PacketLoss, Capture, Churn and TwoCritical. --json gives the reason for a loss."
)

_WIN_COLOUR = "#b9e4c7"
_BROKEN_COLOUR = "#f7dedb"
_OTHER_COLOUR = "#ececec"
_MAX_NAME_LENGTH = 24  # characters in the picture
_MAX_VERDICT_LENGTH = 20


@dataclass(frozen=True, kw_only=True)
class SuiteRow:
    """One policy's results in the suite.

    Attributes:
        policy: Its name.
        learned: Whether it was learned, and not designed by hand.
        one_table: Whether the very same policy served all tasks.
        tasks: Its entry for each task, as in `macmem bench --json`.
        leads: Its lead over the reference under live traffic, for each task.
    """

    policy: str
    learned: bool
    one_table: bool
    tasks: dict[str, BenchEntry]
    leads: tuple[float, ...]

    @property
    def wins(self) -> int:
        return sum(entry["beats_paper"] for entry in self.tasks.values())

    @property
    def lead(self) -> float:
        """Its mean lead, which is NaN unless it ran on every task."""
        return sum(self.leads) / len(self.leads)

    def sort_key(self) -> tuple[int, float]:
        """The key that puts the most wins first, and then the greatest lead."""
        lead = -math.inf if math.isnan(self.lead) else self.lead
        return -self.wins, -lead

    def summary(self) -> dict[str, Any]:
        return {
            "policy": self.policy,
            "learned": self.learned,
            "one_table": self.one_table,
            "wins": self.wins,
            "lead": self.lead,
        }


@dataclass(frozen=True)
class SuiteResult(Tabular):
    """The result that `suite` returns. Print it for the table.

    Policies are ranked by their wins, and then by their mean lead in live `c_norm`.

    Attributes:
        tasks: The names of the tasks.
        rows: A row for each policy, with `policy`, `learned`, `one_table`, `wins`, `lead`, and
            `tasks`, which has an entry as in `macmem bench --json` for each task.
        seed: The seed of the simulations.

    Example:
        >>> import macmem
        >>> result = macmem.suite(baselines=False, slots=20_000)
        >>> result.tasks[:4]
        ('users-3', 'users-10', 'users-50', 'SensingError-v0')
        >>> result.rows[0].tasks["users-10"]["verdict"]
        'the reference'
    """

    tasks: tuple[str, ...]
    rows: tuple[SuiteRow, ...]
    seed: int

    def to_dict(self) -> dict[str, Any]:
        """The object that `macmem suite --json` prints."""
        return header("suite", VERSION) | {
            "tasks": list(self.tasks),
            "rows": [row.summary() | {"tasks": row.tasks} for row in self.rows],
            "seed": self.seed,
        }

    def records(self) -> list[dict[str, Any]]:
        """A row for each policy, with its verdict on each task."""
        records = []
        for row in self.rows:
            verdicts = {task: _marked_verdict(entry) for task, entry in row.tasks.items()}
            records.append(row.summary() | verdicts)
        return records

    def picture(self, kind: str = "png") -> bytes:
        """A grid of policies by tasks, as the content of a `png`, `svg` or `pdf` file."""
        from macmem_bench.display.plotting import canvas, rendered

        with canvas(width=11, height=1.1 + 0.46 * len(self.rows)) as figure:
            axes = figure.subplots()
            for y, row in enumerate(self.rows):
                for x, entry in enumerate(row.tasks.values()):
                    _draw_tile(axes, x, y, entry)
            _label_axes(axes, self)
            return rendered(figure, kind)

    def _repr_html_(self) -> str:
        from macmem_bench.display.plotting import data_url

        return f'<img src="{data_url("png", self.picture())}" alt="Policies by tasks" width="900">'

    def __str__(self) -> str:
        titles: list[Title] = ["policy", *map(RightAligned, ("wins", "lead", "file"))]
        titles += [f"{name:5}" for name in SHORT_NAMES]
        table = text_table(titles, [_table_cells(row) for row in self.rows])
        return "\n\n".join([table, *map(paragraph, _remarks(self.rows)), paragraph(_LEGEND)])


def _table_cells(row: SuiteRow) -> list[str]:
    name = f"{row.policy}*" if row.learned else row.policy
    lead = "-" if math.isnan(row.lead) else f"{row.lead:+.3f}".replace("0.", ".")
    cells = [name, str(row.wins), lead, "one" if row.one_table else "each"]
    for entry in row.tasks.values():
        throughput = _live_throughput(entry).lstrip("0")
        cells.append(f"{throughput}+" if entry["beats_paper"] else throughput)
    return cells


def _remarks(rows: tuple[SuiteRow, ...]) -> list[str]:
    failures = []
    earlier_wins = 0
    for row in rows:
        for entry in row.tasks.values():
            if "method" not in entry:  # the policy could not run
                failures.append(f"{row.policy} {entry['verdict']}")
            if entry["verdict"] == WON_EARLIER:
                earlier_wins += 1

    remarks = list(dict.fromkeys(failures))
    if earlier_wins:
        remarks.append(
            f"{earlier_wins} stored wins are from a verdict that asked for less, and do not count; "
            "--overwrite judges them afresh, and --all with it keeps every baseline."
        )
    return remarks


def _live_throughput(entry: BenchEntry) -> str:
    c_norm = entry["live"]["c_norm"]
    if c_norm is None:
        return "-"
    text = format_number(float(c_norm), digits=3)
    return f"{text}?" if _has_mark(entry, "unsettled") else text


def _has_mark(entry: BenchEntry, mark: str) -> bool:
    """Whether any quiet or live metric has the mark `unsettled` or `censored`."""
    return bool(entry.get(mark) or entry["live"].get(mark))


def _marked_verdict(entry: BenchEntry) -> str:
    marks = [mark for mark in ("unsettled", "censored") if _has_mark(entry, mark)]
    if marks:
        return f"{entry['verdict']} ({', '.join(marks)})"
    return entry["verdict"]


def _brief_verdict(entry: BenchEntry) -> str:
    if entry["breaks"]:
        first, *others = entry["breaks"]
        return f"{first} +{len(others)}" if others else first
    if entry["verdict"] == WON_EARLIER:
        return WON_EARLIER
    return "wins" if entry["beats_paper"] else shortened(entry["verdict"], _MAX_VERDICT_LENGTH)


def _draw_tile(axes: "Axes", x: int, y: int, entry: BenchEntry) -> None:
    from macmem_bench.display.plotting import Rectangle

    colour = _OTHER_COLOUR
    if entry["beats_paper"]:
        colour = _WIN_COLOUR
    elif entry["breaks"]:
        colour = _BROKEN_COLOUR
    axes.add_patch(Rectangle((x - 0.48, y - 0.46), width=0.96, height=0.92, color=colour, lw=0))

    weight = "bold" if entry["beats_paper"] else "normal"
    axes.text(x, y - 0.02, _live_throughput(entry), ha="center", va="bottom", fontweight=weight)
    axes.text(x, y + 0.06, _brief_verdict(entry), ha="center", va="top", fontsize=7)


def _label_axes(axes: "Axes", result: SuiteResult) -> None:
    """Put the policies on the left, their wins on the right, and the tasks on top."""
    names = []
    scores = []
    for row in result.rows:
        name = shortened(row.policy, _MAX_NAME_LENGTH)
        names.append(f"{name}*" if row.learned else name)
        sameness = "one policy" if row.one_table else "rebuilt"
        scores.append(f"{row.wins} of {len(result.tasks)}, {sameness}")
    tasks = [task.removesuffix("-v0") for task in result.tasks]

    axes.set_yticks(range(len(names)), names, parse_math=False)
    axes.secondary_yaxis("right").set_yticks(range(len(names)), scores)
    axes.set_xticks(range(len(tasks)), tasks)
    axes.set(xlim=(-0.5, len(tasks) - 0.5), ylim=(len(names) - 0.5, -0.5))
    axes.set_xlabel(
        "Live $C_{norm}$ and the verdict against enhanced. * is learned, and ? is unsettled."
    )
    axes.tick_params(length=0, labeltop=True, labelbottom=False)
    axes.spines[:].set_visible(False)
    axes.grid(visible=False)
