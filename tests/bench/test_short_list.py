"""What a new user sees first: the default ranking, the list of names, and the help."""

import itertools
import re
import sys

import pytest

from macmem import MacMemError, Scenario, compare, register_policy, suite, write_report
from macmem_bench.display.plotting import canvas
from macmem_bench.ranking.trade_off import TradeOff

SHORT_LIST = {"enhanced", "adaptive", "aloha", "csma", "dcf", "edca", "relay", "ppo-turns"}
pytestmark = pytest.mark.usefixtures("brief_simulations")


@pytest.mark.parametrize("variant", ["Channel-v0", "Timed-v0", "Unsaturated-v0", "Ring-v0"])
def test_the_default_ranking_fits_one_screen(macmem, variant):
    lines = macmem("bench", "--scenario", variant, "--slots", 20_000).out.splitlines()
    assert len(lines) <= 36 and max(map(len, lines)) <= 80


def test_only_the_users_policies_get_a_reason(private_registry):
    register_policy("timid", lambda scenario: "aloha:p=0.01")
    ranking = compare(["pmac"], {"n_users": 3}, slots=20_000)
    assert {row.policy.name for row in ranking.rows} == SHORT_LIST | {"pmac", "timid"}
    explained = re.findall(r"^(\S+): breaks", str(ranking), re.M)
    assert sorted(explained) == ["pmac", "timid"]
    assert "aloha: breaks" in ranking.explain()


def test_a_variants_specialist_is_its_learned_agent():
    rows = compare(scenario="Capture-v0", verdict=False, slots=20_000).rows
    assert [row.policy.name for row in rows if row.policy.learned] == ["specialist"]


def test_all_baselines_get_reasons_and_labels_that_do_not_overlap():
    ranking = compare(scenario={"n_users": 3}, baselines="all", slots=20_000)
    assert {row.policy.name for row in ranking.rows} > SHORT_LIST | {"token-ring", "scheduler"}
    assert "aloha: breaks" in str(ranking)

    for close_up in (False, True):
        with canvas(height=4.6) as figure:
            axes = figure.subplots()
            TradeOff(ranking).draw(axes, close_up=close_up)
            boxes = [text.get_window_extent() for text in axes.texts if text.get_text()]
        assert len(boxes) > 2
        assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_a_contradictory_choice_of_baselines_is_refused(macmem):
    assert "either --all or --no-baselines" in macmem("bench", "--all", "--no-baselines").err
    with pytest.raises(MacMemError, match="True, False or 'all'"):
        compare(baselines="none")


def test_a_suite_keeps_the_baselines_that_its_folder_has(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("macmem_bench.task_suite.run.BASELINES", ("aloha", "csma"))
    monkeypatch.setattr("macmem_bench.task_suite.run.SHORT_LIST", ("aloha",))
    monkeypatch.setattr(
        "macmem_bench.task_suite.run.suite_tasks", lambda: {"two": Scenario(n_users=2)}
    )
    full = suite((), "all", slots=2000, baselines="all")
    assert {row.policy for row in full.rows} == {"enhanced", "aloha", "csma"}
    assert suite((), "all", slots=2000).records() == full.records()

    short = suite({"csma": "aloha:p=0.2"}, "short", slots=2000)
    assert {row.policy for row in short.rows} == {"enhanced", "aloha", "csma"}
    with pytest.raises(MacMemError, match="holds another result"):  # whose csma is the user's
        suite((), "short", slots=2000)


def test_without_graphviz_a_report_says_how_to_get_diagrams(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "pygraphviz", None)
    ranking = compare(["aloha"], {"n_users": 2}, baselines=False, verdict=False)
    page = write_report(ranking, tmp_path / "report").read_text("utf-8")
    assert "State diagram" not in page and page.count("needs pygraphviz, from the") == 1
    assert ranking.rows[0].policy._repr_svg_() is None


def test_the_list_begins_with_the_paper_and_ends_with_the_users_own(macmem, private_registry):
    register_policy("mine", lambda scenario: "aloha")
    policies = macmem("list", "--json").json["policies"]
    assert [policies[0]["name"], policies[-1]["name"]] == ["enhanced", "mine"]
    assert policies[-1]["group"] == "Your own"
    assert not re.search(r"\b(wins|loses|unsafe)\b", macmem("list").out)


def test_the_help_groups_the_commands_and_cuts_no_summary(macmem):
    text = macmem("--help").out
    assert len(re.findall(r"^\w[^:\n]*:\n  [a-z]", text, re.M)) == 3
    assert not re.search(r"\w\.\.\.$", text, re.M)
