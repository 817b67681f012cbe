"""The independence number of a graph: the most users of whom no two are joined.

Finding it is NP-hard, so a large or dense graph may get only an upper bound. The work is limited by
the size of the problem and never by a clock, so that every machine finds the same number.
"""

import math
from typing import NamedTuple

import numpy as np

from macmem_env.symbols import Array

_ENOUGH_MEMBERS = 9000  # of all cliques together; more would slow the solver
_TOLERANCE = 1e-4  # of the solver's optimum

# The integer program is tried only where it takes a few seconds at most.
_MAX_GAP = 10  # between the greedy number and the bound
_MAX_ENTRIES = 6000  # of its constraints
_MAX_NODES = 10  # of its search


class Independence(NamedTuple):
    """The independence number lies from `least` to `most`."""

    least: int
    most: int


def cover_with_cliques(matrix: Array) -> list[list[int]]:
    """Greedy cliques, which hold every edge unless that would take too many."""
    uncovered = matrix.copy()
    cliques: list[list[int]] = []
    while uncovered.any() and sum(map(len, cliques)) < _ENOUGH_MEMBERS:
        for user in range(len(matrix)):
            if uncovered[user].any():
                clique = _grow_clique(user, matrix, uncovered)
                uncovered[np.ix_(clique, clique)] = False
                cliques.append(clique)
    return cliques


def _grow_clique(first: int, matrix: Array, uncovered: Array) -> list[int]:
    """Add the user who brings the most uncovered edges, for as long as any fits."""
    clique = [first]
    candidates = matrix[first].copy()
    gains = uncovered[first].astype(np.int64)
    while candidates.any():
        user = int(np.where(candidates, gains, -1).argmax())
        clique.append(user)
        candidates &= matrix[user]
        gains += uncovered[user]
    return clique


def independence_of(matrix: Array, cliques: list[list[int]]) -> Independence:
    """An independent set has at most one user of each clique. The linear program of that rule
    bounds its size, and the integer program finds it."""
    from scipy.optimize import Bounds, LinearConstraint, milp
    from scipy.sparse import csr_array

    n_users = len(matrix)
    least = _greedy_size(matrix)
    if not cliques:
        return Independence(least, least)

    members = np.concatenate(cliques)
    starts = np.cumsum([0, *map(len, cliques)])
    membership = csr_array((np.ones(len(members)), members, starts), (len(cliques), n_users))
    program = {
        "c": -np.ones(n_users),  # since the solver minimises
        "constraints": LinearConstraint(membership, ub=1),
        "bounds": Bounds(0, 1),
    }

    most = math.floor(-milp(**program).fun + _TOLERANCE)
    if 0 < most - least <= _MAX_GAP and len(members) <= _MAX_ENTRIES:
        result = milp(**program, integrality=1, options={"node_limit": _MAX_NODES})
        if result.success:
            chosen = result.x > 0.5
            most = int(chosen.sum())
            if not matrix[np.ix_(chosen, chosen)].any():  # the cliques may have missed an edge
                least = most
    return Independence(least, most)


def _greedy_size(matrix: Array) -> int:
    """The size of the independent set that always takes a user with the fewest neighbours left."""
    is_free = np.ones(len(matrix), np.bool_)
    degrees = matrix.sum(axis=1)
    size = 0
    while is_free.any():
        user = np.where(is_free, degrees, len(matrix)).argmin()
        removed = is_free & matrix[user]
        removed[user] = True
        is_free &= ~removed
        degrees -= matrix[removed].sum(axis=0)
        size += 1
    return size
