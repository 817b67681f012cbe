"""`dcf`, `edca` and `pmac`, against closed forms, plain simulations and ns-3."""

from collections import deque

import numpy as np
import pytest
from scipy.optimize import brentq

import macmem
from macmem import BUSY, IDLE, MacMemError, Scenario, evaluate, load_policy
from macmem_env.policies.protocol import is_protocol
from support import near

QUEUES = {"arrival_rate": 0.02, "critical_rate": 0}


@pytest.mark.parametrize("n", [5, 10, 20, 50])
def test_dcf_agrees_with_bianchis_model(n):
    def tau(p):
        return 2 / (1 + 32 + p * 32 * sum((2 * p) ** i for i in range(5)))

    attempt = tau(brentq(lambda p: 1 - (1 - tau(p)) ** (n - 1) - p, 0, 1))
    assert n != 10 or attempt == pytest.approx(0.037305, abs=1e-6)
    success = n * attempt * (1 - attempt) ** (n - 1)
    idle = (1 - attempt) ** n
    scenario = Scenario(n_users=n, durations={"idle": 1, "success": 20, "collision": 20})
    metrics = evaluate("dcf:cw_min=31", scenario, method="simulate", slots=1_000_000)
    assert metrics.c_norm == pytest.approx(success, rel=0.03)
    assert metrics["throughput"] == pytest.approx(20 * success / (idle + 20 * (1 - idle)), rel=0.03)


def test_frozen_counters_match_a_simulation_with_drawn_counters():
    rng = np.random.default_rng(0)
    windows = np.full(4, 4)
    successes = 0
    counters = rng.integers(windows)
    for _ in range(40_000):
        transmits = counters == 0
        successes += transmits.sum() == 1
        windows[transmits] = 4 if transmits.sum() == 1 else np.minimum(2 * windows[transmits], 16)
        countdown = 0 if transmits.any() else 1
        counters = np.where(transmits, rng.integers(windows), counters - countdown)
    metrics = evaluate(
        "dcf:cw_min=3,cw_max=15,freeze=true", Scenario(n_users=4), method="simulate", slots=10**6
    )
    assert metrics.c_norm == pytest.approx(successes / 40_000, abs=0.01)


def test_a_lone_edca_user_waits_its_aifs_and_half_its_window():
    metrics = evaluate("edca", Scenario(n_users=1))
    assert metrics.c_norm == pytest.approx(1 / (1 + 1 + 15 / 2))
    assert metrics.d_crit == pytest.approx(10 * 3 / 2)


def test_pmac_gives_the_critical_user_its_weight():
    windows = 1 / load_policy("pmac:weight=3").transmit[0]
    assert windows.tolist() == pytest.approx([19, 7])  # odds of 1/9 and 3/9
    assert near(evaluate("pmac", method="simulate", slots=10**6), "c_norm", 0.9**9)


def test_pmac_is_sized_for_the_users_of_one_channel():
    windows = 1 / load_policy("pmac", {"n_users": 20, "n_channels": 4}).transmit[0]
    assert windows.tolist() == pytest.approx([9, 3])  # odds of 1/4 and, rounded, 5/4


def test_pmac_does_not_jam_when_many_users_can_be_critical():
    windows = 1 / load_policy("pmac", {"variant": "ManyCritical-v0", "n_users": 20}).transmit[0]
    assert windows.tolist() == pytest.approx([39, 9])  # 1 and 4 of the 20 users send in a slot


@pytest.mark.parametrize(("name", "windows"), [("edca", [16, 4, 8]), ("pmac", [19, 3, 4])])
def test_each_level_of_priority_has_a_window(name, windows):
    assert 1 / load_policy(name, "Priorities-v0").transmit[0] == pytest.approx(windows)


def test_dcf_is_the_best_effort_class_without_its_pause():
    assert evaluate("dcf", Scenario(n_users=1)).c_norm == pytest.approx(1 / (1 + 15 / 2))


@pytest.mark.parametrize(("txop", "backoffs"), [(1, 6), (2, 3), (4, 2), (6, 1)])
def test_a_lone_voice_user_backs_off_once_for_each_txop(txop, backoffs):
    metrics = evaluate(f"edca:txop={txop}", {"n_users": 1, "message_length": {"fixed": 6}})
    assert metrics.d_crit == pytest.approx(backoffs * 3 / 2)


@pytest.mark.parametrize(("txop", "d_crit"), [(2, 15), (11, 4.4)])
def test_bursts_shorten_the_critical_delay_to_the_reference_values(txop, d_crit):
    assert evaluate(f"edca:txop={txop}").d_crit == pytest.approx(d_crit, rel=0.04)


def test_a_sender_waits_for_its_ack_timeout_after_each_failure():
    policy = "edca:cw_min=3,cw_max=3,aifsn=2,ack_timeout=5"
    metrics = evaluate(policy, {"n_users": 1, "packet_loss": 0.2})
    assert metrics.c_norm == pytest.approx(0.8 / (1 + 3 / 2 + 0.2 * 5))


# Drawn counters


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("dcf:cw_min=3,cw_max=31", {}),
        ("dcf:cw_min=3,cw_max=15,freeze=true", {}),
        ("edca", {}),
        ("edca:txop=3,ack_timeout=5,critical_aifsn=3", {}),
        ("pmac", {"priorities": 2}),
    ],
)
def test_counters_and_tables_agree_if_queues_are_never_empty(name, fields):
    saturated = Scenario(n_users=4, message_length=3, **fields)
    always_fed = saturated.replace(arrival_rate=1)
    assert is_protocol(load_policy(name, saturated))
    assert not is_protocol(load_policy(name, always_fed))

    tables = evaluate(name, saturated, method="simulate", slots=4_000_000)
    counters = evaluate(name, always_fed, slots=400_000)
    assert near(counters, "c_norm", tables.c_norm)
    assert near(counters, "d_crit", tables.d_crit)


@pytest.mark.parametrize("cw", [15, 31])
def test_a_lone_station_is_a_queue_that_is_blocked_by_its_post_backoff(cw):
    """The Pollaczek-Khinchine formula in slots. A packet goes in the first slot of its service."""
    rate = QUEUES["arrival_rate"]
    service = 1 + np.arange(cw + 1)
    wait = rate * np.mean(service * (service - 1)) / (2 * (1 - rate * service.mean()))
    metrics = evaluate(f"dcf:cw_min={cw}", QUEUES | {"n_users": 1}, slots=1_000_000)
    assert near(metrics, "packet_delay", 1 + wait)


def plain_dcf(n_users, rate, slots, rng):
    """The mean delay of a packet, and the transmissions that it takes."""
    queues = [deque() for _ in range(n_users)]
    windows = [16] * n_users
    counters = [0] * n_users
    delays = []
    attempts = 0
    for slot, arrivals in enumerate((rng.random((slots, n_users)) < rate).tolist()):
        senders = [user for user in range(n_users) if queues[user] and counters[user] == 0]
        attempts += len(senders)
        for user, queue in enumerate(queues):
            if senders == [user]:
                delays.append(slot - queue.popleft())
                windows[user] = 16
            elif user in senders:
                windows[user] = min(2 * windows[user], 1024)

            finds_it_busy = senders and arrivals[user] and not queue and counters[user] == 0
            if user in senders or finds_it_busy:
                counters[user] = rng.integers(windows[user])
            else:
                counters[user] = max(counters[user] - 1, 0)
            if arrivals[user]:
                queue.append(slot)
    return np.mean(delays), attempts / len(delays)


def test_dcf_with_queues_matches_a_plain_simulation():
    delay, energy = plain_dcf(6, QUEUES["arrival_rate"], 600_000, np.random.default_rng(0))
    metrics = evaluate("dcf", QUEUES | {"n_users": 6}, slots=1_000_000)
    assert metrics["packet_delay"] == pytest.approx(delay, rel=0.03)
    assert metrics["energy"] == pytest.approx(energy, rel=0.01)


@pytest.mark.parametrize(
    ("name", "traffic_type", "feedback", "window"),
    [("dcf", 0, IDLE, 1), ("dcf", 0, BUSY, 16), ("edca", 1, IDLE, 1), ("edca", 1, BUSY, 4)],
)
def test_a_packet_backs_off_only_on_a_busy_channel(name, traffic_type, feedback, window):
    n_users = 8000
    actor = macmem.Actor(name, QUEUES | {"memory": 1, "observe_queue": True}, seed=0)
    nothing_to_send = np.zeros((n_users, 5), int)
    for _ in range(20):
        assert not actor(nothing_to_send).any()

    queue_length = 1 - traffic_type
    arrival = np.tile([traffic_type, feedback, 0, queue_length, 0], (n_users, 1))
    waiting = np.tile([traffic_type, IDLE, traffic_type, queue_length, 0], (n_users, 1))
    actions = [actor(arrival), *(actor(waiting) for _ in range(20))]
    shares = np.bincount(np.argmax(actions, axis=0)) / n_users
    assert shares == pytest.approx([1 / window] * window, abs=0.02)


def test_a_user_who_is_held_back_sends_as_soon_as_it_may():
    class DutyCycle(macmem.Dynamics):
        def transmit(self, state, slot, rng):
            return slot.transmitting & (rng.random(slot.transmitting.shape) < 0.1)

    scenario = {"n_users": 1, "critical_rate": 0, "dynamics": DutyCycle()}
    assert near(evaluate("dcf", scenario, slots=400_000), "c_norm", 1 / (15 / 2 + 10))


def test_counters_need_the_feedback_that_tables_need():
    assert evaluate("dcf", QUEUES | {"feedback": "ack"}, slots=2000).c_norm > 0
    with pytest.raises(MacMemError, match="needs 'paper' feedback"):
        evaluate("edca", QUEUES | {"feedback": "ack"})


# Who tells a policy that its user has a packet


@pytest.mark.parametrize(
    "fields", [{}, {"observation": "features"}, {"observation": "one-hot"}, {"n_channels": 2}]
)
@pytest.mark.parametrize("name", ["dcf:cw_min=0,cw_max=0", "scheduler"])
def test_an_actor_transmits_just_when_it_sees_a_packet(name, fields):
    scenario = Scenario(n_users=1, arrival_rate=0.3, observe_queue=True, critical_rate=0, **fields)
    env = macmem.parallel_env(scenario=scenario)
    actor = macmem.Actor(name, scenario, seed=0)
    observations, _ = env.reset(seed=0)
    attempts = 0
    for _ in range(900):
        actions = actor(observations)
        attempts += actions["user_0"] > 0
        observations, *_ = env.step(actions)
    assert attempts / 900 == pytest.approx(0.3, abs=0.04)


@pytest.mark.parametrize(
    ("name", "variant", "cause"),
    [("dcf", "Unsaturated-v0", "set observe_queue=True"), ("scheduler", "Churn-v0", "who is away")],
)
def test_an_actor_refuses_observations_that_hide_who_can_send(name, variant, cause):
    with pytest.raises(MacMemError, match=cause):
        macmem.Actor(name, variant)


def test_a_group_is_told_of_its_own_queues():
    groups = [{"policy": "dcf", "users": 1}]
    scenario = {"n_users": 2, "arrival_rate": [0, 0.02], "critical_rate": 0, "groups": groups}
    alone = evaluate("dcf", QUEUES | {"n_users": 1}, slots=2_000_000)
    assert near(evaluate("aloha", scenario, slots=400_000), "packet_delay", alone["packet_delay"])


# ns-3 3.37, with 802.11a at 6 Mb/s and packets of 1,500 bytes. docs/baselines.md has the method.

MEGABITS_AT_FULL_THROUGHPUT = 12_000 / 2170


def on_wifi(policy, n_users):
    scenario = {"variant": "WiFi-v0", "n_users": n_users, "message_length": 1}
    return evaluate(policy, scenario, method="simulate", slots=4_000_000)


@pytest.mark.parametrize(
    ("n_users", "megabits", "voice_delay"), [(5, 4.68, 2550), (10, 4.32, 3430), (20, 3.96, 3910)]
)
def test_edca_matches_ns3(n_users, megabits, voice_delay):
    default = on_wifi("edca", n_users)
    with_timeout = on_wifi("edca:ack_timeout=5", n_users)
    for metrics in (default, with_timeout):
        rate = metrics["throughput"] * MEGABITS_AT_FULL_THROUGHPUT
        assert rate == pytest.approx(megabits, rel=0.03)
    assert with_timeout["d_crit_time"] == pytest.approx(voice_delay, rel=0.1)


@pytest.mark.parametrize(("n_users", "voice_delay"), [(5, 2170), (10, 2780), (20, 3450)])
def test_the_default_edca_has_the_voice_delay_of_ns3_if_bystanders_wait_an_eifs(
    n_users, voice_delay
):
    assert on_wifi("edca", n_users)["d_crit_time"] == pytest.approx(voice_delay, rel=0.1)
