"""`Actor` gives each user its own memory and its whole rows, in every view."""

import gymnasium
import numpy as np
import pytest

import macmem_env
from macmem_env import SUCCESS, Actor, MacMemError, Policy, Scenario

THREE = Scenario(n_users=3, critical_rate=0, episode_length=1500)


def in_turns(policy, ask, scenario=THREE):
    """c_norm of an episode of the turn-based view."""
    env = macmem_env.env(scenario)
    actor = Actor(policy, scenario, seed=0)
    env.reset(seed=0)
    for agent in env.agent_iter():
        row, _, _, cut, info = env.last()
        env.step(None if cut else ask(actor, row, agent))
    return info["c_norm"]


WAYS = {
    "row": lambda actor, row, agent: actor(row),
    "named copy": lambda actor, row, agent: actor(row.tolist(), agent),
    "dictionary": lambda actor, row, agent: actor({agent: row.copy()})[agent],
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("observation", [None, "features"])
def test_users_who_take_turns_each_have_a_memory(way, observation):
    found = in_turns("queue", WAYS[way], THREE.replace(observation=observation))
    assert found == pytest.approx(10 / 11, abs=0.01)


@pytest.mark.parametrize("way", WAYS)
def test_a_list_gives_each_its_own_policy(way):
    assert in_turns(["aloha:p=0", "aloha:p=1", "aloha:p=0"], WAYS[way]) == 1


def test_a_centralised_policy_takes_turns_only_on_the_views_own_rows():
    assert in_turns("tdma", WAYS["row"]) == 1
    with pytest.raises(MacMemError, match="must see all users"):
        in_turns("tdma", WAYS["named copy"])


@pytest.mark.parametrize("memory", [1, 2])
def test_copied_rows_without_a_name_are_refused(memory):
    with pytest.raises(MacMemError, match=r"actor\(observation, agent\)"):
        in_turns("queue", lambda actor, row, agent: actor(row.copy()), THREE.replace(memory=memory))


@pytest.mark.filterwarnings("error")
def test_a_node_keeps_one_memory_whichever_scenario_is_named():
    env = gymnasium.make("MacMem/Node-v0", scenario=THREE, others="queue")
    actor = Actor("queue")
    rows = [env.reset(seed=0)[0]]
    rows += (env.step(actor(rows[-1]))[0] for _ in range(1000))
    assert np.mean([row[1] == SUCCESS for row in rows]) == pytest.approx(10 / 33, abs=0.02)


def test_the_order_of_a_dictionary_does_not_matter():
    env = macmem_env.parallel_env(THREE)
    actor = Actor("queue", THREE, seed=0)
    rows = env.reset(seed=0)[0]
    rng = np.random.default_rng(0)
    while env.agents:
        rows, *_, infos = env.step(
            actor({name: rows[name] for name in rng.permutation(env.agents)})
        )
    assert infos["user_0"]["c_norm"] == pytest.approx(10 / 11, abs=0.01)


def test_other_keys_keep_their_order_and_their_shapes():
    actor = Actor(["aloha:p=1", "aloha:p=0", "aloha:p=0"], THREE)
    row = np.zeros(5, int)
    assert actor(dict.fromkeys(["alice", "bob", "eve"], row)) == {"alice": 1, "bob": 0, "eve": 0}
    assert Actor("aloha:p=1")({"a": [row] * 2, "b": [row] * 2}) == {"a": [1, 1], "b": [1, 1]}


@pytest.mark.parametrize("observation", ["one-hot", "features"])
@pytest.mark.parametrize("fields", [{}, {"arrival_rate": 0.2, "observe_queue": True}])
def test_a_policy_on_plain_rows_gets_them_whole(observation, fields):
    seen = []

    class Looking(Policy):
        reads_window = True

        def act(self, inputs, state):
            seen.append(inputs.copy())
            return 0.3

    plain = Scenario(n_users=3, memory=3, counters=True, critical_rate=0.1, **fields)
    shown = plain.replace(observation=observation)
    envs = [gymnasium.make_vec("MacMem/Channel-v0", 2, scenario=one) for one in (plain, shown)]
    actor = Actor(Looking(), shown, seed=0)
    second = np.array([False, True])
    rows, inputs = (env.reset(seed=0)[0] for env in envs)
    for slot in range(200):
        actions = actor(inputs)
        assert seen[-1].ravel().tolist() == rows.ravel().tolist()
        rows, inputs = (env.step(actions)[0] for env in envs)
        if slot == 100:
            rows, inputs = (env.reset(options={"reset_mask": second})[0] for env in envs)
            actor.reset(second)
