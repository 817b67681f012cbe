"""What a student learns from: histories of users, and the teacher's probabilities along them."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from macmem_env.policies.base import Policy
from macmem_env.policies.protocol import Protocol
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.recorder import PolicyRecorder
from macmem_env.symbols import FEEDBACK_OF_EVENT, Array

RESET = -1
_ROUNDS = 5  # in each of the five parts of a lesson
_QUIET_ROUNDS = 100
_LONGEST_PART = 4000  # slots


class Demonstrations(NamedTuple):
    """Histories end to end, with an entry for each slot."""

    symbols: Array  # the type and the observation of the slot before, as one number, or FRESH
    types: Array
    chances: Array  # of transmitting
    hops: Array  # those of transmitting 1, 2 and more channels on; no columns for one channel

    @classmethod
    def joined(cls, parts: Iterable["Lessons"]) -> "Lessons":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Teacher:
    """A policy that gives lessons in some scenarios, of the same types, feedback and channels."""

    def __init__(self, policy: Policy, scenarios: Sequence[Scenario], seed: int) -> None:
        self.policy = policy
        self.scenarios = scenarios
        self.rng = np.random.default_rng([seed, 2])
        self.heard = FEEDBACK_OF_EVENT[scenarios[0].alphabet]
        self.shape = 1 + scenarios[0].priorities, max(self.heard) + 1  # types, and observations

    def lessons(self, size: int, driver: Protocol | None = None) -> Demonstrations:
        """Of about `size` user-slots in each scenario. A `driver` runs in the teacher's place."""
        return Demonstrations.joined(map(self._lessons_of, self._played(size, driver)))

    def quiet_lessons(self) -> Demonstrations:
        """From long runs without events, most of whose slots show its settled habits."""
        parts = []
        for scenario in self.scenarios:
            recorder = PolicyRecorder(self.policy, scenario.replace(round_slots=None), 2, self.rng)
            recorder.stop_events()
            recorder.run(min(_QUIET_ROUNDS * scenario.round_length, 5 * _LONGEST_PART))
            parts.append(self._lessons_of(recorder))
        return Demonstrations.joined(parts)

    def lessons_with_memories(self, size: int) -> tuple[Demonstrations, Array]:
        """Also what the teacher had in mind in each slot, as a row of numbers."""
        played = list(self._played(size, remembering=True))
        memories = np.vstack([user for one in played for user in one.memories()])
        return Demonstrations.joined(map(self._lessons_of, played)), memories

    def _played(
        self, size: int, driver: Protocol | None = None, remembering: bool = False
    ) -> Iterator[PolicyRecorder]:
        """Networks in use and then in the quiet, after a scramble, and in use after an upset."""
        for given in self.scenarios:
            scenario = given.replace(round_slots=None)
            part = min(
                _ROUNDS * scenario.round_length, _LONGEST_PART, 1 + size // scenario.n_agents
            )
            count = max(size // (5 * part * scenario.n_agents), 1)
            recorders = [
                PolicyRecorder(self.policy, scenario, count, self.rng, driver) for _ in range(3)
            ]
            if remembering:
                for recorder in recorders:
                    recorder.keep_memories()
            in_use, scrambled, upset = recorders
            in_use.run(2 * part)
            in_use.stop_events()
            scrambled.stop_events()
            scrambled.scramble(1 + part // _ROUNDS)
            upset.scramble(1 + part // _ROUNDS, upset=True)
            for recorder in recorders:
                recorder.run(part)
            yield from recorders

    def _lessons_of(self, recorder: PolicyRecorder) -> Demonstrations:
        traces = recorder.traces()
        types, heard, fresh, chances = (part.ravel() for part in traces[:-1])
        symbols = np.where(fresh, RESET, np.roll(types, 1) * self.shape[1] + heard)
        return Demonstrations(
            symbols.astype(np.int8),
            types.astype(np.uint8),
            chances,
            traces.hops.reshape(len(chances), traces.hops.shape[2]),
        )
