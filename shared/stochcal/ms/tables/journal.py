"""Repair after a kill, for the few changes to a table that cannot be made in one step.

casacore empties table.info before it writes it again, so a copy, the journal, stands beside it
meanwhile. A subtable is replaced in one step where the file system can, and otherwise in two.
Version 1 of the journal, a folder of saved files, is only ever read.
"""

import ctypes
import filecmp
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from stochcal.util import file_lock

_JOURNAL = "stochcal-journal-2"
_FOLDER, _SCRATCH = "stochcal-journal-1", "stochcal-scratch"  # of version 1
_INFO, _CATALOGUE = "table.info", "table.dat"
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2  # from Linux's headers


@contextmanager
def guarding(table: Path) -> Iterator[None]:
    """Keep a copy of table.info while casacore may rewrite it. An exception leaves the copy."""
    restore_info(table)
    with suppress(FileNotFoundError):
        (table / _JOURNAL).write_bytes((table / _INFO).read_bytes())
    yield
    (table / _JOURNAL).unlink(missing_ok=True)


def restore_info(table: Path) -> None:
    """Complete a table.info that was cut short. A table opens with one, but has lost its type."""
    with suppress(FileNotFoundError):
        if _is_cut_short(table / _INFO, table / _JOURNAL):
            (table / _JOURNAL).replace(table / _INFO)


@contextmanager
def replacing(subtable: Path) -> Iterator[Path]:
    """Give a copy of a subtable to change, which then takes the place that links lead to."""
    place = subtable.resolve()
    new, old = _beside(place, "new"), _beside(place, "old")
    with file_lock.holding(_beside(place, "lock")):  # The parts of a multi-MS share subtables.
        try:
            for leftover in (new, old):
                shutil.rmtree(leftover, ignore_errors=True)
            try:
                shutil.copytree(place, new)
            except shutil.Error as error:  # It lists every file; the first reason is enough.
                raise OSError(error.args[0][0][2]) from None
            yield new
            if not _exchange(new, place):
                place.rename(old)
                new.rename(place)
        finally:
            restore_subtable(place)
            for leftover in (new, old):
                shutil.rmtree(leftover, ignore_errors=True)


def restore_subtable(subtable: Path) -> None:
    """Put back a subtable that was moved away and never replaced."""
    place = Path(os.path.realpath(subtable))
    if not place.exists() and _beside(place, "old").is_dir():
        _beside(place, "old").rename(place)


def is_pending(table: Path) -> bool:
    """Whether a table holds a journal of version 1."""
    return (table / _FOLDER).is_dir()


def restore(table: Path, *, unreadable: bool) -> bool:
    """Put back what a journal of version 1 saved and the table has lost. True if there was any.

    Files that exist are replaced only in an `unreadable` table, so that a stale journal cannot
    undo what another program has done since.
    """
    if not is_pending(table):
        return False
    catalogue = table / _FOLDER / _CATALOGUE
    unfinished = catalogue.exists() and filecmp.cmp(catalogue, table / _CATALOGUE, shallow=False)
    if catalogue.exists() and not unfinished:  # table.lock may still count the old columns
        with suppress(OSError):
            os.truncate(table / "table.lock", 0)
    restored = False
    for saved in sorted(set(catalogue.parent.iterdir()) - {catalogue}):
        target = table / saved.name
        if saved.is_symlink() or saved.is_dir():
            lost = not os.path.lexists(target)
        elif not target.exists():
            lost = unfinished
        elif saved.name == _INFO:
            lost = _is_cut_short(target, saved)
        else:
            changed = unreadable and not filecmp.cmp(saved, target, shallow=False)
            lost = changed and (unfinished or target.stat().st_size < saved.stat().st_size)
        if lost:
            saved.replace(target)
            restored = True
    return restored


def discard(table: Path) -> None:
    """Drop a journal of version 1, in one step as far as `restore` can see."""
    shutil.rmtree(table / _SCRATCH, ignore_errors=True)
    if is_pending(table):
        (table / _FOLDER).rename(table / _SCRATCH)
        shutil.rmtree(table / _SCRATCH, ignore_errors=True)


def _is_cut_short(file: Path, saved: Path) -> bool:
    whole, now = saved.read_bytes(), file.read_bytes()
    return len(now) < len(whole) and whole.startswith(now)


def _beside(place: Path, role: str) -> Path:
    return place.with_name(f".stochcal-{role}-{place.name}")


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step; False where the system or the file system cannot."""
    call = getattr(ctypes.CDLL(None), "renameat2", None)
    names = (_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second))
    return call is not None and call(*names, _RENAME_EXCHANGE) == 0
