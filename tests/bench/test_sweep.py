import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from macmem_bench.sweep.summary import summarise
from support import COMMAND, DATA, python, read_csv, wait_until

SWEEP = """
version = 1
seeds = [0, 1, 2]
policies = ["enhanced", "intrusive.json"]
method = "simulate"
slots = 1_000_000
trainers = [{job = "synthesize", starts = 1}]
[scenario]
memory = 1
[grid]
n_users = [2, 3]
"""


def prepare(folder):
    (folder / "grid.toml").write_text(SWEEP)
    shutil.copy(DATA / "intrusive.json", folder)


def tables(folder):
    return [read_csv(folder / name) for name in ("results.csv", "summary.csv")]


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    prepare(folder)
    python(*COMMAND[1:], "sweep", "grid.toml", cwd=folder)
    return tables(folder / "grid-results")


def test_results_are_tidy(uninterrupted):
    results, summary = uninterrupted
    assert len(results) == 18 and [row["seeds"] for row in summary] == ["3"] * 6
    own = [
        float(row["c_norm"])
        for row in results
        if (row["n_users"], row["policy"]) == ("3", "enhanced")
    ]
    assert len(set(own)) == 3 and own == pytest.approx([0.8198] * 3, abs=0.003)
    assert float(summary[3]["c_norm"]) == pytest.approx(sum(own) / 3)
    assert (
        min(own) <= float(summary[3]["c_norm_low"]) < float(summary[3]["c_norm_high"]) <= max(own)
    )


def test_a_killed_sweep_does_only_what_is_missing(macmem, tmp_path, uninterrupted):
    prepare(tmp_path)
    jobs = tmp_path / "grid-results" / "jobs"
    with subprocess.Popen([*COMMAND, "sweep", "grid.toml", "--workers", "1"]) as process:
        wait_until(lambda: len(list(jobs.glob("[!.]*.json"))) >= 3, process)
        process.kill()
    counts = macmem("sweep", "grid.toml", "--json").json
    assert counts["reused"] >= 3 and counts["ran"] == 18 - counts["reused"] > 0
    assert tables(jobs.parent) == uninterrupted
    shutil.copy(DATA / "channel-hog.json", tmp_path / "intrusive.json")
    assert macmem("sweep", "grid.toml", "--json").json["ran"] == 6


def test_a_failed_job_does_not_sink_the_rest(macmem, tmp_path):
    (tmp_path / "faulty.py").write_text(
        "import os\ndef dies(rows): os._exit(3)\ndef fails(rows): 1 / 0"
    )
    policies = '["faulty:dies", "faulty:fails", "nameless", "aloha"]'
    (tmp_path / "s.toml").write_text(f"version = 1\npolicies = {policies}")
    ended = macmem("sweep", "s.toml", "--workers", 1)
    assert ended.status == 1 and "3 failed" in ended.out
    assert all(cause in ended.err for cause in ("abruptly", "ZeroDivisionError", "unknown policy"))
    assert [row["policy"] for row in read_csv(tmp_path / "s-results" / "results.csv")] == ["aloha"]


def test_a_folder_of_other_results_is_left_alone(macmem, tmp_path):
    prepare(tmp_path)
    assert "already exists" in macmem("sweep", "grid.toml", "--out", ".").err


def test_the_bootstrap_interval_matches_the_normal_one():
    rows = [{"x": float(i % 2), "beats_paper": False} for i in range(400)]
    found = summarise(rows, ["x"])
    assert (found["x_low"], found["x_high"]) == pytest.approx((0.5 - 0.049, 0.5 + 0.049), abs=0.004)


def test_ray_gives_the_same_results(tmp_path, uninterrupted):
    prepare(tmp_path)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:  # short, for socket paths
        # Without this file, Ray asks cloud metadata services where it runs, reporting on or off.
        Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}")
        loopback = {
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "HOME": home,
        }
        start = [
            *(sys.executable, "-m", "ray.scripts.scripts", "start", "--head", "--block"),
            *(
                "--node-ip-address=127.0.0.1",
                f"--port={port}",
                "--num-cpus=2",
                f"--temp-dir={home}",
            ),
            *(
                "--include-dashboard=false",
                "--disable-usage-stats",
                "--object-store-memory=100000000",
            ),
        ]
        log = tmp_path / "ray.log"
        with log.open("w") as output:
            head = subprocess.Popen(
                start,
                cwd=home,
                env=os.environ | loopback | {"PYTHONUNBUFFERED": "1"},
                stdout=output,
            )
        try:
            wait_until(lambda: "--block" in log.read_text(), head)
            python(
                *COMMAND[1:],
                "sweep",
                "grid.toml",
                "--ray",
                f"127.0.0.1:{port}",
                cwd=tmp_path,
                **loopback,
            )
        finally:
            head.terminate()
            head.wait()
    assert tables(tmp_path / "grid-results") == uninterrupted
