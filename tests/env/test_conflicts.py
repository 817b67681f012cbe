"""Conflict graphs in the engines, against the rule in plain Python, closed forms, and the figures
of an independent simulation."""

import gymnasium
import networkx as nx
import numpy as np
import pytest

from macmem_env import BUSY, COLLISION, FAILURE, IDLE, SUCCESS, Scenario, evaluate, load_policy
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import SimulationPlan
from macmem_env.simulation.safety import point_metrics
from support import near

FOR_THREE = "enhanced:q=0.3397,r=0.4896"


def feedback_by_the_rule(actions, tunings, conflicts, hears):
    users = range(len(actions))

    def senders_around(user, graph):
        return [other for other in users if graph[user, other] and actions[other] == tunings[user]]

    won = [actions[user] > 0 and not senders_around(user, conflicts) for user in users]
    feedback = []
    for user in users:
        heard = senders_around(user, hears)
        if actions[user]:
            feedback.append(SUCCESS if won[user] else FAILURE)
        elif heard:
            feedback.append(BUSY if any(won[other] for other in heard) else COLLISION)
        else:
            feedback.append(IDLE)
    return feedback


@pytest.mark.parametrize(
    ("n_users", "n_channels", "own_hearing"),
    [(9, 1, False), (64, 1, True), (20, 2, False), (140, 2, True)],
)
def test_each_slot_follows_the_rule(n_users, n_channels, own_hearing):
    rng = np.random.default_rng(n_users)
    graph = nx.gnp_random_graph(n_users, 3 / n_users, seed=0)
    conflicts = nx.to_numpy_array(graph) > 0
    hears = rng.random(conflicts.shape) < 3 / n_users if own_hearing else None
    scenario = Scenario(
        n_users=n_users,
        n_channels=n_channels,
        conflicts=graph,
        hears=hears,
        feedback="full",
        reward="throughput",
    )
    env = gymnasium.make("MacMem/Channel-v0", scenario=scenario)
    env.reset(seed=0)

    for _ in range(40):
        actions = rng.integers(1, n_channels + 1, n_users) * (rng.random(n_users) < 0.35)
        observation, reward, *_, info = env.step(actions)
        rows = observation.reshape(n_users, -1)
        tunings = 1 + rows[:, -1] if n_channels > 1 else np.ones(n_users)
        expected = feedback_by_the_rule(
            actions, tunings, conflicts, conflicts if hears is None else hears
        )
        winners = [user for user in range(n_users) if expected[user] == SUCCESS]
        assert rows[:, 1].tolist() == expected and reward == len(winners)
        assert info["winner"] == min(winners, key=lambda user: actions[user], default=-1)


def test_aloha_on_a_line_has_its_closed_form():
    metrics = evaluate("aloha:p=0.3", {"n_users": 3, "conflicts": "line", "critical_rate": 0})
    assert near(metrics, "sum_rate", 0.567) and near(metrics, "c_norm", 0.567 / 2)
    assert 2 * np.array(metrics.shares) == pytest.approx([0.21, 0.147, 0.21], abs=0.001)
    assert near(metrics, "access_delay", np.mean(1 / np.array([0.21, 0.147, 0.21])))


def test_aloha_in_a_large_graph_with_channels_and_noise_has_its_closed_form():
    """The packet of a user with k senders among its neighbours is the strongest once in k + 1."""
    graph = nx.gnp_random_graph(140, 0.03, seed=0)
    fields = {"packet_loss": 0.1, "ack_loss": 0.2, "capture": 0.5, "n_channels": 2}
    scenario = Scenario(n_users=140, conflicts=graph, **fields)
    metrics = evaluate("aloha:p=0.6", scenario, slots=60_000)

    degrees = np.array([degree for _, degree in graph.degree])
    alone = 0.7**degrees
    strongest = (1 - 0.7 ** (degrees + 1)) / (0.3 * (degrees + 1))
    expected = 0.6 * 0.9 * 0.8 * (alone + 0.5 * (strongest - alone))
    assert scenario.max_sum_rate * np.array(metrics.shares) == pytest.approx(expected, abs=0.008)


@pytest.mark.parametrize(
    ("shape", "n_users", "independence", "sum_rate", "live_sum_rate", "live_d_crit", "shares"),
    [
        ("line", 3, 2, 1.439, 1.412, 0.42, [0.661, 0.117, 0.661]),
        ("ring", 5, 2, 1.629, 1.613, 0.64, [1.629 / 5] * 5),
        ("ring", 10, 5, 3.524, 3.499, 0.60, [3.524 / 10] * 10),
        ("star", 5, 4, 3.075, 3.033, 0.27, [0.005] + [3.07 / 4] * 4),
    ],
)
def test_enhanced_on_graphs_agrees_with_an_independent_simulation(
    shape, n_users, independence, sum_rate, live_sum_rate, live_d_crit, shares
):
    scenario = Scenario(n_users=n_users, conflicts=shape)
    quiet = evaluate(FOR_THREE, scenario)
    live = evaluate(FOR_THREE, scenario, live=True, slots=12_000_000)
    assert quiet.sum_rate == pytest.approx(independence * quiet.c_norm)
    assert (quiet.sum_rate, live.sum_rate) == pytest.approx((sum_rate, live_sum_rate), abs=0.005)
    assert live.d_crit == pytest.approx(live_d_crit, abs=0.015)
    assert independence * np.array(quiet.shares) == pytest.approx(shares, abs=0.005)


@pytest.mark.parametrize("noise", [{}, {"capture": 0.4, "packet_loss": 0.1, "sensing_error": 0.02}])
def test_two_cliques_apart_are_two_of_the_papers_channels(noise):
    one = evaluate("enhanced", {"n_users": 3, **noise}, method="exact")
    two = evaluate("enhanced", {"n_users": 6, "conflicts": 2, **noise})
    for key in ("c_norm", "d_crit", "f_norm", "access_delay"):
        assert near(two, key, one[key]), key


def test_a_turn_ends_only_with_a_neighbours_success():
    """In a clique of two, each of Aloha's successes is the other user's with probability 1/2."""
    scenario = Scenario(n_users=10, conflicts=5, critical_rate=0)
    simulator = SimulationPlan(
        load_policy("aloha", scenario), scenario, EvaluationOptions()
    ).simulator()
    simulator.measure(20_000)
    assert point_metrics(simulator)["turn"] == pytest.approx(2, rel=0.01)
    assert (
        scenario.round_length == 20 and Scenario(n_users=500, conflicts="ring").round_length == 30
    )


def test_the_streaks_and_turns_of_a_user_without_neighbours_do_not_count():
    """Under Aloha with p = 1/2, each of a pair succeeds in a quarter of the slots."""
    scenario = Scenario(n_users=4, conflicts=[[0, 1], [2], [3]], critical_rate=0)
    simulator = SimulationPlan(
        load_policy("aloha:p=0.5", scenario), scenario, EvaluationOptions()
    ).simulator()
    simulator.measure(20_000)
    metrics = point_metrics(simulator)
    assert (metrics["f_norm"], metrics["turn"]) == pytest.approx((0.75, 2), rel=0.01)


def test_queues_and_time_count_every_success():
    ring = Scenario(conflicts="ring", critical_rate=0)
    queued = evaluate("aloha", ring.replace(arrival_rate=0.05, packet_deadline=500))
    assert near(queued, "sum_rate", 0.5) and near(queued, "timely_throughput", 0.1)

    timed = evaluate("aloha:p=0.1", ring.replace(durations={"success": 20, "collision": 20}))
    mean_length = 20 - 19 * 0.9**10
    assert near(timed, "throughput", 10 * 0.1 * 0.9**2 / 5 * 20 / mean_length)


def own_rewards(scenario, actions):
    env = gymnasium.make("MacMem/Channel-v0", scenario=scenario, reward="own")
    env.reset(seed=0)
    return np.array([env.step(action)[4]["rewards"] for action in actions])


def messages_of(*users):
    def traffic(slot, rng):
        return 4 * (np.isin(np.arange(slot.time.shape[1]), users) & (slot.time % 15 == 3))

    return traffic


def test_the_own_reward_in_a_clique_is_that_of_a_channel_of_its_size():
    actions = (np.random.default_rng(0).random((300, 7)) < 0.3).astype(int)
    cliques = [[0, 1, 2, 3], [4, 5, 6]]
    together = own_rewards(
        Scenario(n_users=7, conflicts=cliques, traffic=messages_of(1, 2)), actions
    )
    first = own_rewards(Scenario(n_users=4, traffic=messages_of(1, 2)), actions[:, :4])
    second = own_rewards(Scenario(n_users=3, traffic=messages_of()), actions[:, 4:])
    np.testing.assert_allclose(together, np.hstack([first, second]))
    assert (first == -3).any()


def test_only_the_neighbours_of_a_critical_user_must_give_way():
    scenario = Scenario(n_users=6, conflicts="ring", traffic=messages_of(2))
    rewards = own_rewards(scenario, [[0] * 6] * 4 + [[0, 1, 1, 0, 1, 0]])[-1]
    assert rewards[[0, 1, 2, 3, 5]].tolist() == [0, -3, 0, 0, 0] and rewards[4] > 0

    for critical_user, sign in ((1, -1), (3, 1)):
        node = scenario.replace(traffic=messages_of(critical_user))
        env = gymnasium.make("MacMem/Node-v0", scenario=node, others="aloha:p=0")
        env.reset(seed=0)
        assert np.sign([env.step(action)[1] for action in (0, 0, 0, 0, 1)][-1]) == sign


def test_a_timeline_shows_several_winners_in_a_slot():
    env = gymnasium.make("MacMem/Ring-v0", n_users=5, critical_rate=0, render_mode="ansi")
    env.reset(seed=0)
    env.step([1, 0, 1, 0, 0])
    env.step([1, 1, 0, 1, 0])
    marks = [line.split()[-1] for line in env.render().splitlines()[1:6]]
    assert marks == ["#x", ".x", "#.", ".#", ".."]
