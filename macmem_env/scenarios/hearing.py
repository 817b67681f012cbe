"""Who hears whom, in the three ways to write it."""

from typing import Annotated, Any

import numpy as np
from pydantic import FailFast, TypeAdapter

from macmem_env.files.validation import Count, is_sequence, one_line_errors
from macmem_env.symbols import Array

MAX_HEARING_USERS = 256
Hears = int | tuple[tuple[int, ...], ...]

_COUNT = TypeAdapter(Count)
_ROWS = TypeAdapter(Annotated[tuple[Annotated[tuple[int, ...], FailFast()], ...], FailFast()])


def read_hears(value: Any) -> Hears:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    with one_line_errors():
        return (_ROWS if is_sequence(value) else _COUNT).validate_python(value)


def hearing_matrix(hears: Hears, n_users: int) -> Array:
    """Entry (i, j) says whether user i hears user j. N rows of N zeros and ones are a matrix."""
    if n_users > MAX_HEARING_USERS:
        raise ValueError(f"hears: it covers up to {MAX_HEARING_USERS} users, not {n_users}")
    if isinstance(hears, int):
        cluster = np.arange(n_users) * min(hears, n_users) // n_users
        return cluster[:, None] == cluster
    if len(hears) == n_users and all(len(row) == n_users and set(row) <= {0, 1} for row in hears):
        return np.array(hears, np.bool_)
    named = {user for cluster in hears for user in cluster}
    advice = f"give clusters of users 0 to {n_users - 1}, or a matrix of {n_users} by {n_users}"
    if strangers := named - set(range(n_users)):
        raise ValueError(f"hears: there is no user {min(strangers)}; {advice}")
    if missing := set(range(n_users)) - named:
        raise ValueError(f"hears: user {min(missing)} is in no cluster; {advice}")
    matrix = np.zeros((n_users, n_users), np.bool_)
    for members in hears:
        if len(set(members)) < len(members):
            raise ValueError(f"hears: a cluster names a user twice; {advice}")
        matrix[np.ix_(members, members)] = True
    return matrix
