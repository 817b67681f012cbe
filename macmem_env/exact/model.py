"""Exact metrics of a protocol, and their gradients."""

import dataclasses
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from macmem_env.errors import MacMemError, NotExactError
from macmem_env.exact.chain import MAX_EDGES, Explorer
from macmem_env.exact.critical import CriticalPhase
from macmem_env.exact.fairness import Fairness, Turns
from macmem_env.exact.normal import ClosedClasses, NormalPhase
from macmem_env.exact.paths import Paths
from macmem_env.exact.search import IDLE_SLOT, MEMBER, UNACKNOWLEDGED
from macmem_env.exact.weights import Moves
from macmem_env.metrics.definitions import STANDARD_KEYS
from macmem_env.metrics.result import Metrics, streak_metrics, windows_of
from macmem_env.metrics.tails import POWER, Tail
from macmem_env.policies.base import Policy, require_feedback
from macmem_env.policies.machine import lower, merge_equivalent
from macmem_env.policies.protocol import is_protocol
from macmem_env.scenarios.coverage import EXACT
from macmem_env.scenarios.loading import ScenarioLike, load_scenario
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

SMOOTH_KEYS = tuple(key for key in STANDARD_KEYS if key != "d_max")
_QUICK_NOISY_EDGES = 1_000_000


def require_coverage(scenario: Scenario) -> None:
    """Refuse a scenario in which users are not exchangeable, or have more state than a machine."""
    if beyond := EXACT.beyond(scenario):
        raise NotExactError(f"exact metrics do not cover {', '.join(beyond)}")


class ExactModel:
    """A protocol's Markov chain, built once and solved for any transmit probabilities.

    With `free`, each probability strictly between 0 and 1 is a parameter of its own: `solve` may
    change it, and the solution has gradients by it. Those of exactly 0 or 1 shape the chain, and
    stay as they are. A chain of more than `most` transitions is refused. With `quick`, so is one
    under noise once simulating is quicker.
    """

    def __init__(
        self,
        protocol: Policy,
        scenario: ScenarioLike = None,
        free: bool = False,
        quick: bool = False,
        most: int = MAX_EDGES,
    ) -> None:
        self.scenario = setting = load_scenario(scenario)
        require_coverage(setting)
        if not is_protocol(protocol):
            raise NotExactError("exact metrics need a finite-state protocol")
        require_feedback(protocol, setting)
        self.protocol = protocol = protocol.for_channels(1)
        self.free = (protocol.transmit > 0) & (protocol.transmit < 1) & free
        self.free[:, 2:] = False  # lower levels never occur
        # Stand-in probabilities that all differ keep the parameters' states from being merged.
        marks = np.linspace(0, 1, self.free.sum() + 2)[1:-1]
        marked = protocol.transmit.copy()
        marked[self.free] = marks
        machine = lower(protocol, setting.alphabet)
        machine = merge_equivalent(dataclasses.replace(machine, transmit=marked[:, :2].ravel()))
        self._transmit = machine.transmit
        self.varied = np.flatnonzero(np.isin(machine.transmit, marks))
        places = np.searchsorted(marks, machine.transmit[self.varied])
        self.entries = np.flatnonzero(self.free)[places]
        most = _QUICK_NOISY_EDGES if quick and setting.departures() else most
        explorer = Explorer(machine, setting, most)
        self.normal = explorer.normal_chain()
        self.closed = ClosedClasses(self.normal)
        self.critical = explorer.critical_chain(self.normal, self.closed.states)
        self.paths = Paths(self.critical, setting.message_length)

    @property
    def n_transitions(self) -> int:
        """The size of the chains, which the time of `solve` follows."""
        return len(self.normal.targets) + len(self.critical.targets)

    @cached_property
    def used(self) -> Array:
        """The free entries of the transmit table that some user can come to."""
        met = np.union1d(self.normal.classes[:, MEMBER], self.critical.classes[:, MEMBER])
        used = np.zeros(self.free.shape, np.bool_)
        used.flat[self.entries[np.isin(self.varied, met)]] = True
        return used

    def solve(self, transmit: ArrayLike | None = None) -> "Solution":
        """Solve for the protocol's own transmit table, or one that differs in free entries."""
        own = self.protocol.transmit
        table = own if transmit is None else np.asarray(transmit, np.float64)
        inside = (table > 0) & (table < 1)
        if table.shape != own.shape or not np.where(self.free, inside, table == own).all():
            raise MacMemError("transmit: only free entries may change, and not to 0 or 1")
        chances = self._transmit.copy()
        chances[self.varied] = table.flat[self.entries]
        normal = NormalPhase(Moves(self.normal, chances), self.closed)
        struck = normal.law[self.closed.states]
        start = np.bincount(self.critical.starts, struck, self.critical.size)
        moves = Moves(self.critical, chances)
        critical = CriticalPhase(moves, self.paths, self.scenario.message_length, start)
        return Solution(self, normal, critical)


class Solution:
    """`figures` holds every metric but `d_max`."""

    def __init__(self, model: ExactModel, normal: NormalPhase, critical: CriticalPhase) -> None:
        self._model = model
        self._normal = normal
        self._critical = critical
        scenario = model.scenario
        moves = normal.moves
        self._share = normal.law @ moves.win  # the tagged user's; the others' are the same
        self._two_wins = moves.win_matrix @ moves.win
        self._repeats = normal.law @ self._two_wins
        self._fairness = Fairness(normal, scenario.n_users, windows_of(scenario))
        c_norm = min(float(scenario.n_users * self._share), 1.0)
        f_norm = max(1 - self._repeats / self._share, 0.0) if self._share else np.nan
        self.figures: dict[str, float] = {
            "c_norm": c_norm,
            "d_crit": critical.mean_delay(),
            "f_norm": f_norm,
            **streak_metrics(c_norm, f_norm),
            "access_delay": normal.access_delay(),
            "c_cold": scenario.n_users * normal.cold_share(),
            **self._fairness.indices,
        }
        if scenario.durations is not None:
            shares = normal.law @ moves.outcomes
            slot = scenario.durations.mean(shares[IDLE_SLOT], c_norm + shares[UNACKNOWLEDGED])
            self.figures["throughput"] = c_norm * scenario.durations.success / slot

    def metrics(self, distribution: bool = False, tail: bool = False) -> Metrics:
        figures = self.figures | {"d_max": self._model.paths.worst_delay()}
        delays = self._critical.distribution() if distribution else None
        found = Tail.exactly(self._tail**POWER) if tail else None
        return Metrics.of(figures, delays=delays, tail=found, note=self._fairness.note)

    def value(self, key: str) -> float:
        """One of `figures`, or `turn` or `delay_tail`, which are found only when asked for."""
        if key == "delay_tail":
            return self._tail
        return self._turns.length if key == "turn" else self.figures[key]

    def gradient(self, key: str) -> Array:
        """The derivative of a metric by each entry of the transmit table. It is NaN for entries
        that are not free, and for a metric that is infinite or undefined."""
        model = self._model
        table = np.full(model.free.shape, np.nan)
        if np.isfinite(self.value(key)):
            table.flat[model.entries] = self._by_machine_state(key)[model.varied]
        return table

    def _by_machine_state(self, key: str) -> Array:
        normal = self._normal
        model = self._model
        c_norm = self.figures["c_norm"]
        t_s = self.figures["t_s"]
        match key:
            case "c_norm":
                return model.scenario.n_users * self._share_gradient
            case "c_cold":
                return model.scenario.n_users * normal.cold_share_gradient()
            case "access_delay":
                return normal.access_delay_gradient()
            case "f_norm":
                ratio = self._repeats / self._share
                return (ratio * self._share_gradient - self._repeats_gradient()) / self._share
            case "jain_short" | "jain_long":
                return self._fairness.gradient(key)
            case "turn":
                return self._turns.gradient()
            case "t_s":
                return -(t_s**2) * self._by_machine_state("f_norm")
            case "t_c":
                by_run = self._by_machine_state("t_s")
                by_share = self._by_machine_state("c_norm")
                return by_run * (1 / c_norm - 1) - by_share * t_s / c_norm**2
            case "delay_tail":
                slope = self._tail ** (1 - POWER) / POWER if self._tail else 0.0
                return slope * self._moment_gradient(POWER)
        return self._moment_gradient(1)

    def _moment_gradient(self, power: int) -> Array:
        normal = self._normal
        model = self._model
        direct, by_start = self._critical.moment_gradient(power)
        delays = np.zeros(len(normal.law))
        delays[model.closed.states] = by_start[model.critical.starts]
        return direct + normal.moves.pull_back(normal.sensitivity(delays))

    @cached_property
    def _tail(self) -> float:
        return self._critical.moment(POWER) ** (1 / POWER)

    @cached_property
    def _turns(self) -> Turns:
        return Turns(self._normal)

    @cached_property
    def _share_gradient(self) -> Array:
        normal = self._normal
        by_edge = normal.sensitivity(normal.moves.win)
        return normal.moves.pull_back(by_edge, normal.moves.on_wins(normal.law))

    def _repeats_gradient(self) -> Array:
        normal = self._normal
        moves = self._normal.moves
        just_won = moves.win_matrix.T @ normal.law
        by_edge = normal.sensitivity(self._two_wins)
        by_win = moves.on_wins(normal.law, moves.win) + moves.on_wins(just_won)
        return moves.pull_back(by_edge, by_win)
