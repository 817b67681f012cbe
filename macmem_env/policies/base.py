"""What every policy offers."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from macmem_env.errors import MacMemError
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import FEEDBACK_OF_EVENT, Array, Feedback

_MISSING = {
    "ack": "a user who waits hears nothing",
    "paper": "a user who waits cannot tell a success from a collision",
}


class Policy:
    """A rule that gives transmit probabilities for a batch of users.

    Subclass it for a rule with memory of its own, and keep that memory in `state`, never on
    `self`: evaluation branches a network by copying the state. A rule without memory can be a
    function of `inputs`. To draw random numbers, give `act`, `initial_state` or that function a
    further parameter named `rng`: it gets a seeded NumPy generator, so that results repeat.

    On K channels it gives each user K + 1 probabilities: to wait, and to transmit on each channel.
    A single one is that of transmitting on the channel that the user is tuned to.

    Attributes:
        name: What rankings call it.
        learned: Whether training made it.
        centralised: If so, a row is a network, and `inputs` is (rows, users, features).
        uses_identities: Whether users differ from the start, so that it can hard-wire a schedule.
        feedback: The poorest feedback that it can run on.
        reads_window: If so, it gets plain observations, whatever the scenario's `observation`.
        finite_memory: Whether its `state` has few values, and so cannot drift slowly. A policy with
            any other state is simulated for at least 200,000 slots.
    """

    name: str = "policy"
    learned: bool = False
    centralised: bool = False
    uses_identities: bool = False
    feedback: Feedback = "ack"
    reads_window: bool = False
    finite_memory: bool = False
    _needs_tuning = False  # whether it gets that as a last column even of a custom observation

    def initial_state(self, n_rows: int) -> Array:
        """Memory at the start of an episode, with one entry per row on its first axis."""
        return np.zeros((n_rows, 0))

    def act(self, inputs: Array, state: Array) -> Any:
        """Probabilities for `inputs`, which has an observation in each row. Update `state` in
        place."""
        raise NotImplementedError

    def input_fields(self) -> dict[str, Any]:
        """Scenario fields that fix the shape of its input, such as `memory`, if it needs any."""
        return {}

    def for_users(self, users: slice, n_users: int) -> "Policy":
        """The policy as it is for these users of a network. Only a centralised one can care."""
        return self

    def for_channels(self, n_channels: int) -> "Policy":
        """The policy as it is on so many channels, if it needs to know."""
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


class FunctionPolicy(Policy):
    """A plain function from inputs to transmit probabilities. It may carry a policy's flags."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.name = getattr(function, "__name__", type(function).__name__)
        for flag in ("feedback", "learned", "centralised", "uses_identities", "reads_window"):
            setattr(self, flag, getattr(function, flag, getattr(self, flag)))
        self._draws = takes_rng(function)

    def act(self, inputs: Array, state: Array, rng: np.random.Generator | None = None) -> Any:
        return self.function(inputs, rng=rng) if self._draws else self.function(inputs)


class PolicyList(Policy):
    """A policy for each agent, in the order of their numbers. Each runs as a team of its own."""

    uses_identities = True

    def __init__(self, members: Sequence[Policy]) -> None:
        self.members = tuple(members)
        names = list(dict.fromkeys(member.name for member in members))
        self.name = f"[{', '.join(names[:3])}{', ...' * (len(names) > 3)}]"
        self.learned = all(member.learned for member in members)
        self.centralised = any(member.centralised for member in members)
        self.feedback = max(
            (member.feedback for member in members), key=list(FEEDBACK_OF_EVENT).index
        )

    def input_fields(self) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        for member in self.members:
            for key, value in member.input_fields().items():
                if fields.setdefault(key, value) != value:
                    raise MacMemError(f"{self.name}: its policies need different values of {key}")
        return fields


def takes_rng(function: Callable[..., Any]) -> bool:
    """Whether it has a parameter `rng` that it did not fill with a generator of its own."""
    try:
        parameter = inspect.signature(function).parameters.get("rng")
    except (TypeError, ValueError):
        return False
    return parameter is not None and any(parameter.default is x for x in (None, parameter.empty))


def runs_on(policy: Policy, scenario: Scenario) -> bool:
    """Whether the scenario's feedback is as rich as the policy needs."""
    order = list(FEEDBACK_OF_EVENT)
    return order.index(policy.feedback) <= order.index(scenario.alphabet)


def require_feedback(policy: Policy, scenario: Scenario) -> None:
    if not runs_on(policy, scenario):
        lack = f"under {scenario.alphabet!r} feedback {_MISSING[scenario.alphabet]}"
        raise MacMemError(f"{policy.name} needs {policy.feedback!r} feedback, but {lack}")
