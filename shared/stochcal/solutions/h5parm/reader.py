"""Read an H5parm one interval at a time."""

import logging
import threading
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from stochcal.arrays import BAD, C64, F64, Feeds, Int
from stochcal.errors import SolutionsError
from stochcal.solutions.grid import cells_at, find_cells, unbounded
from stochcal.solutions.h5parm.axes import joint_axes
from stochcal.solutions.h5parm.choice import choose_solset, choose_terms
from stochcal.solutions.h5parm.joint import JointTable
from stochcal.solutions.h5parm.soltab import bare
from stochcal.solutions.h5parm.table import (
    TermTable,
    indices,
    share_lone_directions,
    widen_lone_bands,
)
from stochcal.solutions.h5parm.writer import FORMAT_VERSION
from stochcal.solutions.inputs import read_json, read_windows
from stochcal.terms.term import product

_TOUCHING = 0.1  # Of the narrowest band: channels may be a little wider than their spacing.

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
    """An open H5parm: its terms, and their product on axes that they share. Thread-safe."""

    def __init__(
        self, path: str | Path, *, solset: str | None = None, soltabs: Sequence[str] | None = None
    ) -> None:
        self.path = Path(path)
        self._lock = threading.RLock()
        self._warned: set[str] = set()
        self._joint: dict[Hashable, JointTable] = {}
        self._file = open_hdf5(self.path)
        try:
            with reading(self.path):
                self._open(choose_solset(self._file, solset), soltabs)
        except BaseException:
            self.close()
            raise

    def _open(self, solset: Any, soltabs: Sequence[str] | None) -> None:
        version = self.version = int(solset.attrs.get("stochcal_format", 0))
        if version > FORMAT_VERSION:
            raise SolutionsError(
                f"it has format {version}, and this stochcal reads up to {FORMAT_VERSION}. "
                "Upgrade stochcal."
            )
        self._solset = solset
        self.terms = [TermTable(*choice, self._guard) for choice in choose_terms(solset, soltabs)]
        """The term nearest the receiver first."""
        share_lone_directions(self.terms)
        widen_lone_bands(self.terms)
        self.chain_record: Sequence[Mapping[str, Any]] = read_json(solset, "stochcal_chain") or ()
        self.is_chain = bool(self.chain_record)
        """Whether stochcal wrote the file as a chain of terms."""
        self.dispersive = any(table.term.type.dispersive for table in self.terms)
        """Whether the gains change from channel to channel within a term's frequency cell."""
        self.direction_independent = not any(table.directions for table in self.terms)
        """Whether the file has no dir axis, and so serves every direction."""
        self.windows = read_windows(solset)
        """The data that were solved; empty if the file does not say."""
        self.provenance: Mapping[str, str] = dict(read_json(solset, "stochcal_provenance") or {})
        self._channels = self._solved_channels()
        channels = None if self._channels is None else self._channels[:, :2]
        self.axes = joint_axes(solset, self.terms, channels)
        """The cells of `block`. For a chain of ours, the bands are the channels that it solved."""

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
        with self._guard():
            if "stochcal_trace" not in self._solset:
                return {}
            records = self._solset["stochcal_trace"][:]
            return {name: records[name].copy() for name in records.dtype.names}

    @property
    def has_overlap(self) -> bool:
        """Whether some channel lies in two bands, or a band holds several windows' solutions."""
        for table in self.terms:
            edges = table.term.freq_edges[table.bands]
            edges = edges[np.argsort(edges[:, 0])]
            if (edges[:-1, 1] - edges[1:, 0] > _TOUCHING * np.diff(edges).min()).any():
                return True
        return False

    def warn_of_repeats(self) -> None:
        """Log a warning if `block` lacks the solutions of some windows."""
        if self._channels is None and any(
            len(t.bands) > len(t.term.freq_edges) for t in self.terms
        ):
            log.warning(
                "%s has several solutions for the same band, from different windows, and only "
                "the first good one is read. For those of one MS, use `stochcal convert --ms`.",
                self.path,
            )

    def check_blocks(self) -> None:
        """Raise `SolutionsError` unless `block` can give the whole of the gains."""
        names = " and ".join(name for table in self.terms for name in table.soltabs)
        if 0 in self.axes.shape:
            problem = "have no time or no frequency in common"
        elif self.dispersive and self._channels is None:
            problem = "give other gains in every channel, and it does not say what the channels are"
        else:
            return
        raise SolutionsError(
            f"Cannot read {self.path}: soltab(s) {names} {problem}. Multiply them out first, with "
            "`stochcal convert --ms`."
        )

    def block(self, time_index: int) -> C64:
        """(freq, station, direction, 2, 2) the gains in one interval of `axes`."""
        self.check_blocks()
        index, axes = range(self.axes.shape[0])[time_index], self.axes
        bands = np.arange(len(axes.freq_hz))
        return self._product(index, bands, axes.freq_hz, axes.stations, axes.directions)

    def sample(
        self,
        time: float,
        freq_hz: F64,
        stations: Sequence[str],
        directions: Sequence[str] | None = None,
    ) -> C64:
        """(channel, station, direction, 2, 2) gains at `time` (MJD s), matched by name.

        A solution reaches half its own width beyond its edges. Anything further, and a station
        that the file lacks, is NaN. `sampling` carries solutions further.
        """
        names = [self.axes.directions[k] for k in self.direction_indices(directions)]
        freqs = np.asarray(freq_hz, dtype=np.float64).ravel()
        if 0 in self.axes.shape:
            self.check_blocks()
        (interval,) = find_cells(self.axes.time_edges, np.array([time], dtype=np.float64))
        bands = find_cells(self.axes.freq_edges, freqs)
        self._warn_if_far(time, freqs)
        jones = np.full((len(freqs), len(stations), len(names), 2, 2), BAD)
        if interval >= 0 and (found := bands >= 0).any():
            jones[found] = self._product(interval, bands[found], freqs[found], stations, names)
        jones[:, indices(self.axes.stations, stations) < 0] = BAD
        return jones

    def joint(self, tables: Sequence[TermTable], feeds: Feeds, middle_hz: float) -> JointTable:
        """The product of some of the terms, which all windows share. See `JointTable`."""
        key = *tables, feeds, any(table.term.freq_edges.any() for table in tables) or middle_hz
        with self._lock:
            if key not in self._joint:
                self._joint[key] = JointTable(tables, self.windows, feeds, middle_hz)
            return self._joint[key]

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
        return indices(known, names)

    @contextmanager
    def _guard(self) -> Iterator[None]:
        with self._lock, reading(self.path):
            if not self._file:
                raise SolutionsError("it has been closed. Open it again.")
            yield

    def _solved_channels(self) -> F64 | None:
        """(channel, 2 + term) the centre, width and cells of a chain's distinct channels."""
        cells = [table.channel_cells for table in self.terms if table.channel_cells is not None]
        if not (self.is_chain and self.windows and len(cells) == len(self.terms)):
            return None
        channels = np.concatenate([np.column_stack([w.freq_hz, w.width_hz]) for w in self.windows])
        rows = np.unique(np.column_stack([channels, *cells]), axis=0)
        return np.asarray(rows[(rows[:, 2:] >= 0).all(axis=1)])

    @cached_property
    def _cells(self) -> list[tuple[Int, Int]]:
        """Each term's cell for every interval and every band of `axes`."""
        axes, cells = self.axes, []
        for index, table in enumerate(self.terms):
            times = cells_at(table.term.time_edges, axes.time_edges)
            if self._channels is None:
                cells.append((times, cells_at(table.term.freq_edges, axes.freq_edges)))
            else:
                cells.append((times, self._channels[:, 2 + index].astype(np.intp)))
        return cells

    def _product(
        self, index: int, bands: Int, freq_hz: F64, stations: Sequence[str], names: Sequence[str]
    ) -> C64:
        factors = []
        for table, (times, cells) in zip(self.terms, self._cells, strict=True):
            values = table.read(int(times[index]), cells[bands])
            factors.append((table.term.kind, table.select(values, stations, names)))
        shape = (len(bands), len(stations), len(names), 2, 2)
        return np.broadcast_to(product(factors, freq_hz, self.axes.feeds), shape).copy()

    def _warn_if_far(self, time: float, freq_hz: F64) -> None:
        far_hz = np.inf if self.dispersive else 0.2 * self.axes.freq_hz[0]
        for unit, edges, points, far in (
            ("MJD s", self.axes.time_edges, np.array([time]), 43200),
            ("Hz", self.axes.freq_edges, freq_hz, far_hz),
        ):
            at = edges[0, 0]
            distant = points[np.abs(points - at) > far] if unbounded(edges) and at else []
            if len(distant) and unit not in self._warned:
                self._warned.add(unit)
                message = "%s has one solution, at %.1f %s. It is used far away, at %.1f."
                log.warning(message, self.path, at, unit, distant[0])
