"""Multiplying a file's terms out into one amplitude and one phase soltab, on a chosen grid."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, cast

import numpy as np

from stochcal.arrays import BAD, C64, F64, Feeds, Int
from stochcal.config.stored import GRID_TOLERANCE
from stochcal.errors import SolutionsError
from stochcal.solutions.conversion.coarsen import joined_cells, run_edges, steps_between
from stochcal.solutions.conversion.product import Product
from stochcal.solutions.grid import containing, unbounded
from stochcal.solutions.h5parm.reader import SolutionFile
from stochcal.solutions.inputs import SolvedWindow
from stochcal.solutions.interpolation.carry import Carrying
from stochcal.solutions.sampling.gains import GainSampler, distance_warnings
from stochcal.solutions.sampling.matching import Match, SolvedWindows, joined
from stochcal.solutions.sampling.term_sampler import Distances
from stochcal.terms.term import product_type

_PIECE = 2**17  # Matrices that are evaluated together, in some tens of MB.
_PROBED = 2**22  # Matrices whose rates are measured along an axis, in a second or so.
_FEWEST_PROBES = 3  # Both ends of the other axis, and its middle.

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Data:
    """The data that a product is wanted for."""

    windows: Sequence[SolvedWindow]
    slot_times: F64  # (slot,) MJD s
    slot_seconds: float
    feeds: Feeds


@dataclass(frozen=True)
class Grid:
    """Where a product is evaluated. By default on the solved data, as finely as the gains need."""

    data: Data | None = None
    seconds: float | None = None
    hz: float | None = None
    carrying: Carrying = field(default_factory=Carrying)
    solved_as: str | None = None
    tolerance: float = GRID_TOLERANCE
    """The rms error, as a share of the gains, within which a chain's cells are joined."""

    @property
    def chosen(self) -> bool:
        """Whether anything but the data and the tolerance is asked for."""
        return replace(self, data=None, tolerance=GRID_TOLERANCE) != Grid()


def multiply_out(file: SolutionFile, grid: Grid) -> Product:
    """The product of the file's terms, which is evaluated an interval at a time as it is drawn."""
    windows = file.windows if grid.data is None else grid.data.windows
    if not windows:
        raise SolutionsError(
            f"{file.path} does not say which channels it is for. Give the data with --ms."
        )
    feeds = file.axes.feeds if grid.data is None else grid.data.feeds
    solved, spans = SolvedWindows(file.windows, grid.solved_as), joined([w.spans for w in windows])
    fine = _time_cells(file, grid, spans)
    parts = [_Part(file, Match(solved, window, len(windows)), feeds, grid) for window in windows]
    runs = _coarsen(file, grid, parts, fine)
    counts = np.concatenate([np.diff(part.starts) for part in parts])
    cells = np.repeat(np.arange(len(counts)), counts)
    kinds = [(table.term.kind, table.elements) for table in file.terms]
    # A chain gets an amplitude and both receptors, as WSClean expects.
    gains = product_type(kinds + [("diagonal", 2)] * (file.is_chain or file.dispersive), feeds)
    axes = replace(
        file.axes,
        time_edges=run_edges(fine, runs),
        freq_edges=np.concatenate([part.edges_hz for part in parts]),
        freq_hz=np.concatenate([part.centres_hz for part in parts]),
        gains=cast(Any, gains),
        feeds=feeds,
    )

    def blocks() -> Iterator[C64]:
        for start, end in pairwise(runs.tolist()):
            middle = fine[sorted({(start + end - 1) // 2, (start + end) // 2})]
            yield np.concatenate([_midway([part.block(cell) for cell in middle]) for part in parts])
        for warning in _warnings(file, parts, max(grid.tolerance, GRID_TOLERANCE)):
            log.warning("%s", warning)

    common = file.direction_independent and not file.is_chain
    return Product(axes, blocks(), common, windows, cells)


class _Part:
    """The product for one window, and how well its grid follows the gains."""

    def __init__(self, file: SolutionFile, match: Match, feeds: Feeds, grid: Grid) -> None:
        axes, window = file.axes, match.window
        self.window, self._names = window, (len(axes.stations), len(axes.directions))
        self.sampler = GainSampler(
            file, match, axes.stations, axes.directions, feeds, grid.carrying
        )
        self._finer = axes.times if grid.seconds else axes.times[:0]
        self.starts = self._band_starts(grid)
        """(band + 1,) the first channel of each band, then the end."""
        self._piece = max(2, _PIECE // int(np.prod(self._names)))
        self._checked = bool(grid.seconds or grid.hz)
        self.error = self.power = 0.0

    @property
    def edges_hz(self) -> F64:
        """(band, 2)."""
        window = self.window
        channels = window.freq_hz[:, None] + window.width_hz[:, None] * [-0.5, 0.5]
        return run_edges(channels, self.starts)

    @property
    def centres_hz(self) -> F64:
        """(band,)."""
        sums = np.add.reduceat(self.window.freq_hz, self.starts[:-1])
        return np.asarray(sums / np.diff(self.starts))

    def block(self, cell: F64) -> C64:
        """(band, station, direction, 2, 2) at the middle of the data in a time cell (2,)."""
        first, counts = self.starts[:-1], np.diff(self.starts)
        middles = [first + (counts - 1) // 2, first + counts // 2][: 1 + (counts % 2 == 0).any()]
        jones = _midway([self.at(cell, channels) for channels in middles])
        if self._checked and len(spans := self._spans(cell)):
            finer = self._finer[containing(spans, self._finer) >= 0]
            bands = np.repeat(np.arange(len(counts)), counts)
            for time in finer.tolist() if len(finer) > 1 else [_middle_time(spans)]:
                for channels in self._pieces(np.arange(len(bands))):
                    exact = self._exact(time, channels)
                    self.error += float(np.nansum(np.abs(exact - jones[bands[channels]]) ** 2))
                    self.power += float(np.nansum(np.abs(exact) ** 2))
        return jones

    def at(self, cell: F64, channels: Int) -> C64:
        """(channel, station, direction, 2, 2) at the middle of the data in a time cell (2,)."""
        if not len(spans := self._spans(cell)):
            return np.full((len(channels), *self._names, 2, 2), BAD)
        time = _middle_time(spans)
        return np.concatenate([self._exact(time, piece) for piece in self._pieces(channels)])

    def time_steps(self, cells: F64, channels: Int) -> F64:
        """(cell − 1,) the largest step of the gains between time cells (cell, 2) in any channel."""
        steps = np.zeros(len(cells) - 1)
        for piece in self._pieces(channels):
            pairs = pairwise(self.at(cell, piece) for cell in cells)
            steps = np.maximum(steps, [steps_between(*pair).max() for pair in pairs])
        return steps

    def band_steps(self, cells: F64) -> F64:
        """(band − 1,) the largest step of the gains between bands in any time cell (cell, 2)."""
        steps = np.zeros(len(self.starts) - 2)
        for cell in cells:
            for first in range(0, len(steps), self._piece):
                jones = self.at(cell, self.starts[:-1][first : first + self._piece + 1])
                own = steps[first : first + self._piece]
                np.maximum(own, steps_between(jones[:-1], jones[1:]), out=own)
        return steps

    def _spans(self, cell: F64) -> F64:
        """(span, 2) the times of the data within a time cell (2,)."""
        spans = self.window.spans
        if not unbounded(cell[None]):
            spans = spans.clip(*cell) if self.window.present(cell[None])[0] else spans[:0]
        return np.asarray(spans[spans[:, 1] > spans[:, 0]])

    def _pieces(self, channels: Int) -> list[Int]:
        return np.split(channels, range(self._piece, len(channels), self._piece))

    def _exact(self, time: float, channels: Int) -> C64:
        jones, bands = self.sampler.at(time, channels)
        return np.asarray(jones[bands])

    def _band_starts(self, grid: Grid) -> Int:
        count = len(self.window.freq_hz)
        if grid.hz is None:
            later = np.flatnonzero(np.diff(self.sampler.bands(np.arange(count)))) + 1
        else:
            step = max(1, round(grid.hz / float(self.window.width_hz.mean())))
            later = np.arange(step, count, step)
        return np.concatenate([[0], later, [count]])


def _coarsen(file: SolutionFile, grid: Grid, parts: Sequence[_Part], cells: F64) -> Int:
    """Join a chain's time cells (cell, 2) and the parts' bands, unless the user chose their size.

    Gives the first time cell of each run, and then the end. The axes share the tolerance.
    """
    runs: Int = np.arange(len(cells) + 1)
    left = grid.tolerance
    if not (left and len(cells) and (file.is_chain or file.dispersive)):
        return runs
    terms = [table.term for table in file.terms]
    matrices = len(cells) * sum(len(part.starts) - 1 for part in parts)
    share = _PROBED / (matrices * len(file.axes.stations) * len(file.axes.directions))
    if grid.seconds is None and len(cells) > 1:
        varying = [term.freq_edges for term in terms if len(term.time_edges) > 1]
        steps = np.zeros(len(cells) - 1)
        for part in parts:
            channels = part.starts[_probes(part.centres_hz, varying, share)]
            steps = np.maximum(steps, part.time_steps(cells, channels))
        runs, error = joined_cells(cells, steps, left / 2**0.5)
        left = (left**2 - error**2) ** 0.5
    varying = [term.time_edges for term in terms if len(term.freq_edges) > 1]
    for part in parts if grid.hz is None else ():
        if len(own := cells if unbounded(cells) else cells[part.window.present(cells)]):
            steps = part.band_steps(own[_probes(own.mean(axis=1), varying, share)])
            part.starts = part.starts[joined_cells(part.edges_hz, steps, left)[0]]
    return runs


def _probes(points: F64, grids: Sequence[F64], share: float) -> Int:
    """An even `share` of the points, and one in every cell (cell, 2) of the grids.

    So every jump of a term between its cells is seen, and only smooth slopes are sampled.
    """
    count = min(len(points), max(_FEWEST_PROBES, int(share * len(points))))
    even = np.linspace(0, len(points) - 1, count).round().astype(np.intp)
    firsts = (np.unique(containing(edges, points), return_index=True)[1] for edges in grids)
    return np.unique(np.concatenate([even, *firsts]))


def _midway(gains: Sequence[C64]) -> C64:
    """One array of gains, or the amplitudes and phases halfway between two."""
    if len(gains) == 1:
        return gains[0]
    low, high = gains
    turn = np.angle(high * low.conj()) / 2 + np.angle(low)
    return np.asarray((np.abs(low) + np.abs(high)) / 2 * np.exp(1j * turn))


def _middle_time(spans: F64) -> float:
    """The time within the spans (span, 2) that is nearest to their middle."""
    middle = (spans[0, 0] + spans[-1, 1]) / 2
    times = middle.clip(*(spans + np.diff(spans) * [1e-3, -1e-3]).T)
    return float(times[np.abs(times - middle).argmin()])


def _time_cells(file: SolutionFile, grid: Grid, spans: F64) -> F64:
    """(time, 2) the file's own cells if they hold the data, or else cells of equal length."""
    edges, seconds = file.axes.time_edges, grid.seconds
    if seconds is None and grid.data is not None:
        held = len(edges) and (containing(edges, grid.data.slot_times) >= 0).all()
        moving = grid.carrying.linear and len(edges) > 1
        seconds = None if held and not moving else grid.data.slot_seconds
    if seconds is None:
        overlaps = np.searchsorted(spans[:, 0], edges[:, 1]) > np.searchsorted(
            spans[:, 1], edges[:, 0], "right"
        )
        return edges if unbounded(edges) else edges[overlaps]
    starts: list[float] = []
    for start, end in spans:
        start = max(start, starts[-1] + seconds) if starts else start
        starts += np.arange(start, end - 1e-3 * min(seconds, end - start), seconds).tolist()
    return np.array(starts)[:, None] + [0, seconds]


def _warnings(file: SolutionFile, parts: Sequence[_Part], tolerance: float) -> Iterator[str]:
    distances = Distances()
    for part in parts:
        distances.add(part.sampler.distances())
    yield from distance_warnings(file.path, distances)
    error, power = sum(part.error for part in parts), sum(part.power for part in parts)
    if error > tolerance**2 * power:
        yield (
            f"The gains change within the cells of this grid, by {(error / power) ** 0.5:.0%} rms. "
            "Give a smaller --time-step or --freq-step, or leave them out."
        )
