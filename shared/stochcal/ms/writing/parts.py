"""The plain tables behind an open Measurement Set. The caller holds `CASACORE`."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path

import numpy as np

from stochcal.arrays import Int
from stochcal.errors import MeasurementSetError
from stochcal.ms.tables.opening import (
    Table,
    managers,
    open_table,
    parts_of,
    require_writable,
    table_type,
)
from stochcal.ms.tables.storage import Storage
from stochcal.ms.writing import multi
from stochcal.ms.writing.part import Part


class Parts:
    """Owns the main table, which is its own only part unless it is a multi-MS or a reference."""

    def __init__(
        self,
        path: Path,
        table: Table,
        storage: Storage | None,
        on_reopen: Callable[[Table], None] = lambda _: None,
    ) -> None:
        """`on_reopen` is given the main table whenever it has had to be opened anew."""
        self.path, self.table, self._storage, self._on_reopen = path, table, storage, on_reopen
        self.paths = parts_of(path, table)
        """Of the other tables that hold the rows."""
        self.is_reference = table_type(path) == "RefTable"
        self._opened = [] if self.paths else [Part(path, table, storage)]

    @property
    def all(self) -> list[Part]:
        """The parts, in the order of their rows."""
        for path in self.paths[len(self._opened) :]:
            if self._storage is None:
                self._opened.append(Part(path, open_table(path), None))
            else:
                require_writable(path)
                self._opened.append(multi.open_part(path))
        return self._opened

    def require_writable(self) -> None:
        """Refuse a set in which no column can be written."""
        for path in (self.path, *self.paths):
            require_writable(path)
        if not self.paths:
            return
        base = Path(self.table.partnames(False)[0]) if self.is_reference else self.path.resolve()
        members = multi.listed_parts(base) or [base]
        ours, theirs = managers(self.table), managers(self.all[0].table)
        renames = self.is_reference and any(
            name not in theirs or theirs[name]["SEQNR"] != ours[name]["SEQNR"] for name in ours
        )
        plain = all(table_type(member) == "PlainTable" for member in members)
        if renames or not plain or len(set(members)) < len(members):
            raise MeasurementSetError(
                f"{self.path} renames columns of {self.paths[0]}, repeats it, or joins tables that "
                "are not plain, so it cannot take a column. Make a deep copy, or give "
                "--solutions-only."
            )

    def locate(self, rows: Int) -> Iterator[tuple[Part, Int, Int | slice]]:
        """For ascending rows of the main table: each part, its rows, and their places in `rows`."""
        if not self.paths:
            yield self.all[0], rows, slice(None)
            return
        order = None
        if self.is_reference:
            order = np.argsort(rows := self._base_rows[rows], kind="stable")
            rows = rows[order]
        ends = np.searchsorted(rows, self._starts).tolist()
        for at in np.flatnonzero(np.diff(ends)).tolist():
            own = slice(ends[at], ends[at + 1])
            yield self.all[at], rows[own] - self._starts[at], own if order is None else order[own]

    @contextmanager
    def changing_columns(self, shown: Sequence[str] = ()) -> Iterator[list[Part]]:
        """Give the parts' siblings, while the columns of both are changed.

        A reference table then lists the columns `shown` too.
        """
        parts = self.all
        self.flush()
        self.refresh()
        with self._main_closed(), multi.siblings_of(parts) as siblings:
            yield siblings
            multi.even_out([*parts, *siblings])
        self.show(shown)

    def show(self, columns: Sequence[str]) -> None:
        """Have a reference table list those of these columns that its base has."""
        base = self.all[0].table
        if hidden := sorted(set(columns).intersection(base.colnames()) - {*self.table.colnames()}):
            for name in hidden:
                about = base.getcoldesc(name)
                self.table.addcols({name: about}, base.getdminfo(name), addtoparent=True)
            if self._storage is not None:
                self._storage.commit(self.table)

    def flush(self) -> None:
        """Hand all that was written to the operating system."""
        for part in self._opened:
            part.flush()

    def sync(self, columns: Sequence[str]) -> None:
        """Flush, and wait until some columns are on the disk."""
        for part in self.all:
            part.sync(columns)

    def refresh(self, column: str | None = None) -> None:
        """Make sure that reading gives what has been written, to one column or to any."""
        if column is not None and not any(column in part.stale for part in self._opened):
            return
        if stale := [part for part in self._opened if not part.refresh()]:
            with self._main_closed():
                for part in stale:
                    part.close()
                    part.table = open_table(part.path, writable=True, lock="permanent")
                    part.stale.clear()
            if not self.paths:
                self.table = stale[0].table
                self._on_reopen(self.table)

    def close(self) -> None:
        """Flush and close every table."""
        with ExitStack() as stack:
            for part in self._opened:
                stack.callback(part.close)
            if self.paths:
                self._close_main()

    @cached_property
    def _base_rows(self) -> Int:
        return np.array(self.table.rownumbers(), np.int64)

    @cached_property
    def _starts(self) -> Int:
        return np.cumsum([0, *(part.table.nrows() for part in self.all)])

    @contextmanager
    def _main_closed(self) -> Iterator[None]:
        """A multi-MS or reference knows only the columns that there were when it was opened."""
        if not self.paths:
            yield
            return
        self._close_main()
        try:
            yield
        finally:
            self.table = open_table(self.path.resolve(), writable=True, lock="permanent")
            self._on_reopen(self.table)

    def _close_main(self) -> None:
        table, self.table = self.table, None
        if self._storage is not None:
            self._storage.close(table)
        elif table is not None:
            table.close()
