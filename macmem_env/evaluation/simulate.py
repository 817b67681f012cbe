"""Estimating metrics: which runs to make, and what they can honestly claim."""

import math
from typing import Any, NamedTuple

import numpy as np

from macmem_env.channel import state
from macmem_env.evaluation.batched import BatchedSimulator
from macmem_env.evaluation.compiled import CompiledSimulator
from macmem_env.evaluation.intervals import Estimate, estimate
from macmem_env.evaluation.metrics import COLD_SLOTS, GROUP_KEYS, DelayDistribution, Metrics
from macmem_env.evaluation.tally import totals_of
from macmem_env.policies.base import Policy
from macmem_env.policies.machine import lower
from macmem_env.policies.population import Team, teams_of
from macmem_env.policies.protocol import Protocol
from macmem_env.scenario import Scenario

Simulator = CompiledSimulator | BatchedSimulator

_PILOT_PROBES = 2


class _Effort(NamedTuple):
    """The default size of a simulation. Where the caps bind, long waits come out censored."""

    users: int  # over all networks of the long run
    networks: tuple[int, int]  # the fewest and the most
    fair_waits: int  # the measured length of each network
    fewest_slots: int
    most_slots: int
    user_slots: int  # the most, over all networks
    most_probes: int
    short_user_slots: int  # for `c_cold` and for rounds


_COMPILED = _Effort(6400, (8, 32), 200, 200_000, 10**8, 4 * 10**9, 4096, 4 * 10**6)
_BATCHED = _Effort(1280, (16, 128), 80, 10_000, 200_000, 10**9, 256, 10**6)


def simulate(
    policy: Policy, scenario: Scenario, seed: int, slots: int | None, threads: int
) -> Metrics:
    """Every metric with its interval, from about `slots` measured slots over all networks."""
    runs = _Runs(policy, scenario, np.random.default_rng(seed), threads)
    long = runs.long(slots)
    phases = runs.rounds(scenario.round_slots) if scenario.round_slots else long

    def estimates_for(users: slice) -> dict[str, Estimate]:
        found = _estimates(scenario, phases, users)
        if phases is not long:  # a round is too short to hold a user's whole wait
            found["access_delay"] = _estimates(scenario, long, users)["access_delay"]
        return found

    found = estimates_for(slice(None))
    found["c_cold"] = _estimates(scenario, runs.cold(), slice(None))["c_norm"]
    seen = float(phases.users["worst"].max()) if phases.users["messages"].any() else math.nan
    endless = math.isinf(found["d_crit"].value)
    found["d_max"] = Estimate(math.inf if endless else seen, seen, math.inf)
    waits = ("d_crit", "d_max", "access_delay")
    return Metrics.of(
        {key: figure.value for key, figure in found.items()},
        method="simulate",
        ci95={key: (figure.low, figure.high) for key, figure in found.items()},
        censored=tuple(key for key in waits if math.isinf(found[key].value)),
        groups=tuple(_group(t, estimates_for(t.users)) for t in runs.teams if scenario.groups),
        delays=_delays(phases, endless),
    )


class _Runs:
    """Chooses the simulator and the size of each run."""

    def __init__(
        self, policy: Policy, scenario: Scenario, rng: np.random.Generator, threads: int
    ) -> None:
        self.teams = teams_of(scenario, policy)
        self._rng, self._threads = rng, threads
        # Where messages overlap or follow a custom law they arrive as in the environment.
        # Otherwise the normal phase runs undisturbed, and critical phases branch off from it.
        overlapping = scenario.max_critical > 1 or scenario.traffic is not None
        self._probed = not overlapping or scenario.round_slots is not None
        quiet = scenario.replace(critical_rate=0, round_slots=None)
        self._scenario = quiet if self._probed else scenario
        self._machine = None
        if isinstance(policy, Protocol) and not scenario.departures():
            self._machine = lower(policy, scenario.alphabet)
        self._effort = effort = _COMPILED if self._machine else _BATCHED
        n_users = scenario.n_users
        self._count = min(max(effort.users // n_users, effort.networks[0]), effort.networks[1])
        self._affordable = min(effort.user_slots // (self._count * n_users), effort.most_slots)
        needed = int(1000 + 100 * n_users * scenario.message_length.mean)
        self._patience = min(needed, 2 * self._affordable)

    def long(self, slots: int | None) -> Simulator:
        """The long-run regime. A run starts with an unmeasured half of its measured length."""
        n_users, effort, count = self._scenario.n_users, self._effort, self._count
        wanted = max(effort.fewest_slots, int(effort.fair_waits * self._scenario.fair_wait))
        window = min(wanted, self._affordable) if slots is None else max(slots // count, 2)
        simulator = self._simulator(count)
        spent = simulator.run(window // 2, _PILOT_PROBES * self._probed, self._patience)
        # As many probes as cost the time of the run itself, and the same number in each network.
        probes = min(max(window * _PILOT_PROBES // (spent + 2 * n_users), 2), effort.most_probes)
        state.clear_tallies(simulator.networks, simulator.users)
        simulator.delays[:] = simulator.unfinished[:] = 0
        simulator.run(window, probes * self._probed, self._patience)
        if not self._probed:
            users = simulator.users
            simulator.unfinished += (users["remaining"] > 0) & (users["delay"] >= window // 2)
        return simulator

    def rounds(self, normal_slots: int) -> Simulator:
        """Many short runs from an all-idle start, each closed by one critical phase."""
        simulator = self._simulator(self._short_runs(normal_slots))
        simulator.run(normal_slots, 1, self._patience)
        return simulator

    def cold(self) -> Simulator:
        simulator = self._simulator(self._short_runs(COLD_SLOTS))
        simulator.run(COLD_SLOTS)
        return simulator

    def _short_runs(self, slots: int) -> int:
        user_slots = self._effort.short_user_slots
        return min(max(user_slots // (slots * self._scenario.n_users), 64), 10_000)

    def _simulator(self, n_networks: int) -> Simulator:
        rng = self._rng.spawn(1)[0]
        if self._machine:
            return CompiledSimulator(self._machine, self._scenario, n_networks, rng, self._threads)
        return BatchedSimulator(self.teams, self._scenario, n_networks, rng)


def _estimates(scenario: Scenario, simulator: Simulator, chosen: slice) -> dict[str, Estimate]:
    networks, users = simulator.networks, simulator.users[:, chosen]
    found = estimate(scenario, totals_of(networks, users))
    if simulator.unfinished[:, chosen].any():
        found["d_crit"] = found["d_crit"].censored()
    if (2 * state.waits(networks, users) >= networks["normal"][:, None]).any():
        found["access_delay"] = found["access_delay"].censored()
    return found


def _group(team: Team, found: dict[str, Estimate]) -> dict[str, Any]:
    return {
        "policy": team.policy.name,
        "users": team.size,
        **{key: found[key].value for key in GROUP_KEYS},
        "ci95": {key: (found[key].low, found[key].high) for key in GROUP_KEYS},
    }


def _delays(simulator: Simulator, endless: bool) -> DelayDistribution | None:
    counts, beyond = simulator.delays[:-1], simulator.delays[-1] + simulator.unfinished.sum()
    total = counts.sum() + beyond
    listed = counts[: max(len(np.trim_zeros(counts, "b")), 1)]
    return DelayDistribution(listed / total, float(beyond / total), endless) if total else None
