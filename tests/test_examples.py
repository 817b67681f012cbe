"""The examples, as a reader would run them."""

import re
import runpy

import pytest

from macmem_baselines import closed_forms
from macmem_env import evaluate
from macmem_env.simulation import plan
from manual import blocks, shortened
from support import ROOT, near, read_csv

EXAMPLES = ROOT / "examples"
COLUMNS = ["c_norm", "live", "d_crit", "short"]


def metric_in(table, policy, column):
    (line,) = [line for line in table.splitlines() if re.match(rf" ?\d+ {policy}[*~]* ", line)]
    return float(line.split()[2 + COLUMNS.index(column)].lstrip("!"))


@pytest.fixture
def example(capsys, private_registry, monkeypatch):
    def run(name, *arguments):
        monkeypatch.setattr("sys.argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.long
def test_train_with_sb3(example):
    assert metric_in(example("train_with_sb3.py"), "my-ppo", "c_norm") > 0.83


def test_compare_your_policy(example, brief_simulations):
    table = example("compare_your_policy.py")
    paper = closed_forms(10, 0.1, 0.1, 0.2).c_norm
    assert re.search(r"\nfixed-streaks +\S+ +\S+ +\S+ +0\.100 ", table)  # its f_norm
    assert metric_in(table, "timid", "c_norm") == pytest.approx(paper, abs=0.005)


@pytest.mark.long
def test_fading_channel(example, brief_simulations):
    table = example("fading_channel.py")
    assert metric_in(table, "train", "c_norm") > metric_in(table, "enhanced", "c_norm")


@pytest.mark.long
def test_coexistence(example):
    c_norm, optimum = map(float, re.findall(r"\d\.\d+", example("coexistence.py")))
    assert optimum == 0.9 and c_norm > 0.97 * optimum


@pytest.mark.long
def test_dqsa(example, brief_simulations):
    _, *lines = example("dqsa.py").splitlines()
    learned, aloha, _ = ([float(value) for value in line.split()[1:]] for line in lines)
    assert learned[0] >= 0.9 and learned[2] > 0.95 and aloha[0] == pytest.approx(27 / 64, abs=0.002)


def test_jammer(example, brief_simulations):
    """It is on a fifth of the time, whatever the users do, and Aloha takes no notice of it."""
    table = example("models/jammer.py")
    assert metric_in(table, "aloha", "c_norm") == pytest.approx(0.8 * 0.8**4, abs=0.015)
    assert "jammed_share" in table

    metrics = evaluate("aloha", "Jammed-v0", slots=300_000)
    assert near(metrics, "c_norm", 0.8 * 0.8**4) and near(metrics, "jammed_share", 0.2)


def test_power_levels(example, brief_simulations):
    """Under Aloha a lone packet gets through, and so do two at different levels."""
    table = example("models/power_levels.py")
    delays = dict(re.findall(r"^\d (\w+)~ +(\S+) +\S+ to \S+$", table, re.MULTILINE))
    assert float(delays["loud_if_critical"]) < float(delays["enhanced"]) / 5

    metrics = evaluate("aloha:p=0.2", "PowerLevels-v0", slots=300_000)
    assert near(metrics, "sum_rate", 10 * 0.2 * 0.8**9 + 2 * 90 * 0.1**2 * 0.8**8)


@pytest.mark.long
def test_ppo_on_a_ring(example, brief_simulations):
    """The best Aloha has 10 p (1 - p)^2 at p = 1/3. No user of the agent's may starve."""
    table = example("ppo_on_a_ring.py")
    rates = dict(re.findall(r"^\d (\S+?)[*~]+ +\S+ +\S+ +(\S+)", table, re.MULTILINE))
    assert float(rates["aloha"]) == pytest.approx(40 / 27, abs=0.01)
    assert float(rates["my-ppo"]) > 2 * 40 / 27 and "access_delay" not in table


def test_age_of_information(example):
    """Under Aloha the age is that of the newest sample, (1 - rate) / rate, plus the time since the
    last success, 1 / (p (1 - p)^(N - 1))."""
    table = example("models/age_of_information.py")
    rows = re.findall(r"^\d (\w+)~ +(\S+) +(\S+) to (\S+)$", table, re.MULTILINE)
    assert [name for name, *_ in rows] == ["threshold_aloha", "aloha", "enhanced"]

    (threshold, _, _), (_, low, high), _ = (map(float, numbers) for _, *numbers in rows)
    assert low < 0.8 / 0.2 + 1 / (0.1 * 0.9**9) < high < low + 0.5
    assert threshold < 0.75 * low


def test_alarm_growth(example):
    lines = example("alarm_growth.py").splitlines()
    splitting, _, floor = (float(line.split()[-1]) for line in lines)
    assert floor == pytest.approx(45, rel=0.05) and floor < splitting < 1.8 * floor


def test_network_sizes(example, tmp_path):
    _, *lines = example("network_sizes.py", tmp_path / "sizes.png", "--users", 14).splitlines()
    lstm, ring, paper = ([float(value) for value in line.split()[2:]] for line in lines)
    assert ring[0] < paper[0] < lstm[0] and lstm[1] < paper[1]
    assert lstm[2] < paper[2] < ring[2] and lstm[3] > 0.99 and (tmp_path / "sizes.png").exists()


def test_pettingzoo_env(example):
    printed = example("pettingzoo_env.py")
    assert "user 9" in printed and 0.5 < float(printed.split()[-1]) < 0.8


def test_sweep_file(macmem, tmp_path, brief_simulations, jobs_in_this_process):
    assert macmem("sweep", EXAMPLES / "sweep.toml", "--json").json["ran"] == 12
    assert len(read_csv(tmp_path / "sweep-results" / "summary.csv")) == 6


@pytest.mark.long
def test_the_guide_to_training_gives_good_policies(capsys, monkeypatch, tmp_path):
    """They train in full, but are not played long, which would take most of the time."""
    monkeypatch.setattr(plan, "_UNBOUNDED_MIN_SLOTS", 20_000)
    monkeypatch.setattr(plan, "_UNBOUNDED_MAX_SLOTS", 40_000)
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in blocks(ROOT / "docs" / "train.md"):
        if language == "python":
            exec(code, names)
    tables = capsys.readouterr().out
    for name in ("my-ppo", "my-lstm", "my-gru"):  # `enhanced` has 0.820 and 0.486
        assert metric_in(tables, name, "c_norm") > 0.83 and metric_in(tables, name, "short") > 0.9


@pytest.mark.parametrize("name", ["train_with_sb3", "fading_channel", "coexistence", "dqsa"])
def test_an_example_that_trains_runs_on_a_small_budget(name, example, tmp_path, brief_simulations):
    code = shortened((EXAMPLES / f"{name}.py").read_text("utf-8"))
    (tmp_path / "short.py").write_text(code)
    assert "c_norm" in example(tmp_path / "short.py")
