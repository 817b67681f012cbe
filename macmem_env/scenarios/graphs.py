"""The forms in which the fields `conflicts` and `hears` take a graph of the users.

A graph is a word for its shape, a number of equal clusters, a list of clusters, or a matrix. All
users of a cluster are joined, so an edge is a cluster of two. A networkx graph becomes such a list.
"""

import math
from collections.abc import Set
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from pydantic import FailFast, PlainValidator, TypeAdapter

from macmem_env.errors import MacMemError, unknown
from macmem_env.files.validation import Count, fold_case, is_sequence, one_line_errors
from macmem_env.symbols import Array

MAX_GRAPH_USERS = 1000
SHAPES = ("line", "ring", "star", "grid")

_Rows = tuple[tuple[int, ...], ...]  # the users of each cluster, or the rows of a matrix
_COUNT = TypeAdapter(Count)
_ROWS = TypeAdapter(Annotated[tuple[Annotated[tuple[int, ...], FailFast()], ...], FailFast()])
_MAX_ENTRIES = MAX_GRAPH_USERS**2  # of a matrix, or of all clusters together
_CACHED_GRAPHS = 16


def read_graph(value: Any) -> str | int | _Rows:
    if hasattr(value, "nodes") and hasattr(value, "edges"):
        return _clusters_of_networkx(value)
    if isinstance(value, str) and any(map(str.isalpha, value)):
        if fold_case(value) not in SHAPES:
            raise unknown("graph", value, SHAPES)
        return str(fold_case(value))

    if isinstance(value, Set):  # such as the edges of a networkx graph
        value = sorted(value)
    if hasattr(value, "toarray"):  # a sparse matrix
        _require_few_entries(math.prod(value.shape))
        value = value.toarray()
    if isinstance(value, np.ndarray):
        _require_few_entries(value.size)
        value = value.tolist()
    with one_line_errors():
        if not is_sequence(value):
            return _COUNT.validate_python(value)
        _require_few_entries(sum(len(row) for row in value if is_sequence(row)))
        return _ROWS.validate_python(value)


Graph = Annotated[str | int | _Rows, PlainValidator(read_graph)]


def _clusters_of_networkx(graph: Any) -> _Rows:
    """Nodes 0 to N - 1 are the users of those numbers. Any others count in the graph's order."""
    require_few_users(len(graph.nodes))
    if graph.is_directed():
        raise MacMemError("the graph is directed; give an undirected one, or a matrix")

    nodes = list(graph.nodes)
    if set(nodes) == set(range(len(nodes))):
        nodes.sort()
    user_of = {node: user for user, node in enumerate(nodes)}

    pairs = {tuple(sorted((user_of[a], user_of[b]))) for a, b in graph.edges() if a != b}
    alone = set(range(len(nodes))).difference(*pairs)
    return (*sorted(pairs), *((user,) for user in sorted(alone)))


def require_few_users(n_users: int) -> None:
    if n_users > MAX_GRAPH_USERS:
        raise MacMemError(f"a graph can have up to {MAX_GRAPH_USERS:,} users, not {n_users:,}")


def _require_few_entries(n_entries: int) -> None:
    if n_entries > _MAX_ENTRIES:
        raise MacMemError(
            f"a graph can have up to {MAX_GRAPH_USERS:,} users, and so {_MAX_ENTRIES:,} entries, "
            f"not {n_entries:,}"
        )


@lru_cache(maxsize=_CACHED_GRAPHS)
def adjacency_matrix(graph: Graph, n_users: int) -> Array:
    """Read-only booleans, (users, users). No user is joined to itself.

    Raises:
        MacMemError: If the graph does not fit so many users.
    """
    require_few_users(n_users)
    if isinstance(graph, str):
        matrix = _matrix_of_shape(graph, n_users)
    elif isinstance(graph, int):
        cluster_of_user = np.arange(n_users) * min(graph, n_users) // n_users
        matrix = cluster_of_user[:, None] == cluster_of_user
    elif _is_matrix(graph, n_users):
        _check_matrix(graph, n_users)
        matrix = np.array(graph, np.bool_)
    else:
        _check_clusters(graph, n_users)
        matrix = _matrix_of_clusters(graph, n_users)

    np.fill_diagonal(matrix, val=False)
    matrix.flags.writeable = False
    return matrix


def _matrix_of_shape(shape: str, n_users: int) -> Array:
    """User 0 is the centre of a star. A grid is filled row by row, and is as square as can be."""
    first, second = np.indices((n_users, n_users))
    if shape == "star":
        return (first == 0) | (second == 0)
    if shape == "ring":
        return np.isin(abs(first - second), (1, n_users - 1))

    width = n_users if shape == "line" else math.ceil(math.sqrt(n_users))
    return abs(first // width - second // width) + abs(first % width - second % width) == 1


def _matrix_of_clusters(clusters: _Rows, n_users: int) -> Array:
    matrix = np.zeros((n_users, n_users), np.bool_)
    for cluster in clusters:
        for user in cluster:
            matrix[user, cluster] = True
    return matrix


def _is_matrix(rows: _Rows, n_users: int) -> bool:
    """Whether the rows are meant as a matrix, perhaps one of the wrong shape."""
    if not all(set(row) <= {0, 1} for row in rows):
        return False
    is_square = len(rows) == n_users and all(len(row) == n_users for row in rows)
    return is_square or any(len(set(row)) < len(row) for row in rows)  # no cluster repeats a user


def _check_matrix(rows: _Rows, n_users: int) -> None:
    for index, row in enumerate(rows):
        if len(row) != len(rows):
            raise MacMemError(
                f"the matrix is not square: it has {len(rows)} rows, but row {index} has "
                f"{len(row)} entries"
            )
    if len(rows) != n_users:
        raise MacMemError(f"the matrix is for {len(rows)} users, but n_users is {n_users}")


def _check_clusters(clusters: _Rows, n_users: int) -> None:
    users = set(range(n_users))
    members = set[int]().union(*clusters)
    advice = (
        f"give clusters of users 0 to {n_users - 1}, or a matrix of {n_users} by {n_users} zeros "
        "and ones, or set n_users"
    )
    if any(len(set(cluster)) < len(cluster) for cluster in clusters):
        raise MacMemError(f"a cluster names a user twice; {advice}")
    if members - users:
        raise MacMemError(f"there is no user {min(members - users)}; {advice}")
    if users - members:
        raise MacMemError(
            f"the graph has {len(members)} users, but n_users is {n_users}: user "
            f"{min(users - members)} is in no cluster; {advice}"
        )
