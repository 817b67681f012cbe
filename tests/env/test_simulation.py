"""Simulated metrics and their intervals, against exact ones and reference values."""

import math

import numpy as np
import pytest

from macmem_env import MacMemError, Policy, Scenario, evaluate, load_policy
from macmem_env.simulation import compiled
from support import DATA, near, random_protocol

EVOLVED = DATA / "retired" / "evolved.json"  # it takes long to settle
COMPARED_KEYS = (
    "c_norm",
    "d_crit",
    "f_norm",
    "t_s",
    "t_c",
    "access_delay",
    "c_cold",
    "jain_short",
    "jain_long",
)


def adaptive(observations):
    """The protocol as a function, which the general simulator plays."""
    after_feedback = np.array([0.1051, 0, 0.9, 0.4786])
    return np.where(observations[:, 0], 1, after_feedback[observations[:, 1]])


def test_intervals_hold_the_exact_metric_at_the_nominal_rate():
    rng = np.random.default_rng(1)
    covered = []
    for seed in range(120):
        protocol = random_protocol(rng)
        scenario = Scenario(n_users=int(rng.integers(2, 4)))
        exact = evaluate(protocol, scenario)
        metrics = evaluate(protocol, scenario, method="simulate", seed=seed, slots=400_000)
        covered.append(
            [metrics.ci95[key][0] <= exact[key] <= metrics.ci95[key][1] for key in COMPARED_KEYS]
        )
    assert 0.92 < np.mean(covered) < 0.98
    assert np.mean(covered, axis=0).min() > 0.87


@pytest.mark.parametrize("policy", ["adaptive:q=0.1051,r=0.4786", adaptive])
def test_both_simulators_match_the_reference_values(policy):
    metrics = evaluate(policy, method="simulate")
    expected = (0.804024, 1.529810, 0.1, 10, 2.4374, 113.4024, 0.79621, 0.343367, 0.826091)
    assert all(near(metrics, *pair) for pair in zip(COMPARED_KEYS, expected, strict=True))


def test_the_simulated_delay_distribution_matches_the_exact_one():
    policy = DATA / "intrusive.json"
    exact = evaluate(policy, method="exact", distribution=True).delays
    simulated = evaluate(policy, method="simulate", distribution=True).delays
    assert simulated.tails()[:10] == pytest.approx(exact.tails()[:10], abs=0.006)


def test_a_seed_fixes_the_result_whatever_the_threads_and_calls(monkeypatch):
    def run(**options):
        return evaluate("enhanced", method="simulate", slots=200_000, **options)

    first = run()
    assert first == run(threads=3) != run(seed=1)
    monkeypatch.setattr(compiled, "_MAX_USER_SLOTS_PER_CALL", 50_000)
    assert run().d_crit == pytest.approx(first.d_crit, abs=0.05)


@pytest.mark.parametrize(
    "policy", ["priority-aloha:critical=0", lambda observations: 0.3 * (1 - observations[:, 0])]
)
def test_a_critical_user_who_never_gets_through_is_censored(policy):
    metrics = evaluate(policy, Scenario(n_users=3), method="simulate", slots=100_000)
    assert metrics.d_crit == metrics.d_max == metrics.ci95["d_crit"][1] == math.inf
    assert metrics.censored == ("d_crit", "d_max")
    assert metrics.ci95["d_crit"][0] > 1000


def test_a_delay_that_is_only_sometimes_endless_is_not_averaged_away():
    blocker = "one-slot:idle=0.3,success=0.5,failure=1"  # colliders never back off
    assert evaluate(blocker, Scenario(n_users=3), method="simulate").d_crit == math.inf


def test_a_starved_user_is_censored():
    metrics = evaluate("one-slot:success=1", method="simulate", slots=100_000)
    assert metrics.c_norm == 1
    assert metrics.access_delay == math.inf
    assert "access_delay" in metrics.censored


def test_silence_has_undefined_fairness():
    metrics = evaluate(lambda observations: 0, Scenario(n_users=2, message_length=1), slots=10_000)
    assert metrics.c_norm == 0
    assert math.isnan(metrics.f_norm)
    assert metrics.d_crit == math.inf


def test_a_policy_with_memory_of_its_own():
    class Stateful(Policy):
        protocol = load_policy("enhanced")

        def initial_state(self, n_rows):
            return self.protocol.initial_state(n_rows)

        def act(self, inputs, state):
            return self.protocol.act(inputs, state)

    metrics = evaluate(Stateful, slots=500_000)
    assert near(metrics, "d_crit", 0.9175)
    assert metrics.d_max <= 5


@pytest.mark.parametrize(
    ("result", "message"),
    [(1.5, "outside"), (math.nan, "outside"), (np.zeros(3), "shape"), ("yes", "one transmit")],
)
def test_a_function_that_returns_no_probabilities_is_refused(result, message):
    with pytest.raises(MacMemError, match=message):
        evaluate(lambda observations: result)


@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        ("enhanced", (0.804, 0.343, 0.826, 0.788, 106, 0.357)),
        (DATA / "retired" / "ppo.json", (0.832, 0.234, 0.711, 0.836, 102, 0.262)),
        (EVOLVED, (0.945, 0.309, 0.849, 0.882, 108, 0.312)),
        ("token-ring", (0.909, 0.505, 0.917, 0.900, 47, 0.528)),
        (DATA / "one-hog.json", (0.905, 0.111, 0.111, 0.892, 96, 0.112)),
    ],
)
def test_quiet_and_live_metrics_match_the_reference_values(policy, expected):
    quiet = evaluate(policy)
    live = evaluate(policy, live=True)
    values = [quiet.c_norm, quiet.jain_short, quiet.jain_long]
    values += [live.c_norm, live.access_delay, live.jain_short]
    assert values == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("noise", ["packet_loss", "ack_loss", "sensing_error", "capture"])
def test_the_compiled_simulator_matches_exact_metrics_under_noise(noise):
    protocol = random_protocol(np.random.default_rng(3))
    scenario = {"n_users": 3, noise: 0.2}
    exact = evaluate(protocol, scenario, method="exact")
    metrics = evaluate(protocol, scenario, method="simulate")
    assert all(near(metrics, key, exact[key]) for key in COMPARED_KEYS)


def test_both_simulators_agree_under_a_mix_of_all_variants():
    scenario = Scenario(
        n_users=4,
        theta=0.3,
        sensing_error=0.02,
        packet_loss=0.03,
        capture=0.2,
        hears=[[0, 1, 2], [2, 3]],
        leave_rate=0.01,
        join_rate=0.05,
        priorities=2,
        arrival_rate=0.1,
        burst_length=2,
        packet_deadline=30,
        message_length=2,
    )
    protocol = load_policy("splitting", scenario)
    wrapped = scenario.replace(feedback=lambda slot, rng: slot.heard)  # which is not compiled
    fast = evaluate(protocol, scenario)
    slow = evaluate(protocol, wrapped)
    for key in ("c_norm", "d_crit_1", "d_crit_2", "timely_throughput", "energy", "jain_short"):
        assert near(slow, key, fast[key]), key


def test_a_default_run_is_long_enough_and_a_short_one_says_at_least(macmem):
    assert near(evaluate("aloha", "TwoCritical-v0"), "access_delay", 25.8)
    short = macmem("evaluate", "dcf", "--slots", 2000).out
    assert "at least" in short
    assert "censored" in short


def test_a_run_that_is_too_short_to_settle_does_not_mislead():
    metrics = evaluate(EVOLVED, method="simulate", slots=10_000)
    assert metrics.ci95["c_norm"][0] <= 0.9456 <= metrics.ci95["c_norm"][1]
    assert not metrics.unsettled


def test_an_event_that_was_never_seen_has_an_upper_bound():
    metrics = evaluate("enhanced", {"deadline": 500}, slots=100_000)
    assert metrics["miss_rate"] == 0 < metrics.ci95["miss_rate"][1] < 0.01


def test_more_slots_narrow_every_interval():
    short = evaluate("enhanced", method="simulate", slots=10**5)
    long = evaluate("enhanced", method="simulate", slots=10**7)
    for key in COMPARED_KEYS:
        assert np.ptp(long.ci95[key]) < np.ptp(short.ci95[key]) / 4, key


def test_a_window_too_long_for_the_run_is_undefined_and_says_so():
    metrics = evaluate("enhanced", method="simulate", slots=10_000)
    assert math.isnan(metrics.jain_long)
    assert "jain_long is undefined" in metrics.note
