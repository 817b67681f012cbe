"""`macmem learn` from start to end."""

import inspect
import json
import shutil
import threading
from dataclasses import replace
from itertools import count

import numpy as np
import pytest
import torch
from gymnasium import spaces

from macmem_agents import Limits, distil, learn, synthesize
from macmem_agents.goals import Assessment, Goal
from macmem_agents.learner import loop, selection
from macmem_agents.learner.hyperparameters import DEFAULT_HYPERPARAMETERS
from macmem_agents.learner.screening import Screener
from macmem_agents.learner.settings import LearningSettings
from macmem_agents.learner.tasks import Task
from macmem_agents.learner.trainer import Trainer
from macmem_agents.search.synthesis import SynthesisSettings
from macmem_env import MacMemError, Policy, Scenario, evaluate, load_policy, load_scenario
from macmem_env.metrics.intervals import Estimate
from macmem_env.simulation.lstm import LSTMSimulator
from macmem_env.simulation.safety import point_metrics
from support import DATA, EASED_FIELDS, VARIANTS, read_csv

TINY = "n_users = 2\ntheta = 0.5\nmessage_length = 1"


def test_it_finds_turns_from_scratch_and_beats_the_paper(macmem, tmp_path):
    flags = ["--users", 3, "--theta", 0.25]
    report = macmem("learn", *flags, "--steps", 12_000_000, "--out", "run", "--json").json
    assert report["beats_paper"] and report["inside_limits"]
    # Streaks of four, and an idle slot.
    assert report["c_norm"] == pytest.approx(1 / 1.25, abs=0.01)
    record = json.loads((tmp_path / "run" / "run.json").read_text("utf-8"))
    curve = {int(row["steps"]): row for row in read_csv(tmp_path / "run" / "curve.csv")}
    assert curve[record["best_at"]]["inside_limits"] == "True"
    lstm = load_policy(tmp_path / "run")
    assert lstm.learned and lstm.provenance["command"].startswith("macmem learn --users 3")
    assert lstm.provenance["warm_start"] is None and "torch" in record["versions"]
    assert "####.####" in macmem("watch", "run/network.safetensors", *flags, "--skip", 99).out


def test_a_bias_at_a_size_that_is_not_judged_is_a_missed_limit(monkeypatch, brief_simulations):
    monkeypatch.setattr(
        Goal,
        "assess",
        lambda goal, trial, closely=True: Assessment(trial.quiet, missed={}, objective_value=0),
    )
    monkeypatch.setattr(selection, "lasting_shares", lambda plan: Estimate(0.5, 0.4, 0.6))
    result = learn(Scenario(theta=0.5, message_length=1), users="2-4", steps=1)
    assert result.missed == ("share_lasting with 3 users",) and not result.inside_limits


def type_and_feedback(observations):
    return observations[:, :2]


def type_and_success_as_floats(observations):
    return np.column_stack([observations[:, 0], observations[:, 1] == 2]).astype(float)


def alone(slot, rng):
    return slot.transmitting & (slot.transmitting.sum(axis=1, keepdims=True) == 1)


type_and_feedback.space = spaces.MultiDiscrete([2, 4])
CUSTOM = {
    "observation": {"observation": type_and_feedback},
    "floats": {"observation": type_and_success_as_floats},
    "queue": {"arrival_rate": 0.3, "observe_queue": True},
    "channel": {"channel": alone},
    "rounds alone": {"round_slots": 30, "critical_rate": 0},
    "levels": {"priorities": 4},
}


def small_trainer(scenario, threads=1):
    limits = Limits(d_crit=1, f_norm=0.1, access_delay=99)
    hyperparameters = replace(DEFAULT_HYPERPARAMETERS, min_batch_users=192, num_steps=32)
    task = Task(Goal(scenario, limits), range(4, 5))
    return Trainer([task], hyperparameters, units=32, seed=0, threads=threads)


def metrics_while_learning(scenario):
    """At the start, and after each twenty of 400 small iterations."""
    trainer = small_trainer(scenario)
    for iteration in range(401):
        if iteration % 20 == 0:
            rng = np.random.default_rng(0)
            plain = scenario.replace(round_slots=None, critical_rate=scenario.critical_rate or 0.01)
            simulator = LSTMSimulator(trainer.lstm(), plain, 50, rng)
            simulator.run(500)
            yield point_metrics(simulator)
        trainer.run_iteration(progress=0)


@pytest.mark.parametrize("variant", [*VARIANTS, *CUSTOM])
def test_both_the_delay_and_the_throughput_improve_in_every_variant(variant):
    fields = EASED_FIELDS.get(variant, {})
    scenario = load_scenario(CUSTOM.get(variant, variant), n_users=4, message_length=4, **fields)
    course = metrics_while_learning(scenario)
    first = next(course)
    if scenario.model_packets > 1:  # there, the timid users of the start hardly delay a message
        first["d_crit"] = evaluate("priority-aloha", scenario, slots=20_000).d_crit
    # A light load is carried from the start, and users who run Aloha leave little to gain.
    gain = 0.9 if variant in ("MacMem/Unsaturated-v0", "MacMem/Mixed-v0") else 1.1
    assert any(
        later["d_crit"] < 0.8 * first["d_crit"] and later["c_norm"] > gain * first["c_norm"]
        for later in course
    )


@pytest.mark.parametrize("scale", [-0.001, 1000])
def test_it_follows_a_reward_of_the_users_own_at_any_scale(scale):
    scenario = Scenario(n_users=4, reward=lambda slot, rng: scale * slot.transmitting)
    trainer = small_trainer(scenario)
    for _ in range(40):
        trainer.run_iteration(progress=0)
    lstm = trainer.lstm()
    rollout = LSTMSimulator(lstm, scenario, 50, np.random.default_rng(0)).record(20, lstm)
    assert rollout.actions[rollout.types == 0].mean() == pytest.approx(float(scale > 0), abs=0.05)


def test_a_groups_policy_gets_its_observations_and_stays_in_this_thread():
    class Counting(Policy):
        def input_fields(self):
            return {"counters": True}

        def act(self, inputs, state):
            calls.add((inputs.shape[1], threading.current_thread()))
            return 0.1

    calls = set()
    scenario = Scenario(n_users=4, groups=[{"policy": Counting(), "users": 1}])
    small_trainer(scenario, threads=2).run_iteration(progress=0)
    assert calls == {(8, threading.current_thread())}


def test_a_stopped_run_ends_as_an_unbroken_one(macmem, tmp_path, monkeypatch, brief_simulations):
    (tmp_path / "s.toml").write_text(TINY)
    monkeypatch.setattr(loop, "_MIN_EVALUATION_INTERVAL", 200_000)
    monkeypatch.setattr(
        loop, "DEFAULT_HYPERPARAMETERS", replace(DEFAULT_HYPERPARAMETERS, screening_interval=90_000)
    )
    worse = count()  # so that an early policy is evaluated, and not the latest
    monkeypatch.setattr(Screener, "_shortfalls", lambda screener, lstm: [next(worse)])
    flags = ["learn", "--scenario", "s.toml", "--users", "2-4", "--steps", 400_000, "--seed", 5]
    whole = macmem(*flags, "--out", "whole", "--json", "--tensorboard").json
    assert any((tmp_path / "whole").glob("tensorboard/events*")) and len(whole["others"]) == 1
    assert int(read_csv(tmp_path / "whole" / "curve.csv")[0]["steps"]) < 100_000
    run_iteration = Trainer.run_iteration

    def stop_after_a_checkpoint(trainer, progress):
        if progress > 0.7:
            raise KeyboardInterrupt
        run_iteration(trainer, progress)

    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "run_iteration", stop_after_a_checkpoint)
        assert "Go on with: macmem learn --out run --resume" in macmem(*flags, "--out", "run").err
    assert "--resume or --overwrite" in macmem(*flags, "--out", "run").err
    assert (
        "with units = 32, not 64" in macmem("learn", "--out", "run", "--resume", "--units", 64).err
    )
    assert macmem("learn", "--out", "run", "--resume", "--json").json == whole | {"out": "run"}
    tensors = (load_policy(tmp_path / name).tensors.values() for name in ("whole", "run"))
    assert all(map(np.array_equal, *tensors))


def test_a_budget_in_minutes_ends_and_can_become_one_in_steps(tmp_path, brief_simulations):
    scenario = Scenario(n_users=2, theta=0.5, message_length=1)
    result = learn(scenario, tmp_path, minutes=1e-9)
    assert not result.inside_limits and result.verdict.kind == "breaks"
    assert evaluate(tmp_path, scenario, slots=50_000).c_norm == pytest.approx(
        result.metrics.c_norm, abs=0.02
    )
    with pytest.raises(MacMemError, match="a budget is for the whole run"):
        learn(out=tmp_path, resume=True, steps=10)
    learn(out=tmp_path, resume=True, steps=100_000)
    first, second = (int(row["steps"]) for row in read_csv(tmp_path / "curve.csv"))
    assert first < 100_000 <= second
    shutil.copy(tmp_path / "run.json", tmp_path / "checkpoint.pt")
    (tmp_path / "run-files.json").unlink()  # which would show that it has been changed
    with pytest.raises(MacMemError, match=r"checkpoint\.pt: cannot be resumed from"):
        learn(out=tmp_path, resume=True)
    (tmp_path / "checkpoint.pt").unlink()
    with pytest.raises(MacMemError, match=r"its checkpoint\.pt is gone"):
        learn(out=tmp_path, resume=True)


def test_a_folder_of_the_released_version_resumes(tmp_path, brief_simulations):
    folder = shutil.copytree(DATA / "learning-v2", tmp_path / "run")
    before = torch.load(folder / "checkpoint.pt")
    result = learn(out=folder, resume=True, steps=100_000)
    after = torch.load(folder / "checkpoint.pt")

    assert result.curve[0]["c_norm"] == before["history"][0]["c_norm"]
    assert result.curve[1]["steps"] >= 100_000 > result.curve[0]["steps"] == before["steps"]
    assert result.curve[1]["longest_run"] == before["steering"][0]["longest_run"]
    assert after.keys() == before.keys()
    for key in ("steering", "candidates", "notes"):
        assert after[key][-1].keys() == before[key][0].keys()


@pytest.mark.parametrize("trainer", [learn, synthesize, distil])
def test_an_unknown_keyword_is_named(trainer):
    with pytest.raises(TypeError, match="unexpected keyword argument 'sead'"):
        trainer(None, sead=1)


@pytest.mark.parametrize(
    ("trainer", "settings"), [(learn, LearningSettings), (synthesize, SynthesisSettings)]
)
def test_every_setting_is_a_keyword_that_defaults_to_none(trainer, settings):
    parameters = inspect.signature(trainer).parameters
    assert all(parameters[name].default is None for name in settings.model_fields)


def test_a_sweep_learns_and_keeps_the_lstm(
    macmem, tmp_path, brief_simulations, jobs_in_this_process
):
    text = f'trainers = [{{job = "learn", steps = 1}}]\nslots = 20000\n[scenario]\n{TINY}'
    (tmp_path / "grid.toml").write_text(text.replace("steps = 1", 'users = "3-9"'))
    assert "leave out n_users = 2" in macmem("sweep", "grid.toml").err
    (tmp_path / "grid.toml").write_text(text)
    assert macmem("sweep", "grid.toml", "--workers", 1, "--json").json["ran"] == 1
    (row,) = read_csv(tmp_path / "grid-results" / "results.csv")
    lstm = load_policy(tmp_path / "grid-results" / "networks" / f"{row['job']}.safetensors")
    metrics = evaluate(lstm, {"n_users": 2, "theta": 0.5, "message_length": 1}, slots=20_000)
    assert lstm.learned and metrics.c_norm == float(row["c_norm"])
