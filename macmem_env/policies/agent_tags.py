"""How an `Actor` knows which PettingZoo agent a single observation belongs to.

Libraries expect plain arrays, which take no attributes. So each observation is a plain view of a
`TaggedObservation`, which NumPy keeps as the view's `base`. A copy has no tag.
"""

from typing import Any

import numpy as np

from macmem_env.symbols import Array


class TaggedObservation(np.ndarray):
    """One user's observation, which knows its user and its slot."""

    __slots__ = ("all_observations", "user")

    user: int
    all_observations: Array  # (agents, features): one array for all tags of a slot


def agent_name(user: int) -> str:
    """The name of a user's agent in PettingZoo."""
    return f"user_{user}"


def tag_observations(observations: Array) -> list[Array]:
    """Split the (agents, features) of one slot into a plain array for each, with its tag."""
    plain_views = []
    for user, tagged in enumerate(observations.view(TaggedObservation)):
        tagged.user = user
        tagged.all_observations = observations
        plain_views.append(tagged.__array__())  # the view that `np.asarray` gives, but quicker
    return plain_views


def tag_of(observation: Any) -> TaggedObservation | None:
    """The tag of an observation from `tag_observations`, or of a view of the whole of one."""
    base = observation
    while isinstance(base, np.ndarray):
        if isinstance(base, TaggedObservation):
            return base if base.shape == observation.shape else None
        base = base.base
    return None
