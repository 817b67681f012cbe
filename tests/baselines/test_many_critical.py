"""`splitting` and the scheduler, where many users or levels are critical at once."""

import itertools
import math

import numpy as np
import pytest

from macmem_bench import compare
from macmem_env import BUSY, FAILURE, IDLE, SUCCESS, Scenario, evaluate, load_policy
from support import near


@pytest.mark.parametrize(
    ("scenario", "most", "floor"),
    [("ManyCritical-v0", 3.4, 0.94), ("Alarm-v0", 20, 10.1), ({"alarm_size": 8}, 57, 34.5)],
)
def test_splitting_meets_its_targets_and_the_scheduler_is_the_floor(scenario, most, floor):
    metrics = evaluate("splitting", scenario)
    assert metrics.ci95["d_crit"][1] <= most and metrics.c_norm >= 0.75
    assert near(evaluate("scheduler", scenario, slots=2_000_000), "d_crit", floor)


@pytest.mark.parametrize(("n_users", "size"), [(5, 5), (50, 5), (20, 20), (100, 80)])
def test_a_large_alarm_takes_at_most_nine_fifths_of_the_schedulers_delay(n_users, size):
    metrics = evaluate("splitting", {"n_users": n_users, "alarm_size": size}, slots=3_000_000)
    assert metrics.d_crit <= 1.8 * 10 * (size - 1) / 2  # the mean wait behind messages of ten


@pytest.mark.parametrize("levels", [2, 4])
@pytest.mark.parametrize("policy", ["splitting", "scheduler"])
def test_delay_rises_from_the_highest_level_to_the_lowest(policy, levels):
    metrics = evaluate(policy, {"priorities": levels})
    delays = [metrics[f"d_crit_{level + 1}"] for level in range(levels)]
    assert (np.diff(delays) > 0).all() and math.isfinite(delays[-1])
    assert (delays[0] == 0) == (policy == "scheduler")


def feedback_of(action, n_senders):
    if action:
        return SUCCESS if n_senders == 1 else FAILURE
    return BUSY if n_senders else IDLE


def test_an_alarm_of_two_agrees_with_a_chain_over_both_users():
    """With q = 0 normal users are silent, so each alarm begins in the start state."""
    scenario = Scenario(n_users=2, alarm_size=2, message_length=3, critical_rate=0.002)
    protocol = load_policy("splitting:q=0,theta=1", scenario)
    moves = {}
    lost = {}
    waiting = [(protocol.start, protocol.start, 1, 1)]
    while waiting:
        state = waiting.pop()
        if state in moves or not any(state[2:]):
            continue
        moves[state] = []
        lost[state] = 0
        user_states = state[:2]
        types = state[2:]
        p = protocol.transmit[user_states, types]
        for actions in itertools.product((0, 1), repeat=2):
            probability = np.where(actions, p, 1 - p).prod()
            if probability == 0:
                continue
            feedback = [feedback_of(action, sum(actions)) for action in actions]
            after = protocol.next[user_states, types, feedback].tolist()
            unserved = np.where(np.equal(feedback, SUCCESS), 0, types).tolist()
            lost[state] += probability * sum(unserved)
            # One success in three ends its message.
            moves[state].append((probability / 3, (*after, *unserved)))
            moves[state].append((probability * 2 / 3, (*after, *types)))
        waiting += [target for _, target in moves[state]]
    index = {state: i for i, state in enumerate(moves)}
    matrix = np.eye(len(index))
    for state, edges in moves.items():
        for probability, target in edges:
            if target in index:
                matrix[index[state], index[target]] -= probability
    expected = np.linalg.solve(matrix, list(lost.values()))[0] / 2
    assert near(evaluate(protocol, scenario, slots=30_000_000), "d_crit", expected)


def test_a_protocol_of_two_types_takes_every_level_as_critical():
    levels, places = (
        evaluate("priority-aloha:critical=0.5", s) for s in ({"priorities": 2}, "TwoCritical")
    )
    assert levels["d_crit_1"] == pytest.approx(levels["d_crit_2"], rel=0.05)
    assert levels.d_crit == pytest.approx(places.d_crit, rel=0.1)


def test_where_enhanced_jams_the_reference_is_splitting():
    ranking = compare([], "ManyCritical-v0", baselines=False, slots=1_000_000)
    assert ranking.reference == "splitting"
    assert "fewer slots than under splitting" in " ".join(str(ranking).split())
    assert [(row.policy.name, row.verdict.text[:13]) for row in ranking.rows] == [
        ("splitting", "the reference"),
        ("enhanced", "higher d_crit"),
    ]
