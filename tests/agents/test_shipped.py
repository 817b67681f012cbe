"""Every shipped agent, judged on a seed that took no part in making it."""

import hashlib
import json
import math
import re

import numpy as np
import pytest

from macmem_agents import shipped
from macmem_baselines.judging.scorecard import Scorecard
from macmem_env import Scenario, evaluate, load_policy, load_protocol, load_scenario
from macmem_env.evaluation import EvaluationOptions
from macmem_env.simulation.lstm import LSTMSimulator
from support import DATA, ROOT, long_if

SPECIALITIES = long_if(shipped.SPECIALITIES, *{*shipped.SPECIALITIES} - {"PacketLoss", "Alarm"})


def score(name, scenario):
    return Scorecard.of(scenario).score(load_policy(name, scenario), EvaluationOptions(seed=77))


def test_every_agent_keeps_its_file():
    first, later = (json.loads((DATA / f"shipped-{n}.json").read_bytes()) for n in ("v1", "later"))
    files = shipped.FOLDER.iterdir()
    now = {one.name: hashlib.sha256(one.read_bytes()).hexdigest()[:16] for one in files}
    assert now == first | later


def test_each_says_what_made_it_back_to_a_start_from_scratch():
    for path in shipped.FOLDER.glob("*.json"):
        origin = {"provenance": load_protocol(path).provenance}
        while origin:
            made = origin["provenance"]
            assert (
                made["learned"]
                and made["command"].startswith("macmem ")
                and "seed" in made["settings"]
            )
            origin = made["warm_start"] or made.get("teacher")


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
    found = score("ppo-turns", Scenario(n_users=n_users, theta=theta))
    assert found.verdict.beats_paper and found.metrics.interval("c_norm")[0] >= least
    assert found.metrics.interval("d_max")[1] <= 5


def test_at_theta_one_half_ppo_turns_has_rare_long_waits():
    found = score("ppo-turns", Scenario(theta=0.5))
    assert found.metrics.c_norm > 0.5 and "wait_tail" in found.verdict.breaks


@pytest.mark.parametrize("variant", SPECIALITIES)
def test_each_safe_specialist_wins_its_variant(variant):
    assert score("safe-specialist", load_scenario(variant)).verdict.beats_paper


@pytest.mark.parametrize("variant", SPECIALITIES)
def test_each_specialist_is_better_and_fair_but_only_one_is_safe(variant):
    better, fair, safe = score("specialist", load_scenario(variant)).verdict.answers.values()
    assert (better, fair) == ("yes", "yes")
    assert (safe == "no") == (variant != "PacketLoss")


@pytest.mark.parametrize("family", ["specialist", "safe-specialist"])
@pytest.mark.parametrize("variant", ["ManyCritical", "Alarm"])
def test_the_agents_for_many_critical_users_do_not_jam_even_if_all_are(family, variant):
    found = evaluate(f"{family}:variant={variant}", {"alarm_size": 10}, slots=1_000_000)
    assert math.isfinite(found.d_crit) and found.d_crit < 4 * 45  # the scheduler has 45


def test_the_papers_nine_settings_are_covered():
    nine = {(n, theta) for n in (3, 10, 50) for theta in (0.1, 0.2, 0.5)}
    assert nine <= set(shipped.files_of("synthesized"))


def test_distilled_is_small_and_wins_and_the_manual_shows_its_diagram():
    protocol = load_policy("distilled")
    found = score("distilled", Scenario())
    assert len(protocol.states) <= 100 and found.verdict.beats_paper
    assert found.metrics.interval("c_norm")[0] > 0.89 and found.live.c_norm > 0.875
    pictures = protocol._repr_svg_(), (ROOT / "docs" / "distilled.svg").read_text("utf-8")
    drawn, shown = (sorted(re.findall(r">([^<>]+)</text>", one)) for one in pictures)
    assert drawn == shown


def test_lstm_is_the_network_that_its_command_made_from_scratch():
    made = load_policy("lstm").provenance
    assert made["learned"] and not made["warm_start"]
    assert made["command"].startswith("macmem learn --users 3-50") and made["settings"]["seed"] == 0


def test_lstm_wins_with_three_users_and_serves_all_of_forty():
    three = score("lstm", Scenario(n_users=3))
    assert three.verdict.beats_paper and three.metrics.c_norm == pytest.approx(1 / 1.1, abs=0.001)
    forty = evaluate("lstm", Scenario(n_users=40), slots=100_000, seed=77)
    assert forty.c_norm > 0.79 and forty.access_delay < 240  # a perfect order has half a round, 200


def test_the_specialist_for_two_channels_splits_its_users_evenly_and_wins():
    scenario = load_scenario("MultiChannel-v0")
    network = load_policy("specialist", scenario)
    found = score("safe-specialist", scenario)
    assert network.learned and not network.provenance["warm_start"]
    assert network.provenance["command"].startswith("macmem learn --scenario MultiChannel-v0")
    assert found.verdict.beats_paper and found.metrics.c_norm == pytest.approx(1 / 1.1, abs=0.001)
    trace = LSTMSimulator(network, scenario, 100, np.random.default_rng(77)).record(600, network)
    assert np.mean(trace.tunings[-1].sum(axis=1) == 5) > 0.9


def test_the_generalist_wins_six_tasks_of_the_suite():
    plain = [Scenario(n_users=3), Scenario()]
    noisy = map(load_scenario, ("SensingError", "PacketLoss", "Capture", "Churn"))
    assert all(score("generalist", scenario).verdict.beats_paper for scenario in (*plain, *noisy))
