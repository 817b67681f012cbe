import gymnasium
import numpy as np
import pytest

from macmem_env import BUSY, FAILURE, IDLE, SUCCESS, Actor, Scenario
from support import DATA


def test_a_row_is_the_users_own_past_and_nothing_else():
    env = gymnasium.make("MacMem/Counters-v0", n_users=3, memory=3, critical_rate=0.1).unwrapped
    rng = np.random.default_rng(0)
    rows = env.reset(seed=0)[0].reshape(3, -1)
    pasts = [[IDLE, 0] * 3 for _ in range(3)]
    counts = np.zeros((3, 3), int)
    for _ in range(900):
        sent = rng.random(3) < 0.3
        types = rows[:, 0].tolist()
        observation, _, _, _, info = env.step(sent)
        rows = observation.reshape(3, -1)
        for user in range(3):
            alone = SUCCESS if sent.sum() == 1 else FAILURE
            heard = alone if sent[user] else BUSY if sent.any() else IDLE
            pasts[user] = [heard, types[user], *pasts[user][:4]]
            counts[user] = np.minimum(
                counts[user] + [1, heard == IDLE, heard == FAILURE], [60, 6, 8]
            )
            counts[user] *= not (heard == SUCCESS and not types[user])
            assert rows[user, 1:].tolist() == [*pasts[user], *counts[user]]
            assert rows[user, 0] or not types[user] or heard == SUCCESS
        assert info["outcome"] == [IDLE, SUCCESS, FAILURE, FAILURE][sent.sum()]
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
    ("law", "chances"), [(2, [0.5, 0.25, 0.125]), ({"table": [0.3, 0, 0.7]}, [0.3, 0, 0.7])]
)
def test_critical_events_are_memoryless_uniform_and_of_the_given_length(law, chances):
    env = gymnasium.make_vec(
        "MacMem/Channel-v0", 20_000, n_users=4, critical_rate=0.5, message_length=law
    )
    env.reset(seed=0)
    types = env.step(np.zeros((20_000, 4)))[0][:, ::5]
    assert types.mean(axis=0) == pytest.approx([0.125] * 4, abs=0.008)
    env.unwrapped._core.engine.records.params["event_rates"] = 0
    left = [types.sum()]
    for _ in chances:
        types = env.step(types)[0][:, ::5]
        left.append(types.sum())
    assert -np.diff(left) / left[0] == pytest.approx(chances, abs=0.015)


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
def test_the_default_reward_does_not_pay_for_starving_users(greedy):
    for rate in (0, 0.01):  # critical events break up a cartel now and then
        assert mean_reward(greedy, critical_rate=rate) < mean_reward("enhanced", critical_rate=rate)
    assert mean_reward(greedy, reward="throughput") > mean_reward("enhanced", reward="throughput")
