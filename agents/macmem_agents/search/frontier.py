"""The best `c_norm` for each limit on `d_crit`, beside the paper's."""

import math
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from macmem_agents.goals import Goal
from macmem_agents.limits import Limits
from macmem_agents.runs import Result
from macmem_agents.search.gradient import LocalOptimum, optimise_locally
from macmem_agents.search.multistart import affordable_model, random_start
from macmem_baselines.judging.trial import Trial
from macmem_baselines.paper.optimal import InfeasibleError, design
from macmem_env.errors import MacMemError
from macmem_env.exact.model import ExactModel
from macmem_env.metrics.result import Metrics
from macmem_env.runtime.progress import ReportProgress
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.options import EvaluationOptions

ETAS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.2, 1.4, 1.6, 2.0)


@dataclass(frozen=True)
class FrontierPoint:
    eta: float
    result: Result
    paper_c_norm: float  # of the optimal (q, r); NaN where eta is infeasible


def frontier_model(scenario: Scenario, max_delay: int | None) -> ExactModel:
    too_large = scenario.counters or scenario.observation
    model = None if too_large else affordable_model(scenario, max_delay)
    if model is None or model.scenario.n_users < scenario.n_users:
        raise MacMemError("frontier: the exact chain is too large; use fewer users or less memory")
    return model


def trace_frontier(
    model: ExactModel, limits: Limits, starts: int, seed: int, report: ReportProgress
) -> list[FrontierPoint]:
    """Share `starts` random starts among the limits, then let each optimum seed its neighbours.

    Where the paper's own design is less fair than `limits` allows, its figure is the limit.
    """
    scenario = model.scenario
    rng = np.random.default_rng([seed, 2])
    papers = [_paper(scenario, eta) for eta in ETAS]
    bounds = [_eased(limits, *pair) for pair in zip(ETAS, papers, strict=True)]
    count = len(ETAS)
    jobs = [(i % count, None) for i in range(max(starts, count))]
    upwards = [(i, i - 1) for i in range(1, count)]
    neighbours = upwards + [(below, i) for i, below in reversed(upwards)]
    best = [LocalOptimum(model.protocol, 0.0, math.inf)] * count
    with threadpool_limits(1):
        for done, (i, source) in enumerate([*jobs, *neighbours], 1):
            start = random_start(model, rng) if source is None else best[source].protocol.transmit
            best[i] = max(best[i], optimise_locally(model, start, Goal(scenario, bounds[i])), key=LocalOptimum.rank)
            report(done / (len(jobs) + len(neighbours)), f"eta = {ETAS[i]:g}")
    points = []
    for eta, found, bound, paper in zip(ETAS, best, bounds, papers, strict=True):
        goal = Goal(scenario, bound)
        standing = goal.assess(Trial(found.protocol, goal.scenario, EvaluationOptions(seed=seed)))
        result = Result(found.protocol, standing.metrics, bound, tuple(standing.missed))
        points.append(FrontierPoint(eta, result, paper.c_norm if paper else math.nan))
    return points


def _paper(scenario: Scenario, eta: float) -> Metrics | None:
    try:
        return design(scenario.n_users, scenario.theta, eta).metrics
    except InfeasibleError:
        return None


def _eased(limits: Limits, eta: float, paper: Metrics | None) -> Limits:
    limits = limits.replace(d_crit=eta, c_norm=None)
    if paper is None:
        return limits
    keys = {"access_delay", "jain_short", "jain_long"} & dict(limits).keys()
    return limits.replace(**{k: paper[k] for k in keys if limits.excess_of(k, paper[k]) > 0})
