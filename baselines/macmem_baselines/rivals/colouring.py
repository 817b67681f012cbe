"""Sets of users who can transmit at the same time on a conflict graph."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from macmem_env.symbols import Array

_UNCOLOURED = -1


def colours_of(conflicts: Array) -> Array:
    """(users,): a colour from 0 for each user, which no neighbour has.

    This is Brélaz's DSATUR, which needs only two colours wherever two are enough.
    """
    n_users = len(conflicts)
    degrees = conflicts.sum(axis=1)
    colours = np.full(n_users, _UNCOLOURED)
    is_barred = np.zeros((n_users, degrees.max() + 1), np.bool_)  # by user and colour
    for _ in range(n_users):
        urgency = is_barred.sum(axis=1) * n_users + degrees
        user = np.where(colours == _UNCOLOURED, urgency, -1).argmax()
        colours[user] = is_barred[user].argmin()
        is_barred[conflicts[user], colours[user]] = True
    return colours


def maximal_independent_sets(conflicts: Array, *, max_sets: int, max_steps: int) -> Array | None:
    """(sets, users): all sets to which no user can be added, or None if they are too many."""
    steps = list(islice(_search(conflicts), max_steps + 1))
    sets = [members for members in steps if members is not None]
    return None if len(steps) > max_steps or len(sets) > max_sets else np.array(sets)


def _search(conflicts: Array) -> Iterator[Array | None]:
    """Bron and Kerbosch's search with a pivot. Each step yields a maximal set, or else None."""
    n_users = len(conflicts)
    compatible = ~conflicts & ~np.eye(n_users, dtype=np.bool_)
    nobody = np.zeros(n_users, np.bool_)

    stack = [(nobody, ~nobody, nobody)]
    while stack:
        members, candidates, excluded = stack.pop()
        if not (candidates | excluded).any():
            yield members
            continue
        yield None

        pivot = (candidates | excluded).argmax()
        for user in np.flatnonzero(candidates & ~compatible[pivot]):
            only_user = np.arange(n_users) == user
            fits = compatible[user]
            stack.append((members | only_user, candidates & fits, excluded & fits))
            candidates = candidates & ~only_user
            excluded = excluded | only_user
