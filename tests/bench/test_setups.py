"""Other people's settings libraries, plotting settings, folders and terminals."""

import errno
import json
import pickle
import re
import sys
from collections import UserDict, UserList
from types import MappingProxyType

import gymnasium
import matplotlib
import pytest
from omegaconf import OmegaConf

import macmem as mm
from macmem_env import NodeEnv
from macmem_env.files import locking
from macmem_env.files.folders import result_folder
from macmem_env.files.ownership import ResultKind
from support import in_a_terminal, needs_a_terminal, python

FIELDS = {
    "n_users": 4,
    "n_channels": 2,
    "priorities": 2,
    "arrival_rate": [0.1, 0.2, 0.1, 0.2],
    "critical_rate": [0.01, 0.02],
    "hears": [[0, 1], [2, 3]],
    "message_length": {"table": [0.5, 0.5]},
    "durations": {"idle": 0.5},
    "occupancy": {"stay_free": [0.9, 0.8], "stay_taken": 0.5},
    "groups": [{"policy": ["aloha", "aloha:p=0.1"], "users": 2}],
}
CURSOR_UP = "\x1b[1A"
ERASE_LINE = "\x1b[2K"
HIDE_CURSOR = "\x1b[?25l"
SHOW_CURSOR = "\x1b[?25h"
BENCH = ["bench", "aloha", "--no-baselines", "--users", "2", "--slots", "20000", "--out"]


def nested(mapping, sequence):
    def convert(value):
        if isinstance(value, dict):
            return mapping({key: convert(item) for key, item in value.items()})
        return sequence(list(map(convert, value))) if isinstance(value, list) else value

    return convert


@pytest.mark.parametrize(
    "foreign", [OmegaConf.create, nested(UserDict, UserList), nested(MappingProxyType, tuple)]
)
def test_any_mapping_or_sequence_serves(foreign, tmp_path, private_registry, brief_simulations):
    plain = mm.Scenario(**FIELDS)
    two = {"n_users": 2}
    quick = {"slots": 20_000}
    assert mm.load_scenario(foreign(FIELDS)).record() == plain.record()
    assert mm.load_scenario(mm.register_variant("F-v0", foreign(FIELDS))).record() == plain.record()
    trace = foreign({"occupancy": {"trace": [[0], [1]]}})
    assert mm.load_scenario(trace) == mm.Scenario(occupancy={"trace": [0, 1]})
    pair = ["aloha", "aloha:p=0.1"]
    assert mm.evaluate(foreign(pair), two, **quick).c_norm == mm.evaluate(pair, two, **quick).c_norm
    ranking = mm.compare(foreign({"x": "aloha"}), foreign(two), baselines=False, **quick)
    assert "x" in [row.policy.name for row in ranking.rows]
    arguments = foreign(
        {
            "transmit": [[0.5, 1]],
            "next": [[[0] * 4] * 2],
            "states": ["a"],
            "provenance": {"by": [{"a": 1}]},
        }
    )
    mm.save_protocol(mm.Protocol(**arguments), tmp_path / "p.json")
    assert mm.load_protocol(tmp_path / "p.json").provenance == {"by": [{"a": 1}]}
    assert mm.make_vec_env(1, foreign([two, {"n_users": 3}])).num_envs == 5
    batch = gymnasium.make_vec("MacMem/Node-v0", 2, scenario=foreign([two, {"n_users": 3}]))
    batch.reset(seed=foreign([1, 2]), options=foreign({"scenario": {"critical_rate": [0.0]}}))
    assert batch.step(foreign([0, 1]))[0].shape == (2, 5) and batch.scenario.level_rates == (0,)
    if not isinstance(foreign({}), MappingProxyType):  # which Gymnasium cannot copy
        spec = gymnasium.make("MacMem/Channel-v0", scenario=foreign(FIELDS)).spec
        assert json.loads(spec.to_json())["kwargs"]["scenario"] == FIELDS


def test_a_hydra_run(tmp_path):
    (tmp_path / "config.yaml").write_text(
        "users: 2\nscenario: {n_users: '${users}', message_length: {table: [0.5, 0.5]}}\n"
        "env: {_target_: macmem.parallel_env, scenario: '${scenario}', hears: [[0], [1, 2]]}\n"
        "search: {starts: 1, eta: 3}\npolicies: [aloha]"
    )
    (tmp_path / "app.py").write_text(
        "import hydra, macmem\n"
        "@hydra.main('.', 'config', None)\n"
        "def main(config):\n"
        "    print(len(hydra.utils.instantiate(config.env).reset()[0]))\n"
        "    print(macmem.evaluate(config.policies[0], config.scenario).c_norm)\n"
        "main()"
    )
    agents, c_norm = python("app.py", "users=3", "hydra.job.chdir=true", cwd=tmp_path).split()
    assert agents == "3" and float(c_norm) == pytest.approx(4 / 9)


def test_plots_ignore_the_users_settings_and_leave_them(macmem, tmp_path, brief_simulations):
    assert macmem(*BENCH, "usual").status == 0
    my_settings = {
        "text.usetex": True,
        "font.size": 30,
        "savefig.bbox": "tight",
        "axes.facecolor": "k",
    }
    with matplotlib.rc_context(my_settings):
        before = dict.copy(matplotlib.rcParams)
        assert macmem(*BENCH, "own").status == 0
        assert dict.copy(matplotlib.rcParams) == before
    pictures = list((tmp_path / "usual").glob("*.svg"))
    assert pictures
    for picture in pictures:
        assert picture.read_bytes() == (tmp_path / "own" / picture.name).read_bytes()


@pytest.mark.parametrize(
    ("backend", "use"),
    [("inline-missing", "macmem.make_vec_env(1)"), ("inline-missing", ""), ("pdf", "")],
)
def test_plots_come_out_under_any_backend_which_stays_the_users(backend, use):
    code = f"""
import os, macmem
{use}
from macmem_bench.display.plotting import canvas, rendered
with canvas() as figure:
    print(rendered(figure, "png")[1:4].decode(), os.environ["MPLBACKEND"])
import matplotlib
print(matplotlib.get_backend(auto_select=False))
"""
    expected = "pdf" if backend == "pdf" else "None"
    assert python("-c", code, MPLBACKEND=backend).split() == ["PNG", backend, expected]


def test_a_folder_of_clutter_is_empty_and_keeps_it(macmem, tmp_path):
    out = tmp_path / "out"
    out.mkdir()
    for name in (".DS_Store", "._out", "Thumbs.db", "Desktop.ini", ".nfs00ab", ".gitkeep"):
        (out / name).touch()
    (out / "lost+found").mkdir()
    assert (
        macmem("synthesize", "--users", 2, "--memory", 1, "--starts", 1, "--out", out).status == 0
    )
    assert (out / "protocol.json").exists() and (out / "Thumbs.db").exists()
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / ".env").touch()
    assert "already exists" in macmem(*BENCH, "mine").err


@pytest.mark.skipif(sys.platform == "win32", reason="its locks are of another kind")
@pytest.mark.parametrize("answer", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_takes_one_run_at_a_time(tmp_path, monkeypatch, answer):
    def refuse(code):
        def call(*_):
            raise OSError(code, "not here")

        return call

    monkeypatch.setattr("fcntl.flock", refuse(answer))
    monkeypatch.setattr("os.fsync", refuse(errno.EINVAL))
    monkeypatch.setattr(locking, "_LEASE_SECONDS", 0.6)
    kind = ResultKind("test", ["a"], lambda folder: None)
    with result_folder(tmp_path, kind, overwrite=False) as folder:
        left_by_a_kill = re.sub(
            r"host=.*", "host=other", (tmp_path / locking.LEASE).read_text("utf-8")
        )
        with (
            pytest.raises(mm.MacMemError, match="in use"),
            result_folder(tmp_path, kind, overwrite=True),
        ):
            pass
        with folder.replacing() as aside:
            (aside / "a").write_text("whole")
    (tmp_path / locking.LEASE).write_text(left_by_a_kill)
    with result_folder(tmp_path, kind, overwrite=True):
        assert (tmp_path / "a").read_text("utf-8") == "whole"
    assert not (tmp_path / locking.LEASE).exists()


def pretend_terminal(monkeypatch, columns, lines, kind="xterm"):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", str(columns))
    monkeypatch.setenv("LINES", str(lines))
    monkeypatch.setenv("TERM", kind)
    for name in ("NO_COLOR", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)


def final_screen(output):
    """The lines that a terminal shows after this output, without their colours."""
    lines = [""]
    cursor = 0
    for piece in re.split(r"(\x1b\[[\d;?]*\w|\r|\n)", output):
        if piece == "\n":
            cursor += 1
            if cursor == len(lines):
                lines.append("")
        elif piece == CURSOR_UP:
            cursor -= 1
        elif piece == ERASE_LINE:
            lines[cursor] = ""
        elif not piece.startswith(("\x1b", "\r")):
            lines[cursor] += piece
    return "\n".join(lines).rstrip().splitlines()


@pytest.mark.parametrize("size", [(80, 24), (50, 14)])
@pytest.mark.parametrize(
    "fields",
    [{}, {"n_users": 200, "priorities": 2}, {"n_channels": 2}, {"n_users": 70, "n_channels": 64}],
)
@pytest.mark.parametrize("policies", [["aloha"], ["aloha", "scheduler"]])
def test_watch_fits_the_terminal(macmem, monkeypatch, tmp_path, size, fields, policies):
    (tmp_path / "s.json").write_text(json.dumps(fields))
    pretend_terminal(monkeypatch, *size)
    output = macmem("watch", *policies, "--scenario", "s.json", "--slots", 70, "--fps", 1000).out

    lines = final_screen(output)  # of one frame, since each is drawn over the one before
    assert len(lines) < size[1] and max(map(len, lines)) < size[0]
    assert set(policies) <= {line.split()[0] for line in lines if line}
    assert sum(line.startswith("ch") for line in lines) >= len(policies)
    assert sum(line.startswith(". silent") for line in lines) == 1
    if size == (80, 24) and not fields:
        assert sum(line.startswith("user") for line in lines) == (14 if len(policies) == 2 else 10)


def test_human_rendering_fits_too(monkeypatch, capsys):
    pretend_terminal(monkeypatch, columns=40, lines=24)
    env = gymnasium.make(
        "MacMem/Node-v0", n_users=40, others="aloha:p=0", critical_rate=0, render_mode="human"
    )
    env.reset(seed=0)
    for slot in range(50):
        env.step(int(slot == 49))

    output = capsys.readouterr().out
    lines = final_screen(output)
    assert len(lines) == 23 and lines[1] == "user 0   " + "." * 29 + "#"
    assert "\x1b[34m#" in output  # a success is blue


def test_human_rendering_needs_no_close_and_can_be_copied(monkeypatch, capsys):
    pretend_terminal(monkeypatch, columns=80, lines=24)
    stdout = sys.stdout
    env = NodeEnv(n_users=2, render_mode="human")
    env.reset(seed=0)
    env.step(1)
    print("my own line")

    output = capsys.readouterr().out
    assert sys.stdout is stdout and output.rfind(SHOW_CURSOR) >= output.rfind(HIDE_CURSOR)
    assert final_screen(output)[-1] == "my own line"
    pickle.loads(pickle.dumps(env)).step(0)
    assert "user 1" in capsys.readouterr().out


def test_a_dumb_terminal_gets_plain_frames(monkeypatch, capsys):
    pretend_terminal(monkeypatch, columns=80, lines=24, kind="dumb")
    env = NodeEnv(n_users=2, render_mode="human")
    env.reset(seed=0)
    env.step(1)
    output = capsys.readouterr().out
    assert output.count("user 1") == 2 and "\x1b" not in output


@needs_a_terminal
def test_long_work_shows_progress_in_a_terminal():
    with in_a_terminal("-m", "macmem", "evaluate", "dcf", "--slots", 10**11) as read_until:
        assert "\x1b[" in read_until("simulating dcf")


@needs_a_terminal
@pytest.mark.parametrize("kind", ["xterm", "dumb"])
def test_the_first_step_says_that_it_compiles(tmp_path, kind):
    code = "import gymnasium as g; e = g.make('macmem:MacMem/Node-v0'); e.reset(); e.step(0)"
    with in_a_terminal(
        "-c", f"{code}; print('end')", NUMBA_CACHE_DIR=tmp_path, TERM=kind
    ) as read_until:
        assert "end" not in read_until("compiling, on first use only")
