"""Making a column of a plain table in which every cell is defined. The caller holds `CASACORE`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from itertools import count
from math import prod
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from stochcal.arrays import Bool, Int
from stochcal.errors import MeasurementSetError
from stochcal.ms.tables.cells import DTYPES, Cells, cell_shape, rows_per_call
from stochcal.ms.tables.opening import Table, managers
from stochcal.ms.tables.storage import reserve
from stochcal.ms.writing.part import Part, Shape

Kind = Literal["visibility", "weight", "row-weight", "flag", "seal", "row-seal", "checksum"]
Skip = Callable[[Int], Bool]

COMMENT = "Written by stochcal"
DRAFT = "STOCHCAL_DRAFT"
"""The name of a column that is about to replace another."""

CHECKSUM_SHAPE = (4,)

TYPES: dict[Kind, tuple[str, ...]] = {
    "visibility": ("complex", "dcomplex"),
    "weight": ("float", "double"),
    "row-weight": ("float", "double"),
    "flag": ("boolean",),
    "seal": ("int",),
    "row-seal": ("int",),
    "checksum": ("int",),
}
"""The value types that serve for each kind. A new column gets the first."""

# Those that store a cell exactly, and in the place of the old one.
_IN_PLACE = ("TiledColumnStMan", "TiledShapeStMan", "TiledDataStMan", "StandardStMan")
_FIXED_SHAPE = 4  # a bit of a column's options
_TILE_BYTES = 256 << 10
_SCATTERED_TILE_BYTES = 8 << 10  # A lone row costs its whole tile.


@dataclass(frozen=True)
class NewColumn:
    """A column to make. A cell starts as that of the first of `fill` that has one, or as zero."""

    name: str
    kind: Kind
    fill: tuple[str, ...] = ()
    keywords: Mapping[str, Any] = field(default_factory=dict)
    skip: Skip | None = None  # which of some rows start as zero all the same
    scattered: bool = False  # whether rows that are written together lie far apart

    def shape(self, cell: Shape) -> Shape:
        """The shape of a cell whose visibilities have the shape `cell`."""
        if self.kind == "checksum":
            return CHECKSUM_SHAPE
        return cell[1:] if self.kind.startswith("row-") else cell


def is_reusable(part: Part, column: NewColumn) -> bool:
    """Whether a column exists, with the right cell in every row, and can be written in place."""
    table, name = part.table, column.name
    if name not in table.colnames() or table.isscalarcol(name):
        return False
    if table.coldatatype(name) not in TYPES[column.kind]:
        return False
    if managers(table)[name]["TYPE"] not in _IN_PLACE:
        return False
    if table.getcoldesc(name)["option"] & _FIXED_SHAPE:
        return {cell_shape(table, name, 0)} == set(map(column.shape, part.shapes.values()))
    with suppress(RuntimeError):  # at an undefined cell
        return all(
            set(table.getcolshapestring(name, int(rows[0]), len(rows)))
            == {str(list(column.shape(cell)))}
            for rows, cell in part.runs()
        )
    return False


def has_cells(table: Table, name: str) -> bool:
    """Whether there is a column of this name with at least one cell."""
    if name not in table.colnames() or not table.nrows():
        return False
    if table.iscelldefined(name, 0):
        return True
    # Names from other programs could be anything, so each character is escaped for TaQL.
    escaped = "".join(f"\\{character}" for character in name)
    with table.query(f"isdefined({escaped})", limit=1) as found:
        return bool(found.nrows())


def add(work: Iterable[tuple[Part, NewColumn]]) -> None:
    """Add columns. All are made first, and then become part of their tables in quick succession."""
    with ExitStack() as undo:
        parts = {}
        for part, column in work:
            _make(part, column, undo)
            parts[part.path] = part
        for part in parts.values():
            with part.storage.room():  # Without it, give up before any part is changed.
                pass
        undo.pop_all()
    for part in parts.values():
        part.commit(new_columns=True)


def substitute(part: Part, column: NewColumn) -> str | None:
    """Put a new column in the place of one with its name, which lasts until the new one is made.

    An old one that shares its files with other columns is renamed, and its new name is returned.
    """
    add([(part, replace(column, name=DRAFT))])
    if len(managers(part.table)[column.name]["COLUMNS"]) == 1:
        part.remove([column.name], {DRAFT: column.name})
        return None
    aside = unused_name(f"{column.name}_REPLACED", part.table.colnames())
    part.remove([], {column.name: aside, DRAFT: column.name})
    return aside


def _make(part: Part, column: NewColumn, undo: ExitStack) -> None:
    """Add a column to the open table. It is not in table.dat until the table is flushed."""
    table, shapes = part.table, {column.shape(cell) for cell in part.shapes.values()}
    uniform, largest = len(shapes) == 1, max(shapes, key=prod, default=column.shape((1, 1)))
    value_type = TYPES[column.kind][0]
    row_bytes = prod(largest) * np.dtype(DTYPES[value_type]).itemsize
    tile_bytes = _SCATTERED_TILE_BYTES if column.scattered else _TILE_BYTES
    tile_rows = max(1, min(tile_bytes // row_bytes, table.nrows()))
    if column.kind == "flag":  # Tiles of whole bytes join up.
        tile_rows = -(-tile_rows // 8) * 8
    group = unused_name(
        f"Tiled{column.name}", [info["NAME"] for info in table.getdminfo().values()]
    )
    manager = "TiledColumnStMan" if uniform else "TiledShapeStMan"
    description: dict[str, Any] = {
        "valueType": value_type,
        "dataManagerType": manager,
        "dataManagerGroup": group,
        "ndim": len(largest),
        "option": _FIXED_SHAPE if uniform else 0,
        "maxlen": 0,
        "comment": COMMENT,
        "keywords": dict(column.keywords),
        "_c_order": True,
    }
    if uniform:
        description["shape"] = list(largest)
    spec = {"DEFAULTTILESHAPE": np.array([*largest[::-1], tile_rows], np.int32)}
    sources = [name for name in column.fill if has_cells(table, name)]
    table.addcols({column.name: description}, {"TYPE": manager, "NAME": group, "SPEC": spec})
    undo.callback(_drop, table, column.name)
    if uniform and column.kind != "flag" and not part.is_one_file:
        file = part.path / f"table.f{managers(table)[column.name]['SEQNR']}_TSM0"
        with file.open("r+b") as stream:  # A full disk then shows at once, with the size.
            reserve(stream, -(-table.nrows() // tile_rows) * tile_rows * row_bytes)
    target = Cells(table, column.name)
    for rows, cell in part.runs() if sources or not uniform else ():
        values = np.zeros((len(rows), *column.shape(cell)), target.dtype)
        wanted = np.ones(len(rows), bool) if column.skip is None else ~column.skip(rows)
        if sources and wanted.any():
            copied = values[wanted]
            for source in reversed(sources):
                _copy(part, source, rows[wanted], copied)
            values[wanted] = copied
        if not uniform or (sources and wanted.any()):
            target.write(rows, values.shape[1:], values)
    # casacore writes zeros up to any row that is asked for. Left to the flush, that would be one
    # call, and would hold the GIL for so long that an agent's heartbeats stopped.
    step = rows_per_call(largest)
    for stop in range(step, table.nrows() + step, step) if uniform else ():
        table.getcell(column.name, min(stop, table.nrows()) - 1)


def _drop(table: Table, name: str) -> None:
    with suppress(RuntimeError):
        table.removecols(name)


def _copy(part: Part, source: str, rows: Int, values: NDArray[Any]) -> None:
    """Fill `values` (row, ...), except where `source` has no fitting cell."""
    shape, stored = values.shape[1:], cell_shape(part.table, source, int(rows[0]))
    if stored and stored in (shape, shape[1:]):
        try:
            found = Cells(part.table, source).get(rows, stored)
        except RuntimeError as error:
            if len(rows) == 1:
                raise MeasurementSetError(
                    f"{part.path}: cannot read row {rows[0]} of {source}: {error}"
                ) from None
        else:
            values[...] = found if stored == shape else found[:, None]
            return
    if len(rows) > 1:
        for at in range(len(rows)):
            _copy(part, source, rows[at : at + 1], values[at : at + 1])


def unused_name(stem: str, taken: Sequence[str]) -> str:
    names = (stem if number == 1 else f"{stem}_{number}" for number in count(1))
    return next(name for name in names if name not in taken)
