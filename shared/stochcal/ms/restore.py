"""Undoing what `--flag-unsolved` and `--update-weights` did, as far as it is still there."""

import logging
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from stochcal._version import __version__
from stochcal.config import DataSettings
from stochcal.ms import marks
from stochcal.ms.records import added_flags, saved_weights
from stochcal.ms.records.saved_weights import ORIGINAL, SavedWeights, in_row, saved_columns
from stochcal.ms.tables.cells import fitting_cells
from stochcal.ms.tables.opening import managers, require_writable
from stochcal.ms.tables.storage import Storage, writing
from stochcal.ms.writing import new_column, provenance
from stochcal.ms.writing.multi import open_set
from stochcal.ms.writing.part import Part
from stochcal.ms.writing.parts import Parts

log = logging.getLogger(__name__)


def restore(path: Path, settings: DataSettings) -> list[str]:
    """Put back the original flags and weights of every field, and name the columns restored.

    What another program has changed since is left as it is, with a warning.
    """
    require_writable(path)
    with writing(path, "to it"):
        storage = Storage(path)
    try:
        table = open_set(
            path, writable=True, locking=settings.locking, timeout=settings.lock_timeout
        )
    except BaseException:
        storage.close(None)
        raise
    with writing(path, "its flags and weights"), closing(Parts(path, table, storage)) as parts:
        if not any(_undo_columns(part) for part in parts.all):
            return []
        with parts.changing_columns() as siblings:
            restored = _undo(path, [*parts.all, *siblings])
        provenance.append_history(parts, f"stochcal {__version__} restore", restored)
        return restored


def _undo(path: Path, parts: Sequence[Part]) -> list[str]:
    names = sorted({name for part in parts for name in saved_columns(part.table)})
    flagged = [part for part in parts if added_flags.flag_columns(part.table)]
    restored = ["FLAG"] if flagged and _clear_flags(path, flagged) else []
    stand_ins, superseded = [], []
    for name in names:
        rows = sum((_put_back(part, name) for part in parts), Counter[str]())
        restored += [name] if rows["updated"] or not rows["foreign"] else []
        stand_ins += [] if rows["foreign"] or rows["needed"] else [name]
        superseded += [name] if rows["superseded"] else []
        if rows["foreign"]:
            kept = f" The weights that were saved first are in {name}{ORIGINAL}."
            log.warning(
                f"{path}: another program has changed or added weights in {rows['foreign']:,} of "
                f"{rows['all']:,} rows of {name}, and those are left as they are."
                + kept
                * (name in superseded)
            )
    saved_weights.keep_originals(parts, superseded)
    for part in parts:
        part.sync([name + ORIGINAL for name in superseded])
    if unused := sorted({name for part in parts for name in _remove(part, stand_ins)}):
        log.warning(
            f"{path}: columns that share their files with others cannot be removed safely, so "
            f"{', '.join(unused)} remain. Nothing reads them."
        )
    return restored


def _clear_flags(path: Path, parts: Sequence[Part]) -> bool:
    """False if there were flags to clear, and all of them had to be left."""
    cleared = left = reflagged = 0
    for part in parts:
        for rows, cell in part.runs():
            state = added_flags.FlagState(part.table, rows, cell)
            columns = state.added.values()
            ours = np.any([added.ours for added in columns], 0) & state.flags
            added_flags.change(part, "FLAG", rows, ours, False)
            cleared += int(np.count_nonzero(ours))
            left += int(np.count_nonzero(state.flags & ~state.original & ~ours))
            reflagged += int(np.count_nonzero(np.any([added.reflagged for added in columns], 0)))
        part.sync(["FLAG"] if "FLAG" in part.table.colnames() else [])
    if left:
        log.warning(
            f"{path}: {left:,} flags of --flag-unsolved are left, since another program has "
            "averaged their rows, or flagged the whole row or that channel of every baseline."
        )
    if cleared and reflagged:
        log.warning(
            f"{path}: another program has changed the flags of {reflagged:,} rows, and that is "
            "kept. If it also flagged values that --flag-unsolved had, they are now unflagged, "
            "so run it again."
        )
    return bool(cleared or not left)


def _put_back(part: Part, name: str) -> Counter[str]:
    """Restore a column of weights, and count its rows by what was found in them."""
    counts: Counter[str] = Counter()
    if name not in saved_columns(part.table):
        return counts
    weights, aside = SavedWeights(part.table, name), _set_aside(part, name)
    was_empty = part.keywords(marks.SAVED + name).get(marks.WAS_EMPTY)
    writable = new_column.is_reusable(part, weights.column)
    for rows, cell in part.runs():
        state = weights.state(rows, cell)
        updated = state.updated & (name in part.table.colnames())
        if updated.any():
            if not writable:  # A copy may store it in a way that cannot be changed in place.
                fill = weights.column.fill
                new_column.substitute(part, new_column.NewColumn(name, weights.column.kind, fill))
                writable, counts["needed"] = True, 1
            saved_weights.put_back(part, name, rows, state)
        needed = state.adopted  # The column that this one stands in for lacks these weights.
        if aside and not was_empty:
            needed |= (
                fitting_cells(part.table, aside, rows, needed.shape[1:], np.float32) != state.saved
            )
        found = {"updated": updated, "foreign": state.foreign, "superseded": state.superseded}
        for kind, mask in (found | {"needed": needed}).items():
            counts[kind] += int(np.count_nonzero(in_row(mask)))
        counts["all"] += len(rows)
    part.sync([name] if name in part.table.colnames() else [])
    return counts


def _undo_columns(part: Part) -> list[str]:
    saved_columns(part.table)
    added_flags.flag_columns(part.table)
    prefixes = (marks.FLAGGED, marks.SAVED, marks.SEAL)
    return [name for name in part.table.colnames() if name.startswith(prefixes)]


def _set_aside(part: Part, name: str) -> str | None:
    """The column that a standard one replaced, if it is still there."""
    aside = f"{name}_REPLACED"
    there = aside in part.table.colnames() and marks.PLACEHOLDER not in part.keywords(aside)
    return aside if there else None


def _remove(part: Part, stand_ins: Sequence[str]) -> list[str]:
    """Remove the columns for undoing, and those of `stand_ins` that stochcal put in for others.

    One that shares its files with a column that stays is renamed. Gives those new names.
    """
    table, unwanted, renamed = part.table, _undo_columns(part), {}
    for name in set(stand_ins).intersection(table.colnames(), saved_columns(table)):
        if table.getcoldesc(name)["comment"] == new_column.COMMENT:
            if aside := _set_aside(part, name):
                renamed[aside] = name
            if aside or part.keywords(marks.SAVED + name).get(marks.WAS_EMPTY):
                unwanted.append(name)
    stored = managers(table)
    unused = {
        name: new_column.unused_name(f"UNUSED_{name.removeprefix('STOCHCAL_')}", table.colnames())
        for name in unwanted
        if not set(stored[name]["COLUMNS"]) <= set(unwanted)
    }
    if unwanted:
        part.remove([name for name in unwanted if name not in unused], unused | renamed)
    return list(unused.values())
