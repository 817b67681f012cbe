"""One look for every figure, drawn without a screen, whatever the user's settings.

Other files take the names of matplotlib from here, where it is loaded safely.
"""

import base64
import io
import itertools
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from macmem_agents.extras import import_matplotlib
from macmem_env.files.writing import write_bytes

import_matplotlib()

import matplotlib
from matplotlib import ticker
from matplotlib.axes import Axes as Axes
from matplotlib.figure import Figure as Figure
from matplotlib.patches import Rectangle as Rectangle
from matplotlib.transforms import Bbox as Bbox

BLUE = "#1f5fa8"
RED = "#b3261e"
GREEN = "#1b7f4b"
GREY = "#666666"
_COLOURS = (BLUE, "#e08a00", GREEN, RED, "#7a4fb0", "#8a5a2b", "#2aa7c9")
PLAIN_NUMBERS = ticker.FuncFormatter(lambda value, _: f"{value:g}")
_DASHES = ("-", "--", ":", "-.")
_STYLE: dict[Any, Any] = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.color": "#e6e6e6",
    "axes.axisbelow": True,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "svg.hashsalt": "macmem",
    "pdf.fonttype": 42,
}
_NO_DATE = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {}}


@contextmanager
def canvas(width: float = 6.4, height: float = 4.2) -> Iterator[Figure]:
    usual = {key: one for key, one in matplotlib.rcParamsDefault.items() if key != "backend"}
    with matplotlib.rc_context(usual | _STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script the font lacks
        yield Figure(figsize=(width, height), layout="constrained")


def line_styles() -> Iterator[dict[str, Any]]:
    """Colour and dashes both change from one line to the next."""
    for colour, dashes in zip(itertools.cycle(_COLOURS), itertools.cycle(_DASHES)):
        yield {"color": colour, "linestyle": dashes}


def plain_legend(owner: Axes | Figure, named: Sequence[tuple[Any, str]], **place: Any) -> None:
    """A legend of lines and their names, in which no name is taken for markup or left out."""
    legend = owner.legend([line for line, _ in named], [" "] * len(named), **place)
    for text, (_, name) in zip(legend.get_texts(), named, strict=True):
        text.set(text=name, parse_math=False)


def rendered(figure: Figure, kind: str) -> bytes:
    """Call it inside `canvas`."""
    content = io.BytesIO()
    figure.savefig(content, format=kind, dpi=150, metadata=_NO_DATE[kind])
    return content.getvalue()


def save(figure: Figure, stem: Path, *kinds: str) -> None:
    for kind in kinds:
        write_bytes(stem.with_suffix(f".{kind}"), rendered(figure, kind))


def embedded(kind: str, content: bytes) -> str:
    """A picture as an address that needs no file."""
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
