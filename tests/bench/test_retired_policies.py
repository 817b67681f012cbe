"""Stored jobs of a retired policy stay in use, and those of a changed one do not."""

import json
import shutil

import pytest

from macmem_bench import suite
from macmem_bench.sweeps.job_file import StoredJobs
from macmem_bench.sweeps.plan import plan
from macmem_bench.task_suite import run as suite_run
from macmem_env import MacMemError, load_policy, register_policy
from macmem_env.scenarios import policy_registry
from support import DATA, read_csv

pytestmark = pytest.mark.usefixtures("jobs_in_this_process", "brief_simulations")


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
    def retire(name):
        """Retire a shipped policy."""
        entry = policy_registry.find_policy(name)
        monkeypatch.delitem(policy_registry._shipped, name)
        retired = policy_registry.RetiredPolicy(entry, "use aloha")
        monkeypatch.setitem(policy_registry._retired, name, retired)

    return retire


def ship_old_specialist():
    """Let `specialist` be the protocol that an earlier release had for `Capture-v0`."""

    def old_specialist(scenario):
        return load_policy(DATA / "retired" / "specialist-Capture.json")

    old_specialist.__module__ = "macmem_agents.shipped"
    register_policy("specialist", old_specialist)


def test_a_stored_sweep_reuses_its_jobs_and_runs_the_missing(macmem, tmp_path, old_sweep):
    before = read_csv(old_sweep / "results.csv")[:2]
    ended = macmem(*write_sweep(tmp_path, seeds=[0, 1, 2]))
    assert "1 jobs run, 2 already done, 0 failed" in ended.out
    assert "'synthesized' is retired; use 'ppo-turns'" in ended.err

    *reused, new = read_csv(old_sweep / "results.csv")
    assert float(new["c_norm"]) == pytest.approx(float(before[0]["c_norm"]))  # it is exact
    for row, stored in zip(reused, before, strict=True):
        assert (row["job"], row["c_norm"]) == (stored["job"], stored["c_norm"])


@pytest.mark.parametrize(
    "changes",
    [
        {"scenario": {"n_users": 4}},
        {"scenario": {"n_users": 3, "theta": 0.2}},
        {"scenario": {"n_users": 3, "n_channels": 2}},  # a field that is newer than the files
        {"method": "simulate"},
        {"slots": 5000},
    ],
)
def test_other_work_is_not_taken_for_a_stored_job(macmem, tmp_path, old_sweep, changes):
    write_sweep(tmp_path, **changes)
    (job,) = plan(tmp_path / "sweep.json")
    assert StoredJobs(old_sweep).find(job) is None


def test_a_stored_sweep_among_groups_of_retired_agents_opens_whole(macmem, tmp_path):
    shutil.copytree(DATA / "retired" / "sweep", tmp_path, dirs_exist_ok=True)
    before = read_csv(tmp_path / "grid-results" / "results.csv")
    assert "0 jobs run, 3 already done, 0 failed" in macmem("sweep", "grid.toml").out

    after = read_csv(tmp_path / "grid-results" / "results.csv")
    for row, stored in zip(after, before, strict=True):
        assert row.items() >= stored.items()


def test_a_misspelt_name_is_still_unknown(macmem, tmp_path, old_sweep):
    ended = macmem(*write_sweep(tmp_path, policies=["alohaa"]))
    assert "unknown policy 'alohaa'; did you mean 'aloha'" in ended.err


def test_the_changed_specialist_has_other_keys(tmp_path, private_registry):
    write_sweep(tmp_path, policies=["specialist"], scenario={"variant": "Capture-v0"})
    (new,) = plan(tmp_path / "sweep.json")
    ship_old_specialist()
    (old,) = plan(tmp_path / "sweep.json")
    assert not old.custom_policies  # so that its key is that of the earlier release
    assert old.key not in (new.key, *new.former_keys)
    assert not new.retirement_note


def test_a_stored_suite_keeps_a_policy_that_is_named_but_retired(tmp_path, retire):
    folder = shutil.copytree(DATA / "suite-v1-wins", tmp_path / "out")
    options = {"baselines": False, "slots": 400_000}
    before = suite(["queue"], folder, **options).to_dict()
    retire("queue")
    assert suite(["queue"], folder, **options).to_dict() == before

    with pytest.raises(MacMemError, match="'queue' is retired; use aloha"):
        suite(["queue"], tmp_path / "empty", **options)
    with pytest.raises(MacMemError, match="unknown policy 'qeue'"):
        suite(["qeue"], folder, **options)


def test_a_stored_suite_keeps_a_baseline_that_is_retired_and_reruns_a_changed_one(
    tmp_path, monkeypatch, private_registry, retire
):
    capture = {"Capture-v0": suite_run.suite_tasks()["Capture-v0"]}
    monkeypatch.setattr(suite_run, "suite_tasks", lambda: capture)

    ship_old_specialist()
    monkeypatch.setattr(suite_run, "SHORT_LIST", ("specialist", "aloha"))
    before = {row.policy: row for row in suite(out=tmp_path / "out", slots=5000).rows}

    unregister("specialist")
    retire("aloha")
    monkeypatch.setattr(suite_run, "SHORT_LIST", ("specialist",))
    after = {row.policy: row for row in suite(out=tmp_path / "out", slots=5000).rows}

    assert after["aloha"] == before["aloha"]
    assert after["specialist"].tasks != before["specialist"].tasks
    assert len(list(tmp_path.glob("out/jobs/*"))) == 4  # the old specialist's file stays


@pytest.mark.parametrize("policies", [{"mine": "token-ring"}, {}])
def test_a_row_under_the_users_name_is_neither_replaced_nor_kept_unasked(
    policies, tmp_path, monkeypatch
):
    one_task = {"users-3": suite_run.suite_tasks()["users-3"]}
    monkeypatch.setattr(suite_run, "suite_tasks", lambda: one_task)
    monkeypatch.setattr(suite_run, "SHORT_LIST", ())
    suite({"mine": "aloha"}, tmp_path / "out", slots=5000)
    with pytest.raises(MacMemError, match="another result"):
        suite(policies, tmp_path / "out", slots=5000)
