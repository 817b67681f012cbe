"""Estimating a policy's metrics by simulation, and saying what the simulation cannot tell.

Most metrics come from one *long run*, in which a few networks settle and are then measured. *Short
runs* play many networks from an all-idle start. They give `c_cold`, and in a scenario with
`round_slots` they give the metrics of such rounds.

A metric is *censored* if a wait behind it outlasted the run, so that only a lower bound is known.
The result is *unsettled* if the networks may not have reached their steady state.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from macmem_env.metrics.definitions import GROUP_KEYS, MetricDefinition
from macmem_env.metrics.intervals import Estimate, estimate, user_shares
from macmem_env.metrics.ratios import definitions_of
from macmem_env.metrics.result import Metrics, divisor_note, windows_of
from macmem_env.metrics.tally import Totals, delay_tail_of
from macmem_env.policies.base import Policy
from macmem_env.policies.bound import delay_bound
from macmem_env.policies.protocol import is_protocol
from macmem_env.policies.runner import Team, groups_of
from macmem_env.runtime.progress import ReportProgress, progress_task
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.base import Simulator
from macmem_env.simulation.drift import Drift
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import LongRun, SimulationPlan
from macmem_env.simulation.user_tallies import N_POOLS, UserTallies, sum_into_pools
from macmem_env.symbols import Array

_ALL_USERS = slice(None)
_ACCESS_KEYS = {"access_delay", "access_delay_time"}
_MIN_SLOTS = 2  # measured, in each network
_RETRY_FACTOR = 8  # a default run that proves too short is made this much longer, once
_ROUNDS_FACTOR = 4  # rounds give most metrics, so they get this many times the slots of `c_cold`
_MIN_NORMAL_SLOTS = 20  # a network with fewer is taken to be jammed by critical traffic


def simulate(
    policy: Policy, scenario: Scenario, options: EvaluationOptions, effort: float = 1
) -> Metrics:
    """Every metric with its 95% interval.

    About `options.slots` slots are measured over all networks. If that is None, it is `effort`
    times the default number.
    """
    definitions = definitions_of(scenario)
    plan = SimulationPlan(policy, scenario, options)
    groups = groups_of(scenario, policy) if scenario.groups else []
    user_sets = [_ALL_USERS, *(group.users for group in groups)]

    with progress_task(f"simulating {policy.name}") as report:
        long_run, slots = _play_long_run(plan, options.slots, effort, report)
        simulator = long_run.simulator
        has_rounds = bool(scenario.round_slots) and not plan.live
        if has_rounds:
            tallies = _play_rounds(plan, slots, user_sets)
        else:
            tallies = [UserTallies.of(simulator, users) for users in user_sets]
        c_cold = _cold_throughput(plan, scenario, slots, template=tallies[0].totals)

    estimates_of = _round_estimates if has_rounds else _steady_estimates
    estimates_by_set = []
    for users, user_tallies in zip(user_sets, tallies, strict=True):
        estimates_by_set.append(estimates_of(scenario, user_tallies, long_run, users))
    estimates = estimates_by_set[0]
    group_estimates = estimates_by_set[1:]

    overall = tallies[0]
    endless = math.isinf(estimates["d_crit"].value)
    estimates["c_cold"] = c_cold
    estimates["d_max"] = _worst_delay(policy, scenario, overall.max_delay, endless=endless)
    censored = _censored_keys(estimates, definitions)
    users_may_differ = policy.uses_identities or scenario.conflict_graph
    shares = user_shares(overall.totals) if users_may_differ else []

    return Metrics.of(
        {key: metric.value for key, metric in estimates.items()},
        method="simulate",
        ci95={key: (metric.low, metric.high) for key, metric in estimates.items()},
        censored=censored,
        unsettled=long_run.unsettled,
        note="; ".join(_notes(scenario, long_run, estimates, censored)),
        groups=tuple(map(_group_summary, groups, group_estimates)),
        shares=tuple(share.value for share in shares),
        share_intervals=tuple((share.low, share.high) for share in shares),
        delays=overall.delay_distribution(endless=endless),
        tail=delay_tail_of(scenario, overall.totals, censored=endless),
    )


def _play_long_run(
    plan: SimulationPlan, total_slots: int | None, effort: float, report: ReportProgress
) -> tuple[LongRun, int]:
    """The long run, and the slots that were asked of it for each of the default networks."""
    if total_slots is not None:
        slots = max(total_slots // plan.n_networks, _MIN_SLOTS)
        n_networks = plan.networks_for(total_slots)
        if n_networks > plan.n_networks:  # that is quicker, but each plays for less long
            long_run = plan.long_run(total_slots // n_networks, report, n_networks)
            if not _was_too_short(long_run, live=plan.live):
                return long_run, slots
        return plan.long_run(slots, report), slots

    slots = max(min(int(plan.default_slots * effort), plan.max_slots), _MIN_SLOTS)
    long_run = plan.long_run(slots, report)

    more_slots = min(_RETRY_FACTOR * slots, plan.max_slots)
    if more_slots > long_run.slots and _longer_run_may_help(long_run.simulator):
        return plan.long_run(more_slots, report), more_slots
    return long_run, slots


def _was_too_short(long_run: LongRun, *, live: bool) -> bool:
    """Whether the networks did not settle, or a wait or a live message outlasted the run."""
    simulator = long_run.simulator
    has_open_message = live and simulator.unfinished.any()
    return bool(long_run.unsettled or has_open_message or _is_starved(simulator, _ALL_USERS))


def _longer_run_may_help(simulator: Simulator) -> bool:
    """Whether a user waited too long for this run, in networks that are not jammed for good."""
    normal_slots = simulator.records.networks["normal_slots"]
    jammed = simulator.unfinished.any() or normal_slots.min() < _MIN_NORMAL_SLOTS
    return not jammed and _is_starved(simulator, _ALL_USERS)


def _is_starved(simulator: Simulator, users: slice) -> bool:
    """Whether any of these users has had no success for half of the measured slots."""
    waits = simulator.records.waits()[:, users]
    normal_slots = simulator.records.networks["normal_slots"][:, None]
    return bool((2 * waits >= normal_slots).any())


def _play_rounds(plan: SimulationPlan, slots: int, user_sets: list[slice]) -> list[UserTallies]:
    """The tallies of each set of users over many rounds, each of which ends in a critical phase."""

    def read(simulator: Simulator) -> list[UserTallies]:
        return [UserTallies.of(simulator, users).in_pools() for users in user_sets]

    batches = plan.short_runs(_ROUNDS_FACTOR * slots, read, rounds=True)
    tallies = next(batches)
    for batch in batches:
        tallies = [so_far + more for so_far, more in zip(tallies, batch, strict=True)]
    return tallies


def _cold_throughput(
    plan: SimulationPlan, scenario: Scenario, slots: int, template: Totals
) -> Estimate:
    """`c_cold`, which is `c_norm` of the short runs. `template` shows which tallies there are."""

    def read(simulator: Simulator) -> tuple[Array, Array]:
        records = simulator.records
        successes = records.users["successes"].sum(axis=1)
        most_successes = records.networks["normal_slots"] * records.max_sum_rate
        return sum_into_pools(successes), sum_into_pools(most_successes)

    # Reading every tally would take longer than playing, so all others stay 0.
    totals = {name: np.zeros((N_POOLS, *values.shape[1:])) for name, values in template.items()}
    for successes, most_successes in plan.short_runs(slots, read):
        totals["successes"] += successes
        totals["normal_slots"] += most_successes
    return estimate(scenario, totals)["c_norm"]


def _steady_estimates(
    scenario: Scenario, tallies: UserTallies, long_run: LongRun, users: slice
) -> dict[str, Estimate]:
    """The metrics of these users from their `tallies` in the long run."""
    estimates = tallies.estimates(scenario)
    if _is_starved(long_run.simulator, users):
        for key in _ACCESS_KEYS & estimates.keys():
            estimates[key] = Estimate.at_least(estimates[key].low)
    if long_run.unsettled:
        definitions = definitions_of(scenario)
        return {
            key: _widened(definitions[key], metric, long_run.drift)
            for key, metric in estimates.items()
        }
    return estimates


def _round_estimates(
    scenario: Scenario, tallies: UserTallies, long_run: LongRun, users: slice
) -> dict[str, Estimate]:
    """The metrics of these users from their `tallies` in rounds.

    A round is too short for waits and for windows of fairness, so those come from the long run.
    """
    estimates = tallies.estimates(scenario)
    steady = _steady_estimates(scenario, UserTallies.of(long_run.simulator, users), long_run, users)
    for key in (*_ACCESS_KEYS & steady.keys(), *windows_of(scenario)):
        estimates[key] = steady[key]
    return estimates


def _widened(definition: MetricDefinition, metric: Estimate, drift: Drift | None) -> Estimate:
    """The interval of an unsettled metric. It spans all possible values, except that a metric which
    is drifting is assumed not to turn back."""
    if not math.isfinite(metric.value):
        return metric

    low, high = definition.bounds
    if drift is not None and drift.quantity == definition.key:
        if drift.change > 0:
            low = metric.low
        else:
            high = metric.high
    return Estimate(metric.value, low, high)


def _worst_delay(
    policy: Policy, scenario: Scenario, largest_seen: float, *, endless: bool
) -> Estimate:
    """`d_max`. Its interval reaches from the largest delay seen to a proven bound, if any."""
    if endless:
        return Estimate(math.inf, low=largest_seen, high=math.inf)
    if is_protocol(policy) and not scenario.departures():
        return Estimate(largest_seen, low=largest_seen, high=delay_bound(policy))
    return Estimate(largest_seen, low=largest_seen, high=math.inf)


def _censored_keys(
    estimates: dict[str, Estimate], definitions: dict[str, MetricDefinition]
) -> tuple[str, ...]:
    """The delays and waits of which only a lower bound is known."""
    infinite = [key for key, metric in estimates.items() if math.isinf(metric.value)]
    return tuple(sorted(key for key in infinite if _can_be_censored(definitions[key])))


def _can_be_censored(definition: MetricDefinition) -> bool:
    """A run can end amid a critical message, or amid a user's wait for a success."""
    is_duration = definition.unit in ("slots", "time")
    is_critical_delay = definition.topic == "critical delay" and is_duration
    return is_critical_delay or definition.key in _ACCESS_KEYS


def _notes(
    scenario: Scenario, long_run: LongRun, estimates: dict[str, Estimate], censored: tuple[str, ...]
) -> Iterator[str]:
    """What a reader of the metrics should know about this simulation."""
    warm_up = f"{long_run.warm_up_slots:,} slots"
    if long_run.unsettled:
        if long_run.drift:
            reason = f"{long_run.drift.quantity} was still drifting after {warm_up}"
        else:
            reason = f"{long_run.slow_process} needs more than the {warm_up} that were affordable"
        yield f"it has not settled: {reason}, so no interval holds for the steady state"
    elif long_run.warm_up_extended:
        yield f"it kept drifting, so networks first got {warm_up}"

    if censored:
        yield f"censored: {', '.join(censored)}, since waits outlasted the simulation"

    if note := divisor_note(scenario):
        yield note

    for key, window in windows_of(scenario).items():
        if math.isnan(estimates[key].value) and estimates["c_norm"].value > 0:
            yield f"{key} is undefined: its window of {window:,} slots outlasts the simulation"

    was_quiet = not any(long_run.simulator.scenario.level_rates) and any(scenario.level_rates)
    for key, ratio in scenario.ratios.items():
        if math.isnan(estimates[key].value):
            hint = " without critical traffic, which live=True adds" if was_quiet else ""
            yield f"{key} is undefined: no {ratio.denominator!r} was counted{hint}"


def _group_summary(group: Team, estimates: dict[str, Estimate]) -> dict[str, Any]:
    """One entry of `Metrics.groups`."""
    values = {key: estimates[key].value for key in GROUP_KEYS}
    intervals = {key: (estimates[key].low, estimates[key].high) for key in GROUP_KEYS}
    return {"policy": group.policy.name, "users": group.size, **values, "ci95": intervals}
