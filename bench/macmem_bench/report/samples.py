"""Further simulations of each policy, for the report's timelines and its curves."""

from dataclasses import dataclass
from functools import partial

from macmem_bench.ranking.rows import Ranking, RankingRow
from macmem_env.metrics.result import Settling
from macmem_env.policies.protocol import is_protocol
from macmem_env.render.scripted import Event, ScriptedNetwork
from macmem_env.render.timeline import SHOWN_SLOTS
from macmem_env.runtime.jit import CORES
from macmem_env.runtime.threads import parallel_map
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.curves import settling_curve, sharing_curve
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import SimulationPlan
from macmem_env.symbols import Array

_WINDOW_ROUNDS = (0.1, 0.3, 1, 3, 10, 20)  # the windows of the sharing curve

# A timeline starts after this warm-up.
_WARM_UP_FAIR_WAITS = 32
_MAX_WARM_UP_SLOTS = 10_000

# The critical events of a timeline.
_FIRST_EVENT_SLOT = 20
_SLOTS_BETWEEN_EVENTS = 4
_FIRST_CRITICAL_USER = 2
_MESSAGE_PACKETS = 8


@dataclass(frozen=True, kw_only=True)
class PolicySample:
    """What the report measures of a policy beyond its row in the ranking.

    Attributes:
        windows: Lengths of windows, in slots.
        jain: Jain's index of the users' successes, for each length of window.
        settling: `c_norm` over time from a cold start.
        first_slot: The slot at which the timeline starts.
        timeline: Its cells, by (user, slot).
    """

    windows: list[int]
    jain: list[float]
    settling: Settling
    first_slot: int
    timeline: Array


def sample_policies(ranking: Ranking) -> list[PolicySample]:
    """Protocols spend their time in compiled code, so they can share the cores."""
    scenario = ranking.scenario
    runs_users_code = bool(scenario.groups) or not scenario.is_plain_data()
    all_compiled = not runs_users_code and all(is_protocol(row.policy) for row in ranking.rows)
    sample = partial(sample_policy, scenario=scenario, seed=ranking.seed)
    return parallel_map(sample, ranking.rows, threads=CORES if all_compiled else 1)


def sample_policy(row: RankingRow, scenario: Scenario, seed: int) -> PolicySample:
    network = ScriptedNetwork(row.policy, scenario, seed)
    warm_up = min(int(_WARM_UP_FAIR_WAITS * scenario.fair_wait), _MAX_WARM_UP_SLOTS)
    network.skip(warm_up)
    timeline = network.timeline(SHOWN_SLOTS, _critical_events(scenario))

    plan = SimulationPlan(row.policy, scenario, EvaluationOptions(seed=seed))
    windows = [max(round(rounds * scenario.round_length), 1) for rounds in _WINDOW_ROUNDS]
    return PolicySample(
        windows=windows,
        jain=sharing_curve(plan, windows),
        settling=settling_curve(plan, row.metrics.c_norm),
        first_slot=warm_up,
        timeline=timeline,
    )


def _critical_events(scenario: Scenario) -> list[Event]:
    """One event of each level, the least urgent first, so that each interrupts the one before."""
    if not scenario.has_critical_delay:
        return []

    events = []
    for index, level in enumerate(range(scenario.priorities, 0, -1)):
        slot = _FIRST_EVENT_SLOT + index * _SLOTS_BETWEEN_EVENTS
        first_user = _FIRST_CRITICAL_USER + index * scenario.alarm_size
        users = [(first_user + offset) % scenario.n_users for offset in range(scenario.alarm_size)]
        events.append(Event(slot, dict.fromkeys(users, _MESSAGE_PACKETS), level))
    return events
