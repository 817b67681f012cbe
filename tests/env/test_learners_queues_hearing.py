"""Online learners, independent agents, queues with deadlines, and hidden terminals."""

import gymnasium
import numpy as np
import pytest

from macmem_env import MacMemError, Policy, Scenario, evaluate, load_scenario
from support import near


def test_a_policy_that_draws_its_own_numbers_repeats_under_a_seed():
    class Drawing(Policy):
        def initial_state(self, n_rows, rng):
            return rng.random(n_rows)

        def act(self, inputs, state, rng):
            return rng.random(len(inputs)) < state

    first, again, other = (
        evaluate(Drawing(), {"n_users": 2, "message_length": 1}, seed=seed, slots=20_000)
        for seed in (0, 0, 1)
    )
    assert first == again != other


def test_a_list_has_a_policy_and_a_share_for_each_user():
    metrics = evaluate(["aloha:p=0.5", "aloha:p=0.2", lambda observations: 0.1], {"n_users": 3})
    assert metrics.shares == pytest.approx((0.36, 0.09, 0.04), abs=0.004)
    with pytest.raises(MacMemError, match="2 policies for 3 users"):
        evaluate(["aloha", "aloha"], {"n_users": 3})


def test_the_settling_curve_rises_to_the_long_run():
    slow, quick = (evaluate(name, settling=True).settling for name in ("token-ring", "aloha"))
    assert slow.high[0] < 0.85
    assert slow.c_norm[-1] == pytest.approx(0.909, abs=0.003)
    assert quick.time < 100 < slow.time < 10_000


def test_one_user_with_deadlines_matches_the_closed_form():
    # with room for one packet, each is tried for 3 slots
    rate = 0.3
    p = 0.4
    scenario = Scenario(n_users=1, arrival_rate=rate, queue_size=1, packet_deadline=3)
    delivered = 1 - (1 - p) ** 3
    metrics = evaluate(f"aloha:p={p}", scenario)
    assert near(metrics, "timely_throughput", delivered / (delivered / p + 1 / rate - 1))
    assert metrics["energy"] == 1


def test_aloha_with_a_deadline_of_one_slot_matches_the_closed_form():
    metrics = evaluate("aloha:p=0.5", {"n_users": 4, "arrival_rate": 0.3, "packet_deadline": 1})
    load = 0.15
    assert near(metrics, "timely_throughput", 4 * load * (1 - load) ** 3)
    assert near(metrics, "energy", (1 - load) ** -3)


def test_arrivals_differ_by_user_and_come_in_bursts():
    scenario = Scenario(n_users=2, arrival_rate=[0.1, 0.3], burst_length=4, queue_size=500)
    assert evaluate(
        ["csma:p=1", "aloha:p=0.8"], scenario.replace(capture=1)
    ).shares == pytest.approx((0.1, 0.3), abs=0.005)
    fields = {"n_users": 1, "arrival_rate": 0.2, "burst_length": 4, "critical_rate": 0}
    env = gymnasium.make("MacMem/Channel-v0", episode_length=10**6, **fields)
    env.reset(seed=0)
    served = np.array([env.step([1])[4]["winner"] == 0 for _ in range(40_000)])
    assert served.sum() / (served[1:] & ~served[:-1]).sum() == pytest.approx(4, rel=0.06)


def test_an_observation_can_show_the_backlog_and_its_age():
    fields = {"arrival_rate": 1, "queue_size": 3, "packet_deadline": 4, "observe_queue": True}
    env = gymnasium.make("MacMem/Channel-v0", n_users=1, critical_rate=0, **fields)
    env.reset(seed=0)
    lengths_and_ages = [env.step([action])[0][-2:].tolist() for action in (0, 0, 0, 0, 0, 1)]
    assert lengths_and_ages == [[1, 1], [2, 2], [3, 3], [3, 4], [3, 4], [3, 4]]


def test_hidden_terminals_match_the_reference_values():
    metrics = evaluate("enhanced", "Hidden-v0")
    assert (metrics.c_norm, metrics.access_delay) == pytest.approx((0.488, 39.1), rel=0.01)
    assert metrics.d_crit == pytest.approx(
        9.0, rel=0.03
    )  # itself simulated, and given to two digits


@pytest.mark.parametrize("hears", [[[0, 1], [2]], [[1, 1, 0], [1, 1, 0], [0, 0, 1]], 2])
def test_a_user_hears_only_its_own_cluster(hears):
    env = gymnasium.make("MacMem/Channel-v0", n_users=3, hears=hears, memory=1, critical_rate=0)
    env.reset(seed=0)
    assert env.step([1, 0, 0])[0][1::3].tolist() == [2, 1, 0]
    assert env.step([1, 0, 1])[0][1::3].tolist() == [3, 1, 3]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"hears": [[0, 1], [2, 10]]}, "no user 10"),
        ({"hears": [[0, 1]]}, "user 2 is in no cluster"),
        ({"hears": 2, "n_users": 1001}, "up to 1,000"),
        ({"arrival_rate": [0.1, 0.2]}, "each of 10 users"),
        ({"packet_deadline": 3}, "set arrival_rate"),
        ({"arrival_rate": 0.9, "burst_length": 2}, "burst_length"),
        ({"alarm_size": 11}, "alarm_size"),
        ({"priorities": 5}, "priorities"),
        ({"priorities": 2, "critical_rate": [0.1] * 3}, "each of 2 levels"),
    ],
)
def test_bad_values_are_named(fields, cause):
    with pytest.raises(MacMemError, match=cause):
        load_scenario(fields)
