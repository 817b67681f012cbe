"""Nothing that a user sets is silently ignored."""

import copy

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded

import macmem_env
from macmem_env import MacMemError, Protocol, Scenario, evaluate, load_policy, save_protocol

TWO_QUIET_USERS = {"n_users": 2, "critical_rate": 0}
ENV_MAKERS = {
    "single": lambda **fields: gymnasium.make("MacMem/Channel-v0", **fields).unwrapped,
    "node": lambda **fields: gymnasium.make("MacMem/Node-v0", **fields).unwrapped,
    "batch": lambda **fields: gymnasium.make_vec("MacMem/Channel-v0", 1, **fields),
    "nodes": lambda **fields: gymnasium.make_vec("MacMem/Node-v0", 1, **fields),
    "parallel": macmem_env.parallel_env,
}
every_environment = pytest.mark.parametrize("make", ENV_MAKERS.values(), ids=ENV_MAKERS)


def step(env, action=0):
    """The slot's info, and whether the episode was truncated."""
    if hasattr(env, "possible_agents"):
        *_, truncated, info = env.step(dict.fromkeys(env.possible_agents, action))
        return info["user_0"], truncated["user_0"]
    *_, truncated, info = env.step(np.full(env.action_space.shape, action)[()])
    return info, truncated


@every_environment
def test_a_new_scenario_takes_effect_or_is_refused(make):
    env = make(**TWO_QUIET_USERS)
    env.reset(seed=0)
    env.scenario = env.scenario.replace(episode_length=2)
    assert [bool(step(env)[1]) for _ in range(2)] == [False, True]
    env.reset()
    env.scenario = Scenario(n_users=2, critical_rate=1)
    with pytest.raises(ResetNeeded):
        step(env)
    env.reset(seed=0)
    assert [step(env)[0]["n_critical"] for _ in range(2)] == [0, 1]
    with pytest.raises(MacMemError, match="spaces"):
        env.scenario = Scenario(n_users=2, memory=3)


@every_environment
def test_an_assigned_field_takes_effect_or_is_refused(make):
    env = make(**TWO_QUIET_USERS)
    env.reset(seed=0)
    env.critical_rate = 1
    with pytest.raises(ResetNeeded):
        step(env)
    env.reset(seed=0)
    assert env.critical_rate == 1 and [step(env)[0]["n_critical"] for _ in range(2)] == [0, 1]
    for name, value in (("memory", 3), ("packet_loss", 2), ("others", "aloha")):
        with pytest.raises(MacMemError):
            setattr(env, name, value)


def test_a_field_is_set_through_wrappers_and_the_spec_follows():
    env = gymnasium.make("MacMem/Node-v0", n_users=np.int64(3), others="aloha")
    assert '"n_users": 3' in env.spec.to_json()  # which each wrapper now keeps
    twin = copy.deepcopy(env)
    env.set_wrapper_attr("packet_loss", 0.5)
    env.reset(options={"episode_length": 70})
    twin.reset(options={"theta": 0.5})
    for changed, expected in ((env, (0.5, 70, 0.1)), (twin, (0, 1000, 0.5))):
        again = gymnasium.make(EnvSpec.from_json(changed.spec.to_json())).unwrapped
        assert again.scenario == changed.unwrapped.scenario
        assert (again.packet_loss, again.episode_length, again.theta) == expected
        assert changed.spec.max_episode_steps == again.episode_length


def test_the_spec_of_a_batch_follows_its_scenarios():
    env = gymnasium.make_vec("MacMem/Channel-v0", 4, n_users=2)
    env.reset(options={"scenario": [{"episode_length": 7}, {"packet_loss": 0.5}]})
    assert gymnasium.make_vec(env.spec).call("scenario") == env.call("scenario")


def test_one_duration_leaves_the_others_of_a_variant(tmp_path):
    (tmp_path / "s.toml").write_text('variant = "Timed-v0"\n[durations]\nIDLE = 2')
    env = gymnasium.make("MacMem/Timed-v0", durations={"idle": 2}).unwrapped
    for scenario in (macmem_env.load_scenario(tmp_path / "s.toml"), env.scenario):
        assert dict(scenario.durations) == {"idle": 2, "success": 20, "collision": 20}


@every_environment
def test_a_new_render_mode_takes_effect(make):
    env = make(**TWO_QUIET_USERS)
    env.render_mode = "ansi"
    env.reset(seed=0)
    step(env, 1)
    assert "user 1" in str(env.render())
    with pytest.raises(MacMemError, match="render mode"):
        env.render_mode = "movie"


@every_environment
def test_a_copy_goes_on_with_the_generator_that_it_is_given(make):
    env = make(n_users=1, critical_rate=0.3, message_length=1)
    env.reset(seed=0)

    def future(seed):
        twin = copy.deepcopy(env)
        twin.np_random = np.random.default_rng(seed)
        return tuple(np.ravel([step(twin, 1)[0]["n_critical"] for _ in range(60)]))

    assert future(1) == future(1) != future(2)


def test_new_settings_of_a_custom_function_come_with_its_scenario():
    class Gate:
        open = True

        def __call__(self, slot, rng):
            return slot.transmitting & self.open

    gate = Gate()
    env = ENV_MAKERS["single"](n_users=1, channel=gate)
    gate.open = False
    env.scenario = env.scenario
    env.reset()
    assert step(env, 1)[0]["winner"] == -1


@pytest.mark.parametrize("fields", [{}, {"packet_loss": 1e-9}])
def test_new_tables_of_the_others_count_from_the_next_reset(fields):
    others = load_policy("aloha:p=0")
    env = ENV_MAKERS["node"](others=others, **TWO_QUIET_USERS, **fields)
    env.reset(seed=0)
    assert step(env)[0]["winner"] == -1
    others.transmit = [[1, 1]]
    env.reset()
    assert step(env)[0]["winner"] == 1


class Halved(Protocol):
    def act(self, inputs, state):
        return super().act(inputs, state) / 2


def halved_by_an_attribute():
    protocol = Protocol([[1, 1]], [[[0] * 4] * 2])
    protocol.act = lambda inputs, state: 0.5
    return protocol


@pytest.mark.parametrize("protocol", [Halved([[1, 1]], [[[0] * 4] * 2]), halved_by_an_attribute()])
def test_a_protocol_that_overrides_how_it_acts_is_run_by_that(
    protocol, tmp_path, brief_simulations
):
    for policy in (protocol, protocol.replace(name="copy")):
        metrics = evaluate(policy, {"n_users": 2}, slots=40_000)
        assert metrics.method == "simulate" and metrics.c_norm == pytest.approx(0.5, abs=0.01)
    among = {"n_users": 2, "groups": [{"policy": protocol, "users": 1}]}
    assert evaluate("aloha:p=0", among, slots=40_000).c_norm == pytest.approx(0.5, abs=0.01)
    env = gymnasium.make_vec("MacMem/Node-v0", 4000, others=protocol, **TWO_QUIET_USERS)
    env.reset(seed=0)
    assert np.mean(step(env)[0]["winner"] == 1) == pytest.approx(0.5, abs=0.03)
    with pytest.raises(MacMemError):
        macmem_env.gradients(protocol)
    with pytest.raises(MacMemError):
        save_protocol(protocol, tmp_path / "p.json")


def test_the_flags_of_a_policy_count(tmp_path):
    class Listening(Protocol):
        feedback = "full"

    with pytest.raises(MacMemError, match="needs 'full' feedback"):
        evaluate(Listening([[1, 1]], [[[0] * 4] * 2]))
    protocol = load_policy("aloha")
    protocol.learned = True
    save_protocol(protocol, tmp_path / "p.json")
    assert macmem_env.load_protocol(tmp_path / "p.json").learned

    def first_user(observations):
        return np.broadcast_to(np.arange(observations.shape[1]) == 0, observations.shape[:2])

    first_user.centralised = True
    assert evaluate(first_user, {"n_users": 2, "message_length": 1}, slots=2000).c_norm == 1


@pytest.mark.parametrize(
    "fields",
    [
        {"queue_size": 3},
        {"join_rate": 0.1},
        {"critical_rate": 0.5, "traffic": lambda slot, rng: 0 * slot.time},
        {"message_length": 2, "traffic": lambda slot, rng: 0 * slot.time},
    ],
)
def test_a_field_without_effect_draws_a_warning(fields):
    name = next(iter(fields))
    with pytest.warns(RuntimeWarning, match=f"{name} has no effect"):
        assert name not in Scenario(**fields).in_force()


def test_new_settings_of_a_function_come_along_with_a_new_episode_length():
    class FixedReward:
        amount = 1

        def __call__(self, slot, rng):
            return np.full(len(slot.time), self.amount)

    fixed_reward = FixedReward()
    fixed_reward.amount = 2
    env = ENV_MAKERS["single"](reward=fixed_reward, **TWO_QUIET_USERS)
    env.reset(seed=0)
    fixed_reward.amount = 5
    env.scenario = env.scenario.replace(reward=fixed_reward, episode_length=50)
    env.reset()
    assert env.step([0, 0])[1] == 5


def test_a_subclass_keeps_a_render_mode_of_its_own():
    class Drawn(type(ENV_MAKERS["single"]())):
        metadata = {"render_modes": ["mine", "ansi"]}

    env = Drawn()
    env.render_mode = "mine"
    env.scenario = env.scenario.replace(theta=0.5)
    assert env.render_mode == "mine"
    env.render_mode = "ansi"
    env.reset()
    assert "user 0" in env.render()


def test_an_environment_from_a_spec_never_overrides_a_length_that_was_asked_for():
    spec = gymnasium.make("MacMem/Channel-v0").spec
    env = gymnasium.make(spec)
    env.reset(options={"scenario": Scenario(episode_length=200)})
    assert env.unwrapped.episode_length == 200
    with pytest.raises(MacMemError, match="over max_episode_steps"):
        env.reset(options={"scenario": Scenario(episode_length=3000)})

    batch = gymnasium.make_vec(spec, 2)
    batch.reset(options={"scenario": [Scenario(episode_length=n) for n in (200, 3000)]})
    assert [scenario.episode_length for scenario in batch.call("scenario")] == [200, 3000]

    stored = gymnasium.envs.registration.EnvSpec.from_json(spec.to_json())
    for make in (gymnasium.make, gymnasium.make_vec):
        assert make(stored).unwrapped.episode_length == 1000
        with pytest.raises(MacMemError, match="differs from max_episode_steps"):
            make(stored, scenario={"episode_length": 200})
