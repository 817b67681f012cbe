"""Who hears whom, written as a number of equal clusters, a list of clusters, or a matrix."""

from typing import Annotated, Any

import numpy as np
from pydantic import FailFast, PlainValidator, TypeAdapter

from macmem_env.files.validation import Count, is_sequence, one_line_errors
from macmem_env.symbols import Array

MAX_HEARING_USERS = 256

_Rows = tuple[tuple[int, ...], ...]  # the users of each cluster, or the rows of a matrix
_COUNT = TypeAdapter(Count)
_ROWS = TypeAdapter(Annotated[tuple[Annotated[tuple[int, ...], FailFast()], ...], FailFast()])


def _read_hears(value: Any) -> int | _Rows:
    if isinstance(value, np.ndarray):
        value = value.tolist()
    with one_line_errors():
        if is_sequence(value):
            return _ROWS.validate_python(value)
        return _COUNT.validate_python(value)


Hears = Annotated[int | _Rows, PlainValidator(_read_hears)]


def hearing_matrix(hears: Hears, n_users: int) -> Array:
    """Booleans of shape (users, users), whose entry (i, j) says whether user i hears user j."""
    if n_users > MAX_HEARING_USERS:
        raise ValueError(f"hears: it covers up to {MAX_HEARING_USERS} users, not {n_users}")

    if isinstance(hears, int):
        n_clusters = min(hears, n_users)
        cluster_of_user = np.arange(n_users) * n_clusters // n_users
        return cluster_of_user[:, None] == cluster_of_user
    if _is_matrix(hears, n_users):
        return np.array(hears, np.bool_)

    _check_clusters(hears, n_users)
    matrix = np.zeros((n_users, n_users), np.bool_)
    for cluster in hears:
        matrix[np.ix_(cluster, cluster)] = True
    return matrix


def _is_matrix(rows: _Rows, n_users: int) -> bool:
    """Whether there are N rows of N zeros and ones."""
    return len(rows) == n_users and all(len(row) == n_users and set(row) <= {0, 1} for row in rows)


def _check_clusters(clusters: _Rows, n_users: int) -> None:
    users = set(range(n_users))
    members = set[int]().union(*clusters)
    advice = f"give clusters of users 0 to {n_users - 1}, or a matrix of {n_users} by {n_users}"
    if members - users:
        raise ValueError(f"hears: there is no user {min(members - users)}; {advice}")
    if users - members:
        raise ValueError(f"hears: user {min(users - members)} is in no cluster; {advice}")
    if any(len(set(cluster)) < len(cluster) for cluster in clusters):
        raise ValueError(f"hears: a cluster names a user twice; {advice}")
