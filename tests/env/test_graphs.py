"""The forms of a graph, its refusals, and its independence number."""

import itertools

import networkx as nx
import numpy as np
import pytest

from macmem_env import MacMemError, Scenario, evaluate, load_scenario
from macmem_env.metrics.result import divisor_note


def matrix_of(conflicts, n_users):
    return Scenario(n_users=n_users, conflicts=conflicts).conflict_graph.matrix


def by_networkx(graph):
    return nx.to_numpy_array(graph, nodelist=sorted(graph)) > 0


@pytest.mark.parametrize(
    ("word", "graph"),
    [
        ("line", nx.path_graph(7)),
        (" Ring", nx.cycle_graph(7)),
        ("STAR", nx.star_graph(6)),
        ("grid", nx.grid_2d_graph(3, 4)),
        ("3", nx.disjoint_union_all([nx.complete_graph(2)] * 3)),
    ],
)
def test_every_form_gives_the_same_graph(word, graph):
    expected = by_networkx(graph)
    edges = np.argwhere(np.triu(expected))
    with_diagonal = (expected | np.eye(len(graph), dtype=bool)).tolist()
    for form in (word, graph, expected, expected * 1.0, with_diagonal, edges, edges.tolist()):
        np.testing.assert_array_equal(matrix_of(form, len(graph)), expected)


def test_the_nodes_of_a_networkx_graph_keep_their_numbers_and_a_lone_one_counts():
    graph = nx.MultiGraph([(3, 1), (1, 3), (1, 0), (0, 0)])
    graph.add_node(2)
    scenario = Scenario(n_users=4, conflicts=graph)
    assert scenario.record()["conflicts"] == [[0, 1], [1, 3], [2]]
    assert load_scenario(scenario.changes()) == scenario


def test_a_file_gives_a_graph(tmp_path):
    (tmp_path / "graph.toml").write_text(
        "n_users = 3\nconflicts = [[0, 1], [1, 2]]\nhears = 'Star'"
    )
    scenario = load_scenario(tmp_path / "graph.toml")
    assert scenario.most_packets == 2 and scenario.hears == "star"


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"conflicts": [[0, 1, 1, 0], [1, 0, 0, 1], [1, 0, 0, 0]]}, "not square: it has 3 rows"),
        ({"conflicts": [[0, 1, 0], [1, 0], [0, 0, 0]]}, "row 1 has 2 entries"),
        ({"conflicts": [[0, 1, 0], [0, 0, 1], [0, 1, 0]]}, "not symmetric: user 0 .* user 1"),
        ({"conflicts": np.zeros((4, 4), int)}, "for 4 users, but n_users is 3"),
        ({"conflicts": nx.path_graph(5)}, "no user 3.*set n_users"),
        ({"conflicts": nx.DiGraph([(0, 1), (1, 2)])}, "directed"),
        ({"conflicts": "rings"}, "did you mean 'ring'"),
        ({"conflicts": [[0, 0.5, 0]] * 3}, "integer"),
        ({"conflicts": "ring", "n_users": 1001}, "up to 1,000 users, not 1,001"),
        ({"conflicts": np.broadcast_to(1, (50_000, 50_000))}, "up to 1,000 users"),
        ({"conflicts": nx.empty_graph(1001)}, "up to 1,000 users"),
    ],
)
def test_a_faulty_graph_is_refused_with_its_cause(fields, message):
    with pytest.raises(MacMemError, match=f"^conflicts.*{message}"):
        Scenario(**{"n_users": 3} | fields)


def test_the_independence_number_is_that_of_an_exhaustive_search():
    for seed, density in itertools.product(range(8), (0.1, 0.3, 0.6)):
        graph = nx.gnp_random_graph(24, density, seed=seed)
        _, expected = nx.max_weight_clique(nx.complement(graph), weight=None)
        scenario = Scenario(n_users=24, conflicts=graph)
        assert scenario.conflict_graph.independence == (expected, expected)
        assert not divisor_note(scenario)


@pytest.mark.parametrize(
    ("shape", "n_users", "expected"),
    [("ring", 999, 499), ("line", 999, 500), ("star", 1000, 999), ("grid", 961, 481), (7, 1000, 7)],
)
def test_the_independence_number_of_the_largest_graphs(shape, n_users, expected):
    graph = Scenario(n_users=n_users, conflicts=shape).conflict_graph
    assert graph.independence == (expected, expected)


def test_a_mere_bound_is_called_one():
    graph = nx.gnp_random_graph(150, 0.6, seed=0)
    _, true_number = nx.max_weight_clique(nx.complement(graph), weight=None)
    scenario = Scenario(n_users=150, conflicts=graph)
    least, most = scenario.conflict_graph.independence
    assert least <= true_number < most == scenario.most_packets
    assert f"only known to lie from {least} to {most}" in divisor_note(scenario)


@pytest.mark.parametrize("complete", [1, nx.complete_graph(10), np.ones((10, 10), int)])
def test_the_complete_graph_gives_the_papers_results(complete):
    metrics = evaluate("enhanced:q=0.1051,r=0.4786", {"conflicts": complete})
    assert metrics.method == "exact"
    assert (metrics.c_norm, metrics.d_crit) == pytest.approx((0.803833, 0.917421), abs=1e-6)


def test_edges_and_a_sparse_matrix_give_the_same_graph():
    graph = nx.petersen_graph()
    for form in (graph.edges, set(graph.edges), nx.to_scipy_sparse_array(graph)):
        matrix = Scenario(conflicts=form).conflict_graph.matrix
        np.testing.assert_array_equal(matrix, nx.to_numpy_array(graph) > 0)
