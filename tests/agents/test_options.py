"""Training options combine, or are refused before any work."""

import inspect

import numpy as np
import pytest

from macmem import Limits, MacMemError, Scenario, evaluate, learn, load_policy, synthesize, train
from macmem_agents import curriculum
from macmem_agents.settings import TrainingSettings

TRACE = 3 * (np.random.default_rng(0).random((500, 5)) < 0.002)
SIZES = [{"n_users": 2}, {"n_users": 3}]
pytestmark = pytest.mark.usefixtures("brief_simulations")


def replay(slot, rng):
    return TRACE[slot.time[:, 0] % 500]


def late_at_user_4(slot, rng):
    messages = 0 * slot.time
    if slot.time[0, 0] == 700:
        messages[:, 4] = 3
    return messages


def at_any_size(slot, rng):
    return 3 * (rng.random(slot.time.shape) < 0.0005)


def test_a_curriculum_shrinks_only_what_runs_at_any_size():
    def sizes(**fields):
        return [stage.n_users for stage in curriculum.smaller_scenarios(Scenario(**fields))]

    assert sizes(traffic=at_any_size) == sizes() == [3, 4, 5, 7, 9]
    assert sizes(traffic=late_at_user_4) == sizes(n_users=5, traffic=replay) == []
    assert sizes(reward=lambda slot, rng: slot.delivered * np.arange(10)) == []


def test_features_are_learned_on_a_recorded_trace():
    scenario = Scenario(n_users=5, traffic=replay, max_critical=2)
    result = train(scenario, features=True, steps=40_000)
    assert result.scenario.traffic is replay and result.metrics.d_crit < 2  # from 30 at the start


@pytest.mark.parametrize("scenario", [{"n_users": 4}, SIZES])
def test_a_central_critic_combines_with_features_sizes_and_a_bound(tmp_path, scenario):
    result = train(
        scenario, tmp_path, features=True, central_critic=True, max_delay=5, steps=40_000
    )
    assert result.metrics.c_norm > 0.5 and result.metrics.d_max <= 5
    saved = load_policy(tmp_path / "model.zip", result.scenario)
    assert evaluate(saved, result.scenario, method="simulate", slots=200_000).c_norm > 0.5


@pytest.mark.parametrize(
    ("job", "scenario", "settings", "cause"),
    [
        (
            train,
            {"arrival_rate": 0.1, "observe_queue": True},
            {"central_critic": True},
            "central_critic",
        ),
        (train, {"observation": "one-hot"}, {"central_critic": True}, "central_critic"),
        (train, SIZES, {"algorithm": "recurrent", "features": True}, "depend on N"),
        (
            train,
            [size | {"counters": True} for size in SIZES],
            {"algorithm": "recurrent"},
            "depend on N",
        ),
        (
            learn,
            {"n_users": 5, "traffic": replay},
            {"users": "3-5"},
            "users: its custom traffic.*3 users",
        ),
        (synthesize, {"max_critical": 2}, {"max_delay": 5}, "max_delay"),
    ],
)
def test_what_does_not_combine_is_refused_at_once(tmp_path, job, scenario, settings, cause):
    with pytest.raises(MacMemError, match=cause):
        job(scenario, tmp_path / "out", **settings)
    assert not (tmp_path / "out").exists()


def test_features_replace_no_reward_that_was_chosen():
    with pytest.raises(MacMemError, match="would replace the scenario's reward"):
        TrainingSettings(features=True).scenarios({"reward": "throughput"})


@pytest.mark.parametrize(
    ("settings", "fields", "features"),
    [
        ({}, {}, True),
        ({"algorithm": "a2c"}, {"memory": 3, "reward": "own", "capture": 0.1}, True),
        ({"features": False}, {}, False),
        ({"algorithm": "recurrent"}, {}, False),
        ({}, {"reward": "fair"}, False),
        ({}, {"counters": True}, False),
        ({}, {"observation": "one-hot"}, False),
        ({}, {"n_channels": 2}, False),
    ],
)
def test_train_uses_features_unless_that_would_replace_a_choice(settings, fields, features):
    assert TrainingSettings(**settings).for_scenarios(fields).features is features


def test_the_signatures_name_every_setting_and_every_limit():
    assert set(TrainingSettings.model_fields) <= set(inspect.signature(train).parameters)
    assert list(inspect.signature(Limits).parameters) == list(Limits.model_fields)
