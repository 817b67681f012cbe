"""Further runs of each policy, for the timelines and the figures on sharing and settling."""

from dataclasses import dataclass

from macmem_bench.ranking.rows import Row
from macmem_env.metrics.result import Settling
from macmem_env.render.scripted import Event, ScriptedNetwork
from macmem_env.render.timeline import SHOWN_SLOTS
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.curves import settling_curve, sharing_curve
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import SimulationPlan
from macmem_env.symbols import Array

_MOST_SLOTS = 10_000
_EVENT_SLOT = 20
_EVENT_LENGTH = 8
_ROUNDS = (0.1, 0.3, 1, 3, 10, 20)  # the lengths of windows


@dataclass(frozen=True)
class Sample:
    windows: list[int]  # lengths, in slots
    jain: list[float]  # of the users' successes in windows of each length
    settling: Settling
    first_slot: int
    timeline: Array


def sample(row: Row, scenario: Scenario, seed: int) -> Sample:
    runs = SimulationPlan(row.policy, scenario, EvaluationOptions(seed=seed))
    windows = [max(round(rounds * scenario.round_length), 1) for rounds in _ROUNDS]
    stage = ScriptedNetwork(row.policy, scenario, seed)
    slots = min(int(32 * scenario.fair_wait), _MOST_SLOTS)
    stage.skip(slots)
    timeline = stage.timeline(SHOWN_SLOTS, _events(scenario))
    jain = sharing_curve(runs, windows)
    settling = settling_curve(runs, row.metrics.c_norm)
    return Sample(windows, jain, settling, slots, timeline)


def _events(scenario: Scenario) -> list[Event]:
    """One of each level, the lowest first, so that each interrupts the one before."""
    size = scenario.alarm_size
    events = []
    for turn, level in enumerate(range(scenario.priorities, 0, -1)):
        users = ((2 + turn * size + i) % scenario.n_users for i in range(size))
        events.append(Event(_EVENT_SLOT + 4 * turn, dict.fromkeys(users, _EVENT_LENGTH), level))
    return events
