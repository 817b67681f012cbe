"""The report of `macmem bench --out`."""

import json
import shutil
from html.parser import HTMLParser
from pathlib import Path

import pytest

from macmem_bench import compare
from macmem_bench.display.latex import for_latex
from macmem_bench.report.samples import sample_policy
from macmem_env import Scenario, load_policy, save_protocol
from support import DATA, read_csv

NAME = "=<script>x</script> $\\input{y}$ & [red]_%\x1b[2J"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags = []
        self.links = []
        self.text = ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_whole_offline_and_keeps_names_as_text(macmem, tmp_path, brief_simulations):
    hostile = load_policy("adaptive").replace(
        name=NAME, states=[NAME, *"abc"], provenance={"learned": True, "command": NAME}
    )
    save_protocol(hostile, tmp_path / "p.json")
    shutil.copy(DATA / "retired" / "ppo.json", tmp_path)
    policies = ["p.json", "ppo.json", "token-ring"]
    flags = ["bench", *policies, "--no-baselines", "--slots", 10**6, "--out", "report"]
    ended = macmem(*flags)
    folder = tmp_path / "report"
    assert f"Report: {Path('report', 'index.html')}" in ended.out
    assert "\x1b" not in ended.out
    assert "[red]" in ended.out

    page = Page((folder / "index.html").read_text("utf-8"))
    assert "script" not in page.tags
    assert "<script>x</script>" in page.text
    assert "\x1b" not in page.text
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert page.text.count("Rule table") == 2
    assert page.text.count("State diagram") == 3
    assert page.tags.count("img") == 5 + 4 + 3
    assert "Beats the paper" in page.text
    assert "macmem bench p.json ppo.json" in page.text

    rows = read_csv(folder / "results.csv")
    assert rows[-1]["policy"].startswith("'=")
    assert float(rows[-1]["d_crit"]) == pytest.approx(1.53, abs=1e-3)
    assert json.loads((folder / "results.json").read_text("utf-8"))["rows"][-1]["policy"] == NAME
    latex = (folder / "table.tex").read_text("utf-8").replace("\\allowbreak{}", "")
    assert "\\input" not in latex
    assert r"\$\textbackslash{}input\{y\}\$ \& {[}red{]}\_\%" in latex
    assert len(list(folder.glob("*.pdf"))) == len(list(folder.glob("*.svg"))) == 5
    assert "already exists" in macmem(*flags).err


def test_a_report_survives_policies_with_no_finite_metrics(macmem, tmp_path, brief_simulations):
    flags = ["aloha:p=0", "aloha:p=1", "--no-baselines", "--scenario", "AckOnly-v0", "--users", 2]
    assert macmem("bench", *flags, "--out", "report").status == 0
    assert [row["d_crit"] for row in read_csv(tmp_path / "report" / "results.csv")] == ["inf"] * 2


def test_the_fairness_plot_uses_the_metrics_own_definition():
    (row,) = compare(baselines=False).rows
    sample = sample_policy(row, Scenario(), seed=0)
    jain = dict(zip(sample.windows, sample.jain, strict=True))
    assert (jain[100], jain[1000]) == pytest.approx(
        (row.metrics.jain_short, row.metrics.jain_long), rel=0.015
    )


def test_latex_is_plain_ascii():
    assert for_latex("\u03b8-caf\xe9 \u0394\u4e2d") == r"$\theta$-caf\'{e} $\Delta${\tiny U+4E2D}"


def test_an_unwritable_folder_is_found_before_the_work(macmem, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr("macmem_bench.ranking.comparison.compare", None)
    assert "cannot be written" in macmem("bench", "--out", "file/report").err


def test_results_become_frames_and_html(brief_simulations):
    ranking = compare({"<b>": "aloha"}, {"n_users": 2}, baselines=False)
    assert ranking.to_pandas().set_index("policy").c_norm["<b>"] == 0.5
    assert "&lt;b&gt;" in ranking._repr_html_()


def test_the_report_draws_a_graph_with_each_users_share(macmem, tmp_path, brief_simulations):
    (tmp_path / "line.toml").write_text("n_users = 3\nconflicts = 'line'")
    flags = ["--scenario", "line.toml", "--no-baselines", "--slots", 3 * 10**6, "--out", "report"]
    ended = macmem("bench", "aloha:p=0.4", *flags)
    assert "More packets get through than under enhanced" in ended.out
    assert "carry a packet" not in ended.out

    # Matplotlib puts each text into a comment. The ends have p (1 - p), and the middle p (1 - p)^2.
    picture = (tmp_path / "report" / "graph.svg").read_text("utf-8")
    assert picture.count("<!-- 0.24 -->") == 2 and picture.count("<!-- 0.14 -->") == 1
    assert "Who gets through" in (tmp_path / "report" / "index.html").read_text("utf-8")
