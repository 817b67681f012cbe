"""Timelines on given critical events."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from macmem_env.channel.engine import Engine
from macmem_env.policies.base import Policy
from macmem_env.policies.population import Population
from macmem_env.policies.runner import teams_of, with_observations_for
from macmem_env.render.timeline import cells_of
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array


@dataclass(frozen=True)
class Event:
    slot: int
    messages: dict[int, int]  # the length of each user's
    level: int = 1


def draw_events(scenario: Scenario, slots: int, seed: int) -> list[Event]:
    """Critical events as the scenario has them, drawn apart from any policy."""
    rng = np.random.default_rng([seed, 1])
    law = scenario.message_length
    events = []
    n_users = scenario.n_users
    size = scenario.alarm_size
    for level, rate in enumerate(scenario.level_rates if scenario.traffic is None else (), 1):
        places = min(scenario.most_events, n_users // size)
        if scenario.round_slots is not None:
            times = np.full(places, scenario.round_slots)
        else:
            times = np.repeat(np.arange(slots), rng.binomial(places, rate, slots))
        shape = (len(times), size)
        if law.geometric:
            lengths = rng.geometric(1 / law.geometric, shape)
        else:
            lengths = 1 + rng.choice(len(law.probabilities), shape, p=law.probabilities)
        firsts = rng.integers(n_users, size=len(times))
        for time, first, own in zip(times.tolist(), firsts, lengths.tolist(), strict=True):
            others: Any = 1 + rng.choice(n_users - 1, size - 1, replace=False) if size > 1 else []
            users = [int(first + step) % n_users for step in (0, *others)]
            events.append(Event(time, dict(zip(users, own, strict=True)), level))
    return sorted(events, key=lambda event: event.slot)


class ScriptedNetwork:
    """One network that runs a policy, with no critical events but those put in."""

    def __init__(self, policy: Policy, scenario: Scenario, seed: int) -> None:
        quiet = with_observations_for(scenario, policy).replace(critical_rate=0, round_slots=None)
        self._engine = Engine(quiet, 1, np.random.default_rng(seed))
        self._population = Population(self._engine, teams_of(quiet, policy))

    def skip(self, slots: int) -> None:
        for _ in range(slots):
            self._population.step()

    def timeline(self, slots: int, events: list[Event]) -> Array:
        """Play on, and return the cells. An event that finds no room, because earlier messages
        are still going, waits for it."""
        engine = self._engine
        levels = range(1, engine.scenario.priorities + 1)
        queues = [deque(event for event in events if event.level == level) for level in levels]
        columns = []
        for slot in range(slots):
            for pending in queues:
                while pending and pending[0].slot <= slot and self._has_room(pending[0]):
                    event = pending.popleft()
                    messages = np.zeros(engine.io.actions.shape, np.int64)
                    messages[0, list(event.messages)] = list(event.messages.values())
                    engine.admit(messages, 0 * messages, 0 * messages + event.level)
            self._population.step()
            columns.append(cells_of(engine)[0])
        return np.column_stack(columns) if columns else cells_of(engine).T[:, :0]

    def _has_room(self, event: Event) -> bool:
        records = self._engine.records
        users = records.users[0]
        struck = records.users[0, list(event.messages)]
        taken = np.count_nonzero(users["remaining"] * (users["level"] == event.level))
        free = not (struck["remaining"].any() or struck["away"].any())
        return free and taken + len(struck) <= records.params["capacity"][0]
