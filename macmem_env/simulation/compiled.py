"""The compiled simulator, which plays protocols in the scenarios of `coverage.COMPILED`.

This file holds its state and shares out the work. The loops themselves are in `kernels`.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from macmem_env.channel.batches import make_batch
from macmem_env.channel.state import Batch, Kind
from macmem_env.runtime.jit import BoundKernel
from macmem_env.runtime.threads import parallel_map
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.base import Simulator
from macmem_env.simulation.histories import Histories
from macmem_env.simulation.kernels import RunArguments, SimulatorState, Workspace, run_networks
from macmem_env.simulation.multichannel import TuningSets
from macmem_env.simulation.protocol_table import ProtocolTable
from macmem_env.simulation.rare_events import N_EVENT_KINDS, UNDRAWN, gap_distributions
from macmem_env.simulation.replay import replay_histories
from macmem_env.symbols import Array

_MAX_USER_SLOTS_PER_CALL = 10**8  # Ctrl-C is noticed between calls
_MIN_USER_SLOTS_FOR_THREADS = 10**6
_SPANS_PER_THREAD = 16  # so that a slower thread can take fewer

# A `BoundKernel` needs arguments whose types never change. Ours are all made here or by the table,
# and their types depend only on whether there are several words, and on the batch's `kind`.
_BOUND_KERNELS: dict[tuple[bool, Kind], BoundKernel] = defaultdict(
    lambda: BoundKernel(run_networks)
)


class CompiledSimulator(Simulator):
    """Each network has its own random numbers, so the number of threads changes no result."""

    def __init__(
        self,
        table: ProtocolTable,
        scenario: Scenario,
        n_networks: int,
        rng: np.random.Generator,
        threads: int = 1,
    ) -> None:
        super().__init__(scenario, make_batch(scenario, n_networks), rng)
        self.records.restart(np.ones(n_networks, np.bool_), rng)
        self._table = table
        self._threads = min(threads, n_networks)
        self._state = SimulatorState(
            user_states=np.tile(table.start_states, (n_networks, 1)),
            fairness_counters=self.fairness_counters,
            gaps=gap_distributions(scenario),
            next_trials=np.full((n_networks, N_EVENT_KINDS), UNDRAWN),
            slots_to_probe=np.full(n_networks, UNDRAWN),
            unfinished=self.unfinished,
        )
        self._workspace = self._new_workspace(self.records)  # a search makes many short calls

    def run(self, slots: int, spacing: float = 0, patience: int = 0) -> None:
        slots_per_call = max(_MAX_USER_SLOTS_PER_CALL // self.total_users, 1)
        for played in range(0, slots, slots_per_call):
            length = min(slots_per_call, slots - played)
            self._call(RunArguments(int(length), float(spacing), int(patience)))

    def probe(self, patience: int) -> None:
        # This is a run of no slots, in which a probe is due at once.
        self._state.slots_to_probe[:] = 0
        self._call(RunArguments(slots=0, spacing=1.0, patience=int(patience)))
        self._state.slots_to_probe[:] = UNDRAWN

    def forget(self, chosen: Array) -> None:
        np.copyto(self._state.user_states, self._table.start_states, where=chosen)
        self.records.randomize_tunings(chosen, self.rng)

    def _replay(self, histories: Histories) -> None:
        table = self._table
        states = self._state.user_states
        replay_histories(self.records, table.rows, table.hop_tables, histories, states)

    def _new_workspace(self, batch: Batch) -> Workspace:
        return Workspace(
            machines=self._table.new_machines(),
            tuning_sets=TuningSets.empty(self._table, self.scenario.n_channels),
            probe_machines=self._table.new_machines(),
            probe_batch=batch.copy_first_network(),
        )

    def _call(self, arguments: RunArguments) -> None:
        kernel = _BOUND_KERNELS[self._table.n_words > 1, self.records.kind]
        user_slots = arguments.slots * self.total_users
        if self._threads > 1 and user_slots >= _MIN_USER_SLOTS_FOR_THREADS:
            self._call_in_threads(kernel, arguments)
        else:
            all_networks = (0, self.n_networks)
            kernel.call(self.records, self._state, self._workspace, arguments, all_networks)

    def _call_in_threads(self, kernel: BoundKernel, arguments: RunArguments) -> None:
        """The threads take spans of networks from one queue. The histogram of delays belongs to no
        single network, so each thread fills one of its own."""

        def play_spans(queue: Iterator[tuple[int, int]]) -> Array:
            batch = self.records._replace(delays=np.zeros_like(self.records.delays))
            workspace = self._new_workspace(batch)
            for span in queue:
                kernel.call(batch, self._state, workspace, arguments, span)
            return batch.delays

        shared_queue = iter(_spans(self.n_networks, self._threads))
        histograms = parallel_map(play_spans, [shared_queue] * self._threads, self._threads)
        self.records.delays[:] += sum(histograms)


def _spans(n_networks: int, threads: int) -> list[tuple[int, int]]:
    """Split the networks into (first, end) pairs.

    Neighbours in this list are played at the same time. They lie far apart in memory, so that no
    two threads write to the same cache line.
    """
    bounds = np.linspace(0, n_networks, threads * _SPANS_PER_THREAD + 1).astype(int)
    in_order = list(pairwise(bounds.tolist()))

    interleaved = []
    for offset in range(_SPANS_PER_THREAD):
        interleaved += in_order[offset::_SPANS_PER_THREAD]
    return interleaved
