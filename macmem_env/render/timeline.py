"""Recording what really happened in recent slots."""

import sys
from typing import Any

import numpy as np

from macmem_env.channel.core import Channel
from macmem_env.render.cells import CRITICAL, FAILED, NOT_PLAYED, SUCCEEDED
from macmem_env.render.text import draw_text
from macmem_env.symbols import LAST_TYPE_COLUMN, Array

SHOWN_SLOTS = 64


def cells_of(channel: Channel) -> Array:
    """The slot just played, as one cell for each user: (networks, users)."""
    won = np.arange(channel.io.sent.shape[1]) == channel.records.networks["winner"][:, None]
    cells = np.where(won, SUCCEEDED, channel.io.sent * FAILED)
    return (cells + CRITICAL * channel.io.rows[..., LAST_TYPE_COLUMN]).astype(np.int8)


class Recorder:
    """The last `SHOWN_SLOTS` slots of each network."""

    def __init__(self, n_networks: int, n_users: int) -> None:
        self._cells = np.full((n_networks, n_users, SHOWN_SLOTS), NOT_PLAYED, np.int8)
        self._slots = np.zeros(n_networks, np.int64)
        self._screen = Screen()

    def clear(self, chosen: Array) -> None:
        self._cells[chosen] = NOT_PLAYED
        self._slots[chosen] = 0

    def record(self, channel: Channel) -> None:
        self._cells[np.arange(len(self._slots)), :, self._slots % SHOWN_SLOTS] = cells_of(channel)
        self._slots += 1

    def render(self, network: int, mode: str | None) -> Any:
        first = max(int(self._slots[network]) - SHOWN_SLOTS, 0)
        cells = np.roll(self._cells[network], -first, axis=1)
        if mode == "rgb_array":
            from macmem_env.render.picture import draw_picture

            return draw_picture(cells, first)
        if mode == "ansi":
            return draw_text(cells, first)
        self._screen.draw(draw_text(cells, first, colour=sys.stdout.isatty()))
        return None


class Screen:
    """Prints frames: in a terminal each over the one before, and elsewhere one after another."""

    _lines = 0

    def draw(self, frame: str) -> None:
        back_up = f"\x1b[{self._lines}F\x1b[J" if self._lines else ""
        print(back_up + frame, flush=True)
        self._lines = frame.count("\n") + 1 if sys.stdout.isatty() else 0
