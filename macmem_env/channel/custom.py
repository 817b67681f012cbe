"""Running a user's own channel, feedback, traffic, observation and reward functions."""

import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from gymnasium import spaces

from macmem_env.channel.state import NOBODY
from macmem_env.errors import MacMemError
from macmem_env.input_spaces import ObservationSpace
from macmem_env.scenarios.inputs import ObservationLayout
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import FEEDBACK_OF_EVENT, OBSERVATION_DTYPE, Array

_UNDECLARED_BOUND = 1e9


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
    """

    transmitting: Array
    critical: Array
    delivered: Array
    heard: Array
    wait: Array
    time: Array
    level: Array = field(default_factory=lambda: np.zeros((), np.int8))
    channel: Array = field(default_factory=lambda: np.ones((), np.int8))
    taken: Array = field(default_factory=lambda: np.zeros((), np.bool_))


class CustomFunctions:
    """A private copy of each custom function of a scenario, with its results checked."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._parts = {
            name: part() if isinstance(part, type) else copy.deepcopy(part)
            for name, part in scenario.functions().items()
        }
        self.observation_space = self._find_input_space()

    def __contains__(self, name: str) -> bool:
        return name in self._parts

    def reset(self, restarting: Array, rng: np.random.Generator, only: str = "") -> None:
        """Tell components with state, or `only` one, which (networks, users) start afresh."""
        for name, part in self._parts.items():
            if hasattr(part, "reset") and only in ("", name):
                part.reset(restarting.copy(), rng)

    def channel(self, slot: Slot, rng: np.random.Generator) -> Array:
        """The user whose packet is delivered, or NOBODY: (networks, channels)."""
        delivered = _whole("channel", self._parts["channel"](slot, rng), slot, range(2)) == 1
        if (delivered & ~slot.transmitting).any():
            raise MacMemError("channel: it delivered a packet that nobody sent")
        decoded = np.full((len(delivered), self._scenario.n_channels), NOBODY)
        networks, users = np.nonzero(delivered)
        decoded[networks, slot.channel[delivered] - 1] = users
        if np.count_nonzero(decoded != NOBODY) < len(users):
            place = "channel" if decoded.shape[1] > 1 else "network"
            raise MacMemError(f"channel: at most one packet per {place} can be delivered in a slot")
        return decoded

    def feedback(self, slot: Slot, rng: np.random.Generator) -> Array:
        symbols = range(max(FEEDBACK_OF_EVENT[self._scenario.alphabet]) + 1)
        return _whole("feedback", self._parts["feedback"](slot, rng), slot, symbols)

    def traffic(self, slot: Slot, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Lengths of new critical messages, numbers of new normal packets, and the levels."""
        result = self._parts["traffic"](slot, rng)
        given = result if isinstance(result, tuple) else (result,)
        if not 1 <= len(given) <= 3:
            raise MacMemError("traffic: expected messages, and perhaps packets and levels")
        messages = _whole("traffic", given[0], slot, range(2**31))
        packets, levels = (  # one number stands for all users
            _whole("traffic", part if np.ndim(part) else part + 0 * messages, slot, range(2**31))
            for part in (*given, *(0, 1)[len(given) - 1 :])[1:]
        )
        if self._scenario.arrival_rate is None and packets.any():
            raise MacMemError("traffic: normal packets need queues; set arrival_rate, if only to 0")
        lowest = self._scenario.priorities
        if ((messages > 0) & ((levels < 1) | (levels > lowest))).any():
            raise MacMemError(f"traffic: a message's level must be from 1 to priorities, {lowest}")
        return messages, packets, levels

    def reward(self, slot: Slot, rng: np.random.Generator) -> Array:
        """Rewards as (networks, users), or (networks, 1) if the team shares one."""
        rewards = _numbers("reward", self._parts["reward"](slot, rng)).astype(np.float64)
        shape = slot.transmitting.shape
        if rewards.shape not in (shape, shape[:1]):
            raise MacMemError(f"reward: expected shape {shape[:1]} or {shape}, got {rewards.shape}")
        return rewards.reshape(shape[0], -1)

    def observation(self, rows: Array) -> Array:
        """What agents see, for rows of shape (networks, users, width)."""
        inputs = self._observe(rows.reshape(-1, rows.shape[-1]))
        if inputs.shape[1:] != self.observation_space.shape:
            shapes = f"{self.observation_space.shape}, got {inputs.shape[1:]}"
            raise MacMemError(f"observation: expected rows of shape {shapes}")
        with np.errstate(all="ignore"):
            typed = inputs.astype(self.observation_space.dtype)
        if typed.dtype.kind != "f" and (changed := typed != inputs).any():
            raise MacMemError(
                f"observation: it returned {inputs[changed][0]:g}, which its space of "
                f"{typed.dtype} cannot hold; declare a Box of floats"
            )
        return typed.reshape(*rows.shape[:2], -1)

    def _observe(self, rows: Array) -> Array:
        inputs = _numbers("observation", self._parts["observation"](rows))
        if inputs.ndim != 2 or len(inputs) != len(rows):
            raise MacMemError(f"observation: expected one row per user, got shape {inputs.shape}")
        return inputs

    def _find_input_space(self) -> ObservationSpace:
        sizes = self._scenario.input_sizes
        if "observation" not in self:
            return ObservationLayout(self._scenario).space()
        declared = getattr(self._parts["observation"], "space", None)
        if declared is None:
            shape = self._observe(np.zeros((1, len(sizes)), OBSERVATION_DTYPE)).shape[1:]
            return spaces.Box(-_UNDECLARED_BOUND, _UNDECLARED_BOUND, shape, np.float32)
        if not isinstance(declared, ObservationSpace) or len(declared.shape) != 1:
            raise MacMemError("observation: space must be a flat Box or MultiDiscrete")
        return copy.deepcopy(declared)


def observation_space_of(scenario: Scenario) -> ObservationSpace:
    """The space of one user's row, be it built in or custom."""
    return CustomFunctions(scenario).observation_space


def _numbers(name: str, result: Any) -> Array:
    values = np.asarray(result)
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise MacMemError(f"{name}: it must return an array of finite numbers")
    return values


def _whole(name: str, result: Any, slot: Slot, allowed: range) -> Array:
    values = _numbers(name, result)
    if values.shape != slot.transmitting.shape:
        raise MacMemError(f"{name}: expected shape {slot.transmitting.shape}, got {values.shape}")
    whole = np.ascontiguousarray(values, np.int64)
    if (whole != values).any() or whole.min() < 0 or whole.max() > allowed[-1]:
        raise MacMemError(f"{name}: it must return whole numbers from 0 to {allowed[-1]}")
    return whole
