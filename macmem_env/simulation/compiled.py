"""The fast simulator: protocols, under the fields that `coverage.COMPILED` names."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import pairwise

import numpy as np
from numpy.random import Generator

from macmem_env.channel.batches import make_batch
from macmem_env.channel.state import Batch
from macmem_env.runtime.jit import BoundKernel
from macmem_env.runtime.threads import parallel_map
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation import kernels
from macmem_env.simulation.base import Simulator
from macmem_env.simulation.histories import Histories
from macmem_env.simulation.kernels import RunArguments, Scratch, SimulatorState
from macmem_env.simulation.multichannel import TuningSets
from macmem_env.simulation.protocol_table import ProtocolTable, wander
from macmem_env.simulation.rare_events import PROBE, UNDRAWN, laws_of
from macmem_env.symbols import Array

# By whether there are several words of users, and by the channels that the compiler knows of.
# Every array that they get is made here, or by `ProtocolTable`.
_RUNS: dict[tuple[bool, int], BoundKernel] = defaultdict(lambda: BoundKernel(kernels.run))
_USER_SLOTS_PER_CALL = 10**8  # Ctrl-C is noticed between calls
_WORTH_THREADS = 10**6  # user-slots
_SHARES = 16  # of the networks for each thread, so that a slower one can take fewer


class CompiledSimulator(Simulator):
    """Each network has its own random stream, so the number of threads changes no result."""

    def __init__(
        self,
        program: ProtocolTable,
        scenario: Scenario,
        count: int,
        rng: Generator,
        threads: int = 1,
    ) -> None:
        super().__init__(scenario, make_batch(scenario, count), rng)
        self.records.restart(np.ones(count, np.bool_), rng)
        self._program = program
        self._threads = min(threads, count)
        states = np.tile(program.starts, (count, 1))
        until = np.full((count, 4), UNDRAWN)
        self._troupe = SimulatorState(
            states, self.fairness_counters, laws_of(scenario), until, self.unfinished
        )
        self._scratch = self._scratch_for(self.records)  # a search makes many short calls

    def run(self, slots: int, spacing: float = 0, patience: int = 0) -> None:
        stride = max(_USER_SLOTS_PER_CALL // self.unfinished.size, 1)
        for first in range(0, slots, stride):
            self._call(RunArguments(int(min(stride, slots - first)), float(spacing), int(patience)))

    def probe(self, patience: int) -> None:
        self._troupe.until[:, PROBE] = 0
        self._call(RunArguments(0, 1.0, int(patience)))
        self._troupe.until[:, PROBE] = UNDRAWN

    def restart(self, chosen: Array) -> None:
        np.copyto(self._troupe.states, self._program.starts, where=chosen)
        self.records.switch_on(chosen, self.rng)

    def _imagine(self, histories: Histories) -> None:
        program = self._program
        wander(program.steps, program.hop_tables, histories, self._troupe.states, self.records)

    def _scratch_for(self, batch: Batch) -> Scratch:
        program = self._program
        radios = TuningSets.of(self._program, self.scenario.n_channels)
        return Scratch(program.machines(), program.machines(), batch.spare(), radios)

    def _call(self, stint: RunArguments) -> None:
        count = len(self.fairness_counters)
        program = self._program
        threads = self._threads
        run = _RUNS[len(program.words) > 1, len(self.records.static_channels)]

        def play(spans: Iterable[tuple[int, int]]) -> Array:
            batch = self.records._replace(delays=np.zeros_like(self.records.delays))
            scratch = self._scratch_for(batch)
            for span in spans:
                run.call(batch, self._troupe, scratch, stint, span)
            return batch.delays

        if threads == 1 or stint.slots * self.unfinished.size < _WORTH_THREADS:
            run.call(self.records, self._troupe, self._scratch, stint, (0, count))
            return
        spans = list(pairwise(np.linspace(0, count, threads * _SHARES + 1).astype(int).tolist()))
        # Those that are played at the same time lie far apart in memory.
        waiting = iter([span for first in range(_SHARES) for span in spans[first::_SHARES]])
        self.records.delays[:] += sum(parallel_map(play, [waiting] * threads, threads))
