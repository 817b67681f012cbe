"""The parts of `learn`: its compiled passes against torch's own, its shaping, and its tasks."""

import numpy as np
import pytest
import torch
from scipy.special import expit

from macmem_agents import Limits
from macmem_agents.goals import Assessment, Goal
from macmem_agents.learner import shaping
from macmem_agents.learner.collector import Collector
from macmem_agents.learner.hyperparameters import DEFAULT_HYPERPARAMETERS
from macmem_agents.learner.model import ActorCritic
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
from macmem_env.policies.lstm.encoding import InputEncoding
from macmem_env.simulation.lstm import LSTMSimulator, Rollout
from macmem_env.simulation.options import EvaluationOptions
from support import random_lstm


def torch_lstm_outputs(input_weights, recurrent_weights, inputs, memory):
    """The outputs of torch's own LSTM, in double precision."""
    lstm = torch.nn.LSTM(len(input_weights), len(recurrent_weights), bias=False).double()
    weights = {"weight_ih_l0": input_weights.T, "weight_hh_l0": recurrent_weights.T}
    return torch.func.functional_call(lstm, weights, (inputs, memory[None].chunk(2, dim=2)))[0]


def test_the_compiled_lstm_agrees_with_torch_along_long_rollouts():
    rng = np.random.default_rng(0)
    lstm = random_lstm(rng, spread=0.25)
    rollout = LSTMSimulator(lstm, Scenario(n_users=5), 1, rng).record(20_000, lstm)

    weights = {name: torch.tensor(tensor).double() for name, tensor in lstm.tensors.items()}
    inputs = torch.eye(16).double()[rollout.codes.astype(int)]
    outputs = torch_lstm_outputs(
        weights["gates.by_code"], weights["gates.by_output"], inputs, torch.zeros(5, 64).double()
    )
    hidden = (inputs @ weights["hidden.by_code"] + outputs @ weights["hidden.by_output"]).relu()
    logits = hidden @ weights["result.by_hidden"].T + inputs @ weights["result.by_code"]

    assert rollout.types.any() and rollout.logits.std() > 0.1
    assert np.abs(expit(rollout.logits) - logits.sigmoid().numpy()).max() < 1e-4


@pytest.mark.parametrize(
    ("units", "users", "fields"),
    [(32, 70, {}), (64, 3, {"arrival_rate": 0.1, "observe_queue": True})],
)
def test_the_gradients_are_those_of_torchs_autograd(units, users, fields):
    rng = np.random.default_rng(1)
    encoding = InputEncoding.of(Scenario(**fields))
    model = ActorCritic(encoding, units, rng, threads=2)
    shapes = [
        (24, users, encoding.n_extras),
        (24, users, len(shaping.CRITIC_INPUTS)),
        (users, 2 * units),
    ]
    floats = [rng.normal(size=shape).astype(np.float32) for shape in shapes]
    codes = rng.integers(16, size=(24, users))
    heads = model(codes, *floats)
    head_gradients = [torch.tensor(rng.normal(size=head.shape)).float() for head in heads]
    (gradient,) = torch.autograd.grad(heads, model.vector, head_gradients)

    vector = model.vector.detach().double().requires_grad_()
    weights = model.core.split_weights(vector)
    one_hot = torch.eye(16).double()[codes]
    extras, critic_inputs, memory = (torch.tensor(array).double() for array in floats)

    def input_weights(layer):
        by_code = weights[f"{layer}.by_code"] + weights[f"{layer}.bias"]
        return torch.cat([by_code, weights[f"{layer}.by_extra"]])

    def torch_head(name, further_inputs):
        from_inputs = torch.cat([one_hot, further_inputs], dim=2) @ input_weights(name)
        hidden = (from_inputs + outputs @ weights[f"{name}.by_output"]).relu()
        return hidden @ weights[f"{name}.by_hidden"].T + one_hot @ weights[f"{name}.direct"]

    inputs = torch.cat([one_hot, extras], dim=2)
    outputs = torch_lstm_outputs(input_weights("gates"), weights["gates.by_output"], inputs, memory)
    expected = torch_head("actor", extras), torch_head("critic", critic_inputs)
    torch.testing.assert_close([head.double() for head in heads], expected, rtol=0, atol=1e-5)
    head_gradients = [tensor.double() for tensor in head_gradients]
    (expected_gradient,) = torch.autograd.grad(expected, vector, head_gradients)
    torch.testing.assert_close(gradient.double(), expected_gradient, rtol=1e-4, atol=1e-4)


def shape_timeline(*users, rewards, channels=None, **params):
    """Shape a timeline, which has a line for each user.

    `rewards` has the unshaped reward of each kind of cell. `channels` has a line for each user too,
    with a digit for its channel before the first slot, and then one for each cell.
    """
    cells = np.array([list(user) for user in users]).T[:, None]  # (slots, 1 network, users)
    channels = channels or ["1" * (len(cells) + 1)] * len(users)
    tuned_to = np.array([list(map(int, digits)) for digits in channels]).T[:, None]
    rollout = Rollout(
        codes=np.zeros(cells[:, 0].shape, np.uint8),
        extras=np.zeros((*cells[:, 0].shape, 0), np.float32),
        logits=np.zeros((*cells[:, 0].shape, 1), np.float32),
        types=np.isin(cells, list("CX!")).astype(np.int8),
        ready=np.ones(cells.shape, bool),
        tunings=(tuned_to[:-1] - 1).astype(np.uint8),
        choices=(np.isin(cells, list("#xCX")) * tuned_to[1:]).astype(np.int8),
        actions=(np.isin(cells, list("#xCX")) * tuned_to[1:]).astype(np.int8),
        rewards=np.ascontiguousarray(np.vectorize(rewards.get)(cells, 0.0), np.float32),
        won=np.isin(cells, list("#C")),
    )
    defaults = {"fair_streak": 10, "max_streak": 10, "delay_price": 8, "long_delay": 1e30}
    return shaping.shape_rewards(
        Rollout._make(map(np.ascontiguousarray, rollout)),
        shaping.initial_user_stats(Scenario(n_users=len(users)), n_networks=1),
        shaping.ShapingParams(**defaults | params),
        n_channels=tuned_to.max(),
    )


def test_each_channel_is_shaped_by_itself_and_a_hop_by_what_it_does_to_the_split():
    beside = shape_timeline(
        "CCC", ".x.", "###", channels=["1111", "1111", "2222"], rewards={"#": 1.0, "x": -3.0}
    )
    assert beside.rewards[1:].T.tolist() == [[0, 0], [-24, 0], [1, 1]]
    assert beside.tallies[[shaping.SUCCESSES, shaping.NORMAL]].tolist() == [0, 0]

    # From three users and one to two and two, and back again.
    hop = {"channels": ["121", "111", "111", "222"], "rewards": {}, "seniority_weight": 0}
    normal = shape_timeline("##", "..", "..", "..", **hop)
    assert normal.rewards[:, 0].tolist() == [8, -8]
    assert normal.tallies[[shaping.SUCCESSES, shaping.NORMAL]].tolist() == [2, 4]
    critical = shape_timeline("CC", "..", "..", "..", **hop)
    assert critical.rewards[:, 0].tolist() == [0, -8]


def test_only_the_slots_that_a_user_could_have_left_free_have_the_price_of_delay():
    shaped = shape_timeline(".xx..", ".XX!C", rewards={"x": -3.0, "!": -3.0}, delay_price=8)
    assert shaped.rewards.T.tolist() == [[0, 0, -24, 0, 0], [0, 0, 0, -24, 0]]
    assert shaped.tallies[[shaping.LOST, shaping.MESSAGES, shaping.NORMAL]].tolist() == [3, 1, 1]


def test_a_message_that_waits_is_penalised_more_and_more_up_to_a_limit():
    shaped = shape_timeline("CCCCCC", "!!!!!!", rewards={}, delay_price=10, long_delay=1)
    assert shaped.rewards.T.tolist() == [[0] * 6, [0, -4, -16, -36, -36, -36]]


def test_critic_inputs_and_auxiliary_targets_are_in_the_order_of_their_names():
    shaped = shape_timeline("##x", "..x", "..X", rewards={})
    inputs = dict(zip(shaping.CRITIC_INPUTS, shaped.critic_inputs[2, 0].tolist(), strict=True))
    assert inputs == pytest.approx(
        {
            "others send": 1,
            "two others send": 1,
            "another is critical": 1,
            "seniority": 1 / 3,
            "wait": 0,
            "streak": 0.2,
            "size": np.log(3) / 4.3,
            "price": np.log(3),
        }
    )
    targets = [inputs[name] for name in shaping.AUXILIARY_TARGETS]
    assert shaped.auxiliary_targets[2, 0].tolist() == targets


def test_a_turn_is_worth_more_after_a_wait_and_less_at_its_end():
    timeline = "##.##.###.#....", ".............##"
    rewards = shape_timeline(*timeline, rewards={"#": 1.0}, fair_streak=2, max_streak=1.75).rewards
    assert rewards[13, 1] > rewards[0, 0] > rewards[3, 0] > rewards[10, 0]
    assert rewards[[7, 8], 0].tolist() == [0.25, -2]  # its last success, and one too many


def test_the_tallies_of_shaping_are_those_of_the_simulator():
    scenario = load_scenario("TwoCritical-v0", n_users=3, critical_rate=0.02)
    lstm = random_lstm(np.random.default_rng(2))
    simulator = LSTMSimulator(lstm, scenario, 20, np.random.default_rng(0))
    rollout = simulator.record(500, lstm)
    user_stats = shaping.initial_user_stats(scenario, n_networks=20)
    params = shaping.ShapingParams(fair_streak=10, max_streak=10, delay_price=1, long_delay=10)
    tallies = shaping.shape_rewards(rollout, user_stats, params, scenario.n_channels).tallies

    names = ("lost_slots", "messages", "repeats", "followed_successes", "successes", "normal_slots")
    # A user's message that follows its last without a gap is taken for the same.
    assert tallies == pytest.approx([simulator.totals()[name].sum() for name in names], rel=0.02)


def default_task(limits=None):
    return Task(Goal(Scenario(), limits or Limits.of(Scenario())), range(10, 11))


def standing_with(missed=None, objective_value=0, **metrics):
    """The standing of a policy that has Aloha's metrics, but for those that are given."""
    values = evaluate("aloha").figures() | metrics
    return Assessment(Metrics.of(values, method="exact"), missed or {}, objective_value)


def test_each_task_moves_its_own_price():
    late = default_task()
    prompt = default_task()
    first_price = late.controller.state.delay_price
    for _ in range(10):
        for task, lost_slots in ((late, 1200), (prompt, 700)):
            task.observe_tallies(10, live=np.array([lost_slots, 1000, 0, 0, 0, 0.0]), quiet=None)
    assert late.controller.state.delay_price > 1.3 * first_price
    assert prompt.controller.state.delay_price == first_price


@pytest.mark.parametrize(
    ("missed", "floor"),
    [
        ({"live d_crit": 0.1}, 8 * 1.3),
        ({"d_crit_2": 0.1}, 8 * 1.3),
        ({"delay_tail": 0.1}, 8 * 1.3),
        ({"live d_crit": -0.1}, 8),
        ({"wait_tail": 0.1, "share_lasting with 9 users": 0.1}, 8),
    ],
)
def test_an_evaluation_raises_the_price_only_if_messages_were_seen_to_be_late(missed, floor):
    controller = default_task().controller
    controller.observe_evaluation(
        Assessment(evaluate("enhanced"), missed, objective_value=0), progress=0
    )
    assert controller.state.price_floor == pytest.approx(floor)


@pytest.mark.parametrize(("wait", "least", "most"), [(60, 2.4, 2.6), (20, 1, 1), (np.inf, 1, 1)])
def test_long_waits_ask_for_streaks_that_are_shorter_than_the_present_ones(wait, least, most):
    controller = default_task(Limits(d_crit=1, f_norm=0.1, access_delay=50)).controller
    controller.observe_evaluation(standing_with(f_norm=0.2, access_delay=wait), progress=0.5)
    assert least <= controller.state.f_norm_margin <= most  # twice the limit, times 60 / 50
    assert 10 / most <= controller.state.max_streak <= 10 / least


@pytest.mark.parametrize(("c_norm", "shortened"), [(0.56, False), (0.85, True)])
def test_a_shared_policy_gets_shorter_streaks_only_where_it_leads_the_reference(c_norm, shortened):
    controller = default_task(Limits(d_crit=1, f_norm=0.1, access_delay=50)).controller
    assessment = standing_with(c_norm=c_norm, f_norm=0.1, access_delay=60)
    controller.observe_evaluation(assessment, progress=0.5, is_shared=True)
    assert (controller.state.max_streak < 10) == shortened


def test_where_only_a_cold_start_counts_half_of_the_episodes_are_that_and_streaks_are_shorter():
    scenario = load_scenario("PaperRounds-v0")
    task = Task(Goal(scenario, Limits(d_crit=1, f_norm=0.1, access_delay=99)), range(10, 11))
    rng = np.random.default_rng(0)
    collector = Collector(task, DEFAULT_HYPERPARAMETERS, rng, n_agents=20, short_episodes=True)
    lstm = random_lstm(np.random.default_rng(0))
    assert [collector.collect(lstm).initial_memory.any() for _ in range(10)] == [False, True] * 5
    assert task.controller.params().max_streak == pytest.approx(10 * 100 / 105)


@pytest.mark.parametrize(
    "users", ["3-50", "2 \u2013 9", "7", "1..2", np.int64(4), (4, 400), range(5, 8)]
)
def test_a_range_is_split_without_gap_among_sizes_that_include_its_ends(users):
    settings = LearningSettings(users=users)
    fewest, most = settings.users
    requested = [Scenario(capture=0.1)]
    sizes = [scenario.n_users for scenario in settings.expanded(requested)]
    bands = settings.episode_sizes(requested)
    assert [size for band in bands for size in band] == list(range(fewest, most + 1))
    assert all(size in band for size, band in zip(sizes, bands, strict=True))
    assert (sizes[0], sizes[-1]) == (fewest, most) and len(sizes) <= 8


def test_the_suites_tasks_are_added_once():
    tasks = LearningSettings(users="3-50", suite=True).expanded([Scenario(memory=1)])
    assert [scenario.n_users for scenario in tasks[:6]] == [3, 6, 12, 25, 50, 3] and len(
        tasks
    ) == 13
    assert len(LearningSettings(users="3-50", suite=True).expanded([Scenario()])) == 11


def test_the_suites_tasks_draw_from_the_band_of_their_size_if_there_is_one():
    sizes = LearningSettings(users="8-16", suite=True).episode_sizes([Scenario()])
    assert sizes[:5] == [range(8, 12), range(12, 17), range(3, 4), range(8, 12), range(50, 51)]
    assert set(sizes[5:]) == {range(8, 12)}


def test_a_turn_out_of_order_is_worth_less_where_the_size_varies():
    goal = Goal(Scenario(), Limits(d_crit=1, f_norm=0.1, access_delay=99))

    def loss(sizes):
        params = Task(goal, sizes).controller.params()._asdict()
        rewards = shape_timeline("#.#", "...", rewards={"#": 1.0}, **params).rewards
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
        ({"features": True}, "plain observations"),
        ({"max_delay": 5}, "no bound"),
    ],
)
def test_settings_that_cannot_hold_are_refused(settings, cause):
    with pytest.raises(MacMemError, match=cause):
        LearningSettings(**settings)


def test_a_checkpoint_that_wins_ranks_above_one_that_is_only_inside_more_limits():
    goals = [Goal(scenario, Limits.of(scenario)) for scenario in (Scenario(), Scenario(n_users=3))]
    selection = Selection([Task(goal, range(3, 11)) for goal in goals], EvaluationOptions())
    behind = standing_with(c_norm=0.8, objective_value=0.8)
    ahead = standing_with(c_norm=0.81, objective_value=0.81)
    unsafe = standing_with(c_norm=0.9, objective_value=0.9, missed={"wait_tail": 0.1})
    for steps, assessments in enumerate([(behind, behind), (ahead, unsafe), (unsafe, unsafe)]):
        selection.candidates.append(Candidate(steps, None, assessments))
    assert selection.best.steps == 1


def test_the_weights_depend_on_the_seed_and_not_on_the_threads():
    def weights(seed, threads):
        goal = Goal(Scenario(n_users=4), Limits(d_crit=1, f_norm=0.1, access_delay=99))
        trainer = Trainer(
            [Task(goal, range(3, 7))], DEFAULT_HYPERPARAMETERS, units=32, seed=seed, threads=threads
        )
        for _ in range(6):
            trainer.run_iteration(progress=0)
        return trainer.model.vector

    first = weights(seed=1, threads=1)
    assert torch.equal(first, weights(seed=1, threads=2))
    assert not torch.equal(first, weights(seed=2, threads=1))
