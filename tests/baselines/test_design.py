"""The closed forms and the design problem, against the paper."""

import numpy as np
import pytest
from scipy.stats import binom

from macmem_baselines import InfeasibleError, closed_forms, design
from macmem_env import Scenario, evaluate


def by_the_papers_matrices(n, theta, q, r):
    """Section IV as it is printed."""
    counts = np.arange(n + 1)
    normal = binom.pmf(counts, counts[:, None], r)
    to_success = np.linalg.solve(np.eye(n - 1) - normal[1:n, 1:n], np.ones(n - 1))
    normal[0] = binom.pmf(counts, n, q)
    normal[1] = np.append([theta, 1 - theta], [0] * (n - 1))
    balance = np.vstack([normal.T - np.eye(n + 1), np.ones(n + 1)])
    w = np.linalg.lstsq(balance, np.eye(n + 2)[-1])[0]  # the stationary distribution

    # The delay of a critical user who has just transmitted or waited, by the number of senders.
    if_sent = np.append(0, to_success - 1)
    after_idle = binom.pmf(counts[1:n], n - 1, q) @ to_success
    after_success = (1 - theta) * to_success[0]
    if_waited = np.append([after_idle, after_success], if_sent[2:])
    others = counts[:n]
    d_crit = (others + 1) / n * w[1:] @ if_sent + (n - others) / n * w[:n] @ if_waited
    return w[1], d_crit


@pytest.mark.parametrize("seed", range(10))
def test_closed_forms_match_the_papers_matrices_and_the_general_evaluator(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 25))
    theta, q, r = rng.uniform(0.02, 0.95, 3)
    metrics = closed_forms(n, theta, q, r)
    assert (metrics.c_norm, metrics.d_crit) == pytest.approx(by_the_papers_matrices(n, theta, q, r))
    general = evaluate(f"adaptive:q={q},r={r}", Scenario(n_users=n, theta=theta))
    assert metrics.figures() == pytest.approx(general.figures(), rel=1e-7)


@pytest.mark.parametrize(("n", "r"), [(1, 0.5), (2, 0), (5, 0)])
def test_closed_forms_at_the_edges(n, r):
    general = evaluate(f"adaptive:q=0.3,r={r}", Scenario(n_users=n))
    assert closed_forms(n, 0.1, 0.3, r).figures() == pytest.approx(general.figures())


@pytest.mark.parametrize(
    ("n", "eta", "q", "r", "c_norm"),
    [
        (10, None, 0.1051, 0.4787, 0.80402),
        (10, 1, 0.0960, 0.2337, 0.79326),
        (10, 0.6, 0.0237, 0.01, 0.65153),
        (3, 1, 0.3354, 0.4046, 0.81883),
        (50, 1, 0.0185, 0.1815, 0.78252),
    ],
)
def test_optimal_designs_match_the_reference_values(n, eta, q, r, c_norm):
    best = design(n, 0.1, eta)
    assert (best.q, best.r) == pytest.approx((q, r), abs=6e-5)
    assert best.metrics.c_norm == pytest.approx(c_norm, abs=6e-6)
    assert best.metrics.d_crit <= (eta or 2)


def test_an_infeasible_limit_gives_the_smallest_delay():
    with pytest.raises(InfeasibleError, match=r"0\.4355") as refusal:
        design(10, 0.1, 0.4)
    assert design(10, 0.1, refusal.value.min_d_crit + 1e-6).r == 0.01
    with pytest.raises(InfeasibleError):
        design(10, 0.01, 0.8)


def test_the_floor_on_q_scales_with_the_network():
    assert design(1000).metrics.c_norm == pytest.approx(0.80, abs=0.005)
    assert closed_forms(1000, 0.1, 0.01, 0.475).c_norm == pytest.approx(0.64, abs=0.005)
    assert design(1000, floor=0.01).q == 0.01


def test_only_an_underestimate_breaks_the_limit():
    low, high = (design(10, 0.1, 1, estimated_users=n) for n in (9, 11))
    assert low.metrics.d_crit > 1 > high.metrics.d_crit and low.q == design(9, 0.1, 1).q
