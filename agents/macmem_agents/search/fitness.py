"""A quick, noisy score of a transmit table by the whole scorecard, for evolution to climb."""

import math
from collections.abc import Mapping

import numpy as np

from macmem_agents.goals import Goal
from macmem_agents.limits import excess
from macmem_env.errors import MacMemError
from macmem_env.policies.protocol import Protocol
from macmem_env.simulation.base import Simulator
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import SimulationPlan, needs_live_traffic
from macmem_env.simulation.safety import point_metrics
from macmem_env.symbols import Array

_WORST = 10.0  # the most excess that counts
# Aim this far inside a limit, since the score is noisy. Runs and c_norm are measured closely.
_MARGIN = 0.02
_MARGINS = {"f_norm": 0.0, "c_norm": 0.005, "turn": 0.0}
_SLOTS_PER_TURN = 24  # measured slots in a network, in units of the fair wait
_USUAL_USERS = 10  # larger networks run longer, so fewer of them are needed
_PROBES = 15  # in a network, for each user
_MESSAGES_FOR_A_TAIL = 10  # in a network; that of fewer would be only noise
_LIVE_STRETCHES = 3  # where all is measured under live traffic


class Fitness:
    """The mean of two scores: from a cold start under live traffic, and then in the quiet long
    run. The second alone favours protocols that take very long to settle, and never do in use.

    Recovery counts twice: one user restarts before the quiet run, and long waits after an upset are
    taken off the score."""

    def __init__(self, goal: Goal, shape: Protocol) -> None:
        self._goal = goal
        self._scenario = scenario = goal.scenario.replace(round_slots=None)
        self._always_live = needs_live_traffic(scenario)
        self._runs = SimulationPlan(shape, scenario, EvaluationOptions(live=True))
        if self._runs.table is None:
            raise MacMemError("synthesis covers built-in variants, not custom functions")
        self._slots = int(_SLOTS_PER_TURN * scenario.fair_wait)
        self._first_user = np.arange(scenario.n_users) == 0
        self._patience = int(20 + 10 * goal.limits.most_delay)
        names = {"wait_tail", "turn"}
        if self._slots * sum(scenario.level_rates) >= _MESSAGES_FOR_A_TAIL:
            names.add("delay_tail")
        in_use = {key: goal.conduct[key] for key in goal.conduct.keys() & names}
        self._quiet = {key: limit for key, limit in goal.quiet.items() if key != "d_max"}
        self._quiet.pop(goal.aim, None)
        # Few events arrive in so short a run: they would say little of the mean delay.
        self._live = {key: limit for key, limit in goal.live.items() if key != "d_crit"}
        self._live = dict(sorted((self._live | in_use).items()))
        if self._always_live:  # its turns are those of live traffic
            self._live = goal.quiet_safety | self._live | self._quiet
        else:
            self._quiet |= goal.quiet_safety

    def __call__(self, transmit: Array, seed: int, networks: int) -> float:
        fewer = math.ceil(networks * min(_USUAL_USERS / self._scenario.n_users, 1))
        score = self._in_use(self._runs.trying(transmit, fewer, seed))
        if (limit := self._goal.conduct.get("wait_recovery")) is None:
            return score
        upset = self._runs.trying(transmit, fewer, seed + 1)
        upset.stop_events()
        upset.scramble(self._scenario.round_length, upset=True)
        upset.run(self._slots // 4)
        upset.clear()
        upset.run(self._slots // 2)
        return score - _penalty(point_metrics(upset), {"wait_tail": limit}) / 2

    def _in_use(self, simulator: Simulator) -> float:
        slots = self._slots
        simulator.run(slots // 8)
        live = slots * (_LIVE_STRETCHES if self._always_live else 1)
        simulator.clear(live)
        simulator.run(live)
        disturbed = self._score(simulator, self._live)
        if self._always_live:
            return disturbed
        simulator.stop_events()
        simulator.restart(np.broadcast_to(self._first_user, simulator.unfinished.shape))
        simulator.run(slots // 4)
        if simulator.records.networks["n_critical"].any():
            return disturbed / 2 - _WORST
        simulator.clear(slots)
        probes = _PROBES * max(self._scenario.n_users, _USUAL_USERS)
        simulator.run(slots, max(slots / probes, 1), self._patience)
        return (disturbed + self._score(simulator, self._quiet)) / 2

    def _score(self, simulator: Simulator, limits: Mapping[str, float]) -> float:
        figures = point_metrics(simulator)
        return self._goal.merit(figures) - _penalty(figures, limits)


def _penalty(figures: Mapping[str, float], limits: Mapping[str, float]) -> float:
    beyond = [excess(k, figures[k], limits[k]) + _MARGINS.get(k, _MARGIN) for k in limits]
    return float(np.clip(beyond, 0, _WORST).sum())
