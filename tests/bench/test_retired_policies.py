"""Stored jobs of a policy that no longer exists stay in use, and those of a changed one do not."""

import json
import shutil

import pytest

from macmem_bench import suite
from macmem_bench.sweep.plan import plan
from macmem_bench.task_suite import run as suite_run
from macmem_env import MacMemError, load_policy, register_policy
from macmem_env.scenarios import policy_registry
from support import DATA, read_csv

pytestmark = pytest.mark.usefixtures("jobs_in_this_process", "brief_simulations")

GONE = "this policy no longer exists, and no stored job matches"


@pytest.fixture
def old_sweep(tmp_path):
    """The folder of a sweep of `synthesized` and `aloha`, with 3 users and the seeds 0 and 1."""
    shutil.copytree(DATA / "sweep-v1", tmp_path, dirs_exist_ok=True)
    return tmp_path / "grid-results"


def write_sweep(folder, **changes):
    sweep = {"policies": ["synthesized"], "seeds": [0], "scenario": {"n_users": 3}} | changes
    (folder / "sweep.json").write_text(json.dumps(sweep))
    return ["sweep", "sweep.json", "--out", "grid-results"]


def unregister(name):
    """Take back a name that the test has registered."""
    del policy_registry._policies[name]


@pytest.fixture
def retire(monkeypatch):
    return lambda name: monkeypatch.setitem(policy_registry._retired, name, "use aloha")


def ship_old_specialist():
    """Let `specialist` be the protocol that an earlier release had for `Capture-v0`."""

    def old_specialist(scenario):
        return load_policy(DATA / "retired" / "specialist-Capture.json")

    old_specialist.__module__ = "macmem_agents.shipped"
    register_policy("specialist", old_specialist)


def test_only_the_jobs_that_would_have_to_run_are_refused(macmem, tmp_path, old_sweep):
    before = read_csv(old_sweep / "results.csv")[:2]
    ended = macmem(*write_sweep(tmp_path, seeds=[0, 1, 2]))
    assert ended.status == 1
    assert "0 jobs run, 2 already done, 1 failed" in ended.out
    assert f"Failed: synthesized seed=2: {GONE}" in ended.err

    for row, stored in zip(read_csv(old_sweep / "results.csv"), before, strict=True):
        assert (row["job"], row["c_norm"]) == (stored["job"], stored["c_norm"])


@pytest.mark.parametrize(
    "changes",
    [
        {"scenario": {"n_users": 4}},
        {"scenario": {"n_users": 3, "theta": 0.2}},
        {"scenario": {"n_users": 3, "n_channels": 2}},  # a field that is newer than the files
        {"method": "simulate"},
    ],
)
def test_other_work_is_not_taken_for_a_stored_job(macmem, tmp_path, old_sweep, changes):
    ended = macmem(*write_sweep(tmp_path, **changes))
    assert "0 already done, 1 failed" in ended.out
    assert GONE in ended.err


def test_a_misspelt_name_is_still_unknown(macmem, tmp_path, old_sweep):
    ended = macmem(*write_sweep(tmp_path, policies=["alohaa"]))
    assert "unknown policy 'alohaa'; did you mean 'aloha'" in ended.err


def test_no_guess_is_made_between_two_stored_jobs(macmem, tmp_path, old_sweep):
    shutil.copy(old_sweep / "jobs" / "f2cf1c7e3849594b0c6a.json", old_sweep / "jobs" / "twin.json")
    ended = macmem(*write_sweep(tmp_path))
    assert "several stored jobs match (f2cf1c7e3849594b0c6a.json, twin.json)" in ended.err


def test_a_job_of_this_release_must_have_the_same_slots(macmem, tmp_path, private_registry, retire):
    register_policy("mine", lambda scenario: "aloha")
    assert macmem(*write_sweep(tmp_path, policies=["mine"], slots=5000)).status == 0
    unregister("mine")
    assert "unknown policy" in macmem(*write_sweep(tmp_path, policies=["mine"], slots=5000)).err
    retire("mine")

    ended = macmem(*write_sweep(tmp_path, policies=["mine"], slots=5000))
    assert ended.status == 0
    assert "mine no longer exists" in ended.err
    assert GONE in macmem(*write_sweep(tmp_path, policies=["mine"], slots=6000)).err


def test_the_changed_specialist_has_other_keys(tmp_path, private_registry):
    write_sweep(tmp_path, policies=["specialist"], scenario={"variant": "Capture-v0"})
    (new,) = plan(tmp_path / "sweep.json")
    ship_old_specialist()
    (old,) = plan(tmp_path / "sweep.json")
    assert not old.custom_policies  # so that its key is that of the earlier release
    assert old.key not in (new.key, *new.former_keys)
    assert not new.policy_is_retired


def test_a_stored_suite_keeps_a_policy_that_is_named_but_gone(tmp_path, monkeypatch, retire):
    folder = shutil.copytree(DATA / "suite-v1-wins", tmp_path / "out")
    options = {"baselines": False, "slots": 400_000}
    before = suite(["queue"], folder, **options).to_dict()
    monkeypatch.delitem(policy_registry._shipped, "queue")
    retire("queue")
    assert suite(["queue"], folder, **options).to_dict() == before

    for path in list(folder.glob("jobs/*")):
        job = json.loads(path.read_text("utf-8"))
        if (job["policy"], job["scenario"]["n_users"]) == ("queue", 3):
            path.unlink()
    rows = suite(["queue"], folder, overwrite=True, **options).rows
    (queue,) = [row for row in rows if row.policy == "queue"]
    refused = [task for task, entry in queue.tasks.items() if GONE in entry["verdict"]]
    assert refused == ["users-3"]

    with pytest.raises(MacMemError, match="unknown policy 'qeue'"):
        suite(["qeue"], folder, **options)


def test_a_stored_suite_keeps_a_baseline_that_is_gone_and_reruns_a_changed_one(
    tmp_path, monkeypatch, private_registry, retire
):
    capture = {"Capture-v0": suite_run.suite_tasks()["Capture-v0"]}
    monkeypatch.setattr(suite_run, "suite_tasks", lambda: capture)

    ship_old_specialist()
    register_policy("former", lambda scenario: "aloha")
    monkeypatch.setattr(suite_run, "BASELINES", ("specialist", "former"))
    before = {row.policy: row for row in suite(out=tmp_path / "out", slots=5000).rows}

    unregister("specialist")
    unregister("former")
    retire("former")
    monkeypatch.setattr(suite_run, "BASELINES", ("specialist",))
    after = {row.policy: row for row in suite(out=tmp_path / "out", slots=5000).rows}

    assert after["former"] == before["former"]
    assert after["specialist"].tasks != before["specialist"].tasks
    assert len(list(tmp_path.glob("out/jobs/*"))) == 4  # the old specialist's file stays


@pytest.mark.parametrize("policies", [{"mine": "token-ring"}, {}])
def test_a_row_under_the_users_name_is_neither_replaced_nor_kept_unasked(
    policies, tmp_path, monkeypatch
):
    one_task = {"users-3": suite_run.suite_tasks()["users-3"]}
    monkeypatch.setattr(suite_run, "suite_tasks", lambda: one_task)
    monkeypatch.setattr(suite_run, "BASELINES", ())
    suite({"mine": "aloha"}, tmp_path / "out", slots=5000)
    with pytest.raises(MacMemError, match="another result"):
        suite(policies, tmp_path / "out", slots=5000)
