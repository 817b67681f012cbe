"""`distil`, on teachers whose smallest form is known."""

import json
from itertools import accumulate, islice

import numpy as np
import pytest
from PIL import Image
from sb3_contrib import RecurrentPPO

from macmem_agents import Limits, distil, distill, make_vec_env
from macmem_agents.distilling.acceptance import AcceptanceCriteria
from macmem_agents.distilling.initial_students import initial_students, transitions_of
from macmem_agents.distilling.simplifying import simplify
from macmem_agents.distilling.student import Student
from macmem_agents.distilling.teacher import RESET, Demonstrations, Teacher
from macmem_agents.distilling.tuning import rewire, tune
from macmem_agents.goals import Goal
from macmem_env import (
    BUSY,
    SUCCESS,
    MacMemError,
    Policy,
    Protocol,
    Scenario,
    evaluate,
    load_policy,
    load_scenario,
)
from macmem_env.scenarios.inputs import ObservationLayout
from support import python, random_protocol, read_csv

THREE = Scenario(n_users=3)


def test_ppo_turns_becomes_a_few_rules_that_win(macmem, tmp_path):
    result = macmem("distil", "ppo-turns", "--users", 3, "--out", "small", "--json").json
    assert result["keeps_verdict"] and result["beats_paper"] and result["states"] <= 24
    assert result["c_norm"] == pytest.approx(1 / 1.1, abs=0.01) and result["method"] == "exact"
    student = load_policy(tmp_path / "small")
    assert student.learned and len(student.states) == result["states"]
    assert student.provenance["teacher"]["provenance"] == load_policy("ppo-turns", THREE).provenance
    shown = macmem("show", "small").out
    assert "until 10 successes" in shown and shown.count("\n") < 30

    tried = read_csv(tmp_path / "small" / "sizes.csv")
    (chosen,) = (row for row in tried if row["chosen"] == "True")
    assert int(chosen["states"]) == result["states"] > min(int(row["states"]) for row in tried)
    with Image.open(tmp_path / "small" / "sizes.png") as picture:
        assert picture.width > 600
    again = macmem("distill", "small", "--out", "small")
    assert again.status == 1 and "--overwrite" in again.err and "--resume" not in again.err


class Windowless(Policy):
    """The paper's adaptive protocol, with a memory of its own that also holds noise."""

    feedback = "paper"

    def initial_state(self, n_rows):
        return np.zeros(n_rows, [("feedback", int), ("noise", float)])

    def act(self, inputs, state, rng):
        state["feedback"] = inputs[:, 1]
        state["noise"] = rng.random(len(state))
        return np.where(inputs[:, 0], 1, np.array([0.3, 0, 0.9, 0.5])[state["feedback"]])


def test_a_users_policy_comes_back_as_its_machine_in_two_scenarios(
    small_datasets, brief_simulations
):
    result = distil(Windowless(), [THREE, Scenario(n_users=4, packet_loss=0.1)])
    assert result.states <= 4 and not result.policy.learned
    for outcome in (result, *result.others):
        paper = evaluate("adaptive:q=0.3,r=0.5", outcome.scenario)
        assert outcome.metrics.c_norm == pytest.approx(paper.c_norm, abs=0.01)
    assert {row["scenario"] for row in result.sizes} == {1, 2}


def test_a_limit_that_no_student_meets_is_reported(
    macmem, small_datasets, brief_simulations, tmp_path
):
    flags = ("--users", 3, "--out", "tiny", "--states", 1, "--json")
    ended = macmem("distil", "enhanced", *flags)
    assert "No protocol was found" in ended.err and "c_norm" in ended.json["shortfalls"]
    assert ended.json["states"] == 1 and not ended.json["keeps_verdict"]
    assert ended.json["c_norm"] <= (2 / 3) ** 2 + 1e-9  # the best of Aloha
    record = json.loads((tmp_path / "tiny" / "run.json").read_text("utf-8"))
    assert record["teacher"]["name"] == "enhanced" and not load_policy(tmp_path / "tiny").learned


def test_a_student_may_not_miss_what_its_teacher_left_open_or_was_not_judged_on(brief_simulations):
    levels = load_scenario("Priorities-v0", n_users=3)
    reference = load_policy("splitting", levels)  # which ties with itself
    timid = reference.replace(transmit=reference.transmit * [1, 1, 0.5])
    assert "d_crit_2" in AcceptanceCriteria(reference, [levels], seed=1).shortfalls(timid)
    deaf = AcceptanceCriteria(load_policy("aloha:p=0.33"), [THREE.replace(feedback="ack")], seed=1)
    aloha, slow = (Protocol([[0.33, p]], [[[0] * 4] * 2]) for p in (0.33, 0.1))
    assert deaf.shortfalls(aloha) == [] and deaf.shortfalls(slow) == ["d_crit"]


def test_what_no_protocol_can_stand_in_for_is_refused(tmp_path):
    for teacher, scenario, flags, cause in (
        ("scheduler", THREE, {}, "more than a user's own observations"),
        (["aloha"] * 3, THREE, {}, "users who differ"),
        ("enhanced", "AckOnly-v0", {}, "needs 'paper' feedback"),
        ("aloha", [THREE, "Priorities-v0"], {}, "differ in priorities"),
        ("aloha", THREE, {"states": 0}, "states"),
    ):
        with pytest.raises(MacMemError, match=cause):
            distill(teacher, scenario, tmp_path / "out", **flags)
    assert not (tmp_path / "out").exists()


def test_it_needs_no_torch():
    code = """
import sys, macmem_agents, macmem_bench.report.sizes
found = macmem_agents.distil("aloha", {"n_users": 3})
print(found.states, found.shortfalls, "torch" in sys.modules)
"""
    assert python("-c", code).split() == ["1", "()", "False"]


def test_a_recurrent_sb3_model_demonstrates_what_it_would_do():
    env = make_vec_env(1, THREE, memory=1, observation="one-hot")
    model = RecurrentPPO("MlpLstmPolicy", env, policy_kwargs={"lstm_hidden_size": 4}, seed=0)
    model.policy.action_net.weight.data *= 300
    policy = load_policy(model, THREE)
    demonstrations = Teacher(policy, [THREE], seed=0).demonstrate(300)
    one_hot = ObservationLayout(env.scenario)
    state = policy.initial_state(1)
    for symbol, level, probability, _ in islice(zip(*demonstrations, strict=True), 100):
        before, feedback = divmod(max(symbol, 0), 4)
        observation = one_hot.observations(np.array([[level, feedback, before]]))
        assert policy.act(observation, state)[0] == pytest.approx(probability, abs=1e-5)
    assert demonstrations.transmit[:100].std() > 0.005


@pytest.mark.parametrize("variant", ["Priorities-v0", "Churn-v0", "Mixed-v0", "PaperRounds-v0"])
def test_demonstrations_replay_on_the_teachers_own_states_whoever_drives(variant):
    rng = np.random.default_rng(0)
    scenario = load_scenario(variant)
    teacher = Teacher(random_protocol(rng, n_states=6).replace(start=3), [scenario], seed=0)
    for driver in (None, load_policy("aloha", scenario)):
        demonstrations = teacher.demonstrate(20_000, driver)
        transitions = transitions_of(teacher.policy, teacher)
        fitted = Student(transitions, demonstrations, teacher.n_types).protocol(teacher)
        assert np.sum(demonstrations.symbols == RESET) > 3 * scenario.n_agents
        assert fitted.transmit[[3, 1, 2, 0, 4, 5], :2] == pytest.approx(teacher.policy.transmit)


def total_entropy(p):
    return -np.sum(p * np.log(p) + (1 - p) * np.log1p(-p))


def test_a_wrong_transition_is_mended_and_a_copied_state_is_merged():
    """The machine counts symbol 0 up to 2, stays on 1, and starts again on 2."""
    transitions = np.array([[1, 0, 3], [2, 1, 3], [2, 2, 0], [1, 3, 0]])  # state 3 is state 0 again
    symbols = np.r_[RESET, np.random.default_rng(0).integers(3, size=5000)].astype(np.int8)
    counts = accumulate(symbols[1:], lambda n, x: (min(n + 1, 2), n, 0)[x], initial=0)
    probabilities = np.float32([0.1, 0.5, 0.9])[list(counts)]
    demonstrations = Demonstrations(
        symbols, np.zeros(len(symbols), np.uint8), probabilities, np.zeros((5001, 0), "f4")
    )
    entropy = total_entropy(probabilities)
    merged = Student(transitions, demonstrations, n_types=2).merged(1)
    assert merged.n_states == 3 and merged.loss == pytest.approx(entropy, rel=1e-4)
    transitions[1, 1] = 2
    wrong = Student(transitions, demonstrations, n_types=2)
    assert wrong.loss > 1.05 * entropy
    assert wrong.redirected().redirected().loss == pytest.approx(entropy, rel=1e-4)


def test_clusters_follow_a_memory_that_no_count_holds(small_datasets):
    def shy_after_an_old_busy_slot(observations):
        three_slots_back = observations[:, 5]
        return np.where(three_slots_back == BUSY, 0.1, 0.6)

    late = load_policy(shy_after_an_old_busy_slot)
    teacher = Teacher(late, [THREE.replace(memory=3)], seed=0)
    students = initial_students(teacher)
    clustered = students.pop("clusters of the teacher's memory")
    entropy = total_entropy(clustered.demonstrations.transmit)
    assert clustered.loss < 1.1 * entropy < min(student.loss for student in students.values())


def test_simplifying_drops_a_detail_only_if_it_makes_no_difference():
    goals = [Goal(THREE, Limits.of(THREE))]
    paper = load_policy("enhanced", THREE)
    fussy = paper.replace(transmit=np.where(paper.transmit == 0, 1e-5, paper.transmit))
    simplified = simplify(fussy, goals, np.random.default_rng(0), max_delay=None)
    # The 0.9 after a success is no detail.
    assert set(simplified.transmit[:, 0]) == set(paper.transmit[:, 0])
    assert evaluate(simplified, THREE).d_crit == pytest.approx(evaluate(paper, THREE).d_crit)


def test_tuning_and_rewiring_each_repair_the_papers_protocol():
    goals = [Goal(THREE, Limits.of(THREE))]
    rng = np.random.default_rng(0)
    paper = load_policy("enhanced", THREE)
    wanted = evaluate("enhanced", THREE).c_norm - 0.03
    random = (paper.transmit > 0) & (paper.transmit < 0.8)
    timid = paper.replace(transmit=np.where(random, 0.05, paper.transmit))
    transitions = paper.next.copy()
    transitions[paper.start, 0, SUCCESS] = paper.start  # it forgets that it holds the channel
    forgetful = paper.replace(next=transitions)
    assert max(evaluate(protocol, THREE).c_norm for protocol in (timid, forgetful)) < wanted - 0.1
    for repaired in (tune(timid, goals, 15, rng), rewire(forgetful, goals, rng)):
        assert evaluate(repaired, THREE).c_norm > wanted
