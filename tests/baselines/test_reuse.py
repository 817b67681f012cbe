"""The baselines and the verdict where a channel can carry several packets."""

import itertools

import networkx as nx
import numpy as np
import pytest

from macmem import (
    FAILURE,
    IDLE,
    SUCCESS,
    Actor,
    MacMemError,
    Scenario,
    build_protocol,
    compare,
    evaluate,
    load_policy,
    load_scenario,
)
from macmem_baselines.judging.criteria import Criteria
from macmem_baselines.judging.shares import share_checks
from macmem_baselines.rivals.colouring import colours_of, maximal_independent_sets
from macmem_env.metrics.result import Metrics

SLOTS = 30_000


def test_baselines_are_designed_for_a_neighbourhood():
    for scenario, n_users in (("Ring-v0", 3), ({"conflicts": "star"}, 10), ("MultiPacket-v0", 5)):
        expected = load_policy("enhanced", {"n_users": n_users}).transmit
        np.testing.assert_array_equal(load_policy("enhanced", scenario).transmit, expected)

    assert load_policy("aloha", "Ring-v0").transmit[0, 0] == pytest.approx(1 / 3)
    # The sum rate 10 p (1 - p)^8 (1 + 8 p) is highest where 80 p^2 - 7 p - 1 = 0.
    best = max(np.roots([80, -7, -1]))
    assert load_policy("aloha", "MultiPacket-v0").transmit[0, 0] == pytest.approx(best, rel=0.005)


def test_colourings_and_independent_sets_agree_with_networkx():
    for seed in range(10):
        graph = nx.gnp_random_graph(14, 0.3, seed=seed)
        matrix = nx.to_numpy_array(graph) > 0
        colours = colours_of(matrix)
        assert all(colours[first] != colours[second] for first, second in graph.edges)

        sets = maximal_independent_sets(matrix, max_sets=1000, max_steps=10_000)
        expected = map(sorted, nx.find_cliques(nx.complement(graph)))
        assert sorted(np.flatnonzero(members).tolist() for members in sets) == sorted(expected)

    bipartite = nx.to_numpy_array(nx.bipartite.random_graph(20, 20, 0.2, seed=0)) > 0
    assert colours_of(bipartite).max() == 1
    assert maximal_independent_sets(bipartite, max_sets=10, max_steps=10_000) is None


@pytest.mark.parametrize(
    ("scenario", "policy", "sum_rate"),
    [
        ("Ring-v0", "tdma", 5),
        ("Ring-v0", "scheduler", 5),
        ({"conflicts": "ring", "n_users": 5}, "tdma", 5 / 3),
        ({"conflicts": "ring", "n_users": 5}, "scheduler", 2),
        ({"conflicts": "ring", "n_users": 60}, "scheduler", 30),
        ({"conflicts": "ring", "n_channels": 2}, "tdma", 10),
        ({"conflicts": "ring", "n_channels": 2}, "scheduler", 10),
        ("MultiPacket-v0", "tdma", 2),
        ("MultiPacket-v0", "scheduler", 2),
    ],
)
def test_the_centralised_rivals_reuse_the_channel(scenario, policy, sum_rate, brief_simulations):
    metrics = evaluate(policy, scenario)
    assert metrics.sum_rate == pytest.approx(sum_rate, rel=0.002) and metrics.jain_long > 0.99
    assert (metrics.d_crit == 0) == (policy == "scheduler" or sum_rate == 10)  # then all send


def test_the_scheduler_picks_a_heaviest_independent_set():
    graph = nx.gnp_random_graph(9, 0.35, seed=1)
    subsets = [np.array(members) for members in itertools.product((False, True), repeat=9)]
    independent = [s for s in subsets if not any(s[a] and s[b] for a, b in graph.edges)]
    actor = Actor("scheduler", Scenario(n_users=9, conflicts=graph))
    rng = np.random.default_rng(0)

    waits = np.zeros(9)
    for _ in range(60):
        is_critical = rng.random(9) < 0.2
        observations = np.zeros((9, 5), int)
        observations[:, 0] = is_critical
        served = actor(observations.ravel()) > 0

        waits += 1
        weights = np.where(is_critical, 1e6, waits)
        assert any(np.array_equal(served, members) for members in independent)
        assert weights @ served == max(weights @ members for members in independent)
        waits[served & ~is_critical] = 0


def test_a_centralised_rival_is_refused_on_another_graph():
    for_the_ring = load_policy("scheduler", "Ring-v0")
    for fields in ({"conflicts": "star"}, {}):
        with pytest.raises(MacMemError, match="made for other conflicts"):
            evaluate(for_the_ring, fields)


def test_users_who_conflict_with_nobody_may_always_transmit(brief_simulations):
    row = verdict_on("aloha", Scenario(n_users=4, conflicts=4))
    assert row.metrics.sum_rate == 4 and row.verdict.beats_paper


def verdict_on(policy, scenario):
    ranking = compare({"mine": policy}, scenario, baselines=False)
    return next(row for row in ranking.rows if row.requested)


def test_a_protocol_that_hogs_its_neighbourhood_loses():
    """It lets go as often as the paper's, but takes the channel back before a neighbour can."""

    def transmit(state, critical):
        return 1 if critical else {"idle": 0.3, "won": 0.9, "paused": 1, "lost": 0.4}.get(state, 0)

    def advance(state, critical, heard):
        if heard == FAILURE:
            return "lost" if state == "idle" else "yielding"
        if heard == IDLE:
            return "paused" if state == "won" else "idle"
        return "won" if heard == SUCCESS else "busy"

    row = verdict_on(build_protocol("hog", "idle", transmit, advance), "Ring-v0")
    assert row.metrics.f_norm == pytest.approx(0.1, abs=0.001)
    assert row.verdict.answers["better"] == "yes"
    assert not row.verdict.beats_paper and "access_delay" in row.verdict.breaks


def test_the_centre_of_a_star_is_held_to_its_share_under_the_reference():
    """The reference gives it about 0.01 of the slots, and so an equally good protocol is fair."""
    star = Scenario(n_users=5, conflicts="star")
    like_the_reference = verdict_on("enhanced:bound=6", star).verdict
    (check,) = [check for check in like_the_reference.checks if check.name == "user_share"]
    assert check.standing == "holds" and 0.005 < check.reference < 0.03

    eager = verdict_on("enhanced:q=0.5", star).verdict
    (check,) = [check for check in eager.checks if check.name == "user_share"]
    assert eager.answers["better"] == "yes" and "user_share" in eager.breaks
    assert check.definition.state("little") == "user 0 succeeds in little of normal slots"


def test_a_starved_centre_hides_no_other_starved_user():
    scenario = Scenario(n_users=5, conflicts="star")

    def standing(rates, **fields):
        def metrics(rates):
            shares = tuple(rate / 4 for rate in rates)
            intervals = tuple((share, share) for share in shares)
            return Metrics.of({"sum_rate": sum(rates)}, shares=shares, share_intervals=intervals)

        criteria = Criteria.of(load_scenario(scenario, **fields))
        checks = share_checks(criteria, metrics(rates), metrics([0.01, 0.7, 0.7, 0.7, 0.7]))
        return [check.standing for check in checks]

    assert standing([0.02, 0.3, 0.9, 0.9, 0.9]) == ["missed"]
    assert standing([0.4, 0.55, 0.55, 0.7, 0.7]) == ["holds"]  # it takes only from the favoured
    assert standing([0.005, 0.35, 0.35, 0.35, 0.35]) == ["holds"]  # it is slower, but as fair
    assert standing([0.02, 0.3, 0.9, 0.9, 0.9], limits={"jain_long": 0.5}) == []
