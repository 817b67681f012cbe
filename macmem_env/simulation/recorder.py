"""What a policy's users saw, slot by slot, and how likely it was to transmit."""

from typing import NamedTuple

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from macmem_env.channel.engine import Engine
from macmem_env.policies.base import Policy
from macmem_env.policies.hops import by_hop
from macmem_env.policies.protocol import BEFORE_FIRST_SLOT, Protocol
from macmem_env.policies.runner import Runner, teams_of, with_observations_for
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.general import GeneralSimulator
from macmem_env.symbols import LAST_TYPE_COLUMN, Array

_NEWEST = LAST_TYPE_COLUMN + 1


class PolicyRecording(NamedTuple):
    """Each has a row for each user, and a column for each slot."""

    types: Array  # of its traffic
    heard: Array  # in the slot before
    fresh: Array  # whether its memory is at its start
    chances: Array  # of transmitting
    hops: Array  # on a further axis: those of transmitting 1, 2 and more channels on


class PolicyRecorder(GeneralSimulator):
    """It records a policy in every slot, in those of a scramble too. Given a `driver`, the users
    run that protocol, and the policy only says what it would do in their place."""

    def __init__(
        self,
        policy: Policy,
        scenario: Scenario,
        n_networks: int,
        rng: np.random.Generator,
        driver: Protocol | None = None,
    ) -> None:
        setting = with_observations_for(scenario, policy)
        own = Runner(teams_of(setting, policy)[0], setting, n_networks, rng)
        self._watcher = _Watcher(own, driver and driver.for_channels(setting.n_channels), rng)
        super().__init__(teams_of(setting, self._watcher), setting, n_networks, rng)
        self._watcher.engine = self._population.engine

    def keep_memories(self) -> None:
        """Record the policy's inputs and its state too. Call it before the first slot."""
        self._watcher.memories = []

    def memories(self) -> Array:
        """Those after each choice, as numbers: (users, slots, numbers)."""
        return np.stack(self._watcher.memories or [], axis=1)

    def traces(self) -> PolicyRecording:
        return PolicyRecording(
            *(np.stack(part, axis=1) for part in zip(*self._watcher.slots, strict=True))
        )


class _Watcher(Policy):
    """Its state is the driver's, which also shows who has restarted."""

    engine: Engine
    memories: list[Array] | None = None

    def __init__(self, runner: Runner, driver: Protocol | None, rng: np.random.Generator) -> None:
        self.runner = runner
        self._driver = driver
        self._rng = rng
        self.name = runner.policy.name
        self.reads_window = runner.policy.reads_window
        self.slots: list[PolicyRecording] = []

    def initial_state(self, n_rows: int) -> Array:
        return np.full(n_rows, BEFORE_FIRST_SLOT, np.int32)

    def act(self, inputs: Array, state: Array) -> Array:
        rows = self.engine.io.observations[:, self.runner.users]
        fresh = state == BEFORE_FIRST_SLOT
        if fresh.any():
            self.runner.reset(fresh.reshape(rows.shape[:2]), self._rng)
        tunings = self.engine.records.tunings[:, self.runner.users]
        given = self.runner.chances(inputs.reshape(*tunings.shape, -1), tunings, self._rng)
        chances = given = given.reshape(len(state), *given.shape[2:])
        hops = np.zeros((len(state), 0))
        if given.ndim == 2:
            chances, hops = by_hop(given, tunings.ravel())
            hops = chances[:, None] * hops[:, 1:]
        if self.memories is not None:
            self.memories.append(np.hstack([_as_numbers(inputs), _as_numbers(self.runner.state)]))
        newest = rows[..., :_NEWEST].reshape(-1, _NEWEST).copy()
        taught = chances.astype(np.float32), hops.astype(np.float32)
        self.slots.append(PolicyRecording(newest[:, 0], newest[:, 1], fresh, *taught))
        if self._driver is not None:
            return self._driver.act(rows.reshape(len(state), -1), state)
        state[:] = 0
        return given


def _as_numbers(rows: Array) -> Array:
    """What is no number is left out."""
    plain = structured_to_unstructured(rows) if rows.dtype.names else rows
    flat = plain.reshape(len(rows), -1) if plain.dtype.kind in "biuf" else np.empty((len(rows), 0))
    return np.nan_to_num(flat.astype(np.float32), posinf=-1, neginf=-1)
