"""A file's gains, or one of its terms, at the times and frequencies of some data."""

from collections.abc import Hashable, Sequence
from copy import copy

import numpy as np

from stochcal.arrays import C64, F64, Feeds, Int
from stochcal.errors import SolutionsError
from stochcal.solutions.h5parm.joint import solved_together
from stochcal.solutions.h5parm.reader import SolutionFile
from stochcal.solutions.h5parm.table import TermTable
from stochcal.solutions.inputs import SolvedWindow, spans_of
from stochcal.solutions.interpolation.carry import Carrying
from stochcal.solutions.interpolation.joint_values import JointMixer
from stochcal.solutions.sampling.matching import Match, SolvedWindows
from stochcal.solutions.sampling.term_sampler import Distances, TermSampler
from stochcal.terms.term import product
from stochcal.terms.types import TYPES, Values

_FAR_SECONDS = 900.0  # About the longest that observers stay away from a phase calibrator.
_OVERVIEW = 64  # Bands of the whole file, by which all its windows count the same turns.


class _Group:
    """Terms that were solved together. They are carried as one, unless they hold as they are."""

    def __init__(
        self,
        file: SolutionFile,
        tables: Sequence[TermTable],
        feeds: Feeds,
        wanted: tuple[Match, Sequence[str], Sequence[str], Carrying],
    ) -> None:
        """`wanted` are the arguments of a `TermSampler`."""
        match, _, _, carrying = wanted
        self.terms, kinds = [TermSampler(t, *wanted) for t in tables], [t.term.kind for t in tables]
        dispersive = any(TYPES[kind].dispersive for kind in kinds)
        self._between_channels = dispersive and match.own is None and bool(file.windows)
        # Even one term needs its turns counted across the band.
        turning = carrying.linear and TYPES[kinds[0]].has_phase
        self._joint: tuple[JointMixer, TermSampler] | None = None
        if len(tables) > 1 or turning or self._between_channels:
            table = file.joint(tables, feeds, float(match.window.freq_hz.mean()))
            self._joint = table.mixer, TermSampler(table, *wanted, _OVERVIEW * carrying.linear)

    def factors(self, time: float, channels: Int, freq_hz: F64) -> list[tuple[str, Values]]:
        """Kinds of term and their values, whose product is the group's."""
        carried = self._between_channels or any(t.own_cell(time) is None for t in self.terms)
        if self._joint is None or not carried:
            return [(term.table.term.kind, term.at(time, channels)) for term in self.terms]
        mixer, joint = self._joint
        return [(mixer.kind, mixer.product(joint.at(time, channels), freq_hz[:, None, None, None]))]

    def samplers(self, carried: bool) -> Sequence[TermSampler]:
        """Those that are used, if solutions are `carried` or if they are not."""
        return (
            [self._joint[1]] if self._joint and (carried or self._between_channels) else self.terms
        )


class GainSampler:
    """The product of a file's terms for one window. Thread-safe."""

    def __init__(
        self,
        file: SolutionFile,
        match: Match,
        stations: Sequence[str],
        directions: Sequence[str],
        feeds: Feeds,
        carrying: Carrying,
    ) -> None:
        """`directions` are the file's names, and `feeds` those of the data."""
        self._file, self._window, self._feeds = file, match.window, feeds
        self.any_good = False
        """Whether any of the gains given so far was good."""
        self._shape = len(stations), len(directions), 2, 2
        self._groups = [
            _Group(file, tables, feeds, (match, stations, directions, carrying))
            for tables in solved_together(file.terms, feeds, file.is_chain)
        ]

    def followed_by(self, other: "GainSampler") -> "GainSampler":
        """The product with the gains of another file, which are nearer the sky."""
        both = copy(self)
        both._groups = self._groups + other._groups
        return both

    @property
    def _terms(self) -> list[TermSampler]:
        return [term for group in self._groups for term in group.terms]

    def check_reach(self, times: F64) -> None:
        """Refuse data that lie wholly beyond the largest gaps."""
        if not all(term.within_reach(times) for term in self._terms):
            raise SolutionsError(
                f"{self._file.path} has no solution within --max-time-gap and --max-freq-gap of "
                f"{self._window.path}. Allow more, or use solutions made nearer to these data."
            )

    def key(self, time: float) -> Hashable:
        """Something that is equal for times which are sure to have the same gains."""
        cells = tuple(term.own_cell(time) for term in self._terms)
        return time if None in cells else cells

    def bands(self, channels: Int) -> Int:
        """A number for each channel, equal for those that lie in the same cell of every term."""
        terms = self._terms
        if any(term.table.term.type.dispersive or not term.piecewise for term in terms):
            return channels
        cells = np.column_stack([term.home_cells[channels] for term in terms])
        return np.unique(cells, axis=0, return_inverse=True)[1].ravel()

    def at(self, time: float, channels: Int) -> tuple[C64, Int]:
        """(band, station, direction, 2, 2) gains, and the band of each of these channels."""
        bands = np.arange(len(channels))
        if isinstance(self.key(time), tuple):
            _, first, bands = np.unique(
                self.bands(channels), return_index=True, return_inverse=True
            )
            channels = channels[first]
        freq_hz = self._window.freq_hz[channels]
        factors = (own for group in self._groups for own in group.factors(time, channels, freq_hz))
        jones = product(factors, freq_hz, self._feeds)
        if not self.any_good and np.isfinite(jones).any():
            self.any_good = True
        return np.broadcast_to(jones, (len(channels), *self._shape)), bands

    def footprint(self, times: F64) -> tuple[int, int]:
        """About the bytes that `at` takes whatever its channels, and the most bands it gives."""
        channels = np.arange(len(self._window.freq_hz))
        direct = all(isinstance(self.key(time), tuple) for time in times.tolist())
        used = (sampler for group in self._groups for sampler in group.samplers(not direct))
        fixed = sum(sampler.fixed_bytes(carried=not direct) for sampler in used)
        return fixed, len(np.unique(self.bands(channels))) if direct else len(channels)

    def matrix_bytes(self, times: F64) -> int:
        """About the further bytes that `at` takes for each matrix, if it has to carry them."""
        if all(isinstance(self.key(time), tuple) for time in times.tolist()):
            return 0
        return max(s.matrix_bytes() for group in self._groups for s in group.samplers(carried=True))

    def distances(self) -> Distances:
        """How far the gains given so far were carried."""
        total = Distances()
        for group in self._groups:
            for sampler in group.samplers(carried=True):
                total.add(sampler.distances)
        return total


def sample_term(
    file: SolutionFile,
    table: TermTable,
    times: F64,
    freq_hz: F64,
    stations: Sequence[str],
    directions: Sequence[str] | None = None,
    *,
    window: SolvedWindow | None = None,
    distances: Distances | None = None,
) -> Values:
    """(time, channel, station, direction, element) one of `file.terms`, carried as by default.

    `times` ascend, in MJD seconds. `directions` are the file's names, by default all of them; a
    common term has one. The `window` whose channels these are tells apart solutions that overlap.
    How far solutions were carried is added to `distances`.
    """
    names = [file.axes.directions[k] for k in file.direction_indices(directions)]
    match = Match(SolvedWindows(file.windows), window or anonymous_window(times, freq_hz))
    sampler = TermSampler(table, match, stations, names, Carrying())
    channels = np.arange(len(freq_hz))
    values = np.stack([sampler.at(time, channels) for time in np.asarray(times).tolist()])
    if distances is not None:
        distances.add(sampler.distances)
    return np.broadcast_to(values, (*values.shape[:2], len(stations), *values.shape[3:])).copy()


def anonymous_window(times: F64, freq_hz: F64) -> SolvedWindow:
    """Stands for data of which only the ascending times and the frequencies are known."""
    freq_hz = np.asarray(freq_hz, dtype=np.float64)
    seconds, hz = (
        float(np.abs(np.diff(points)).min()) if len(points) > 1 else 1.0
        for points in (times, freq_hz)
    )
    spans, widths = spans_of(np.asarray(times), seconds), np.full(len(freq_hz), max(hz, 1.0))
    return SolvedWindow("the data", 0, "", (np.nan, np.nan), spans, freq_hz, widths)


def distance_warnings(path: object, distances: Distances) -> list[str]:
    """Say how far solutions were carried, if that is far."""
    warnings = []
    for far, distance, option in (
        (distances.seconds > _FAR_SECONDS, duration(distances.seconds), "--max-time-gap"),
        (distances.far_in_frequency, f"{distances.hz / 1e6:.3g} MHz", "--max-freq-gap"),
    ):
        if far:
            warnings.append(
                f"The nearest good solution in {path} is up to {distance} away from the data. "
                f"Check that it holds there; {option} leaves data beyond a limit without one."
            )
    return warnings


def duration(seconds: float) -> str:
    """A length of time, in the largest unit of which it has two."""
    units = (("days", 86400.0), ("h", 3600.0), ("min", 60.0), ("s", 1.0))
    unit, size = next((unit for unit in units if seconds >= 2 * unit[1]), units[-1])
    return f"{seconds / size:,.1f} {unit}"
