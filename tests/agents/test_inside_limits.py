"""`inside_limits` means the same on the curve, on the frontier and in the result."""

import numpy as np
import pytest
from stable_baselines3 import PPO

from macmem_agents import EvaluationCallback, Limits, make_vec_env
from macmem_agents.goals import Goal
from macmem_agents.rounding import revived
from macmem_agents.runs import Run
from macmem_agents.search import frontier
from macmem_agents.search.gradient import LocalOptimum, differentiable_model, optimise_locally
from macmem_agents.settings import TrainingSettings
from macmem_env import FAILURE, IDLE, SUCCESS, Scenario, build_protocol, evaluate, load_policy
from support import DATA

# The second keeps every quiet limit, but its turns are far too long.
CASES = [("ppo-turns", True), (DATA / "long-quiet-turns.json", False)]
UNSAFE = {
    DATA / "sleeper.json": "delay_tail",
    DATA / "fuse.json": "c_recovery",
    "queue": "share_recovery",
}


def final_result(source):
    run = Run.of(TrainingSettings, scenario=None, out=None, resume=False, command=None, settings={})
    with run.claimed(overwrite=False):
        return run.final_result(load_policy(source))


def test_the_quiet_metrics_alone_would_let_both_in():
    first, second = (evaluate(source) for source, _ in CASES)
    assert Limits.of().broken_by(first) == Limits.of().broken_by(second) == []
    assert first.d_crit < second.d_crit


def test_on_the_curve_also_for_a_checkpoint_that_is_not_the_best(monkeypatch):
    policies = (load_policy(source) for source, _ in CASES)
    monkeypatch.setattr(EvaluationCallback, "_policy_of", lambda *_: next(policies))
    callback = EvaluationCallback(Limits.of(min_c_norm=0.8))  # so that the lower d_crit is best
    PPO("MlpPolicy", make_vec_env(1), n_steps=8, batch_size=80, seed=0).learn(80, callback)
    assert [row["inside_limits"] for row in callback.history] == [inside for _, inside in CASES]


@pytest.mark.parametrize(("source", "inside"), CASES)
def test_on_the_frontier(monkeypatch, source, inside):
    monkeypatch.setattr(frontier, "ETAS", (Limits.of().d_crit,))
    monkeypatch.setattr(
        frontier, "optimise_locally", lambda *_: LocalOptimum(load_policy(source), 1, 0)
    )
    model = frontier.frontier_model(Scenario(memory=1), None)
    (point,) = frontier.trace_frontier(model, Limits.of(), 1, 0, lambda *_: None)
    assert point.result.inside_limits is inside


@pytest.mark.parametrize(("source", "inside"), CASES)
def test_in_the_result(source, inside):
    assert final_result(source).inside_limits is inside


@pytest.mark.parametrize("source", UNSAFE)
def test_an_unsafe_protocol_is_not_inside(source):
    result = final_result(source)
    assert UNSAFE[source] in result.missed and result.verdict.answers["safe"] == "no"


def test_gradient_search_shortens_a_tail_that_is_too_long():
    scenario = Scenario(n_users=3)
    goal = Goal(scenario, Limits(d_crit=5, f_norm=0.1, access_delay=1000))
    vars(goal)["safety_limits"] = {"delay_tail": 1.6}
    start = load_policy("adaptive", scenario)
    model = differentiable_model(start, scenario)
    assert model.solve().value("delay_tail") > 2
    protocol = optimise_locally(model, start.transmit, goal).protocol
    delays = evaluate(protocol, scenario, distribution=True).delays.probabilities
    assert (delays @ np.arange(len(delays)) ** 4) ** 0.25 == pytest.approx(0.95 * 1.6, rel=1e-3)


def test_a_user_whom_rounding_would_silence_for_good_is_revived():
    def transmit(state, critical):  # it has one opportunity, after the first idle slot
        if critical:
            return 1.0
        return 0.5 if state == (1, IDLE) else 0.0

    def advance(state, critical, feedback):
        idle_count, _ = state
        if feedback in (SUCCESS, FAILURE):
            return 0, feedback
        if feedback == IDLE:
            return min(idle_count + 1, 2), feedback
        return idle_count, feedback

    timid = build_protocol("timid", (0, IDLE), transmit, advance)
    two = Scenario(n_users=2)
    mended = revived(timid, 0.1)
    assert evaluate(timid, two).c_norm == 0 and evaluate(mended, two).c_norm > 0.1
    assert evaluate(mended, two).d_max == 1 and mended.provenance["rounding"] == {"revived": 1}
    assert revived(mended, 0.2) is mended
