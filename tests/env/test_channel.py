import gymnasium
import numpy as np
import pytest

from macmem_env import BUSY, FAILURE, IDLE, SUCCESS, Actor, Scenario
from support import DATA


def test_an_observation_is_the_users_own_past_and_nothing_else():
    env = gymnasium.make("MacMem/Counters-v0", n_users=3, memory=3, critical_rate=0.1).unwrapped
    rng = np.random.default_rng(0)
    by_user = env.reset(seed=0)[0].reshape(3, -1)
    histories = [[IDLE, 0] * 3 for _ in range(3)]
    counts = np.zeros((3, 3), int)
    for _ in range(900):
        actions = rng.random(3) < 0.3
        types = by_user[:, 0].tolist()
        observation, _, _, _, info = env.step(actions)
        by_user = observation.reshape(3, -1)
        for user in range(3):
            if actions[user]:
                feedback = SUCCESS if actions.sum() == 1 else FAILURE
            else:
                feedback = BUSY if actions.any() else IDLE
            histories[user] = [feedback, types[user], *histories[user][:4]]
            counts[user] = np.minimum(
                counts[user] + [1, feedback == IDLE, feedback == FAILURE], [60, 6, 8]
            )
            if feedback == SUCCESS and not types[user]:
                counts[user] = 0
            assert by_user[user, 1:].tolist() == [*histories[user], *counts[user]]
            assert by_user[user, 0] or not types[user] or feedback == SUCCESS
        assert info["outcome"] == [IDLE, SUCCESS, FAILURE, FAILURE][actions.sum()]
        assert info["n_critical"] == sum(types) <= 1


def test_an_episodes_metrics_by_hand():
    env = gymnasium.make("MacMem/Channel-v0", n_users=2, episode_length=6, critical_rate=0)
    env.reset()
    for action in ([1, 0], [1, 0], [0, 0], [1, 1], [0, 1], [1, 0]):
        info = env.step(action)[4]
    ages = [1, 1, 1, 2, 3, 4] + [1, 2, 3, 4, 5, 1]  # noqa: RUF005
    expected = {"c_norm": 4 / 6, "f_norm": 2 / 3, "access_delay": np.mean(ages)}
    assert {key: info["metrics"][key] for key in expected} == pytest.approx(expected)
    assert np.isnan(info["metrics"]["d_crit"])


@pytest.mark.parametrize(
    ("distribution", "probabilities"),
    [(2, [0.5, 0.25, 0.125]), ({"table": [0.3, 0, 0.7]}, [0.3, 0, 0.7])],
)
def test_critical_events_are_memoryless_uniform_and_of_the_given_length(
    distribution, probabilities
):
    env = gymnasium.make_vec(
        "MacMem/Channel-v0", 20_000, n_users=4, critical_rate=0.5, message_length=distribution
    )
    env.reset(seed=0)
    types = env.step(np.zeros((20_000, 4)))[0][:, ::5]
    assert types.mean(axis=0) == pytest.approx([0.125] * 4, abs=0.008)
    env.unwrapped._core.engine.records.params["event_rates"] = 0
    remaining = [types.sum()]
    for _ in probabilities:
        types = env.step(types)[0][:, ::5]
        remaining.append(types.sum())
    assert -np.diff(remaining) / remaining[0] == pytest.approx(probabilities, abs=0.015)


def mean_reward(policy, **fields):
    scenario = Scenario(**fields)
    env = gymnasium.make_vec("MacMem/Channel-v0", 64, scenario=scenario)
    actor = Actor(policy, seed=0)
    observation = env.reset(seed=0)[0]
    total = 0
    for _ in range(1000):
        observation, rewards, *_ = env.step(actor(observation))
        total += rewards.mean()
    return total / 1000


@pytest.mark.parametrize("greedy", [DATA / "two-user-cartel.json", "enhanced:theta=0.0001"])
def test_the_default_reward_does_not_reward_starving_users(greedy):
    for rate in (0, 0.01):  # critical events break up a cartel now and then
        assert mean_reward(greedy, critical_rate=rate) < mean_reward("enhanced", critical_rate=rate)
    assert mean_reward(greedy, reward="throughput") > mean_reward("enhanced", reward="throughput")
