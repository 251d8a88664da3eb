"""Changing one plain table so that, whenever the process is killed, any program can still use it.

The list of columns changes when table.dat is renamed into place, and cells of tiled columns are
written without touching their headers. The caller holds `CASACORE` unless a method says not.
"""

import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from stochcal.arrays import Int
from stochcal.ms.metadata.spectral import read_descriptions
from stochcal.ms.tables.alias import OpenAlias
from stochcal.ms.tables.cells import Cells, rows_per_call
from stochcal.ms.tables.opening import Table, is_locked, manager_files, managers, renew_row_count
from stochcal.ms.tables.scan import Scan, run_starts
from stochcal.ms.tables.storage import Storage
from stochcal.ms.tables.tiles import Tiles, find_tiles, reconcile
from stochcal.util.atomic import sync_folder

Shape = tuple[int, ...]

_MOST_ALIASES = 8  # open in a process, since each holds a few descriptors


class Part:
    """A plain table: a Measurement Set, or one that holds rows of a multi-MS or reference table."""

    _aliases: ClassVar[dict["Part", OpenAlias]] = {}

    def __init__(self, path: Path, table: Table, storage: Storage | None) -> None:
        """Without `storage` the table is only looked at."""
        self.path, self.table, self._storage = path.resolve(), table, storage
        self.stale: set[str] = set()
        """The columns of which `table` may have cached cells that have been written since."""
        self._direct: dict[str, Tiles | None] = {}
        self._tiled: dict[str, bool] = {}
        self._unflushed = False
        if storage is not None:  # Aliases and changes of columns do without table.lock.
            renew_row_count(self.path, table)

    @property
    def storage(self) -> Storage:
        """The table's spare space."""
        if self._storage is None:
            raise ValueError(f"{self.path} was not opened with writable=True")
        return self._storage

    @property
    def is_one_file(self) -> bool:
        """Whether casacore keeps all columns in one MultiFile."""
        return any((self.path / name).exists() for name in ("table.mf", "table.mfh5"))

    @cached_property
    def shapes(self) -> dict[int, Shape]:
        """The (channel, correlation) shape of every DATA_DESC_ID in the table."""
        keys = list(Scan(self.path, self.table).counts("DATA_DESC_ID"))
        found = read_descriptions(self.path, self.table, keys)
        return {key: tuple(max(1, length) for length in own.shape) for key, own in found.items()}

    def runs(self) -> Iterator[tuple[Int, Shape]]:
        """All rows in order, in bounded runs of one shape."""
        scan, shapes = Scan(self.path, self.table), self.shapes
        kinds = list(set(shapes.values()))
        kind_of = np.zeros(max(shapes, default=0) + 1, int)
        kind_of[list(shapes)] = [kinds.index(shape) for shape in shapes.values()]
        for chunk in scan.chunks():
            own = kind_of[scan.column("DATA_DESC_ID", chunk)]
            starts = run_starts(own).tolist()
            for start, stop in zip(starts, [*starts[1:], len(chunk)], strict=True):
                most = rows_per_call(shape := kinds[own[start]])
                for low in range(start, stop, most):
                    yield chunk.start + np.arange(low, min(low + most, stop)), shape

    def keywords(self, column: str) -> dict[str, Any]:
        """A column's keywords; none if there is no such column."""
        return dict(self.table.getcolkeywords(column)) if column in self.table.colnames() else {}

    def cells(self, column: str) -> Cells:
        """A column whose cells are all defined, to read and write until the next call."""
        if column not in self._tiled:
            tiled = managers(self.table)[column]["TYPE"].startswith("Tiled")
            self._tiled[column] = tiled and not self.is_one_file
        if not self._tiled[column]:
            self._unflushed = True
            return Cells(self.table, column)
        if self not in self._aliases:
            if len(self._aliases) >= _MOST_ALIASES:
                next(iter(self._aliases)).close_alias()
            self._aliases[self] = OpenAlias(self.path)
        self.stale.add(column)
        return Cells(self._aliases[self].table, column)

    def tiles(self, column: str) -> Tiles | None:
        """The file of a column, if it can be written without casacore or its lock."""
        if column not in self._direct:
            found = find_tiles(self.path, self.table, column)
            self._direct[column] = found if found and found.is_plain else None
        self.stale.add(column)
        return self._direct[column]

    def flush(self) -> None:
        """Hand all that was written to the operating system, so that it outlives this process."""
        if self in self._aliases:
            self._aliases[self].table.flush()
        if self._unflushed:
            self.commit()
        for column, tiles in self._direct.items():
            if tiles and not reconcile(tiles, self.table, column):
                self.stale.add(column)
                if not (self.refresh() and reconcile(tiles, self.table, column)):
                    raise OSError(f"casacore does not find in {column} what was written")

    def sync(self, columns: Sequence[str]) -> None:
        """Flush, and wait until some columns are on the disk, where they outlive a power cut."""
        self.flush()
        stored = managers(self.table)
        files = {file for name in columns for file in manager_files(self.path, stored[name])}
        for file in (*files, *self.path.glob("table.mf*"), self.path / "table.dat"):
            with file.open("rb") as stream:
                os.fsync(stream.fileno())
        sync_folder(self.path)

    def refresh(self) -> bool:
        """Have `table` forget the cells that it has cached. Without locks casacore cannot."""
        if self.stale and is_locked(self.table):
            if self in self._aliases:
                self._aliases[self].table.flush()
            if self._unflushed:
                self.commit()
            self.table.resync()
            self.stale.clear()
        return not self.stale

    def commit(self, *, new_columns: bool = False) -> None:
        """Flush `table`, with any keywords that were changed or columns that were added."""
        if new_columns:
            self._forget_columns()
        self.storage.commit(self.table)
        self._unflushed = False

    def remove(self, columns: Sequence[str], renamed: Mapping[str, str] | None = None) -> None:
        """In one step, remove columns that have storage managers to themselves, and rename others.

        casacore would delete the files first, so the new table.dat is made in an alias.
        """

        def change(table: Table) -> None:
            if columns:
                table.removecols(list(columns))
            for old, new in (renamed or {}).items():
                table.renamecol(old, new)

        self.flush()
        self._forget_columns()
        if columns and not self.is_one_file:
            alias, stored = OpenAlias(self.path), managers(self.table)
            try:
                for file in {
                    f for name in columns for f in manager_files(alias.folder, stored[name])
                }:
                    file.unlink()  # casacore deletes what a link leads to
                    file.touch()
                change(alias.table)
                alias.table.flush()
                with self.storage.room():
                    draft = shutil.copyfile(alias.folder / "table.dat", self.path / "table.dat_tmp")
                    draft.replace(self.path / "table.dat")
            finally:
                alias.close()
        change(self.table)
        self.commit()

    def close_alias(self) -> None:
        """Flush and close the alias, if there is one."""
        if alias := self._aliases.pop(self, None):
            alias.close()

    def close(self) -> None:
        """Flush, and close this handle of the table."""
        if self._storage is None:
            self.table.close()
            return
        try:
            self.close_alias()
            self.refresh()  # for any other handle in this process
        finally:
            self._storage.close(self.table)

    def _forget_columns(self) -> None:
        """Prepare for a change to the list of columns.

        table.lock counts the columns too, and no program can lock a table where the two disagree.
        Empty, it says nothing. Opening it here would drop this process's locks.
        """
        self.close_alias()
        self._direct.clear()
        self._tiled.clear()
        with suppress(FileNotFoundError):
            os.truncate(self.path / "table.lock", 0)
