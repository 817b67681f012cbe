"""Timelines of one or two policies, in the terminal or in a file."""

import io
import sys
import time
from collections.abc import Sequence
from pathlib import Path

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


class Show:
    """The policies on the same critical events, one above the other on one time axis."""

    def __init__(
        self, policies: Sequence[Policy], scenario: Scenario, slots: int, skip: int, seed: int
    ) -> None:
        events = draw_events(scenario, slots, seed)
        self._slots = slots
        self._skip = skip
        self._panels = []
        for policy in policies:
            stage = ScriptedNetwork(policy, scenario, seed)
            stage.skip(skip)
            title = printable(policy.name) + " (centralised)" * policy.centralised
            self._panels.append((title, stage.timeline(slots, events)))

    def cells(self) -> list[dict[str, object]]:
        return [{"policy": title, "cells": cells} for title, cells in self._panels]

    def play(self, fps: float) -> None:
        """Animate in a terminal; anywhere else, print the whole run in pages."""
        legend = legend_lines(np.vstack([cells for _, cells in self._panels]))
        screen = Screen()
        if not sys.stdout.isatty():
            for first in range(0, self._slots, SHOWN_SLOTS):
                screen.draw([*self._lines(first, first + SHOWN_SLOTS), TextLine("")])
            screen.draw(legend)
            return
        for stop in range(1, self._slots + 1):
            width, lines = screen.frame_size(SHOWN_SLOTS)  # anew, since the window may be resized
            height = lines and (lines - len(legend)) // len(self._panels) - 1
            screen.draw(self._lines(max(stop - width, 0), stop, height) + legend)
            time.sleep(1 / fps)

    def save(self, path: Path, fps: float) -> None:
        file = io.BytesIO()
        if path.suffix.lower() == ".png":
            texts = PngInfo()
            texts.add_text("Comment", SIGNATURE)
            self._picture(0, self._slots, self._slots).save(file, "png", pnginfo=texts)
        else:
            stops = range(1, self._slots + 1)
            frames = (self._picture(max(end - SHOWN_SLOTS, 0), end, SHOWN_SLOTS) for end in stops)
            first = next(frames)
            pause = 1000 / fps
            first.save(
                file,
                "gif",
                save_all=True,
                append_images=frames,
                duration=pause,
                loop=0,
                comment=SIGNATURE,
            )
        write_bytes(path, file.getvalue())

    def _lines(self, first: int, stop: int, height: int | None = None) -> list[TextLine]:
        lines = []
        for title, cells in self._panels:
            lines.append(TextLine(title))
            lines += timeline_lines(cells[:, first:stop], self._skip + first, height)
        return lines

    def _picture(self, first: int, stop: int, width: int) -> Image.Image:
        def padded(cells: Array) -> Array:
            empty = ((0, 0), (0, width - stop + first))
            return np.pad(cells[:, first:stop], empty, constant_values=NOT_PLAYED)

        panels = [draw_picture(padded(c), self._skip + first, title) for title, c in self._panels]
        return Image.fromarray(np.vstack(panels))


def check_picture(path: Path, slots: int) -> None:
    if path.suffix.lower() not in (".png", ".gif"):
        raise MacMemError(f"{path}: expected a .png or a .gif file")
    if slots > MAX_SAVED_SLOTS:
        raise MacMemError(f"slots: a picture holds up to {MAX_SAVED_SLOTS}, got {slots}")
