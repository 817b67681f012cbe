"""`Actor` gives each user its own memory and its whole observations, in every environment."""

import gymnasium
import numpy as np
import pytest

import macmem_env
from macmem_env import SUCCESS, Actor, MacMemError, Policy, Scenario

THREE = Scenario(n_users=3, critical_rate=0, episode_length=1500)


def throughput_in_turns(policy, ask, scenario=THREE):
    """The throughput of an episode in which the agents take turns."""
    env = macmem_env.env(scenario)
    actor = Actor(policy, scenario, seed=0)
    env.reset(seed=0)
    for agent in env.agent_iter():
        observation, _, _, truncated, info = env.last()
        env.step(None if truncated else ask(actor, observation, agent))
    return info["c_norm"]


WAYS_TO_ASK = {
    "as returned": lambda actor, observation, agent: actor(observation),
    "named copy": lambda actor, observation, agent: actor(observation.tolist(), agent),
    "dictionary": lambda actor, observation, agent: actor({agent: observation.copy()})[agent],
}


@pytest.mark.parametrize("way", WAYS_TO_ASK)
@pytest.mark.parametrize("observation", [None, "features"])
def test_users_who_take_turns_each_have_a_memory(way, observation):
    throughput = throughput_in_turns(
        "queue", WAYS_TO_ASK[way], THREE.replace(observation=observation)
    )
    assert throughput == pytest.approx(10 / 11, abs=0.01)


@pytest.mark.parametrize("way", WAYS_TO_ASK)
def test_a_list_gives_each_its_own_policy(way):
    assert throughput_in_turns(["aloha:p=0", "aloha:p=1", "aloha:p=0"], WAYS_TO_ASK[way]) == 1


def test_a_centralised_policy_takes_turns_only_on_uncopied_observations():
    assert throughput_in_turns("tdma", WAYS_TO_ASK["as returned"]) == 1
    with pytest.raises(MacMemError, match="must see all users"):
        throughput_in_turns("tdma", WAYS_TO_ASK["named copy"])


@pytest.mark.parametrize("memory", [1, 2])
def test_copied_observations_without_a_name_are_refused(memory):
    with pytest.raises(MacMemError, match=r"actor\(observation, agent\)"):
        throughput_in_turns(
            "queue",
            lambda actor, observation, agent: actor(observation.copy()),
            THREE.replace(memory=memory),
        )


@pytest.mark.filterwarnings("error")
def test_a_node_keeps_one_memory_whichever_scenario_is_named():
    env = gymnasium.make("MacMem/Node-v0", scenario=THREE, others="queue")
    actor = Actor("queue")
    observations = [env.reset(seed=0)[0]]
    for _ in range(1000):
        observations.append(env.step(actor(observations[-1]))[0])
    assert np.mean([observation[1] == SUCCESS for observation in observations]) == pytest.approx(
        10 / 33, abs=0.02
    )


def test_the_order_of_a_dictionary_does_not_matter():
    env = macmem_env.parallel_env(THREE)
    actor = Actor("queue", THREE, seed=0)
    observations = env.reset(seed=0)[0]
    rng = np.random.default_rng(0)
    while env.agents:
        observations, *_, infos = env.step(
            actor({name: observations[name] for name in rng.permutation(env.agents)})
        )
    assert infos["user_0"]["c_norm"] == pytest.approx(10 / 11, abs=0.01)


def test_other_keys_keep_their_order_and_their_shapes():
    actor = Actor(["aloha:p=1", "aloha:p=0", "aloha:p=0"], THREE)
    observation = np.zeros(5, int)
    assert actor(dict.fromkeys(["alice", "bob", "eve"], observation)) == {
        "alice": 1,
        "bob": 0,
        "eve": 0,
    }
    assert Actor("aloha:p=1")({"a": [observation] * 2, "b": [observation] * 2}) == {
        "a": [1, 1],
        "b": [1, 1],
    }


@pytest.mark.parametrize("observation", ["one-hot", "features"])
@pytest.mark.parametrize("fields", [{}, {"arrival_rate": 0.2, "observe_queue": True}])
def test_a_policy_on_plain_observations_gets_them_whole(observation, fields):
    received = []

    class Looking(Policy):
        reads_window = True

        def act(self, inputs, state):
            received.append(inputs.copy())
            return 0.3

    plain = Scenario(n_users=3, memory=3, counters=True, critical_rate=0.1, **fields)
    encoded = plain.replace(observation=observation)
    plain_env = gymnasium.make_vec("MacMem/Channel-v0", 2, scenario=plain)
    encoded_env = gymnasium.make_vec("MacMem/Channel-v0", 2, scenario=encoded)
    actor = Actor(Looking(), encoded, seed=0)

    expected = plain_env.reset(seed=0)[0]
    observations = encoded_env.reset(seed=0)[0]
    for slot in range(200):
        actions = actor(observations)
        assert received[-1].ravel().tolist() == expected.ravel().tolist()
        expected = plain_env.step(actions)[0]
        observations = encoded_env.step(actions)[0]
        if slot == 100:
            mask = np.array([False, True])
            expected = plain_env.reset(options={"reset_mask": mask})[0]
            observations = encoded_env.reset(options={"reset_mask": mask})[0]
            actor.reset(mask)


def test_pettingzoos_observations_are_plain_arrays_that_keep_their_users_apart():
    """Under a custom observation, nothing but the tags could tell the users apart."""

    class EveryOtherSlot(Policy):
        def initial_state(self, n_rows):
            return np.zeros((n_rows, 1))

        def act(self, inputs, state):
            state += 1
            return state[:, 0] % 2

    scenario = THREE.replace(observation=lambda observations: observations[:, :1])
    env = macmem_env.parallel_env(scenario)
    actor = Actor(EveryOtherSlot(), scenario)
    observations = env.reset(seed=0)[0]
    for expected in (1, 0, 1):
        assert {type(observation) for observation in observations.values()} == {np.ndarray}
        actions = {agent: actor(observations[agent].reshape(-1)) for agent in env.agents}
        assert list(actions.values()) == [expected] * 3
        observations = env.step(actions)[0]
