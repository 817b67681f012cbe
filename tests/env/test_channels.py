"""Several channels in the environment, against the rules as the manual words them."""

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces

import macmem_env
from macmem_env import BUSY, COLLISION, FAILURE, IDLE, SUCCESS, MacMemError, Scenario, evaluate
from macmem_env.render.picture import draw_picture
from macmem_env.render.scripted import Event, ScriptedNetwork
from support import near


def make(**fields):
    return gymnasium.make("MacMem/MultiChannel-v0", **{"critical_rate": 0} | fields).unwrapped


def random_actions(rng, shape, n_channels, probability=0.3):
    return (rng.random(shape) < probability) * rng.integers(1, 1 + n_channels, shape)


def by_the_manual(actions, tunings, hears):
    """Each user's observation under full feedback, and its channel less 1."""
    feedbacks = []
    after = [a - 1 if a else t for a, t in zip(actions, tunings, strict=True)]
    for user, action in enumerate(actions):
        senders = [other for other, its in enumerate(actions) if its == after[user] + 1]
        if action:
            feedbacks.append(SUCCESS if senders == [user] else FAILURE)
        elif any(hears(user, other) for other in senders):
            feedbacks.append(BUSY if len(senders) == 1 else COLLISION)
        else:
            feedbacks.append(IDLE)
    return feedbacks, after


@pytest.mark.parametrize(
    ("n_users", "n_channels", "clusters"), [(5, 2, 1), (9, 2, 3), (9, 7, 1), (130, 64, 2)]
)
def test_observations_tunings_and_metrics_follow_the_rules(n_users, n_channels, clusters):
    fields = {"n_users": n_users, "n_channels": n_channels, "episode_length": 120}
    env = make(
        **fields, feedback="full", reward="throughput", hears=clusters if clusters > 1 else None
    )
    rng = np.random.default_rng(0)
    by_user = env.reset(seed=0)[0].reshape(n_users, 6)
    won = []
    cluster = np.arange(n_users) * clusters // n_users
    for actions in random_actions(rng, (120, n_users), n_channels):
        feedbacks, tunings = by_the_manual(
            actions, by_user[:, -1], lambda a, b: cluster[a] == cluster[b]
        )
        observation, reward, _, _, info = env.step(actions)
        before = by_user
        by_user = observation.reshape(n_users, 6)
        assert by_user[:, 1].tolist() == feedbacks and by_user[:, -1].tolist() == tunings
        assert (by_user[:, 3] == before[:, 1]).all() and observation in env.observation_space
        won.append(by_user[:, 1] == SUCCESS)
        winners = {actions[user] - 1: user for user in np.flatnonzero(won[-1])}
        assert info["winners"].tolist() == [winners.get(c, -1) for c in range(n_channels)]
        assert ((info["outcomes"] > 0) == np.isin(1 + np.arange(n_channels), actions)).all()
        assert reward == len(winners) and info["winner"] == winners.get(min(winners, default=0), -1)
    won = np.array(won)
    assert info["sum_rate"] == pytest.approx(won.sum() / 120) == n_channels * info["c_norm"]
    assert info["f_norm"] == pytest.approx(1 - (won[1:] & won[:-1]).sum() / won[:-1].sum())


def test_a_crowd_on_one_channel_does_not_disturb_a_lone_sender_on_the_next():
    env = make(n_users=3000)
    env.reset(seed=0)
    assert env.step([1] * 2998 + [2, 1])[4]["winners"].tolist() == [-1, 2998]


def test_a_streak_goes_on_across_a_hop():
    env = make(n_users=1, episode_length=10)
    env.reset(seed=0)
    assert [env.step([1 + slot % 2]) for slot in range(10)][-1][4]["f_norm"] == 0


def test_users_start_on_random_channels_in_every_episode():
    env = gymnasium.make_vec("MacMem/MultiChannel-v0", 500, n_channels=5, episode_length=1)
    first = env.reset(seed=0)[0].reshape(-1, 6)[:, -1]
    for _ in range(2):
        second = env.step(np.ones((500, 10), int))[0].reshape(-1, 6)[:, -1]
    for tunings in (first, second):
        assert np.bincount(tunings) / 5000 == pytest.approx([0.2] * 5, abs=0.02)
    assert np.mean(first == second) == pytest.approx(0.2, abs=0.02)


def test_a_user_with_nothing_to_send_stays_where_it_is():
    env = make(arrival_rate=0, observe_queue=True, counters=True)
    tunings = env.reset(seed=0)[0].reshape(10, -1)[:, -1]
    assert (env.step(2 - tunings)[0].reshape(10, -1)[:, -1] == tunings).all() and tunings.any()


@pytest.mark.parametrize("observation", [None, "one-hot", "features"])
def test_an_observation_keeps_its_columns_and_ends_in_the_tuning(observation):
    fields = {"observation": observation, "counters": True, "n_users": 3}
    one = make(**fields, n_channels=1)
    two = make(**fields)
    one.reset(seed=0), two.reset(seed=0)
    for actions in np.random.default_rng(0).integers(2, size=(20, 3)) | np.eye(20, 1, dtype=int):
        plain, longer = (env.step(actions * k)[0].reshape(3, -1) for env, k in ((one, 1), (two, 2)))
        assert (longer[:, : plain.shape[1]] == plain).all()
        assert longer[:, plain.shape[1] :].tolist() == [[0, 1] if observation else [1]] * 3


def test_every_environment_has_an_action_for_each_channel():
    from macmem_agents import make_vec_env

    assert make().action_space == spaces.MultiDiscrete([3] * 10)
    node = gymnasium.make("MacMem/Node-v0", n_channels=2).unwrapped
    assert node.action_space == spaces.Discrete(3) and node.action_masks().shape == (3,)
    assert node.scenario.groups[0].policy == "enhanced-split:"
    parallel = macmem_env.parallel_env(n_channels=2)
    shared = make_vec_env(2, n_channels=2)
    assert parallel.action_space("user_9") == shared.action_space == spaces.Discrete(3)
    parallel.reset(seed=0), shared.reset()
    infos = parallel.step(dict.fromkeys(parallel.agents, 0) | {"user_3": 2})[4]
    assert infos["user_0"]["winners"].tolist() == [-1, 3]
    assert shared.step(np.eye(20, dtype=int)[13] * 2)[3][19]["winners"].tolist() == [-1, 3]
    batch = gymnasium.make_vec("MacMem/MultiChannel-v0", 3)
    assert batch.reset(seed=0)[1]["winners"].tolist() == [[-1, -1]] * 3
    assert batch.step(2 * np.eye(3, 10))[4]["winners"].tolist() == [[-1, 0], [-1, 1], [-1, 2]]


@pytest.mark.parametrize("action", [3, -1, 1.5, 258, np.nan])
def test_an_action_that_names_no_channel_is_refused(action):
    env = make(n_users=2)
    env.reset(seed=0)
    with pytest.raises(MacMemError, match="a channel from 1 to 2"):
        env.step([0, action])


def test_what_cannot_serve_several_channels_is_refused():
    with pytest.raises(MacMemError, match="multi-binary cannot name a channel"):
        make(actions="multi-binary")
    with pytest.raises(MacMemError, match=r"n_channels: .* 64"):
        Scenario(n_channels=65)
    env = make(observation=lambda by_user: by_user[:, :2])
    with pytest.raises(MacMemError, match="would change the spaces"):
        env.scenario = env.scenario.replace(n_channels=5)


def user_zero_is_critical(slot, rng):
    return 9 * ((slot.time == 0) & (np.arange(slot.time.shape[1]) == 0))


def test_the_own_reward_is_by_channel_and_the_teams_by_network():
    def after(reward):
        env = make(n_users=4, traffic=user_zero_is_critical, critical_rate=0.01, reward=reward)
        env.reset(seed=0)
        return [env.step(actions) for actions in ([1, 1, 2, 2], [1, 1, 2, 0], [2, 1, 2, 0])]

    collided, intruded, followed = (step[4]["rewards"].tolist() for step in after("own"))
    share = 0.1 / ((1 - 0.9**12) / (1 - 0.9**22))  # as with two users on one channel
    assert collided == [-1.5] * 4 and intruded == pytest.approx([0, -3, 1 - share, 0])
    assert followed == pytest.approx([0, 1 - share, -3, 0])
    assert [step[1] for step in after("fair")] == [0, -2.3, -2.3]


def test_custom_functions_see_the_channels_and_deliver_on_each():
    def last_sender(slot, rng):
        same = slot.channel[:, :, None] == slot.channel[:, None]
        later = np.triu(same & slot.transmitting[:, None], 1).any(axis=2)
        return slot.transmitting & ~later

    env = make(
        n_users=5, channel=last_sender, reward=lambda slot, rng: slot.delivered * slot.channel
    )
    env.reset(seed=0)
    info = env.step([2, 1, 2, 1, 0])[4]
    assert info["winners"].tolist() == [3, 2] and info["rewards"].tolist() == [0, 0, 2, 1, 0]
    greedy = make(n_users=3, channel=lambda slot, rng: slot.transmitting)
    greedy.reset(seed=0)
    assert greedy.step([1, 2, 0])[4]["winners"].tolist() == [0, 1]
    with pytest.raises(MacMemError, match="at most one packet per channel"):
        greedy.step([1, 2, 2])


@pytest.mark.parametrize("n_channels", [2, 5])
def test_noise_strikes_each_channel_by_itself(n_channels):
    """A packet is decoded if it is alone, or else with the probability of capture."""
    scenario = Scenario(
        n_users=6, n_channels=n_channels, capture=0.5, packet_loss=0.1, ack_loss=0.2
    )
    p = 0.6 / n_channels
    none = (1 - p) ** 6
    one = 6 * p * (1 - p) ** 5
    expected = (one + 0.5 * (1 - none - one)) * 0.9 * 0.8
    for policy in (
        "aloha:p=0.6",
        lambda by_user: np.tile([0.4, *[p] * n_channels], (len(by_user), 1)),
    ):
        metrics = evaluate(policy, scenario, slots=100_000)
        assert near(metrics, "c_norm", expected) and near(
            metrics, "f_norm", 1 - expected * n_channels / 6
        )


def test_the_text_has_the_channel_under_each_packet():
    env = make(n_users=3, render_mode="ansi", traffic=user_zero_is_critical, critical_rate=0.01)
    env.reset(seed=0)
    for actions in ([1, 2, 2], [1, 0, 2], [0, 2, 0], [2, 2, 1]):
        env.step(actions)
    assert env.render().splitlines()[1:9] == [
        "user 0   #C!X",
        "         11 2",
        "user 1   x.#x",
        "         2 22",
        "user 2   x#.#",
        "         22 1",
        "ch 1     #C!#",
        "ch 2     x##X",
    ]


def test_a_picture_keeps_its_size_and_tells_the_channels_apart():
    frames = []
    for channel in (1, 2):
        env = make(n_users=1, render_mode="rgb_array")
        env.reset(seed=0)
        blank = env.render()
        env.step([channel])
        frames.append(env.render())
    assert blank.shape == frames[0].shape and (frames[0][22:40] != frames[1][22:40]).any()
    scenario = Scenario(n_users=60, n_channels=64)
    cells = ScriptedNetwork(macmem_env.load_policy("tdma", scenario), scenario, 0).timeline(
        9, [Event(2, {0: 3})]
    )
    assert cells.shape == (124, 9) and draw_picture(cells).shape[0] > 18 * (51 + 64)
