"""The documented rules of Windows and macOS, imitated on Linux. Neither system itself is run."""

import ast
import errno
import fcntl
import os
import signal
import stat
import sys
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import jaxhost
from jaxhost import disk
from jaxhost.cli import running
from jaxhost.engine import limits
from jaxhost.store import handles
from jaxhost.store.pieces import Pieces


def is_open(path):
    for descriptor in os.listdir("/proc/self/fd"):
        with suppress(OSError):
            if os.readlink(f"/proc/self/fd/{descriptor}") == os.path.realpath(path):
                return True
    return False


@pytest.fixture
def windows(monkeypatch, tmp_path):
    """An open file is neither renamed, replaced nor removed. A folder cannot be opened, only a
    file open for writing is synced, and the system says nothing of its cores and memory."""

    def unless_open(action):
        def guarded(*paths, **options):
            if any(Path(path).is_relative_to(tmp_path) and is_open(path) for path in paths):
                raise PermissionError(errno.EACCES, "The file is being used by another process")
            return action(*paths, **options)

        return guarded

    def open_file(path, *more, opened=os.open, **options):
        if os.path.isdir(path) and Path(path).is_relative_to(tmp_path):
            raise PermissionError(errno.EACCES, "Permission denied")
        return opened(path, *more, **options)

    def commit(descriptor):
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
            raise OSError(errno.EBADF, "Bad file descriptor")

    for name in "replace", "rename", "unlink", "remove":
        monkeypatch.setattr(os, name, unless_open(getattr(os, name)))
    monkeypatch.setattr(os, "open", open_file)
    monkeypatch.setattr(os, "fsync", commit)
    monkeypatch.setattr(limits, "os", SimpleNamespace(cpu_count=os.cpu_count))
    monkeypatch.setattr(limits, "PROCESS", Path("/nowhere"))
    monkeypatch.setattr(disk, "_PAUSES", (0, 0))


def logistic(out, r, **more):
    return jaxhost.scan("logistic", {"r": [r]}, store=["mean_x"], out=out, **more)


def test_windows_overwrites_a_result_that_is_still_loaded(windows, tmp_path, monkeypatch):
    out = tmp_path / "out.h5"
    first = logistic(out, 2)
    assert os.listdir(tmp_path) == ["out.h5"]
    second = logistic(out, 2.5, overwrite=True)
    np.testing.assert_allclose([first.mean_x, second.mean_x], [[0.5], [0.6]])
    monkeypatch.setattr(handles, "_LARGEST_IMAGE", 0)
    logistic(out, 1.25, overwrite=True)
    with pytest.raises(jaxhost.InputError, match="Load it again"):
        second.mean_x.load()
    assert os.listdir(tmp_path) == ["out.h5"]


def test_windows_names_another_programs_hold_as_the_cause(windows, tmp_path, capfd):
    out = tmp_path / "out.h5"
    logistic(out, 2).close()
    with out.open("rb"), pytest.raises(jaxhost.RunError, match="Close any program"):
        logistic(out, 2.5, overwrite=True)
    assert logistic(out, 2.5, overwrite=True, progress=True).mean_x == pytest.approx(0.6)
    assert "Resuming" in capfd.readouterr().err


def test_windows_finishes_a_scan_that_is_being_looked_at(windows, tmp_path, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    out = tmp_path / "out.h5"
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Pieces, "assemble", interrupted)
        logistic(out, 2)
    looked_at = jaxhost.load(out, partial=True)
    assert looked_at.mean_x == pytest.approx(0.5) == logistic(out, 2).mean_x
    assert os.listdir(tmp_path) == ["out.h5"]


def test_windows_scans_in_memory(windows):
    assert logistic(None, 2).mean_x == pytest.approx(0.5)


def test_windows_waits_for_a_virus_scanner(windows, tmp_path, monkeypatch):
    path = tmp_path / "table.csv"
    path.write_text("old")
    with path.open() as scanner:
        with pytest.raises(PermissionError):
            disk.write_output(path, b"new")
        assert os.listdir(tmp_path) == ["table.csv"] and path.read_text() == "old"
        monkeypatch.setattr(disk.time, "sleep", lambda _: scanner.close())
        disk.write_output(path, b"new")
    assert path.read_text() == "new"


def test_a_disk_with_no_hard_links_takes_new_files_and_keeps_old_ones(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    disk.write_new(tmp_path / "view.toml", b"first")
    with pytest.raises(FileExistsError):
        disk.write_new(tmp_path / "view.toml", b"second")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"first"]


def test_windows_has_ctrl_break_and_no_hangup(monkeypatch):
    monkeypatch.delattr(signal, "SIGHUP")
    monkeypatch.setattr(signal, "SIGBREAK", signal.SIGUSR1, raising=False)
    assert running._stop_signals() == [signal.SIGINT, signal.SIGTERM, signal.SIGBREAK]


def test_macos_flushes_the_drive_before_the_pieces_go(tmp_path, monkeypatch):
    flushed, out = [], tmp_path / "out.h5"

    def control(descriptor, command):
        assert stat.S_ISDIR(os.fstat(descriptor).st_mode)
        flushed.append((command, out.exists(), Pieces(out).indices()))

    monkeypatch.setattr(disk, "sys", type(sys)("sys"))
    disk.sys.platform = "darwin"
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", control)
    logistic(out, 2)
    assert flushed == [(51, True, [0])]


def test_no_module_needs_posix_to_be_imported():
    for path in Path(jaxhost.__file__).parent.rglob("*.py"):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = {getattr(node, "module", None), *(alias.name for alias in node.names)}
                assert names.isdisjoint({"fcntl", "resource", "termios", "pwd", "grp"}), path
