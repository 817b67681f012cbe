"""Runs to look at: timelines on given critical events, and who wins which slot."""

from collections import deque
from dataclasses import dataclass

import numpy as np

from macmem_env import Policy, Scenario
from macmem_env.policies.population import Population, teams_of
from macmem_env.render.timeline import cells_of
from macmem_env.symbols import Array


@dataclass(frozen=True)
class Event:
    slot: int
    user: int
    length: int


def draw_events(scenario: Scenario, slots: int, seed: int) -> list[Event]:
    """Critical events as the scenario has them, drawn apart from any policy."""
    rng, law = np.random.default_rng([seed, 1]), scenario.message_length
    if scenario.traffic is not None:
        return []
    if scenario.round_slots is not None:
        times = np.array([scenario.round_slots])
    else:
        places = min(scenario.max_critical, scenario.n_users)
        times = np.repeat(np.arange(slots), rng.binomial(places, scenario.critical_rate, slots))
    if law.geometric:
        lengths = rng.geometric(1 / law.geometric, len(times))
    else:
        lengths = 1 + rng.choice(len(law.probabilities), len(times), p=law.probabilities)
    users = rng.integers(scenario.n_users, size=len(times))
    return [Event(*event) for event in np.column_stack([times, users, lengths]).tolist()]


class Stage:
    """A few networks that run one policy, with no critical events but those put in."""

    def __init__(self, policy: Policy, scenario: Scenario, seed: int, n_networks: int = 1) -> None:
        quiet = scenario.replace(critical_rate=0, round_slots=None, **policy.input_fields())
        rng = np.random.default_rng(seed)
        self._population = Population(quiet, teams_of(quiet, policy), n_networks, rng)
        self._channel = self._population.channel

    def winners(self, slots: int) -> Array:
        """Play on, and return the winner of each slot: (slots, networks)."""
        winners = np.empty((slots, len(self._channel.networks)), np.int32)
        latest = self._channel.networks["winner"]
        for row in winners:
            self._population.step()
            row[:] = latest
        return winners

    def timeline(self, slots: int, events: list[Event]) -> Array:
        """Play on, and return the first network's cells. An event that finds no room, because
        earlier messages are still going, waits for it."""
        channel, pending = self._channel, deque(events)
        cells = np.empty((channel.scenario.n_users, slots), np.int8)
        for slot in range(slots):
            while pending and pending[0].slot <= slot and self._has_room(pending[0].user):
                event = pending.popleft()
                messages = np.zeros(channel.sent.shape, np.int64)
                messages[0, event.user] = event.length
                channel.admit(messages, np.zeros_like(messages))
            self._population.step()
            cells[:, slot] = cells_of(channel)[0]
        return cells

    def _has_room(self, user: int) -> bool:
        channel = self._channel
        busy = channel.networks["n_critical"][0] >= channel.scenario.max_critical
        return not (busy or channel.users["remaining"][0, user] or channel.users["away"][0, user])
