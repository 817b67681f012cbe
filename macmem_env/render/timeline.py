"""Recording what really happened in recent slots."""

import shutil
import sys
from typing import Any

import numpy as np

from macmem_env.channel.engine import Engine
from macmem_env.channel.state import NOBODY
from macmem_env.render.cells import (
    CRITICAL,
    FAILED,
    NOT_PLAYED,
    OF_A_CHANNEL,
    ON_CHANNEL,
    SUCCEEDED,
    TAKEN,
)
from macmem_env.render.text import LABEL_WIDTH, draw_text
from macmem_env.symbols import LAST_TYPE_COLUMN, MAX_LEVELS, Array

SHOWN_SLOTS = 64


def cells_of(engine: Engine) -> Array:
    """The slot just played, as a column of each network's timeline: (networks, rows)."""
    records = engine.records
    types = engine.io.observations[..., LAST_TYPE_COLUMN]
    cells = np.where(records.won(), SUCCEEDED, (engine.io.actions > 0) * FAILED) + CRITICAL * types
    if records.static_channels:
        cells += ON_CHANNEL * (1 + records.tunings.astype(int))
    elif not engine.scenario.occupancy:
        return cells.astype(np.int8)
    channels = records.channels
    levels = np.full(records.channels.shape, MAX_LEVELS + 1)
    networks, users = np.nonzero(types)
    np.minimum.at(levels, (networks, records.tunings[networks, users]), types[networks, users])
    outcomes = np.where(channels["winner"] != NOBODY, SUCCEEDED, (channels["senders"] > 0) * FAILED)
    own = outcomes + CRITICAL * (levels % (MAX_LEVELS + 1)) + TAKEN * records.taken()
    return np.hstack([cells, OF_A_CHANNEL + own]).astype(np.int16)


class TimelineRecorder:
    """The last `SHOWN_SLOTS` slots of each network."""

    def __init__(self, engine: Engine) -> None:
        like = cells_of(engine)
        self._blank = (like[0] & OF_A_CHANNEL if like.itemsize > 1 else 0 * like[0]) + NOT_PLAYED
        self._cells = np.tile(self._blank[:, None], (len(like), 1, SHOWN_SLOTS))
        self._slots = np.zeros(len(like), np.int64)
        self._screen = Screen()

    def clear(self, chosen: Array) -> None:
        self._cells[chosen] = self._blank[:, None]
        self._slots[chosen] = 0

    def record(self, engine: Engine) -> None:
        self._cells[np.arange(len(self._slots)), :, self._slots % SHOWN_SLOTS] = cells_of(engine)
        self._slots += 1

    def render(self, network: int, mode: str | None) -> Any:
        first = max(int(self._slots[network]) - SHOWN_SLOTS, 0)
        cells = np.roll(self._cells[network], -first, axis=1)
        if mode == "rgb_array":
            from macmem_env.render.picture import draw_picture

            return draw_picture(cells, first)
        if mode == "ansi":
            return draw_text(cells, first)
        width, height = self._screen.room()
        hidden = max(min(int(self._slots[network]), SHOWN_SLOTS) - width, 0)
        shown = cells[:, hidden : hidden + width]
        self._screen.draw(draw_text(shown, first + hidden, sys.stdout.isatty(), height=height))
        return None


class Screen:
    """Prints frames: in a terminal each over the one before, and elsewhere one after another."""

    _lines = 0

    def room(self) -> tuple[int, int | None]:
        """The slots and the lines that a frame may have. One that scrolled or wrapped could not
        be drawn over."""
        if not sys.stdout.isatty():
            return SHOWN_SLOTS, None
        columns, lines = shutil.get_terminal_size()
        return min(max(columns - LABEL_WIDTH - 1, 1), SHOWN_SLOTS), max(lines - 1, 1)

    def draw(self, frame: str) -> None:
        if sys.stdout.isatty():
            from rich.cells import set_cell_size

            columns = shutil.get_terminal_size().columns
            lines = frame.split("\n")[: self.room()[1]]
            frame = "\n".join(  # those with colours are rows of slots, which fit
                line if "\x1b" in line else set_cell_size(line, columns - 1).rstrip()
                for line in lines
            )
        back_up = f"\x1b[{self._lines}F\x1b[J" if self._lines else ""
        print(back_up + frame, flush=True)
        self._lines = frame.count("\n") + 1 if sys.stdout.isatty() else 0
