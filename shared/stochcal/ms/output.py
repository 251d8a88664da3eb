"""Making and replacing output columns, so that a kill at any moment harms nothing else.

A new column becomes part of the table only when table.dat is replaced, which is atomic and comes
after its cells are defined. `journal` covers the steps that are not atomic.
"""

import re
import secrets
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from itertools import count
from math import prod
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from stochcal.arrays import Int
from stochcal.errors import MeasurementSetError, SettingsError
from stochcal.ms import journal
from stochcal.ms.cells import Cells, cell_shape, rows_per_call
from stochcal.ms.columns import VISIBILITY_TYPES, WEIGHT_TYPES, array_columns
from stochcal.ms.scan import run_starts
from stochcal.ms.selection import Selection
from stochcal.ms.spectral import read_descriptions
from stochcal.ms.storage import Storage, discarding_writes, reserve
from stochcal.ms.tables import Table, manager_files, managers, parts_of, reading, require_writable

Kind = Literal["visibility", "weight"]

OWNER = "STOCHCAL_UNFINISHED_RUN"
"""Column keyword: the run that is still writing the column."""

BOOT = "STOCHCAL_UNFINISHED_BOOT"
"""Column keyword: the `boot_id` under which that run made it."""

# Standard columns that are never an output, present or not.
_STRUCTURAL = re.compile(
    r"FLOAT_DATA|LAG_DATA|VIDEO_POINT|FLAG(_ROW|_CATEGORY)?|(WEIGHT|SIGMA)(_SPECTRUM)?|UVW2?"
    r"|TIME(_CENTROID|_EXTRA_PREC)?|INTERVAL|EXPOSURE|(ANTENNA|FEED)[123]|SCAN_NUMBER"
    r"|(ARRAY|DATA_DESC|FIELD|OBSERVATION|PROCESSOR|STATE|PHASE|PULSAR_GATE)_ID|PULSAR_BIN"
)
_TYPES = {"visibility": VISIBILITY_TYPES, "weight": WEIGHT_TYPES}
_TILE_BYTES = 256 << 10
_SCATTERED_TILE_BYTES = 8 << 10  # A lone row costs its whole tile.


def owner_of(table: Table, column: str) -> str | None:
    """The run that has not finished writing a column, if any."""
    if column in table.colnames() and OWNER in table.colkeywordnames(column):
        return str(table.getcolkeyword(column, OWNER))
    return None


@cache
def boot_id() -> str:
    """Differs after the machine restarts; where the kernel does not tell, in every process."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return secrets.token_hex(16)


def is_intact(table: Table, column: str, owner: str | None) -> bool:
    """Whether a column is `owner`'s, and surely holds all that was flushed to it.

    Cells are not forced to disk, so they are only as safe as the kernel that was handed them.
    """
    if owner is None or owner_of(table, column) != owner:
        return False
    return bool(table.getcolkeywords(column).get(BOOT) == boot_id())


def release(table: Table, storage: Storage, column: str) -> None:
    """Remove the marks of an unfinished column."""
    if owner_of(table, column) is not None:
        for keyword in {OWNER, BOOT}.intersection(table.colkeywordnames(column)):
            table.removecolkeyword(column, keyword)
        storage.commit(table)


def check(
    selection: Selection,
    column: str,
    *,
    overwrite: bool,
    owner: str | None,
    inputs: Sequence[str],
    kind: Kind | None,
) -> None:
    """Refuse an output column that cannot or must not be written. Changes nothing."""
    path, table = selection.scan.path, selection.scan.table
    other = "Choose another name with --output-column."
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]{0,127}", column):
        raise SettingsError(
            f"{column!r} cannot name a column: use up to 128 letters, digits and underscores, "
            "and no digit first."
        )
    if column in inputs:
        raise SettingsError(f"{path}: {column} is an input, which is never overwritten. {other}")
    if _STRUCTURAL.fullmatch(column):
        raise SettingsError(f"{path}: {column} is a standard column, never overwritten. {other}")
    require_writable(path)
    with reading(path, "the list of columns"):
        if parts := parts_of(path, table):
            raise MeasurementSetError(
                f"{path} only refers to rows of other tables, such as {parts[0]}, so it cannot "
                "take a new column. Give those tables, make a deep copy, or use --solutions-only."
            )
        if column not in table.colnames():
            return
        allowed = _TYPES[kind] if kind else VISIBILITY_TYPES + WEIGHT_TYPES
        if column not in array_columns(selection, allowed):
            raise SettingsError(f"{path}: column {column} holds something else. {other}")
        unfinished = owner_of(table, column)
    if column == "DATA" and unfinished is None:
        raise SettingsError(f"{path}: DATA is the observation, which is never overwritten. {other}")
    if not overwrite and (owner is None or unfinished != owner):
        origin = ", left unfinished by a run with other settings or inputs" if unfinished else ""
        raise MeasurementSetError(
            f"{path} already has a column {column}{origin}. Give --overwrite to replace it, "
            "or choose another name with --output-column."
        )


def check_fill(selection: Selection, fill: str | None, kind: Kind) -> None:
    """Refuse, before the old column is given up, what would stop the new one being filled."""
    _shapes(selection)
    if fill is not None and fill not in (usable := array_columns(selection, _TYPES[kind])):
        raise MeasurementSetError(
            f"{selection.scan.path} has no {kind} column {fill!r} to copy to the rows that are "
            f"not used. It has: {', '.join(usable) or 'none'}."
        )


def retire(selection: Selection, storage: Storage, column: str) -> None:
    """Remove a column, or rename it where removal would rewrite other columns' files."""
    path, table = selection.scan.path, selection.scan.table
    manager = managers(table)[column]
    if len(manager["COLUMNS"]) == 1:
        with storage.room(), journal.guarding(path, deleted=manager_files(path, manager)):
            table.removecols(column)
            table.flush()
        return
    aside = _unused(f"{column}_REPLACED", table.colnames())
    table.renamecol(column, aside)
    storage.commit(table)
    selection.notes.append(
        f"The old {column} shares its files with other columns, so it was renamed to {aside} "
        "rather than removed."
    )


def create(
    selection: Selection,
    storage: Storage,
    column: str,
    kind: Kind,
    owner: str | None,
    fill: str | None,
) -> None:
    """Add a column in which every cell is defined: `fill` outside the selection, else zero."""
    path, table = selection.scan.path, selection.scan.table
    shapes = _shapes(selection)
    uniform = len(set(shapes.values())) == 1
    largest = max(shapes.values(), key=prod)
    value_type, itemsize = ("complex", 8) if kind == "visibility" else ("float", 4)
    tile_bytes = _SCATTERED_TILE_BYTES if selection.index.scattered else _TILE_BYTES
    tile_rows = min(max(1, tile_bytes // (prod(largest) * itemsize)), selection.scan.row_count)
    name = _unused(f"Tiled{column}", [info["NAME"] for info in table.getdminfo().values()])
    manager = "TiledColumnStMan" if uniform else "TiledShapeStMan"
    description: dict[str, Any] = {
        "valueType": value_type,
        "dataManagerType": manager,
        "dataManagerGroup": name,
        "ndim": 2,
        "option": 4 if uniform else 0,  # 4: every cell has the same shape.
        "maxlen": 0,
        "comment": "Written by stochcal",
        "keywords": {} if owner is None else {OWNER: owner, BOOT: boot_id()},
        "_c_order": True,
    }
    if uniform:
        description["shape"] = list(largest)
    spec = {"DEFAULTTILESHAPE": np.array([*largest[::-1], tile_rows], np.int32)}
    try:
        table.addcols({column: description}, {"TYPE": manager, "NAME": name, "SPEC": spec})
        if uniform:
            tiles = -(-selection.scan.row_count // tile_rows)
            file = path / f"table.f{managers(table)[column]['SEQNR']}_TSM0"
            with file.open("r+b") as stream:  # A full disk then shows at once, with the size.
                reserved = reserve(stream, tiles * tile_rows * prod(largest) * itemsize)
            if reserved:
                _skip_zeros(table, column, file)
        if not uniform or (fill and selection.index.row_count < selection.scan.row_count):
            _define(selection, column, shapes, fill, zeros=not uniform)
        storage.commit(table)
    except BaseException:
        with suppress(RuntimeError):
            table.removecols(column)
        raise
    selection.scan.forget()


def _skip_zeros(table: Table, column: str, file: Path) -> None:
    """Spare a new column's file, which reads as zeros already, casacore's writing of them.

    It would do so at the first flush, or does on the way to any row that is asked for.
    """
    with discarding_writes(file) as discarding:
        if discarding:
            table.getcell(column, table.nrows() - 1)


def _shapes(selection: Selection) -> dict[int, tuple[int, ...]]:
    """The cell shape of every DATA_DESC_ID in the table, selected or not."""
    scan = selection.scan
    shapes: dict[int, tuple[int, ...]] = {k: d.shape for k, d in selection.descriptions.items()}
    if selection.index.row_count < scan.row_count:
        others = [key for key in scan.counts("DATA_DESC_ID") if key not in shapes]
        for key, own in read_descriptions(scan.path, scan.table, others).items():
            shapes[key] = tuple(max(1, length) for length in own.shape)
    return shapes


def _define(
    selection: Selection,
    column: str,
    shapes: dict[int, tuple[int, ...]],
    fill: str | None,
    *,
    zeros: bool,
) -> None:
    """Copy `fill` to the unselected rows, and write `zeros` elsewhere, in row order."""
    scan = selection.scan
    target = Cells(scan.table, column)
    for chunk in scan.chunks():
        keys = scan.column("DATA_DESC_ID", chunk)
        chosen = scan.selected(chunk, selection.field.id, list(selection.descriptions))
        starts = run_starts(keys, chosen).tolist()
        for start, stop in zip(starts, [*starts[1:], len(chunk)], strict=True):
            shape = shapes[int(keys[start])]
            source = None if chosen[start] else fill
            if source is None and not zeros:
                continue
            most = rows_per_call(shape)
            for low in range(start, stop, most):
                rows = chunk.start + np.arange(low, min(low + most, stop))
                values = np.zeros((len(rows), *shape), target.dtype)
                if source is not None:
                    _copy(selection, source, rows, values)
                target.write(rows, shape, values)


def _copy(selection: Selection, source: str, rows: Int, values: NDArray[Any]) -> None:
    """Fill (row, channel, correlation) `values`, except where `source` has no fitting cell."""
    table, shape = selection.scan.table, values.shape[1:]
    cells = Cells(table, source)
    stored = cell_shape(table, source, int(rows[0]))
    if stored in (shape, shape[1:]):
        try:
            values[...] = cells.get(rows, stored).reshape(len(rows), -1, shape[1])
            return
        except RuntimeError as error:
            if len(rows) == 1:
                raise MeasurementSetError(
                    f"{selection.scan.path}: cannot read row {rows[0]} of {source}: {error}"
                ) from None
    if len(rows) > 1:
        for at in range(len(rows)):
            _copy(selection, source, rows[at : at + 1], values[at : at + 1])


def _unused(stem: str, taken: Sequence[str]) -> str:
    names = (stem if number == 1 else f"{stem}_{number}" for number in count(1))
    return next(name for name in names if name not in taken)
