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

from macmem_env.envs.single import ChannelEnv, NodeEnv
from macmem_env.envs.vector import ChannelVectorEnv
from macmem_env.errors import MacMemError
from macmem_env.scenarios.loading import ScenarioLike, load_scenario
from macmem_env.scenarios.model import Scenario

_SLOTS = 150


def check_variant(variant: ScenarioLike) -> None:
    """Raise `MacMemError`, naming the fault, unless a variant is sound.

    It must pass Gymnasium's checker without warnings, keep observations inside their space,
    repeat itself under a seed, and go on identically after pickling: alone, in a batch, across
    episode ends, and in PettingZoo.

    Args:
        variant: Anything that `load_scenario` takes.
    """
    from macmem_env.envs.parallel import ChannelParallelEnv

    scenario = load_scenario(variant)
    short = scenario.replace(episode_length=(scenario.round_slots or 0) + _SLOTS // 2)
    with _checking("Gymnasium's checker"):
        for env in (ChannelEnv(scenario), NodeEnv(scenario)):
            check_env(env, skip_render_check=True)
    for n_networks in (1, 3):
        with _checking(f"a batch of {n_networks}"):
            _check_batch(short, n_networks)
    with _checking("the PettingZoo view"):
        parallel = ChannelParallelEnv(short)
        parallel.reset(seed=0)
        while parallel.agents:
            parallel.step(dict.fromkeys(parallel.agents, 0) | {parallel.agents[0]: 1})


@contextmanager
def _checking(stage: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            yield
    except Exception as error:
        reason = str(error).strip().partition("\n")[0] or type(error).__name__
        raise MacMemError(f"the variant fails in {stage}: {reason}") from error


def _check_batch(scenario: Scenario, n_networks: int) -> None:
    env = ChannelVectorEnv(n_networks, scenario)
    shape = (2, _SLOTS, n_networks, scenario.n_agents)
    draws = np.random.default_rng(0).integers(scenario.n_agents + scenario.n_channels, size=shape)
    before, after = (draws + 1) * (draws < scenario.n_channels)
    env.reset(seed=0)
    first = _play(env, before)
    twin = pickle.loads(cloudpickle.dumps(env))
    if not data_equivalence(_play(env, after), _play(twin, after), exact=True):
        raise MacMemError(
            "a copy goes on differently; draw only from `rng`, and keep state on self"
        )
    env.reset(seed=0)
    if not data_equivalence(first, _play(env, before), exact=True):
        raise MacMemError("one seed gives two different episodes; draw all randomness from `rng`")


def _play(env: ChannelVectorEnv, actions: Any) -> list[Any]:
    steps = []
    for action in actions:
        observation, reward, *_, info = env.step(action)
        if observation not in env.observation_space:
            raise MacMemError("an observation lies outside its declared space")
        steps.append(copy.deepcopy((observation, reward, info["winner"])))
    return steps
