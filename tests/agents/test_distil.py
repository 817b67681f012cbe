"""`distil`, on teachers whose smallest form is known."""

import json
from itertools import accumulate, islice

import numpy as np
import pytest
from PIL import Image
from sb3_contrib import RecurrentPPO

from macmem_agents import Limits, distil, distill, make_vec_env
from macmem_agents.distilling import starts
from macmem_agents.distilling.lessons import FRESH, Lessons, Teacher
from macmem_agents.distilling.standard import Standard
from macmem_agents.distilling.student import Student
from macmem_agents.distilling.tidying import tidied
from macmem_agents.distilling.tuning import rewired, tuned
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
    found = macmem("distil", "ppo-turns", "--users", 3, "--out", "small", "--json").json
    assert found["keeps_verdict"] and found["beats_paper"] and found["states"] <= 24
    assert found["c_norm"] == pytest.approx(1 / 1.1, abs=0.01) and found["method"] == "exact"
    student = load_policy(tmp_path / "small")
    assert student.learned and len(student.states) == found["states"]
    assert student.provenance["teacher"]["provenance"] == load_policy("ppo-turns", THREE).provenance
    shown = macmem("show", "small").out
    assert "until 10 successes" in shown and shown.count("\n") < 30

    tried = read_csv(tmp_path / "small" / "sizes.csv")
    (chosen,) = (row for row in tried if row["chosen"] == "True")
    assert int(chosen["states"]) == found["states"] > min(int(row["states"]) for row in tried)
    with Image.open(tmp_path / "small" / "sizes.png") as picture:
        assert picture.width > 600
    again = macmem("distill", "small", "--out", "small")
    assert again.status == 1 and "--overwrite" in again.err and "--resume" not in again.err


class Windowless(Policy):
    """The paper's adaptive protocol, with a memory of its own that also holds noise."""

    feedback = "paper"

    def initial_state(self, n_rows):
        return np.zeros(n_rows, [("heard", int), ("noise", float)])

    def act(self, inputs, state, rng):
        state["heard"], state["noise"] = inputs[:, 1], rng.random(len(state))
        return np.where(inputs[:, 0], 1, np.array([0.3, 0, 0.9, 0.5])[state["heard"]])


def test_a_users_policy_comes_back_as_its_machine_in_two_scenarios(
    short_lessons, brief_simulations
):
    found = distil(Windowless(), [THREE, Scenario(n_users=4, packet_loss=0.1)])
    assert found.states <= 4 and not found.policy.learned
    for one in (found, *found.others):
        paper = evaluate("adaptive:q=0.3,r=0.5", one.scenario)
        assert one.metrics.c_norm == pytest.approx(paper.c_norm, abs=0.01)
    assert {row["scenario"] for row in found.sizes} == {1, 2}


def test_a_limit_that_no_student_meets_is_reported(
    macmem, short_lessons, brief_simulations, tmp_path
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
    assert "d_crit_2" in Standard(reference, [levels], 1).shortfalls(timid)
    deaf = Standard(load_policy("aloha:p=0.33"), [THREE.replace(feedback="ack")], 1)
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


def test_a_recurrent_sb3_model_gives_the_lessons_that_it_would_act_on():
    env = make_vec_env(1, THREE, memory=1, observation="one-hot")
    model = RecurrentPPO("MlpLstmPolicy", env, policy_kwargs={"lstm_hidden_size": 4}, seed=0)
    model.policy.action_net.weight.data *= 300
    policy = load_policy(model, THREE)
    lessons = Teacher(policy, [THREE], 0).lessons(300)
    one_hot = ObservationLayout(env.scenario)
    state = policy.initial_state(1)
    for symbol, level, chance, _ in islice(zip(*lessons, strict=True), 100):
        before, heard = divmod(max(symbol, 0), 4)
        row = one_hot.inputs(np.array([[level, heard, before]]))
        assert policy.act(row, state)[0] == pytest.approx(chance, abs=1e-5)
    assert lessons.chances[:100].std() > 0.005


@pytest.mark.parametrize("variant", ["Priorities-v0", "Churn-v0", "Mixed-v0", "PaperRounds-v0"])
def test_lessons_replay_on_the_teachers_own_states_whoever_drives(variant):
    rng = np.random.default_rng(0)
    scenario = load_scenario(variant)
    teacher = Teacher(random_protocol(rng, n_states=6).replace(start=3), [scenario], 0)
    for driver in (None, load_policy("aloha", scenario)):
        lessons = teacher.lessons(20_000, driver)
        moves = starts.moves_of(teacher.policy, teacher)
        fitted = Student(moves, lessons, teacher.shape[0]).protocol(teacher)
        assert np.sum(lessons.symbols == FRESH) > 3 * scenario.n_agents
        assert fitted.transmit[[3, 1, 2, 0, 4, 5], :2] == pytest.approx(teacher.policy.transmit)


def test_a_wrong_move_is_mended_and_a_copied_state_is_merged():
    """The machine counts symbol 0 up to 2, stays on 1, and starts again on 2."""
    moves = np.array([[1, 0, 3], [2, 1, 3], [2, 2, 0], [1, 3, 0]])  # state 3 is state 0 again
    symbols = np.r_[FRESH, np.random.default_rng(0).integers(3, size=5000)].astype(np.int8)
    counts = accumulate(symbols[1:], lambda n, x: (min(n + 1, 2), n, 0)[x], initial=0)
    chances = np.float32([0.1, 0.5, 0.9])[list(counts)]
    lessons = Lessons(symbols, np.zeros(len(symbols), np.uint8), chances, np.zeros((5001, 0), "f4"))
    entropy = -np.sum(chances * np.log(chances) + (1 - chances) * np.log1p(-chances))
    merged = Student(moves, lessons, 2).merged(1)
    assert len(merged) == 3 and merged.loss == pytest.approx(entropy, rel=1e-4)
    moves[1, 1] = 2
    wrong = Student(moves, lessons, 2)
    assert wrong.loss > 1.05 * entropy
    assert wrong.reaimed().reaimed().loss == pytest.approx(entropy, rel=1e-4)


def test_clusters_follow_a_memory_that_no_count_holds(short_lessons):
    late = load_policy(lambda rows: np.where(rows[:, 5] == BUSY, 0.1, 0.6))  # three slots back
    teacher = Teacher(late, [THREE.replace(memory=3)], 0)
    students = starts.first_students(teacher)
    found = students.pop("clusters of the teacher's memory")
    chances = found.lessons.chances
    entropy = -np.sum(chances * np.log(chances) + (1 - chances) * np.log1p(-chances))
    assert found.loss < 1.1 * entropy < min(one.loss for one in students.values())


def test_tidying_drops_a_detail_only_if_it_makes_no_difference():
    goals = [Goal(THREE, Limits.of(THREE))]
    paper = load_policy("enhanced", THREE)
    fussy = paper.replace(transmit=np.where(paper.transmit == 0, 1e-5, paper.transmit))
    tidy = tidied(fussy, goals, np.random.default_rng(0), None)
    assert {*tidy.transmit[:, 0]} == {*paper.transmit[:, 0]}  # 0.9 after a success is no detail
    assert evaluate(tidy, THREE).d_crit == pytest.approx(evaluate(paper, THREE).d_crit)


def test_tuning_and_rewiring_each_repair_the_papers_protocol():
    goals = [Goal(THREE, Limits.of(THREE))]
    rng = np.random.default_rng(0)
    paper = load_policy("enhanced", THREE)
    wanted = evaluate("enhanced", THREE).c_norm - 0.03
    random = (paper.transmit > 0) & (paper.transmit < 0.8)
    timid = paper.replace(transmit=np.where(random, 0.05, paper.transmit))
    moves = paper.next.copy()
    moves[paper.start, 0, SUCCESS] = paper.start  # it forgets that it holds the channel
    forgetful = paper.replace(next=moves)
    assert max(evaluate(one, THREE).c_norm for one in (timid, forgetful)) < wanted - 0.1
    for repaired in (tuned(timid, goals, 15, rng), rewired(forgetful, goals, rng)):
        assert evaluate(repaired, THREE).c_norm > wanted
