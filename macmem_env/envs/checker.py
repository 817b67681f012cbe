"""A check that users run on their own variants."""

import copy
import pickle
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cloudpickle
import numpy as np
from gymnasium.utils.env_checker import check_env, data_equivalence

from macmem_env.envs.model_checker import check_models
from macmem_env.envs.single import ChannelEnv, NodeEnv
from macmem_env.envs.vector import ChannelVectorEnv
from macmem_env.errors import MacMemError
from macmem_env.metrics.aims import given_aim, given_limits
from macmem_env.scenarios.loading import ScenarioLike, load_scenario
from macmem_env.scenarios.model import Scenario
from macmem_env.symbols import Array

_ROLLOUT_SLOTS = 150
_EPISODE_SLOTS = _ROLLOUT_SLOTS // 2  # so that a rollout crosses the end of an episode


def check_variant(variant: ScenarioLike) -> None:
    """Check that a variant is sound, which matters most if it has code of your own.

    A `Dynamics` must return the right shapes and all its counts, leave its object unchanged, draw
    only from `rng`, keep networks apart, and keep what is observed within its range.

    Any variant must pass Gymnasium's checker without warnings, keep observations inside their
    space, repeat itself under a seed, and go on identically after pickling: alone, in a batch,
    across episode ends, and in PettingZoo.

    Args:
        variant: Anything that `load_scenario` takes.

    Raises:
        MacMemError: If it is not sound. The message names the method or the check, and the fault.

    Example:
        >>> import macmem
        >>> def fading(slot, rng):
        ...     return slot.transmitting & (rng.random(slot.transmitting.shape) < 0.9)
        >>> macmem.check_variant({"n_users": 1, "channel": fading})

        A function that draws from a generator of its own does not repeat under a seed.

        >>> import os
        >>> def noisy_reward(slot, rng):
        ...     return slot.delivered.sum(axis=1) + int.from_bytes(os.urandom(3))
        >>> macmem.check_variant({"n_users": 1, "reward": noisy_reward})  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        macmem_env.errors.MacMemError: the variant fails in Gymnasium's checker: ...
    """
    scenario = load_scenario(variant)
    short = scenario.replace(episode_length=(scenario.round_slots or 0) + _EPISODE_SLOTS)

    check_models(scenario)
    given_aim(scenario)
    given_limits(scenario)
    with _checking("Gymnasium's checker"):
        for env in (ChannelEnv(scenario), NodeEnv(scenario)):
            check_env(env, skip_render_check=True)
    for n_networks in (1, 3):
        with _checking(f"a batch of {n_networks}"):
            _check_batch(short, n_networks)
    with _checking("the PettingZoo environment"):
        _check_pettingzoo(short)


@contextmanager
def _checking(check_name: str) -> Iterator[None]:
    """Turn any error or `UserWarning` into a `MacMemError` that names the check."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            warnings.filterwarnings("ignore", message=".*Box observation space .* -?infinity")
            yield
    except Exception as error:
        reason = str(error).strip().partition("\n")[0] or type(error).__name__
        raise MacMemError(f"the variant fails in {check_name}: {reason}") from error


def _check_batch(scenario: Scenario, n_networks: int) -> None:
    env = ChannelVectorEnv(n_networks, scenario)
    rng = np.random.default_rng(0)
    first_actions, later_actions = _sparse_actions(scenario, (2, _ROLLOUT_SLOTS, n_networks), rng)

    env.reset(seed=0)
    first_rollout = _rollout(env, first_actions)

    clone = pickle.loads(cloudpickle.dumps(env))
    later_rollout = _rollout(env, later_actions)
    if not data_equivalence(later_rollout, _rollout(clone, later_actions), exact=True):
        raise MacMemError(
            "a copy goes on differently; draw only from `rng`, and keep state in a Dynamics"
        )

    env.reset(seed=0)
    if not data_equivalence(first_rollout, _rollout(env, first_actions), exact=True):
        raise MacMemError("one seed gives two different episodes; draw all randomness from `rng`")


def _check_pettingzoo(scenario: Scenario) -> None:
    """Play an episode in which only the first agent transmits."""
    from macmem_env.envs.parallel import ChannelParallelEnv

    env = ChannelParallelEnv(scenario)
    env.reset(seed=0)
    while env.agents:
        env.step(dict.fromkeys(env.agents, 0) | {env.agents[0]: 1})


def _sparse_actions(scenario: Scenario, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Random actions, (*shape, agents), with about one sender on each channel or in each mode."""
    n_choices = scenario.n_actions - 1
    draws = rng.integers(scenario.n_agents + n_choices, size=(*shape, scenario.n_agents))
    return np.where(draws < n_choices, draws + 1, 0)


def _rollout(env: ChannelVectorEnv, actions_by_slot: Array) -> list[Any]:
    """The observations, rewards and winners of each slot."""
    steps = []
    for actions in actions_by_slot:
        observations, rewards, *_, info = env.step(actions)
        if observations not in env.observation_space:
            raise MacMemError("an observation lies outside its declared space")
        steps.append(copy.deepcopy((observations, rewards, info["winner"])))
    return steps
