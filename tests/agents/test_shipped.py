"""Every shipped agent, judged on a seed that took no part in making it."""

import hashlib
import json
import math
import re

import numpy as np
import pytest

from macmem_agents import shipped
from macmem_baselines.judging.scorecard import Scorecard
from macmem_env import MacMemError, Scenario, evaluate, load_policy, load_protocol, load_scenario
from macmem_env.evaluation import EvaluationOptions
from macmem_env.policies.recorded import scenario_for
from macmem_env.scenarios import policy_registry
from macmem_env.simulation.lstm import LSTMSimulator
from support import DATA, ROOT, long_if

SLOW_VARIANTS = set(shipped.PROTOCOL_VARIANTS) - {"PacketLoss", "Alarm"}
RETIRED_FAMILIES = ("ppo-n", "synthesized-n", "evolved-n")  # how the names of their files began


def score_of(name, scenario):
    return Scorecard.of(scenario).score(load_policy(name, scenario), EvaluationOptions(seed=77))


def read_json(name):
    return json.loads((DATA / name).read_bytes())


def digest_of(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16]


def test_every_agent_keeps_its_file_and_specialist_has_those_of_safe_specialist():
    released = read_json("shipped-v1.json") | read_json("shipped-later.json")
    expected = {
        name: released.get(f"safe-{name}", digest)
        for name, digest in released.items()
        if not name.startswith(("safe-", *RETIRED_FAMILIES))
    }
    assert {path.name: digest_of(path) for path in shipped.FOLDER.iterdir()} == expected


def test_every_other_released_name_is_still_shipped():
    missing = set(read_json("policy-names-v2.json")) - set(policy_registry.policies())
    assert missing == {"ppo", "synthesized", "evolved"}


@pytest.mark.parametrize(
    ("name", "replacement"),
    [
        ("ppo", "ppo-turns"),
        ("synthesized:users=50,theta=0.1", "ppo-turns"),
        ("evolved", "evolved-ring"),
        ("safe-specialist", "specialist"),
        ("Safe_Specialist:variant=Alarm", "specialist"),
    ],
)
def test_a_retired_name_says_what_to_write_instead(name, replacement):
    with pytest.raises(MacMemError, match=f"is no longer shipped; .*'{replacement}'"):
        load_policy(name)


@pytest.mark.parametrize("role", ["warm_start", "teacher"])
def test_a_run_that_grew_from_a_retired_agent_still_opens(macmem, role):
    folder = DATA / "retired" / f"run-{role}"
    record = json.loads((folder / "run.json").read_bytes())
    assert load_policy(folder).provenance[role]["name"] == "synthesized"
    assert macmem("show", folder).status == 0
    assert macmem("evaluate", folder, "--json").json["c_norm"] == pytest.approx(
        record["result"]["c_norm"]
    )


def test_a_run_among_users_of_a_retired_agent_asks_for_its_scenario():
    folder = DATA / "retired" / "run-group"
    with pytest.raises(MacMemError, match=r"no longer shipped.*give the same scenario again"):
        scenario_for([folder], None)

    groups = [{"policy": "specialist:variant=Capture", "users": 1}]
    metrics = evaluate(folder, {"n_users": 3, "groups": groups}, slots=200_000)
    record = json.loads((folder / "run.json").read_bytes())
    assert metrics.c_norm == pytest.approx(record["result"]["c_norm"], abs=0.02)


def test_each_says_what_made_it_back_to_a_start_from_scratch():
    for path in shipped.FOLDER.glob("*.json"):
        ancestor = {"provenance": load_protocol(path).provenance}
        while ancestor:
            provenance = ancestor["provenance"]
            assert provenance["learned"]
            assert provenance["command"].startswith("macmem ")
            assert "seed" in provenance["settings"]
            assert bool(provenance["warm_start"]) == ("--polish" in provenance["command"])
            ancestor = provenance["warm_start"] or provenance.get("teacher")


def test_a_polished_specialist_holds_the_provenance_of_the_one_that_it_replaced():
    replaced = load_protocol(DATA / "retired" / "specialist-Capture.json")
    warm_start = load_policy("specialist:variant=Capture").provenance["warm_start"]
    assert warm_start["provenance"] == replaced.provenance


@pytest.mark.parametrize(
    ("n_users", "theta", "least"),
    [
        (3, 0.1, 0.9),
        (10, 0.1, 0.9),
        (20, 0.1, 0.88),
        (50, 0.1, 0.88),
        (10, 0.2, 0.8),
    ],
)
def test_ppo_turns_has_the_full_verdict_and_a_bounded_delay(n_users, theta, least):
    score = score_of("ppo-turns", Scenario(n_users=n_users, theta=theta))
    assert score.verdict.beats_paper and score.metrics.interval("c_norm")[0] >= least
    assert score.metrics.interval("d_max")[1] <= 5


def test_at_theta_one_half_ppo_turns_has_rare_long_waits():
    score = score_of("ppo-turns", Scenario(theta=0.5))
    assert score.metrics.c_norm > 0.5 and "wait_tail" in score.verdict.breaks


@pytest.mark.parametrize("variant", long_if(shipped.PROTOCOL_VARIANTS, *SLOW_VARIANTS))
def test_each_specialist_wins_its_variant(variant):
    assert score_of("specialist", load_scenario(variant)).verdict.beats_paper


def test_the_retired_specialist_is_better_and_fair_but_not_safe():
    verdict = score_of(
        DATA / "retired" / "specialist-Capture.json", load_scenario("Capture")
    ).verdict
    assert list(verdict.answers.values()) == ["yes", "yes", "no"]


@pytest.mark.parametrize("variant", ["ManyCritical", "Alarm"])
def test_the_agents_for_many_critical_users_do_not_jam_even_if_all_are(variant):
    metrics = evaluate(f"specialist:variant={variant}", {"alarm_size": 10}, slots=1_000_000)
    assert math.isfinite(metrics.d_crit) and metrics.d_crit < 4 * 45  # the scheduler has 45


def test_distilled_is_small_and_wins_and_the_manual_shows_its_diagram():
    protocol = load_policy("distilled")
    score = score_of("distilled", Scenario())
    assert len(protocol.states) <= 100 and score.verdict.beats_paper
    assert score.metrics.interval("c_norm")[0] > 0.89 and score.live.c_norm > 0.875
    pictures = protocol._repr_svg_(), (ROOT / "docs" / "distilled.svg").read_text("utf-8")
    drawn, shown = (sorted(re.findall(r">([^<>]+)</text>", svg)) for svg in pictures)
    assert drawn == shown


def test_lstm_is_the_policy_that_its_command_made_from_scratch():
    provenance = load_policy("lstm").provenance
    assert provenance["learned"] and not provenance["warm_start"]
    assert (
        provenance["command"].startswith("macmem learn --users 3-50")
        and provenance["settings"]["seed"] == 0
    )


def test_lstm_wins_with_three_users_and_serves_all_of_forty():
    three = score_of("lstm", Scenario(n_users=3))
    assert three.verdict.beats_paper and three.metrics.c_norm == pytest.approx(1 / 1.1, abs=0.001)
    forty = evaluate("lstm", Scenario(n_users=40), slots=100_000, seed=77)
    assert forty.c_norm > 0.79 and forty.access_delay < 240  # a perfect order has half a round, 200


def test_the_specialist_for_two_channels_splits_its_users_evenly_and_wins():
    scenario = load_scenario("MultiChannel-v0")
    policy = load_policy("specialist", scenario)
    score = score_of("specialist", scenario)
    assert policy.learned and not policy.provenance["warm_start"]
    assert policy.provenance["command"].startswith("macmem learn --scenario MultiChannel-v0")
    assert score.verdict.beats_paper and score.metrics.c_norm == pytest.approx(1 / 1.1, abs=0.001)
    rollout = LSTMSimulator(policy, scenario, 100, np.random.default_rng(77)).record(600, policy)
    assert np.mean(rollout.tunings[-1].sum(axis=1) == 5) > 0.9


def test_the_generalist_wins_six_tasks_of_the_suite():
    plain = [Scenario(n_users=3), Scenario()]
    noisy = map(load_scenario, ("SensingError", "PacketLoss", "Capture", "Churn"))
    assert all(
        score_of("generalist", scenario).verdict.beats_paper for scenario in (*plain, *noisy)
    )
