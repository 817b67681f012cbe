"""The examples, and the code in the README and the docs, as a reader would run them."""

import re
import runpy
import shlex

import pytest

from support import ROOT, read_csv

EXAMPLES = ROOT / "examples"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S)


def figure(table, policy, column):
    (line,) = [line for line in table.splitlines() if re.match(rf" ?\d+ {policy}\*? ", line)]
    return float(line.split()[2 + ["c_norm", "d_crit", "f_norm"].index(column)])


@pytest.fixture
def example(capsys, private_registry):
    def run(name):
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def test_train_with_sb3(example):
    assert figure(example("train_with_sb3.py"), "my-ppo", "d_crit") < 20  # it starts at 70


def test_compare_your_policy(example):
    table = example("compare_your_policy.py")
    assert figure(table, "fixed-runs", "f_norm") == 0.1
    assert figure(table, "timid", "c_norm") == pytest.approx(0.791, abs=0.003)


def test_fading_channel(example):
    assert len((EXAMPLES / "fading_channel.py").read_text().splitlines()) < 30
    table = example("fading_channel.py")
    assert figure(table, "enhanced", "c_norm") < 0.8 and figure(table, "train", "d_crit") < 10


def test_pettingzoo_view(example):
    printed = example("pettingzoo_view.py")
    assert "user 9" in printed and 0.5 < float(printed.split()[-1]) < 0.8


def test_sweep_file(macmem, tmp_path):
    assert macmem("sweep", EXAMPLES / "sweep.toml", "--json").json["ran"] == 36
    assert len(read_csv(tmp_path / "sweep-results" / "summary.csv")) == 12


def test_the_readmes_example_trains_and_ranks(capsys):
    (code,) = blocks(PAGES[0], "python")
    assert len(code.splitlines()) <= 10
    exec(code, {})
    assert figure(capsys.readouterr().out, "my-ppo", "d_crit") < 100


@pytest.mark.parametrize("page", PAGES[1:], ids=lambda page: page.name)
def test_the_manuals_code_runs_and_its_links_hold(page, private_registry, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in blocks(page, "python"):
        exec(code, names)
    for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_documented_commands_use_real_flags(page, macmem):
    for line in re.findall(r"^(?:\.venv/bin/)?macmem (.*)", "\n".join(blocks(page, "sh")), re.M):
        command, *rest = shlex.split(line, comments=True)
        usage = macmem(command, "--help")
        assert usage.status == 0 and all(
            word in usage.out for word in rest if word.startswith("--")
        )
