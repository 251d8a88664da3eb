"""Updating the standard weights so that it can be undone, whatever other programs do meanwhile.

A `marks.SAVED` column holds what each weight was before stochcal changed it. A weight is still
stochcal's if it equals that, or if the two together match their checksum in the `marks.SEAL`
column. Any other is foreign. An update saves the foreign weights too, and notes in the seal that
they were adopted. Sets from before there were seals are judged by their outputs' own weights.

The caller holds `CASACORE`.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stochcal.arrays import F32, Bool, Int
from stochcal.errors import MeasurementSetError
from stochcal.ms import marks
from stochcal.ms.records import checksums
from stochcal.ms.records.checksums import Sums
from stochcal.ms.tables.cells import Cells, cell_shape, fitting_cells, rows_per_call
from stochcal.ms.tables.opening import Table, managers
from stochcal.ms.writing import multi, new_column
from stochcal.ms.writing.new_column import NewColumn
from stochcal.ms.writing.part import Part, Shape
from stochcal.ms.writing.parts import Parts

Selected = Callable[[], Iterable[tuple[Part, Int, Shape]]]

ORIGINAL = "_ORIGINAL"
"""After the name of a standard column: saved weights that will never be put back."""

_STANDARD = ("WEIGHT_SPECTRUM", "WEIGHT", "SIGMA_SPECTRUM", "SIGMA")
_ADOPTED = np.int32(2)  # a bit of a seal
_BROKEN = np.int32(1)  # the seal of a weight that was foreign before it had any


@dataclass(frozen=True)
class State:
    """Some rows of a standard column. Arrays are (row, channel, correlation), or lack channels."""

    current: F32
    saved: F32
    seals: Sums
    foreign: Bool

    @property
    def original(self) -> F32:
        """The weights without stochcal's changes."""
        return np.where(self.foreign, self.current, self.saved)

    @property
    def updated(self) -> Bool:
        """Where they differ from the current ones."""
        return ~(self.foreign | _same(self.current, self.saved))

    @property
    def adopted(self) -> Bool:
        """Where another program's weights have been saved in place of the first."""
        return np.asarray(self.seals & _ADOPTED != 0)

    @property
    def superseded(self) -> Bool:
        """Where a saved weight has given way to a foreign one."""
        return np.asarray(self.foreign & (self.saved != 0))


class SavedWeights:
    """One standard column of an open table, and what was saved of it."""

    def __init__(self, table: Table, name: str) -> None:
        self._table, self.name, self.column = table, name, weight_column(name)
        self._is_saved = name in saved_columns(table)
        self._has_cells = new_column.has_cells(table, name)
        checksums.require_known(table, marks.SEAL + name)

    def state(self, rows: Int, cell: Shape) -> State:
        """Of ascending rows whose visibilities have the shape `cell`."""
        table, shape = self._table, self.column.shape(cell)
        current = fitting_cells(table, self.name, rows, shape, np.float32)
        if self.name.endswith("_SPECTRUM") and not self._has_cells:  # as a new one would start
            per_row = self.name.removesuffix("_SPECTRUM")
            current[...] = fitting_cells(table, per_row, rows, cell[1:], np.float32)[:, None]
        if not self._is_saved:
            nothing = np.zeros(current.shape, np.int32)
            return State(current, current, nothing, nothing.astype(bool))
        saved = fitting_cells(table, marks.SAVED + self.name, rows, shape, np.float32)
        seals = fitting_cells(table, marks.SEAL + self.name, rows, shape, np.int32)
        ours = untouched = _same(current, saved)
        if not untouched.all():
            ours = untouched | (_seals(current, saved) == seals & ~_ADOPTED)
            if (unsealed := ~ours & (seals == 0)).any():
                ours |= unsealed & in_row(saved != 0) & self._from_an_output(current, rows, cell)
        if not ours.all():  # If all else in its row is foreign, a weight of nothing is so too.
            ours &= untouched | in_row(ours & (current > 0)) | ~in_row(~ours)
        return State(current, saved, seals, ~ours)

    def _from_an_output(self, current: F32, rows: Int, cell: Shape) -> Bool:
        """Where the weights are those that an update from one of the outputs would give."""
        found, fields = np.zeros(current.shape, bool), Cells(self._table, "FIELD_ID").get(rows)
        for source, written in self._fields_written.items():
            spectrum = fitting_cells(self._table, source, rows, cell, np.float32)
            if (own := np.isin(fields, written)).any():
                found[own] |= _same(current, _as_standard(self.name, spectrum))[own]
        return found

    @cached_property
    def _fields_written(self) -> dict[str, list[int]]:
        """The fields in which each output has weights; its zeros elsewhere were never written."""
        table, found = self._table, dict[str, list[int]]()
        for source in table.colnames():
            if not re.fullmatch(r"(?!STOCHCAL_).+_WEIGHT", source):
                continue
            written, first = found.setdefault(source, []), 0
            while first < table.nrows():
                cell = cell_shape(table, source, first) or ()
                rows = np.arange(first, min(first + rows_per_call(cell), table.nrows()))
                fields, first = Cells(table, "FIELD_ID").get(rows), first + len(rows)
                if len(cell) != 2:
                    first = int(rows[0]) + 1 if len(cell) == 0 else table.nrows()
                elif not np.isin(fields, written).all():
                    weighted = fitting_cells(table, source, rows, cell, np.float32).any((1, 2))
                    written += np.unique(fields[weighted]).tolist()
        return found


def in_row(mask: Bool) -> Bool:
    """Whether each row has any, in a shape that broadcasts against `mask`."""
    return np.asarray(mask.any(tuple(range(1, mask.ndim)), keepdims=True))


def saved_columns(table: Table) -> list[str]:
    """The standard columns that have been saved."""
    names = [name for name in _STANDARD if marks.SAVED + name in table.colnames()]
    for name in names:
        checksums.require_known(table, marks.SAVED + name, marks.VERSION)
    return names


def weight_column(name: str) -> NewColumn:
    """A standard column."""
    spectral = name.endswith("_SPECTRUM")
    return NewColumn(name, "weight" if spectral else "row-weight", multi.weight_sources(name))


def columns_for(table: Table, output_column: str) -> list[str]:
    """The standard columns that describe the noise of an output. SIGMA describes DATA alone."""
    sigmas = [name for name in _STANDARD[2:] if name in table.colnames()]
    return [*_STANDARD[:2], *sigmas * (output_column == "DATA")]


def check(parts: Parts, output_column: str) -> None:
    """Refuse standard weights that can be neither written nor replaced."""
    for part in parts.all:
        stored = managers(part.table).get("WEIGHT_SPECTRUM")
        # Dysco knows its weights by their name, so they cannot be set aside under another.
        if stored and stored["TYPE"] == "DyscoStMan" and len(stored["COLUMNS"]) > 1:
            raise MeasurementSetError(
                f"{parts.path}: WEIGHT_SPECTRUM is compressed in one file with other columns, so "
                f"it cannot be updated. Leave out --update-weights and use {output_column}_WEIGHT, "
                "or copy the set with DP3."
            )


def undo_without_spectrum(parts: Parts, selected: Selected) -> None:
    """Put WEIGHT back where WEIGHT_SPECTRUM was dropped, since a new one starts as its copy."""
    dropped = {
        part: SavedWeights(part.table, "WEIGHT")
        for part in parts.all
        if "WEIGHT" in saved_columns(part.table)
        and not new_column.has_cells(part.table, "WEIGHT_SPECTRUM")
        and new_column.is_reusable(part, weight_column("WEIGHT"))
    }
    for part, rows, cell in selected() if dropped else ():
        if part in dropped:
            put_back(part, "WEIGHT", rows, dropped[part].state(rows, cell))


def save(parts: Parts, names: Sequence[str]) -> None:
    """Save standard columns unless they have been, and seal all the weights that have no seal."""
    shown = [prefix + name for name in names for prefix in (marks.SAVED, marks.SEAL)]
    with parts.changing_columns(shown) as siblings:
        work = [
            (part, column)
            for part in (*parts.all, *siblings)
            for name in names
            for column in _undo_columns(part, name)
        ]
        old = [(part, column) for part, column in work if column.name in part.table.colnames()]
        new_column.add([pair for pair in work if pair not in old])
        for part, column in old:  # Rows from elsewhere may lack their cells.
            if not new_column.is_reusable(part, column):
                keywords = part.keywords(column.name)
                new_column.substitute(part, replace(column, fill=(column.name,), keywords=keywords))
    for part in parts.all:
        for name in names:
            weights = SavedWeights(part.table, name)
            for rows, cell in part.runs():
                if (
                    not Cells(part.table, marks.SEAL + name)
                    .get(rows, weights.column.shape(cell))
                    .all()
                ):
                    _add_seals(part, name, rows, weights.state(rows, cell))
        part.sync(shown)
    parts.refresh()


def update(parts: Parts, source: str, names: Sequence[str], selected: Selected) -> None:
    """Copy an output's weights to standard columns, in the rows that `selected` gives.

    Each step is on the disk before the next begins, and a kill in any leaves the originals known.
    """
    superseded, columns = set[str](), dict[tuple[Part, str], SavedWeights]()
    for part, rows, cell in selected():
        for name in names:
            if (part, name) not in columns:
                columns[part, name] = SavedWeights(part.table, name)
            state = columns[part, name].state(rows, cell)
            put_back(part, name, rows, state)
            superseded |= {name} if state.superseded.any() else set()
    if kept := [name + ORIGINAL for name in superseded]:
        with parts.changing_columns(kept) as siblings:
            keep_originals([*parts.all, *siblings], sorted(superseded))
    parts.sync([*names, *kept])

    adopting = False
    for part, rows, cell in selected():
        spectrum = Cells(part.table, source).get(rows, cell)
        for name in names:
            shape = weight_column(name).shape(cell)
            current, saved, old = (
                fitting_cells(part.table, prefix + name, rows, shape, dtype)
                for prefix, dtype in (
                    ("", np.float32),
                    (marks.SAVED, np.float32),
                    (marks.SEAL, np.int32),
                )
            )
            foreign = ~_same(current, saved)
            adopting |= bool(foreign.any())
            seals = _seals(_as_standard(name, spectrum), current) | old & _ADOPTED
            part.cells(marks.SEAL + name).write(rows, shape, seals | _ADOPTED * foreign)
    parts.sync([marks.SEAL + name for name in names])

    if adopting:
        for part, rows, cell in selected():
            for name in names:
                shape = weight_column(name).shape(cell)
                current = Cells(part.table, name).get(rows, shape)
                part.cells(marks.SAVED + name).write(rows, shape, current)
        parts.sync([marks.SAVED + name for name in names])

    for part, rows, cell in selected():
        spectrum = Cells(part.table, source).get(rows, cell)
        for name in names:
            values = _as_standard(name, spectrum)
            part.cells(name).write(rows, values.shape[1:], values)


def put_back(part: Part, name: str, rows: Int, state: State) -> None:
    """Give the weights that are still stochcal's their saved values, and touch no other."""
    if (updated := state.updated).any():
        cells, own = part.cells(name), in_row(updated).ravel()
        values = cells.get(rows[own], updated.shape[1:])
        np.copyto(values, state.saved[own], where=updated[own])
        cells.write(rows[own], updated.shape[1:], values)


def keep_originals(parts: Sequence[Part], names: Sequence[str]) -> None:
    """Copy saved columns to `ORIGINAL` ones, unless those hold earlier weights already."""
    new_column.add(
        [
            (part, replace(weight_column(name), name=name + ORIGINAL, fill=(marks.SAVED + name,)))
            for part in parts
            for name in names
            if name + ORIGINAL not in part.table.colnames()
        ]
    )


def _undo_columns(part: Part, name: str) -> list[NewColumn]:
    keywords = {marks.VERSION: 1, marks.WAS_EMPTY: not new_column.has_cells(part.table, name)}
    spectral = name.endswith("_SPECTRUM")
    return [
        replace(weight_column(name), name=marks.SAVED + name, keywords=keywords),
        NewColumn(marks.SEAL + name, "seal" if spectral else "row-seal", keywords=checksums.FORMAT),
    ]


def _add_seals(part: Part, name: str, rows: Int, state: State) -> None:
    new = np.where(state.foreign, _BROKEN, _seals(state.current, state.saved))
    seals = np.where(state.seals == 0, new, state.seals)
    part.cells(marks.SEAL + name).write(rows, seals.shape[1:], seals)


def _seals(written: F32, saved: F32) -> Sums:
    return checksums.of_values(written, saved) & ~_ADOPTED


def _same(first: F32, second: F32) -> Bool:
    """Bit for bit, so that NaN equals itself."""
    return np.asarray(first.view(np.int32) == second.view(np.int32))


def _as_standard(name: str, spectrum: F32) -> F32:
    """What a standard column holds for weights (row, channel, correlation)."""
    values = spectrum
    if not name.endswith("_SPECTRUM"):
        counts = spectrum.shape[1] if spectrum.all() else np.count_nonzero(spectrum, axis=1)
        values = spectrum.sum(1, dtype=float) / np.maximum(1, counts)
    if name.startswith("SIGMA"):  # CASA's sigma for no weight is −1.
        values = np.where(values > 0, np.where(values > 0, values, 1) ** -0.5, -1)
    return values.astype(np.float32, copy=False)
