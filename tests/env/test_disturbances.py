"""Restarts, scrambles, and the tail of the delay."""

import numpy as np
import pytest

from macmem_env import BUSY, FAILURE, IDLE, SUCCESS, Policy, Protocol, Scenario, evaluate
from macmem_env.evaluation import measure
from macmem_env.exact.model import ExactModel
from macmem_env.metrics.tails import Tail
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import SimulationPlan
from macmem_env.symbols import COLLISION
from support import random_protocol

LENGTHS = [3, {"fixed": 3}, {"table": [0.2, 0, 0.8]}]


def tail_of(policy, scenario, **options):
    return measure(policy, scenario, EvaluationOptions(tail=True, **options)).tail.norm()


def simulator_of(policy, scenario, n_networks):
    return SimulationPlan(policy, scenario, EvaluationOptions()).simulator(n_networks)


def test_the_exact_tail_of_a_geometric_delay():
    coin = Protocol([[0.5, 1]], [[[0] * 4] * 2])
    q = 0.5
    fourth = q * (1 + 11 * q + 11 * q**2 + q**3) / (1 - q) ** 4
    assert tail_of(coin, Scenario(n_users=2, message_length=1)) == pytest.approx([fourth**0.25] * 3)


@pytest.mark.parametrize("length", LENGTHS)
def test_the_tail_is_that_of_the_distribution_and_of_both_simulators(length):
    protocol = random_protocol(np.random.default_rng(1))
    scenario = Scenario(n_users=2, message_length=length)
    probabilities = evaluate(protocol, scenario, distribution=True).delays.probabilities
    expected = (probabilities @ np.arange(len(probabilities)) ** 4.0) ** 0.25
    assert tail_of(protocol, scenario)[0] == pytest.approx(expected, rel=1e-5)
    general = scenario.replace(feedback=lambda slot, rng: slot.heard)
    for variant in (scenario, general):
        value, low, high = tail_of(protocol, variant, method="simulate", slots=400_000)
        assert abs(value - expected) < high - low < 0.2 * expected


@pytest.mark.parametrize("length", LENGTHS)
def test_the_gradient_of_the_tail_is_that_of_finite_differences(length):
    protocol = random_protocol(np.random.default_rng(2))
    model = ExactModel(protocol, Scenario(n_users=3, message_length=length), differentiable=True)
    step = 1e-6 * np.random.default_rng(0).normal(size=protocol.transmit.shape)
    up = model.solve(protocol.transmit + step).value("delay_tail")
    down = model.solve(protocol.transmit - step).value("delay_tail")
    gradient = model.solve().gradient("delay_tail")
    assert (gradient * step).sum() == pytest.approx((up - down) / 2, rel=1e-5)


def test_one_long_delay_keeps_the_interval_away_from_the_usual_ones():
    powers = np.full(32, 1000.0)
    powers[0] += 300**4
    value, low, _ = Tail(powers, np.full(32, 1000.0)).norm()
    assert value == pytest.approx(22.4, abs=0.1)
    assert 6 < low < 10


def test_the_interval_covers_a_tail_that_rare_delays_make():
    rng = np.random.default_rng(0)
    covered = 0
    for _ in range(400):
        _, low, high = Tail(1000 + 50.0**4 * rng.poisson(0.2, 32), np.full(32, 1000.0)).norm()
        covered += low <= (1 + 50**4 * 0.2 / 1000) ** 0.25 <= high
    assert covered > 0.93 * 400


class Spy(Policy):
    """It keeps its last observations, and counts its slots."""

    reads_window = True

    def __init__(self, probability):
        self.probability = probability

    def initial_state(self, n_rows):
        return np.zeros(n_rows)

    def act(self, inputs, state):
        self.observations = inputs.copy()
        self.slots = state.copy()
        state += 1
        return self.probability


@pytest.mark.parametrize(
    ("probability", "feedback", "distribution"),
    [
        (1e-9, "paper", [1 / 4] * 4 + [0]),
        (0, "paper", [1 / 2, 1 / 2, 0, 0, 0]),
        (1, "paper", [0, 0, 1 / 2, 1 / 2, 0]),
        (0.9, "ack", [1 / 2, 0, 1 / 4, 1 / 4, 0]),
        (0.5, "full", [1 / 6, 1 / 6, 1 / 4, 1 / 4, 1 / 6]),
    ],
)
def test_a_scramble_draws_what_a_policy_allows_evenly(probability, feedback, distribution):
    scenario = Scenario(feedback=feedback)
    policy = Spy(probability)
    simulator = simulator_of(policy, scenario, n_networks=1000)
    simulator.scramble(4)
    simulator.run(1)
    assert np.bincount(policy.slots.astype(int)) / 10_000 == pytest.approx([0.2] * 5, abs=0.02)
    last_feedback = policy.observations[policy.slots > 0, 1]
    assert np.bincount(last_feedback, minlength=5) / len(last_feedback) == pytest.approx(
        distribution, abs=0.02
    )
    assert not policy.observations[:, ::2].any()
    assert not policy.observations[policy.slots == 0].any()

    # The state of this protocol is its last observation, or 5 at the start.
    symbols = {
        "ack": [IDLE, IDLE, SUCCESS, FAILURE, IDLE],
        "paper": [IDLE, BUSY, SUCCESS, FAILURE, BUSY],
        "full": [IDLE, BUSY, SUCCESS, FAILURE, COLLISION],
    }[feedback]
    protocol = Protocol([[probability] * 2] * 6, [[symbols] * 2] * 6, start=5)
    simulator = simulator_of(protocol, scenario, n_networks=1000)
    simulator.scramble(4)
    states = np.bincount(simulator._state.user_states.ravel() // 2, minlength=6) / 10_000
    assert states == pytest.approx([*(0.8 * np.array(distribution)), 0.2], abs=0.02)


def test_an_upset_has_every_traffic_type_in_its_past_and_none_now():
    policy = Spy(0.5)
    simulator = simulator_of(policy, Scenario(priorities=2), n_networks=1000)
    simulator.stop_events()
    simulator.scramble(1, upset=True)
    simulator.run(1)
    types = policy.observations[policy.slots > 0, 2]
    assert np.bincount(types, minlength=3).min() > 0.1 * len(types)
    assert not policy.observations[:, 0].any()


def test_a_restart_blanks_one_users_state_window_and_counters():
    policy = Spy(1)
    chosen = np.eye(2, 3, dtype=bool)
    simulator = simulator_of(policy, Scenario(n_users=3, counters=True), n_networks=2)
    simulator.run(5)
    simulator.forget(chosen)
    simulator.run(1)
    assert policy.slots.tolist() == [0, 5, 5, 5, 0, 5]
    assert policy.observations.any(axis=1).tolist() == (~chosen).ravel().tolist()


def test_a_scramble_leaves_the_groups_alone():
    group = Spy(0.5)
    scenario = Scenario(groups=[{"policy": group, "users": 2}])
    simulator = simulator_of(Spy(0.5), scenario, n_networks=8)
    simulator.scramble(20)
    simulator.run(1)
    assert not group.slots.any()
    assert not group.observations.any()
