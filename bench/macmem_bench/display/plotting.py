"""One style for every plot, which is drawn without a screen, whatever the user's settings.

Other modules import matplotlib's names from here, where it is loaded safely.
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
from macmem_env.symbols import Array

import_matplotlib()

import matplotlib
from matplotlib import ticker
from matplotlib.axes import Axes as Axes
from matplotlib.collections import LineCollection as LineCollection
from matplotlib.figure import Figure as Figure
from matplotlib.patches import Rectangle as Rectangle
from matplotlib.transforms import Bbox as Bbox

BLUE = "#1f5fa8"
RED = "#b3261e"
GREEN = "#1b7f4b"
GREY = "#666666"
PLAIN_NUMBERS = ticker.FuncFormatter(lambda value, _: f"{value:g}")  # for a logarithmic axis

_DPI = 150
_MIN_LOG_RATIO = 15  # an axis whose values span this factor is logarithmic
_COLOURS = (BLUE, "#e08a00", GREEN, RED, "#7a4fb0", "#8a5a2b", "#2aa7c9")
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
    "svg.hashsalt": "macmem",  # the same plot gives the same file
    "pdf.fonttype": 42,  # TrueType, since publishers refuse Type 3 fonts
}
_UNDATED_METADATA = {"svg": {"Date": None}, "pdf": {"CreationDate": None}, "png": {}}


@contextmanager
def canvas(width: float = 6.4, height: float = 4.2) -> Iterator[Figure]:
    """A new figure of this size in inches. Draw and render it inside the `with` block."""
    defaults = {key: value for key, value in matplotlib.rcParamsDefault.items() if key != "backend"}
    with matplotlib.rc_context(defaults | _STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script the font lacks
        yield Figure(figsize=(width, height), layout="constrained")


def line_styles() -> Iterator[dict[str, Any]]:
    """Endless styles, in which colour and dashes both change from one line to the next."""
    for colour, dashes in zip(itertools.cycle(_COLOURS), itertools.cycle(_DASHES)):
        yield {"color": colour, "linestyle": dashes}


def needs_log_scale(values: Sequence[float] | Array) -> bool:
    if len(values) == 0 or min(values) <= 0:
        return False
    return bool(max(values) >= _MIN_LOG_RATIO * min(values))


def plain_legend(owner: Axes | Figure, entries: Sequence[tuple[Any, str]], **layout: Any) -> None:
    """Add a legend of (line, name) pairs, with each name exactly as it is written."""
    # The names are set afterwards, or matplotlib would drop `_name` and typeset `$name$`.
    lines = [line for line, _ in entries]
    legend = owner.legend(lines, [" "] * len(lines), **layout)
    for text, (_, name) in zip(legend.get_texts(), entries, strict=True):
        text.set(text=name, parse_math=False)


def rendered(figure: Figure, file_format: str) -> bytes:
    """The content of a `png`, `svg` or `pdf` file. Call it inside `canvas`."""
    content = io.BytesIO()
    figure.savefig(content, format=file_format, dpi=_DPI, metadata=_UNDATED_METADATA[file_format])
    return content.getvalue()


def save_figure(figure: Figure, stem: Path, *file_formats: str) -> None:
    """Write one file of each format, at the path `stem` with that suffix."""
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # or each format would lay it out again, which is slow
    for file_format in file_formats:
        write_bytes(stem.with_suffix(f".{file_format}"), rendered(figure, file_format))


def data_url(image_type: str, content: bytes) -> str:
    """An image of the MIME type `image/<image_type>`, as an address that needs no file."""
    return f"data:image/{image_type};base64,{base64.b64encode(content).decode()}"
