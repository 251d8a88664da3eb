"""Passes over the scalar columns of a main table, a chunk at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochcal.arrays import F64, Bool, Int
from stochcal.errors import MeasurementSetError
from stochcal.ms.tables.cells import Cells
from stochcal.ms.tables.opening import Table, keep_buckets, reading

CHUNK_ROWS = 1 << 16
_BLOCK_ROWS, _BLOCK_BYTES = 2048, 512 << 10  # A row's small columns take up to about 200 bytes.
_PROBES = 4  # Baselines of each DATA_DESC_ID whose time stamps are kept.
_PAIR = ("ANTENNA1", "ANTENNA2")  # Never remembered: only the census needs them.
_KEPT_RUN = 16  # A chunk is remembered if its runs are at least this long on average.


def run_starts(*columns: NDArray[Any]) -> Int:
    """Where any of the equally long columns takes a new value, the first element included."""
    changed = np.zeros(len(columns[0]), bool)
    changed[:1] = True
    for column in columns:
        changed[1:] |= column[1:] != column[:-1]
    return np.flatnonzero(changed)


def distinct(values: NDArray[Any]) -> NDArray[Any]:
    """Sorted distinct values; quick where they come in runs."""
    values = np.sort(values[run_starts(values)])
    return values[run_starts(values)]


def pair_codes(antenna1: Int, antenna2: Int, antennas: int) -> Int:
    """(row,) one number for each unordered pair: lower × antennas + higher."""
    lower = np.minimum(antenna1, antenna2).astype(np.int64)
    codes: Int = lower * antennas + np.maximum(antenna1, antenna2)
    return codes


class Scan:
    """Reads columns by chunk and remembers them run-length coded, so later passes are cheap."""

    def __init__(self, path: Path, table: Table) -> None:
        self.path = path
        self.table = table
        with reading(path, "the main table"):
            self.row_count: int = table.nrows()
            keep_buckets(table, _BLOCK_BYTES)
        self._runs: dict[tuple[str, range], tuple[NDArray[Any], Int]] = {}

    def chunks(self) -> Iterator[range]:
        """The row ranges of a pass."""
        for start in range(0, self.row_count, CHUNK_ROWS):
            yield range(start, min(start + CHUNK_ROWS, self.row_count))

    def read(self, column: str, rows: Int, cell: tuple[int, ...] = ()) -> NDArray[Any]:
        """(row, *cell) values at ascending rows."""
        with reading(self.path, f"column {column}"):
            return Cells(self.table, column).get(rows, cell)

    def gather(self, columns: Sequence[str], rows: Int) -> list[NDArray[Any]]:
        """`read` of several scalar columns or UVW, which is quicker where they share a file."""
        found, readers = [], []
        for column in columns:
            with reading(self.path, f"column {column}"):
                readers.append(Cells(self.table, column))
            found.append(np.empty((len(rows), *[3] * (column == "UVW")), readers[-1].dtype))
        for start in range(0, len(rows), _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            for column, cells, values in zip(columns, readers, found, strict=True):
                with reading(self.path, f"column {column}"):
                    cells.read(rows[block], values.shape[1:], values[block])
        return found

    def columns(self, columns: Sequence[str], chunk: range) -> list[NDArray[Any]]:
        """(row,) values of each of some scalar columns in one chunk."""
        found = {c: np.repeat(*self._runs[c, chunk]) for c in columns if (c, chunk) in self._runs}
        if missing := [column for column in columns if column not in found]:
            rows = np.arange(chunk.start, chunk.stop)
            for column, values in zip(missing, self.gather(missing, rows), strict=True):
                found[column], starts = values, run_starts(values)
                if len(starts) * _KEPT_RUN <= len(values) and column not in _PAIR:
                    self._runs[column, chunk] = values[starts], np.diff(starts, append=len(values))
        return [found[column] for column in columns]

    def column(self, column: str, chunk: range) -> NDArray[Any]:
        """(row,) values of a scalar column in one chunk."""
        return self.columns([column], chunk)[0]

    def counts(self, column: str) -> dict[int, int]:
        """The number of rows for each value of an integer column, by ascending value."""
        found: dict[int, int] = {}
        for chunk in self.chunks():
            values, counts = np.unique(self.column(column, chunk), return_counts=True)
            for value, count in zip(values.tolist(), counts.tolist(), strict=True):
                found[value] = found.get(value, 0) + count
        return dict(sorted(found.items()))

    def selected(self, chunk: range, field_id: int, descriptions: list[int]) -> Bool:
        """(row,) which rows of a chunk have this FIELD_ID and one of these DATA_DESC_IDs."""
        chosen: Bool = self.column("FIELD_ID", chunk) == field_id
        return chosen & np.isin(self.column("DATA_DESC_ID", chunk), descriptions)

    def forget(self) -> None:
        """Free what was remembered."""
        self._runs.clear()


@dataclass
class Census:
    """What the rows of one field hold."""

    antennas: int
    """Rows in the ANTENNA table."""
    pairs: dict[int, Int] = field(default_factory=dict)
    """For each DATA_DESC_ID, the ascending codes of its antenna pairs."""
    probes: dict[int, dict[int, list[F64]]] = field(default_factory=dict)
    """For each DATA_DESC_ID, the time stamps of a few of its most frequent pairs."""
    repeats: bool = False
    """Whether a pair occurs twice in some run of rows with one time and DATA_DESC_ID."""

    def has_baselines(self, description: int) -> bool:
        """Whether a DATA_DESC_ID holds more than autocorrelations."""
        lower, higher = np.divmod(self.pairs[description], self.antennas)
        return bool((lower != higher).any())

    def share_pairs(self, first: int, other: int) -> bool:
        """Whether two DATA_DESC_IDs have a pair in common, at whatever times."""
        return bool(np.isin(self.pairs[first], self.pairs[other]).any())

    def antennas_of(self, descriptions: list[int]) -> Int:
        """Ascending ANTENNA rows that occur in these DATA_DESC_IDs."""
        codes = np.concatenate([self.pairs[description] for description in descriptions])
        return distinct(np.concatenate(np.divmod(codes, self.antennas)))

    def steps(self, descriptions: list[int]) -> F64:
        """Seconds between the successive time stamps of single baselines."""
        series = [stamps for key in descriptions for stamps in self.probes[key].values()]
        return np.concatenate([np.diff(distinct(np.concatenate(stamps))) for stamps in series])


def take_census(scan: Scan, field_id: int, antennas: int) -> Census:
    """Go once through the rows of a field, refusing times and antennas that cannot be."""
    census = Census(antennas)
    for chunk in scan.chunks():
        fields, *rest = scan.columns(("FIELD_ID", "TIME", "DATA_DESC_ID", *_PAIR), chunk)
        chosen = np.flatnonzero(fields == field_id)
        if not len(chosen):
            continue
        rows = chunk.start + chosen
        times, descriptions, antenna1, antenna2 = (values[chosen] for values in rest)
        if (bad := ~np.isfinite(times)).any():
            raise MeasurementSetError(
                f"{scan.path}: TIME is {times[bad][0]} in row {rows[bad][0]}. Remove such rows."
            )
        bad = (np.minimum(antenna1, antenna2) < 0) | (np.maximum(antenna1, antenna2) >= antennas)
        if bad.any():
            raise MeasurementSetError(
                f"{scan.path}: row {rows[bad][0]} has antennas {antenna1[bad][0]} and "
                f"{antenna2[bad][0]}, but the ANTENNA table has {antennas} rows. Repair the table "
                "or remove such rows."
            )
        codes = pair_codes(antenna1, antenna2, antennas)
        run = np.zeros(len(rows), np.int64)
        run[run_starts(times, descriptions)] = 1
        census.repeats |= len(distinct(np.cumsum(run) * antennas**2 + codes)) < len(rows)
        for description in distinct(descriptions).tolist():
            own = descriptions == description
            _record(census, description, codes[own], times[own])
    return census


def _record(census: Census, description: int, codes: Int, times: F64) -> None:
    if description not in census.pairs:
        pairs, counts = np.unique(codes, return_counts=True)
        frequent = pairs[np.argsort(-counts, kind="stable")[:_PROBES]]
        census.pairs[description] = pairs
        census.probes[description] = {code: [] for code in frequent.tolist()}
    else:
        census.pairs[description] = distinct(np.concatenate([census.pairs[description], codes]))
    for code, stamps in census.probes[description].items():
        stamps.append(times[codes == code])
