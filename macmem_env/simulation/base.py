"""What both simulators offer."""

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


class Simulator(ABC):
    """Independent networks from an all-idle start, under the traffic of their scenario."""

    def __init__(self, scenario: Scenario, records: Batch, rng: np.random.Generator) -> None:
        self.scenario = scenario
        self.records = records
        self.rng = rng
        self.fairness_counters = FairnessCounters.zeros(len(records.networks))
        self.fairness_counters["span"] = list(windows_of(scenario).values())
        self.fairness_counters["next_close"] = NEVER
        self.unfinished = np.zeros(records.users.shape, np.int64)  # messages that were given up

    @abstractmethod
    def run(self, slots: int, spacing: float = 0, patience: int = 0) -> None:
        """Play `slots` slots in each network. Given a `spacing`, also `probe` at random times
        that are so many slots apart on average."""

    @abstractmethod
    def probe(self, patience: int) -> None:
        """Branch off a critical message in each network, and tally it. It is given up after
        `patience` lost slots. The networks go on as if there had been none."""

    @abstractmethod
    def restart(self, chosen: Array) -> None:
        """Put the memory of the chosen (networks, users) back to its start."""

    def scramble(self, longest: int, upset: bool = False) -> None:
        """Before the first slot, give each agent the memory of a random history of its own."""
        self._imagine(
            Histories.drawn(self.scenario, len(self.fairness_counters), longest, upset, self.rng)
        )

    @abstractmethod
    def _imagine(self, histories: Histories) -> None:
        """Take each user through its history."""

    def clear(self, slots: int = 0) -> None:
        """Count afresh, for a run of `slots`. Windows begin at a random slot in each network, so
        that they keep no step with a periodic protocol."""
        own = self.fairness_counters
        self.records.clear_tallies()
        self.unfinished[:] = 0
        for name in (*FairnessCounters.tallies, "whole"):
            own[name] = 0
        offsets = self.rng.integers(np.minimum(own["span"], slots // 8 + 1))
        own["closes"] = self.records.networks["clock"][:, None] + 1 + offsets
        own["next_close"] = own["closes"].min(axis=1)

    def measure(self, slots: int, spacing: float = 0, patience: int = 0) -> Totals:
        """The tallies of the next `run` alone."""
        self.clear(slots)
        self.run(slots, spacing, patience)
        return self.totals()

    def stop_events(self) -> None:
        """Let no further message begin, be it of custom traffic."""
        self.records.params["event_rates"] = self.records.params["capacity"] = 0

    def estimates(self) -> dict[str, Estimate]:
        return estimate(self.scenario, self.totals())

    def totals(self, users: slice = slice(None)) -> Totals:
        own = {
            name: self.fairness_counters[name].astype(np.float64)
            for name in FairnessCounters.tallies
        }
        return totals_of(self.records, users) | own
