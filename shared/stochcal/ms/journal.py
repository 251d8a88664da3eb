"""Undo for the moments in which casacore leaves a table unreadable.

casacore replaces table.dat atomically, but it rewrites a tiled manager's header in place, and it
deletes a removed column's files before table.dat forgets them. A process killed in between leaves
a table that nothing opens. So the files at risk are saved in a folder inside the table for the
length of the operation, and the next open puts them back.
"""

import filecmp
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

_JOURNAL = "stochcal-journal-1"
_SCRATCH = "stochcal-scratch"
_CATALOGUE = "table.dat"


@contextmanager
def guarding(
    table: Path, *, rewritten: Iterable[Path] = (), deleted: Iterable[Path] = ()
) -> Iterator[None]:
    """Save files that are about to be rewritten or deleted. An exception keeps the journal."""
    if not (table / _JOURNAL).exists():
        scratch = _fresh_scratch(table)
        for file in (table / _CATALOGUE, *table.glob("table.info"), *rewritten):
            shutil.copy2(file, scratch / file.name)
        for file in deleted:
            try:
                os.link(file, scratch / file.name)
            except OSError:
                shutil.copy2(file, scratch / file.name)
        scratch.rename(table / _JOURNAL)
    yield
    discard(table)


@contextmanager
def replacing(table: Path, subtable: str) -> Iterator[Path]:
    """Give a copy of a subtable to change, which then takes the original's place."""
    discard(table)
    copy = _fresh_scratch(table) / subtable
    try:
        try:
            shutil.copytree(table / subtable, copy)
        except shutil.Error as error:  # It lists every file; the first reason is enough.
            raise OSError(error.args[0][0][2]) from None
        yield copy
        (table / _JOURNAL).mkdir()
        (table / subtable).rename(table / _JOURNAL / subtable)
        copy.rename(table / subtable)
    finally:
        restore(table, unreadable=False)
        discard(table)


def is_pending(table: Path) -> bool:
    """Whether an operation is under way or was interrupted."""
    return (table / _JOURNAL).is_dir()


def restore(table: Path, *, unreadable: bool) -> bool:
    """Put back what an interrupted operation lost, and tell whether there was anything.

    Files that exist are replaced only in an `unreadable` table, so that a stale journal cannot
    undo what another program has done since.
    """
    journal = table / _JOURNAL
    if not is_pending(table):
        return False
    catalogue = journal / _CATALOGUE
    unfinished = catalogue.exists() and filecmp.cmp(catalogue, table / _CATALOGUE, shallow=False)
    restored = False
    for saved in sorted(set(journal.iterdir()) - {catalogue}):
        target = table / saved.name
        if saved.is_dir():
            lost = not target.exists()
        elif target.exists():
            shorter = target.stat().st_size < saved.stat().st_size
            if saved.name == "table.info":  # A table opens without it, but forgets its type.
                lost = shorter and saved.read_bytes().startswith(target.read_bytes())
            else:
                changed = unreadable and not filecmp.cmp(saved, target, shallow=False)
                lost = changed and (shorter or unfinished)
        else:
            lost = unfinished
        if lost:
            saved.replace(target)
            restored = True
    return restored


def discard(table: Path) -> None:
    """Drop the journal, in one step as far as `restore` can see."""
    shutil.rmtree(table / _SCRATCH, ignore_errors=True)
    if (table / _JOURNAL).exists():
        (table / _JOURNAL).rename(table / _SCRATCH)
        shutil.rmtree(table / _SCRATCH, ignore_errors=True)


def _fresh_scratch(table: Path) -> Path:
    scratch = table / _SCRATCH
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir()
    return scratch
