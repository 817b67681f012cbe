"""The paper's Table I: analysis and simulation for nine settings."""

import csv
import math
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np

from macmem_baselines.paper.analysis import closed_forms
from macmem_baselines.paper.optimal import design
from macmem_bench.reproduce.claim import Claim
from macmem_bench.reproduce.section_five import THETA, Rows
from macmem_env.evaluation import evaluate
from macmem_env.metrics.result import DelayDistribution
from macmem_env.policies.resolve import load_policy
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import SimulationPlan
from macmem_env.simulation.safety import point_metrics

_MEAN_KEYS = ("t_s", "t_c", "c_norm", "d_crit")
_KEYS = (*_MEAN_KEYS, "d_max")

# A round of the paper's Section VII is some normal slots, and then one critical message.
_ROUND_SLOTS = 100
_MAX_MESSAGE_SLOTS = 10_000
_PAPER_ROUNDS = 1000
_OUR_ROUNDS = 20_000
_BATCHES = 100

_ANALYSIS_TOLERANCE = 1e-3  # the paper prints (q, r) rounded, and we compute from those
_STANDARD_ERRORS = 4  # 72 simulated means are compared, so chance alone passes 3 now and then
_MAXIMUM_SIGNIFICANCE = 0.001  # how often the largest delay may lie beyond each end of its range


class _Expected(NamedTuple):
    """Our value of a number in the table, and how far the paper's may be from it."""

    value: float
    tolerance: float


def table_one(seed: int) -> tuple[Rows, list[Claim]]:
    """Our rows of the table, and a claim for each of the paper's numbers.

    The rows include exact metrics of `enhanced`, which the paper lacks.
    """
    paper_rows = _read_paper_table()
    rngs = np.random.default_rng(seed).spawn(len(paper_rows))
    rows = []
    claims = []
    for paper_row, rng in zip(paper_rows, rngs, strict=True):
        new_rows, new_claims = _reproduce_row(paper_row, rng)
        rows += new_rows
        claims += new_claims
    return rows, claims


def _read_paper_table() -> list[dict[str, str]]:
    with (files(__package__) / "table_one.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(line for line in file if not line.startswith("#")))


def _reproduce_row(paper: dict[str, str], rng: np.random.Generator) -> tuple[Rows, list[Claim]]:
    n_users = int(paper["n_users"])
    theta = float(paper["theta"])
    q = float(paper["q"])
    r = float(paper["r"])
    protocol = paper["protocol"]
    method = paper["method"]
    setting = {"n_users": n_users, "theta": theta, "q": q, "r": r, "protocol": protocol}

    rows = []
    if method == "analysis":
        ours, expected = _analyse(n_users, theta, q, r)
    else:
        scenario = Scenario(n_users=n_users, theta=theta)
        policy = load_policy(f"{protocol}:q={q},r={r}", scenario)
        options = EvaluationOptions(seed=int(rng.integers(2**32)))
        ours, expected = _simulate(SimulationPlan(policy, scenario, options))

        exact = evaluate(policy, scenario, method="exact", distribution=True)
        if exact.delays:
            expected["d_max"] = _expected_maximum(exact.delays)
        if protocol == "enhanced":
            rows.append(setting | {"method": "exact"} | _table_cells(exact.figures()))

    stated = {f"paper_{key}": paper[key] for key in _KEYS}
    rows.append(setting | {"method": method} | _table_cells(ours) | stated)

    title = f"N={n_users} theta={theta} {protocol} {method[:3]}."
    claims = [
        Claim("Table I", f"{title} {key}", float(paper[key]), value, tolerance)
        for key, (value, tolerance) in expected.items()
    ]
    return rows, claims


def _table_cells(metrics: dict[str, float]) -> dict[str, Any]:
    return {key: metrics[key] for key in _KEYS}


def _analyse(
    n_users: int, theta: float, q: float, r: float
) -> tuple[dict[str, float], dict[str, _Expected]]:
    """The metrics by the closed forms, and what the paper should have printed."""
    metrics = closed_forms(n_users, theta, q, r).figures()
    expected = {key: _Expected(metrics[key], _ANALYSIS_TOLERANCE) for key in _MEAN_KEYS}
    if theta == THETA:  # the rows of other thetas repeat this q and r
        best = design(n_users)
        expected["q"] = _Expected(best.q, _ANALYSIS_TOLERANCE)
        expected["r"] = _Expected(best.r, _ANALYSIS_TOLERANCE)
    return metrics, expected


def _simulate(plan: SimulationPlan) -> tuple[dict[str, float], dict[str, _Expected]]:
    """The metrics of our rounds, and the means that the paper's fewer rounds should be near."""
    batches = [_simulate_batch(plan) for _ in range(_BATCHES)]
    samples = np.array([[batch[key] for key in _MEAN_KEYS] for batch in batches])  # (batch, key)
    means = samples.mean(axis=0).tolist()

    # From the spread of the batches. An interval of `evaluate` would be far wider, since it also
    # allows for a streak that the end of a round cuts off.
    our_errors = samples.std(axis=0, ddof=1) / math.sqrt(_BATCHES)
    with_paper_errors = math.sqrt(1 + _OUR_ROUNDS / _PAPER_ROUNDS)
    tolerances = (_STANDARD_ERRORS * with_paper_errors * our_errors).tolist()

    metrics = {"d_max": max(batch["d_max"] for batch in batches)}
    expected = {}
    for key, mean, tolerance in zip(_MEAN_KEYS, means, tolerances, strict=True):
        metrics[key] = mean
        expected[key] = _Expected(mean, tolerance)
    return metrics, expected


def _simulate_batch(plan: SimulationPlan) -> dict[str, float]:
    """The metrics of one batch of rounds, each of which has a network of its own."""
    simulator = plan.simulator(_OUR_ROUNDS // _BATCHES)
    simulator.run(_ROUND_SLOTS)
    simulator.probe(patience=_MAX_MESSAGE_SLOTS)
    metrics = point_metrics(simulator)
    metrics["d_max"] = float(simulator.records.users["max_delay"].max())

    # A round's first contention period lacks its idle slot, so t_c is taken from the next slots.
    simulator.clear()
    simulator.run(_ROUND_SLOTS)
    metrics["t_c"] = point_metrics(simulator)["t_c"]
    return metrics


def _expected_maximum(delays: DelayDistribution) -> _Expected:
    """The median of the largest delay in the paper's rounds, and the range that it keeps to."""
    levels = np.array([_MAXIMUM_SIGNIFICANCE, 0.5, 1 - _MAXIMUM_SIGNIFICANCE])
    low, median, high = map(delays.quantile, levels ** (1 / _PAPER_ROUNDS))
    return _Expected(median, tolerance=max(high - median, median - low))
