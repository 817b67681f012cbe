"""Training options combine, or are refused before any work."""

import numpy as np
import pytest

from macmem import MacMemError, Scenario, evaluate, learn, load_policy, synthesize, train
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
        return [one.n_users for one in curriculum.smaller(Scenario(**fields))]

    assert sizes(traffic=at_any_size) == sizes() == [3, 4, 5, 7, 9]
    assert sizes(traffic=late_at_user_4) == sizes(n_users=5, traffic=replay) == []
    assert sizes(reward=lambda slot, rng: slot.delivered * np.arange(10)) == []


def test_features_are_learned_on_a_recorded_trace():
    scenario = Scenario(n_users=5, traffic=replay, max_critical=2)
    found = train(scenario, features=True, steps=40_000)
    assert found.scenario.traffic is replay and found.metrics.d_crit < 2  # from 30 at the start


@pytest.mark.parametrize("scenario", [{"n_users": 4}, SIZES])
def test_a_central_critic_combines_with_features_sizes_and_a_bound(tmp_path, scenario):
    found = train(scenario, tmp_path, features=True, central_critic=True, max_delay=5, steps=40_000)
    assert found.metrics.c_norm > 0.5 and found.metrics.d_max <= 5
    saved = load_policy(tmp_path / "model.zip", found.scenario)
    assert evaluate(saved, found.scenario, method="simulate", slots=200_000).c_norm > 0.5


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
            [one | {"counters": True} for one in SIZES],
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
        *(({}, fields, False) for fields in ({"reward": "fair"}, {"counters": True})),
        *(({}, fields, False) for fields in ({"observation": "one-hot"}, {"n_channels": 2})),
    ],
)
def test_train_uses_features_unless_that_would_replace_a_choice(settings, fields, features):
    assert TrainingSettings(**settings).for_scenarios(fields).features is features
