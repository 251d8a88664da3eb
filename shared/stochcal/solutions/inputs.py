"""The record of the data that solutions were made from, by which an MS finds its own again."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochcal.arrays import F64, Bool, Feeds, Int
from stochcal.errors import SolutionsError
from stochcal.solutions.model import Axes

_VERSION = 1
_MISSING_SLOT = 1.5  # Of a slot: a longer step between slots ends a span.


@dataclass(frozen=True, eq=False)
class SolvedWindow:
    """One spectral window of an MS, or the same of data that solutions are wanted for."""

    path: str
    index: int
    """Among the windows of its MS."""
    digest: str
    """Of a sample of its visibilities; empty if unknown."""
    phase_centre: tuple[float, float]
    """J2000, in radians."""
    spans: F64
    """(span, 2) start and end of each unbroken run of the MS's slots, in MJD seconds."""
    freq_hz: F64
    """(channel,) centres, in stored order."""
    width_hz: F64
    """(channel,)."""

    @property
    def range_hz(self) -> tuple[float, float]:
        """The lowest and the highest edge of a channel."""
        half = self.width_hz / 2
        return float((self.freq_hz - half).min()), float((self.freq_hz + half).max())

    def present(self, time_edges: F64) -> Bool:
        """(cell,) whether the MS has data in each of the cells (cell, 2)."""
        inset = 1e-3 * np.diff(self.spans).min()  # Edges that merely touch differ by rounding.
        begun = np.searchsorted(self.spans[:, 0] + inset, time_edges[:, 1], side="right")
        ended = np.searchsorted(self.spans[:, 1] - inset, time_edges[:, 0])
        return np.asarray(begun > ended)


@dataclass(frozen=True, eq=False)
class Header:
    """What all the terms of a file share. `Axes` describes the first five."""

    stations: tuple[str, ...]
    positions: F64
    directions: tuple[str, ...]
    radec: F64
    feeds: Feeds
    windows: tuple[SolvedWindow, ...] = ()
    """Every window of every input."""

    @classmethod
    def of(cls, axes: Axes, windows: Sequence[SolvedWindow] = ()) -> "Header":
        """That of solutions on these axes."""
        where = axes.stations, axes.positions, axes.directions, axes.radec
        return cls(*where, axes.feeds, tuple(windows))


def spans_of(slot_times: F64, slot_seconds: float) -> F64:
    """(span, 2) the runs of ascending slots that have none missing."""
    breaks = np.flatnonzero(np.diff(slot_times) > _MISSING_SLOT * slot_seconds)
    first, last = slot_times[np.r_[0, breaks + 1]], slot_times[np.r_[breaks, -1]]
    return np.column_stack([first - slot_seconds / 2, last + slot_seconds / 2])


def separations(first: F64, second: F64) -> F64:
    """(first, second) the angles between positions (n, 2), in radians; infinite if unknown.

    Tools write zeros or NaN for a position that they do not know.
    """
    (ra, dec), (other_ra, other_dec) = first.T[..., None], second.T
    across = np.cos(dec) * np.cos(other_dec) * np.sin((ra - other_ra) / 2) ** 2
    angles = 2 * np.arcsin(np.sqrt((np.sin((dec - other_dec) / 2) ** 2 + across).clip(0, 1)))
    known = np.outer(first.any(axis=1), second.any(axis=1)) & np.isfinite(angles)
    return np.where(known, angles, np.inf)


def by_window(windows: Sequence[SolvedWindow], values: Int) -> Iterator[Int]:
    """Split (channel,) values, over all the windows, into each window's own."""
    first = 0
    for window in windows:
        yield values[first : (first := first + len(window.freq_hz))]


def write_windows(solset: Any, windows: Sequence[SolvedWindow]) -> None:
    """Put the record into a solset."""
    records = [
        {
            "path": window.path,
            "index": window.index,
            "digest": window.digest,
            "phase_centre": list(map(float, window.phase_centre)),
            "spans": window.spans.tolist(),
            "channels": len(window.freq_hz),
        }
        for window in windows
    ]
    write_json(solset, "stochcal_windows", {"version": _VERSION, "windows": records})
    channels = [np.column_stack([window.freq_hz, window.width_hz]) for window in windows]
    solset["stochcal_channels"] = np.concatenate(channels, dtype=np.float64)


def read_windows(solset: Any) -> tuple[SolvedWindow, ...]:
    """A solset's record; empty if it has none."""
    if (record := read_json(solset, "stochcal_windows")) is None:
        return ()
    if record["version"] > _VERSION:
        raise SolutionsError("its record of the inputs is of a later version. Upgrade stochcal.")
    ends = np.cumsum([entry["channels"] for entry in record["windows"]])
    channels = np.split(solset["stochcal_channels"][:], ends[:-1])
    return tuple(
        SolvedWindow(
            entry["path"],
            entry["index"],
            entry["digest"],
            (entry["phase_centre"][0], entry["phase_centre"][1]),
            np.array(entry["spans"], dtype=np.float64),
            own[:, 0],
            own[:, 1],
        )
        for entry, own in zip(record["windows"], channels, strict=True)
    )


def write_json(solset: Any, name: str, value: object) -> None:
    """Store a value as a dataset of bytes, since an attribute holds only 64 kB."""
    solset[name] = np.frombuffer(json.dumps(value).encode(), dtype=np.uint8)


def read_json(solset: Any, name: str) -> Any:
    """What `write_json` stored; None if it is not there."""
    return json.loads(solset[name][:].tobytes()) if name in solset else None
