"""One-hot and feature observations, the own reward, and functions of them as protocols."""

import gymnasium
import numpy as np
import pytest

import macmem_env
from macmem_env import Actor, MacMemError, Scenario, evaluate, load_scenario, tabulate
from support import VARIANTS

LEARNING = {"observation": "features", "reward": "own"}


def observations_of(scenario, slots, seed=0):
    """Every user's observation under random actions: (slots + 1, users, features)."""
    env = macmem_env.parallel_env(scenario)
    rng = np.random.default_rng(seed)
    history = [np.stack(list(env.reset(seed=seed)[0].values()))]
    for _ in range(slots):
        actions = dict(zip(env.agents, rng.random(len(env.agents)) < 0.3, strict=True))
        history.append(np.stack(list(env.step(actions)[0].values())))
    return np.array(history)


def test_one_hot_is_gymnasiums_flattening_of_the_plain_observation():
    plain = Scenario(n_users=3, counters=True, critical_rate=0.1)
    space = macmem_env.parallel_env(plain).observation_space("user_0")
    one_hot = observations_of(plain.replace(observation="one-hot"), 80)
    expected = []
    for by_user in observations_of(plain, 80):
        expected.append([gymnasium.spaces.flatten(space, observation) for observation in by_user])
    assert one_hot.dtype == np.float32 and (one_hot == expected).all()


def test_features_count_as_documented():
    scenario = Scenario(n_users=2, theta=0.5, critical_rate=0.05)
    plain_history = observations_of(scenario, 600)[1:, 0]
    features_history = observations_of(scenario.replace(observation="features"), 600)[1:, 0]
    offsets = np.array([0, 2, 6, 8, 12, 17, 22])  # of the one-hot codes

    streak = idle = failed = 0
    for plain, features in zip(plain_history, features_history, strict=True):
        won = plain[1] == macmem_env.SUCCESS and not plain[2]
        streak = min(streak + 1, 4) if won else 0
        idle = 0 if won else min(idle + (plain[1] == macmem_env.IDLE), 4)
        failed = 0 if won else min(failed + (plain[1] == macmem_env.FAILURE), 3)
        values = np.array([*plain[:4], streak, idle, failed])
        assert np.flatnonzero(features).tolist() == (offsets + values).tolist()


def test_the_own_reward_by_hand():
    env = macmem_env.parallel_env(n_users=2, theta=0.5, reward="own", critical_rate=0)
    env.reset(seed=0)
    script = [(1, 0), (1, 0), (1, 0), (1, 1), (1, 1), (0, 0)]
    rewards = []
    for actions in script:
        by_agent = env.step(dict(zip(env.agents, actions, strict=True)))[1]
        rewards.append(list(by_agent.values()))
    full = (1 - 0.5**4) / (1 - 0.5**6)  # the share halves in each slot
    of_user_0 = [1 - 0.5 / full, 1 - 0.75 / full, -0.875 / full, 0, -1.5, 0]
    assert np.transpose(rewards) == pytest.approx(np.array([of_user_0, [0, 0, 0, -1.5, -1.5, 0]]))


def test_the_own_reward_charges_whoever_hinders_a_critical_message():
    env = macmem_env.parallel_env(n_users=2, reward="own", critical_rate=1, message_length=900)
    env.reset(seed=0)
    observations = env.step(dict.fromkeys(env.agents, 0))[0]
    critical, normal = sorted(observations, key=lambda agent: -observations[agent][0])
    assert env.step({critical: 0, normal: 1})[1] == {critical: -3, normal: -3}
    assert env.step({critical: 1, normal: 0})[1] == {critical: 0, normal: 0}


@pytest.mark.parametrize("id", VARIANTS)
def test_they_mix_with_every_variant_in_every_environment(id):
    scenario = load_scenario(id, n_users=4, **LEARNING)
    macmem_env.check_variant(scenario)
    env = gymnasium.make("MacMem/Node-v0", scenario=scenario)
    actor = Actor("aloha:p=1", scenario)
    assert 1 <= actor(env.reset(seed=0)[0]) <= scenario.n_channels


@pytest.mark.parametrize("observation", [None, "one-hot", "features"])
@pytest.mark.parametrize("priorities", [1, 3])
def test_a_tabulated_function_acts_as_the_function(observation, priorities):
    plain = Scenario(n_users=3, critical_rate=0.1, priorities=priorities)
    scenario = plain.replace(observation=observation)
    encoded = observations_of(scenario, 500)
    weights = np.random.default_rng(0).normal(size=encoded.shape[-1])

    def function(observations):
        return 1 / (1 + np.exp(observations @ weights))

    protocol = tabulate(function, scenario)
    state = protocol.initial_state(3)
    for plain_slot, encoded_slot in zip(observations_of(plain, 500), encoded, strict=True):
        assert protocol.act(plain_slot, state) == pytest.approx(function(encoded_slot))


def test_a_torch_module_is_tabulated():
    import torch

    layer = torch.nn.Linear(14, 2)
    torch.nn.init.zeros_(layer.weight)
    layer.bias.data = torch.tensor([0.9, 0.1]).log()
    protocol = tabulate(torch.nn.Sequential(layer, torch.nn.Softmax(1)), {"observation": "one-hot"})
    assert evaluate(protocol, method="exact").c_norm == pytest.approx(0.9**9)


def test_a_random_or_stateful_function_is_refused():
    rng = np.random.default_rng(0)
    calls = []

    def stateful(observations):
        calls.append(1)
        return np.full(len(observations), 1 / len(calls))

    for function in (lambda observations: rng.random(len(observations)) < 0.1, stateful):
        with pytest.raises(MacMemError, match="random or keeps state"):
            tabulate(function)
