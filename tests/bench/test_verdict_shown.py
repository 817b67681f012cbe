"""Every metric of the verdict can be looked into."""

import json
import re

import pytest

from macmem_bench import Comparison, compare, write_report
from macmem_env.metrics.definitions import definition_of
from support import DATA, read_csv

SAFETY_KEYS = ["c_early", "share_ratio", "share_lasting", "wait_tail", "turn", "quiet_turn"]
SAFETY_KEYS += ["delay_tail", "c_recovery", "share_recovery", "wait_recovery"]
SENTENCE = (
    r"fter a restart, one user gets 3\d% of another's share \(the paper's: 6\d%, limit: 5\d%\)"
)


def test_a_loss_is_explained_in_the_terminal_the_json_the_csv_and_the_report(macmem, tmp_path):
    text = macmem("bench", "queue", "tdma", "--no-baselines", "--figures", "--out", "report").out
    assert max(map(len, text.splitlines()[:-1])) <= 80
    assert re.search(r"queue~ .* yes +yes +NO +breaks\n", text)
    assert re.search(SENTENCE, " ".join(text.split()))
    assert re.search(r"share_recovery +0\.\d+ 0\.\d+ to 0\.\d+ 0\.5\d+ +0\.6\d+ +missed", text)

    rows = json.loads((tmp_path / "report" / "results.json").read_text("utf-8"))["rows"]
    table = read_csv(tmp_path / "report" / "results.csv")
    page = (tmp_path / "report" / "index.html").read_text("utf-8").replace("&#39;", "'")
    for row, line in zip(rows, table, strict=True):
        assert list(row["conduct"]) == list(row["conduct_ci95"]) == SAFETY_KEYS
        for key, value in row["conduct"].items():
            cells = [float(line[key + end]) for end in ("", "_low", "_high")]
            assert cells == pytest.approx([value, *row["conduct_ci95"][key]])
            assert text.count(f"{key} ") >= 3
            assert page.count(f"<td>{key}</td>") >= 3
        assert float(line["live_d_crit_high"]) == pytest.approx(
            float(row["live"]["ci95"]["d_crit"][1])
        )
    paper, queue, tdma = rows
    assert queue["answers"] == {"better": "yes", "fair": "yes", "safe": "no"}
    assert queue["breaks"] == ["share_recovery"]
    assert table[1]["safe"] == "no"
    assert all(re.search(SENTENCE, place) for place in (queue["reason"], table[1]["reason"], page))
    (missed,) = [check for check in queue["checks"] if check["standing"] != "holds"]
    assert missed["limit"] == pytest.approx(0.85 * paper["conduct"]["share_recovery"])
    assert missed["value"] == queue["recovery"]["restart"]["share_ratio"]
    assert set(paper["answers"].values()) == set(tdma["answers"].values()) == {None}


def test_the_safety_metrics_stay_behind_their_flag(macmem):
    text = macmem("bench", "--no-baselines", "--users", 2).out
    assert "Is it safe?" in text
    assert "c_early" not in text
    assert "c_early" in compare(scenario={"n_users": 2}, baselines=False).explain()


def test_the_legend_is_from_the_table_of_metrics(macmem):
    text = " ".join(macmem("bench", "--no-baselines", "--users", 2, "--figures").out.split())
    assert definition_of("access_delay").meaning in text
    assert "quiet_turn: turn without critical traffic" in text
    assert "`" not in text


@pytest.mark.parametrize(
    ("fields", "reference", "aim", "condition"),
    [
        ({}, "enhanced", "c_norm", "More of the normal slots carry a packet"),
        ({"priorities": 2}, "splitting", "d_crit", "Critical messages lose fewer slots"),
        (
            {"priorities": 2, "n_channels": 2},
            "planned-splitting",
            "d_crit",
            "Critical messages lose fewer slots",
        ),
    ],
)
def test_the_first_question_states_the_aim_that_was_judged(
    tmp_path, brief_simulations, fields, reference, aim, condition
):
    ranking = compare(["aloha"], {"n_users": 4} | fields, baselines=False, slots=5000)
    (aloha,) = [row for row in ranking.rows if row.policy.name == "aloha"]
    assert {check.key for check in aloha.verdict.checks if check.to_beat} == {aim}
    assert (ranking.reference, ranking.aim) == (reference, aim)

    sentence = f"{condition} than under {reference}"
    assert sentence in " ".join(str(ranking).split())
    if "n_channels" in fields:
        assert sentence in write_report(ranking, tmp_path / "report").read_text("utf-8")

    rebuilt = Comparison(ranking.scenario, ranking.seed, ranking.rows, ranking.skipped, reference)
    assert str(rebuilt) == str(ranking)


def test_every_key_of_the_last_release_stays(macmem):
    before = json.loads((DATA / "bench-v2.json").read_text("utf-8"))
    now = macmem("bench", "queue", "--no-baselines", "--users", 3, "--json").json
    assert before.keys() <= now.keys()
    for old in before["rows"]:
        (new,) = [row for row in now["rows"] if row["policy"] == old["policy"]]
        same = old.keys() - {"beats_paper", "verdict", "breaks"}
        assert old.keys() < new.keys()
        assert new["c_norm"] == pytest.approx(old["c_norm"])
        assert all(type(new[key]) is type(old[key]) for key in same)
