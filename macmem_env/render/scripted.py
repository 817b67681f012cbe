"""Timelines with a given list of critical events, so that several policies can meet the same."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from macmem_env.channel.engine import Engine
from macmem_env.policies.base import Policy
from macmem_env.policies.population import Population
from macmem_env.policies.runner import teams_of, with_observations_for
from macmem_env.render.timeline import last_slot_cells
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array


@dataclass(frozen=True)
class Event:
    """A critical event, which gives some users a message each."""

    slot: int
    messages: dict[int, int]  # by user, the length of its message in packets
    level: int = 1


def draw_events(scenario: Scenario, slots: int, seed: int) -> list[Event]:
    """Random critical events at the scenario's rates, in order of time. There are none under custom
    traffic, which a `ScriptedNetwork` goes on running."""
    if scenario.traffic is not None:
        return []

    rng = np.random.default_rng([seed, 1])  # a stream apart from that of the network
    events = []
    for level, rate in enumerate(scenario.level_rates, start=1):
        event_slots = _draw_event_slots(scenario, rate, slots, rng)
        lengths = _draw_message_lengths(scenario, len(event_slots), rng)
        first_users = rng.integers(scenario.n_users, size=len(event_slots)).tolist()
        for slot, first_user, event_lengths in zip(event_slots, first_users, lengths, strict=True):
            users = _draw_alarmed_users(scenario, first_user, rng)
            events.append(Event(slot, dict(zip(users, event_lengths, strict=True)), level))
    return sorted(events, key=lambda event: event.slot)


def _draw_event_slots(
    scenario: Scenario, rate: float, slots: int, rng: np.random.Generator
) -> list[int]:
    max_events_at_once = min(scenario.max_events, scenario.n_users // scenario.alarm_size)
    if scenario.round_slots is not None:
        return [scenario.round_slots] * max_events_at_once
    events_by_slot = rng.binomial(max_events_at_once, rate, slots)
    return np.repeat(np.arange(slots), events_by_slot).tolist()


def _draw_message_lengths(
    scenario: Scenario, n_events: int, rng: np.random.Generator
) -> list[list[int]]:
    """For each event, the length of each of its messages."""
    distribution = scenario.message_length
    shape = (n_events, scenario.alarm_size)
    if distribution.geometric:
        return rng.geometric(1 / distribution.geometric, shape).tolist()
    probabilities = distribution.probabilities
    return (1 + rng.choice(len(probabilities), shape, p=probabilities)).tolist()


def _draw_alarmed_users(scenario: Scenario, first_user: int, rng: np.random.Generator) -> list[int]:
    """The users that one event makes critical."""
    if scenario.alarm_size == 1:
        return [first_user]
    offsets = 1 + rng.choice(scenario.n_users - 1, scenario.alarm_size - 1, replace=False)
    other_users = (first_user + offsets) % scenario.n_users
    return [first_user, *other_users.tolist()]


class ScriptedNetwork:
    """One network that runs a policy, with no critical events but those that it is given."""

    def __init__(self, policy: Policy, scenario: Scenario, seed: int) -> None:
        quiet = with_observations_for(scenario, policy).replace(critical_rate=0, round_slots=None)
        self._engine = Engine(quiet, n_networks=1, rng=np.random.default_rng(seed))
        self._population = Population(self._engine, teams_of(quiet, policy))

    def skip(self, slots: int) -> None:
        """Play normal slots without recording them."""
        for _ in range(slots):
            self._population.step()

    def timeline(self, slots: int, events: list[Event]) -> Array:
        """Play on, and return the cells (rows, slots). An event that finds no room, because earlier
        messages are still being sent, waits for it."""
        engine = self._engine
        levels = range(1, engine.scenario.priorities + 1)
        queues = [deque(event for event in events if event.level == level) for level in levels]

        column = last_slot_cells(engine)[0]
        cells = np.empty((len(column), slots), column.dtype)
        for slot in range(slots):
            for queue in queues:
                while queue and queue[0].slot <= slot and self._has_room(queue[0]):
                    self._start_event(queue.popleft())
            self._population.step()
            cells[:, slot] = last_slot_cells(engine)[0]
        return cells

    def _start_event(self, event: Event) -> None:
        messages = np.zeros(self._engine.io.actions.shape, np.int64)
        for user, length in event.messages.items():
            messages[0, user] = length
        no_packets = np.zeros_like(messages)
        levels = np.full_like(messages, event.level)
        self._engine.admit(messages, no_packets, levels)

    def _has_room(self, event: Event) -> bool:
        """Whether the event's users are free, and its level allows so many more critical users."""
        records = self._engine.records
        users = records.users[0]
        event_users = users[list(event.messages)]
        if event_users["remaining"].any() or event_users["away"].any():
            return False

        n_critical = np.count_nonzero(users["remaining"][users["level"] == event.level])
        return n_critical + len(event_users) <= records.params["capacity"][0]
