"""A timeline as an RGB array. Shapes tell the cells apart, and colour only repeats them.

All sizes and positions are in pixels.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from macmem_env.render.cells import (
    CRITICAL,
    FAILED,
    NOT_PLAYED,
    SUCCEEDED,
    TAKEN,
    WAITED,
    TimelineRow,
    labelled_rows,
    lowest_level,
)
from macmem_env.symbols import Array

# The sizes that add up to the picture's are even, as video codecs need.
_CELL_WIDTH = 12
_CELL_HEIGHT = 18
_LABELS_WIDTH = 66
_RIGHT_MARGIN = 14
_LINE_HEIGHT = 22  # of the title and of the ruler
_CHANNEL_GAP = 6  # between the rows of the users and those of the channels
_LEGEND_HEIGHT = 30
_LEGEND_ENTRY_WIDTH = 112

_TEXT_MARGIN = 6
_FONT_SIZE = 12
_TICK_SPACING = 10  # slots

_INK = "#222222"
_LINE_GREY = "#888888"
_SILENCE_GREY = "#999999"
_HATCHING_BRIGHTNESS = 110
_SUCCESS_BLUE = "#1f5fa8"
_COLLISION_RED = "#b3261e"
_CHANNEL_COLOURS = (_SUCCESS_BLUE, "#1b7a4b", "#6b3fa0", "#7a5a12")  # of successes, in turn
# For normal traffic, for each level of priority, and for a slot that is still to come.
_BACKGROUNDS = ("white", "#ffdf8a", "#bfe8d0", "#dccdf5", "#d9d9d9", "white")

_font = cache(ImageFont.load_default)


class _LegendEntry(NamedTuple):
    tile: Array
    meaning: str


def draw_picture(cells: Array, first_slot: int = 0, title: str = "") -> Array:
    """A row for each user and channel, between a ruler and a legend: (height, width, 3)."""
    user_rows, channel_rows = labelled_rows(cells)
    n_slots = cells.shape[1]
    legend = _legend(cells, has_several_channels=len(channel_rows) > 1)

    # Further levels of priority do not widen the picture, though they add to the legend.
    min_width = (len(legend) - lowest_level(cells) + 1) * _LEGEND_ENTRY_WIDTH
    width = _LABELS_WIDTH + max(n_slots * _CELL_WIDTH, min_width) + _RIGHT_MARGIN
    users_top = 2 * _LINE_HEIGHT if title else _LINE_HEIGHT
    channels_top = users_top + len(user_rows) * _CELL_HEIGHT + _CHANNEL_GAP
    legend_top = channels_top + len(channel_rows) * _CELL_HEIGHT

    image = Image.new("RGB", (width, legend_top + _LEGEND_HEIGHT), "white")
    _write(image, title, x=_TEXT_MARGIN, y=4)
    _draw_ruler(image, first_slot, n_slots, bottom=users_top)
    _draw_rows(image, user_rows, top=users_top)
    _draw_divider(image, y=channels_top - _CHANNEL_GAP // 2)
    _draw_rows(image, channel_rows, top=channels_top)
    _draw_legend(image, legend, top=legend_top)
    return np.array(image)


def _legend(cells: Array, *, has_several_channels: bool) -> list[_LegendEntry]:
    legend = [
        _LegendEntry(_tile(WAITED), "silent or idle"),
        _LegendEntry(_tile(SUCCEEDED), "success"),
        _LegendEntry(_tile(FAILED), "collision"),
    ]
    n_levels = lowest_level(cells)
    for level in range(1, n_levels + 1):
        meaning = f"level {level}" if n_levels > 1 else "critical traffic"
        legend.append(_LegendEntry(_tile(CRITICAL * level), meaning))
    if (cells >= TAKEN).any():
        legend.append(_LegendEntry(_tile(TAKEN), "primary user"))
    if has_several_channels:
        legend.append(_LegendEntry(_tile(SUCCEEDED, channel=1), "on channel 1"))
    return legend


def _write(image: Image.Image, text: str, x: int, y: int) -> None:
    ImageDraw.Draw(image).text((x, y), text, fill=_INK, font=_font(_FONT_SIZE))


def _draw_ruler(image: Image.Image, first_slot: int, n_slots: int, bottom: int) -> None:
    for column in range(-first_slot % _TICK_SPACING, n_slots, _TICK_SPACING):
        x = _LABELS_WIDTH + column * _CELL_WIDTH
        ImageDraw.Draw(image).line([(x, bottom - 14), (x, bottom - 2)], fill=_LINE_GREY)
        _write(image, str(first_slot + column), x=x + 3, y=bottom - 17)


def _draw_rows(image: Image.Image, rows: list[TimelineRow], top: int) -> None:
    for index, row in enumerate(rows):
        y = top + index * _CELL_HEIGHT
        _write(image, row.label, x=_TEXT_MARGIN, y=y + 2)

        channels = np.zeros_like(row.cells) if row.channels is None else row.channels
        tiles = list(map(_tile, row.cells.tolist(), channels.tolist()))
        image.paste(Image.fromarray(np.hstack(tiles)), (_LABELS_WIDTH, y))


def _draw_divider(image: Image.Image, y: int) -> None:
    ends = [(_TEXT_MARGIN, y), (image.width - _RIGHT_MARGIN, y)]
    ImageDraw.Draw(image).line(ends, fill=_LINE_GREY)


def _draw_legend(image: Image.Image, legend: list[_LegendEntry], top: int) -> None:
    entry_width = min(_LEGEND_ENTRY_WIDTH, (image.width - _LABELS_WIDTH) // len(legend))
    for index, entry in enumerate(legend):
        x = _LABELS_WIDTH + index * entry_width
        image.paste(Image.fromarray(entry.tile), (x, top + 7))
        _write(image, entry.meaning, x=x + _CELL_WIDTH + 5, y=top + 9)


@cache
def _tile(cell: int, channel: int = 0) -> Array:
    """The picture of one cell. A packet on one of several channels bears the channel's number."""
    if cell == TAKEN:
        return _hatched_tile()

    level, outcome = divmod(cell, CRITICAL)
    tile = Image.new("RGB", (_CELL_WIDTH, _CELL_HEIGHT), _BACKGROUNDS[level])
    if cell == NOT_PLAYED:
        return np.array(tile)

    pen = ImageDraw.Draw(tile)
    if level:
        _draw_critical_edges(pen, level)
    if channel:
        _draw_numbered_packet(pen, outcome, channel)
    else:
        _draw_outcome(pen, outcome)
    return np.array(tile)


def _hatched_tile() -> Array:
    """Diagonal stripes, two pixels wide, with a margin above and below."""
    y, x = np.indices((_CELL_HEIGHT, _CELL_WIDTH))
    is_stripe = ((x + y) % 4 < 2) & (y >= 3) & (y < _CELL_HEIGHT - 3)
    tile = np.full((_CELL_HEIGHT, _CELL_WIDTH, 3), 255, np.uint8)
    tile[is_stripe] = _HATCHING_BRIGHTNESS
    return tile


def _draw_critical_edges(pen: ImageDraw.ImageDraw, level: int) -> None:
    """A bar along the top and the bottom, which is shorter for each lower level."""
    right = _CELL_WIDTH - 1 - 3 * (level - 1)
    for top in (0, _CELL_HEIGHT - 2):
        pen.rectangle([0, top, right, top + 1], fill=_INK)


def _draw_outcome(pen: ImageDraw.ImageDraw, outcome: int) -> None:
    """A box for a success, a cross for a collision, and a dot for silence."""
    top = 4
    bottom = _CELL_HEIGHT - 5
    if outcome == SUCCEEDED:
        pen.rectangle([1, top, _CELL_WIDTH - 2, bottom], fill=_SUCCESS_BLUE)
    elif outcome == FAILED:
        pen.line([(2, top), (_CELL_WIDTH - 3, bottom)], fill=_COLLISION_RED, width=2)
        pen.line([(2, bottom), (_CELL_WIDTH - 3, top)], fill=_COLLISION_RED, width=2)
    else:
        pen.rectangle([5, 8, 6, 9], fill=_SILENCE_GREY)


def _draw_numbered_packet(pen: ImageDraw.ImageDraw, outcome: int, channel: int) -> None:
    """The channel's number: in a box for a success, and above a small cross for a collision."""
    number = str(channel)
    font = _font(11 if len(number) == 1 else 9)
    middle = _CELL_WIDTH / 2
    if outcome == SUCCEEDED:
        colour = _CHANNEL_COLOURS[(channel - 1) % len(_CHANNEL_COLOURS)]
        pen.rectangle([0, 3, _CELL_WIDTH - 2, _CELL_HEIGHT - 4], fill=colour)
        pen.text((middle - 0.5, _CELL_HEIGHT / 2), number, fill="white", font=font, anchor="mm")
    else:
        pen.text((middle, 6), number, fill=_COLLISION_RED, font=font, anchor="mm")
        pen.line([(3, 11), (8, 15)], fill=_COLLISION_RED)
        pen.line([(3, 15), (8, 11)], fill=_COLLISION_RED)
