"""Exact metrics and their gradients, against reference values and a brute-force chain."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import brute_force
from macmem_env import NotExactError, Protocol, Scenario, evaluate, gradients, load_policy
from macmem_env.exact import linear
from macmem_env.exact.model import ExactModel
from macmem_env.policies.window import window_protocol
from macmem_env.scenarios.inputs import Recall
from support import DATA, random_protocol

PAPER = [  # N, theta, q, r; adaptive c_norm, d_crit, access_delay, c_cold; enhanced c_norm, d_crit
    (3, 0.1, 0.3397, 0.4896, 0.819947, 1.178480, 25.7825, 0.81334, 0.819809, 0.696158),
    (3, 0.5, 0.3397, 0.4896, 0.476654, 0.935034, 10.5274, 0.47637, 0.476422, 0.752360),
    (10, 0.1, 0.1051, 0.4786, 0.804024, 1.529810, 113.4024, 0.79621, 0.803833, 0.917421),
    (10, 0.2, 0.1051, 0.4786, 0.672275, 1.397835, 68.7154, 0.66785, 0.672008, 0.929128),
    (10, 0.5, 0.1051, 0.4786, 0.450711, 1.175891, 42.2418, 0.45011, 0.450411, 0.948808),
    (50, 0.1, 0.0213, 0.4754, 0.799119, 1.647120, 614.6650, 0.79094, 0.798908, 0.992267),
]
OTHERS = [  # policy, c_norm, f_norm, d_crit, access_delay
    (DATA / "intrusive.json", 0.712364, 0.177834, 2.908141, 80.220295),
    (DATA / "channel-hog.json", 0.806093, 0.1, 0.939491, 231.178158),
    (DATA / "two-user-cartel.json", 0.990327, 1.0, 1.781689, 2181.859783),
    ("priority-aloha:p=0.1", 0.387420, 0.961258, 15.811748, 25.811748),
]
LENGTHS = [  # as a scenario takes them, and as `brute_force` does
    (4, 4),
    (1, 1),
    ({"fixed": 1}, [1]),
    ({"fixed": 3}, [0, 0, 1]),
    ({"table": [0.2, 0, 0.8, 0]}, [0.2, 0, 0.8]),
]


def assert_agrees(metrics, expected):
    values = {key: metrics[key] for key in expected}
    assert values == pytest.approx(expected, rel=1e-7, abs=1e-9, nan_ok=True)


@pytest.mark.parametrize("row", PAPER)
def test_the_papers_protocols_match_the_reference_values(row):
    n_users, theta, q, r, *expected = row
    scenario = Scenario(n_users=n_users, theta=theta)
    adaptive = evaluate(f"adaptive:q={q},r={r}", scenario, method="exact")
    enhanced = evaluate(f"enhanced:q={q},r={r}", scenario, method="exact")
    values = [adaptive.c_norm, adaptive.d_crit, adaptive.access_delay, adaptive.c_cold]
    values += [enhanced.c_norm, enhanced.d_crit]
    assert values == pytest.approx(expected, rel=1e-5, abs=1e-5)
    assert (adaptive.d_max, enhanced.d_max) == (math.inf, 5)


@pytest.mark.parametrize("row", OTHERS)
def test_other_protocols_match_the_reference_values(row):
    policy, *expected = row
    metrics = evaluate(policy, method="exact")
    values = [metrics.c_norm, metrics.f_norm, metrics.d_crit, metrics.access_delay]
    assert values == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("bound", [1, 2, 9])
def test_the_worst_delay_of_enhanced_is_its_bound(bound):
    metrics = evaluate(f"enhanced:bound={bound}", distribution=True)
    assert metrics.d_max == metrics.delays.quantile(1) == bound
    assert metrics.delays.tail(bound) == 0 < metrics.delays.tail(bound - 1)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    st.integers(0, 10**6),
    st.integers(1, 4),
    st.sampled_from([0, 0.4, 0.7, 1]),
    st.sampled_from(LENGTHS),
)
def test_random_protocols_match_a_chain_over_all_users(seed, n_users, certain, lengths):
    protocol = random_protocol(np.random.default_rng(seed), certain)
    expected, delays = brute_force.metrics(protocol, n_users, lengths[1])
    scenario = Scenario(n_users=n_users, message_length=lengths[0])
    metrics = evaluate(protocol, scenario, method="exact", distribution=True)
    assert_agrees(metrics, expected)
    tails = [metrics.delays.tail(delay) for delay in range(len(delays))]
    assert tails == pytest.approx(1 - np.cumsum(delays), abs=1e-9)


NOISES = [
    {"packet_loss": 0.2},
    {"ack_loss": 0.3},
    {"sensing_error": 0.15},
    {"capture": 0.4},
    {"packet_loss": 0.1, "ack_loss": 0.1, "sensing_error": 0.1, "capture": 0.5},
]


@pytest.mark.parametrize("noise", NOISES, ids=",".join)
@pytest.mark.parametrize("seed", range(6))
def test_random_protocols_under_noise_match_a_chain_over_all_users(seed, noise):
    protocol = random_protocol(np.random.default_rng(seed), seed % 3 * 0.3)
    n_users = 2 + seed % 2
    expected, _ = brute_force.metrics(protocol, n_users, 3, **noise)
    metrics = evaluate(
        protocol, Scenario(n_users=n_users, message_length=3, **noise), method="exact"
    )
    assert_agrees(metrics, expected)


@pytest.mark.parametrize(
    ("policy", "n_users", "theta", "expected"),
    [
        ("adaptive:q=0.3397,r=0.4896", 3, 0.1, (0.485781, 0.870076)),
        ("adaptive:q=0.1051,r=0.4786", 10, 0.1, (0.343367, 0.826091)),
        ("adaptive:q=0.1051,r=0.4786", 10, 0.5, (0.276666, 0.771917)),
        ("aloha:p=0.1", 10, 0.1, (0.813875, 0.977332)),
    ],
)
def test_fairness_matches_the_reference_values(policy, n_users, theta, expected):
    metrics = evaluate(policy, Scenario(n_users=n_users, theta=theta), method="exact")
    assert (metrics.jain_short, metrics.jain_long) == pytest.approx(expected, abs=1e-5)


def two_endings():
    """The first success decides: after one in state 0, its winner holds the channel for good."""
    transmit = [[0.3, 0.8], [0.9, 0.7], [0, 0.9], [0.4, 0.6]]
    table = [[0, 2, 1, 3], [1, 1, 1, 1], [2, 2, 2, 2], [3, 3, 3, 3]]
    return Protocol(transmit, [[row, row] for row in table])


def test_closed_classes_are_weighted_by_their_probability():
    metrics = evaluate(two_endings(), Scenario(n_users=2))
    alone = 2 * 0.3 * 0.7 / (1 - 0.7**2)
    assert metrics.c_norm == pytest.approx(alone * 0.9 + (1 - alone) * 2 * 0.4 * 0.6)
    assert metrics.access_delay == math.inf


@pytest.mark.parametrize(
    "fields", [{"message_length": 4}, {"message_length": {"table": [0.2, 0.3, 0.5]}}, NOISES[-1]]
)
@pytest.mark.parametrize("seed", range(7))
def test_gradients_match_finite_differences(seed, fields):
    rng = np.random.default_rng(seed)
    protocol = two_endings() if seed == 0 else random_protocol(rng, certain=seed % 2 * 0.3)
    scenario = Scenario(n_users=2 + seed % 3, **fields)
    gradient_of = gradients(protocol, scenario)
    centre = evaluate(protocol, scenario)
    for entry in np.ndindex(protocol.transmit.shape):
        if protocol.transmit[entry] in (0, 1):
            assert all(np.isnan(table[entry]) for table in gradient_of.values())
            continue
        step = np.zeros(protocol.transmit.shape)
        step[entry] = 1e-6
        up = evaluate(protocol.replace(transmit=protocol.transmit + step), scenario)
        down = evaluate(protocol.replace(transmit=protocol.transmit - step), scenario)
        for key, table in gradient_of.items():
            slope = (up[key] - down[key]) / 2e-6 if math.isfinite(centre[key]) else math.nan
            assert table[entry] == pytest.approx(slope, rel=1e-4, abs=1e-5, nan_ok=True), key


def free_window(memory, seed=0):
    rng = np.random.default_rng(seed)
    return window_protocol(lambda windows: rng.uniform(0.05, 0.4, len(windows)), Recall(memory))


def test_the_iterative_and_the_dense_solver_agree(monkeypatch):
    iterative = evaluate(free_window(2), method="exact").figures()
    monkeypatch.setattr(linear, "_ALWAYS_DENSE_STATES", 10**6)
    assert iterative == pytest.approx(evaluate(free_window(2)).figures(), rel=1e-8)


def test_rare_successes_lose_no_digits():
    metrics = evaluate("aloha:p=0.9", Scenario(n_users=30, message_length=1))
    assert metrics.access_delay == pytest.approx(1 / (0.9 * 0.1**29), rel=1e-9)
    sticky = Protocol([[1e-12, 1], [1 - 1e-12, 1]], [[[0, 0, 1, 1]] * 2, [[0, 0, 1, 1]] * 2])
    assert evaluate(sticky, Scenario(n_users=1)).c_norm == pytest.approx(0.5, rel=1e-3)


def test_too_large_a_chain_is_refused_or_simulated():
    scenario = Scenario(n_users=50)
    with pytest.raises(NotExactError, match="limit of 30,000,000 transitions"):
        evaluate(free_window(3), scenario, method="exact")
    metrics = evaluate(free_window(3), scenario, slots=10_000)
    assert metrics.method == "simulate"
    assert "limit" in metrics.note


def test_solving_refuses_to_move_a_certain_entry():
    protocol = load_policy("adaptive")
    with pytest.raises(ValueError, match="only free entries"):
        ExactModel(protocol, differentiable=True).solve(np.full((4, 2), 0.5))


@pytest.mark.parametrize("seed", range(3))
def test_the_mean_turn_and_its_gradient(seed):
    assert ExactModel(load_policy("adaptive")).solve().value("turn") == pytest.approx(10 / 0.9)
    rng = np.random.default_rng(seed)
    protocol = random_protocol(rng)
    step = 1e-6 * rng.normal(size=(3, 2))
    model = ExactModel(protocol, {"n_users": 3, "ack_loss": 0.1 * seed}, differentiable=True)
    up = model.solve(protocol.transmit + step).value("turn")
    down = model.solve(protocol.transmit - step).value("turn")
    assert (model.solve().gradient("turn") * step).sum() == pytest.approx((up - down) / 2, rel=1e-4)
