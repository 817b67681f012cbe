"""`macmem watch`: the timelines of one or two policies, in the terminal or in a file."""

import io
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from macmem_env.errors import MacMemError
from macmem_env.files.writing import printable, write_bytes
from macmem_env.policies.base import Policy
from macmem_env.render.cells import NOT_PLAYED
from macmem_env.render.picture import draw_picture
from macmem_env.render.scripted import ScriptedNetwork, draw_events
from macmem_env.render.terminal import Screen
from macmem_env.render.text import TextLine, legend_lines, timeline_lines
from macmem_env.render.timeline import SHOWN_SLOTS
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

MAX_SAVED_SLOTS = 1000
SIGNATURE = "Drawn by macmem watch"  # the comment in a saved picture


class _TitledTimeline(NamedTuple):
    title: str
    cells: Array  # (rows, slots)


class PolicyTimelines:
    """Several policies on the same critical events, one above the other on one time axis.

    Each plays `skip` normal slots first, and then the `slots` that are shown.
    """

    def __init__(
        self, policies: Sequence[Policy], scenario: Scenario, slots: int, skip: int, seed: int
    ) -> None:
        self._n_slots = slots
        self._n_skipped = skip
        self._timelines = []

        events = draw_events(scenario, slots, seed)
        for policy in policies:
            title = printable(policy.name)
            if policy.centralised:
                title += " (centralised)"
            network = ScriptedNetwork(policy, scenario, seed)
            network.skip(skip)
            self._timelines.append(_TitledTimeline(title, network.timeline(slots, events)))

    def cells(self) -> list[dict[str, object]]:
        """The timelines as data, for `--json`."""
        return [{"policy": title, "cells": cells} for title, cells in self._timelines]

    def play(self, fps: float) -> None:
        """Animate the timelines in a terminal. Anywhere else, print all their slots in pages."""
        legend = legend_lines(np.vstack([timeline.cells for timeline in self._timelines]))
        if sys.stdout.isatty():
            self._animate(legend, fps)
        else:
            self._print_pages(legend)

    def save(self, path: Path, fps: float) -> None:
        """Write all slots as one PNG, or an animation as a GIF."""
        is_png = path.suffix.lower() == ".png"
        write_bytes(path, self._png() if is_png else self._gif(fps))

    def _animate(self, legend: list[TextLine], fps: float) -> None:
        screen = Screen()
        for stop in range(1, self._n_slots + 1):
            size = screen.frame_size(SHOWN_SLOTS)  # each time, since the window may be resized
            height = None
            if size.lines is not None:
                height = (size.lines - len(legend)) // len(self._timelines) - 1  # less the title

            start = max(stop - size.slots, 0)
            screen.draw(self._text_lines(start, stop, height) + legend)
            time.sleep(1 / fps)

    def _print_pages(self, legend: list[TextLine]) -> None:
        screen = Screen()
        for start in range(0, self._n_slots, SHOWN_SLOTS):
            screen.draw([*self._text_lines(start, start + SHOWN_SLOTS, height=None), TextLine("")])
        screen.draw(legend)

    def _text_lines(self, start: int, stop: int, height: int | None) -> list[TextLine]:
        """The slots from `start` up to `stop`, in at most `height` lines below each title."""
        lines = []
        for title, cells in self._timelines:
            lines.append(TextLine(title))
            lines += timeline_lines(cells[:, start:stop], self._n_skipped + start, height)
        return lines

    def _png(self) -> bytes:
        metadata = PngInfo()
        metadata.add_text("Comment", SIGNATURE)
        picture = self._picture(start=0, stop=self._n_slots, n_columns=self._n_slots)

        file = io.BytesIO()
        picture.save(file, "png", pnginfo=metadata)
        return file.getvalue()

    def _gif(self, fps: float) -> bytes:
        frames = (
            self._picture(start=max(stop - SHOWN_SLOTS, 0), stop=stop, n_columns=SHOWN_SLOTS)
            for stop in range(1, self._n_slots + 1)
        )
        first_frame = next(frames)

        file = io.BytesIO()
        first_frame.save(
            file,
            "gif",
            save_all=True,
            append_images=frames,
            duration=1000 / fps,  # milliseconds
            loop=0,  # for ever
            comment=SIGNATURE,
        )
        return file.getvalue()

    def _picture(self, start: int, stop: int, n_columns: int) -> Image.Image:
        """The slots from `start` up to `stop`, and blank columns up to `n_columns`."""
        padding = ((0, 0), (0, n_columns - (stop - start)))
        pictures = []
        for title, cells in self._timelines:
            padded = np.pad(cells[:, start:stop], padding, constant_values=NOT_PLAYED)
            pictures.append(draw_picture(padded, self._n_skipped + start, title))
        return Image.fromarray(np.vstack(pictures))


def require_saveable_picture(path: Path, slots: int) -> None:
    if path.suffix.lower() not in (".png", ".gif"):
        raise MacMemError(f"{path}: expected a .png or a .gif file")
    if slots > MAX_SAVED_SLOTS:
        raise MacMemError(f"slots: a picture holds up to {MAX_SAVED_SLOTS}, got {slots}")
