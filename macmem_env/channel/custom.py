"""Running a user's own channel, feedback, traffic, observation and reward functions."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from macmem_env.channel.state import NOBODY
from macmem_env.errors import MacMemError
from macmem_env.input_spaces import ObservationSpace
from macmem_env.scenarios.inputs import ObservationLayout
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import FEEDBACK_OF_EVENT, OBSERVATION_DTYPE, Array

_UNDECLARED_BOUND = 1e9  # of the space of an observation function that declares none
_MAX_COUNT = 2**31 - 1  # of packets


@dataclass(frozen=True)
class Slot:
    """The current slot, as a custom function sees it. Every array is (networks, users).

    Attributes:
        transmitting: Who transmits.
        critical: Whose traffic is critical.
        delivered: Who succeeded; all false for a channel function, which is about to decide it.
        heard: Each user's feedback; all idle for a channel function, and the built-in feedback
            for a feedback function.
        wait: Normal slots since the user's last success, before this one.
        time: Slots since the episode began, before this one.
        level: 0 for normal traffic, and otherwise its level of priority.
        channel: The channel, from 1, on which the user transmits or listens.
        taken: Whether a primary user has that channel.

    Example:
        A reward that charges for each transmission:

        >>> import gymnasium, macmem
        >>> def energy_reward(slot, rng):
        ...     return slot.delivered - 0.25 * slot.transmitting
        >>> env = gymnasium.make("MacMem/Channel-v0", n_users=2, reward=energy_reward)
        >>> _ = env.reset(seed=0)
        >>> env.step([1, 0])[-1]["rewards"].tolist()
        [0.75, 0.0]
    """

    transmitting: Array
    critical: Array
    delivered: Array
    heard: Array
    wait: Array
    time: Array
    level: Array
    channel: Array
    taken: Array


class CustomFunctions:
    """A private copy of each custom function of a scenario. Its methods check their results.

    Attributes:
        observation_space: The space of one user's observation, be it built in or custom.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._functions = {
            name: function() if isinstance(function, type) else copy.deepcopy(function)
            for name, function in scenario.functions().items()
        }
        self.observation_space = self._find_observation_space()

    def __contains__(self, name: str) -> bool:
        """Whether the scenario's field of this name holds a function."""
        return name in self._functions

    def reset(self, restarting: Array, rng: np.random.Generator) -> None:
        """Tell the functions that have a state which users, in a (B, N) mask, start afresh."""
        for function in self._functions.values():
            if hasattr(function, "reset"):
                function.reset(restarting.copy(), rng)

    def reset_observation(self, restarting: Array, rng: np.random.Generator) -> None:
        """Like `reset`, but only for the observation function, whose state is the users' memory."""
        function = self._functions.get("observation")
        if function is not None and hasattr(function, "reset"):
            function.reset(restarting.copy(), rng)

    def channel(self, slot: Slot, rng: np.random.Generator) -> Array:
        """(B, K): the user whose packet is delivered on each channel, or NOBODY."""
        result = self._functions["channel"](slot, rng)
        delivered = _as_whole_numbers("channel", result, slot, highest=1) == 1
        if (delivered & ~slot.transmitting).any():
            raise MacMemError("channel: it delivered a packet that nobody sent")

        n_channels = self._scenario.n_channels
        decoded = np.full((len(delivered), n_channels), NOBODY)
        networks, users = np.nonzero(delivered)
        decoded[networks, slot.channel[delivered] - 1] = users
        if np.count_nonzero(decoded != NOBODY) < len(users):
            place = "channel" if n_channels > 1 else "network"
            raise MacMemError(f"channel: at most one packet per {place} can be delivered in a slot")
        return decoded

    def feedback(self, slot: Slot, rng: np.random.Generator) -> Array:
        """(B, N): each user's feedback."""
        result = self._functions["feedback"](slot, rng)
        highest_symbol = max(FEEDBACK_OF_EVENT[self._scenario.alphabet])
        return _as_whole_numbers("feedback", result, slot, highest=highest_symbol)

    def traffic(self, slot: Slot, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """The lengths of new critical messages, the new normal packets, and the messages' levels.

        All are (B, N). The function may leave out the last two, or give one number for all users.
        """
        result = self._functions["traffic"](slot, rng)
        if not isinstance(result, tuple):
            result = (result,)
        if not 1 <= len(result) <= 3:
            raise MacMemError("traffic: expected messages, and perhaps packets and levels")

        messages = _as_whole_numbers("traffic", result[0], slot, highest=_MAX_COUNT)
        packets = _for_each_user(result[1] if len(result) > 1 else 0, slot)
        levels = _for_each_user(result[2] if len(result) > 2 else 1, slot)

        if self._scenario.arrival_rate is None and packets.any():
            raise MacMemError("traffic: normal packets need queues; set arrival_rate, if only to 0")
        n_levels = self._scenario.priorities
        out_of_range = (levels < 1) | (levels > n_levels)
        if (out_of_range & (messages > 0)).any():
            raise MacMemError(
                f"traffic: a message's level must be from 1 to priorities, {n_levels}"
            )
        return messages, packets, levels

    def reward(self, slot: Slot, rng: np.random.Generator) -> Array:
        """The rewards as (B, N), or as (B, 1) if the users of a network share one."""
        result = self._functions["reward"](slot, rng)
        rewards = _as_numbers("reward", result).astype(np.float64)
        by_user = slot.transmitting.shape
        by_network = by_user[:1]
        if rewards.shape not in (by_user, by_network):
            raise MacMemError(
                f"reward: expected shape {by_network} or {by_user}, got {rewards.shape}"
            )
        return rewards.reshape(len(rewards), -1)

    def observation(self, plain: Array) -> Array:
        """(B, users, features): what agents see, given their plain observations."""
        n_networks, n_users, width = plain.shape
        observations = self._call_observation(plain.reshape(-1, width))
        space = self.observation_space
        if observations.shape[1:] != space.shape:
            raise MacMemError(
                f"observation: expected rows of shape {space.shape}, got {observations.shape[1:]}"
            )

        with np.errstate(all="ignore"):
            converted = observations.astype(space.dtype)
        if converted.dtype.kind != "f":
            changed = converted != observations
            if changed.any():
                raise MacMemError(
                    f"observation: it returned {observations[changed][0]:g}, which its space of "
                    f"{converted.dtype} cannot hold; declare a Box of floats"
                )
        return converted.reshape(n_networks, n_users, -1)

    def _call_observation(self, plain: Array) -> Array:
        observations = _as_numbers("observation", self._functions["observation"](plain))
        if observations.ndim != 2 or len(observations) != len(plain):
            raise MacMemError(
                f"observation: expected one row per user, got shape {observations.shape}"
            )
        return observations

    def _find_observation_space(self) -> ObservationSpace:
        if "observation" not in self:
            return ObservationLayout(self._scenario).space()

        declared = getattr(self._functions["observation"], "space", None)
        if declared is None:
            blank = np.zeros((1, len(self._scenario.input_sizes)), OBSERVATION_DTYPE)
            shape = self._call_observation(blank).shape[1:]
            return spaces.Box(-_UNDECLARED_BOUND, _UNDECLARED_BOUND, shape, np.float32)
        if not isinstance(declared, ObservationSpace) or len(declared.shape) != 1:
            raise MacMemError("observation: space must be a flat Box or MultiDiscrete")
        return copy.deepcopy(declared)


def observation_space_of(scenario: Scenario) -> ObservationSpace:
    """The space of one user's observation, be it built in or custom."""
    return CustomFunctions(scenario).observation_space


def _as_numbers(field: str, result: Any) -> Array:
    """Check that the function of a scenario's `field` has returned finite numbers."""
    values = np.asarray(result)
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise MacMemError(f"{field}: it must return an array of finite numbers")
    return values


def _as_whole_numbers(field: str, result: Any, slot: Slot, *, highest: int) -> Array:
    """Check that it has returned a whole number from 0 to `highest` for each user."""
    values = _as_numbers(field, result)
    if values.shape != slot.transmitting.shape:
        raise MacMemError(f"{field}: expected shape {slot.transmitting.shape}, got {values.shape}")
    whole = np.ascontiguousarray(values, np.int64)
    if (whole != values).any() or whole.min() < 0 or whole.max() > highest:
        raise MacMemError(f"{field}: it must return whole numbers from 0 to {highest}")
    return whole


def _for_each_user(counts: Any, slot: Slot) -> Array:
    """Check a traffic function's packets or levels, where one number stands for all users."""
    if np.ndim(counts) == 0:
        counts = np.full(slot.transmitting.shape, counts)
    return _as_whole_numbers("traffic", counts, slot, highest=_MAX_COUNT)
