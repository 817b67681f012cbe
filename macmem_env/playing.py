"""For views and timelines of your own."""

from macmem_env.channel.stages import ENDING, RUNNING, TERMINATED
from macmem_env.render.cells import NOT_PLAYED
from macmem_env.render.picture import draw_picture
from macmem_env.render.stage import Event, Stage, draw_events
from macmem_env.render.text import draw_text, legend_of
from macmem_env.render.timeline import SHOWN_SLOTS, Screen
from macmem_env.runtime.jit import OwnsArrays
from macmem_env.views.base import View
from macmem_env.views.critics import FACT_SIZES, space_with_facts, with_facts
from macmem_env.views.game import METADATA, Game, closing_info
from macmem_env.views.wrappers import Wrapping, layers_of

__all__ = [
    "ENDING", "FACT_SIZES", "METADATA", "NOT_PLAYED", "RUNNING", "SHOWN_SLOTS", "TERMINATED",
    "Event", "Game", "OwnsArrays", "Screen", "Stage", "View", "Wrapping", "closing_info",
    "draw_events", "draw_picture", "draw_text", "layers_of", "legend_of",
    "space_with_facts", "with_facts",
]  # fmt: skip
