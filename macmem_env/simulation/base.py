"""The interface that all simulators share."""

from abc import ABC, abstractmethod

import numpy as np

from macmem_env.channel.state import Batch
from macmem_env.metrics.intervals import Estimate, estimate
from macmem_env.metrics.result import windows_of
from macmem_env.metrics.tally import Totals, totals_of
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.fairness import NEVER, FairnessCounters
from macmem_env.simulation.histories import Histories
from macmem_env.symbols import Array

_MAX_OFFSET_DIVISOR = 8  # the first window of fairness opens within this part of a run


class Simulator(ABC):
    """Independent networks from an all-idle start, under the traffic of their scenario.

    As they play, they count events in *tallies*, of which the metrics are ratios.

    Attributes:
        records: The state and the tallies of the networks.
        fairness_counters: The `FairnessCounters` of each network.
        unfinished: The critical messages that were given up, (networks, users).
    """

    def __init__(self, scenario: Scenario, records: Batch, rng: np.random.Generator) -> None:
        self.scenario = scenario
        self.records = records
        self.rng = rng
        self.n_networks = len(records.networks)
        self.total_users = records.users.size
        self.unfinished = np.zeros(records.users.shape, np.int64)

        self.fairness_counters = FairnessCounters.zeros(self.n_networks)
        self.fairness_counters["window_lengths"] = list(windows_of(scenario).values())
        self.fairness_counters["next_window_end"] = NEVER  # until `clear` is called

    @abstractmethod
    def run(self, slots: int, spacing: float = 0, patience: int = 0) -> None:
        """Play `slots` slots in each network.

        Given a `spacing`, also `probe` at random times that are so many slots apart on average.
        """

    @abstractmethod
    def probe(self, patience: int) -> None:
        """Play a critical message in a copy of each network, and tally its delay.

        The message is given up after `patience` lost slots. The networks themselves go on as if
        there had been none, so that the normal phase stays undisturbed.
        """

    @abstractmethod
    def forget(self, chosen: Array) -> None:
        """Reset the memory of the users in the mask `chosen`, (networks, users)."""

    @abstractmethod
    def _replay(self, histories: Histories) -> None:
        """Take each user's memory through its history, without playing any slot."""

    def scramble(self, max_slots: int, *, upset: bool = False) -> None:
        """Before the first slot, give each agent the memory of a random history of its own.

        An `upset` has wilder histories, as `Histories.draw` describes.
        """
        histories = Histories.draw(self.scenario, self.n_networks, max_slots, self.rng, upset=upset)
        self._replay(histories)

    def clear(self, slots: int = 0) -> None:
        """Set all tallies to 0, before a run of `slots` slots."""
        self.records.clear_tallies()
        self.unfinished[:] = 0

        counters = self.fairness_counters
        for name in FairnessCounters.tallies:
            counters[name] = 0

        # Windows open at a random slot in each network, so that they keep no step with a periodic
        # protocol. The slots before that belong to no window.
        n_offsets = np.minimum(counters["window_lengths"], slots // _MAX_OFFSET_DIVISOR + 1)
        next_slot = self.records.networks["clock"][:, None] + 1
        counters["window_ends"] = next_slot + self.rng.integers(n_offsets)
        counters["next_window_end"] = counters["window_ends"].min(axis=1)
        counters["window_is_whole"] = False

    def measure(self, slots: int, spacing: float = 0, patience: int = 0) -> Totals:
        """`run`, and return the tallies of those slots alone."""
        self.clear(slots)
        self.run(slots, spacing, patience)
        return self.totals()

    def stop_events(self) -> None:
        """Let no further critical message begin, even from a custom traffic function."""
        self.records.params["event_rates"] = 0
        self.records.params["capacity"] = 0

    def totals(self, users: slice = slice(None)) -> Totals:
        """The tallies of each network since `clear`, summed over these users."""
        totals = totals_of(self.records, users)
        for name in FairnessCounters.tallies:
            totals[name] = self.fairness_counters[name].astype(np.float64)
        return totals

    def estimates(self) -> dict[str, Estimate]:
        """The metrics since `clear`, with their intervals."""
        return estimate(self.scenario, self.totals())
