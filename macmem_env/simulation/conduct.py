"""Figures of a network in use that means over the long run can hide."""

import numpy as np

from macmem_env.metrics.intervals import Estimate, jackknife
from macmem_env.metrics.tally import Totals, figures_of, pooled
from macmem_env.simulation.base import Simulator
from macmem_env.simulation.runs import Runs
from macmem_env.symbols import Array

ROUNDS = 100


def conduct(runs: Runs) -> dict[str, Estimate]:
    """From one run of live traffic, in stretches of `ROUNDS` rounds of turns.

    `c_early` is `c_norm` in the first stretch. Over the next two, `wait_tail` is the 4-norm of the
    time since a user's last success, which rare long waits dominate, and `turn` is the mean number
    of a user's successes before another user has one. In a last stretch, without events,
    `share_ratio` is the successes of the user with the fewest over those of the user with the most,
    and `quiet_turn` is `turn` again.
    """
    stretch = min(ROUNDS * runs.scenario.round_length, runs.affordable // 4)
    simulator = runs.simulator(min(runs.count, 32))
    early, later = (simulator.measure(slots) for slots in (stretch, 2 * stretch))
    simulator.stop_events()
    quiet = simulator.measure(stretch)
    shares = quiet["shares"][:, : runs.scenario.n_agents]
    totals = later | {"fewest": shares.min(axis=1), "most": shares.max(axis=1)}
    totals |= {f"early_{name}": early[name] for name in ("successes", "normal")}
    totals |= {f"quiet_{name}": quiet[name] for name in ("successes", "turns")}
    return jackknife(_figures, totals)


def point_figures(simulator: Simulator) -> dict[str, float]:
    """Without intervals, all that a simulator's tallies give: `wait_tail` and `turn` too."""
    totals = pooled(simulator.totals())
    found = figures_of(simulator.scenario, totals) | _use_figures(totals)
    return {key: float(value) for key, value in found.items()}


def _use_figures(totals: Totals) -> dict[str, Array]:
    with np.errstate(all="ignore"):
        tail = (totals["waits_fourth"] / totals["waits_seen"]) ** 0.25
        return {"wait_tail": tail, "turn": _turn(totals["successes"], totals["turns"])}


def _turn(successes: Array, turns: Array) -> Array:
    return np.where(successes > 0, successes / np.maximum(turns, 1), np.nan)


def _figures(totals: Totals) -> dict[str, Array]:
    return _use_figures(totals) | {
        "c_early": totals["early_successes"] / totals["early_normal"],
        "quiet_turn": _turn(totals["quiet_successes"], totals["quiet_turns"]),
        "share_ratio": totals["fewest"] / totals["most"],
    }
