"""What `learn` does only where the number of users varies."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from macmem_agents import Limits
from macmem_agents.goals import Goal
from macmem_agents.learner.collector import Collector
from macmem_agents.learner.hyperparameters import DEFAULT_HYPERPARAMETERS
from macmem_agents.learner.screening import Screener
from macmem_agents.learner.selection import Selection
from macmem_agents.learner.tasks import Task
from macmem_env import FAILURE, SUCCESS, Scenario, build_protocol, load_policy
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import SimulationPlan
from macmem_env.simulation.safety import quick_fairness
from support import random_lstm

THREE = Scenario(n_users=3)


def task_of(sizes, max_users=0, **fields):
    limits = Limits(d_crit=1, f_norm=0.1, access_delay=99)
    return Task(Goal(Scenario(n_users=sizes[0], **fields), limits), sizes, max_users)


def two_classes(humbled):
    """Aloha with 0.3, but with `humbled` for a user whose first packet failed."""

    def advance(state, critical, feedback):
        return feedback if state is None and feedback in (SUCCESS, FAILURE) else state

    def transmit(state, critical):
        if critical:
            return 1.0
        return humbled if state == FAILURE else 0.3

    return build_protocol("classes", None, transmit, advance)


@pytest.mark.parametrize(
    ("sizes", "max_users", "crowds"),
    [(range(4, 7), 50, range(7, 13)), (range(4, 7), 8, [7, 8]), (range(4, 7), 6, []),
     (range(4, 5), 50, [])],
)  # fmt: skip
def test_a_fifth_of_the_episodes_have_more_users_within_the_runs_range(sizes, max_users, crowds):
    task = task_of(sizes, max_users)
    rng = np.random.default_rng(0)
    drawn = Counter(task.draw_scenario(rng).n_users for _ in range(500))
    assert set(drawn) == {*sizes, *crowds}
    crowded_fraction = sum(drawn[size] for size in crowds) / 500
    assert crowded_fraction == pytest.approx(0.2 if crowds else 0, abs=0.05)


@pytest.mark.parametrize(("n_users", "moves"), [(6, True), (7, False)])
def test_those_episodes_move_no_price(n_users, moves):
    task = task_of(range(4, 7), max_users=50)
    first = task.controller.state.delay_price
    task.observe_tallies(n_users, live=np.array([5000, 1000, 0, 0, 0, 0.0]), quiet=None)
    assert (task.controller.state.delay_price > first) == moves


@pytest.mark.parametrize(
    ("sizes", "short", "fields", "rollouts"),
    [
        (range(4, 7), False, {}, 64),
        (range(4, 7), True, {}, 8),
        (range(4, 5), False, {}, 8),
        (range(4, 7), False, {"groups": [{"policy": "aloha", "users": 1}]}, 8),
    ],
)
def test_a_long_compiled_episode_skips_seven_rollouts_in_eight(sizes, short, fields, rollouts):
    hyperparameters = replace(
        DEFAULT_HYPERPARAMETERS,
        quiet_probability=0,
        scramble_probability=0,
        short_episode_rounds=200,
    )
    task = task_of(sizes, critical_rate=0, **fields)  # so that the clock counts every slot
    collector = Collector(
        task, hyperparameters, np.random.default_rng(0), n_agents=12, short_episodes=short
    )
    lstm = random_lstm(np.random.default_rng(0))
    assert all(len(collector.collect(lstm).codes) == 64 for _ in range(8))
    assert set(collector._networks.simulator.records.networks["clock"]) == {64 * rollouts}


@pytest.mark.parametrize(("humbled", "missed"), [(0.3, []), (0.1, ["share_lasting with 4 users"])])
def test_a_lasting_bias_is_looked_for_at_the_other_sizes_of_a_range(humbled, missed):
    task = Task(Goal(THREE, Limits.of(THREE)), range(3, 6))
    selection = Selection([task], EvaluationOptions())
    assert list(selection._find_bias(task, two_classes(humbled))) == missed


def test_quick_fairness_gives_alohas_throughput_and_sees_two_classes():
    fair, unfair = (
        quick_fairness(SimulationPlan(two_classes(p), THREE, EvaluationOptions(live=True)))
        for p in (0.3, 0.1)
    )
    assert fair["c_norm"] == pytest.approx(3 * 0.3 * 0.7**2, abs=0.005)
    assert fair["share_lasting"] > 0.95 and unfair["share_lasting"] < 0.7


def test_the_screener_keeps_what_is_ahead_and_even_at_every_size_until_it_is_asked():
    screener = Screener(
        [Task(Goal(THREE, Limits.of(THREE)), range(3, 11))], interval=10, seed=0, threads=2
    )
    good = load_policy("healing-queue")
    slow = load_policy("aloha:p=0.3")
    ring_of_three = load_policy("ppo-turns", THREE)  # which shuts further users out
    assert screener.choose(1, slow) == (1, slow)
    for steps, policy in enumerate([slow, good, ring_of_three], 2):
        screener.screen(steps, policy)
    assert screener.choose(5, slow) == (3, good)
    screener.reset(5)
    screener.screen(6, slow)
    assert not screener.is_due(15) and screener.is_due(16)
    assert screener.choose(7, good) == (7, good)


def test_no_screening_is_due_where_there_is_one_size():
    assert not Screener([task_of(range(4, 5))], interval=10, seed=0, threads=2).is_due(10**9)


@pytest.mark.parametrize(("clearance", "sizes"), [(1, [9, 11, 13]), (1.15, [12, 14])])
def test_nearby_sizes_are_spaced_and_keep_clear_of_the_judged_one(clearance, sizes):
    task = Task(Goal(Scenario(), Limits(d_crit=1, f_norm=0.1, access_delay=99)), range(9, 15))
    assert [scenario.n_users for scenario in task.nearby_scenarios(1.1, clearance)] == sizes
