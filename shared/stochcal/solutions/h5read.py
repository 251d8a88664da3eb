"""Read an H5parm one interval at a time."""

import json
import logging
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
from numpy.typing import NDArray

from stochcal.arrays import C64, F64, Int
from stochcal.errors import SolutionsError
from stochcal.solutions.grid import find_cells, unbounded
from stochcal.solutions.h5axes import joint_axes
from stochcal.solutions.h5write import FORMAT_VERSION
from stochcal.solutions.model import BAD
from stochcal.solutions.soltab import Soltab, bare, choose_solset, choose_soltabs

log = logging.getLogger(__name__)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report whatever a damaged file makes HDF5 raise as a `SolutionsError` that names it."""
    try:
        yield
    except SolutionsError as error:
        raise SolutionsError(f"Cannot read {path}: {error}") from None
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError) as error:
        raise SolutionsError(
            f"Cannot read {path}: it is damaged or is not an H5parm ({error})."
        ) from error


def open_hdf5(path: Path) -> Any:
    """Open a file for reading."""
    import h5py

    with reading(path):
        try:
            path.open("rb").close()
        except OSError as error:
            raise SolutionsError(f"{error.strerror}. Give the path of an H5parm.") from None
        if not h5py.is_hdf5(path):
            raise SolutionsError(
                "it is not an H5parm. If it is SAGECal's text, run `stochcal convert` on it."
            )
        try:
            return h5py.File(path, "r")
        except BlockingIOError:
            raise SolutionsError("another program is writing it. Wait for it to end.") from None


class SolutionFile:
    """An open H5parm: the product of its amplitude and phase soltabs. Thread-safe.

    A solution reaches half its own width beyond its edges, and no further.
    """

    def __init__(
        self, path: str | Path, *, solset: str | None = None, soltabs: Sequence[str] | None = None
    ) -> None:
        self.path = Path(path)
        self._lock = threading.RLock()
        self._last: tuple[int, C64] | None = None
        self._bands: dict[bytes, Int] = {}
        self._warned: set[str] = set()
        self._file = open_hdf5(self.path)
        try:
            with reading(self.path):
                self._solset = choose_solset(self._file, solset)
                version = int(self._solset.attrs.get("stochcal_format", 0))
                if version > FORMAT_VERSION:
                    raise SolutionsError(
                        f"it has format {version}, and this stochcal reads up to "
                        f"{FORMAT_VERSION}. Upgrade stochcal."
                    )
                self._tables = choose_soltabs(self._solset, soltabs)
                self.axes = joint_axes(self._solset, self._tables)
                self._rows = [self._place(table) for table in self._tables]
                stored = self._solset.get("stochcal_provenance")
                self.provenance: Mapping[str, str] = (
                    {} if stored is None else dict(json.loads(stored[:].tobytes()))
                )
        except BaseException:
            self.close()
            raise
        self.direction_independent = not any(table.directions for table in self._tables)
        """Whether the file has no dir axis, and so serves every direction."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the file."""
        self._file.close()

    @cached_property
    def trace(self) -> Mapping[str, NDArray[Any]]:
        """The convergence records, by column; empty for other tools' files."""
        with self._lock, reading(self.path):
            self._check_open()
            if "stochcal_trace" not in self._solset:
                return {}
            records = self._solset["stochcal_trace"][:]
            return {name: records[name].copy() for name in records.dtype.names}

    def block(self, time_index: int) -> C64:
        """(freq, station, direction, 2, 2) solutions of one interval, read-only."""
        index = range(self.axes.shape[0])[time_index]
        with self._lock, reading(self.path):
            self._check_open()
            if self._last is None or self._last[0] != index:
                self._last = index, self._read(index)
            return self._last[1]

    def locate(self, time: float, freq_hz: F64) -> tuple[int, Int]:
        """The interval at `time` (MJD s) and the (channel,) bands at `freq_hz`.

        Raises `SolutionsError` for a point that no solution reaches, in a gap too.
        """
        interval, bands = self._find(time, freq_hz, "all")
        return interval, bands.copy()

    def sample(
        self,
        time: float,
        freq_hz: F64,
        stations: Sequence[str],
        directions: Sequence[str] | None = None,
        *,
        strict: bool = True,
    ) -> C64:
        """(channel, station, direction, 2, 2) solutions at `time` (MJD s), matched by name.

        A station that the file lacks, and a gap between its intervals or bands, give NaN. A
        point beyond its whole range raises `SolutionsError`, or gives NaN if not `strict`.
        """
        columns = self.direction_indices(directions)
        interval, bands = self._find(time, freq_hz, "beyond" if strict else "none")
        rows = _indices(self.axes.stations, stations)
        if interval < 0:
            return np.full((len(bands), len(rows), len(columns), 2, 2), BAD)
        jones: C64 = self.block(interval)[np.ix_(bands, rows, columns)]
        jones[bands < 0] = BAD
        jones[:, rows < 0] = BAD
        return jones

    def direction_indices(self, directions: Sequence[str] | None) -> Int:
        """Where each direction is in the file; all of the file's for None."""
        known = self.axes.directions
        if directions is None:
            return np.arange(len(known))
        if self.direction_independent:
            return np.zeros(len(directions), dtype=np.intp)
        names = [name if name in known else bare(name) for name in directions]
        if missing := [name for name in names if name not in known]:
            raise SolutionsError(
                f"{self.path} has no solutions for direction {', '.join(map(repr, missing))}. "
                f"It has {', '.join(map(repr, known))}."
            )
        return _indices(known, names)

    def _check_open(self) -> None:
        if not self._file:
            raise SolutionsError("it has been closed. Open it again.")

    def _find(self, time: float, freq_hz: F64, refuse: str) -> tuple[int, Int]:
        times = np.array([time], dtype=np.float64)
        freqs = np.asarray(freq_hz, dtype=np.float64).ravel()
        intervals = find_cells(self.axes.time_edges, times)
        with self._lock:
            if (key := freqs.tobytes()) not in self._bands:
                if len(self._bands) >= 1024:
                    self._bands.clear()
                self._bands[key] = find_cells(self.axes.freq_edges, freqs)
            bands = self._bands[key]
        for unit, edges, points, cells, far in (
            ("MJD s", self.axes.time_edges, times, intervals, 43200),
            ("Hz", self.axes.freq_edges, freqs, bands, 0.2 * self.axes.freq_hz[0]),
        ):
            low, high = edges.min(), edges.max()
            lost = points[cells < 0]
            if refuse == "beyond":
                lost = lost[~((low < lost) & (lost < high))]
            if len(lost) and refuse != "none":
                raise SolutionsError(
                    f"{self.path} has no solution at {lost[0]:.1f} {unit}: its {len(edges)} run "
                    f"from {low:.1f} to {high:.1f} {unit}. Use solutions made for these data."
                )
            distant = points[np.abs(points - low) > far] if unbounded(edges) and low else []
            if len(distant) and unit not in self._warned:
                self._warned.add(unit)
                message = "%s has one solution, at %.1f %s. It is used far away, at %.1f."
                log.warning(message, self.path, low, unit, distant[0])
        return int(intervals[0]), bands

    def _place(self, table: Soltab) -> tuple[Int, Int, Int, Int]:
        """A table's row for each interval, band, station and direction of the joint axes."""
        axes = self.axes
        same = np.array_equal(table.freq_edges, axes.freq_edges)
        bands = slice(None) if same else find_cells(table.freq_edges, axes.freq_hz)
        same = np.array_equal(table.time_edges, axes.time_edges)
        intervals = slice(None) if same else find_cells(table.time_edges, axes.times)
        everywhere = np.zeros(1, dtype=np.intp)
        return (
            table.time_rows[intervals],
            table.freq_rows[bands],
            _indices(table.stations, axes.stations) if table.stations else everywhere,
            _indices(table.directions, axes.directions) if table.directions else everywhere,
        )

    def _read(self, index: int) -> C64:
        shape = self.axes.shape[1:]
        gains = np.ones((*shape[:3], 1), dtype=np.complex128)
        for table, (times, bands, stations, directions) in zip(
            self._tables, self._rows, strict=True
        ):
            values = table.read(int(times[index]))[np.ix_(bands, stations, directions)]
            values[:, stations < 0] = np.nan
            values[:, :, directions < 0] = np.nan
            gains = gains * (values if table.kind == "amplitude" else np.exp(1j * values))
        jones = np.zeros((*shape[:3], 4), dtype=np.complex64)
        with np.errstate(over="ignore"):
            jones[..., :: 1 if gains.shape[-1] == 4 else 3] = gains
        jones[~np.isfinite(jones).all(axis=-1)] = BAD
        jones.flags.writeable = False
        return cast(C64, jones.reshape(shape))


def _indices(known: Sequence[str], wanted: Sequence[str]) -> Int:
    where = {name: index for index, name in enumerate(known)}
    return np.array([where.get(name, -1) for name in wanted], dtype=np.intp)
