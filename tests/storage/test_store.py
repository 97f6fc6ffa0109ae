import errno
import itertools
import json
import os
from pathlib import Path

import filelock
import pytest

from torchscape.errors import InputError
from torchscape.storage import store
from torchscape.storage.store import check_writable, settle, write_files

OLD = {"result.json": b"old", "a.csv": b"old a", "gone.csv": b"old only"}
NEW = {"result.json": b"new", "a.csv": b"new a", "b.csv": b"new only"}


def visible(folder):
    names = [name for name in os.listdir(folder) if not name.startswith(".") and name != "manifest.json"]
    return {name: (folder / name).read_bytes() for name in names}


def replace(folder, files):
    write_files(folder, files, keep=lambda name: False)


def test_only_our_own_files_are_removed(tmp_path):
    replace(tmp_path, OLD)
    (tmp_path / "notes.txt").write_bytes(b"mine")
    replace(tmp_path, NEW)
    assert visible(tmp_path) == NEW | {"notes.txt": b"mine"}


@pytest.mark.parametrize("name", ["a.csv", "manifest.json"])
def test_a_foreign_file_of_the_same_name_is_refused(tmp_path, name):
    (tmp_path / name).write_bytes(b"{}")
    for attempt in (lambda: check_writable(tmp_path, NEW), lambda: replace(tmp_path, NEW)):
        with pytest.raises(InputError, match=f"{name} would be overwritten"):
            attempt()
    assert (tmp_path / name).read_bytes() == b"{}"
    assert not (tmp_path / "result.json").exists()


def test_edits_to_our_files_are_set_aside(tmp_path):
    for edit in (b"first edit", b"second edit"):
        replace(tmp_path, NEW)
        (tmp_path / "a.csv").write_bytes(edit)
    replace(tmp_path, NEW)
    assert visible(tmp_path) == NEW | {"a.edited.csv": b"first edit", "a.edited1.csv": b"second edit"}


def test_a_manifest_cannot_reach_outside_its_folder(tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "thesis").write_bytes(b"text")
    listed = dict.fromkeys(("../thesis", str(tmp_path / "thesis"), ".."), store.digest(b"text"))
    (tmp_path / "out/manifest.json").write_text(json.dumps({"torchscape_files": listed}))
    replace(tmp_path / "out", NEW)
    assert (tmp_path / "thesis").read_bytes() == b"text"


@pytest.mark.parametrize("written", range(5))
def test_a_full_disk_leaves_the_old_files(tmp_path, monkeypatch, written):
    replace(tmp_path, OLD)
    calls = itertools.count()

    def fsync(descriptor):
        if next(calls) >= written:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(InputError, match="No space left on device.*Free some space"):
        replace(tmp_path, NEW)
    assert visible(tmp_path) == OLD


def test_death_at_any_step_leaves_all_old_or_all_new(tmp_path, monkeypatch):
    class Killed(BaseException):
        pass

    def mortal(action, calls, last):
        def act(*args, **options):
            if next(calls) >= last:  # not even the clean-up runs
                raise Killed
            return action(*args, **options)

        return act

    outcomes = []
    for last in range(40):
        folder, calls = tmp_path / str(last), itertools.count()
        replace(folder, OLD)
        with monkeypatch.context() as patch:
            patch.setattr(store, "FileLock", lambda file: filelock.FileLock(tmp_path / "lock"))
            for name in ("replace", "rename", "unlink", "rmdir"):
                patch.setattr(Path, name, mortal(getattr(Path, name), calls, last))
            try:
                replace(folder, NEW)
            except Killed:
                seen = visible(folder)
                assert "result.json" not in seen or seen in (OLD, NEW)
        settle(folder)
        assert visible(folder) in (OLD, NEW)
        outcomes.append(visible(folder) == NEW)
        replace(folder, NEW)
        assert visible(folder) == NEW
    assert outcomes == sorted(outcomes) and set(outcomes) == {False, True}


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_locks_results_are_saved_and_a_killed_job_blocks_nothing(tmp_path, monkeypatch, code):
    def refuse(*args):
        raise OSError(code, "no locks")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    (tmp_path / ".torchscape-lock").write_text("1\nanother-node\n")
    with store.locked(tmp_path, 0):
        replace(tmp_path, NEW)
    assert visible(tmp_path) == NEW
