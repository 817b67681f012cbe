"""A model is run on exactly the observations that it was trained on, or refused with a remedy."""

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers
from sb3_contrib.common.wrappers import ActionMasker, TimeFeatureWrapper
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
)

from macmem_agents import make_vec_env
from macmem_env import MacMemError, Scenario, load_policy, parallel_env

# With nine users, `features` are as wide as four one-hot frames.
NINE = Scenario(n_users=9, critical_rate=0.1)
UNIT = spaces.Box(0, 1, (14,), np.float32)


def node(observation="one-hot", **fields):
    return gymnasium.make("MacMem/Node-v0", scenario=NINE, observation=observation, **fields)


def parallel(*steps):
    """Each step is the name of one of SuperSuit's wrappers, and its arguments."""
    supersuit = pytest.importorskip("supersuit")
    env = parallel_env(NINE, observation="one-hot")
    for name, *arguments in (*steps, ["pettingzoo_env_to_vec_env_v1"]):
        env = getattr(supersuit, name)(env, *arguments)
    return supersuit.concat_vec_envs_v1(env, 1, base_class="stable_baselines3")


def trained(env, kind=PPO):
    torch.manual_seed(0)
    options = {"n_steps": 16, "batch_size": 16, "n_epochs": 1} if kind is PPO else {}
    model = kind("MlpPolicy", env, policy_kwargs={"net_arch": [8]}, **options).learn(16)
    if kind is PPO:  # so that the action depends on the observations
        torch.nn.init.normal_(model.policy.action_net.weight)
    return model


def forms_of(model, folder):
    """The model in three forms: live, saved, and loaded again."""
    model.save(folder / "model.zip")
    return model, folder / "model.zip", type(model).load(folder / "model.zip")


def acts_as(policy, model, scenario):
    """Whether it does what the model does on the observations of this scenario."""
    policy_scenario = scenario.replace(observation=None) if policy.reads_window else scenario
    policy_env = make_vec_env(1, policy_scenario, seed=0)
    model_env = make_vec_env(1, scenario, seed=0)
    for_policy = policy_env.reset()
    for_model = model_env.reset()

    state = policy.initial_state(9)
    for actions in np.random.default_rng(0).random((40, 9)) < 0.1:
        if isinstance(model, DQN):
            expected = model.predict(for_model, deterministic=True)[0]
        else:
            distribution = model.policy.get_distribution(torch.as_tensor(for_model)).distribution
            expected = distribution.probs[:, 1].detach().numpy()
        assert policy.act(for_policy, state) == pytest.approx(expected, abs=1e-5)
        for_policy = policy_env.step(actions)[0]
        for_model = model_env.step(actions)[0]
    return True


class AsDoubles(gymnasium.ObservationWrapper):
    def observation(self, observation):
        return observation.astype(np.float64)


class DelayPenalty(gymnasium.RewardWrapper):
    def reward(self, reward):
        return reward - 1


class OwnDelay(gymnasium.Wrapper):
    """Its observations are all valid ones."""

    def reset(self, **options):
        self.last, info = self.env.reset(**options)
        return self.last, info

    def step(self, action):
        delayed = self.last
        self.last, *rest = self.env.step(action)
        return delayed, *rest


class Inverted(type(node().unwrapped)):
    def step(self, action):
        return super().step(1 - action)


class InvertedBatch(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_async(self, actions):
        self.venv.step_async(1 - actions)

    def step_wait(self):
        return self.venv.step_wait()


CHANGING = {
    "rescale": lambda: wrappers.RescaleObservation(node(), np.float32(-5), np.float32(1)),
    "normalize": lambda: wrappers.NormalizeObservation(node()),
    "complement": lambda: wrappers.TransformObservation(
        node(), lambda observation: 1 - observation, None
    ),
    # A reversed one-hot observation is a valid one.
    "reversed": lambda: wrappers.TransformObservation(
        node(), lambda observation: observation[::-1], UNIT
    ),
    "delay": lambda: wrappers.DelayObservation(node(), 1),
    "flat delay": lambda: wrappers.FlattenObservation(wrappers.DelayObservation(node(None), 1)),
    "skip": lambda: wrappers.MaxAndSkipObservation(node(None), 2),
    "time": lambda: wrappers.TimeAwareObservation(wrappers.TimeLimit(node(), 100)),
    "stack": lambda: wrappers.FlattenObservation(wrappers.FrameStackObservation(node(), 4)),
    "plain stack": lambda: wrappers.FlattenObservation(
        wrappers.FrameStackObservation(node(None), 4)
    ),
    "sb3 stack": lambda: VecFrameStack(make_vec_env(1, NINE, observation="one-hot"), 4),
    "sb3 time": lambda: TimeFeatureWrapper(node()),
    "sb3 both": lambda: VecNormalize(DummyVecEnv([CHANGING["rescale"]])),
    "own delay": lambda: OwnDelay(node()),
    "own subclass": lambda: Inverted(NINE, observation="one-hot"),
    "own batch": lambda: InvertedBatch(make_vec_env(1, NINE, observation="one-hot")),
    "actions": lambda: wrappers.TransformAction(node(), lambda action: 1 - action, None),
    "sticky": lambda: wrappers.StickyAction(node(), 0.5),
    "mask": lambda: ActionMasker(node(), lambda env: [True, False]),
    "second of two": lambda: DummyVecEnv([node, CHANGING["own delay"]]),
    "suit sticky": lambda: parallel(["sticky_actions_v0", 0.5]),
    "suit actions": lambda: parallel(
        ["action_lambda_v1", lambda action, _: 1 - action, lambda s: s]
    ),
    "suit stack": lambda: parallel(["frame_stack_v1", 4]),
    "suit delay": lambda: parallel(["delay_observations_v0", 1]),
    "suit max": lambda: parallel(["max_observation_v0", 2]),
    "suit skip": lambda: parallel(["frame_skip_v0", 2]),
    "suit range": lambda: parallel(["normalize_obs_v0", -1, 1]),
    "suit identity": lambda: parallel(["agent_indicator_v0"]),
    "suit reversed": lambda: parallel(
        ["observation_lambda_v0", lambda observation, _: observation[::-1], lambda s: s]
    ),
}
HARMLESS = {
    "none": node,
    "flatten": lambda: wrappers.FlattenObservation(node(None)),
    "dtype": lambda: wrappers.DtypeObservation(node(), np.float64),
    "same range": lambda: wrappers.RescaleObservation(node(), np.float32(0), np.float32(1)),
    "own cast": lambda: AsDoubles(node()),
    "rewards": lambda: Monitor(DelayPenalty(wrappers.NormalizeReward(node()))),
    "records": lambda: wrappers.RecordEpisodeStatistics(wrappers.TimeLimit(node(), 50)),
    "sb3 monitor": lambda: VecMonitor(make_vec_env(1, NINE, observation="one-hot")),
    "sb3 rewards": lambda: VecNormalize(DummyVecEnv([node]), norm_obs=False),
    "suit": lambda: parallel(["flatten_v0"], ["pad_observations_v0"]),
    "suit dtype": lambda: parallel(["dtype_v0", np.float64]),
}


@pytest.mark.parametrize("name", CHANGING)
def test_a_model_behind_a_wrapper_that_changes_its_observations_is_refused(name, tmp_path):
    for source in forms_of(trained(CHANGING[name]()), tmp_path):
        for observation in (None, "features"):
            with pytest.raises(MacMemError, match=r"field memory|observation function"):
                load_policy(source, NINE.replace(observation=observation))


@pytest.mark.parametrize("kind", [PPO, DQN])
@pytest.mark.parametrize("name", HARMLESS)
def test_a_model_behind_a_harmless_wrapper_is_judged(name, kind, tmp_path):
    model = trained(HARMLESS[name](), kind)
    for source in forms_of(model, tmp_path):
        assert acts_as(load_policy(source, NINE), model, NINE.replace(observation="one-hot"))


def test_a_wrapper_in_another_process_is_seen(tmp_path):
    def delayed():
        return wrappers.DelayObservation(gymnasium.make("macmem:MacMem/Node-v0"), 1)

    env = SubprocVecEnv([delayed], "spawn")
    model = trained(env)
    env.close()
    for source in forms_of(model, tmp_path):
        with pytest.raises(MacMemError, match="behind DelayObservation"):
            load_policy(source)


def test_the_weights_of_a_refused_model_can_be_vouched_for():
    model = trained(OwnDelay(node()))
    plain = trained(node())
    plain.set_parameters(model.get_parameters())
    assert acts_as(load_policy(plain, NINE), model, NINE.replace(observation="one-hot"))


def test_a_changed_observation_function_is_refused_though_its_values_look_alike(tmp_path):
    model = trained(node(lambda observations: observations[:, 1::2]))
    for source in forms_of(model, tmp_path):
        with pytest.raises(MacMemError, match="has changed since training"):
            load_policy(
                source, NINE.replace(observation=lambda observations: observations[:, [3, 1]])
            )


def test_the_remedy_works_and_another_function_does_not(tmp_path):
    scaled = wrappers.TransformObservation(
        node(None), lambda observation: observation / 4, spaces.Box(0, 1, (5,))
    )
    model = trained(scaled)
    right = NINE.replace(observation=lambda observations: observations / 4)
    for source in forms_of(model, tmp_path):
        assert acts_as(load_policy(source, right), model, right)
        with pytest.raises(MacMemError, match="function that it was trained on"):
            load_policy(source, NINE.replace(observation=lambda observations: observations - 7.5))


def test_a_custom_observation_of_a_built_in_width_is_not_taken_for_it(tmp_path):
    model = trained(node(lambda observations: np.tile(observations, 3)[:, :14] / 3))
    for source in forms_of(model, tmp_path):
        with pytest.raises(MacMemError, match="though of the same width"):
            load_policy(source, NINE)


def test_a_dqn_on_scaled_observations_is_told_from_one_behind_vec_normalize(tmp_path):
    scenario = NINE.replace(counters=True, observation=lambda observations: observations / 10)
    env = gymnasium.make("MacMem/Node-v0", scenario=scenario)
    model = trained(env, DQN)
    for source in (*forms_of(model, tmp_path), DQN.load(tmp_path / "model.zip", env)):
        assert acts_as(load_policy(source, scenario), model, scenario)
    for source in forms_of(trained(VecNormalize(DummyVecEnv([lambda: env])), DQN), tmp_path)[1:]:
        with pytest.raises(MacMemError, match="behind VecNormalize"):
            load_policy(source, scenario)


def test_statistics_of_another_model_are_refused(tmp_path):
    trained(VecNormalize(DummyVecEnv([node]))).save(tmp_path / "model.zip")
    VecNormalize(DummyVecEnv([lambda: node("features")])).save(tmp_path / "vecnormalize.pkl")
    with pytest.raises(MacMemError, match="statistics are not those"):
        load_policy(tmp_path / "model.zip", NINE)


@pytest.mark.parametrize("name", ["rescale", "sb3 stack"])
def test_a_file_without_its_last_observations_is_refused_by_its_space(name, tmp_path):
    PPO("MlpPolicy", CHANGING[name]()).save(tmp_path / "model.zip")
    with pytest.raises(MacMemError, match="other inputs"):
        load_policy(tmp_path / "model.zip", NINE)


def test_using_the_environment_after_training_does_no_harm():
    model = trained(Monitor(node("features", episode_length=20)))
    evaluate_policy(model, model.get_env(), 1)
    assert acts_as(load_policy(model, NINE), model, NINE.replace(observation="features"))


class Smoothed:
    """An observation that may keep a state, so that nothing is known of its values."""

    def __call__(self, observations):
        return observations / 4

    def reset(self, restarting, rng):
        pass


def test_a_saved_dqn_keeps_its_statistics_whatever_its_observation(tmp_path):
    scenario = NINE.replace(observation=Smoothed())
    env = VecNormalize(DummyVecEnv([lambda: node(Smoothed())]))
    trained(env, DQN).save(tmp_path / "model.zip")
    with pytest.raises(MacMemError, match="behind VecNormalize"):
        load_policy(tmp_path / "model.zip", scenario)
    env.save(tmp_path / "vecnormalize.pkl")
    assert (
        load_policy(tmp_path / "model.zip", scenario).scaling.mean.tolist()
        == env.obs_rms.mean.tolist()
    )


def busy_share(observations):
    return np.column_stack(
        [
            observations[:, 0],
            (observations[:, 1::2] == 1).mean(1),
            (observations[:, 1::2] == 0).mean(1),
        ]
    )


@pytest.mark.parametrize("judged", [busy_share, lambda observations: busy_share(observations)])
def test_a_window_that_random_samples_would_miss_is_no_reason_to_refuse(judged):
    model = trained(node(busy_share, memory=32))
    for busy in range(33):
        model._last_obs = np.float32([[0, busy / 32, 1 - busy / 32]])
        assert load_policy(model, NINE.replace(memory=32, observation=judged), trust=True).learned


def test_a_wrapper_on_top_of_a_custom_observation_is_not_taken_for_it(tmp_path):
    space = spaces.Box(0, 9, (3,))
    model = trained(
        wrappers.TransformObservation(
            node(busy_share), lambda observation: observation[::-1], space
        )
    )
    whole = NINE.replace(observation=lambda observations: busy_share(observations)[:, ::-1])
    for source in forms_of(model, tmp_path):
        with pytest.raises(MacMemError, match="behind TransformObservation"):
            load_policy(source, NINE.replace(observation=busy_share))
        assert acts_as(load_policy(source, whole), model, whole)


def test_what_is_done_to_the_environment_afterwards_changes_nothing(tmp_path):
    plain = node()
    delayed = CHANGING["delay"]()
    sound = trained(plain)
    unsound = trained(delayed)
    wrappers.FrameStackObservation(plain, 4).reset()
    delayed.unwrapped.reset()
    assert load_policy(forms_of(sound, tmp_path)[1], NINE).learned
    with pytest.raises(MacMemError, match="DelayObservation"):
        load_policy(forms_of(unsound, tmp_path)[1], NINE)
