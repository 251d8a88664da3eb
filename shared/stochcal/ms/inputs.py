"""A Measurement Set as a run sees it: with the flags and weights that describe its data column.

They are the standard ones, unless an earlier run changed those for the sake of another column. What
an earlier run left is first checked against the set as it is now.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochcal.arrays import F32, Bool, Int
from stochcal.config import DataSettings, OutputSettings, Settings
from stochcal.errors import MeasurementSetError
from stochcal.ms import marks
from stochcal.ms.layout import RowBlock
from stochcal.ms.metadata.virtual_model import has_virtual_model
from stochcal.ms.reading import weights
from stochcal.ms.reading.meaning import POLARISATION_FRAME
from stochcal.ms.reading.reader import Reader, buffer_in
from stochcal.ms.records import added_flags, lineage
from stochcal.ms.records.saved_weights import saved_columns
from stochcal.ms.tables.cells import all_fit, fitting_cells, rows_per_call
from stochcal.ms.tables.opening import Table, reading, require_writable
from stochcal.ms.tables.storage import Storage, writing
from stochcal.ms.writing import multi, output, provenance
from stochcal.ms.writing.new_column import NewColumn
from stochcal.ms.writing.part import Shape
from stochcal.ms.writing.parts import Parts

_ALL = slice(None)
_RESTORE = "`stochcal restore` undoes that for every program."


class Inputs(Reader):
    """A `Reader` that holds the write lock if it is `writable`."""

    def __init__(
        self,
        path: Path,
        settings: DataSettings,
        *,
        writable: bool = False,
        needs_data: bool = True,
        read_ahead_bytes: int = 64 << 20,
    ) -> None:
        self._storage: Storage | None = None
        self._outputs: set[str] = set()
        self._changing: set[str] = set()
        self._ignored_flags: tuple[str, ...] = ()  # added for columns other than the data's
        self._honoured_flags: tuple[str, ...] = ()
        self._flags_disputed = False  # whether FLAG has some of those for another reason too
        self._finder: lineage.WeightFinder | None = None  # if no single column has the weights
        self._finding: tuple[str, str, str | None] = ("", "", None)  # its arguments
        self._weight_digest = b""
        self._frames: dict[str, Counter[str]] = {}
        self._turning = bool(getattr(settings, "parallactic_angle", False))
        solves_only = isinstance(settings, Settings) and settings.solutions_only
        self._run = settings if isinstance(settings, OutputSettings) and not solves_only else None
        self._updates_weights = self._run is not None and self._run.update_weights
        self._updates_standard = self._updates_weights or bool(
            self._run and self._run.flag_unsolved
        )
        if writable:
            require_writable(path := Path(path))
            with writing(path, "to it"):
                self._storage = Storage(path)
        super().__init__(
            path,
            settings,
            writable=writable,
            needs_data=needs_data,
            read_ahead_bytes=read_ahead_bytes,
        )
        try:
            with reading(self.path, "the list of columns"):
                self._find_parts()
                self._find_flags(settings.data_column)
                self._find_weights(settings.data_column)
                if isinstance(settings, OutputSettings):
                    models = getattr(settings, "model_column", ())
                    self._describe_inputs([*self._inputs[:1], *models])
                if self._run is not None:
                    self._describe_output(self._run, settings.data_column)
        except BaseException:
            self.close()
            raise

    def fingerprint(self, extra_columns: Sequence[str] = ()) -> str:
        """A cheap digest of the inputs, which nothing that the run writes will change.

        Name model columns in `extra_columns`.
        """
        digest = self._fingerprint([*self._inputs, *extra_columns])
        if self._finder is None:
            return digest
        return hashlib.sha256(digest.encode() + self._weight_digest).hexdigest()

    def polarisation_frame(self, column: str) -> str | None:
        """'sky' or 'feed' if --parallactic-angle put a column in that frame, and it is so still."""
        counts = self._count_frames(column)
        if set(counts) <= {lineage.UNCHECKED}:
            return super().polarisation_frame(column)
        turned = [frame for frame in ("sky", "feed") if counts[frame]]
        if turned and len(counts) > 1 and self._turning:
            raise MeasurementSetError(
                f"{self.path}: only {counts[turned[0]]:,} of {counts.total():,} rows of {column} "
                f"are known to be in the {turned[0]} frame, where --parallactic-angle put them; "
                "another program has rewritten or added the rest. Write the whole column again. "
                f"If all rows are in the frame that its keyword {POLARISATION_FRAME} names, remove "
                f"the column {column}{marks.CHECKSUM} instead."
            )
        return turned[0] if turned and len(counts) == 1 else None

    def read_weights(
        self, row_block: RowBlock, channels: slice = _ALL, *, out: F32 | None = None
    ) -> F32:
        """As a `Reader`'s, with another program's weights wherever it has changed them."""
        if self._finder is None:
            return super().read_weights(row_block, channels, out=out)
        with reading(self.path, "the weights"):
            if self._finder.table is not self._table:
                self._finder = lineage.WeightFinder(self._table, *self._finding)
            found = self._finder.find(row_block.rows, self._cell(row_block)).values
        found = found[:, channels] if self._spectral_weights else found
        values = buffer_in(out, found.shape, np.float32)
        values[...] = found
        return weights.from_sigma(values) if self._finding[1].startswith("SIGMA") else values

    def _fingerprint(self, names: list[str]) -> str:
        run = self._run
        with reading(self.path, "its inputs"):
            # Files that the run changes cannot tell by their times whether someone else has.
            if not run or not (
                self._updates_standard
                or self._parts.paths
                or output.shares_files(self._parts, NewColumn(run.output_column, "visibility"))
            ):
                names += ["FLAG", "FLAG_ROW"][: bool(self._inputs) * (1 + self._row_flags)]
                files = provenance.files_of(self._parts, names, unshared=False)
                return provenance.fingerprint(self._selection, names, files)
            if self._updates_weights and self.weight_column in names:
                names.remove(self.weight_column)
            files = provenance.files_of(self._parts, names, unshared=True)
            digest = hashlib.sha256(provenance.fingerprint(self._selection, names, files).encode())
            for rows, cell in self._row_groups() if self._inputs else ():
                read = partial(fitting_cells, self._table, rows=rows, cell=cell, dtype=np.bool_)
                flags = self._as_described(read, rows, cell)
                if self._row_flags:
                    flags[self._selection.scan.read("FLAG_ROW", rows)] = True
                digest.update(np.packbits(flags).tobytes())
        return digest.hexdigest()

    def close(self) -> None:
        """Flush and unlock. Closing again does nothing."""
        with writing(self.path, "its changes"):
            super().close()

    def _find_parts(self) -> None:
        selection = self._selection
        self._parts = parts = Parts(self.path, self._table, self._storage, self._reopened)
        if not parts.paths and self.row_count == selection.scan.row_count:
            parts.all[0].shapes = {key: own.shape for key, own in selection.descriptions.items()}
        if parts.is_reference and self._updates_standard and self._storage is not None:
            names = parts.all[0].table.colnames()
            prefixes = (marks.SAVED, marks.SEAL, marks.FLAGGED)
            parts.show([name for name in names if name.startswith(prefixes)])

    def _find_flags(self, data_column: str) -> None:
        """Leave out the flags that earlier runs added for other columns."""
        table = self._table
        added = set(added_flags.flag_columns(table))
        honoured = {marks.FLAGGED + name for name in lineage.ancestry(table, data_column)} & added
        honoured -= {marks.FLAGGED + self._run.output_column} if self._run else set()
        self._ignored_flags, self._honoured_flags = tuple(added - honoured), tuple(honoured)
        if not (self._ignored_flags and self._inputs):
            return
        outputs = ", ".join(sorted(n.removeprefix(marks.FLAGGED) for n in self._ignored_flags))
        self.notes.append(
            f"FLAG has flags that were added for {outputs}; {data_column} is read without them. "
            + _RESTORE
        )
        self._flags_disputed = any(
            (added.ours != added.flags).any()
            for rows, cell in self._row_groups()
            for added in added_flags.FlagState(table, rows, cell).added.values()
        )

    def _find_weights(self, data_column: str) -> None:
        """Look past earlier updates of the weights, except where they have changed since."""
        table, chosen = self._table, self.weight_column
        saved = saved_columns(table)
        if not (chosen and (saved or self._updates_weights)):
            return
        if chosen not in multi.weight_sources(chosen):
            return
        own = lineage.own_weights(table, data_column) if chosen.startswith("WEIGHT") else None
        if own is None and chosen not in saved:
            return
        self._spectral_weights |= own is not None
        self._inputs[self._inputs.index(chosen)] = self.weight_column = own or marks.SAVED + chosen
        if saved:
            self.notes.append(f"{chosen} was updated for a corrected column. {_RESTORE}")
        self._finding = data_column, chosen, own
        finder, digest = lineage.WeightFinder(table, *self._finding), hashlib.sha256()
        foreign = stale = 0
        for rows, cell in self._row_groups():
            found = finder.find(rows, cell)
            foreign, stale = foreign + found.foreign.sum(), stale + found.stale.sum()
            if found.irregular:
                self._finder = finder
                digest.update(found.values.tobytes())
        self._weight_digest = digest.digest()
        if foreign:
            self.warnings.append(
                f"Another program has changed or added weights in {foreign:,} of "
                f"{self.row_count:,} rows of {chosen} since stochcal's last run. They are used as "
                f"they are; if they do not describe {data_column}, give --weight-column "
                f"{self.weight_column}."
            )
        if stale:
            self.warnings.append(
                f"In {stale:,} of {self.row_count:,} rows, {data_column} or {own} has been "
                "rewritten since the two were made, so those rows are read with the original "
                f"weights. If {own} still describes them, give --weight-column {own}."
            )

    def _count_frames(self, column: str) -> Counter[str]:
        """The rows of a column in each frame; none if it was never turned."""
        with reading(self.path, f"column {column}"):
            if column not in self._frames:
                table, marked = self._table, super().polarisation_frame(column)
                counts = Counter({lineage.UNCHECKED: self.row_count} if marked else {})
                checked = {column, column + marks.CHECKSUM} <= set(table.colnames())
                if checked and (marked or lineage.was_turned(table, column, self._row_groups())):
                    counts = lineage.count_frames(table, column, self._row_groups())
                self._frames[column] = counts
            return self._frames[column]

    def _describe_inputs(self, columns: Sequence[str]) -> None:
        """Warn of what has happened to the data and model columns since stochcal wrote them."""
        for column in columns:
            counts, marked = self._count_frames(column), super().polarisation_frame(column)
            if counts[lineage.CHANGED]:
                self.warnings.append(
                    f"Another program has rewritten {column} since --parallactic-angle turned it, "
                    "so it is taken to be in the usual frame: the feeds' for data, and the sky's "
                    f"for a model. If it is still as it was turned, remove the column {column}"
                    f"{marks.CHECKSUM}."
                )
            elif self._turning and marked == "feed" and set(counts) == {lineage.UNCHECKED}:
                self.warnings.append(
                    f"{column} is marked as turned to the frame of the feeds, but has no checksums "
                    "to confirm that. If another program has rewritten it, remove its keyword "
                    f"{POLARISATION_FRAME}."
                )
        writes = self._run is not None and self._run.output_column == "MODEL_DATA"
        if (writes or "MODEL_DATA" in columns) and has_virtual_model(
            self.path, self._table, self.field_id
        ):
            effect = "will not see this output" if writes else "use another model than this run"
            self.warnings.append(
                f"This field has a virtual model, which CASA prefers to MODEL_DATA, so its tasks "
                f"{effect}. Remove it with CASA's delmod(otf=True), or have CASA write it to the "
                "column with usescratch=True."
            )

    def _describe_output(self, run: OutputSettings, data_column: str) -> None:
        """Say what the output will hold, or be read with, that a user might not expect."""
        column, names = run.output_column, self._table.colnames()
        if self.row_count < self._selection.scan.row_count:
            content = f"a copy of {data_column}" if run.output == "residual" else "zeros"
            state = "keeps its values" if column in names else f"will hold {content}"
            self.notes.append(
                f"In the rows of other fields and skipped windows, {column} {state}. To write "
                "another field, give its --field and --overwrite."
            )
        if marks.FLAGGED + column in names and not run.flag_unsolved:
            self.warnings.append(
                f"FLAG keeps the flags that an earlier run added for {column}. Add "
                "--flag-unsolved to renew them, or clear them with `stochcal restore`."
            )
        updated = marks.SAVED + "WEIGHT" in names and run.output != "model"
        original = (self.weight_column or marks.SAVED).startswith(marks.SAVED)
        if updated and not run.update_weights and (original or run.output != "residual"):
            self.warnings.append(
                f"The standard weights were updated by an earlier run, and do not describe "
                f"{column}. Add --update-weights to a corrected output, or run `stochcal restore`."
            )

    def _read(
        self,
        row_block: RowBlock,
        column: str,
        channels: slice,
        dtype: type,
        out: NDArray[Any] | None,
    ) -> NDArray[Any]:
        def read(name: str) -> NDArray[Any]:
            if name in self._changing:
                with writing(self.path, "its changes"):
                    self._require_open()
                    self._parts.refresh(name)
            if name == column:
                return Reader._read(self, row_block, name, channels, dtype, out)
            rows, cell = row_block.rows, self._cell(row_block)
            with reading(self.path, f"column {name}"):
                if not all_fit(self._table, name, rows, cell):  # as in rows from another set
                    return fitting_cells(self._table, name, rows, cell, dtype)[:, channels]
            return Reader._read(self, row_block, name, channels, dtype, None)

        if column != "FLAG":
            return read(column)
        return self._as_described(read, row_block.rows, self._cell(row_block), channels)

    def _as_described(
        self, read: Callable[[str], Bool], rows: Int, cell: Shape, channels: slice = _ALL
    ) -> Bool:
        """FLAG without the flags that were added for other columns; `read` gives any column."""
        flags = read("FLAG")
        if self._ignored_flags and flags.any():
            if self._flags_disputed:
                with reading(self.path, "the flags"):
                    added = added_flags.FlagState(self._table, rows, cell).added
                ours = [added[name].ours[:, channels] for name in self._ignored_flags]
            else:
                ours = [read(name) for name in self._ignored_flags]
            ignored = np.logical_or.reduce(ours)
            for name in self._honoured_flags:
                ignored &= ~read(name)
            flags &= ~ignored
        return flags

    def _row_groups(self) -> Iterator[tuple[Int, Shape]]:
        """The selected rows, in bounded, ascending groups of one shape."""
        scan, descriptions = self._selection.scan, self._selection.descriptions
        for chunk in scan.chunks():
            for key, own in descriptions.items():
                rows = chunk.start + np.flatnonzero(scan.selected(chunk, self.field_id, [key]))
                for first in range(0, len(rows), most := rows_per_call(own.shape)):
                    yield rows[first : first + most], own.shape
        scan.forget()

    def _will_change(self, *columns: str) -> None:
        """From now on, keep none of these columns' cells from one read to the next."""
        for column in columns:
            self._changing.add(column)
            self._tiles.pop(column, None)
            self._ahead.exclude(column)

    def _reopened(self, table: Table) -> None:
        self._open = self._selection.scan.table = table

    def _close(self, table: Table | None) -> None:
        storage, self._storage = self._storage, None
        if hasattr(self, "_parts"):
            if table is not None:
                self._parts.close()
        elif storage is not None:
            storage.close(table)
        else:
            super()._close(table)
