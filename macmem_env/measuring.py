"""For judges and searches: the parts of `evaluate`, and a display of their progress."""

from macmem_env.evaluation.api import measure
from macmem_env.exact.model import ExactModel, Solution, require_coverage
from macmem_env.metrics.figures import COLD_SLOTS, GROUP_KEYS, KEYS, Settling, windows_of
from macmem_env.metrics.intervals import Estimate
from macmem_env.metrics.notebook import Tabular
from macmem_env.runtime.jit import CORES
from macmem_env.runtime.numerics import ignoring_underflow
from macmem_env.runtime.progress import Report, task
from macmem_env.simulation.base import Simulator
from macmem_env.simulation.conduct import (
    Conduct,
    conduct,
    glance,
    lasting_shares,
    point_figures,
    stretch_of,
)
from macmem_env.simulation.curves import settling_curve, sharing_curve
from macmem_env.simulation.options import Options
from macmem_env.simulation.runs import Runs, arrives_live

__all__ = [
    "COLD_SLOTS", "CORES", "GROUP_KEYS", "KEYS", "Conduct", "Estimate", "ExactModel", "Options",
    "Report", "Runs", "Settling", "Simulator", "Solution", "Tabular", "arrives_live", "conduct",
    "glance", "ignoring_underflow", "lasting_shares", "measure", "point_figures",
    "require_coverage", "settling_curve", "sharing_curve", "stretch_of", "task", "windows_of",
]  # fmt: skip
