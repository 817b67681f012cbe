"""`ConflictGraph`: who spoils whose packets, and the numbers that follow from it."""

from functools import cached_property, lru_cache

import numpy as np

from macmem_env.errors import MacMemError
from macmem_env.scenarios.graphs import Graph, adjacency_matrix
from macmem_env.scenarios.independence import Independence, cover_with_cliques, independence_of
from macmem_env.symbols import Array

_CACHED_GRAPHS = 16


class ConflictGraph:
    """Users who are in conflict are *neighbours*.

    Attributes:
        matrix: Symmetric booleans, (users, users), with none on the diagonal.
        degrees: (users,), the number of each user's neighbours.
    """

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.degrees = matrix.sum(axis=1)

    @cached_property
    def largest_neighbourhood(self) -> int:
        """The most neighbours that a user has, and that user."""
        return int(self.degrees.max()) + 1

    @cached_property
    def independence(self) -> Independence:
        """The most users who can succeed at once on a channel."""
        return independence_of(self.matrix, self._cliques)

    @cached_property
    def clique_sizes(self) -> Array:
        """(users,): the largest group that was found around each user, in which all conflict."""
        sizes = np.ones(len(self.matrix), np.int64)
        for clique in self._cliques:
            sizes[clique] = np.maximum(sizes[clique], len(clique))
        return sizes

    @cached_property
    def _cliques(self) -> list[list[int]]:
        return cover_with_cliques(self.matrix)


@lru_cache(maxsize=_CACHED_GRAPHS)
def conflict_graph(graph: Graph, n_users: int) -> ConflictGraph | None:
    """The graph, or None if all users conflict, as at the paper's one receiver.

    Raises:
        MacMemError: If it does not fit so many users, or is not symmetric.
    """
    matrix = adjacency_matrix(graph, n_users)
    one_sided = np.argwhere(matrix & ~matrix.T)
    if len(one_sided):
        first, second = one_sided[0]
        raise MacMemError(
            f"the matrix is not symmetric: user {first} conflicts with user {second}, but not the "
            "other way round"
        )
    is_complete = matrix.sum() == n_users * (n_users - 1)
    return None if is_complete else ConflictGraph(matrix)
