"""Solutions in memory."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from stochcal.arrays import C64, F64, Feeds
from stochcal.errors import SolutionsError

if TYPE_CHECKING:
    from stochcal.config import GainType


@dataclass(frozen=True, eq=False)
class Axes:
    """Where each solution holds.

    A lone interval or band of zero width holds at every time or frequency. Other tools' files
    give these, as they do not say how far a lone solution reaches.
    """

    time_edges: F64
    """(time, 2) start and end in MJD seconds: ascending and disjoint, perhaps with gaps."""
    freq_edges: F64
    """(freq, 2) low and high edge of each band in Hz. Bands may overlap."""
    freq_hz: F64
    """(freq,) band centres."""
    stations: tuple[str, ...]
    positions: F64
    """(station, 3) ITRF, in metres."""
    directions: tuple[str, ...]
    """Names, without an H5parm's brackets."""
    radec: F64
    """(direction, 2) J2000, in radians."""
    gains: "GainType"
    feeds: Feeds

    @property
    def times(self) -> F64:
        """(time,) interval centres in MJD seconds."""
        centres: F64 = np.mean(self.time_edges, axis=1)
        return centres

    @property
    def shape(self) -> tuple[int, ...]:
        """(time, freq, station, direction, 2, 2)."""
        cells = len(self.time_edges), len(self.freq_hz)
        return (*cells, len(self.stations), len(self.directions), 2, 2)

    def check(self) -> None:
        """Raise `SolutionsError` unless these axes can be stored."""
        times, bands, stations, directions = self.shape[:4]
        if 0 in self.shape:
            raise SolutionsError(
                f"There are no solutions to store: {times} intervals, {bands} bands, "
                f"{stations} stations and {directions} directions."
            )
        for name, shape in (
            ("time_edges", (times, 2)),
            ("freq_edges", (bands, 2)),
            ("freq_hz", (bands,)),
            ("positions", (stations, 3)),
            ("radec", (directions, 2)),
        ):
            if (found := np.shape(getattr(self, name))) != shape:
                raise SolutionsError(f"The solutions' {name} has shape {found}, not {shape}.")
        for name, edges in (("time_edges", self.time_edges), ("freq_edges", self.freq_edges)):
            if not (np.isfinite(edges).all() and (np.diff(edges) >= 0).all()):
                raise SolutionsError(f"The solutions' {name} must be finite, each low then high.")
        if not np.isfinite(self.freq_hz).all():
            raise SolutionsError("The solutions' freq_hz must be finite.")
        if (np.diff(self.times) <= 0).any():
            raise SolutionsError("The solutions' time_edges must ascend.")
        for kind, names in (("station", self.stations), ("direction", self.directions)):
            if repeated := [name for name, count in Counter(names).items() if count > 1]:
                raise SolutionsError(
                    f"Solutions are matched by name, but more than one {kind} is called "
                    f"{repeated[0]!r}. Give each its own name."
                )


@dataclass(frozen=True, eq=False)
class Solutions:
    """Jones matrices J, such that baseline pq sees Σ J_p C J_qᴴ over the directions."""

    axes: Axes
    jones: C64
    """(time, freq, station, direction, 2, 2); NaN where there is no good solution."""
    provenance: Mapping[str, str] = field(default_factory=dict)
    """How they were made: the version, the settings, the inputs."""
    trace: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    """Convergence records, as numeric columns of equal length."""
