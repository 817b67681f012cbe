"""Which simulator runs a policy, on how many networks, and for how long."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from macmem_env.metrics.result import COLD_SLOTS
from macmem_env.policies.base import Policy
from macmem_env.policies.lstm.model import is_lstm
from macmem_env.policies.runner import has_unbounded_memory, teams_of, with_observations_for
from macmem_env.runtime.progress import ReportProgress
from macmem_env.runtime.threads import parallel_map
from macmem_env.scenarios.coverage import COMPILED, PROBES
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.base import Simulator
from macmem_env.simulation.compiled import CompiledSimulator
from macmem_env.simulation.drift import Drift, turnover
from macmem_env.simulation.general import GeneralSimulator
from macmem_env.simulation.lstm import LSTMSimulator
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.protocol_table import ProtocolTable
from macmem_env.simulation.warm_up import WarmUp
from macmem_env.symbols import Array

_BRIEF_WARM_UP = 16  # the most for a quick look, in times the planned one
# A memory that has no bound may drift very slowly. So it is played long, in few networks.
# the least and the most, in each
_LONG_SLOTS = 200_000
_LONGEST_SLOTS = 800_000
# over all of them; the fewest and the most
_LONG_USERS = 160
_LONG_NETWORKS = (6, 16)
_USERS_IN_A_BATCH = 20_000  # of short runs
_WAVE = 64  # such batches that wait for a thread at a time

Reading = TypeVar("Reading")


class _Effort(NamedTuple):
    """The default size of a simulation. Where the caps bind, long waits come out censored."""

    users: int  # over all networks of the long run
    networks: tuple[int, int]  # the fewest and the most
    fair_waits: int  # the measured length of each network
    fewest_slots: int
    most_slots: int
    user_slots: int  # the most, over all networks
    warm_up: int  # the least, in fair waits
    probe_spacing: int  # in lengths of a probe
    short_share: int  # of the measured slots, for `c_cold` and for rounds: one in so many


_COMPILED = _Effort(6400, (8, 32), 200, 100_000, 10**8, 4 * 10**9, 100, 2, 8)
_BATCHED = _Effort(1280, (16, 128), 40, 5000, 200_000, 10**9, 8, 4, 8)


@dataclass
class LongRun:
    simulator: Simulator
    slots: int  # measured, in each network
    warm_up: int
    waited: bool  # whether a drift made the warm-up longer than was planned
    drift: Drift | None  # into the measured stretch
    too_short: str  # what cannot be known to have settled, whether it drifted or not

    @property
    def unsettled(self) -> bool:
        return bool(self.drift or self.too_short)


def needs_live_traffic(scenario: Scenario) -> bool:
    """Whether even the quiet figures are measured under arriving events, since no probe can stand
    for this traffic."""
    return not PROBES.covers(scenario) and scenario.round_slots is None


class SimulationPlan:
    """With `options.live`, events arrive as in the environment. Otherwise the normal phase runs
    undisturbed, and critical phases branch off from it."""

    def __init__(self, policy: Policy, scenario: Scenario, options: EvaluationOptions) -> None:
        scenario = with_observations_for(scenario, policy)
        live = options.live
        self.live = needs_live_traffic(scenario) or (live and any(scenario.level_rates))
        events = {} if self.live else {"critical_rate": 0}
        self.scenario = scenario.replace(round_slots=None, **events)
        self._given = scenario
        self._probed = not self.live and PROBES.covers(scenario)
        self._teams = teams_of(scenario, policy)
        self._threads = options.threads
        self._rng = np.random.default_rng(options.seed)
        # The compiled simulator plays the end of a round only as a probe.
        covered = COMPILED.covers(scenario) and (self.live or self._probed)
        self.table = ProtocolTable.of(self._teams, scenario) if covered else None
        self.lstm = policy if is_lstm(policy) else None
        self._effort = effort = _COMPILED if self.table else _BATCHED
        n_users = scenario.n_users
        self.count = min(max(effort.users // n_users, effort.networks[0]), effort.networks[1])
        self.affordable = min(effort.user_slots // (self.count * n_users), effort.most_slots)
        needed = int(1000 + 100 * n_users * scenario.message_length.mean)
        self.patience = min(needed, 2 * self.affordable)
        wanted = max(effort.fewest_slots, int(effort.fair_waits * scenario.fair_wait))
        self.usual = min(wanted, self.affordable)  # measured slots in each network
        self._policy = policy
        self._brief = options.brief

    def simulator(self, n_networks: int | None = None) -> Simulator:
        return self._simulator(n_networks or self.count, self._rng.spawn(1)[0], self._threads)

    def trying(self, transmit: Array, n_networks: int, seed: int) -> Simulator:
        """For a search: the compiled simulator, with another transmit table for the agents."""
        assert self.table is not None
        program = self.table.with_transmit(transmit)
        rng = np.random.default_rng(seed)
        return CompiledSimulator(program, self.scenario, n_networks, rng)

    def _simulator(self, count: int, rng: np.random.Generator, threads: int) -> Simulator:
        simulator: Simulator
        if self.table:
            simulator = CompiledSimulator(self.table, self.scenario, count, rng, threads)
        elif self.lstm:
            simulator = LSTMSimulator(self.lstm, self.scenario, count, rng, threads)
        else:
            simulator = GeneralSimulator(self._teams, self.scenario, count, rng)
        simulator.records.spread_over_trace()
        return simulator

    def long(self, slots: int, report: ReportProgress) -> LongRun:
        """Measure as many slots as `count` networks have in `slots` each, once they have settled.
        The networks may be fewer, and together they play all of a trace."""
        count = self.count
        affordable = self.affordable
        unbounded = self._must_play_long()
        few = min(max(_LONG_USERS // self.scenario.n_users, _LONG_NETWORKS[0]), _LONG_NETWORKS[1])
        for_few = min(self._effort.user_slots // (few * self.scenario.n_users), _LONGEST_SLOTS)
        needed = {"who is away": turnover(self.scenario)}  # slots of warm-up
        if unbounded:
            if for_few >= _LONG_SLOTS:
                slots = slots * count // few
                count = few
                affordable = for_few
            needed["the policy's memory"] = _LONG_SLOTS - slots
        simulator = self.simulator(count)
        slots = max(slots, math.ceil(2 * len(simulator.records.trace) / count))
        least = min(int(self._effort.warm_up * self.scenario.fair_wait), affordable // 2)
        planned = max(slots // 2, least)
        most = min(_BRIEF_WARM_UP * planned, affordable) if self._brief else affordable
        most = max(most, planned)
        planned = max([planned, *(need for need in needed.values() if need <= most)])
        warm_up = WarmUp(simulator, max(min(slots // 2, planned) // 8, 1), report)
        while True:  # a measured stretch that drifts becomes a part of the warm-up
            warm_up.play(planned, most)
            unmeasured = warm_up.played
            self._measure(simulator, slots, report)
            drift = warm_up.take_in(slots)
            if not drift or warm_up.played >= most:
                break
        too_short = next((what for what, need in needed.items() if unmeasured < need), "")
        return LongRun(simulator, slots, unmeasured, unmeasured > planned, drift, too_short)

    def _must_play_long(self) -> bool:
        return not self._brief and has_unbounded_memory(self._policy, self.scenario)

    def _measure(self, simulator: Simulator, slots: int, report: ReportProgress) -> None:
        spacing = self._probe_spacing(simulator, slots) if self._probed else 0.0
        simulator.clear(slots)
        parts = 1 + min(slots * simulator.unfinished.size // 10**8, 99)
        for part in range(parts):
            simulator.run((slots + part) // parts, spacing, self.patience)
            report((1 + 2 * (part + 1) / parts) / 3, "measuring")
        if self.live:
            users = simulator.records.users
            simulator.unfinished += (users["remaining"] > 0) & (users["delay"] >= slots // 2)

    def short(
        self, measured: int, read: Callable[[Simulator], Reading], rounds: bool = False
    ) -> Iterator[Reading]:
        """Batches of networks from an all-idle start, beside a long run that measures `measured`
        slots in each of `count` networks. They play the first `COLD_SLOTS` slots, or a round."""
        slots = (rounds and self._given.round_slots) or COLD_SLOTS
        total = max(measured * self.count // (slots * self._effort.short_share), 64)
        batches = math.ceil(total / max(_USERS_IN_A_BATCH // self.scenario.n_users, 64))
        size = max(math.ceil(total / batches), 64)

        def play(rng: np.random.Generator) -> Reading:
            if rounds and not self._probed:  # the general engine ends a round by itself
                simulator: Simulator = GeneralSimulator(self._teams, self._given, size, rng)
            else:
                simulator = self._simulator(size, rng, 1)
            simulator.run(slots)
            if rounds:
                simulator.probe(self.patience)
            return read(simulator)

        threads = self._threads if self.table else 1  # a user's own code stays in this thread
        for first in range(0, batches, _WAVE):
            yield from parallel_map(play, self._rng.spawn(min(_WAVE, batches - first)), threads)

    def _probe_spacing(self, simulator: Simulator, slots: int) -> float:
        """Wide enough that probes take less time than the run, by the length of a first one."""
        simulator.clear()
        simulator.probe(self.patience)
        users = simulator.records.users
        scenario = self.scenario
        length = users["lost"].sum() / len(users) + scenario.message_length.mean + scenario.n_users
        effort = slots * len(users) / (self.usual * self.count)
        thinning = min(max(effort / 3, 1), 3)  # a long run has probes to spare
        return min(self._effort.probe_spacing * length * thinning, max(slots / 3, 1))
