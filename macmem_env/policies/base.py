"""What every policy offers."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from macmem_env.errors import MacMemError
from macmem_env.scenario import Scenario
from macmem_env.symbols import HEARD, Array, Feedback

_MISSING = {
    "ack": "a user who waits hears nothing",
    "paper": "a user who waits cannot tell a success from a collision",
}


class Policy:
    """A rule that gives transmit probabilities for a batch of users.

    Subclass it for a rule with memory of its own, and keep that memory in `state`, never on
    `self`: evaluation branches a run by copying the state. A rule without memory can be a plain
    function of `inputs`.
    """

    name: str = "policy"
    learned: bool = False
    centralised: bool = False  # if so, a row is a network and `inputs` is (rows, users, features)
    feedback: Feedback = "ack"  # the poorest feedback that it can run on
    reads_window: bool = False  # if so, it gets the plain rows and not a custom observation

    def initial_state(self, n_rows: int) -> Array:
        """Memory at the start of an episode, with one entry per row on its first axis."""
        return np.zeros((n_rows, 0))

    def act(self, inputs: Array, state: Array) -> Any:
        """Probabilities for `inputs` of shape (rows, features). Update `state` in place."""
        raise NotImplementedError

    def input_fields(self) -> dict[str, Any]:
        """Scenario fields that fix the shape of its input, such as `memory`, if it needs any."""
        return {}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


class FunctionPolicy(Policy):
    """A plain function from inputs to transmit probabilities."""

    def __init__(self, function: Callable[[Array], Any]) -> None:
        self.function = function
        self.name = getattr(function, "__name__", type(function).__name__)
        self.feedback = getattr(function, "feedback", "ack")

    def act(self, inputs: Array, state: Array) -> Any:
        return self.function(inputs)


def runs_on(policy: Policy, scenario: Scenario) -> bool:
    """Whether the scenario's feedback is as rich as the policy needs."""
    order = list(HEARD)
    return order.index(policy.feedback) <= order.index(scenario.alphabet)


def require_feedback(policy: Policy, scenario: Scenario) -> None:
    if not runs_on(policy, scenario):
        raise MacMemError(
            f"{policy.name} needs {policy.feedback!r} feedback, but under "
            f"{scenario.alphabet!r} feedback {_MISSING[scenario.alphabet]}"
        )
