import pytest

from macmem_agents import Limits, multistart, shipped, synthesize
from macmem_baselines import design, judge
from macmem_env import MacMemError, Scenario, evaluate, load_policy, load_protocol, load_scenario
from support import DATA, read_csv

THREE = Scenario(n_users=3)


def beats_paper(policy, scenario, seed=0):
    return judge(evaluate(policy, scenario, seed=seed), evaluate("enhanced", scenario)).beats_paper


def test_one_slot_of_memory_does_at_least_as_well_as_the_papers_design():
    paper = design(5, 0.1, 1).metrics
    found = synthesize(Scenario(n_users=5, memory=1), starts=4, eta=1, max_access_delay=1000)
    assert found.inside_limits and found.metrics.c_norm > paper.c_norm - 1e-5


def test_two_slots_beat_the_paper_and_the_run_repeats(macmem, tmp_path):
    flags = ["synthesize", "--users", 3, "--memory", 2, "--starts", 4, "--json", "--out"]
    first, second = (macmem(*flags, name).json for name in "ab")
    assert first["c_norm"] == second["c_norm"] > 0.85 and beats_paper(tmp_path / "a", THREE)
    assert load_protocol(tmp_path / "a" / "protocol.json").learned
    assert "already exists" in macmem(*flags, "a").err


def test_polishing_a_hand_written_protocol_is_not_learning():
    found = synthesize(start=DATA / "channel-hog.json")
    assert found.inside_limits and not found.policy.learned
    assert found.policy.provenance["warm_start"]["name"] == "channel-hog"


def test_impossible_limits_are_reported(macmem):
    flags = ["--users", 3, "--starts", 2, "--max-access-delay", 1.5, "--out", "run"]
    assert "No protocol found is inside the limits" in macmem("synthesize", *flags).out


def test_optima_are_carried_into_larger_networks(monkeypatch):
    monkeypatch.setattr(multistart, "_TRANSITIONS_FOR_STARTS", 500)
    assert beats_paper(synthesize(Scenario(n_users=7), starts=6).policy, Scenario(n_users=7))


def test_evolution_takes_over_where_the_chain_is_too_large(monkeypatch):
    monkeypatch.setattr(multistart, "_TRANSITIONS_FOR_STARTS", 500)
    monkeypatch.setattr(multistart, "_TRANSITIONS_FOR_CARRYING", 0)
    found = synthesize(Scenario(n_users=4), starts=6, generations=200)
    assert found.inside_limits and found.metrics.c_norm > 0.8


def test_evolution_learns_on_counters():
    found = synthesize(Scenario(n_users=3, counters=True), starts=1, generations=150)
    assert found.inside_limits and found.metrics.c_norm > evaluate("enhanced", THREE).c_norm


def test_the_frontier_lies_above_the_papers(macmem, tmp_path):
    macmem("synthesize", "--users", 3, "--starts", 12, "--frontier", "--out", "run")
    rows = [r for r in read_csv(tmp_path / "run" / "frontier.csv") if r["paper_c_norm"]]
    assert len(rows) > 8 and all(float(r["c_norm"]) > float(r["paper_c_norm"]) for r in rows)
    assert evaluate(tmp_path / "run" / "frontier" / "eta-0.6.json", THREE).d_crit <= 0.6


@pytest.mark.parametrize("variant", ["AckOnly-v0", "FullFeedback-v0"])
def test_synthesis_on_other_feedback_does_at_least_as_well_as_aloha(variant):
    scenario = load_scenario(variant, n_users=3, memory=1)
    found = synthesize(scenario, starts=3, eta=15)
    assert found.inside_limits and found.metrics.c_norm > 4 / 9


def test_a_variant_without_exact_metrics_is_refused():
    with pytest.raises(MacMemError, match="packet_loss"):
        synthesize("PacketLoss-v0")


def test_default_limits_are_those_of_enhanced():
    assert dict(Limits.of()) == pytest.approx(
        {"d_crit": 0.9175, "f_norm": 0.1, "access_delay": 113.43}, 1e-4
    )


@pytest.mark.parametrize(
    ("name", "n_users", "theta"),
    [
        (family, *setting)
        for family in shipped.FAMILIES
        for setting in sorted(shipped.files_of(family))
    ],
)
def test_every_shipped_agent_beats_the_paper_and_says_what_made_it(name, n_users, theta):
    scenario = Scenario(n_users=n_users, theta=theta)
    agent = load_policy(name, scenario)
    assert agent.learned and agent.provenance["warm_start"] is None
    assert agent.provenance["command"].startswith("macmem ") and beats_paper(
        agent, scenario, seed=77
    )


def test_the_papers_nine_settings_are_covered():
    nine = {(n, theta) for n in (3, 10, 50) for theta in (0.1, 0.2, 0.5)}
    assert nine <= set(shipped.files_of("synthesized"))


@pytest.mark.parametrize("name", ["evolved", "evolved-ring"])
def test_learning_reaches_nine_tenths(name):
    assert evaluate(name, method="simulate", seed=78).ci95["c_norm"][0] >= 0.9
