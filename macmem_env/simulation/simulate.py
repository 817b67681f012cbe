"""Estimating metrics, and what a simulation can honestly claim."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np

from macmem_env.metrics.definitions import GROUP_KEYS, definition_of
from macmem_env.metrics.intervals import Estimate, estimate
from macmem_env.metrics.result import DelayDistribution, Metrics, windows_of
from macmem_env.metrics.tails import Tail
from macmem_env.metrics.tally import Totals
from macmem_env.policies.base import Policy
from macmem_env.policies.bound import delay_bound
from macmem_env.policies.protocol import is_protocol
from macmem_env.policies.runner import Team, groups_of
from macmem_env.runtime.progress import progress_task
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.base import Simulator
from macmem_env.simulation.drift import Drift
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import LongRun, SimulationPlan
from macmem_env.symbols import Array

_LONGER = 8  # a default run that proves too short is made this much longer, once
_POOLS = 64  # into which short runs are gathered, so that memory does not grow with their number


@dataclass
class _Sample:
    """What one or more simulators saw of each chosen set of users."""

    totals: list[Totals]
    unfinished: Array  # messages, by set of users and by level
    worst: float
    delays: Array

    @classmethod
    def of(cls, simulator: Simulator, sets: list[slice]) -> "_Sample":
        users = simulator.records.users
        open_ = simulator.unfinished
        levels = range(1, simulator.scenario.priorities + 1)
        by_level = [open_ * (np.maximum(users["level"], 1) == level) for level in levels]
        totals = [simulator.totals(chosen) for chosen in sets]
        unfinished = np.array([[own[:, chosen].sum() for own in by_level] for chosen in sets])
        worst = (
            float(users["max_delay"].max()) if users["messages"].any() or open_.any() else math.nan
        )
        return cls(totals, unfinished, worst, simulator.records.delays.copy())

    def __add__(self, other: "_Sample") -> "_Sample":
        pairs = zip(self.totals, other.totals, strict=True)
        totals = [{name: own[name] + its[name] for name in own} for own, its in pairs]
        worst = float(np.fmax(self.worst, other.worst))
        delays = self.delays + other.delays
        return _Sample(totals, self.unfinished + other.unfinished, worst, delays)


def simulate(
    policy: Policy, scenario: Scenario, options: EvaluationOptions, effort: float = 1
) -> Metrics:
    """Every metric with its interval, from about `options.slots` measured slots over all networks,
    or else from `effort` times the usual number."""
    runs = SimulationPlan(policy, scenario, options)
    slots = options.slots
    groups = groups_of(scenario, policy) if scenario.groups else []
    sets = [slice(None), *(team.users for team in groups)]
    usual = min(int(runs.usual * effort), runs.affordable)
    length = usual if slots is None else slots // runs.count
    with progress_task(f"simulating {policy.name}") as report:
        length = max(length, 2)
        long = runs.long(length, report)
        longer = min(_LONGER * length, runs.affordable)
        if slots is None and longer > long.slots and _is_too_short(long):
            length = longer
            long = runs.long(length, report)
        phases = steady = _Sample.of(long.simulator, sets)
        if scenario.round_slots and not runs.live:
            phases = reduce(add, runs.short(4 * length, partial(_pooled, sets), rounds=True))
        won, played = reduce(add, runs.short(length, _successes_and_slots))

    def estimates_for(index: int) -> dict[str, Estimate]:
        found = _estimates(scenario, steady, index)
        if _starves(long.simulator, sets[index]):
            found["access_delay"] = Estimate.at_least(found["access_delay"].low)
        if long.unsettled:
            found = {key: _left_open(key, own, long.drift) for key, own in found.items()}
        if phases is steady:
            return found
        lasting = ("access_delay", *windows_of(scenario))  # a round is too short for these
        return _estimates(scenario, phases, index) | {key: found[key] for key in lasting}

    found = estimates_for(0)
    blank = {name: np.zeros((_POOLS, *own.shape[1:])) for name, own in steady.totals[0].items()}
    found["c_cold"] = estimate(scenario, blank | {"successes": won, "normal": played})["c_norm"]
    endless = math.isinf(found["d_crit"].value)
    ceiling = math.inf if endless else _worst_possible(policy, scenario)
    found["d_max"] = Estimate(math.inf if endless else phases.worst, phases.worst, ceiling)
    waits = [key for key in found if key.startswith("d_") or key == "access_delay"]
    censored = tuple(sorted(key for key in waits if math.isinf(found[key].value)))
    return Metrics.of(
        {key: figure.value for key, figure in found.items()},
        method="simulate",
        ci95={key: (figure.low, figure.high) for key, figure in found.items()},
        censored=censored,
        unsettled=long.unsettled,
        note="; ".join(_notes(scenario, long, found, censored)),
        groups=tuple(_group(team, estimates_for(i)) for i, team in enumerate(groups, 1)),
        shares=_shares(long.simulator) if policy.uses_identities else (),
        delays=_delays(phases, endless),
        tail=Tail(phases.totals[0]["delay_fourth_power"], phases.totals[0]["messages"], endless),
    )


def _is_too_short(long: LongRun) -> bool:
    """Whether a longer run may end the waits that this one could not."""
    simulator = long.simulator
    jammed = simulator.unfinished.any() or simulator.records.networks["normal"].min() < 20
    return not jammed and _starves(simulator, slice(None))


def _starves(simulator: Simulator, chosen: slice) -> bool:
    records = simulator.records
    return bool((2 * records.waits()[:, chosen] >= records.networks["normal"][:, None]).any())


def _left_open(key: str, own: Estimate, drift: Drift | None) -> Estimate:
    """What can be said of the long run before it has come. What drifts goes on as it does."""
    if not math.isfinite(own.value):
        return own
    change = drift.change if drift and drift.figure == key else 0
    low = own.low if change > 0 else 0.0
    high = own.high if change < 0 else definition_of(key).bounds[1]
    return Estimate(own.value, low, high)


def _in_pools(values: Array) -> Array:
    return np.add.reduceat(values, np.arange(_POOLS) * len(values) // _POOLS, dtype=np.float64)


def _pooled(sets: list[slice], simulator: Simulator) -> _Sample:
    sample = _Sample.of(simulator, sets)
    for totals in sample.totals:
        totals |= {name: _in_pools(values) for name, values in totals.items()}
    return sample


def _successes_and_slots(simulator: Simulator) -> Array:
    records = simulator.records
    successes = records.users["successes"]
    slots = records.networks["normal"] * records.channels.shape[1]
    return np.stack([_in_pools(successes).sum(axis=1), _in_pools(slots)])


def _estimates(scenario: Scenario, sample: _Sample, index: int) -> dict[str, Estimate]:
    totals = sample.totals[index]
    unfinished = sample.unfinished[index]
    found = estimate(scenario, totals)
    if unfinished.any():
        seen = totals["lost"].sum() / (totals["messages"].sum() + unfinished.sum())
        found["d_crit"] = Estimate.at_least(float(seen))
    for level in np.flatnonzero(unfinished) if scenario.priorities > 1 else ():
        lost, messages = (totals[name][:, level].sum() for name in ("level_lost", "level_messages"))
        seen = lost / (messages + unfinished[level])
        found[f"d_crit_{level + 1}"] = Estimate.at_least(float(seen))
    return found


def _worst_possible(policy: Policy, scenario: Scenario) -> float:
    if is_protocol(policy) and not scenario.departures():
        return delay_bound(policy)
    return math.inf


def _notes(
    scenario: Scenario, long: LongRun, found: dict[str, Estimate], censored: tuple[str, ...]
) -> Iterator[str]:
    if long.drift:
        still = f"{long.drift.figure} was still drifting after {long.warm_up:,} slots"
        yield f"it has not settled: {still}, so no interval holds for the steady state"
    elif long.too_short:
        needs = f"{long.too_short} needs more than the {long.warm_up:,} slots that were affordable"
        yield f"it has not settled: {needs}, so no interval holds for the steady state"
    elif long.waited:
        yield f"it kept drifting, so networks first got {long.warm_up:,} slots"
    if censored:
        yield f"censored: {', '.join(censored)}, since waits outlasted the simulation"
    for key, window in windows_of(scenario).items():
        if math.isnan(found[key].value) and found["c_norm"].value > 0:
            yield f"{key} is undefined: its window of {window:,} slots outlasts the simulation"


def _group(team: Team, found: dict[str, Estimate]) -> dict[str, Any]:
    figures = {key: found[key].value for key in GROUP_KEYS}
    ends = {key: (found[key].low, found[key].high) for key in GROUP_KEYS}
    return {"policy": team.policy.name, "users": team.size, **figures, "ci95": ends}


def _shares(simulator: Simulator) -> tuple[float, ...]:
    records = simulator.records
    slots = max(records.networks["normal"].sum(), 1) * records.channels.shape[1]
    return tuple((records.users["successes"].sum(axis=0) / slots).tolist())


def _delays(sample: _Sample, endless: bool) -> DelayDistribution | None:
    counts = sample.delays[:-1]
    beyond = sample.delays[-1] + sample.unfinished[0].sum()
    total = counts.sum() + beyond
    listed = counts[: max(len(np.trim_zeros(counts, "b")), 1)]
    return DelayDistribution(listed / total, float(beyond / total), endless) if total else None
