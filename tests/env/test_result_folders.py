"""A folder of results loses nothing, whatever goes wrong while it is written."""

import errno
from pathlib import Path

import pytest

from macmem_env import MacMemError
from macmem_env.files import folders
from macmem_env.files.folders import current, result_folder
from macmem_env.files.ownership import ResultKind
from macmem_env.files.writing import write_text

KIND = ResultKind("test", "ab", lambda folder: None)


def store(folder, content, names="ab"):
    with result_folder(folder, KIND, overwrite=True) as locked, locked.replacing() as aside:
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
    assert caught.value.filename == str(tmp_path / "a")
    assert (tmp_path / "a").read_text("utf-8") == "old"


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
    assert (tmp_path / "a").read_text("utf-8") == "newer"
    assert not (tmp_path / "a.new").exists()


def test_a_file_that_the_user_puts_there_during_the_work_stays(tmp_path):
    with (
        result_folder(tmp_path, KIND, overwrite=False) as locked,
        pytest.warns(RuntimeWarning, match="a.new"),
    ):
        (tmp_path / "a").write_text("mine")
        with locked.replacing() as aside:
            write_text(aside / "a", "new")
    assert [(tmp_path / name).read_text("utf-8") for name in ("a", "a.new")] == ["mine", "new"]


def test_a_folder_is_locked_and_checked_before_the_work(tmp_path):
    with result_folder(tmp_path, KIND, overwrite=True), pytest.raises(MacMemError, match="in use"):
        store(tmp_path, "new")
    (tmp_path / "file").touch()
    with pytest.raises(MacMemError, match="cannot be written"):
        store(tmp_path / "file" / "folder", "new")
