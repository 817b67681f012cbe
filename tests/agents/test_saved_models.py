"""Loading a saved model runs none of its code, and finds just the model that was saved."""

import base64
import importlib
import json
import os
import pickle
import sys
import zipfile

import gymnasium
import numpy as np
import pytest
import sb3_contrib
import stable_baselines3
import torch
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecNormalize

from macmem import MacMemError, evaluate, load_policy, make_vec_env
from macmem_env.policies.recorded import scenario_for
from support import DATA

SMALL = {"n_users": 3, "memory": 1, "observation": "one-hot", "reward": "own"}


def trained(env=None, steps=64, callback=None, **options):
    env = env or make_vec_env(4, **SMALL)
    options = {"n_steps": 8, "batch_size": 8, "n_epochs": 1, "seed": 0} | options
    model = PPO("MlpPolicy", env, **options).learn(steps, callback)
    torch.nn.init.normal_(model.policy.action_net.weight)  # so that inputs matter
    return model


def transmit_table(source, **options):
    return load_policy(source, SMALL, **options).transmit


class MakesFolder:
    """Unpickling it makes a folder."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def copy_with(source, target, name, content):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for member in old.namelist():
            new.writestr(member, content if member == name else old.read(member))


@pytest.mark.parametrize(
    "key",
    ["note", "lr_schedule", "policy_class", "policy_kwargs", "observation_space", "_last_obs"],
)
def test_no_entry_of_a_model_runs(tmp_path, key):
    model = trained()
    model.save(tmp_path / "plain.zip")
    data = json.loads(zipfile.Path(tmp_path / "plain.zip", "data").read_bytes())
    marked = pickle.dumps(MakesFolder(tmp_path / "ran"))
    data[key] = {":serialized:": base64.b64encode(marked).decode()}
    copy_with(tmp_path / "plain.zip", tmp_path / "marked.zip", "data", json.dumps(data))
    if key in ("note", "lr_schedule"):  # which judging does not need
        assert (transmit_table(tmp_path / "marked.zip") == transmit_table(model)).all()
    else:
        with pytest.raises(MacMemError, match="--trust"):
            transmit_table(tmp_path / "marked.zip")
    assert not (tmp_path / "ran").exists()


def test_neither_weights_nor_statistics_run(tmp_path):
    marked = pickle.dumps(MakesFolder(tmp_path / "ran"), protocol=2)
    trained(VecNormalize(make_vec_env(4, **SMALL))).save(tmp_path / "model.zip")
    (tmp_path / "vecnormalize.pkl").write_bytes(marked)
    copy_with(tmp_path / "model.zip", tmp_path / "weights.zip", "policy.pth", marked)
    for name, cause in (("model.zip", "not a saved VecNormalize"), ("weights.zip", "be loaded")):
        with pytest.raises(MacMemError, match=cause):
            transmit_table(tmp_path / name)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("library", "name"),
    [(stable_baselines3, name) for name in ("PPO", "A2C", "DQN")]
    + [(sb3_contrib, name) for name in ("MaskablePPO", "TRPO", "QRDQN", "ARS", "RecurrentPPO")],
)
@pytest.mark.parametrize("observation", [None, "one-hot"])
def test_a_stock_model_loads_as_it_is(tmp_path, library, name, observation):
    scenario = {"n_users": 3, "memory": 1, "observation": observation}
    env = gymnasium.make("MacMem/Node-v0", **scenario)
    policy_name = "MlpLstmPolicy" if name == "RecurrentPPO" else "MlpPolicy"
    options = {"activation_fn": torch.nn.ELU, "net_arch": [8]}
    model = getattr(library, name)(policy_name, env, policy_kwargs=options, seed=0)
    model.save(tmp_path / "model")
    policies = [load_policy(source, scenario) for source in (model, tmp_path / "model.zip")]
    if policies[0].reads_window:
        scenario["observation"] = None
    observations = make_vec_env(1, scenario, seed=0).reset()
    live, saved = (policy.act(observations, policy.initial_state(3)) for policy in policies)
    assert np.array_equal(live, saved)


def test_the_models_of_released_trainers_load_as_they_are():
    """The first two releases' are in the training folders, which have their own test."""
    saved = PPO.load(DATA / "features-model-v2.zip")
    protocol = load_policy(DATA / "features-model-v2.zip", {"n_users": 2})
    assert (protocol.transmit == load_policy(saved, {"n_users": 2}).transmit).all()


def test_a_class_of_its_own_needs_trust(macmem, tmp_path):
    class Doubled(FlattenExtractor):
        def forward(self, observations):
            return 2 * super().forward(observations)

    model = trained(policy_kwargs={"features_extractor_class": Doubled})
    model.save("mine")
    for command in ("evaluate", "bench", "watch", "show"):
        assert "pass --trust" in macmem(command, "mine").err
    truth = evaluate(model).c_norm
    assert macmem("evaluate", "mine", "--trust", "--json").json["c_norm"] == pytest.approx(truth)
    assert evaluate("mine.zip", trust=True).c_norm == truth


def test_a_schedule_and_an_optimiser_need_not_be_at_hand(tmp_path, monkeypatch):
    code = "import torch\ndef falling(left): return left\nclass Mine(torch.optim.Adam): pass"
    (tmp_path / "on_the_server.py").write_text(code)
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        module = importlib.import_module("on_the_server")
        policy_kwargs = {"optimizer_class": module.Mine}
        model = trained(learning_rate=module.falling, policy_kwargs=policy_kwargs)
        model.save(tmp_path / "model")
        del sys.modules["on_the_server"]
    assert (transmit_table(tmp_path / "model.zip") == transmit_table(model)).all()


@pytest.mark.parametrize("saved", ["mine", "mine.zip", "mine_lr0.01"])
@pytest.mark.parametrize("suffix", ["", ".zip"])
def test_a_model_is_found_under_the_name_that_saved_it(macmem, saved, suffix):
    model = trained()
    model.save(saved)
    protocol = load_policy(saved.removesuffix(".zip") + suffix, SMALL)
    assert (protocol.transmit == transmit_table(model)).all()
    assert protocol.name == saved.removesuffix(".zip")


def test_a_model_is_judged_in_the_scenario_that_it_learned_in(tmp_path):
    lossy = SMALL | {"packet_loss": 0.3}
    for env in (make_vec_env(4, **lossy), gymnasium.make("MacMem/Node-v0", **lossy)):
        model = trained(env)
        model.save(tmp_path / "model")
        truth = evaluate(model, lossy).c_norm
        assert evaluate(model).c_norm == evaluate(tmp_path / "model.zip").c_norm == truth


@pytest.mark.parametrize("kind", ["PPO", "DQN"])
def test_statistics_must_be_the_models_own(tmp_path, kind):
    tables = {}
    for name, size in (("few", 3), ("many", 20)):
        env = VecNormalize(make_vec_env(4, **SMALL | {"n_users": size}, seed=0))
        model = trained(env, 2000) if kind == "PPO" else DQN("MlpPolicy", env, seed=0).learn(2000)
        model.save(tmp_path / name)
        env.save(tmp_path / "vecnormalize.pkl")
        tables[name] = transmit_table(model)
        assert (transmit_table(tmp_path / name) == tables[name]).all()
    with pytest.raises(MacMemError, match=r"not those that few\.zip was trained with"):
        transmit_table(tmp_path / "few")


def test_the_statistics_of_a_checkpoint_are_its_own(tmp_path):
    callback = CheckpointCallback(100, tmp_path, save_vecnormalize=True)
    trained(VecNormalize(make_vec_env(4, **SMALL, seed=0)), 2400, callback)
    assert load_policy(tmp_path / "rl_model_1200_steps", SMALL).learned


def test_a_policy_without_its_model_is_refused():
    with pytest.raises(MacMemError, match="give the whole model"):
        evaluate(trained().policy, SMALL)


def test_a_model_records_what_it_last_learned_on(tmp_path):
    def recorded(model):
        model.save(tmp_path / "model")
        live, saved = (scenario_for([source], None) for source in (model, tmp_path / "model.zip"))
        assert live == saved
        return saved.changes()

    env = gymnasium.make("MacMem/Node-v0", **SMALL)
    env.unwrapped.packet_loss = 0.3
    other = gymnasium.make("MacMem/Node-v0", **SMALL, capture=0.5, episode_length=5)
    model = trained(env, callback=EvalCallback(other, eval_freq=16, verbose=0, warn=False))
    env.unwrapped.packet_loss = 0.9
    evaluate_policy(model, env, 1, warn=False)
    assert recorded(model) == {"n_users": 3, "packet_loss": 0.3}

    model = PPO.load(tmp_path / "model", gymnasium.make("MacMem/Node-v0", **SMALL | {"n_users": 5}))
    assert recorded(model.learn(8)) == {"n_users": 5}


def test_a_model_keeps_the_note_of_its_wrappers(tmp_path):
    env = gymnasium.make("MacMem/Node-v0", **SMALL)
    trained(env).save(tmp_path / "model")
    flipped = gymnasium.wrappers.TransformAction(env, lambda action: 1 - action, None)
    model = PPO.load(tmp_path / "model", flipped).learn(8)
    evaluate_policy(model, env, 1, warn=False)
    model.save(tmp_path / "model")
    with pytest.raises(MacMemError, match="behind TransformAction"):
        transmit_table(tmp_path / "model")
