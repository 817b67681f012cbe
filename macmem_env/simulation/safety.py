"""Figures of a network in use, and after a disturbance, that means over the long run can hide."""

import math
from dataclasses import astuple, dataclass

import numpy as np

from macmem_env.metrics.intervals import Estimate, jackknife
from macmem_env.metrics.tails import Tail
from macmem_env.metrics.tally import Totals, metrics_from_totals, pooled
from macmem_env.simulation.base import Simulator
from macmem_env.simulation.plan import SimulationPlan
from macmem_env.symbols import Array

ROUNDS = 100
# So many networks tell a clear case over so long a stretch. A shorter one takes more, and a longer
# one, which has more users, gains less from effort.
_NETWORKS = 32
_USUAL_STRETCH = 10_000
_FEW_NETWORKS = 8
_GLANCED_USERS = 64
_MORE_UPSETS = 8  # where that is cheap, since a lock-out may follow only one in hundreds


@dataclass(frozen=True)
class SafetyMetrics:
    """What `measure_safety` found.

    Attributes:
        figures: Those of the network in use.
        recovery: `c_norm`, `share_ratio` and `wait_tail` after each disturbance.
        messages: The lost slots of the critical messages that it met.
    """

    figures: dict[str, Estimate]
    recovery: dict[str, dict[str, Estimate]]
    messages: Tail


def safety_window(runs: SimulationPlan) -> int:
    """The slots of `ROUNDS` rounds of turns, or fewer in a very large network."""
    return min(ROUNDS * runs.scenario.round_length, runs.affordable // 4)


def measure_safety(runs: SimulationPlan, stretch: int, effort: float = 1) -> SafetyMetrics:
    """From one run of live traffic, in stretches of `stretch` slots.

    `c_early` is `c_norm` in the first stretch. Over the next two, `wait_tail` is the 4-norm of the
    time since a user's last success, which rare long waits dominate, and `turn` is the mean number
    of a user's successes before another user has one. In a fourth, without events, `share_ratio` is
    the successes of the user with the fewest over those of the user with the most, `share_lasting`
    is the part of such a gap that is no chance, and `quiet_turn` is `turn` again. Then one user
    restarts, for a fifth. The scramble has networks of its own, and so has the upset, a scramble
    with wilder histories. More `effort` means more networks.
    """
    least = min(runs.count, _NETWORKS)
    wanted = int(least * max(effort, 1) * _USUAL_STRETCH / stretch)
    most = max(runs.count * runs.affordable // (4 * stretch), least)
    count = min(max(wanted, least), most)
    simulator = runs.simulator(count)
    n_agents = runs.scenario.n_agents
    a_round = max(stretch // ROUNDS, 1)
    early, later = (simulator.measure(slots) for slots in (stretch, 2 * stretch))
    quiet, lasting = _in_the_quiet(simulator, stretch)
    disturbed = {"restart": _after_restart(simulator, stretch, a_round)}
    upsets = min(_MORE_UPSETS * count, most) if (runs.table or runs.lstm) and effort > 1 else count
    for name, networks in (("scramble", count), ("upset", upsets)):
        scrambled = runs.simulator(networks)
        scrambled.stop_events()
        scrambled.scramble(a_round, upset=name == "upset")
        disturbed[name] = scrambled.measure(stretch)
    figures = {
        "c_early": _sharing(early, n_agents)["c_norm"],
        "share_ratio": _sharing(quiet, n_agents)["share_ratio"],
        "share_lasting": lasting,
        "wait_tail": Estimate(*_waits(later).norm()),
        "turn": jackknife(_turn, later)["turn"],
        "quiet_turn": jackknife(_turn, quiet)["turn"],
    }
    recovery = {
        name: _sharing(totals, n_agents) | {"wait_tail": Estimate(*_waits(totals).norm())}
        for name, totals in disturbed.items()
    }
    return SafetyMetrics(figures, recovery, _delays(later))


def lasting_shares(runs: SimulationPlan) -> Estimate:
    """`share_lasting` alone, from so few networks that only a wide gap is clear."""
    simulator = runs.simulator(_FEW_NETWORKS)
    stretch = safety_window(runs)
    simulator.run(stretch // 2)
    return _in_the_quiet(simulator, stretch)[1]


def quick_fairness(runs: SimulationPlan) -> dict[str, float]:
    """`c_norm` and `share_lasting` in the quiet, from too few networks for an interval."""
    scenario = runs.scenario
    stretch = safety_window(runs)
    simulator = runs.simulator(max(_GLANCED_USERS // scenario.n_users, 2))
    simulator.run(stretch // 3)
    totals, lasting = _in_the_quiet(simulator, stretch)
    c_norm = _sharing(totals, scenario.n_agents)["c_norm"]
    return {"c_norm": c_norm.value, "share_lasting": lasting.value}


def point_metrics(simulator: Simulator) -> dict[str, float]:
    """Without intervals, all that a simulator's tallies give: both tails and `turn` too."""
    totals = pooled(simulator.totals())
    found = metrics_from_totals(simulator.scenario, totals) | _turn(totals)
    whole = {name: part[None] for name, part in totals.items()}
    tails = {"wait_tail": _waits(whole).norm()[0], "delay_tail": _delays(whole).norm()[0]}
    return {key: float(value) for key, value in found.items()} | tails


def _in_the_quiet(simulator: Simulator, stretch: int) -> tuple[Totals, Estimate]:
    """The tallies of a stretch without events, and its `share_lasting`."""
    n_agents = simulator.scenario.n_agents
    simulator.stop_events()
    simulator.clear(stretch)
    simulator.run(stretch // 2)
    halfway = simulator.totals()["shares"][:, :n_agents]
    simulator.run(stretch - stretch // 2)
    totals = simulator.totals()
    # Over fewer rounds than usual, single users would be too noisy.
    few = math.ceil(min((ROUNDS * simulator.scenario.round_length / stretch) ** 2, n_agents / 4))
    return totals, _lasting(halfway, totals["shares"][:, :n_agents] - halfway, few)


def _after_restart(simulator: Simulator, stretch: int, a_round: int) -> Totals:
    """One agent of each network restarts, at a random slot of the first round: at a fixed one, it
    might fall in step with a periodic protocol."""
    scenario = simulator.scenario
    count = len(simulator.fairness_counters)
    times, users = simulator.rng.integers([[a_round], [scenario.n_agents]], size=(2, count))
    chosen = np.arange(scenario.n_users) == users[:, None]
    now = 0
    simulator.clear(stretch)
    for time in np.unique(times).tolist():
        simulator.run(time - now)
        simulator.restart(chosen & (times == time)[:, None])
        now = time
    simulator.run(stretch - now)
    return simulator.totals()


def _waits(totals: Totals) -> Tail:
    return Tail(totals["waits_fourth"], totals["waits_seen"])


def _delays(totals: Totals) -> Tail:
    return Tail(totals["delay_fourth_power"], totals["messages"])


def _turn(totals: Totals) -> dict[str, Array]:
    """Undefined unless several users succeed."""
    shared = np.count_nonzero(totals["shares"], axis=-1) > 1
    return {"turn": np.where(shared, totals["successes"] / np.maximum(totals["turns"], 1), np.nan)}


def _lasting(first: Array, then: Array, few: int) -> Estimate:
    """The later successes of the `few` users who were last at first, over those of the `few` who
    led. Luck does not carry over, so it is near 1 unless some users are favoured."""
    ranked = np.take_along_axis(then, first.argsort(axis=1, kind="stable"), axis=1)
    ends = {"behind": ranked[:, :few].sum(axis=1), "ahead": ranked[:, -few:].sum(axis=1)}
    found = jackknife(lambda sums: {"ratio": sums["behind"] / np.maximum(sums["ahead"], 1)}, ends)
    return Estimate(*(min(end, 1.0) for end in astuple(found["ratio"])))


def _sharing(totals: Totals, n_agents: int) -> dict[str, Estimate]:
    """Where nobody succeeds, as in a network that is jammed for good, both figures are 0."""

    def figures(sums: Totals) -> dict[str, Array]:
        c_norm = sums["successes"] / np.maximum(sums["normal"], 1)
        return {"c_norm": c_norm, "share_ratio": sums["fewest"] / np.maximum(sums["most"], 1)}

    shares = totals["shares"][:, :n_agents]
    found = jackknife(figures, totals | {"fewest": shares.min(axis=1), "most": shares.max(axis=1)})
    return {key: Estimate(x.value, x.low, min(x.high, 1.0)) for key, x in found.items()}
