"""Nothing is lost, and no use of a public object reaches a kernel with the wrong types."""

import errno
import pickle
from pathlib import Path

import gymnasium
import numpy as np
import pytest

from macmem_env import MacMemError, evaluate, load_policy
from macmem_env.files import folders
from macmem_env.files.folders import current, result_folder
from macmem_env.files.ownership import ResultKind
from macmem_env.files.writing import write_text

KIND = ResultKind("test", "ab", lambda folder: None)


def store(folder, content, names="ab"):
    with result_folder(folder, KIND, overwrite=True) as held, held.replacing() as aside:
        for name in names:
            write_text(aside / name, content)


def test_a_result_is_replaced_whole_and_the_users_own_files_stay(tmp_path):
    store(tmp_path, "old")
    (tmp_path / "notes").write_text("mine")
    store(tmp_path, "new", names="a")
    assert {path.name: path.read_text("utf-8") for path in tmp_path.glob("[!.t]*")} == {
        "a": "new",
        "notes": "mine",
    }


def test_a_move_that_was_cut_short_is_read_as_new_and_finished_later(tmp_path, monkeypatch):
    store(tmp_path, "old")

    def cut_short(folder):
        if (folder / ".ready").is_dir():
            (folder / ".ready" / "a").replace(folder / "a")
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(folders, "finish_replacing", cut_short)
        store(tmp_path, "new")
    assert [current(tmp_path, name).read_text("utf-8") for name in "ab"] == ["new"] * 2
    with result_folder(tmp_path, KIND, overwrite=True):
        assert (tmp_path / "b").read_text("utf-8") == "new"


def test_a_full_disk_names_the_file_and_keeps_the_old_result(tmp_path, monkeypatch):
    store(tmp_path, "old")
    write = Path.write_bytes

    def full(path, content):
        if content == b"new":
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, content)

    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(OSError, match="No space") as caught:
        store(tmp_path, "new")
    assert (
        caught.value.filename == str(tmp_path / "a")
        and (tmp_path / "a").read_text("utf-8") == "old"
    )


def test_a_file_that_another_program_holds_does_not_stop_the_rest(tmp_path, monkeypatch):
    store(tmp_path, "old")
    replace = Path.replace

    def held_open(path, target):
        if target == tmp_path / "a":
            raise PermissionError
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", held_open)
    with pytest.warns(UserWarning, match="in use"):
        store(tmp_path, "new")
    assert [(tmp_path / name).read_text("utf-8") for name in ("a", "a.new", "b")] == [
        "old",
        "new",
        "new",
    ]
    monkeypatch.undo()
    store(tmp_path, "newer")
    assert (tmp_path / "a").read_text("utf-8") == "newer" and not (tmp_path / "a.new").exists()


def test_a_file_that_the_user_puts_there_during_the_work_stays(tmp_path):
    with result_folder(tmp_path, KIND, False) as held, pytest.warns(RuntimeWarning, match="a.new"):
        (tmp_path / "a").write_text("mine")
        with held.replacing() as aside:
            write_text(aside / "a", "new")
    assert [(tmp_path / name).read_text("utf-8") for name in ("a", "a.new")] == ["mine", "new"]


def test_a_folder_is_locked_and_checked_before_the_work(tmp_path):
    with result_folder(tmp_path, KIND, True), pytest.raises(MacMemError, match="in use"):
        store(tmp_path, "new")
    (tmp_path / "file").touch()
    with pytest.raises(MacMemError, match="cannot be written"):
        store(tmp_path / "file" / "folder", "new")


@pytest.mark.parametrize("id", ["MacMem/Node-v0", "MacMem/Churn-v0"])
def test_a_copy_with_read_only_arrays_plays_on(id):
    env = gymnasium.make_vec(id, 50, observation="features", reward="own")
    env.reset(seed=0)
    action = np.ones(env.action_space.shape, int)
    buffers = []
    env.step(action)
    packed = pickle.dumps(env, 5, buffer_callback=buffers.append)
    twin = pickle.loads(packed, buffers=[bytes(buffer) for buffer in buffers])
    np.testing.assert_equal(twin.step(action)[:4], env.step(action)[:4])


def test_rebinding_a_protocols_table_is_checked():
    protocol = load_policy("aloha")
    protocol.transmit = np.array([[0.25, 0.25]], np.float32)
    for method in ("exact", "simulate"):
        assert evaluate(protocol, {"n_users": 2}, method=method).c_norm == pytest.approx(
            0.375, 0.01
        )
    with pytest.raises(MacMemError, match="next"):
        protocol.transmit = np.zeros((3, 2))


def test_fractions_under_a_space_of_whole_numbers_are_refused():
    def halves(rows):
        return np.full((len(rows), 1), 0.5)

    halves.space = gymnasium.spaces.MultiDiscrete([2])
    with pytest.raises(MacMemError, match="declare a Box"):
        gymnasium.make("MacMem/Channel-v0", observation=halves).reset()
