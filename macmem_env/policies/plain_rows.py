"""Plain rows, from the inputs that a view shows slot by slot."""

import numpy as np

from macmem_env.channel.counters import count_since_success
from macmem_env.scenarios.inputs import ObservationLayout
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import LAST_TYPE_COLUMN, N_COUNTERS, OBSERVATION_DTYPE, TUNING_COLUMN, Array

_NEWEST = LAST_TYPE_COLUMN + 1  # the columns that every built-in row has in common


class PlainRows:
    """For a batch of (networks, users). `features` leave out the older traffic types and some
    counters, so those are followed here from the start of an episode."""

    def __init__(self, scenario: Scenario, batch: tuple[int, int]) -> None:
        self._shown = ObservationLayout(scenario)
        self._plain = ObservationLayout(scenario, plain=True)
        self._follows = scenario.observation == "features"
        self._window = np.zeros((*batch, self._plain.recall.first_counter), np.int8)
        self._counts = np.zeros((*batch, N_COUNTERS), OBSERVATION_DTYPE)
        self._fresh = np.ones(batch[0], np.bool_)  # networks in which no slot has been played
        self._n_further = len(scenario.queue_sizes + scenario.tuning_sizes)

    def forget(self, chosen: Array) -> None:
        self._fresh |= chosen

    def __call__(self, inputs: Array) -> Array:
        """For the inputs of the next slot."""
        shown = self._decoded(inputs)
        if not self._follows:
            return shown
        window = self._window
        counts = self._counts
        window[..., _NEWEST:] = window[..., 1:-2].copy()
        window[..., :_NEWEST] = shown[..., :_NEWEST]
        count_since_success(np.array(self._plain.recall.caps), window, counts)
        window[self._fresh, :, _NEWEST:] = counts[self._fresh] = 0
        self._fresh[:] = False
        further = shown[..., shown.shape[-1] - self._n_further :]
        return self._plain.inputs(np.concatenate([window, counts, further], axis=-1))

    def observations(self, inputs: Array) -> Array:
        """Those of the window that the inputs show, newest first."""
        columns = self._shown.columns
        heard = (columns % 2 == 1) & (columns < self._shown.recall.first_counter)
        return self._decoded(inputs)[..., heard]

    def tunings(self, inputs: Array) -> Array:
        """For inputs that show them."""
        return self._decoded(inputs)[..., TUNING_COLUMN]

    def _decoded(self, inputs: Array) -> Array:
        return self._shown.decoded(inputs) if self._shown.encoded else inputs
