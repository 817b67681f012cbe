"""What `learn` does only where the number of users varies."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from macmem_agents import Limits
from macmem_agents.goals import Goal
from macmem_agents.learner.arena import Arena
from macmem_agents.learner.recipe import RECIPE
from macmem_agents.learner.scouting import Scout
from macmem_agents.learner.selection import Selection
from macmem_agents.learner.tasks import Task
from macmem_env import FAILURE, SUCCESS, Scenario, build_protocol, load_policy
from macmem_env.simulation.options import EvaluationOptions
from macmem_env.simulation.plan import SimulationPlan
from macmem_env.simulation.safety import quick_fairness
from support import random_lstm

THREE = Scenario(n_users=3)


def task_of(sizes, most=0, **fields):
    limits = Limits(d_crit=1, f_norm=0.1, access_delay=99)
    return Task(Goal(Scenario(n_users=sizes[0], **fields), limits), sizes, most)


def two_classes(humbled):
    """Aloha with 0.3, but with `humbled` for a user whose first packet failed."""

    def advance(state, critical, heard):
        return heard if state is None and heard in (SUCCESS, FAILURE) else state

    def transmit(state, critical):
        return 1.0 if critical else humbled if state == FAILURE else 0.3

    return build_protocol("classes", None, transmit, advance)


@pytest.mark.parametrize(
    ("sizes", "most", "crowds"),
    [(range(4, 7), 50, range(7, 13)), (range(4, 7), 8, [7, 8]), (range(4, 7), 6, []),
     (range(4, 5), 50, [])],
)  # fmt: skip
def test_a_fifth_of_the_episodes_have_more_users_within_the_runs_range(sizes, most, crowds):
    task = task_of(sizes, most)
    rng = np.random.default_rng(0)
    drawn = Counter(task.drawn(rng).n_users for _ in range(500))
    assert set(drawn) == {*sizes, *crowds}
    assert sum(drawn[size] for size in crowds) / 500 == pytest.approx(0.2 * bool(crowds), abs=0.05)


@pytest.mark.parametrize(("n_users", "moves"), [(6, True), (7, False)])
def test_those_episodes_move_no_price(n_users, moves):
    task = task_of(range(4, 7), 50)
    first = task.steering.delay_price
    task.note(n_users, np.array([5000, 1000, 0, 0, 0, 0.0]), None)
    assert (task.steering.delay_price > first) == moves


@pytest.mark.parametrize(
    ("sizes", "short", "fields", "stretches"),
    [
        (range(4, 7), False, {}, 64),
        (range(4, 7), True, {}, 8),
        (range(4, 5), False, {}, 8),
        (range(4, 7), False, {"groups": [{"policy": "aloha", "users": 1}]}, 8),
    ],
)
def test_a_long_compiled_episode_skips_seven_stretches_in_eight(sizes, short, fields, stretches):
    recipe = replace(RECIPE, quiet_share=0, scrambled_share=0, short_rounds=200)
    task = task_of(sizes, critical_rate=0, **fields)  # so that the clock counts every slot
    arena = Arena(task, recipe, 12, short, np.random.default_rng(0))
    network = random_lstm(np.random.default_rng(0))
    assert all(len(arena.play(network).codes) == 64 for _ in range(8))
    assert set(arena._simulator.records.networks["clock"]) == {64 * stretches}


@pytest.mark.parametrize(("humbled", "missed"), [(0.3, []), (0.1, ["share_lasting with 4 users"])])
def test_a_lasting_bias_is_looked_for_at_the_other_sizes_of_a_range(humbled, missed):
    task = Task(Goal(THREE, Limits.of(THREE)), range(3, 6))
    assert (
        list(Selection([task], EvaluationOptions())._bias_nearby(task, two_classes(humbled)))
        == missed
    )


def test_a_glance_gives_alohas_throughput_and_sees_two_classes():
    fair, unfair = (
        quick_fairness(SimulationPlan(two_classes(p), THREE, EvaluationOptions(live=True)))
        for p in (0.3, 0.1)
    )
    assert fair["c_norm"] == pytest.approx(3 * 0.3 * 0.7**2, abs=0.005)
    assert fair["share_lasting"] > 0.95 and unfair["share_lasting"] < 0.7


def test_the_scout_keeps_what_is_ahead_and_even_at_every_size_until_it_is_asked():
    scout = Scout([Task(Goal(THREE, Limits.of(THREE)), range(3, 11))], 10, 0, 2)
    good = load_policy("healing-queue")
    slow = load_policy("aloha:p=0.3")
    ring_of_three = load_policy("ppo-turns", THREE)  # which shuts further users out
    assert scout.choose(1, slow) == (1, slow)
    for steps, policy in enumerate([slow, good, ring_of_three], 2):
        scout.look(steps, policy)
    assert scout.choose(5, slow) == (3, good)
    scout.start(5)
    scout.look(6, slow)
    assert not scout.is_due(15) and scout.is_due(16)
    assert scout.choose(7, good) == (7, good)


def test_the_scout_never_looks_where_there_is_one_size():
    assert not Scout([task_of(range(4, 5))], 10, 0, 2).is_due(10**9)


@pytest.mark.parametrize(("clear", "sizes"), [(1, [9, 11, 13]), (1.15, [12, 14])])
def test_nearby_sizes_are_spaced_and_keep_clear_of_the_judged_one(clear, sizes):
    task = Task(Goal(Scenario(), Limits(d_crit=1, f_norm=0.1, access_delay=99)), range(9, 15))
    assert [one.n_users for one in task.nearby(1.1, clear)] == sizes
