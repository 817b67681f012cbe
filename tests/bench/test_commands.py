"""Each command as a user runs it, and the one-line errors for mistakes."""

import json
import os
import subprocess

import pytest
from PIL import Image

from macmem_agents.shipped import FAMILIES
from macmem_bench.reproduce import run as reproducing
from macmem_bench.reproduce.claim import Claim
from support import COMMAND, DATA, IDS, read_csv

STANDARD_KEYS = {"c_norm", "d_crit", "d_max", "f_norm", "t_s", "t_c", "access_delay", "c_cold"}
STANDARD_KEYS |= {"jain_short", "jain_long"}
GREEDY = [DATA / "channel-hog.json", DATA / "two-user-cartel.json"]
UNFAIR = DATA / "retired" / "ppo.json"


def test_evaluate_prints_strict_json(macmem):
    exact = macmem("evaluate", "adaptive:q=0.1051,r=0.4786", "--json", "--tail").json
    assert set(exact) > STANDARD_KEYS
    assert "ci95" not in exact
    assert (exact["method"], exact["d_max"]) == ("exact", "inf")
    assert sum(exact["delay_tails"]) == pytest.approx(exact["d_crit"]) == pytest.approx(1.529810)
    silent = macmem("evaluate", "aloha:p=0", "--method", "simulate", "--slots", 1000, "--json").json
    assert silent["f_norm"] is None
    assert silent["d_crit"] == "inf"
    assert set(silent["ci95"]) == STANDARD_KEYS


def test_flags_go_on_top_of_a_scenario_file_and_a_users_prints_stay_out(macmem, tmp_path):
    (tmp_path / "s.toml").write_text("version = 1\nn_users = 5\nmessage_length = 1")
    (tmp_path / "my_own.py").write_text("print('hello')\ndef half(rows): return 0.5")
    flags = ["--scenario", "s.toml", "--users", 2, "--slots", 50_000, "--json"]
    result = macmem("evaluate", "my_own:half", *flags).json
    assert (result["c_norm"], result["d_crit"]) == pytest.approx((0.5, 3), rel=0.05)


def test_design(macmem):
    result = macmem("design", "--eta", 1, "--json").json
    assert set(result) > STANDARD_KEYS
    assert (result["q"], result["r"]) == pytest.approx((0.096, 0.2337), abs=1e-4)
    refused = macmem("design", "--eta", 0.4, "--json")
    assert refused.status == 1
    assert "0.4355" in refused.err
    assert not json.loads(refused.out)["feasible"]


def test_bench_ranks_everything(macmem):
    rows = macmem("bench", *GREEDY, UNFAIR, "--all", "--slots", 3_000_000, "--json").json["rows"]
    by_name = {row["policy"]: row for row in rows}
    rivals = {"aloha", "priority-aloha", "csma", "dcf", "edca", "pmac", "estimating", "adaptive"}
    assert rivals < set(by_name)
    assert all(set(row) > STANDARD_KEYS for row in rows)
    assert {row["policy"] for row in rows if row["learned"]} == {
        *FAMILIES,
        "generalist",
        "distilled",
        "ppo-0",
    }
    assert all(set(row["live"]) > STANDARD_KEYS for row in rows)
    winners = [row["policy"] for row in rows if row["beats_paper"]]
    assert winners == list(by_name)[: len(winners)]
    assert {"token-ring", "ppo-turns"} < set(winners)
    assert by_name["ppo-0"]["breaks"] == ["jain_short", "jain_long"]
    assert {row["policy"] for row in rows if row["centralised"]} == {"scheduler", "tdma"}
    for name in ("channel-hog", "two-user-cartel", "enhanced", "scheduler"):
        assert not by_name[name]["beats_paper"]
    assert list(by_name).index("enhanced") < list(by_name).index("two-user-cartel")


def test_the_table_fits_80_columns_and_names_broken_limits(macmem, brief_simulations):
    table = macmem("bench", *GREEDY, "enhanced", "--no-baselines").out
    assert max(map(len, table.splitlines())) <= 80
    assert table.count(" ref\n") == 1
    assert "two-user-cartel: breaks d_crit" in table
    assert "beats the paper" not in table


def test_a_file_named_like_a_baseline_keeps_its_own_row(macmem, tmp_path, brief_simulations):
    (tmp_path / "mine.json").write_text(macmem("show", "enhanced", "--json").out)
    rows = macmem("bench", "mine.json", "--no-baselines", "--json").json["rows"]
    assert {row["policy"] for row in rows} == {"mine.json", "enhanced"}


def test_bench_skips_baselines_that_cannot_run(macmem, brief_simulations):
    flags = ["--scenario", "AckOnly-v0", "--users", 2, "--method", "simulate", "--slots", 5000]
    result = macmem("bench", *flags, "--json").json
    assert "hears nothing" in result["skipped"]["enhanced"]
    assert not any(row["beats_paper"] for row in result["rows"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("evalute", "evalute"),
        ("evaluate", "POLICY"),
        ("evaluate enhancd", "did you mean 'enhanced'"),
        ("evaluate enhanced:bund=3", "did you mean 'bound'"),
        ("evaluate enhanced:q=2", "q: input should be less than or equal to 1"),
        ("evaluate enhanced:q", "key=value"),
        ("evaluate adaptive:eta=0.1", "infeasible"),
        ("evaluate missing.json", "missing.json"),
        ("evaluate nowhere:policy", "cannot import"),
        ("evaluate .", "no protocol.json"),
        ("evaluate ppo-turns --users 7", "users=10"),
        ("evaluate enhanced --users 0", "n_users"),
        ("evaluate enhanced --users many", "--users"),
        ("evaluate enhanced --theta nan", "theta"),
        ("evaluate enhanced --method guess", "method"),
        ("evaluate enhanced --scenario Nope-v0", "unknown variant"),
        ("evaluate enhanced --scenario AckOnly-v0", "hears nothing"),
        ("evaluate tdma --method exact", "finite-state"),
        ("bench --userz 3", "--userz"),
        ("design --eta -1", "eta"),
        ("design --scenario Capture-v0", "capture"),
        ("train --out x --algorithm dqn", "algorithm"),
        ("train --out x --resume --overwrite", "exclude each other"),
        ("synthesize --out x --polish enhanced --starts 2", "only that start"),
        ("synthesize --out x --memory 9", "memory"),
        ("watch enhanced --out x.bmp", ".png or a .gif"),
        ("show tdma", "no rule table"),
        ("sweep missing.toml", "missing.toml"),
    ],
)
def test_a_mistake_gets_one_line(macmem, tmp_path, arguments, cause):
    ended = macmem(*arguments.split())
    assert ended.status != 0
    assert ended.out == ""
    assert not list(tmp_path.iterdir())
    assert ended.err.count("\n") == 1
    assert cause in ended.err


def test_a_short_run_is_censored_and_breaks_no_limit_by_that(macmem):
    flags = ["aloha", "--no-baselines", "--scenario", "TwoCritical-v0", "--slots", 20_000]
    (row,) = [
        row for row in macmem("bench", *flags, "--json").json["rows"] if row["policy"] == "aloha"
    ]
    assert "access_delay" in row["censored"]
    assert "access_delay" not in row["breaks"]
    assert "censored" in macmem("bench", *flags).out


def test_live_and_settling_flags(macmem):
    result = macmem("evaluate", "enhanced", "--live", "--settling", "--theta", "0,1", "--json").json
    assert result["c_norm"] == pytest.approx(0.788, abs=0.002)
    assert result["settling"]["time"] < 200


def test_a_name_that_the_console_cannot_encode_is_spelt_out():
    path = DATA / "ordinary" / "accented-name.json"
    printed = subprocess.check_output(
        [*COMMAND, "evaluate", path], env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert b"\\u" in printed
    assert b"c_norm" in printed


def test_levels_show_in_rules_and_timelines(macmem):
    assert "level 2" in macmem("show", "splitting", "--scenario", "Priorities-v0").out
    shown = macmem("watch", "splitting", "--scenario", "Priorities-v0", "--slots", 900, "--json")
    assert {4, 7} < {cell for row in shown.json["timelines"][0]["cells"] for cell in row}


def test_list_has_every_id(macmem):
    assert sorted(variant["id"] for variant in macmem("list", "--json").json["variants"]) == IDS


def test_watch_gives_two_policies_the_same_critical_events(macmem, tmp_path):
    (tmp_path / "s.toml").write_text("version = 1\ncritical_rate = 0.02\nmessage_length = 3")
    shown = macmem(
        "watch", "enhanced", "scheduler", "--scenario", "s.toml", "--slots", 400, "--json"
    )
    deliveries = [
        [row.count(4) for row in timeline["cells"]] for timeline in shown.json["timelines"]
    ]
    assert deliveries[0] == deliveries[1]
    assert sum(deliveries[0]) > 5  # 4 is a critical success
    assert macmem("watch", "enhanced", "--slots", 100).out.count("channel") == 2
    for name, frames in (("a.png", 1), ("a.gif", 30)):
        macmem("watch", "enhanced", "adaptive", "--slots", 30, "--out", name)
        with Image.open(tmp_path / name) as picture:
            assert picture.n_frames == frames
    assert "already exists" in macmem("watch", "aloha", "--out", "a.png").err


def test_reproduce_agrees_with_the_paper(macmem, tmp_path):
    result = macmem("reproduce", "--out", "paper", "--json").json
    assert result["agrees"]
    assert len(result["claims"]) > 150
    table = read_csv(tmp_path / "paper" / "table-1.csv")
    exact = [row for row in table if row["method"] == "exact"]
    assert len(table) == 36
    assert float(exact[3]["d_crit"]) == pytest.approx(0.917421)
    assert len(list((tmp_path / "paper").glob("*.png"))) == 7
    # Four standard errors of 1,000 rounds: 0.0086 by a plain NumPy loop, and for some 8,000
    # geometric streaks 4 sqrt(90 / 8000). Our own 20,000 rounds add 2.5%.
    allowed = {claim["what"]: claim["tolerance"] for claim in result["claims"]}
    tolerances = [allowed[f"N=10 theta=0.1 adaptive sim. {key}"] for key in ("c_norm", "t_s")]
    assert tolerances == pytest.approx([0.0088, 0.435], rel=0.2)


def test_reproduce_fails_on_a_disagreement(macmem, monkeypatch):
    wrong = Claim.printed("V", "q", paper="0.10", ours=0.12)
    monkeypatch.setattr(reproducing, "reproduce_paper", lambda *_, **__: [wrong])
    ended = macmem("reproduce", "--out", "paper")
    assert ended.status == 1
    assert "NO" in ended.out
