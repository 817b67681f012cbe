"""Recording what a policy's users observe in each slot, and how likely they are to transmit."""

from typing import NamedTuple

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from macmem_env.channel.engine import Engine
from macmem_env.errors import MacMemError
from macmem_env.policies.base import Policy
from macmem_env.policies.hops import actions_to_hops
from macmem_env.policies.protocol import BEFORE_FIRST_SLOT, Protocol
from macmem_env.policies.runner import Runner, teams_of, with_observations_for
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.general import GeneralSimulator
from macmem_env.symbols import LAST_FEEDBACK_COLUMN, TYPE_COLUMN, Array


class PolicyRecording(NamedTuple):
    """Arrays of (agents of all networks, slots)."""

    types: Array  # of the user's traffic
    feedback: Array  # from the slot before
    fresh: Array  # whether the user's memory is at its start
    probabilities: Array  # of transmitting
    hops: Array  # (agents, slots, channels - 1): those of transmitting 1, 2, ... channels further


class PolicyRecorder(GeneralSimulator):
    """A simulator that records a policy in every slot, and in those of a scramble too.

    Given a `driver`, the users run that protocol, and the policy only says what it would do in
    their place.
    """

    def __init__(
        self,
        policy: Policy,
        scenario: Scenario,
        n_networks: int,
        rng: np.random.Generator,
        driver: Protocol | None = None,
    ) -> None:
        scenario = with_observations_for(scenario, policy)
        agents = teams_of(scenario, policy)[0]
        runner = Runner(agents, scenario, n_networks, rng)
        if driver is not None:
            driver = driver.for_channels(scenario.n_channels)

        self._wrapper = _RecordingPolicy(runner, driver, rng)
        super().__init__(teams_of(scenario, self._wrapper), scenario, n_networks, rng)
        self._wrapper.engine = self._population.engine

    def keep_memories(self) -> None:
        """Record the policy's observations and its state too. Call it before the first slot."""
        self._wrapper.memories = []

    def memories(self) -> Array:
        """The observation and the state after each choice, as (agents, slots, numbers)."""
        return np.stack(self._wrapper.memories or [], axis=1)

    def recording(self) -> PolicyRecording:
        """All slots so far."""
        by_field = zip(*self._wrapper.slots, strict=True)
        return PolicyRecording(*(np.stack(arrays, axis=1) for arrays in by_field))


class _RecordingPolicy(Policy):
    """It wraps the policy that is recorded, whose state stays in `runner`.

    Its own state is that of the driver. Even without one, it shows which users have restarted.
    """

    engine: Engine
    memories: list[Array] | None = None

    def __init__(self, runner: Runner, driver: Protocol | None, rng: np.random.Generator) -> None:
        self._runner = runner
        self._driver = driver
        self._rng = rng
        self.name = runner.policy.name
        self.reads_window = runner.policy.reads_window
        self.slots: list[PolicyRecording] = []  # each without an axis of slots

    def initial_state(self, n_rows: int) -> Array:
        return np.full(n_rows, BEFORE_FIRST_SLOT, np.int32)

    def act(self, inputs: Array, state: Array) -> Array:
        runner = self._runner
        n_rows = len(state)
        tunings = self.engine.records.tunings[:, runner.users]
        windows = self.engine.io.windows[:, runner.users].reshape(n_rows, -1)

        fresh = state == BEFORE_FIRST_SLOT
        if fresh.any():
            runner.reset(fresh.reshape(tunings.shape), self._rng)
        probabilities = runner.probabilities(inputs.reshape(*tunings.shape, -1), tunings, self._rng)
        if runner.has_chosen_modes:
            raise MacMemError(f"{self.name} chooses among modes, which no protocol can do")
        probabilities = probabilities.reshape(n_rows, *probabilities.shape[2:])

        self.slots.append(_one_slot(windows, fresh, probabilities, tunings.ravel()))
        if self.memories is not None:
            self.memories.append(np.hstack([_as_numbers(inputs), _as_numbers(runner.state)]))

        if self._driver is not None:
            return self._driver.act(windows, state)
        state[:] = 0  # no longer fresh
        return probabilities


def _one_slot(
    windows: Array, fresh: Array, probabilities: Array, tunings: Array
) -> PolicyRecording:
    """`probabilities` are those of transmitting, or with a second axis those of each action."""
    hops = np.zeros((len(fresh), 0))
    if probabilities.ndim == 2:
        probabilities, hops_if_sending = actions_to_hops(probabilities, tunings)
        hops = probabilities[:, None] * hops_if_sending[:, 1:]

    return PolicyRecording(
        types=windows[:, TYPE_COLUMN].copy(),
        feedback=windows[:, LAST_FEEDBACK_COLUMN].copy(),
        fresh=fresh,
        probabilities=probabilities.astype(np.float32),
        hops=hops.astype(np.float32),
    )


def _as_numbers(values: Array) -> Array:
    """Each user's values as a row of finite floats. The rows are empty if they are no numbers."""
    if values.dtype.names:
        values = structured_to_unstructured(values)
    if values.dtype.kind not in "biuf":
        return np.empty((len(values), 0), np.float32)
    numbers = values.reshape(len(values), -1).astype(np.float32)
    return np.nan_to_num(numbers, posinf=-1, neginf=-1)
