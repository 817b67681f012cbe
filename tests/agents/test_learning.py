"""`macmem learn` from start to end."""

import json
import shutil
import threading
from dataclasses import replace
from itertools import count

import numpy as np
import pytest
from gymnasium import spaces

from macmem_agents import Limits, learn
from macmem_agents.goals import Goal, Standing
from macmem_agents.learner import loop, selection
from macmem_agents.learner.recipe import RECIPE
from macmem_agents.learner.scouting import Scout
from macmem_agents.learner.tasks import Task
from macmem_agents.learner.trainer import Trainer
from macmem_env import MacMemError, Policy, Scenario, evaluate, load_policy, load_scenario
from macmem_env.metrics.intervals import Estimate
from macmem_env.simulation.lstm import LSTMSimulator
from macmem_env.simulation.safety import point_metrics
from support import VARIANTS, read_csv

TINY = "n_users = 2\ntheta = 0.5\nmessage_length = 1"


def test_it_finds_turns_from_scratch_and_beats_the_paper(macmem, tmp_path):
    flags = ["--users", 3, "--theta", 0.25]
    found = macmem("learn", *flags, "--steps", 12_000_000, "--out", "run", "--json").json
    assert found["beats_paper"] and found["inside_limits"]
    assert found["c_norm"] == pytest.approx(1 / 1.25, abs=0.01)  # runs of four, and an idle slot
    record = json.loads((tmp_path / "run" / "run.json").read_text("utf-8"))
    curve = {int(row["steps"]): row for row in read_csv(tmp_path / "run" / "curve.csv")}
    assert curve[record["best_at"]]["inside_limits"] == "True"
    network = load_policy(tmp_path / "run")
    assert network.learned and network.provenance["command"].startswith("macmem learn --users 3")
    assert network.provenance["warm_start"] is None and "torch" in record["versions"]
    assert "####.####" in macmem("watch", "run/network.safetensors", *flags, "--skip", 99).out


def test_a_bias_at_a_size_that_is_not_judged_is_a_missed_limit(monkeypatch, brief_simulations):
    monkeypatch.setattr(Goal, "assess", lambda goal, trial, *_: Standing(trial.quiet, {}, 0))
    monkeypatch.setattr(selection, "lasting_shares", lambda runs: Estimate(0.5, 0.4, 0.6))
    result = learn(Scenario(theta=0.5, message_length=1), users="2-4", steps=1)
    assert result.missed == ("share_lasting with 3 users",) and not result.inside_limits


def heard_and_type(rows):
    return rows[:, :2]


def alone(slot, rng):
    return slot.transmitting & (slot.transmitting.sum(axis=1, keepdims=True) == 1)


heard_and_type.space = spaces.MultiDiscrete([2, 4])
OWN = {
    "observation": {"observation": heard_and_type},
    "floats": {"observation": lambda rows: np.column_stack([rows[:, 0], rows[:, 1] == 2]) * 1.0},
    "queue": {"arrival_rate": 0.3, "observe_queue": True},
    "channel": {"channel": alone},
    "rounds alone": {"round_slots": 30, "critical_rate": 0},
    "levels": {"priorities": 4},
}


def small_trainer(scenario, threads=1):
    limits = Limits(d_crit=1, f_norm=0.1, access_delay=99)
    recipe = replace(RECIPE, fewest_users=192, stretch=32)
    return Trainer([Task(Goal(scenario, limits), range(4, 5))], recipe, 32, 0, threads)


def figures_while_learning(scenario):
    """At the start, and after each twenty of 400 small rollouts."""
    trainer = small_trainer(scenario)
    for rollout in range(401):
        if rollout % 20 == 0:
            rng = np.random.default_rng(0)
            plain = scenario.replace(round_slots=None, critical_rate=scenario.critical_rate or 0.01)
            simulator = LSTMSimulator(trainer.network(), plain, 50, rng)
            simulator.run(500)
            yield point_metrics(simulator)
        trainer.advance(0)


@pytest.mark.parametrize("variant", [*VARIANTS, *OWN])
def test_both_the_delay_and_the_throughput_improve_in_every_variant(variant):
    scenario = load_scenario(OWN.get(variant, variant), n_users=4, message_length=4)
    first = next(course := figures_while_learning(scenario))
    # A light load is carried from the start, and users who run Aloha leave little to gain.
    gain = 0.9 if variant in ("MacMem/Unsaturated-v0", "MacMem/Mixed-v0") else 1.1
    assert any(
        later["d_crit"] < 0.8 * first["d_crit"] and later["c_norm"] > gain * first["c_norm"]
        for later in course
    )


@pytest.mark.parametrize("worth", [-0.001, 1000])
def test_it_follows_a_reward_of_the_users_own_at_any_scale(worth):
    scenario = Scenario(n_users=4, reward=lambda slot, rng: worth * slot.transmitting)
    trainer = small_trainer(scenario)
    for _ in range(40):
        trainer.advance(0)
    network = trainer.network()
    trace = LSTMSimulator(network, scenario, 50, np.random.default_rng(0)).record(20, network)
    assert trace.actions[trace.types == 0].mean() == pytest.approx(float(worth > 0), abs=0.05)


def test_a_groups_policy_gets_its_rows_and_stays_in_this_thread():
    class Counting(Policy):
        def input_fields(self):
            return {"counters": True}

        def act(self, inputs, state):
            seen.add((inputs.shape[1], threading.current_thread()))
            return 0.1

    seen = set()
    scenario = Scenario(n_users=4, groups=[{"policy": Counting(), "users": 1}])
    small_trainer(scenario, threads=2).advance(0)
    assert seen == {(8, threading.current_thread())}


def test_a_stopped_run_ends_as_an_unbroken_one(macmem, tmp_path, monkeypatch, brief_simulations):
    (tmp_path / "s.toml").write_text(TINY)
    monkeypatch.setattr(loop, "_FEWEST_STEPS", 200_000)
    monkeypatch.setattr(loop, "RECIPE", replace(RECIPE, glance_steps=90_000))
    worse = count()  # so that an early network is evaluated, and not the latest
    monkeypatch.setattr(Scout, "_shortfalls", lambda scout, network: [next(worse)])
    flags = ["learn", "--scenario", "s.toml", "--users", "2-4", "--steps", 400_000, "--seed", 5]
    whole = macmem(*flags, "--out", "whole", "--json", "--tensorboard").json
    assert any((tmp_path / "whole").glob("tensorboard/events*")) and len(whole["others"]) == 1
    assert int(read_csv(tmp_path / "whole" / "curve.csv")[0]["steps"]) < 100_000
    advance = Trainer.advance

    def stop_after_a_checkpoint(trainer, done):
        if done > 0.7:
            raise KeyboardInterrupt
        advance(trainer, done)

    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "advance", stop_after_a_checkpoint)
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


def test_a_sweep_learns_and_keeps_the_network(
    macmem, tmp_path, brief_simulations, jobs_in_this_process
):
    text = f'trainers = [{{job = "learn", steps = 1}}]\nslots = 20000\n[scenario]\n{TINY}'
    (tmp_path / "grid.toml").write_text(text.replace("steps = 1", 'users = "3-9"'))
    assert "leave out n_users = 2" in macmem("sweep", "grid.toml").err
    (tmp_path / "grid.toml").write_text(text)
    assert macmem("sweep", "grid.toml", "--workers", 1, "--json").json["ran"] == 1
    (row,) = read_csv(tmp_path / "grid-results" / "results.csv")
    network = load_policy(tmp_path / "grid-results" / "networks" / f"{row['job']}.safetensors")
    found = evaluate(network, {"n_users": 2, "theta": 0.5, "message_length": 1}, slots=20_000)
    assert network.learned and found.c_norm == float(row["c_norm"])
