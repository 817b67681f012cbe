"""What macmem writes holds no absolute path, and a project can be moved."""

import json
import shutil
import zipfile

import pytest

import macmem as mm
from macmem_env.files.paths import shareable
from support import DATA

pytestmark = pytest.mark.usefixtures("brief_simulations", "jobs_in_this_process", "small_datasets")

TRACED = 'n_users = 2\nmemory = 1\noccupancy = { trace = "trace.csv" }\n'


@pytest.fixture
def private(tmp_path_factory):
    """A folder outside the current one, with a protocol, a trace, and a scenario of both."""
    folder = tmp_path_factory.mktemp("elsewhere") / "unpublished idea"
    made = {"command": f"macmem synthesize --out '{folder}/old'"}
    protocol = mm.load_policy("adaptive", {"n_users": 2}).replace(provenance=made)
    mm.save_protocol(protocol, folder / "mine.json")
    (folder / "trace.csv").write_text("0\n0\n0\n1\n0\n")
    groups = 'groups = [{ policy = "mine.json", users = 1 }]\n'
    (folder / "own.toml").write_text(TRACED + groups)
    return folder


def contents_of(path):
    if path.suffix != ".zip":
        return path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        return b"".join(map(archive.read, archive.namelist()))


@pytest.mark.parametrize(
    "line",
    [
        "bench MINE --no-baselines --slots 2000 --scenario OWN --out OUT",
        "export MINE --to c --scenario OWN --out OUT/mac.h",
        "export MINE --to prism --users 2 --out OUT/model.prism",
        "suite MINE --no-baselines --slots 2000 --out OUT",
        "distil MINE --scenario OWN --out OUT",
        "synthesize --polish MINE --users 2 --out OUT",
        "train --steps 2000 --scenario OWN --out OUT",
        "learn --steps 2000 --scenario OWN --out OUT",
        "sweep GRID --out OUT",
    ],
)
def test_no_output_holds_an_absolute_path(macmem, tmp_path, private, line):
    policies = [str(private / name) for name in ("mine.json", "missing.json")]
    scenario = {"n_users": 2, "occupancy": {"trace": str(private / "trace.csv")}}
    grid = {"policies": policies, "slots": 2000, "scenario": scenario}
    (private / "grid.json").write_text(json.dumps(grid))
    places = {"MINE": "mine.json", "OWN": "own.toml", "GRID": "grid.json"}
    words = [private / places[word] if word in places else word for word in line.split()]
    macmem(*(str(word).replace("OUT", str(tmp_path / "out")) for word in words))
    written = [path for path in (tmp_path / "out").rglob("*") if path.is_file()]
    root = str(tmp_path.parent).encode()
    assert written
    assert not [path.name for path in written if root in contents_of(path)]


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("/home/me/idea/mine.json", "mine.json"),
        ("/home/me/my idea/mine.json", "mine.json"),
        (r"C:\Users\me\mine.json", "mine.json"),
        ("macmem learn --out=/scratch/me/run --seed 1", "macmem learn --out=run --seed 1"),
        ("macmem bench '/home/my idea/a.json'", "macmem bench 'a.json'"),
        ("/home/me/a.zip: not a zip file", "a.zip: not a zip file"),
        ("--out=/home/jo smith/run", "--out=run"),
        ("runs/mine", "runs/mine"),
        ("1 / theta, and/or https://example.org/a/b", "1 / theta, and/or https://example.org/a/b"),
    ],
)
def test_only_absolute_paths_are_shortened(text, shown):
    assert shareable(text) == shown


def test_a_moved_project_resumes_is_judged_and_reuses_its_jobs(macmem, tmp_path):
    old = tmp_path / "old"
    old.mkdir()
    (old / "trace.csv").write_text("0\n0\n0\n1\n0\n")
    (old / "own.toml").write_text(TRACED)
    (old / "grid.toml").write_text(f'policies = "aloha"\nslots = 2000\n[scenario]\n{TRACED}')
    macmem("train", "--scenario", "old/own.toml", "--steps", 2000, "--out", "old/runs/one")
    macmem("sweep", "old/grid.toml", "--out", "old/results")
    old.rename(tmp_path / "new")
    assert macmem("train", "--out", "new/runs/one", "--resume", "--steps", 4000).status == 0
    assert "interference" in macmem("evaluate", "new/runs/one", "--json").json
    assert macmem("sweep", "new/grid.toml", "--out", "new/results", "--json").json["ran"] == 0
    (tmp_path / "new" / "trace.csv").write_text("1\n0\n")
    assert "has changed" in macmem("train", "--out", "new/runs/one", "--resume").err


def test_a_released_run_whose_trace_has_moved_resumes_with_its_scenario(macmem, tmp_path):
    shutil.copytree(DATA / "trace-v2", tmp_path, dirs_exist_ok=True)
    record = tmp_path / "run" / "run.json"
    record.write_text(record.read_text("utf-8").replace("/tmp/project", str(tmp_path / "gone")))
    resume = ["synthesize", "--out", "run", "--resume"]
    assert "give the same scenario again" in macmem(*resume).err
    resumed = macmem(*resume, "--scenario", "own.toml", "--json").json
    stored = json.loads(record.read_text("utf-8"))["result"]
    assert resumed["c_norm"] == pytest.approx(stored["c_norm"], abs=0.01)


def test_another_policy_of_the_same_file_name_is_not_taken_for_a_groups(macmem, tmp_path):
    def among(folder):
        return {"n_users": 2, "groups": [{"policy": f"{folder}/protocol.json", "users": 1}]}

    for folder, probability in (("rival", 0.2), ("other", 0.6)):
        mm.save_protocol(mm.load_policy(f"aloha:p={probability}"), f"{folder}/protocol.json")
    mm.train(among("rival"), "run", steps=2000)
    assert mm.evaluate("run").groups
    with pytest.raises(mm.MacMemError, match="trained with groups"):
        mm.train(among("other"), "run", resume=True)
    with pytest.raises(mm.MacMemError, match="not the policy that it had"):
        mm.evaluate("run/model.zip")  # which notes only the name, and has that file beside it
