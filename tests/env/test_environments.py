"""Every environment keeps the contract of its library."""

import copy
import multiprocessing
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from pettingzoo.test import api_test, parallel_api_test, parallel_seed_test, seed_test

import macmem_env
from macmem_env import Actor, MacMemError, Scenario
from support import IDS, VARIANTS, python

BASIC_IDS = ["MacMem/Channel-v0", "MacMem/Node-v0"]
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def play(env, steps, seed=0):
    """Step with sparse random actions, and reset a single environment when it ends."""
    rng = np.random.default_rng(seed)
    results = []
    for _ in range(steps):
        results.append(env.step((rng.random(env.action_space.shape) < 0.1).astype(int)))
        if isinstance(env, gymnasium.Env) and any(results[-1][2:4]):
            env.reset()
    return results


def single_and_batch(id, **fields):
    return gymnasium.make(id, **fields), gymnasium.make_vec(id, 3, **fields)


@pytest.mark.parametrize("id", IDS)
def test_gymnasium_and_sb3_checkers_pass_without_warnings(id):
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    check_env(gymnasium.make(id).unwrapped)
    check_for_sb3(gymnasium.make(id))


@pytest.mark.parametrize("id", VARIANTS)
def test_pettingzoo_tests_and_our_own_check_pass(id):
    parallel_api_test(macmem_env.parallel_env(id, episode_length=150), num_cycles=200)
    parallel_seed_test(lambda: macmem_env.parallel_env(id, episode_length=150))
    macmem_env.check_variant(id)


@pytest.mark.parametrize("id", IDS)
def test_a_copy_in_mid_episode_goes_on_identically(id):
    for env in single_and_batch(id, episode_length=120):
        env.reset(seed=3)
        play(env, 70)
        copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
        expected = play(env, 120)
        for twin in copies:
            np.testing.assert_equal(play(twin, 120), expected)


@pytest.mark.parametrize("id", BASIC_IDS)
def test_what_is_returned_stays_the_callers_own(id):
    for env in single_and_batch(id, episode_length=20, critical_rate=0.2):
        env.reset(seed=0)
        twin = copy.deepcopy(env)
        results = []
        snapshots = []
        for step in range(50):
            (result,) = play(env, 1, step)
            assert result[0] in env.observation_space
            assert result[0].dtype == env.observation_space.dtype
            results.append(result)
            snapshots.append(copy.deepcopy(result))
            (spoiled,) = play(twin, 1, step)
            np.testing.assert_equal(spoiled, result)
            spoiled[0][...] = 99
        np.testing.assert_equal(results, snapshots)


def test_unseeded_copies_differ_and_neighbouring_seeds_share_nothing():
    def traffic(seed):
        env = gymnasium.make_vec(BASIC_IDS[0], 4, critical_rate=0.3, message_length=1, n_users=1)
        env.reset(seed=seed)
        types = np.array([env.step(np.ones((4, 1), int))[0][:, 0] for _ in range(100)])
        return {column.tobytes() for column in types.T}

    assert len(set().union(*map(traffic, (None, None, 0, 1, 2)))) == 20
    assert traffic(1) == traffic(1)


def test_a_time_limit_is_a_truncation_and_the_next_step_resets():
    env = gymnasium.make_vec(BASIC_IDS[0], 2, episode_length=3, n_users=2, critical_rate=0)
    assert env.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP
    first, _ = env.reset(seed=0)
    steps = [env.step([[1, 0], [1, 1]]) for _ in range(7)]
    assert [step[3].all() for step in steps] == [False, False, True, False, False, False, True]
    assert not any(step[2].any() for step in steps)
    assert steps[2][0][0].tolist() == [0, 2, 0, 2, 0, 0, 1, 0, 1, 0]
    assert steps[2][4]["metrics"]["c_norm"].tolist() == [1, 0]
    assert (steps[3][0] == first).all() and not steps[3][1].any()


def test_the_native_batch_works_under_gymnasiums_wrappers_and_masks():
    env = gymnasium.wrappers.vector.RecordEpisodeStatistics(
        gymnasium.make_vec(BASIC_IDS[0], 2, max_episode_steps=4, n_users=1, critical_rate=0)
    )
    env.reset(seed=[1, 2])
    infos = [env.step([[1], [0]])[4] for _ in range(9)]
    assert infos[8]["episode"]["r"].tolist() == [4, 0]
    observations, _ = env.unwrapped.reset(options={"reset_mask": np.array([False, True])})
    assert observations[:, 1].tolist() == [macmem_env.SUCCESS, macmem_env.IDLE]


def test_a_paper_round_terminates_with_its_critical_phase():
    env = gymnasium.make("MacMem/PaperRounds-v0")
    actor = Actor("enhanced", seed=0)
    observation = env.reset(seed=0)[0]
    critical = []
    ended = False
    while not ended:
        observation, _, ended, truncated, info = env.step(actor(observation))
        critical.append(info["n_critical"])
    assert not truncated and critical == [0] * 100 + [1] * (len(critical) - 100)


@pytest.mark.parametrize("kind", [bool, int, float, np.uint8, np.int32, np.float16, np.float32])
def test_zero_and_one_are_taken_in_any_type(kind):
    channel, node = (gymnasium.make(id, n_users=2, critical_rate=0) for id in BASIC_IDS)
    channel.reset()
    for action in ([kind(0), kind(1)], np.array([0, 1], kind), np.array([1, 0], kind)[::-1]):
        assert channel.step(action)[4]["winner"] == 1
    node.reset()
    assert [node.step(kind(action))[0][1] >= 2 for action in (0, 1)] == [False, True]


@pytest.mark.parametrize(
    "action",
    [
        [2, 0],
        [-1, 0],
        [0.5, 0],
        [np.nan, 0],
        [256, 0],
        [1],
        [[1, 0]],
        1,
        None,
        "10",
        [1, [0]],
        [1j, 0],
    ],
)
def test_any_other_action_is_refused(action):
    env = gymnasium.make(BASIC_IDS[0], n_users=2).unwrapped
    env.reset()
    with pytest.raises(MacMemError, match="actions"):
        env.step(action)


@pytest.mark.parametrize("action", [2, -1, 0.5, [1], np.array([0]), None])
def test_any_other_action_is_refused_for_one_user(action):
    node = gymnasium.make(BASIC_IDS[1]).unwrapped
    parallel = macmem_env.parallel_env(n_users=2)
    node.reset()
    parallel.reset()
    with pytest.raises(MacMemError):
        node.step(action)
    with pytest.raises(MacMemError):
        parallel.step({"user_0": 0, "user_1": action})
    with pytest.raises(MacMemError, match="one action for each"):
        parallel.step({"user_0": 0})


def test_a_baseline_can_be_stepped_in_every_environment():
    scenario = Scenario(episode_length=6000)
    envs = [env for id in BASIC_IDS for env in single_and_batch(id, scenario=scenario)]
    for env in [*envs, macmem_env.parallel_env(scenario)]:
        actor = Actor("enhanced", scenario, seed=0)
        observation, _ = env.reset(seed=0)
        for _ in range(scenario.episode_length):
            observation, *_, info = env.step(actor(observation))
        metrics = info.get("user_0", info)["metrics"]
        assert metrics["c_norm"] == pytest.approx(0.79, abs=0.04) and np.max(metrics["d_max"]) <= 5


@pytest.mark.parametrize("context", multiprocessing.get_all_start_methods())
def test_ids_work_in_other_processes(context):
    code = f"""
import gymnasium, macmem_env
macmem_env.evaluate("enhanced", method="simulate", slots=1000, threads=2)
my_id = macmem_env.register_variant("Mine-v0", n_users=3, feedback=lambda slot, rng: slot.heard)
for id in ("macmem_env:MacMem/Node-v0", my_id):
    env = gymnasium.make_vec(id, 2, "async", vector_kwargs={{"context": "{context}"}})
    env.reset(seed=0)
    print(env.step(env.action_space.sample())[0].shape)
    env.close()
"""
    assert python("-c", code).split("\n")[:2] == ["(2, 5)", "(2, 15)"]


@pytest.mark.parametrize("id", BASIC_IDS)
@pytest.mark.parametrize("limit", [40, 1500])
def test_gymnasiums_time_limit_sets_the_episode_and_gives_metrics(id, limit):
    env = gymnasium.make(id, max_episode_steps=limit)
    env.reset(seed=0)
    steps = play(env, limit)
    assert [step[3] for step in steps].index(True) == limit - 1
    assert steps[-1][4]["c_norm"] == steps[-1][4]["metrics"]["c_norm"] > 0


@pytest.mark.parametrize("id", BASIC_IDS)
def test_a_step_after_the_end_warns_once(id):
    env = gymnasium.make(id, episode_length=1).unwrapped
    env.reset(seed=0)
    with pytest.warns(UserWarning, match="after the episode ended") as caught:
        for _ in range(4):
            env.step(env.action_space.sample())
    assert len(caught) == 1


def test_what_other_libraries_need():
    env = gymnasium.make(BASIC_IDS[0], actions="multi-discrete", info="flat", episode_length=3)
    assert env.action_space == gymnasium.spaces.MultiDiscrete([2] * 10)
    infos = [env.reset(seed=0)[1], *(step[4] for step in play(env, 3))]
    assert len({tuple((key, type(value)) for key, value in info.items()) for info in infos}) == 1
    assert all(isinstance(value, np.generic) for value in infos[0].values())
    with pytest.raises(TypeError, match="unexpected keyword argument 'from_pixels'") as caught:
        gymnasium.make(BASIC_IDS[0], from_pixels=False)
    assert isinstance(caught.value, MacMemError)


@pytest.mark.parametrize("id", IDS)
def test_a_spec_goes_through_json(id):
    env = gymnasium.make(id, n_users=5)
    again = gymnasium.make(gymnasium.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.scenario == env.unwrapped.scenario


def test_lists_of_seeds():
    env = gymnasium.make_vec(BASIC_IDS[1], 2)
    env.reset(seed=[None, None])
    assert env.step(np.ones((2, 1), int))[0].shape == (2, 5)
    assert env.call("render") == (None, None) and gymnasium.vector.VectorEnv in type(env).__bases__
    with pytest.raises(MacMemError, match="one for each of 2"):
        env.reset(seed=[1, 2, 3])


def test_the_rest_of_pettingzoos_kit():
    from pettingzoo.test import max_cycles_test, render_test, state_test

    api_test(macmem_env.env(observation="features"), num_cycles=100)
    seed_test(macmem_env.env)
    max_cycles_test(macmem_env)
    render_test(macmem_env.env)
    state_test(
        macmem_env.env(observation="one-hot"), macmem_env.parallel_env(observation="one-hot")
    )


def test_unseeded_copies_of_the_pettingzoo_environment_differ():
    def traffic(env):
        env.reset()
        return tuple(env.step({"user_0": 1})[0]["user_0"][0] for _ in range(100))

    packed = pickle.dumps(macmem_env.parallel_env(n_users=1, critical_rate=0.3, message_length=1))
    assert traffic(pickle.loads(packed)) != traffic(pickle.loads(packed))


@pytest.mark.parametrize("others", ["enhanced", "dcf", "token-ring"])
@pytest.mark.parametrize("n_users", [2, 64])
def test_the_fast_path_of_node_plays_as_the_general_engine(others, n_users):
    fields = {"others": others, "n_users": n_users, "critical_rate": 0.3, "message_length": 2}
    results = []
    for render_mode in (None, "ansi"):  # a timeline needs every user's window
        env = gymnasium.make_vec(
            BASIC_IDS[1], 4, render_mode=render_mode, episode_length=90, **fields
        )
        env.reset(seed=0)
        results.append(play(env, 200))
    np.testing.assert_equal(*results)


def test_the_classes_are_public():
    for name, id in (
        ("ChannelEnv", BASIC_IDS[0]),
        ("NodeEnv", BASIC_IDS[1]),
        ("TupleEnv", "MacMemTuple-v0"),
    ):
        assert type(gymnasium.make(id).unwrapped) is getattr(macmem_env, name)
