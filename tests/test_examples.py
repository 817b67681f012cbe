"""The examples, and the code in the README and the docs, as a reader would run them."""

import json
import re
import runpy
import shlex
import subprocess
import tomllib

import pytest

from macmem_baselines import closed_forms
from macmem_env import evaluate, load_protocol, load_scenario
from support import ROOT, read_csv

EXAMPLES = ROOT / "examples"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
COLUMNS = ["c_norm", "live", "d_crit", "short"]
SHORTER = {
    **{command: ["--steps", 4000] for command in ("learn", "train")},
    "synthesize": ["--starts", 1, "--generations", 1],
    **{command: ["--slots", 20_000] for command in ("bench", "suite")},
}
SMALL_SWEEP = 'policies = "aloha"'  # the real one has a test of its own


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def figure(table, policy, column):
    (line,) = [line for line in table.splitlines() if re.match(rf" ?\d+ {policy}[*~]* ", line)]
    return float(line.split()[2 + COLUMNS.index(column)].lstrip("!"))


@pytest.fixture
def example(capsys, private_registry, monkeypatch):
    def run(name, *arguments):
        monkeypatch.setattr("sys.argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_train_with_sb3(example):
    assert figure(example("train_with_sb3.py"), "my-ppo", "c_norm") > 0.83


def test_compare_your_policy(example):
    table, paper = example("compare_your_policy.py"), closed_forms(10, 0.1, 0.1, 0.2).c_norm
    assert re.search(r"\nfixed-runs +\S+ +\S+ +\S+ +0\.100 ", table)  # its f_norm
    assert figure(table, "timid", "c_norm") == pytest.approx(paper, abs=0.005)


def test_fading_channel(example, few_networks):
    table = example("fading_channel.py")
    assert figure(table, "train", "c_norm") > figure(table, "enhanced", "c_norm")


def test_coexistence(example):
    found, best = map(float, re.findall(r"\d\.\d+", example("coexistence.py")))
    assert best == 0.9 and found > 0.97 * best


def test_dqsa(example, few_networks):
    _, *lines = example("dqsa.py").splitlines()
    learned, aloha, _ = ([float(value) for value in line.split()[1:]] for line in lines)
    assert learned[0] >= 0.9 and learned[2] > 0.95 and aloha[0] == pytest.approx(27 / 64, abs=0.002)


def test_alarm_growth(example):
    lines = example("alarm_growth.py").splitlines()
    splitting, _, floor = (float(line.split()[-1]) for line in lines)
    assert floor == pytest.approx(45, rel=0.05) and floor < splitting < 1.8 * floor


def test_network_sizes(example, tmp_path):
    _, *lines = example("network_sizes.py", tmp_path / "sizes.png", "--users", 14).splitlines()
    lstm, ring, paper = ([float(value) for value in line.split()[2:]] for line in lines)
    assert ring[0] < paper[0] < lstm[0] and lstm[1] < paper[1]
    assert lstm[2] < paper[2] < ring[2] and lstm[3] > 0.99 and (tmp_path / "sizes.png").exists()


def test_pettingzoo_view(example):
    printed = example("pettingzoo_view.py")
    assert "user 9" in printed and 0.5 < float(printed.split()[-1]) < 0.8


def test_sweep_file(macmem, tmp_path):
    assert macmem("sweep", EXAMPLES / "sweep.toml", "--json").json["ran"] == 12
    assert len(read_csv(tmp_path / "sweep-results" / "summary.csv")) == 6


def test_the_readmes_example_learns(capsys):
    (code,) = blocks(PAGES[0], "python")
    names = {}
    exec(code, names)
    table = capsys.readouterr().out
    assert all(
        figure(table, "my-ppo", k) > figure(table, "enhanced", k) for k in ("c_norm", "short")
    )
    assert evaluate(names["model"], slots=10**6).jain_long > evaluate("enhanced").jain_long


def test_the_tutorial_in_a_shortened_form(
    private_registry, few_networks, short_lessons, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    names = {}
    for cell in json.loads((EXAMPLES / "tutorial.ipynb").read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec(re.sub(r"\d+_000_000", "200_000", "".join(cell["source"])), names)
    found = {row["policy"]: row for row in read_csv(tmp_path / "runs" / "tutorial" / "results.csv")}
    assert float(found["my-lstm"]["d_crit"]) < float(found["aloha"]["d_crit"]) / 2
    assert names["small"].policy.learned and "mac_hear" in names["header"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_code_runs(
    page, macmem, private_registry, few_networks, short_lessons, tmp_path
):
    names = {}
    for code in blocks(page, "python") if page != PAGES[0] else ():
        exec(code, names)
    (tmp_path / "examples").mkdir()
    (tmp_path / "examples" / "sweep.toml").write_text(SMALL_SWEEP)
    for line in "".join(blocks(page, "sh")).splitlines():
        program, command, *rest = shlex.split(line, comments=True)
        if program == "make":
            subprocess.run(
                [program, "--dry-run", command], cwd=ROOT, check=True, capture_output=True
            )
        elif command != "reproduce":  # which has a test of its own
            ended = macmem(command, *rest, *SHORTER.get(command, []))
            assert ended.status == 0, ended.err
            assert command != "watch" or "--out" in rest or "CC" in ended.out
    for language, load in (("json", load_protocol), ("toml", load_scenario)):
        for text in blocks(page, language):
            if language == "json" or "project" not in tomllib.loads(text):
                (tmp_path / f"file.{language}").write_text(text)
                load(tmp_path / f"file.{language}")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_timeline_is_what_the_command_after_it_prints(page, macmem):
    pattern = r"```text\n(.*?)```\s+That is `macmem (watch .*?)`"
    found = re.findall(pattern, page.read_text("utf-8"), re.S)
    assert len(found) == len(blocks(page, "text"))
    for timeline, command in found:
        printed = macmem(*command.split()).out.splitlines()
        assert all(line in printed for line in timeline.splitlines() if line.startswith("user"))
