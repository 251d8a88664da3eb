"""Locks hold where flock behaves as it does on NFS."""

import errno
import fcntl
import os
import threading

import pytest

from stochcal.ms.tables import journal
from stochcal.rpc.security import revocation
from stochcal.rpc.security.authority import Authority
from stochcal.util import file_lock


@pytest.fixture
def locked(monkeypatch):
    """Refuse an exclusive lock on a read-only descriptor, and list the files that get one."""
    real, paths = fcntl.flock, []

    def flock(file, operation):
        descriptor = file if isinstance(file, int) else file.fileno()
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
            raise OSError(errno.EBADF, os.strerror(errno.EBADF))
        real(descriptor, operation)
        paths.append(os.path.realpath(f"/proc/self/fd/{descriptor}"))

    monkeypatch.setattr(fcntl, "flock", flock)
    return paths


def is_held(path):
    with open(path, "r+b") as file:  # noqa: PTH123
        return not file_lock.lock(file.fileno())


def test_a_subtable_is_locked_while_it_is_replaced(tmp_path, locked):
    (tmp_path / "HISTORY").mkdir()
    with journal.replacing(tmp_path / "HISTORY"):
        assert is_held(locked[0])
    assert [entry.name for entry in tmp_path.iterdir()] == ["HISTORY"]


def test_a_revocation_list_is_locked_while_it_is_extended(tmp_path, locked, monkeypatch):
    authority, extend, held = Authority.create(tmp_path), revocation.extend, []

    def watched(*arguments):
        held.append(is_held(locked[-1]))
        return extend(*arguments)

    monkeypatch.setattr(revocation, "extend", watched)
    authority.revoke(7)
    assert held == [True]


def test_holders_take_turns_although_each_deletes_the_file(tmp_path, locked):
    count = tmp_path / "count"
    count.write_text("0")

    def add():
        for _ in range(25):
            with file_lock.holding(tmp_path / "lock"):
                count.write_text(str(int(count.read_text()) + 1))

    threads = [threading.Thread(target=add) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert count.read_text() == "100"


def test_a_file_system_without_locks_draws_a_warning(tmp_path, monkeypatch, caplog):
    def refuse(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(fcntl, "flock", refuse)
    with file_lock.holding(tmp_path / "lock"):
        assert "Cannot lock" in caplog.text
