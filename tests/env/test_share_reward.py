"""The default reward of `Node-v0` rewards its agent for a fair share, and for giving way."""

import gymnasium
import numpy as np
import pytest

import macmem as mm

NODE = "MacMem/Node-v0"


@pytest.mark.parametrize("fields", [{}, {"packet_loss": 0.1}, {"n_users": 4, "delay_weight": 4.6}])
def test_the_reward_is_that_of_the_manual(fields):
    env = gymnasium.make(NODE, critical_rate=0.03, **fields)
    rng = np.random.default_rng(0)
    n_users = env.unwrapped.n_users
    cost = env.unwrapped.delay_weight / 2.3
    observation = env.reset(seed=0)[0]
    share = 0.0
    seen = set()
    for _ in range(1000):
        critical = observation[0]
        sends = rng.random() < (0.8 if observation[1] != mm.BUSY else 0.1)
        observation, reward, _, _, info = env.step(int(sends))
        if info["n_critical"]:
            expected = -cost * (sends != critical)
        else:
            share += 0.2 / n_users * ((info["winner"] == 0) - share)
            expected = max(1 - share * n_users / 1.4, -1) if info["winner"] == 0 else -0.1 * sends
        assert reward == pytest.approx(expected)
        seen.add((bool(info["n_critical"]), np.sign(expected)))
    assert len(seen) == 5


def test_only_the_agents_own_channel_and_higher_levels_ask_it_to_give_way():
    def alarm(slot, rng):  # for the last user, at level 1, and for the agent at level 2
        return 50 * (slot.time == 0) * np.array([1, 1]), 0, np.array([[2, 1]])

    fields = {"n_users": 2, "priorities": 2, "traffic": alarm, "n_channels": 2}
    env = gymnasium.make(NODE, others=lambda rows: np.tile([0, 1, 0], (len(rows), 1)), **fields)
    env.reset(seed=0)
    env.step(0)
    assert [env.step(action)[1] for action in (1, 0, 2, 0)] == [-1, 0, 0, -1]


def test_a_lone_user_is_rewarded_for_every_success():
    env = gymnasium.make(NODE, n_users=1, critical_rate=0)
    env.reset(seed=0)
    assert {env.step(1)[1] for _ in range(300)} == {1}


@pytest.mark.parametrize(
    ("options", "reward"),
    [
        ({}, "share"),
        ({"scenario": "PacketLoss-v0"}, "share"),
        ({"scenario": mm.Scenario(n_users=3).replace(theta=0.5)}, "share"),
        ({"reward": "fair"}, "fair"),
        ({"fairness_weight": 9}, "fair"),
        ({"scenario": {"reward": "own"}}, "own"),
        ({"scenario": mm.Scenario(reward="fair").replace(theta=0.5)}, "fair"),
    ],
)
def test_a_reward_that_the_user_chose_stays(options, reward):
    env = gymnasium.make(NODE, **options)
    env.reset(options={"packet_loss": 0.1})
    batch = gymnasium.make_vec(NODE, 2, **options)
    assert (
        env.unwrapped.reward == batch.reward == gymnasium.make(env.spec).unwrapped.reward == reward
    )


def test_several_agents_cannot_share_it():
    for make in (mm.parallel_env, lambda **fields: mm.learn(fields)):
        with pytest.raises(mm.MacMemError, match="for a single agent"):
            make(reward="share")


@pytest.mark.long
def test_untuned_ppo_takes_about_a_fair_share():
    from stable_baselines3 import PPO

    model = PPO("MlpPolicy", gymnasium.make(NODE), seed=0).learn(100_000)
    metrics = mm.evaluate([model, *["enhanced"] * 9])
    assert 0.04 < metrics.shares[0] < 0.16 and metrics.d_crit < 1.5
