"""What training code expects of an environment: its horizon, its state, and options at a reset."""

import copy
import dataclasses
import pickle
from collections import namedtuple

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

import macmem
from macmem import MacMemError, Scenario

CHANNEL = "MacMem/Channel-v0"
NODE = "MacMem/Node-v0"
TUPLE = "MacMemTuple-v0"
ENV_MAKERS = {
    "channel": lambda **fields: gymnasium.make(CHANNEL, **fields).unwrapped,
    "node": lambda **fields: gymnasium.make(NODE, **fields).unwrapped,
    "tuple": lambda **fields: gymnasium.make(TUPLE, **fields).unwrapped,
    "channels": lambda **fields: gymnasium.make_vec(CHANNEL, 4, **fields),
    "nodes": lambda **fields: gymnasium.make_vec(NODE, 4, **fields),
    "parallel": macmem.parallel_env,
    "aec": macmem.env,
    "sb3": lambda **fields: macmem.make_vec_env(2, **fields),
}
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


def reset_seeded(env, options=None):
    if not hasattr(env, "set_options"):
        return env.reset(seed=3, options=options)
    env.seed(3)
    env.set_options(options)
    return env.reset()


def play_and_get_states(env, slots=30):
    """The state after each slot of random actions."""
    rng = np.random.default_rng(0)
    history = []
    for _ in range(slots):
        if hasattr(env, "agent_selection"):
            for _ in env.agents:
                env.step(int(rng.random() < 0.3))
        elif hasattr(env, "agents"):
            env.step({agent: int(rng.random() < 0.3) for agent in env.agents})
        else:
            is_sb3 = hasattr(env, "set_options")
            shape = env.num_envs if is_sb3 else np.shape(env.action_space.sample())
            env.step(1 * (rng.random(shape) < 0.3))
        history.append(env.state())
    return np.array(history)


@pytest.mark.parametrize("id", [CHANNEL, NODE, TUPLE, "MacMem/PaperRounds-v0"])
def test_the_spec_gives_the_length_of_an_episode(id):
    assert gymnasium.make(id).spec.max_episode_steps == 1000
    for keywords in (
        {"episode_length": 1500},
        {"max_episode_steps": 1500},
        {"scenario": Scenario(episode_length=1500)},
    ):
        assert gymnasium.make(id, **keywords).spec.max_episode_steps == 1500
        if id != TUPLE:  # which has no batch of its own
            assert gymnasium.make_vec(id, 2, **keywords).spec.max_episode_steps == 1500
        batch = gymnasium.make_vec(id, 2, "sync", **keywords)
        assert [spec.max_episode_steps for spec in batch.get_attr("spec")] == [1500, 1500]


def slots_until_truncation(env, **reset_options):
    """The length of an episode of `Node-v0`, whose last slot must have its metrics."""
    env.reset(seed=0, options=reset_options)
    for slot in range(1, 2000):
        *_, truncated, info = env.step(env.action_space.sample())
        if np.all(truncated):
            assert "metrics" in info
            return slot
    return None


def test_every_reader_of_a_spec_sees_the_same():
    spec = gymnasium.make(NODE, episode_length=5).spec
    copies = [
        EnvSpec.from_json(spec.to_json()),
        pickle.loads(pickle.dumps(spec)),
        dataclasses.replace(spec),
        copy.deepcopy(spec),
    ]
    for other in copies:
        assert other == spec and other.max_episode_steps == 5
        assert slots_until_truncation(gymnasium.make(other)) == 5


def test_the_spec_follows_a_new_episode_length():
    env = gymnasium.make(NODE, episode_length=5)
    limited = gymnasium.make(NODE, max_episode_steps=20)
    for length in (12, 8):
        for changed in (env, limited):
            assert slots_until_truncation(changed, episode_length=length) == length
            assert changed.spec.max_episode_steps == length
            assert slots_until_truncation(gymnasium.make(changed.spec)) == length


@pytest.mark.parametrize(
    "make",
    [
        gymnasium.make,
        gymnasium.make_vec,
        lambda spec, **keywords: gymnasium.make_vec(spec, 2, "sync", **keywords),
    ],
)
def test_another_length_for_a_remade_environment_applies_or_is_refused(make):
    spec = gymnasium.make(NODE, scenario={"episode_length": 5}).spec
    assert slots_until_truncation(make(spec)) == 5
    assert slots_until_truncation(make(spec, max_episode_steps=8)) == 8
    for length in (3, 8):
        for keywords in ({"episode_length": length}, {"scenario": {"episode_length": length}}):
            with pytest.raises(MacMemError, match="differs from max_episode_steps, 5"):
                make(spec, **keywords)
            assert (
                slots_until_truncation(make(spec, max_episode_steps=length, **keywords)) == length
            )


def test_a_remade_batch_takes_any_episode_length():
    spec = gymnasium.make_vec(NODE, 2, episode_length=5).spec
    assert slots_until_truncation(gymnasium.make_vec(spec, episode_length=8)) == 8


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", ["sync", "async"])
@pytest.mark.parametrize("info", ["nested", "flat"])
def test_gymnasiums_own_batches_in_every_autoreset_mode(mode, kind, info):
    """Rounds end at different times, and in some episodes a metric is undefined."""
    fields = {
        "n_users": 1,
        "round_slots": 3,
        "episode_length": 9,
        "message_length": 5,
        "info": info,
    }
    env = gymnasium.make_vec(CHANNEL, 3, kind, {"autoreset_mode": mode}, **fields)
    env.reset(seed=0)
    actions = np.array([[1], [1], [0]])
    finals = [[], [], []]
    for _ in range(60):
        observations, _, terminated, truncated, infos = env.step(actions)
        assert observations in env.observation_space
        if (ended := terminated | truncated).any():
            last = infos["final_info"] if mode is AutoresetMode.SAME_STEP else infos
            for network in np.flatnonzero(ended):
                assert last.get("metrics", last)["c_norm"][network] == last["c_norm"][network]
                finals[network].append(last["c_norm"][network])
            if mode is AutoresetMode.DISABLED:
                env.reset(options={"reset_mask": ended})
    env.close()
    assert [set(throughputs) for throughputs in finals] == [{1}, {1}, {0}] and min(
        map(len, finals)
    ) >= 6
    assert env.metadata["autoreset_mode"] is mode
    assert "autoreset_mode" not in gymnasium.make(CHANNEL).metadata


@pytest.mark.parametrize("mode", AutoresetMode)
def test_gymnasiums_batches_take_a_metric_that_only_some_episodes_have(mode):
    env = gymnasium.make_vec(NODE, 8, "sync", {"autoreset_mode": mode}, episode_length=60)
    for seed in range(0, 40, 8):
        env.reset(seed=seed)
        infos = [env.step(np.zeros(8, int))[4] for _ in range(60)][-1]
        last = infos.get("final_info", infos)
        assert 0 < np.isnan(last["d_crit"]).sum() < 8
        np.testing.assert_equal(np.array(last["metrics"]["d_crit"], float), last["d_crit"])


@pytest.mark.parametrize("interface", ENV_MAKERS)
@pytest.mark.parametrize("fields", [{}, {"observation": "features", "n_channels": 2}])
def test_every_environment_has_a_state_in_its_space(interface, fields):
    env = ENV_MAKERS[interface](n_users=3, critical_rate=0.2, **fields)
    reset_seeded(env)
    history = play_and_get_states(env)
    for state in history.reshape(-1, *env.state_space.shape):
        assert state in env.state_space and state.dtype == env.state_space.dtype
    assert len(np.unique(history, axis=0)) > 10


def test_the_state_is_what_all_agents_see_or_three_numbers_beside_a_single_observation():
    batch = ENV_MAKERS["channels"](n_users=2)
    shared = macmem.make_vec_env(1, [{"n_users": n} for n in (1, 2)])
    reset_seeded(batch)
    reset_seeded(shared)
    observations = batch.step(np.tile([1, 0], (4, 1)))[0]
    assert (batch.state() == observations).all() and (
        np.array(batch.call("state")) == observations
    ).all()
    assert observations[0] in batch.single_state_space
    alone, first, second = shared.step(np.array([1, 1, 0]))[0].tolist()
    assert shared.state().tolist() == [alone + [0] * 5, first + second, first + second]
    node = ENV_MAKERS["node"](n_users=3, others="aloha:p=1", critical_rate=0)
    for _ in range(2):  # nothing carries over a reset
        assert [*node.reset()[0], 0, 0, 0] == node.state().tolist()
        observations = [node.step(0)[0] for _ in range(19)]
        assert node.state().tolist() == [
            *observations[-1],
            0,
            2,
            4,
        ]  # half a fair wait of 37.5 slots


@pytest.mark.parametrize("interface", ENV_MAKERS)
def test_a_reset_changes_the_scenario_from_then_on(interface):
    env = ENV_MAKERS[interface](n_users=3, critical_rate=0.2)
    change = {"packet_loss": 0.5, "theta": 0.5}
    fresh = ENV_MAKERS[interface](n_users=3, critical_rate=0.2, **change)
    reset_seeded(env)
    reset_seeded(fresh)
    before = play_and_get_states(env)
    expected = play_and_get_states(fresh)
    for options in ({"scenario": change}, None):
        reset_seeded(env, options)
        assert (play_and_get_states(env) == expected).all() and (before != expected).any()
    with pytest.raises(MacMemError, match="would change the spaces"):
        reset_seeded(env, {"scenario": {"packet_loss": 0, "memory": 3}})
    with pytest.raises(MacMemError, match="'senario'; did you mean 'scenario'"):
        reset_seeded(env, {"senario": {"packet_loss": 0}})
    with pytest.warns(RuntimeWarning, match="ignores the unknown option 'level'"):
        reset_seeded(env, {"level": 1})
    assert (play_and_get_states(env) == expected).all()
    reset_seeded(env, {"scenario": Scenario(n_users=3, critical_rate=0.2)})
    assert (play_and_get_states(env) == before).all()


def test_gymnasiums_limit_outlasts_a_change_of_variant():
    for env in (
        gymnasium.make(NODE, max_episode_steps=5),
        gymnasium.make_vec(NODE, 2, max_episode_steps=5),
    ):
        env.reset(options={"scenario": "PacketLoss-v0"})
        assert "metrics" in [env.step(env.action_space.sample()) for _ in range(5)][-1][4]
    for make in (gymnasium.make, gymnasium.make_vec):
        with pytest.raises(MacMemError, match="differs from max_episode_steps"):
            make(NODE, max_episode_steps=5, episode_length=9)
    with pytest.raises(MacMemError, match="cannot be over max_episode_steps"):
        gymnasium.make(NODE, max_episode_steps=5).reset(options={"episode_length": 9})


def test_the_limit_of_an_outer_environment_counts_its_own_steps(private_registry):
    class Repeat(gymnasium.Wrapper):
        def step(self, action):
            return [self.env.step(action) for _ in range(4)][-1]

    gymnasium.register("Repeated-v0", lambda: Repeat(gymnasium.make(NODE)), max_episode_steps=100)
    env = gymnasium.make("Repeated-v0")
    env.reset(seed=0)
    assert [env.step(0)[3] for _ in range(100)].index(True) == 99


def test_a_missing_metric_is_a_float_in_gymnasiums_own_batches():
    env = gymnasium.make_vec(NODE, 2, "sync", episode_length=1, critical_rate=0)
    env.reset(seed=0)
    assert np.isnan(env.step([0, 0])[4]["metrics"]["d_crit"]).all()


def test_a_subclass_keeps_its_own_names_and_arguments(private_registry):
    class Mine(type(ENV_MAKERS["channel"]())):
        def __init__(self, settings):
            super().__init__(n_users=settings.n_users)
            self.scenarios, self.cores, self.state, self.state_space = range(4)

    gymnasium.register("Mine-v0", Mine)
    env = gymnasium.make(gymnasium.make("Mine-v0", settings=namedtuple("S", "n_users")(3)).spec)
    assert env.reset()[0].shape == (15,) and env.unwrapped.state_space == 3


@pytest.mark.parametrize("interface", ENV_MAKERS)
def test_a_field_given_as_an_option_applies(interface):
    env = ENV_MAKERS[interface](n_users=3)
    fresh = ENV_MAKERS[interface](n_users=3, critical_rate=0.3)
    reset_seeded(env, {"critical_rate": 0.3})
    reset_seeded(fresh)
    assert (play_and_get_states(env) == play_and_get_states(fresh)).all()


@pytest.mark.parametrize("others", [None, "aloha:p=0.2"])
def test_a_lone_agent_can_meet_fewer_users_or_more(others):
    env = ENV_MAKERS["node"](scenario="Mixed-v0", others=others)
    for n_users in (4, 3, 20):
        reset_seeded(env, {"scenario": {"n_users": n_users}})
        fresh = ENV_MAKERS["node"](scenario="Mixed-v0", others=others, n_users=n_users)
        reset_seeded(fresh)
        assert (
            env.scenario == fresh.scenario
            and (play_and_get_states(env) == play_and_get_states(fresh)).all()
        )


@pytest.mark.parametrize("info", ["nested", "flat"])
def test_a_batch_plays_a_list_of_scenarios(info):
    scenarios = [{"episode_length": 3}, {"episode_length": 5, "packet_loss": 1, "reward": "own"}]
    env = gymnasium.make_vec(
        CHANNEL, 4, scenario=scenarios, n_users=2, critical_rate=0, info=info, render_mode="ansi"
    )
    env.reset(seed=0)
    twin = copy.deepcopy(env)
    actions = np.tile([1, 0], (4, 1))
    steps = [env.step(actions) for _ in range(7)]
    np.testing.assert_equal([twin.step(actions) for _ in range(7)], steps)
    truncated_networks = [np.flatnonzero(step[3]).tolist() for step in steps]
    assert truncated_networks == [[], [], [0, 1], [], [2, 3], [], [0, 1]]
    assert steps[0][4]["winner"].tolist() == [0, 0, -1, -1]
    for (*_, truncated, infos), c_norm in ((steps[2], 1), (steps[4], 0)):
        assert (infos["_c_norm"] == truncated).all()
        assert (infos["c_norm"][truncated] == c_norm).all()
    assert ["#" in frame.splitlines()[1] for frame in env.render()] == [True, True, False, False]
    env.reset(options={"scenario": [{}, {"packet_loss": 1}, {"packet_loss": 0}, {}]})
    assert env.step(actions)[4]["winner"].tolist() == [0, -1, 0, -1]
    assert [scenario.episode_length for scenario in env.call("scenario")] == [3, 3, 5, 5]
    observations, _ = env.reset(options={"reset_mask": np.array([False, True, True, False])})
    assert observations[:, 1].tolist() == [macmem.SUCCESS, macmem.IDLE, macmem.IDLE, macmem.FAILURE]


def test_what_a_batch_cannot_play_is_refused():
    for scenarios, message in (
        ([{}] * 3, "cannot share 3"),
        ([], "cannot share 0"),
        ([{}, {"n_users": 3}], "equal spaces"),
    ):
        with pytest.raises(MacMemError, match=message):
            gymnasium.make_vec(CHANNEL, 4, scenario=scenarios)
    env = gymnasium.make_vec(NODE, 2, scenario=[{"n_users": 3}, {"n_users": 30}])
    env.reset()
    with pytest.raises(MacMemError, match="only when all networks are reset"):
        env.reset(options={"scenario": {"theta": 0.5}, "reset_mask": np.array([True, False])})
    with pytest.raises(MacMemError, match="has several"):
        env.scenario = {"theta": 0.5}
    with pytest.raises(MacMemError, match="shape"):
        env.step([0, 0, 0])
    with pytest.raises(TypeError, match="actions"):
        gymnasium.make_vec(NODE, 2, actions="multi-discrete")


def test_the_sb3_environment_takes_a_scenario_for_each_network():
    env = macmem.make_vec_env(2, n_users=2, critical_rate=0)
    env.reset(options={"scenario": [{"packet_loss": 1}, {}]})
    assert [info["winner"] for info in env.step(np.array([1, 0, 1, 0]))[3]] == [-1, -1, 0, 0]
    with pytest.raises(MacMemError, match="would change the spaces"):
        env.reset(options={"scenario": {"n_users": 3}})
    with pytest.raises(MacMemError, match="differ in alphabet"):
        env.reset(options={"scenario": [{}, {"feedback": "ack"}]})
    env.set_options([{"level": row} for row in range(4)])
    with pytest.warns(RuntimeWarning, match="unknown option 'level'"):
        env.reset()
