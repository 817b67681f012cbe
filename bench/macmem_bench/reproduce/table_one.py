"""Table I: analysis and simulation for nine settings."""

import csv
import math
from importlib.resources import files
from typing import Any

import numpy as np

from macmem_baselines.paper.analysis import closed_forms
from macmem_baselines.paper.optimal import design
from macmem_bench.reproduce.claim import Claim
from macmem_env.evaluation import evaluate
from macmem_env.metrics.result import Metrics
from macmem_env.policies.resolve import load_policy
from macmem_env.scenarios.model import Scenario
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import SimulationPlan
from macmem_env.simulation.safety import point_metrics

_KEYS = ("t_s", "t_c", "c_norm", "d_crit")
_PAPER_ROUNDS = 1000
_OUR_ROUNDS = 20_000
_ROUND_SLOTS = 100
_BATCHES = 100
_ANALYSIS_TOLERANCE = 1e-3  # the paper prints (q, r) rounded, and we compute from those
_STANDARD_ERRORS = 4  # 72 simulated means are compared, so chance alone passes 3 now and then
_MAXIMUM_LEVEL = 0.001


def table_one(seed: int) -> tuple[list[dict[str, Any]], list[Claim]]:
    """Our rows, with the exact ones for `enhanced` that the paper lacks, and the comparisons."""
    with (files(__package__) / "table_one.csv").open(encoding="utf-8") as stated_file:
        stated = list(csv.DictReader(line for line in stated_file if not line.startswith("#")))
    rows = []
    claims = []
    for paper, rng in zip(stated, np.random.default_rng(seed).spawn(len(stated)), strict=True):
        n_users = int(paper["n_users"])
        theta, q, r = (float(paper[key]) for key in ("theta", "q", "r"))
        scenario = Scenario(n_users=n_users, theta=theta)
        setting: dict[str, Any] = {"n_users": n_users, "theta": theta, "q": q, "r": r}
        setting["protocol"] = paper["protocol"]
        if paper["method"] == "analysis":
            ours = closed_forms(n_users, theta, q, r).figures()
            compared = {key: (ours[key], _ANALYSIS_TOLERANCE) for key in _KEYS}
            if theta == 0.1:
                best = design(n_users)
                compared |= {"q": (best.q, _ANALYSIS_TOLERANCE), "r": (best.r, _ANALYSIS_TOLERANCE)}
        else:
            policy: Any = load_policy(f"{paper['protocol']}:q={q},r={r}", scenario)
            exact = evaluate(policy, scenario, method="exact", distribution=True)
            ours, compared = _simulated(policy, scenario, exact, rng)
            if paper["protocol"] == "enhanced":
                rows.append(setting | {"method": "exact"} | _columns(exact.figures()))
        stated_figures = {f"paper_{key}": paper[key] for key in (*_KEYS, "d_max")}
        rows.append(setting | {"method": paper["method"]} | _columns(ours) | stated_figures)
        title = f"N={n_users} theta={theta} {paper['protocol']} {paper['method'][:3]}."
        for key, pair in compared.items():
            claims.append(Claim("Table I", f"{title} {key}", float(paper[key]), *pair))
    return rows, claims


def _columns(figures: dict[str, float]) -> dict[str, float]:
    return {key: figures[key] for key in (*_KEYS, "d_max")}


def _simulated(
    policy: Any, scenario: Scenario, exact: Metrics, rng: np.random.Generator
) -> tuple[dict[str, float], dict[str, tuple[float, float]]]:
    """The rounds of Section VII. A tolerance is the sampling error of the paper's 1,000."""
    runs = SimulationPlan(policy, scenario, EvaluationOptions(seed=int(rng.integers(2**32))))
    batches = np.array([_batch(runs) for _ in range(_BATCHES)])
    ours = dict(zip(_KEYS, batches[:, :-1].mean(axis=0).tolist(), strict=True))
    # The spread of the batches. An interval would also allow for a cut period, which is far more.
    errors = batches[:, :-1].std(axis=0, ddof=1) / math.sqrt(_BATCHES)
    margins = _STANDARD_ERRORS * math.sqrt(1 + _OUR_ROUNDS / _PAPER_ROUNDS) * errors
    compared = dict(zip(ours, zip(ours.values(), margins.tolist(), strict=True), strict=True))
    ours["d_max"] = float(batches[:, -1].max())
    if exact.delays:  # the largest of 1,000 delays: its median, and the range that it keeps to
        levels = np.array([_MAXIMUM_LEVEL, 0.5, 1 - _MAXIMUM_LEVEL]) ** (1 / _PAPER_ROUNDS)
        low, median, high = map(exact.delays.quantile, levels)
        compared["d_max"] = (median, max(high - median, median - low))
    return ours, compared


def _batch(runs: SimulationPlan) -> list[float]:
    """The means of some rounds, and then their longest delay."""
    simulator = runs.simulator(_OUR_ROUNDS // _BATCHES)
    simulator.run(_ROUND_SLOTS)
    simulator.probe(patience=10_000)
    found = point_metrics(simulator)
    worst = float(simulator.records.users["worst"].max())
    # A round's first contention period lacks its idle slot, so t_c is taken from the next slots.
    simulator.clear()
    simulator.run(_ROUND_SLOTS)
    found["t_c"] = point_metrics(simulator)["t_c"]
    return [*(found[key] for key in _KEYS), worst]
