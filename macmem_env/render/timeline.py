"""Recording what really happened in recent slots."""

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
from macmem_env.render.terminal import Screen
from macmem_env.render.text import draw_text, lines_with_legend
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
        width, height = self._screen.frame_size(SHOWN_SLOTS)
        hidden = max(min(int(self._slots[network]), SHOWN_SLOTS) - width, 0)
        shown = cells[:, hidden : hidden + width]
        self._screen.draw(lines_with_legend(shown, first + hidden, height))
        return None
