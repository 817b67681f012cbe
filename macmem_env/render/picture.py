"""A timeline as an RGB array. Shapes tell the cells apart, and colour only repeats them."""

from functools import cache

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from macmem_env.render import cells as timeline
from macmem_env.render.cells import (
    CRITICAL,
    FAILED,
    NOT_PLAYED,
    SUCCEEDED,
    TAKEN,
    WAITED,
    Row,
)
from macmem_env.symbols import Array

# of a cell; even, as video codecs need
_WIDTH = 12
_HEIGHT = 18
_LEFT = 66
_LINE = 22
_INK = "#222222"
_SUCCESS = "#1f5fa8"
_COLLISION = "#b3261e"
_BEHIND = ("white", "#ffdf8a", "#bfe8d0", "#dccdf5", "#d9d9d9", "white")  # by traffic type
_BY_CHANNEL = (_SUCCESS, "#1b7a4b", "#6b3fa0", "#7a5a12")  # of successes, in turn
_LEGEND = ((WAITED, "silent or idle"), (SUCCEEDED, "success"), (FAILED, "collision"))
_LEGEND_STEP = 112
_font = cache(ImageFont.load_default)


def draw_picture(cells: Array, first_slot: int = 0, title: str = "") -> Array:
    """One row of cells a user, with a ruler above and a legend below: (height, width, 3)."""
    users, channels = timeline.labelled_rows(cells)
    rows = [*users, *channels]
    levels = range(1, timeline.lowest_level(cells) + 1)
    critical = [(CRITICAL * n, f"level {n}" if levels[1:] else "critical traffic") for n in levels]
    further = [(_tile(TAKEN), "primary user")] * int((cells >= TAKEN).any())
    further += [(_tile(SUCCEEDED, 1), "on channel 1")] * (len(channels) > 1)
    legend = [*((_tile(cell), meaning) for cell, meaning in (*_LEGEND, *critical)), *further]
    least = (len(_LEGEND) + 1 + len(further)) * _LEGEND_STEP
    top = _LINE * (2 if title else 1)
    bottom = top + len(rows) * _HEIGHT + 6
    width = _LEFT + max(cells.shape[1] * _WIDTH, least) + 14
    image = Image.new("RGB", (width, bottom + _LINE + 8), "white")
    pen = ImageDraw.Draw(image)
    font = _font(12)
    pen.text((6, 4), title, _INK, font)
    for column in range(-first_slot % 10, cells.shape[1], 10):
        x = _LEFT + column * _WIDTH
        pen.line([(x, top - 14), (x, top - 2)], "#888888")
        pen.text((x + 3, top - 17), str(first_slot + column), _INK, font)
    for i, row in enumerate(rows):
        y = top + i * _HEIGHT + (6 if i >= len(users) else 0)
        pen.text((6, y + 2), row.label, _INK, font)
        image.paste(_strip(row), (_LEFT, y))
    between = top + len(users) * _HEIGHT + 3
    pen.line([(6, between), (width - 14, between)], "#888888")
    for i, (tile, meaning) in enumerate(legend):
        x = _LEFT + i * min(_LEGEND_STEP, (width - _LEFT) // len(legend))
        image.paste(Image.fromarray(tile), (x, bottom + 7))
        pen.text((x + _WIDTH + 5, bottom + 9), meaning, _INK, font)
    return np.array(image)


def _strip(row: Row) -> Image.Image:
    channels = 0 * row.cells if row.channels is None else row.channels
    return Image.fromarray(np.hstack(list(map(_tile, row.cells.tolist(), channels.tolist()))))


@cache
def _tile(cell: int, channel: int = 0) -> Array:
    """A packet on one of several channels bears that one's number."""
    if cell == TAKEN:
        hatching = np.add.outer(range(_HEIGHT), range(_WIDTH)) % 4 < 2
        hatching[:3] = hatching[-3:] = False
        return np.where(hatching[..., None], 110, [255] * 3).astype(np.uint8)
    level = cell // CRITICAL
    tile = Image.new("RGB", (_WIDTH, _HEIGHT), _BEHIND[level])
    pen = ImageDraw.Draw(tile)
    if CRITICAL <= cell < NOT_PLAYED:  # its edges are more broken, the lower the level
        for top in (0, _HEIGHT - 2):
            pen.rectangle([0, top, _WIDTH - 3 * (level - 1) - 1, top + 1], _INK)
    if channel:
        _draw_numbered(pen, cell % CRITICAL == SUCCEEDED, channel)
    elif cell % CRITICAL == SUCCEEDED:
        pen.rectangle([1, 4, _WIDTH - 2, _HEIGHT - 5], _SUCCESS)
    elif cell % CRITICAL == FAILED:
        pen.line([(2, 4), (_WIDTH - 3, _HEIGHT - 5)], _COLLISION, 2)
        pen.line([(2, _HEIGHT - 5), (_WIDTH - 3, 4)], _COLLISION, 2)
    elif cell != NOT_PLAYED:
        pen.rectangle([5, 8, 6, 9], "#999999")
    return np.array(tile)


def _draw_numbered(pen: ImageDraw.ImageDraw, succeeded: bool, channel: int) -> None:
    """In a filled box for a success, and above a small cross for a collision."""
    font = _font(11 if channel < 10 else 9)
    middle = _WIDTH / 2
    if succeeded:
        pen.rectangle(
            [0, 3, _WIDTH - 2, _HEIGHT - 4], _BY_CHANNEL[(channel - 1) % len(_BY_CHANNEL)]
        )
        pen.text((middle - 0.5, _HEIGHT / 2), str(channel), "white", font, "mm")
    else:
        pen.text((middle, 6), str(channel), _COLLISION, font, "mm")
        pen.line([(3, 11), (8, 15)], _COLLISION)
        pen.line([(3, 15), (8, 11)], _COLLISION)
