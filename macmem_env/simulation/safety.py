"""Safety metrics: faults of a network in use, or after a disturbance, that long-run means hide.

They are taken over a *window* of `ROUNDS` rounds. `metrics.definitions` says what each one means.
"""

import math
from dataclasses import dataclass

import numpy as np

from macmem_env.channel.stages import add_packets
from macmem_env.metrics.intervals import Estimate, jackknife
from macmem_env.metrics.tails import Tail
from macmem_env.metrics.tally import Totals, delay_tail_of, metrics_from_totals, pooled
from macmem_env.metrics.units import throughput_key
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.base import Simulator
from macmem_env.simulation.plan import SimulationPlan
from macmem_env.symbols import Array

ROUNDS = 100

# So many networks tell a clear case over a window of so many slots. A shorter window takes more
# networks. A longer one has more users, and so gains less from effort.
_BASE_NETWORKS = 32
_BASE_WINDOW = 10_000

_WINDOWS_PER_RUN = 4  # before the disturbances
_UPSET_FACTOR = 8  # more networks where that is cheap: a lock-out may follow one upset in hundreds
_BACKLOG = 10  # packets in each queue after a scramble or an upset, as far as they fit
_LASTING_NETWORKS = 8  # for `lasting_shares`
_QUICK_USERS = 64  # over all networks of `quick_fairness`


@dataclass(frozen=True)
class SafetyMetrics:
    """The result of `measure_safety`.

    Attributes:
        in_use: The metrics of the undisturbed network.
        recovery: `c_norm`, `share_ratio` and `wait_tail` after each disturbance, by its name, and
            `throughput` if slots differ in length.
        messages: The tail of the delays of the critical messages that arrived.
    """

    in_use: dict[str, Estimate]
    recovery: dict[str, dict[str, Estimate]]
    messages: Tail


def safety_window(plan: SimulationPlan) -> int:
    """The slots of `ROUNDS` rounds, or fewer in a very large network."""
    return min(ROUNDS * plan.scenario.round_length, plan.max_slots // _WINDOWS_PER_RUN)


def measure_safety(plan: SimulationPlan, window: int, effort: float = 1) -> SafetyMetrics:
    """Measure the safety metrics in windows of `window` slots. More `effort` means more networks.

    The same networks play five windows in turn:

    - one from a cold start under live traffic, for `c_early`;
    - two more, for `wait_tail`, `turn` and the delays of messages;
    - one without events, for `share_ratio`, `share_lasting` and `quiet_turn`;
    - one in which a user restarts.

    The scramble and the upset each have networks of their own, which play one window.
    """
    n_networks, n_upsets = _network_counts(plan, window, effort)
    scenario = plan.scenario
    round_slots = max(window // ROUNDS, 1)

    simulator = plan.simulator(n_networks)
    early = simulator.measure(window)
    later = simulator.measure(2 * window)
    quiet, share_lasting = _measure_quiet(simulator, window)
    in_use = {
        "c_early": _throughput_and_sharing(early, scenario)[throughput_key(scenario)],
        "share_ratio": _throughput_and_sharing(quiet, scenario)["share_ratio"],
        "share_lasting": share_lasting,
        "wait_tail": Estimate(*_wait_tail(later).norm()),
        "turn": jackknife(_mean_turn, later)["turn"],
        "quiet_turn": jackknife(_mean_turn, quiet)["turn"],
    }

    restarted = _measure_restart(simulator, window, round_slots)
    scrambled = _measure_scramble(plan.simulator(n_networks), window, round_slots, upset=False)
    upset = _measure_scramble(plan.simulator(n_upsets), window, round_slots, upset=True)
    recovery = {
        "restart": _recovery_metrics(restarted, scenario),
        "scramble": _recovery_metrics(scrambled, scenario),
        "upset": _recovery_metrics(upset, scenario),
    }
    return SafetyMetrics(in_use, recovery, messages=delay_tail_of(scenario, later))


def lasting_shares(plan: SimulationPlan) -> Estimate:
    """`share_lasting` alone, from so few networks that only a wide gap is clear."""
    window = safety_window(plan)
    simulator = plan.simulator(_LASTING_NETWORKS)
    simulator.run(window // 2)  # the warm-up

    _, share_lasting = _measure_quiet(simulator, window)
    return share_lasting


def quick_fairness(plan: SimulationPlan) -> dict[str, float]:
    """`c_norm` and `share_lasting` without events, from too few networks for an interval."""
    window = safety_window(plan)
    simulator = plan.simulator(max(_QUICK_USERS // plan.scenario.n_users, 2))
    simulator.run(window // 3)  # the warm-up

    totals, share_lasting = _measure_quiet(simulator, window)
    c_norm = _throughput_and_sharing(totals, plan.scenario)["c_norm"]
    return {"c_norm": c_norm.value, "share_lasting": share_lasting.value}


def point_metrics(simulator: Simulator) -> dict[str, float]:
    """Every metric that a simulator's tallies give, with `turn` and the tails, but no intervals."""
    totals = pooled(simulator.totals())
    ratios = metrics_from_totals(simulator.scenario, totals) | _mean_turn(totals)
    metrics = {key: float(value) for key, value in ratios.items()}

    as_one_network = {name: total[None] for name, total in totals.items()}
    metrics["wait_tail"], _, _ = _wait_tail(as_one_network).norm()
    metrics["delay_tail"], _, _ = delay_tail_of(simulator.scenario, as_one_network).norm()
    return metrics


def _network_counts(plan: SimulationPlan, window: int, effort: float) -> tuple[int, int]:
    """The number of networks for most windows, and the number for the upset."""
    min_networks = min(plan.n_networks, _BASE_NETWORKS)
    affordable = plan.n_networks * plan.max_slots // (_WINDOWS_PER_RUN * window)
    max_networks = max(affordable, min_networks)
    wanted = int(min_networks * max(effort, 1) * _BASE_WINDOW / window)
    n_networks = min(max(wanted, min_networks), max_networks)

    is_cheap = plan.table is not None or plan.lstm is not None
    if is_cheap and effort > 1:
        return n_networks, min(_UPSET_FACTOR * n_networks, max_networks)
    return n_networks, n_networks


def _measure_quiet(simulator: Simulator, window: int) -> tuple[Totals, Estimate]:
    """The tallies of a window without events, and its `share_lasting`."""
    scenario = simulator.scenario
    simulator.stop_events()
    simulator.clear(window)

    simulator.run(window // 2)
    first_half = simulator.totals()["successes_by_user"][:, : scenario.n_agents]
    simulator.run(window - window // 2)
    totals = simulator.totals()
    second_half = totals["successes_by_user"][:, : scenario.n_agents] - first_half

    # Over fewer rounds than usual, single users would be too noisy, so several are compared.
    shortening = ROUNDS * scenario.round_length / window
    n_compared = math.ceil(min(shortening**2, scenario.n_agents / 4))
    return totals, _share_lasting(first_half, second_half, n_compared)


def _measure_restart(simulator: Simulator, window: int, round_slots: int) -> Totals:
    """The tallies of a window in whose first round one agent of each network restarts.

    It does so at a random slot, since a fixed one might fall in step with a periodic protocol.
    """
    scenario = simulator.scenario
    upper_ends = [[round_slots], [scenario.n_agents]]
    times, users = simulator.rng.integers(upper_ends, size=(2, simulator.n_networks))
    restarts = np.arange(scenario.n_users) == users[:, None]

    simulator.clear(window)
    played = 0
    for time in np.unique(times).tolist():
        simulator.run(time - played)
        played = time
        is_due = times == time
        simulator.forget(restarts & is_due[:, None])
    simulator.run(window - played)
    return simulator.totals()


def _measure_scramble(
    simulator: Simulator, window: int, round_slots: int, *, upset: bool
) -> Totals:
    """The tallies of a window without events, after random histories of up to a round.

    Queues begin with a backlog, as after an outage. A policy that suits a light load may never get
    out of the collisions that follow.
    """
    simulator.stop_events()
    simulator.scramble(round_slots, upset=upset)
    if simulator.scenario.arrival_rate is not None:
        add_packets(simulator.records, _BACKLOG)
    return simulator.measure(window)


def _recovery_metrics(totals: Totals, scenario: Scenario) -> dict[str, Estimate]:
    metrics = _throughput_and_sharing(totals, scenario)
    metrics["wait_tail"] = Estimate(*_wait_tail(totals).norm())
    return metrics


def _throughput_and_sharing(totals: Totals, scenario: Scenario) -> dict[str, Estimate]:
    """The throughputs and `share_ratio`. Where nobody succeeds, as in a jam, all are 0."""

    def ratios(sums: Totals) -> dict[str, Array]:
        metrics = {"c_norm": sums["successes"] / np.maximum(sums["normal_slots"], 1)}
        if scenario.is_timed:
            metrics["throughput"] = np.nan_to_num(sums["useful_time"] / sums["normal_time"])
        return metrics | {"share_ratio": sums["fewest"] / np.maximum(sums["most"], 1)}

    successes = totals["successes_by_user"][:, : scenario.n_agents]
    extremes = {"fewest": successes.min(axis=1), "most": successes.max(axis=1)}
    estimates = jackknife(ratios, totals | extremes)
    return {key: _at_most_one(metric) for key, metric in estimates.items()}


def _share_lasting(first_half: Array, second_half: Array, n_compared: int) -> Estimate:
    """The later successes of the users who were last at first, over those of the users who led.

    Luck does not carry over, so it is near 1 unless some users are favoured. Both halves are the
    successes of (networks, agents).
    """

    def ratio(sums: Totals) -> dict[str, Array]:
        return {"ratio": sums["last"] / np.maximum(sums["leading"], 1)}

    ranking = first_half.argsort(axis=1, kind="stable")
    ranked = np.take_along_axis(second_half, ranking, axis=1)
    extremes = {
        "last": ranked[:, :n_compared].sum(axis=1),
        "leading": ranked[:, -n_compared:].sum(axis=1),
    }
    return _at_most_one(jackknife(ratio, extremes)["ratio"])


def _at_most_one(metric: Estimate) -> Estimate:
    return Estimate(min(metric.value, 1.0), min(metric.low, 1.0), min(metric.high, 1.0))


def _mean_turn(totals: Totals) -> dict[str, Array]:
    """`turn`, which is undefined unless several users succeed."""
    n_winners = np.count_nonzero(totals["successes_by_user"], axis=-1)
    turn = totals["contested_successes"] / np.maximum(totals["turns"], 1)
    return {"turn": np.where(n_winners > 1, turn, np.nan)}


def _wait_tail(totals: Totals) -> Tail:
    return Tail(totals["waits_fourth"], totals["waits_seen"])
