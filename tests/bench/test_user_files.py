"""A command replaces or deletes only what it wrote itself, and never its input."""

import json
import shutil
import sys

import pytest

import macmem as mm
from support import DATA

pytestmark = pytest.mark.usefixtures("brief_simulations", "jobs_in_this_process", "small_datasets")

SWEEP = 'policies = "aloha"\nslots = 2000\n[scenario]\nn_users = 2\n'
# Each command, and a file that its result cannot do without.
COMMANDS = {
    "bench": ("bench aloha --no-baselines --users 2 --slots 2000", "table.tex"),
    "suite": ("suite --no-baselines --slots 2000", "suite.csv"),
    "learn": ("learn --users 2 --steps 2000", "curve.csv"),
    "train": ("train --users 2 --steps 2000", "model.zip"),
    "synthesize": ("synthesize --users 2 --memory 1 --starts 1", "protocol.json"),
    "distil": ("distil aloha --users 2", "sizes.png"),
}


def write_user_files(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("mine")


def files_in(folder):
    paths = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


@pytest.mark.parametrize("name", COMMANDS)
def test_overwrite_spares_the_users_files_and_those_that_the_user_changed(macmem, tmp_path, name):
    line, needed = COMMANDS[name]
    out = tmp_path / "out"
    arguments = [*line.split(), "--out", "out", "--overwrite"]
    mine = ["unfinished/chapter.tex", "frontier/plot.py", "jobs/submit.sh", "tensorboard/notes"]
    write_user_files(out, *mine, needed)
    before = files_in(out)
    assert f"{needed} is not from an earlier" in macmem(*arguments).err
    assert files_in(out) == before

    (out / needed).unlink()
    assert macmem(*arguments).status == 0
    assert macmem(*arguments, "--seed", 1).status == 0
    assert all((out / file).read_text("utf-8") == "mine" for file in mine)

    write_user_files(out, needed)
    before = files_in(out)
    assert "has been changed since" in macmem(*arguments).err
    assert files_in(out) == before


def test_a_run_of_another_trainer_removes_just_the_earlier_runs_files(macmem, tmp_path):
    macmem("train", "--users", 2, "--steps", 2000, "--tensorboard", "--out", "run")
    write_user_files(
        tmp_path / "run", "checkpoint.pt", "sizes.csv"
    )  # one changed, and one never written
    flags = ["--users", 2, "--memory", 1, "--starts", 1, "--out", "run", "--overwrite"]
    assert macmem("synthesize", *flags).status == 0
    remaining = {"checkpoint.pt", "sizes.csv", "protocol.json", "run.json", "run-files.json"}
    assert {path.name for path in (tmp_path / "run").glob("[!.]*")} == remaining


@pytest.mark.parametrize("mine", [["jobs/submit.sh", "results.csv"], ["jobs/1.json"]])
def test_a_folder_with_jobs_is_not_taken_for_a_sweep_or_a_suite(macmem, tmp_path, mine):
    write_user_files(tmp_path / "work", *mine)
    (tmp_path / "g.toml").write_text(SWEEP)
    for command in (["sweep", "g.toml"], ["suite", "--no-baselines"]):
        assert "already exists" in macmem(*command, "--out", "work").err
    assert files_in(tmp_path / "work") == dict.fromkeys(mine, b"mine")


def test_a_sweep_keeps_a_table_that_was_edited_but_not_for_its_line_endings(macmem, tmp_path):
    (tmp_path / "g.toml").write_text(SWEEP)
    macmem("sweep", "g.toml")
    table = tmp_path / "g-results" / "results.csv"
    table.write_bytes(table.read_bytes().replace(b"\r\n", b"\n"))
    assert macmem("sweep", "g.toml", "--json").json["reused"] == 1
    edited = table.read_bytes() + b"my own row\n"
    table.write_bytes(edited)
    assert "has been changed since" in macmem("sweep", "g.toml").err
    assert table.read_bytes() == edited


def test_a_list_of_files_cannot_reach_outside_its_folder(macmem, tmp_path):
    write_user_files(tmp_path, "thesis.tex")
    (tmp_path / "out").mkdir()
    listed = {"format": "macmem-run-files", "version": 2, "files": {"../thesis.tex": None}}
    (tmp_path / "out" / "run-files.json").write_text(json.dumps(listed))
    assert "damaged" in macmem("distil", "aloha", "--users", 2, "--out", "out", "--overwrite").err
    assert (tmp_path / "thesis.tex").exists()


@pytest.mark.parametrize(
    ("sample", "line", "replaced", "gone"),
    [
        ("training-v1", COMMANDS["distil"][0], "protocol.json", "model.zip"),
        ("training-v2", COMMANDS["learn"][0], "run.json", "protocol.json"),
        ("synthesis-v1", COMMANDS["learn"][0], "run.json", "protocol.json"),
        ("report-v3", COMMANDS["bench"][0] + " --seed 1", "results.json", None),
    ],
)
def test_a_released_folder_is_recognised(macmem, tmp_path, sample, line, replaced, gone):
    out = shutil.copytree(DATA / sample, tmp_path / "out")
    write_user_files(
        out, "frontier/plot.py", "search.json" if "training" in sample else "model.zip"
    )
    before = files_in(out)
    assert macmem(*line.split(), "--out", "out", "--overwrite").status == 0
    after = files_in(out)
    assert after[replaced] != before[replaced]
    assert gone not in after
    assert list(after.values()).count(b"mine") == 2


@pytest.mark.parametrize(
    "line",
    [
        "distil run --out run",
        "distil run/protocol.json --out ./run/",
        "synthesize --polish run --out run",
        "synthesize --scenario among.toml --out run",
        "export run --to c --out run/protocol.json",
        "export mine:policy --scenario Channel-v0 --to dot --out mine.py",
        "export aloha --to dot --scenario among.toml --out among.toml",
    ],
)
def test_no_command_replaces_its_input(macmem, tmp_path, monkeypatch, line):
    shutil.copytree(DATA / "synthesis-v1", tmp_path / "run")
    (tmp_path / "among.toml").write_text('n_users = 3\ngroups = [{ policy = "run", users = 1 }]')
    (tmp_path / "mine.py").write_text("policy = 'aloha'")
    monkeypatch.delitem(sys.modules, "mine", raising=False)
    before = files_in(tmp_path)
    assert "is an input of this command" in macmem(*line.split(), "--overwrite").err
    assert files_in(tmp_path) == before
    sys.modules.pop("mine", None)


@pytest.mark.parametrize(
    "line",
    [
        "export aloha --users 2 --to c --out file",
        "export aloha --users 2 --to prism --out file",
        "export aloha --users 2 --to dot --out file",
        "watch aloha --slots 4 --out file.png",
        "watch aloha --slots 4 --out file.gif",
    ],
)
def test_a_single_file_replaces_only_an_earlier_output(macmem, tmp_path, line):
    arguments = [*line.split(), "--overwrite"]
    assert macmem(*arguments).status == macmem(*arguments).status == 0
    name = line.split()[-1]
    write_user_files(tmp_path, name)
    assert "is not from this command" in macmem(*arguments).err
    assert (tmp_path / name).read_text("utf-8") == "mine"


def test_saved_json_does_not_make_a_folder_a_report(macmem, tmp_path):
    line = COMMANDS["bench"][0].split()
    write_user_files(tmp_path / "paper", "table.tex")
    (tmp_path / "paper" / "results.json").write_text(macmem(*line, "--json").out)
    assert "is not from an earlier" in macmem(*line, "--out", "paper", "--overwrite").err


def test_resume_starts_a_run_where_there_is_none_and_then_continues_it(tmp_path):
    first = mm.learn({"n_users": 2}, tmp_path / "run", resume=True, steps=2000)
    again = mm.learn({"n_users": 2}, tmp_path / "run", resume=True, steps=2000)
    assert first.curve
    assert again.metrics == first.metrics
    write_user_files(tmp_path / "other", "notes")
    with pytest.raises(mm.MacMemError, match="already exists"):
        mm.learn({"n_users": 2}, tmp_path / "other", resume=True, steps=2000)
