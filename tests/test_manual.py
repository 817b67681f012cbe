"""Every code block of the README and the manual, run in order as a reader would."""

import json
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib

import pytest
import typer

from macmem import __all__ as public_names
from macmem_bench.cli import app
from macmem_env import load_protocol
from manual import blocks, shortened, tokens
from support import ROOT, python, read_csv

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
# What makes a command quick. A later flag replaces an earlier one.
SHORTER = {
    **{command: ["--steps", 4000] for command in ("learn", "train")},
    "synthesize": ["--starts", 1, "--generations", 1, "--memory", 1],
    **{command: ["--slots", 20_000] for command in ("bench", "suite")},
}
FIRMWARE = """
#include <stdio.h>
#include <stdlib.h>
static long sent;
int has_critical_message(void) { return 0; }
int has_packet(void) { return 1; }
uint32_t random_32_bits(void) { return (uint32_t)rand() << 17 ^ (uint32_t)rand(); }
int play_slot(int sends) { sent += sends; return sends ? MAC_SUCCESS : MAC_IDLE; }
int main(void) { run_mac(100000); printf("%ld", sent); }
"""


class Reader:
    """Follows one page in an empty folder. Each language has a method."""

    def __init__(self, macmem, folder):
        self.macmem = macmem
        self.folder = folder
        self.names = {"__name__": "reader"}

    def follow(self, language, code):
        if named := re.match(r"# (\w+\.\w+)\n", code):
            (self.folder / named[1]).write_text(shortened(code))
            if named[1] == "pyproject.toml":
                self.install_plugin(tomllib.loads(code)["project"]["entry-points"])
        else:
            getattr(self, language)(code)

    def python(self, code):
        exec(shortened(code), self.names)

    def sh(self, code):
        for line in code.replace("\\\n", " ").splitlines():
            program, *arguments = shlex.split(line, comments=True)
            getattr(self, f"run_{program}")(*arguments)

    def run_macmem(self, command, *rest):
        if command != "reproduce":  # which `test_commands.py` runs just so
            budget = SHORTER.get(command, [])
            if "--polish" in rest:  # which has one start
                budget = budget[2:]
            ended = self.macmem(command, *rest, *budget)
            assert ended.status == 0 and ended.out, ended.err

    def run_make(self, target):
        subprocess.run(["make", "--dry-run", target], cwd=ROOT, check=True, capture_output=True)

    def run_pip(self, *arguments):
        """Without an index or any change to this environment, and on a copy of the sources."""
        clone = self.folder / "clone"
        if not clone.exists():
            clone.mkdir()
            for name in ("pyproject.toml", "README.md", "LICENSE"):
                shutil.copy(ROOT / name, clone)
            who = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
            for step in (["init"], ["add", "."], [*who, "commit", "-m", "Add the sources"]):
                subprocess.run(["git", *step], cwd=clone, check=True, capture_output=True)
        places = {
            "path/to/macmem": str(clone),
            "https://HOST/macmem.git": clone.as_uri().replace("///", "//localhost/", 1),
        }
        line = [
            re.sub("|".join(places), lambda match: places[match[0]], word) for word in arguments
        ]
        offline = ["--dry-run", "--no-index", "--no-deps", "--no-build-isolation"]
        printed = python("-m", "pip", "--disable-pip-version-check", *line, *offline)
        assert re.search("Would install macmem|already satisfied: torch", printed)

    def install_plugin(self, groups):
        (record := self.folder / "mine-1.dist-info").mkdir()
        (record / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1")
        lines = (f"[{group}]\n{k} = {v}" for group, own in groups.items() for k, v in own.items())
        (record / "entry_points.txt").write_text("\n".join(lines))
        assert "Heat-v0" in python("-m", "macmem", "list", cwd=self.folder)

    def json(self, code):
        (self.folder / "protocol.json").write_text(code)
        assert load_protocol(self.folder / "protocol.json").name == json.loads(code)["name"]

    def c(self, code):
        """A lone user of `enhanced` waits 1 / q slots, and then sends 1 / theta packets."""
        if not shutil.which("cc"):
            pytest.skip("needs a C compiler")
        (self.folder / "main.c").write_text(code + FIRMWARE)
        subprocess.run(["cc", "-std=c99", "-Wall", "-Werror", "main.c", "-o", "main"], check=True)
        sent = int(subprocess.check_output([self.folder / "main"]))
        assert sent / 100_000 == pytest.approx(10 / (10 + 1 / 0.105), abs=0.02)

    def text(self, code):
        """It is output, which has a test of its own."""

    none = text  # what the tutorial printed


@pytest.mark.usefixtures("private_registry", "brief_simulations", "small_datasets")
@pytest.mark.usefixtures("jobs_in_this_process")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_block_runs(page, macmem, tmp_path):
    sys.path.insert(0, str(tmp_path))  # as for a script in that folder
    reader = Reader(macmem, tmp_path)
    for language, code in blocks(page):
        reader.follow(language, code)
    if page.stem == "tutorial":
        rows = {row["policy"]: row for row in read_csv(tmp_path / "runs/tutorial/results.csv")}
        assert float(rows["my-lstm"]["d_crit"]) < float(rows["aloha"]["d_crit"]) / 2
        assert reader.names["small"].policy.learned and "mac_hear" in reader.names["header"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_shown_output_is_what_the_command_after_it_prints(page, macmem):
    pattern = r"```text\n(.*?)```\s+That is\s+`macmem\s(.*?)`"
    outputs = re.findall(pattern, page.read_text("utf-8"), re.S)
    assert len(outputs) == [language for language, _ in blocks(page)].count("text")
    for shown, command in outputs:
        printed = [line.rstrip() for line in macmem(*command.split()).out.splitlines()]
        own_legend = " " * 9  # of a timeline
        assert all(
            line in printed for line in shown.splitlines() if not line.startswith(own_legend)
        )


@pytest.mark.parametrize(
    "page",
    sorted({*PAGES} - {DOCS / f"{name}.md" for name in ("index", "changelog", "architecture")}),
    ids=lambda page: page.name,
)
def test_a_page_opens_with_its_purpose_and_soon_has_an_example(page):
    kinds = [token.type if token.tag != "h2" else "section" for token in tokens(page)]
    assert kinds[3] == "paragraph_open" and "fence" in kinds
    assert kinds[: kinds.index("fence")].count("section") <= 4  # two, each opened and closed


def test_the_built_reference_has_every_flag_and_public_name(tmp_path):
    only = ["-D", "include_patterns=api.md,command.md", "-D", "root_doc=api"]
    python("-m", "sphinx", "--silent", *only, DOCS, tmp_path)

    page = (tmp_path / "command.html").read_text("utf-8")
    sections = dict(re.findall(r'<section id="macmem-?(\w*)">(.*?)</section>', page, re.S))
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        if not command.hidden:
            options = [p for p in command.params if p.param_type_name == "option" and not p.hidden]
            flags = {flag for option in options for flag in (*option.opts, *option.secondary_opts)}
            assert flags and flags <= set(re.findall(r"--[\w-]+", sections[name])), name

    page = (tmp_path / "api.html").read_text("utf-8")
    described = re.findall(r'<dt [^>]*id="macmem\.(\w+)"', page)
    constants = re.findall(r'<span class="pre">([A-Z_]+)</span>', page)
    assert set(public_names) <= {*described, *constants}


def test_the_tutorials_page_is_its_notebook():
    page = (DOCS / "tutorial.md").read_text("utf-8")
    cells = list(runpy.run_path(str(DOCS / "render_tutorial.py"))["cells"]())
    code = [text.strip() for language, text in blocks(DOCS / "tutorial.md") if language == "python"]
    assert code == [text for is_code, text in cells if is_code], "run `make tutorial`"
    assert all(text in page for _, text in cells), "run `make tutorial`"


@pytest.mark.parametrize("page", ["metrics.md", "verdict.md"])
def test_the_tables_of_metrics_are_those_of_the_code(page):
    text = (DOCS / page).read_text("utf-8")
    with_current_tables = runpy.run_path(str(DOCS / "render_tables.py"))["with_current_tables"]
    assert "<!-- metrics:" in text
    assert with_current_tables(text) == text, "run `make tables`"
