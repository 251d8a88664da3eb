"""Read SAGECal's solution text.

After a header line, each interval has 8 rows for each station: the real and imaginary parts of
its Jones matrix, row by row. A row holds a counter, then one number for each band, each cluster
in the cluster file's order, and each of that cluster's chunks.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stochcal.arrays import BAD, C64, F64, Feeds
from stochcal.errors import SolutionsError
from stochcal.solutions.model import Axes, Solutions
from stochcal.util.textfile import read_text

_HEADER = (
    "'MHz bandwidth minutes stations clusters columns', with 'channels bands' after the "
    "bandwidth if there are several bands"
)


@dataclass(frozen=True, eq=False)
class SagecalText:
    """All that a solution file says by itself."""

    freq_hz: float
    bandwidth_hz: float
    channels: int
    interval_seconds: float
    clusters: int
    jones: C64
    """(interval, band, station, column, 2, 2), a column for each cluster and chunk."""


def parse_sagecal(path: str | Path) -> SagecalText:
    """Read a solution file's numbers, and check them against its header."""
    text = read_text(Path(path), SolutionsError)
    lines = (
        (number, fields)
        for number, line in enumerate(text.splitlines(), start=1)
        if (fields := line.partition("#")[0].split())
    )
    number, fields = next(lines, (1, []))
    mhz, width, channels, bands, minutes, stations, clusters, columns = _header(
        f"{path}, line {number}", fields
    )
    height, length = 8 * int(stations), int(bands * columns)
    rows: list[F64] = []
    for number, fields in lines:
        counter = len(rows) % height
        try:
            row = np.array(fields, dtype=np.float64)
        except ValueError as error:
            raise SolutionsError(
                f"{path}, line {number}: {error}. Expected numbers such as 1.5e-01, separated "
                "by spaces."
            ) from None
        if len(row) != 1 + length or row[0] != counter:
            raise SolutionsError(
                f"{path}, line {number}: found counter {fields[0]} and {len(row) - 1} values, but "
                f"the header calls for counter {counter} and {length}. The file is damaged, or "
                "holds something other than Jones matrices."
            )
        rows.append(row[1:])
    if not rows or len(rows) % height:
        raise SolutionsError(
            f"{path} has {len(rows)} rows of solutions, but each interval needs {height}. If "
            "SAGECal was interrupted, delete the rows of the unfinished interval."
        )
    with np.errstate(over="ignore"):
        parts = np.array(rows, dtype=np.float32)
    parts = parts.reshape(-1, int(stations), 2, 2, 2, int(bands), int(columns))
    jones = parts.transpose(0, 5, 1, 6, 2, 3, 4).copy().view(np.complex64)[..., 0]
    jones[~np.isfinite(jones).all(axis=(-2, -1))] = BAD
    return SagecalText(
        mhz * 1e6, abs(width) * 1e6, int(channels), minutes * 60, int(clusters), jones
    )


def read_sagecal(
    path: str | Path,
    *,
    stations: Sequence[str],
    start_time: float,
    directions: Sequence[str],
    chunks: Sequence[int] | None = None,
    positions: F64 | None = None,
    radec: F64 | None = None,
    slot_seconds: float | None = None,
    descending: bool = False,
    feeds: Feeds = "linear",
) -> Solutions:
    """Read a solution file, given what it does not say.

    From the MS: `stations` and their (station, 3) ITRF `positions` in the ANTENNA table's order;
    `start_time`, the start of the first slot in MJD seconds; `slot_seconds`, which undoes the
    header's rounding and puts chunks on whole slots; and whether the channels are `descending`.
    From the cluster file, in its order: `directions`, their `chunks` and (direction, 2) `radec`.
    Intervals are split wherever a chunk of any direction starts.
    """
    text = parse_sagecal(path)
    intervals, bands, count, columns = text.jones.shape[:4]
    chunks = checked_chunks(chunks, len(directions))
    if len(stations) != count:
        raise SolutionsError(
            f"{path} has {count} stations, but {len(stations)} were given. Give the Measurement "
            "Set that SAGECal solved."
        )
    if (len(directions), sum(chunks)) != (text.clusters, columns):
        raise SolutionsError(
            f"{path} has {text.clusters} clusters in {columns} chunks, but {len(directions)} in "
            f"{sum(chunks)} were given. Give the cluster file that SAGECal used."
        )
    seconds, slots = _interval(text.interval_seconds, slot_seconds)
    # An interval has `ticks` equal parts, of which a chunk takes `size`.
    ticks = slots or math.lcm(*chunks)
    sizes = np.array([math.ceil(ticks / number) for number in chunks])
    starts = np.unique(np.concatenate([np.arange(0, ticks, size) for size in sizes]))
    column = np.cumsum([0, *chunks[:-1]]) + starts[:, None] // sizes
    jones = np.moveaxis(text.jones[:, :, :, column], 3, 1)
    jones = jones.reshape(-1, bands, count, len(directions), 2, 2)
    offsets = np.r_[(np.arange(intervals)[:, None] + starts / ticks).ravel(), intervals]
    bounds = start_time + seconds * offsets
    freq_edges = _band_edges(text, descending)
    order = np.argsort(freq_edges[:, 0])
    axes = Axes(
        time_edges=np.column_stack([bounds[:-1], bounds[1:]]),
        freq_edges=freq_edges[order],
        freq_hz=freq_edges[order].mean(axis=1),
        stations=tuple(stations),
        positions=np.full((count, 3), np.nan) if positions is None else np.asarray(positions),
        directions=tuple(directions),
        radec=np.full((len(directions), 2), np.nan) if radec is None else np.asarray(radec),
        gains="full",
        feeds=feeds,
    )
    axes.check()
    return Solutions(axes, jones[:, order], {"converted_from": str(path)})


def checked_chunks(chunks: Sequence[int] | None, directions: int) -> list[int]:
    """The chunks of each direction: by default one."""
    numbers = [1] * directions if chunks is None else [int(number) for number in chunks]
    if len(numbers) != directions or min(numbers, default=1) < 1:
        raise SolutionsError(
            f"Chunks {numbers} do not give each of {directions} directions a positive number."
        )
    return numbers


def _header(where: str, fields: list[str]) -> list[float]:
    try:
        numbers = [float(field) for field in fields]
    except ValueError:
        numbers = []
    if len(numbers) == 6:
        numbers[2:2] = [1.0, 1.0]
    if len(numbers) == 8 and all(map(math.isfinite, numbers)):
        mhz, _, channels, bands, minutes, *counts = numbers
        whole = all(
            count.is_integer() and 0 < count < 2**31 for count in (channels, bands, *counts)
        )
        if whole and mhz >= 0 and minutes >= 0 and bands <= channels and counts[1] <= counts[2]:
            return numbers
    raise SolutionsError(
        f"{where}: {' '.join(fields)[:80]!r} is not the header of a SAGECal solution file. "
        f"Expected {_HEADER}."
    )


def _interval(seconds: float, slot_seconds: float | None) -> tuple[float, int]:
    """An interval's length, and its slots; 0 slots if they are not known."""
    if not slot_seconds or not seconds:
        return seconds, 0
    slots = round(seconds / slot_seconds)
    if slots < 1 or abs(slots * slot_seconds - seconds) > 1e-4 + 1e-3 * seconds:
        return seconds, 0  # As when SAGECal solved these data at another resolution.
    return slots * slot_seconds, slots


def _band_edges(text: SagecalText, descending: bool) -> F64:
    """(band, 2) in the file's order. Each band takes ceil(channels / bands) while they last."""
    bands = text.jones.shape[1]
    bounds = np.minimum(np.arange(bands + 1) * math.ceil(text.channels / bands), text.channels)
    offsets = (bounds / text.channels - 0.5) * text.bandwidth_hz
    freqs = text.freq_hz + (-offsets if descending else offsets)
    edges: F64 = np.sort(np.column_stack([freqs[:-1], freqs[1:]]))[np.diff(bounds) > 0]
    return edges
