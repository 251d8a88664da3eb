"""A summary of any Measurement Set, whether or not it can be solved."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from math import degrees, isfinite
from pathlib import Path

import numpy as np

from stochcal.errors import MeasurementSetError
from stochcal.ms.locks import CASACORE
from stochcal.ms.metadata import fields as metadata
from stochcal.ms.metadata import spectral
from stochcal.ms.metadata.centre import field_centre
from stochcal.ms.metadata.slots import find_slots, stated_seconds
from stochcal.ms.tables.cells import cell_shape, rows_per_call
from stochcal.ms.tables.opening import managers, reading
from stochcal.ms.tables.scan import Census, Scan, take_census
from stochcal.ms.writing.multi import open_set
from stochcal.ms.writing.output import owner_of


@dataclass(frozen=True)
class FieldSummary:
    """A field that has rows."""

    id: int
    name: str
    direction: tuple[float, float]
    """Phase centre in `frame`, radians."""
    frame: str
    rows: int
    slots: int
    slot_seconds: float
    first_time: float
    """MJD seconds, like `last_time`."""
    last_time: float


@dataclass(frozen=True)
class WindowSummary:
    """A DATA_DESC_ID that has rows."""

    id: int
    channels: int
    first_hz: float
    last_hz: float
    width_hz: float
    correlations: tuple[str, ...]
    rows: int


@dataclass(frozen=True)
class ColumnSummary:
    """A column of visibilities, flags or weights."""

    name: str
    value_type: str
    manager: str
    filled: bool
    """Whether its first and last cells are defined."""
    unfinished: bool
    """Whether a run has yet to finish writing it."""


@dataclass
class Summary:
    """What a Measurement Set holds. Parts that cannot be read stay empty, with a problem."""

    path: Path
    rows: int
    fields: list[FieldSummary] = field(default_factory=list)
    windows: list[WindowSummary] = field(default_factory=list)
    stations: list[str] = field(default_factory=list)
    columns: list[ColumnSummary] = field(default_factory=list)
    flagged: float | None = None
    """The share of all values that FLAG or FLAG_ROW marks."""
    problems: list[str] = field(default_factory=list)

    def lines(self) -> list[str]:
        """The summary as plain text."""
        lines = [f"Measurement Set {self.path}: {self.rows} rows"]
        for own in self.fields:
            ra, dec = map(degrees, own.direction)
            lines += [
                f"Field {own.id} ({own.name or 'unnamed'}): {ra % 360:.6f} {dec:+.6f} deg "
                f"{own.frame}, {own.rows} rows",
                f"  {_counted(own.slots, 'slot')} of {own.slot_seconds:.4g} s, "
                f"{_date(own.first_time)} to {_date(own.last_time)}",
            ]
        lines += [
            f"Window {w.id}: {_counted(w.channels, 'channel')} of {w.width_hz / 1e3:g} kHz, "
            f"{w.first_hz / 1e6:.4f} to {w.last_hz / 1e6:.4f} MHz, {' '.join(w.correlations)}, "
            f"{w.rows} rows"
            for w in self.windows
        ]
        lines.append(f"{_counted(len(self.stations), 'station')}: {', '.join(self.stations)}")
        lines += [
            f"Column {c.name}: {c.value_type}, {c.manager}"
            f"{'' if c.filled else ', undefined cells'}{', unfinished' if c.unfinished else ''}"
            for c in self.columns
        ]
        if self.flagged is not None:
            lines.append(f"Flagged: {self.flagged:.1%}")
        return lines + [f"Problem: {problem}" for problem in self.problems]


def describe(path: Path, *, locking: bool = True, lock_timeout: float = 10.0) -> Summary:
    """Summarise a Measurement Set in bounded memory. Reads its flags but not its visibilities."""
    table = open_set(path, writable=False, locking=locking, timeout=lock_timeout)
    try:
        scan = Scan(path, table)
        summary = Summary(path, scan.row_count)
        descriptions: dict[int, spectral.Description] = {}
        for key, rows in scan.counts("DATA_DESC_ID").items():
            with _noting(summary):
                descriptions |= spectral.read_descriptions(path, table, [key])
                summary.windows.append(_window(descriptions[key], rows))
        with _noting(summary):
            _add_fields(summary, scan, descriptions)
        with _noting(summary):
            summary.columns = _columns(scan)
        with _noting(summary):
            summary.flagged = _flagged_share(scan)
        return summary
    finally:
        with CASACORE:
            table.close()


@contextmanager
def _noting(summary: Summary) -> Iterator[None]:
    try:
        yield
    except MeasurementSetError as error:
        _add_problem(summary, str(error).removeprefix(f"{summary.path}: "))


def _add_problem(summary: Summary, problem: str) -> None:
    if problem not in summary.problems:
        summary.problems.append(problem)


def _window(own: spectral.Description, rows: int) -> WindowSummary:
    first, last, width = (
        (own.freq_hz[0], own.freq_hz[-1], own.width_hz.mean()) if own.shape[0] else (0, 0, 0)
    )
    return WindowSummary(
        own.id, own.shape[0], float(first), float(last), float(width), own.correlations, rows
    )


def _add_fields(summary: Summary, scan: Scan, known: dict[int, spectral.Description]) -> None:
    names, _, _ = metadata.read_antennas(scan.path, scan.table)
    counts = scan.counts("FIELD_ID")
    used: set[int] = set()
    for own in metadata.read_fields(scan.path, scan.table, list(counts)):
        census = take_census(scan, own.id, len(names))
        used.update(census.antennas_of(list(census.pairs)).tolist())
        summary.stations = [names[row] for row in sorted(used)]
        ids = _solvable(summary, known, census)
        stated = stated_seconds(scan, own.id, ids)
        slots = find_slots(scan, own.id, ids, census.steps(ids), stated)
        timing = len(slots.times), slots.seconds, float(slots.times[0]), float(slots.times[-1])
        summary.fields.append(
            FieldSummary(own.id, own.name, own.direction, own.frame, counts[own.id], *timing)
        )
        if obstacle := field_centre(own).obstacle:
            _add_problem(summary, f"no sky model can be used: {obstacle}")


def _solvable(
    summary: Summary, known: dict[int, spectral.Description], census: Census
) -> list[int]:
    """The DATA_DESC_IDs that set a field's slots: those a run would use, or else all."""
    skipped = spectral.obstacles({k: d for k, d in known.items() if k in census.pairs}, census)
    for key, why in skipped.items():
        _add_problem(summary, f"window {key} cannot be solved: {why}.")
    return [key for key in census.pairs if key not in skipped] or list(census.pairs)


def _columns(scan: Scan) -> list[ColumnSummary]:
    table, ends = scan.table, (0, scan.row_count - 1)
    with reading(scan.path, "the list of columns"):
        stored = managers(table)
        return [
            ColumnSummary(
                name,
                table.coldatatype(name),
                stored.get(name, {}).get("TYPE", "unknown storage"),
                all(table.iscelldefined(name, row) for row in ends),
                owner_of(table, name) is not None,
            )
            for name in table.colnames()
            if not table.isscalarcol(name) and name not in ("UVW", "FLAG_CATEGORY")
        ]


def _flagged_share(scan: Scan) -> float | None:
    with CASACORE:
        names = scan.table.colnames()
    flagged = total = 0
    for chunk in scan.chunks() if "FLAG" in names else ():
        keys = scan.column("DATA_DESC_ID", chunk)
        for key in np.unique(keys):
            own = chunk.start + np.flatnonzero(keys == key)
            with reading(scan.path, "column FLAG"):
                shape = cell_shape(scan.table, "FLAG", int(own[0]))
            if not shape or 0 in shape:
                continue
            most = rows_per_call(shape, 1)
            for rows in np.split(own, range(most, len(own), most)):
                flags = scan.read("FLAG", rows, shape)
                if "FLAG_ROW" in names:
                    flags[scan.read("FLAG_ROW", rows)] = True
                flagged += int(np.count_nonzero(flags))
                total += flags.size
    return flagged / total if total else None


def _counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _date(mjd_seconds: float) -> str:
    if not isfinite(mjd_seconds) or not 0 <= mjd_seconds < 1e11:
        return f"MJD second {mjd_seconds:g}"
    return f"{datetime(1858, 11, 17) + timedelta(seconds=round(mjd_seconds)):%Y-%m-%d %H:%M:%S} UTC"
