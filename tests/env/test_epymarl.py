"""The calls that EPyMARL's wrappers and runners make, as of its commit cbc38c0."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.wrappers import TimeLimit

import macmem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def last_step(env, actions):
    env.reset()
    while True:
        step = env.step(actions)
        if any(step[2:4]):
            return step


def test_gymma_gets_a_tuple_of_spaces_and_seeds_before_any_reset():
    def episode():
        env = TimeLimit(gymnasium.make("macmem:MacMemTuple-v0", n_users=3, critical_rate=0.3), 20)
        env.unwrapped.seed(5)
        observations, _ = env.reset(seed=None, options=None)
        assert (
            observations in env.observation_space
            and env.unwrapped.n_agents == len(observations) == 3
        )
        assert [space.n for space in env.action_space] == [2, 2, 2]
        assert spaces.flatten(env.observation_space[0], observations[0]).shape == (14,)
        return [env.step([slot % 2, 1, 0]) for slot in range(20)]

    np.testing.assert_equal(episode(), episode())


def test_each_agent_has_a_reward_and_the_last_info_adds_up_over_episodes():
    env = gymnasium.make("MacMemTuple-v0", n_users=2, reward="own", episode_length=50)
    env.unwrapped.seed(0)
    steps = [last_step(env, [1, 0]) for _ in range(20)]
    totals = {key: sum(step[4][key] for step in steps) for key in steps[0][4]}
    assert np.isfinite(list(totals.values())).all() and totals["episode_limit"] == 20
    assert totals["c_norm"] == 20 and 0 in [step[4]["messages"] for step in steps]
    assert totals["lost_slots"] > totals["messages"] > 0  # user 1 never sends its own
    assert all(len(step[1]) == 2 for step in steps) and len({*steps[0][1]}) == 2


def test_the_metrics_are_right_under_a_limit_of_the_wrappers_own():
    env = TimeLimit(gymnasium.make("MacMemTuple-v0", n_users=2, critical_rate=0), 7)
    info = last_step(env, [0, 1])[4]
    assert info["c_norm"] == 1 and not info["episode_limit"]


def test_its_pettingzoo_wrapper_finds_what_it_calls():
    env = macmem.parallel_env(n_users=2, max_cycles=2, render_mode="ansi")
    env.reset()
    assert env.num_agents == 2 and [env.action_spaces[agent].n for agent in env.agents] == [2, 2]
    observations, _ = env.reset(seed=1, options=None)
    assert all(observations[agent] in env.observation_spaces[agent] for agent in env.agents)
    infos = env.step(dict(zip(env.agents, [1, 0], strict=True)))[4]
    assert all(np.isscalar(value) for agent in env.agents for value in infos[agent].values())
    assert "#" in env.render("human")
    env.step(dict.fromkeys(env.agents, 0))
    assert env.agents == []  # by which it knows the end
    env.close()
