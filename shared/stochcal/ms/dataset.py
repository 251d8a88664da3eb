"""One field of a Measurement Set, read and written a row block at a time from any thread."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochcal.arrays import Bool, Int
from stochcal.errors import MeasurementSetError
from stochcal.ms import marks
from stochcal.ms.inputs import Inputs
from stochcal.ms.layout import RowBlock, Window
from stochcal.ms.reading.columns import array_columns
from stochcal.ms.reading.meaning import POLARISATION_FRAME
from stochcal.ms.records import added_flags, checksums, lineage, saved_weights, unfinished
from stochcal.ms.tables.opening import Table, reading
from stochcal.ms.tables.storage import write_errors, writing
from stochcal.ms.writing import output, provenance
from stochcal.ms.writing.new_column import CHECKSUM_SHAPE, TYPES, Kind, NewColumn
from stochcal.ms.writing.part import Part, Shape

__all__ = ["MeasurementSet", "RowBlock", "Window"]

_ALL = slice(None)


class MeasurementSet(Inputs):
    """`Inputs` that, if opened `writable`, also make output columns and write them."""

    def check_output(
        self,
        column: str,
        *,
        overwrite: bool,
        owner: str | None = None,
        protected: Sequence[str] = (),
        kind: Kind | None = None,
    ) -> None:
        """Raise if `create_output` would refuse. Works on a set opened for reading too."""
        inputs = [*self._inputs, *protected]
        with reading(self.path, "the list of columns"):
            self._require_open()
            output.check(
                self._parts, column, overwrite=overwrite, owner=owner, inputs=inputs, kind=kind
            )
            if not overwrite and self._is_unchanged(column, owner) is False:
                raise MeasurementSetError(
                    f"{self.path}: another program has written to {column} since this run was "
                    "interrupted. Give --overwrite to replace that, or choose another name with "
                    "--output-column."
                )
            if self._updates_weights:
                saved_weights.check(self._parts, column)

    def create_output(
        self,
        column: str,
        *,
        overwrite: bool,
        owner: str | None = None,
        kind: Kind = "visibility",
        fill: str | None = None,
        source: str | None = None,
        marked: Mapping[str, str] | None = None,
    ) -> bool:
        """Take an uncompressed column to write, with the keywords of `source` and those `marked`.

        A new one holds zeros, and a copy of `fill` in the unselected rows. It bears `owner` until
        `release_output`. If it does already, it is this run's own unfinished one, and the result is
        True unless it may have lost cells since, to another program or to a restart of the machine.
        """
        with writing(self.path, f"column {column}"):
            self._require_writable()
            fills = () if fill is None else (fill,)
            self.check_output(column, overwrite=overwrite, owner=owner, protected=fills, kind=kind)
            if fill and fill not in (usable := array_columns(self._selection, TYPES[kind])):
                raise MeasurementSetError(
                    f"{self.path} has no {kind} column {fill!r} to copy to the rows that are "
                    f"not used. It has: {', '.join(usable) or 'none'}."
                )
            keywords = output.inherited_keywords(self._parts.all[0], source) | dict(marked or {})
            if kind == "weight" and (
                saved := saved_weights.saved_columns(self._parts.all[0].table)
            ):
                saved_weights.save(self._parts, saved)  # Without seals, they rely on this column.
            resumed = self._take(NewColumn(column, kind, fills, keywords), owner)
            if kind == "weight":
                self._add_checksums(column.removesuffix("_WEIGHT"))
            elif kind == "visibility":
                self._sources[column] = source
                had_checksums = column + marks.CHECKSUM in self._parts.all[0].table.colnames()
                if had_checksums or {POLARISATION_FRAME, marks.MADE_FROM} & set(keywords):
                    self._add_checksums(column)
            return resumed

    def create_flags(self, output_column: str, owner: str) -> bool:
        """Take the column for the flags that an output calls for, as `create_output` would.

        Any that an earlier run added for this output are cleared from the selected rows of FLAG.
        """
        column = added_flags.flag_column(output_column)
        with writing(self.path, "column FLAG"):
            self._require_writable()
            if column.name in added_flags.flag_columns(self._table):
                self._will_change("FLAG")
                for part, rows, cell in self._selected_rows():
                    added_flags.withdraw(part, column.name, rows, cell)
                self._parts.flush()
                self._parts.refresh()
            self._ignored_flags = tuple(set(self._ignored_flags) - {column.name})
            resumed = self._take(column, owner)
            self._add_checksums(column.name)
            for part, rows, _ in self._selected_rows():
                added_flags.mark_pending(part, column.name, rows)
            self._parts.flush()
            self._parts.refresh()
            return resumed

    def publish_flags(self, output_column: str) -> None:
        """Add to FLAG the flags that were written for an output."""
        column = added_flags.flag_column(output_column).name
        with writing(self.path, "column FLAG"):
            self.flush()
            if column in self.columns:
                self._ignored_flags = (*self._ignored_flags, column)
                self._will_change("FLAG")
                for step in (added_flags.drop_foreign, added_flags.record):
                    for part, rows, cell in self._selected_rows():
                        step(part, column, rows, cell)
                    self._parts.sync([column, column + marks.CHECKSUM])
                for part, rows, cell in self._selected_rows():
                    added_flags.publish(part, column, rows, cell)
                self.release_output(column)

    def save_weights(self, output_column: str) -> None:
        """Keep a copy of the standard weights, unless there is one, and make them writable."""
        with writing(self.path, "the standard weights"):
            self._require_writable()
            names = saved_weights.columns_for(self._parts.all[0].table, output_column)
            saved_weights.undo_without_spectrum(self._parts, self._selected_rows)
            saved_weights.save(self._parts, names)
            output.provide(self._parts, [*map(saved_weights.weight_column, names)], partly=True)
            self._will_change(*names, *(marks.SAVED + name for name in names))

    def publish_weights(self, output_column: str, weight_column: str) -> None:
        """Copy an output's own weights to the standard columns, in the selected rows."""
        with writing(self.path, "the standard weights"):
            self.flush()
            names = saved_weights.columns_for(self._parts.all[0].table, output_column)
            if not self._changing.issuperset(marks.SAVED + name for name in names):
                self.save_weights(output_column)
            saved_weights.update(self._parts, weight_column, names, self._selected_rows)
            self.flush()

    def write(
        self, row_block: RowBlock, column: str, values: NDArray[Any], channels: slice = _ALL
    ) -> None:
        """Store values in a column that `create_output` or `create_flags` gave."""
        if column not in self._outputs:
            raise ValueError(f"{column} is not an output of {self.path}; call create_output first")
        cell = self._cell(row_block)
        chosen = range(cell[0])[channels]
        if values.shape != (shape := (len(row_block.rows), len(chosen), cell[1])):
            raise ValueError(f"{column} takes shape {shape} here, not {values.shape}")
        direct, progress = [], self._progress.get(column)
        with writing(self.path, f"column {column}"):
            self._require_writable()
            if progress:
                started = progress.start(row_block.rows, cell, chosen, values)
            in_order = self._selection.index.unbroken and not self._parts.is_reference
            for part, rows, places in self._parts.locate(row_block.rows):
                if in_order and (tiles := part.tiles(column)):
                    direct.append((tiles, rows, places))
                else:
                    part.cells(column).write(rows, cell, values[places], chosen)
        with write_errors(self.path, f"column {column}"):
            for tiles, rows, places in direct:
                tiles.write(rows, chosen, values[places])
        if progress:
            progress.finish(started)

    def add_flags(self, row_block: RowBlock, flags: Bool) -> None:
        """Set FLAG for good where `flags` (row, channel, correlation or 1) are set."""
        flags = np.broadcast_to(flags, (len(row_block.rows), *self._cell(row_block)))
        with writing(self.path, "column FLAG"):
            self._require_writable()
            self._will_change("FLAG", *self._ignored_flags, *self._honoured_flags)
            for part, rows, places in self._parts.locate(row_block.rows):
                added_flags.adopt(part, rows, flags[places])

    def flush(self) -> None:
        """Hand all that was written to the operating system, so that it outlives this process."""
        with writing(self.path, "its changes"):
            self._require_open()
            self._parts.flush()
            for progress in self._progress.values():
                progress.flushed()

    def release_output(self, column: str) -> None:
        """Mark a column as finished: from now on only `overwrite` lets a run write it."""
        with writing(self.path, f"column {column}"):
            self._require_writable()
            self.flush()
            if column in self._sources and column + marks.CHECKSUM in self._changing:
                self._store_checksums(column)
            output.release(self._parts, column)
            self._progress.pop(column, None)
            unfinished.file_of(self.path, column).unlink(missing_ok=True)

    def add_history(self, message: str, parameters: Sequence[str]) -> None:
        """Add a row to HISTORY; a set that lacks the table gets a note instead."""
        with writing(self.path, "the HISTORY table"):
            self._require_writable()
            self.flush()
            if not provenance.append_history(self._parts, message, parameters):
                self.notes.append("There is no HISTORY table to record this run in.")

    def _close(self, table: Table | None) -> None:
        self._progress.clear()
        super()._close(table)

    @cached_property
    def _sources(self) -> dict[str, str | None]:
        """The column that each output of visibilities is made from."""
        return {}

    @cached_property
    def _progress(self) -> dict[str, unfinished.Progress]:
        return {}

    @cached_property
    def _unchanged(self) -> dict[str, bool | None]:
        return {}

    def _is_unchanged(self, column: str, owner: str | None) -> bool | None:
        """Whether `owner`'s unfinished column is as it was left; None if nothing tells."""
        if column not in self.columns or not output.is_intact(self._parts, column, owner):
            return None
        if column not in self._unchanged:
            groups = self._row_groups()
            self._unchanged[column] = unfinished.is_unchanged(
                self.path, self._table, column, groups
            )
        return self._unchanged[column]

    def _take(self, column: NewColumn, owner: str | None) -> bool:
        selection, parts, name = self._selection, self._parts, column.name
        holders = [part for part in parts.all if name in part.table.colnames()]
        # Reading a column that is being replaced would take as long as reading the data.
        replaced = bool(holders) and not {marks.OWNER, marks.PLACEHOLDER} & set(
            holders[0].keywords(name)
        )
        if resumed := output.is_intact(parts, name, owner):
            parts.show([name])
            resumed = column.kind != "visibility" or bool(self._is_unchanged(name, owner))
        if not resumed:
            unfinished.file_of(self.path, name).unlink(missing_ok=True)
            mine = {} if owner is None else {marks.OWNER: owner, marks.BOOT: marks.boot_id()}
            column = replace(
                column,
                keywords={**column.keywords, **mine},
                skip=None if parts.paths else self._is_selected,
                scattered=selection.index.scattered,
            )
            partly = parts.is_reference or self.row_count < selection.scan.row_count
            output.provide(parts, [column], partly=partly)
        if owner is not None and column.kind == "visibility":
            parts.refresh()
            # Of a part of a multi-MS or reference, even the selected rows start as a copy.
            groups = self._row_groups() if holders or parts.paths else ()
            record = self.path, self._table, name, groups
            self._progress[name] = unfinished.Progress(*record, read=not replaced)
            self._unchanged[name] = True
        self._will_change(name)
        self._frames.pop(name, None)
        self._outputs.add(name)
        return resumed

    def _add_checksums(self, column: str) -> None:
        """Have a column for the checksums of one that this run writes."""
        sums = checksums.column_for(column)
        if column in self._outputs and sums.name not in self._changing:
            output.provide(self._parts, [sums], partly=True)
            self._will_change(sums.name)

    def _store_checksums(self, column: str) -> None:
        corrected, source = f"{column}_WEIGHT" in self._outputs, self._sources[column]
        for part, rows, cell in self._selected_rows():
            sums = lineage.checksums_of(
                part.table, column, rows, cell, corrected=corrected, source=source
            )
            part.cells(column + marks.CHECKSUM).write(rows, CHECKSUM_SHAPE, sums)
        self._parts.flush()
        self._parts.refresh()
        self._frames.pop(column, None)

    def _is_selected(self, rows: Int) -> Bool:
        scan, keys = self._selection.scan, list(self._selection.descriptions)
        fields, descriptions = scan.gather(("FIELD_ID", "DATA_DESC_ID"), rows)
        return np.asarray((fields == self.field_id) & np.isin(descriptions, keys))

    def _selected_rows(self) -> Iterator[tuple[Part, Int, Shape]]:
        """The selected rows by part, in bounded groups of one shape, as they now read."""
        self._parts.refresh()
        for rows, cell in self._row_groups():
            for part, own, _ in self._parts.locate(rows):
                yield part, own, cell

    def _require_writable(self) -> None:
        self._require_open()
        if self._storage is None:
            raise ValueError(f"{self.path} was not opened with writable=True")
