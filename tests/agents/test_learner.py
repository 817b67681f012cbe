"""The parts of `learn`: its compiled passes against torch's own, its pay, and its tasks."""

import numpy as np
import pytest
import torch
from scipy.special import expit

from macmem_agents import Limits
from macmem_agents.goals import Goal, Standing
from macmem_agents.learner import pay
from macmem_agents.learner.arena import Arena
from macmem_agents.learner.model import ActorCritic
from macmem_agents.learner.recipe import RECIPE
from macmem_agents.learner.selection import Candidate, Selection
from macmem_agents.learner.settings import LearningSettings
from macmem_agents.learner.tasks import Task
from macmem_agents.learner.trainer import Trainer
from macmem_env import (
    MacMemError,
    Metrics,
    Scenario,
    evaluate,
    load_scenario,
)
from macmem_env.policies.lstm.reading import InputEncoding
from macmem_env.simulation.lstm import LSTMSimulator, Rollout
from macmem_env.simulation.options import EvaluationOptions
from support import random_lstm


def in_torch(by_input, by_output, inputs, memory):
    """The outputs of torch's own LSTM, in double precision."""
    lstm = torch.nn.LSTM(len(by_input), len(by_output), bias=False).double()
    weights = {"weight_ih_l0": by_input.T, "weight_hh_l0": by_output.T}
    return torch.func.functional_call(lstm, weights, (inputs, memory[None].chunk(2, 2)))[0]


def test_the_compiled_network_agrees_with_torch_along_long_traces():
    rng = np.random.default_rng(0)
    scenario = Scenario(n_users=5)
    network = random_lstm(rng, spread=0.25)
    trace = LSTMSimulator(network, scenario, 1, rng).record(20_000, network)
    own = {name: torch.tensor(tensor).double() for name, tensor in network.tensors.items()}
    inputs = torch.eye(16).double()[trace.codes.astype(int)]
    outputs = in_torch(
        own["gates.by_code"], own["gates.by_output"], inputs, torch.zeros(5, 64).double()
    )
    hidden = (inputs @ own["hidden.by_code"] + outputs @ own["hidden.by_output"]).relu()
    log_odds = hidden @ own["result.by_hidden"].T + inputs @ own["result.by_code"]
    assert trace.types.any() and trace.log_odds.std() > 0.1
    assert np.abs(expit(trace.log_odds) - log_odds.sigmoid().numpy()).max() < 1e-4


@pytest.mark.parametrize(("units", "users", "queue"), [(32, 70, False), (64, 3, True)])
def test_the_gradients_are_those_of_torchs_autograd(units, users, queue):
    rng = np.random.default_rng(1)
    reading = InputEncoding.of(
        Scenario(**{"arrival_rate": 0.1, "observe_queue": True} if queue else {})
    )
    model = ActorCritic(reading, units, rng, threads=2)
    shapes = (24, users, reading.n_extras), (24, users, len(pay.HINTS)), (users, 2 * units)
    floats = [rng.normal(size=shape).astype(np.float32) for shape in shapes]
    read = rng.integers(16, size=(24, users))
    found = model(read, *floats)
    slopes = [torch.tensor(rng.normal(size=one.shape)).float() for one in found]
    (gradient,) = torch.autograd.grad(found, model.vector, slopes)

    vector = model.vector.detach().double().requires_grad_()
    own = model.core.named(vector)
    codes = torch.eye(16).double()[read]
    extras, hints, memory = (torch.tensor(one).double() for one in floats)

    def by_input(layer):
        return torch.cat([own[f"{layer}.by_code"] + own[f"{layer}.bias"], own[f"{layer}.by_extra"]])

    def head(name, more):
        hidden = torch.cat([codes, more], 2) @ by_input(name) + outputs @ own[f"{name}.by_output"]
        return hidden.relu() @ own[f"{name}.by_hidden"].T + codes @ own[f"{name}.direct"]

    inputs = torch.cat([codes, extras], 2)
    outputs = in_torch(by_input("gates"), own["gates.by_output"], inputs, memory)
    expected = head("actor", extras), head("critic", hints)
    torch.testing.assert_close([one.double() for one in found], expected, rtol=0, atol=1e-5)
    (wanted,) = torch.autograd.grad(expected, vector, [one.double() for one in slopes])
    torch.testing.assert_close(gradient.double(), wanted, rtol=1e-4, atol=1e-4)


def paid_for(*users, own, channels=None, **terms):
    """From a timeline, and the own reward of each of its cells. `channels` has a digit for each
    user before the first slot, and then for each cell."""
    cells = np.array([list(user) for user in users]).T[:, None]
    won = np.isin(cells, list("#C"))
    on = np.array([list(map(int, x)) for x in channels or ["1" * (len(cells) + 1)] * len(users)])
    on = on.T[:, None]
    won = won[:, :, None] & (on[1:, :, None] == 1 + np.arange(on.max())[:, None])
    trace = Rollout(
        codes=np.zeros(cells[:, 0].shape, np.uint8),
        extras=np.zeros((*cells[:, 0].shape, 0), np.float32),
        log_odds=np.zeros((*cells[:, 0].shape, 1), np.float32),
        types=np.isin(cells, list("CX!")).astype(np.int8),
        ready=np.ones(cells.shape, bool),
        tunings=(on[:-1] - 1).astype(np.uint8),
        actions=(np.isin(cells, list("#xCX")) * on[1:]).astype(np.int8),
        rewards=np.ascontiguousarray(np.vectorize(own.get)(cells, 0.0), np.float32),
        winners=np.where(won.any(3), won.argmax(3), -1).astype(np.int32),
    )
    accounts = pay.blank_accounts(Scenario(n_users=len(users)), 1)
    return pay.pay(
        Rollout._make(map(np.ascontiguousarray, trace)),
        accounts,
        pay.Terms(**{"long_delay": 1e30} | terms),
    )


def test_each_channel_is_paid_by_itself_and_a_hop_by_what_it_does_to_the_split():
    terms = {"own": {"#": 1.0, "x": -3.0}, "run": 10, "longest_run": 10, "delay_price": 8}
    beside = paid_for("CCC", ".x.", "###", channels=["1111", "1111", "2222"], **terms)
    assert beside.rewards[1:].T.tolist() == [[0, 0], [-24, 0], [1, 1]]
    assert beside.tallies[[pay.SUCCESSES, pay.NORMAL]].tolist() == [0, 0]
    terms |= {"own": {}, "seniority_weight": 0}
    # From three and one to two and two, and back again.
    hopping = paid_for("##", *[".."] * 3, channels=["121", "111", "111", "222"], **terms)
    assert hopping.rewards[:, 0].tolist() == [pay._BALANCE, -pay._BALANCE]
    urgent = paid_for("CC", *[".."] * 3, channels=["121", "111", "111", "222"], **terms)
    assert urgent.rewards[:, 0].tolist() == [0, -pay._BALANCE]
    assert hopping.tallies[[pay.SUCCESSES, pay.NORMAL]].tolist() == [2, 4]


def test_only_the_slots_that_a_user_could_have_left_free_have_the_price_of_delay():
    paid = paid_for(
        ".xx..", ".XX!C", own={"x": -3.0, "!": -3.0}, run=10, longest_run=10, delay_price=8
    )
    assert paid.rewards.T.tolist() == [[0, 0, -24, 0, 0], [0, 0, 0, -24, 0]]
    assert paid.tallies[[pay.LOST, pay.MESSAGES, pay.NORMAL]].tolist() == [3, 1, 1]


def test_a_message_that_waits_is_charged_more_and_more_up_to_a_limit():
    paid = paid_for(
        "CCCCCC", "!!!!!!", own={}, run=10, longest_run=10, delay_price=10, long_delay=1
    )
    assert paid.rewards.T.tolist() == [[0] * 6, [0, -4, -16, -36, -36, -36]]


def test_hints_and_foresights_are_in_the_order_of_their_names():
    paid = paid_for("##x", "..x", "..X", own={}, run=10, longest_run=10, delay_price=8)
    hints = dict(zip(pay.HINTS, paid.hints[2, 0].tolist(), strict=True))
    others = {"others send": 1, "two others send": 1, "another is critical": 1}
    own = {"seniority": 1 / 3, "wait": 0, "run": 0.2, "size": np.log(3) / 4.3, "price": np.log(3)}
    assert hints == pytest.approx(others | own)
    assert paid.foresights[2, 0].tolist() == [hints[name] for name in pay.FORESIGHTS]


def test_a_turn_is_worth_more_after_a_wait_and_less_at_its_end():
    timeline = "##.##.###.#....", ".............##"
    rewards = paid_for(*timeline, own={"#": 1.0}, run=2, longest_run=1.75, delay_price=8).rewards
    assert rewards[13, 1] > rewards[0, 0] > rewards[3, 0] > rewards[10, 0]
    assert rewards[[7, 8], 0].tolist() == [0.25, -2]  # its last success, and one too many


def test_the_tallies_that_steer_are_the_channels_own():
    scenario = load_scenario("TwoCritical-v0", n_users=3, critical_rate=0.02)
    network = random_lstm(np.random.default_rng(2))
    simulator = LSTMSimulator(network, scenario, 20, np.random.default_rng(0))
    trace = simulator.record(500, network)
    accounts = pay.blank_accounts(scenario, 20)
    found = pay.pay(trace, accounts, pay.Terms(10, 10, 1, 10)).tallies
    names = ("lost", "messages", "repeats", "followed", "successes", "normal")
    # A user's message that follows its last without a gap is taken for the same.
    assert found == pytest.approx([simulator.totals()[name].sum() for name in names], rel=0.02)


def test_each_task_moves_its_own_price():
    scenario = Scenario()
    late, prompt = (Task(Goal(scenario, Limits.of(scenario)), range(10, 11)) for _ in "ab")
    first = late.steering.delay_price
    for _ in range(10):
        for task, lost in ((late, 1200), (prompt, 700)):
            task.note(10, np.array([lost, 1000, 0, 0, 0, 0.0]), None)
    assert late.steering.delay_price > 1.3 * first and prompt.steering.delay_price == first


@pytest.mark.parametrize(("excess", "least"), [(0.1, 8 * 1.3), (-0.1, 8)])
def test_an_evaluation_raises_the_price_only_if_messages_were_seen_to_be_late(excess, least):
    task = Task(Goal(Scenario(), Limits.of(Scenario())), range(10, 11))
    task.correct(Standing(evaluate("enhanced"), {"live d_crit": excess}, 0), 0)
    assert task.steering.least_price == pytest.approx(least)


@pytest.mark.parametrize(("wait", "least", "most"), [(60, 2.4, 2.6), (20, 1, 1), (np.inf, 1, 1)])
def test_long_waits_ask_for_runs_that_are_shorter_than_the_present_ones(wait, least, most):
    task = Task(Goal(Scenario(), Limits(d_crit=1, f_norm=0.1, access_delay=50)), range(10, 11))
    figures = evaluate("aloha").figures() | {"f_norm": 0.2, "access_delay": wait}
    task.correct(Standing(Metrics.of(figures, method="exact"), {}, 0), 0.5)
    assert least <= task.steering.run_margin <= most  # twice the limit, times 60 / 50
    assert 10 / most <= task.steering.longest_run <= 10 / least


@pytest.mark.parametrize(("c_norm", "shortened"), [(0.56, False), (0.85, True)])
def test_a_shared_network_gets_shorter_runs_only_where_it_leads_the_reference(c_norm, shortened):
    task = Task(Goal(Scenario(), Limits(d_crit=1, f_norm=0.1, access_delay=50)), range(10, 11))
    figures = evaluate("aloha").figures() | {"c_norm": c_norm, "f_norm": 0.1, "access_delay": 60}
    task.correct(Standing(Metrics.of(figures, method="exact"), {}, 0), 0.5, shared=True)
    assert (task.steering.longest_run < 10) == shortened


def test_where_only_a_cold_start_counts_half_of_the_episodes_are_that_and_runs_are_shorter():
    scenario = load_scenario("PaperRounds-v0")
    task = Task(Goal(scenario, Limits(d_crit=1, f_norm=0.1, access_delay=99)), range(10, 11))
    arena = Arena(task, RECIPE, 20, short=True, rng=np.random.default_rng(0))
    network = random_lstm(np.random.default_rng(0))
    assert [arena.play(network).memory.any() for _ in range(10)] == [False, True] * 5
    assert task.terms().longest_run == pytest.approx(10 * 100 / 105)


@pytest.mark.parametrize(
    "users", ["3-50", "2 \u2013 9", "7", "1..2", np.int64(4), (4, 400), range(5, 8)]
)
def test_a_range_is_split_without_gap_among_sizes_that_include_its_ends(users):
    settings = LearningSettings(users=users)
    (fewest, most) = settings.users
    given = [Scenario(capture=0.1)]
    sizes = [one.n_users for one in settings.expanded(given)]
    bands = settings.sizes_of(given)
    assert [size for band in bands for size in band] == list(range(fewest, most + 1))
    assert all(size in band for size, band in zip(sizes, bands, strict=True))
    assert (sizes[0], sizes[-1]) == (fewest, most) and len(sizes) <= 8


def test_the_suites_tasks_are_added_once():
    tasks = LearningSettings(users="3-50", suite=True).expanded([Scenario(memory=1)])
    assert [one.n_users for one in tasks[:6]] == [3, 6, 12, 25, 50, 3] and len(tasks) == 13
    assert len(LearningSettings(users="3-50", suite=True).expanded([Scenario()])) == 11


def test_the_suites_tasks_draw_from_the_band_of_their_size_if_there_is_one():
    sizes = LearningSettings(users="8-16", suite=True).sizes_of([Scenario()])
    assert sizes[:5] == [range(8, 12), range(12, 17), range(3, 4), range(8, 12), range(50, 51)]
    assert set(sizes[5:]) == {range(8, 12)}


def test_a_turn_out_of_order_is_worth_less_where_the_size_varies():
    goal = Goal(Scenario(), Limits(d_crit=1, f_norm=0.1, access_delay=99))

    def loss(sizes):
        terms = Task(goal, sizes).terms()._asdict()
        rewards = paid_for("#.#", "...", own={"#": 1.0}, **terms).rewards
        return rewards[0, 0] - rewards[2, 0]  # it has waited two thirds as long as the other

    assert [loss(range(10, 11)), loss(range(9, 18))] == pytest.approx([1.5 / 3, 8 / 3])


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"users": "50-3"}, "must rise"),
        ({"users": "many"}, "a range such as 3-50"),
        ({"users": "0-3"}, "users"),
        ({"steps": 9, "minutes": 1}, "not both"),
        ({"units": 20}, "multiple of 32"),
        ({"features": True}, "raw rows"),
        ({"max_delay": 5}, "no bound"),
    ],
)
def test_settings_that_cannot_hold_are_refused(settings, cause):
    with pytest.raises(MacMemError, match=cause):
        LearningSettings(**settings)


def test_a_checkpoint_that_wins_ranks_above_one_that_is_only_inside_more_limits():
    goals = [Goal(one, Limits.of(one)) for one in (Scenario(), Scenario(n_users=3))]
    selection = Selection([Task(goal, range(3, 11)) for goal in goals], EvaluationOptions())

    def standing(c_norm, **missed):
        return Standing(
            Metrics.of(evaluate("aloha").figures() | {"c_norm": c_norm}, method="exact"),
            missed,
            c_norm,
        )

    behind = standing(0.8)
    ahead = standing(0.81)
    unsafe = standing(0.9, wait_tail=0.1)
    for steps, standings in enumerate([(behind, behind), (ahead, unsafe), (unsafe, unsafe)]):
        selection.candidates.append(Candidate(steps, None, standings))
    assert selection.best.steps == 1


def test_the_weights_depend_on_the_seed_and_not_on_the_threads():
    def weights(seed, threads):
        goal = Goal(Scenario(n_users=4), Limits(d_crit=1, f_norm=0.1, access_delay=99))
        trainer = Trainer([Task(goal, range(3, 7))], RECIPE, 32, seed, threads)
        for _ in range(6):
            trainer.advance(0)
        return trainer.model.vector

    first = weights(1, 1)
    assert torch.equal(first, weights(1, 2)) and not torch.equal(first, weights(2, 1))
