"""The shared-policy environment, and SB3 models as policies."""

import copy
import pickle
from contextlib import closing

import gymnasium
import numpy as np
import pytest
import torch
from sb3_contrib import ARS, QRDQN, TRPO, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.env_util import make_vec_env as stack_of
from stable_baselines3.common.vec_env import VecFrameStack, VecMonitor, VecNormalize

from macmem_agents import ConstraintCallback, EvaluationCallback, Limits, make_vec_env
from macmem_env import Actor, MacMemError, Protocol, Scenario, evaluate, load_policy
from support import DATA, VARIANTS, python

SMALL = {"n_steps": 16, "batch_size": 48, "n_epochs": 1, "seed": 0}
THREE = Scenario(n_users=3)


def test_episode_ends_follow_sb3s_conventions():
    env = VecMonitor(make_vec_env(2, n_users=2, episode_length=2, critical_rate=0))
    env.reset()
    actions = np.array([1, 0, 1, 1])

    observations, _, dones, infos = env.step(actions)
    assert not dones.any() and "terminal_observation" not in infos[0]
    assert observations[:, 1].tolist() == [2, 1, 3, 3]

    observations, _, dones, infos = env.step(actions)
    assert dones.all() and not observations.any()
    assert [info["terminal_observation"][1] for info in infos] == [2, 1, 3, 3]
    assert all(info["TimeLimit.truncated"] for info in infos)
    assert [info["episode"]["r"] for info in infos] == [2, 2, 0, 0]


def test_a_finished_round_is_not_a_time_limit():
    env = make_vec_env(1, "PaperRounds-v0", seed=0)
    actor = Actor("enhanced", seed=0)
    observations = env.reset()
    dones = [False]
    while not dones[0]:
        observations, _, dones, infos = env.step(actor(observations))
    assert not infos[0]["TimeLimit.truncated"] and infos[0]["metrics"]["d_max"] <= 5


def test_the_whole_vec_env_interface():
    env = make_vec_env(2, n_users=3, seed=1, critical_rate=0.3)
    env.set_attr("note", 5)
    assert env.get_attr("note", [0, 4]) == [5, 5] and not env.has_attr("nothing")
    assert env.env_is_wrapped(gymnasium.Wrapper) == [False] * 6 and len(env.get_images()) == 6
    VecNormalize(env, norm_obs=False).reset()
    copied = copy.deepcopy(env)
    unpickled = pickle.loads(pickle.dumps(env))
    for slot in range(30):
        actions = np.eye(6)[slot % 6]
        np.testing.assert_equal(copied.step(actions)[:2], unpickled.step(actions)[:2])
    with pytest.raises(MacMemError, match="actions must be 0"):
        env.step(np.full(6, 2))


def test_a_scenario_set_through_sb3_takes_effect():
    env = make_vec_env(2, n_users=3, seed=1)
    env.set_attr("scenario", env.scenario.replace(packet_loss=1))
    env.reset()
    assert {info["winner"] for _ in range(20) for info in env.step(np.eye(6)[0])[3]} == {-1}
    env.set_attr("theta", 0.5)
    assert env.scenario.theta == env.get_attr("theta")[0] == 0.5


@pytest.mark.parametrize("fields", [{"episode_length": 10}, {"round_slots": 5}])
def test_options_set_during_training_apply_when_an_episode_ends(fields):
    env = make_vec_env(4, n_users=1, seed=0, **fields)
    actions = np.ones(4)
    env.reset()
    env.set_options({"scenario": {"packet_loss": 1}})
    _, _, dones, infos = env.step(actions)
    while not dones.any():
        assert {info["winner"] for info in infos} == {0}
        _, _, dones, infos = env.step(actions)
    assert dones.all() and all("terminal_observation" in info for info in infos)
    assert {info["winner"] for info in env.step(actions)[3]} == {-1}


def test_a_scenario_with_a_lambda_comes_back_from_another_process():
    from stable_baselines3.common.vec_env import SubprocVecEnv

    def make():
        return gymnasium.make(
            "macmem:MacMem/Node-v0", n_users=2, reward=lambda slot, rng: slot.wait
        )

    with closing(SubprocVecEnv([make], "spawn")) as env:
        assert callable(env.get_attr("scenario")[0].reward)


@pytest.mark.parametrize("id", VARIANTS)
def test_every_variant_steps_inside_its_space(id):
    env = make_vec_env(2, id, seed=0)
    env.reset()
    observations = env.step(np.arange(env.num_envs) % 7 == 0)[0]
    assert all(observation in env.observation_space for observation in observations)
    assert observations.dtype == env.observation_space.dtype


@pytest.mark.parametrize("env_name", ["shared", "Channel", "Node"])
def test_ppo_repeats_under_a_seed(env_name):
    def weights(seed):
        options = {"n_users": 3, "critical_rate": 0.2}
        if env_name == "shared":
            env = make_vec_env(1, **options)
        else:
            env = gymnasium.make(f"MacMem/{env_name}-v0", **options)
        model = PPO("MlpPolicy", env, **SMALL | {"seed": seed, "n_steps": 48}).learn(200)
        return model.policy.parameters_to_vector().tolist()

    assert weights(0) == weights(0) != weights(1)


def test_a_window_model_is_tabulated_without_loss(tmp_path):
    model = PPO("MlpPolicy", make_vec_env(2, THREE, memory=3), **SMALL)
    torch.nn.init.normal_(model.policy.action_net.weight)
    model.save(tmp_path / "model.zip")
    protocol = load_policy(tmp_path / "model.zip", THREE)
    assert isinstance(protocol, Protocol) and protocol.learned
    env = make_vec_env(2, THREE, memory=3, critical_rate=0.2, seed=0)
    rng = np.random.default_rng(0)
    observations = env.reset()
    state = protocol.initial_state(6)
    for _ in range(300):
        expected = model_probabilities(model, observations)
        assert protocol.act(observations, state) == pytest.approx(expected, abs=1e-5)
        observations = env.step(rng.random(6) < 0.4)[0]
    assert evaluate(model, THREE) == evaluate(protocol, THREE, method="exact")


@pytest.mark.parametrize("observation", [None, "one-hot"])
@pytest.mark.parametrize("layers", [1, 2])
def test_a_recurrent_model_remembers_as_it_does_in_sb3(layers, observation):
    env = make_vec_env(2, THREE, observation=observation, seed=0)
    sizes = {"lstm_hidden_size": 5, "n_lstm_layers": layers}
    model = RecurrentPPO("MlpLstmPolicy", env, policy_kwargs=sizes, **SMALL)
    with torch.no_grad():
        for weights in model.policy.parameters():
            weights.normal_(0, 0.4)
    policy = load_policy(model, env.scenario)
    rng = np.random.default_rng(0)
    observations = env.reset()
    state = policy.initial_state(6)
    memory = (torch.zeros(layers, 6, 5),) * 2
    for _ in range(30):
        distribution, memory = model.policy.get_distribution(
            torch.as_tensor(observations), memory, torch.zeros(6)
        )
        expected = distribution.distribution.probs[:, 1].detach().numpy()
        assert policy.act(observations, state) == pytest.approx(expected, abs=1e-5)
        observations = env.step(rng.random(6) < 0.4)[0]


def test_other_models_are_simulated_or_marked(brief_simulations):
    short = THREE.replace(message_length=1)
    joint = PPO("MlpPolicy", gymnasium.make("MacMem/Channel-v0", n_users=3), seed=0)
    recurrent = RecurrentPPO(
        "MlpLstmPolicy", make_vec_env(1, short), policy_kwargs={"lstm_hidden_size": 4}, **SMALL
    )
    counting = PPO("MlpPolicy", make_vec_env(1, short, counters=True, memory=4), **SMALL)
    choosing = gymnasium.make("MacMem/Channel-v0", n_users=3, actions="multi-discrete")
    models = joint, PPO("MlpPolicy", choosing, seed=0), recurrent.learn(48), counting
    for model in models:  # each still transmits half of the time
        metrics = evaluate(model, short, slots=20_000)
        assert metrics.method == "simulate" and metrics.c_norm == pytest.approx(3 / 8, abs=0.02)
    assert load_policy(joint, THREE).centralised and not load_policy(recurrent, THREE).centralised
    with pytest.raises(MacMemError, match=r"MultiBinary\(10\) is needed"):
        load_policy(joint)
    greedy = load_policy(DQN("MlpPolicy", gymnasium.make("MacMem/Node-v0"), buffer_size=10))
    assert set(greedy.transmit.flat) <= {0, 1}


@pytest.mark.parametrize(("q", "best"), [(0.05, 0.95**9), (0.2, 9 * 0.2 * 0.8**8)])
def test_a_learner_among_aloha_users_reaches_the_optimum(q, best):
    fields = {"others": f"aloha:p={q}", "reward": "throughput", "critical_rate": 0, "memory": 1}
    env = stack_of(lambda: gymnasium.make("MacMem/Node-v0", **fields), 32)
    options = {"n_steps": 64, "batch_size": 1024, "gamma": 0.01, "learning_rate": 0.005}
    model = PPO("MlpPolicy", env, **options, seed=0).learn(50_000)
    among = Scenario(groups=[{"policy": f"aloha:p={q}", "users": 9}], message_length=1)
    assert evaluate(model, among, slots=600_000).ci95["c_norm"][0] > 0.98 * best


def test_the_callbacks_work_in_a_users_own_code():
    env = make_vec_env(1, THREE)
    limits = Limits(d_crit=1000, f_norm=0.95, access_delay=50)
    steering = ConstraintCallback(limits, 48)
    watching = EvaluationCallback(limits.replace(f_norm=0.5), 96)
    PPO("MlpPolicy", VecMonitor(env), **SMALL).learn(192, [steering, watching])
    assert [row["steps"] for row in watching.history] == [0, 96, 192]
    assert steering.best is None and watching.best.metrics.c_norm == pytest.approx(3 / 8, abs=0.01)
    assert env.scenario.fairness_weight > 3.6 and env.scenario.delay_weight < 2.3
    assert env.core.engine.records.params["delay_weight"] == steering.history[-1]["delay_weight"]


def model_probabilities(model, observations):
    """What the model itself would do."""
    if not hasattr(model.policy, "get_distribution"):
        return model.predict(observations, deterministic=True)[0]
    with torch.no_grad():
        categorical = model.policy.get_distribution(torch.as_tensor(observations)).distribution
    return categorical.probs[:, 1].numpy()


def agrees(policy, model, fields, transform=lambda observations: observations):
    """Whether a protocol on plain observations acts as the model does on those of `fields`."""
    plain_env = make_vec_env(2, THREE, seed=0, critical_rate=0.1)
    model_env = make_vec_env(2, THREE, seed=0, critical_rate=0.1, **fields)
    plain_observations = plain_env.reset()
    model_observations = model_env.reset()
    state = policy.initial_state(6)
    for actions in np.random.default_rng(0).random((100, 6)) < 0.3:
        expected = model_probabilities(model, transform(model_observations))
        assert policy.act(plain_observations, state) == pytest.approx(expected, abs=1e-5)
        plain_observations = plain_env.step(actions)[0]
        model_observations = model_env.step(actions)[0]
    return True


@pytest.mark.parametrize("algorithm", [A2C, PPO, DQN, ARS, MaskablePPO, QRDQN, TRPO])
def test_every_algorithm_trains_is_saved_and_becomes_a_protocol(algorithm, tmp_path):
    fields = {"observation": "features", "reward": "own"}
    short = {"n_steps": 32} if algorithm in (PPO, MaskablePPO, TRPO) else {}
    options = {"zero_policy": False, "n_delta": 2} if algorithm is ARS else short
    env = make_vec_env(4, THREE, episode_length=20, **fields)
    model = algorithm("MlpPolicy", env, seed=0, **options).learn(800)
    model.save(tmp_path / "model.zip")
    for source in (model, tmp_path / "model.zip"):
        assert agrees(load_policy(source, THREE), model, fields)
    assert algorithm is ARS or len(model.ep_info_buffer) > 0  # which gives ep_rew_mean


def test_a_model_trained_behind_flatten_observation_is_understood():
    env = gymnasium.wrappers.FlattenObservation(gymnasium.make("MacMem/Node-v0", n_users=3))
    model = PPO("MlpPolicy", env, seed=0)
    torch.nn.init.normal_(model.policy.action_net.weight)
    assert agrees(load_policy(model, THREE), model, {"observation": "one-hot"})


def test_vec_normalize_is_applied_where_its_statistics_are_at_hand(tmp_path):
    fields = {"observation": "one-hot"}
    env = VecNormalize(make_vec_env(1, THREE, **fields))
    model = PPO("MlpPolicy", env, **SMALL).learn(480)
    torch.nn.init.normal_(model.policy.action_net.weight)
    model.save(tmp_path / "model.zip")
    for source in (tmp_path / "model.zip", PPO.load(tmp_path / "model.zip")):
        with pytest.raises(MacMemError, match="behind VecNormalize"):
            evaluate(source, THREE)
    env.save(tmp_path / "vecnormalize.pkl")
    for source in (model, tmp_path / "model.zip"):
        assert agrees(load_policy(source, THREE), model, fields, env.normalize_obs)


def test_a_frame_stack_trains_and_is_not_misread():
    env = VecFrameStack(make_vec_env(1, THREE, observation="one-hot"), 4)
    with pytest.raises(MacMemError, match="frame stack"):
        evaluate(PPO("MlpPolicy", env, **SMALL).learn(48), THREE)


def test_a_model_can_play_the_other_users():
    model = PPO("MlpPolicy", make_vec_env(1, THREE, observation="features"), **SMALL)
    env = gymnasium.make("MacMem/Node-v0", n_users=3, others=model)
    env.reset(seed=0)
    assert {copy.deepcopy(env).step(0)[4]["winner"] for _ in range(2)} < {-1, 1, 2}
    metrics = evaluate(
        "aloha:p=0",
        THREE.replace(groups=[{"policy": model, "users": 2}], message_length=1),
        slots=50_000,
    )
    assert metrics.c_norm == pytest.approx(0.5, abs=0.02)


def test_a_stock_model_of_the_first_release_keeps_its_metrics():
    assert evaluate(DATA / "stock-ppo-v1.zip", THREE).c_norm == pytest.approx(0.37282706, rel=1e-6)


def test_sb3s_monitor_reaches_the_metrics_of_an_episode():
    env = VecMonitor(make_vec_env(1, n_users=1, episode_length=1), info_keywords=("c_norm",))
    env.reset()
    assert env.step(np.ones(1))[3][0]["episode"]["c_norm"] == 1


def test_several_scenarios_share_the_observation_of_the_first():
    env = make_vec_env(1, [{"n_users": 4}, {"n_users": 2}], observation="features", critical_rate=0)
    env.reset()
    observations = [env.step(np.zeros(6))[0] for _ in range(7)][-1]
    assert observations.shape == (6, 46) and (observations == observations[0]).all()


def test_a_variant_of_the_users_script_reaches_sb3s_workers(tmp_path):
    (tmp_path / "script.py").write_text("""
import macmem_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import SubprocVecEnv
if __name__ == "__main__":
    id = macmem_env.register_variant("Mine-v0", n_users=3)
    print(make_vec_env(id, 1, vec_env_cls=SubprocVecEnv).reset().shape)
""")
    assert python(tmp_path / "script.py").strip() == "(1, 15)"
