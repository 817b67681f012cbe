"""The base class of all policies, and the two plain kinds: a function, and a list of policies."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from macmem_env.errors import MacMemError
from macmem_env.scenarios.model import Scenario
from macmem_env.scenarios.sources import policy_factory_error
from macmem_env.symbols import FEEDBACK_OF_EVENT, Array, Feedback

_WHAT_FEEDBACK_LACKS = {
    "ack": "a user who waits hears nothing",
    "paper": "a user who waits cannot tell a success from a collision",
}
_FLAGS_OF_A_FUNCTION = ("feedback", "learned", "centralised", "uses_identities", "reads_window")
_MAX_NAMES_SHOWN = 3  # in the name of a list of policies


class Policy:
    """A rule that gives transmit probabilities for a batch of users.

    Subclass it for a rule with memory of its own, and keep that memory in `state`, never on
    `self`: evaluation branches a network by copying the state. A rule without memory can be a
    function of `inputs`. To draw random numbers, give `act`, `initial_state` or that function a
    further parameter named `rng`: it gets a seeded NumPy generator, so that results repeat.

    On K channels it gives each user K + 1 probabilities: to wait, and to transmit on each channel.
    A single one is that of transmitting on the channel that the user is tuned to. Where a model
    has `modes`, the probabilities are those of waiting and of each mode, and a single one leaves
    the mode to chance.

    Attributes:
        name: What rankings call it.
        learned: Whether training made it.
        centralised: If so, a row is a network, and `inputs` is (rows, users, features).
        uses_identities: Whether users differ from the start, so that it can hard-wire a schedule.
        feedback: The poorest feedback that it can run on.
        reads_window: If so, it gets plain observations, whatever the scenario's `observation`.
        finite_memory: Whether its `state` has few values, and so cannot drift slowly. A policy with
            any other state is simulated for at least 200,000 slots.

    Example:
        A user who transmits in every second slot, and remembers which slot is next:

        >>> import numpy as np
        >>> import macmem
        >>> class EveryOtherSlot(macmem.Policy):
        ...     def initial_state(self, n_rows):
        ...         return np.zeros(n_rows, bool)
        ...
        ...     def act(self, inputs, state):
        ...         state[:] = ~state
        ...         return state.astype(float)
        >>> actor = macmem.Actor(EveryOtherSlot(), {"n_users": 1}, seed=0)
        >>> observation = np.zeros(5, int)
        >>> [int(actor(observation)) for _ in range(4)]
        [1, 0, 1, 0]
    """

    name: str = "policy"
    learned: bool = False
    centralised: bool = False
    uses_identities: bool = False
    feedback: Feedback = "ack"
    reads_window: bool = False
    finite_memory: bool = False
    _needs_tuning = False  # if so, even a custom observation gets the tuning as its last column
    _needs_readiness = False  # if so, `act` gets `ready`: who is present and has a packet to send

    def initial_state(self, n_rows: int) -> Array:
        """The memory at the start of an episode.

        Args:
            n_rows: The number of users in the batch, or of networks for a centralised policy.

        Returns:
            An array with `n_rows` entries on its first axis.
        """
        return np.zeros((n_rows, 0))

    def act(self, inputs: Array, state: Array) -> Any:
        """Give the probabilities for the next slot, and update `state` in place.

        Args:
            inputs: The observations, as (rows, features).
            state: The memory of each row, in the form that `initial_state` gave.

        Returns:
            A transmit probability for each row, or (rows, actions) probabilities.
        """
        raise NotImplementedError

    def input_fields(self) -> dict[str, Any]:
        """Scenario fields that fix the shape of its input, such as `memory`, if it needs any."""
        return {}

    def require_observations_of(self, scenario: Scenario) -> None:
        """Raise a `MacMemError` if it does not fit the scenario's `dynamics` or its graph."""

    def for_users(self, users: slice, n_users: int) -> "Policy":
        """The policy as it is for these users of a network. Only a centralised one can care."""
        return self

    def for_channels(self, n_channels: int) -> "Policy":
        """The policy as it is on so many channels, if it needs to know."""
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """All that changes is in `state`, so copies of a network can share their policy."""
        return self


# The names and the order of the attributes of these two classes enter the keys of stored jobs.
class FunctionPolicy(Policy):
    """A plain function from observations to transmit probabilities. The function may have a
    policy's flags, such as `learned`, as its attributes."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.name = getattr(function, "__name__", type(function).__name__)
        for flag in _FLAGS_OF_A_FUNCTION:
            default = getattr(self, flag)
            setattr(self, flag, getattr(function, flag, default))
        self._draws = takes_rng(function)

    def act(self, inputs: Array, state: Array, rng: np.random.Generator | None = None) -> Any:
        try:
            if self._draws:
                return self.function(inputs, rng=rng)
            return self.function(inputs)
        except AttributeError as error:
            took_it_for_a_scenario = error.obj is inputs and error.name in Scenario.model_fields
            if took_it_for_a_scenario:
                raise policy_factory_error(self.name) from None
            raise


class PolicyList(Policy):
    """A policy for each agent, in the order of their numbers. Each runs as a team of its own."""

    uses_identities = True

    def __init__(self, members: Sequence[Policy]) -> None:
        self.members = tuple(members)
        self.name = _name_of_list(members)
        self.learned = all(member.learned for member in members)
        self.centralised = any(member.centralised for member in members)
        self.feedback = max((member.feedback for member in members), key=richness_of)

    def input_fields(self) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        for member in self.members:
            for key, value in member.input_fields().items():
                if fields.setdefault(key, value) != value:
                    raise MacMemError(f"{self.name}: its policies need different values of {key}")
        return fields


def _name_of_list(members: Sequence[Policy]) -> str:
    names = list(dict.fromkeys(member.name for member in members))
    if len(names) > _MAX_NAMES_SHOWN:
        names = [*names[:_MAX_NAMES_SHOWN], "..."]
    return f"[{', '.join(names)}]"


def takes_rng(function: Callable[..., Any]) -> bool:
    """Whether a function has a parameter `rng`, and no generator of its own as the default."""
    try:
        parameter = inspect.signature(function).parameters.get("rng")
    except (TypeError, ValueError):  # some built-in functions have no signature
        return False
    if parameter is None:
        return False
    return parameter.default is None or parameter.default is parameter.empty


def richness_of(feedback: Feedback) -> int:
    """The rank of a kind of feedback, from 0 for the poorest."""
    return list(FEEDBACK_OF_EVENT).index(feedback)


def runs_on(policy: Policy, scenario: Scenario) -> bool:
    """Whether the scenario's feedback is as rich as the policy needs."""
    return richness_of(policy.feedback) <= richness_of(scenario.alphabet)


def require_feedback(policy: Policy, scenario: Scenario) -> None:
    """Refuse a policy that needs richer feedback than the scenario gives."""
    if not runs_on(policy, scenario):
        lack = f"under {scenario.alphabet!r} feedback {_WHAT_FEEDBACK_LACKS[scenario.alphabet]}"
        raise MacMemError(f"{policy.name} needs {policy.feedback!r} feedback, but {lack}")
