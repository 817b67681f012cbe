"""One look for every figure, drawn without a screen."""

import io
import itertools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from macmem_env.files import atomic_path

BLUE, RED, GREEN, GREY = "#1f5fa8", "#b3261e", "#1b7f4b", "#666666"
_COLOURS = (BLUE, "#e08a00", GREEN, RED, "#7a4fb0", "#222222", "#2aa7c9")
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
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script the font lacks
        yield Figure(figsize=(width, height), layout="constrained")


def line_styles() -> Iterator[dict[str, Any]]:
    """Colour and dashes both change from one line to the next."""
    for colour, dashes in zip(itertools.cycle(_COLOURS), itertools.cycle(_DASHES)):
        yield {"color": colour, "linestyle": dashes}


def save(figure: Figure, stem: Path, *kinds: str) -> None:
    """Call it inside `canvas`."""
    for kind in kinds:
        content = io.BytesIO()
        figure.savefig(content, format=kind, dpi=150, metadata=_NO_DATE[kind])
        with atomic_path(stem.with_suffix(f".{kind}")) as scratch:
            scratch.write_bytes(content.getvalue())
