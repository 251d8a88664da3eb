"""The bands of one window as a least-squares problem, worked on by a pool of threads."""

import numpy as np

from stochcal.arrays import C128, F32, F64, LANES, Bool, Int
from stochcal.jones import gains, solve, student, sums
from stochcal.jones.layout import Batch, Layout
from stochcal.optimize import lbfgs
from stochcal.resources import Pool

_DRAWN = 1024  # residuals drawn from each band and correlation for its noise scale
_ENOUGH = 128  # of them for a correlation to have a scale of its own
_MEDIAN_SQUARE = 0.454936  # of a standard normal
_ROUNDING = 1e-12  # the least variance, relative to the data's power


def planes_of(jones: C128) -> F32:
    """The kernels' planes for finite gains (band, direction, station, 2, 2)."""
    bands, directions, stations = jones.shape[:3]
    places = (Layout(stations).stride + Layout(stations // 2).stride) * LANES
    planes = np.empty((bands, directions, 2, 2, 2, places), np.float32)
    solve.spread_bands(np.ascontiguousarray(jones, complex), planes)
    return planes


class Problem:
    """The sums of some bands, and all that can be computed from them.

    Gains are (band, direction, station, 2, 2). They may cover only the first few bands.
    """

    def __init__(self, bands: int, layout: Layout, terms: Int, kind: int, pool: Pool) -> None:
        self.layout, self.terms, self.kind, self.pool = layout, terms, kind, pool
        self.directions = int(terms[-1, 0]) + 1
        self.sums = sums.new_sums(bands, layout, len(terms))

    def clear(self, bands: int | None = None) -> None:
        """Forget the data reduced so far."""
        for array in self.sums:
            array[:bands] = 0

    def noise_variance(self, batch: Batch, edges: Int, jones: C128) -> F64:
        """σ² (band, 4) of the weighted residuals from their median; NaN for a band without data.

        Few values may be drawn, so a median is robust enough and far cheaper than a pass.
        """
        squares = np.full((len(jones), 4, _DRAWN), np.inf, np.float32)
        counts, level = np.zeros((len(jones), 4), np.int64), np.zeros(len(jones))
        planes, stations = planes_of(jones), self.layout.stations
        student.sample_residuals(batch, self.terms, planes, stations, edges, squares, counts, level)
        drawn = counts.sum(1)
        squares.sort()
        each = np.take_along_axis(squares, counts[..., None] // 2, 2)[..., 0].astype(float)
        together = np.where(counts > 0, each, 0).max(1)
        scarce = np.flatnonzero(((counts > 0) & (counts < _ENOUGH)).any(1))
        pooled = np.sort(squares[scarce].reshape(len(scarce), 4 * _DRAWN))
        together[scarce] = pooled[np.arange(len(scarce)), drawn[scarce] // 2]
        each = np.where(counts >= _ENOUGH, each, together[:, None])
        floor = np.maximum(1e-2 * together, _ROUNDING * level / np.maximum(drawn, 1))
        variance = np.maximum(each, floor[:, None]) / _MEDIAN_SQUARE
        return np.where((drawn[:, None] > 0) & (variance > 0), variance, np.nan)

    def reduce(self, batch: Batch, edges: Int, jones: C128, precision: F64, factor: F64) -> None:
        """Add a mini-batch, with robust weights fixed at `jones`.

        `edges` (band + 1,) are the bands' channels in the batch, `precision` (band, 4) is
        1 / (ν σ²), and `factor` (band,) scales the curvature.
        """
        planes, stations = planes_of(jones), self.layout.stations
        scales = np.column_stack([precision, factor]).astype(np.float32)

        def share(first: int, last: int) -> None:
            student.reduce_batch(
                batch, self.sums, self.terms, planes, stations, edges, scales, first, last
            )

        self.pool.split(share, self.layout.stride, self.layout.vectors)

    def solve(
        self, jones: C128, centre: C128, rho: F64, steps: int, history: int, tolerance: float
    ) -> tuple[F64, F64]:
        """Lower cost + ρ/2 ‖J − centre‖² in place, with ρ (band, direction).

        Returns the curvature (band, direction, station) and each band's fall in cost.
        """
        curvature, decrease = np.zeros(jones.shape[:3]), np.zeros(len(jones))
        size = self.directions * self.layout.stations * gains.SIZES[self.kind]
        block = 4 if self.kind == gains.FULL else 1

        def share(first: int, last: int) -> None:
            state = lbfgs.new_state(np.zeros(size), history)
            blocks = np.zeros((size // block, block, block))
            solve.solve_bands(
                *(self.sums, self.terms, self.kind, jones, centre, rho, steps, tolerance),
                *(state, blocks, curvature, decrease, first, last),
            )

        self.pool.split(share, 0, len(jones))
        return curvature, decrease

    def hessian_times(self, jones: C128, change: C128) -> C128:
        """The Hessian at `jones` applied to `change`, by a central difference of gradients."""
        size = np.sqrt((np.abs(change) ** 2).sum((1, 2, 3, 4), keepdims=True))
        scale = np.sqrt((np.abs(jones) ** 2).sum((1, 2, 3, 4), keepdims=True))
        length = np.where(size * scale > 0, 0.01 * scale / np.where(size > 0, size, 1), 1)
        points = (jones + length * change, jones - length * change)
        slopes = np.empty((2, *jones.shape), complex)

        def share(first: int, last: int) -> None:
            for point, slope in zip(points, slopes, strict=True):
                sums.gradients(self.sums, self.terms, point, slope, first, last)

        self.pool.split(share, 0, len(jones))
        return np.asarray((slopes[0] - slopes[1]) / (2 * length))

    def scatter(self, jones: C128, patterns: F64, weight: F64) -> F64:
        """The variance of the baselines' gradients over their curvature, (pattern + 1, direction).

        `patterns` (band, pattern) are orthonormal, and `weight` (band,) is each band's curvature.
        The last row is the sum over all other patterns. Whatever a baseline's errors share in time
        and frequency, such as unmodelled sky, shows here as it does in the solutions.
        """
        inverse = np.where(weight > 0, weight.mean() / np.where(weight > 0, weight, 1), 0)
        modes = np.column_stack([patterns * np.sqrt(inverse)[:, None], inverse])
        used = np.array([1.0, 1, 1, 1] if self.kind == gains.FULL else [1.0, 0, 0, 1])
        power = np.zeros((modes.shape[1] + 1, len(self.terms)))
        planes, stations = planes_of(jones), self.layout.stations
        sums.score_power(self.sums, self.terms, planes, stations, modes, used, power)
        power = power @ (self.terms[:, :1] == np.arange(self.directions))
        power[-2] = np.maximum(power[-2] - power[:-2].sum(0), 0)
        each = 2 * power[-1] / max(1, np.count_nonzero(weight))
        return np.asarray(power[:-1] / np.where(each > 0, each, np.inf))

    def coverage(self, bands: int) -> tuple[F64, F64]:
        """The visibilities and the baselines with data that each station has: (band, station)."""
        count = self.sums.seen[:bands].reshape(bands, -1)
        p, q = (end.reshape(-1) for end in self.layout.ends())
        stations = self.layout.stations

        def by_station(values: F32 | Bool) -> F64:
            return np.bincount(p, values, stations) + np.bincount(q, values, stations)

        visibilities = np.array([by_station(row) for row in count])
        return visibilities, np.array([by_station(row > 0) for row in count])

    def amplitude(self) -> float:
        """The size of gain that the data call for, from the first band reduced at zero gains."""
        diagonal = np.cumsum(np.arange(1, len(self.terms) + 1)) - 1
        curvature = self.sums.gram[0][:, diagonal, 0].astype(float)
        brightest = int(curvature.sum((0, 2)).argmax())
        size = np.sqrt((self.sums.linear[0, :, brightest].astype(float) ** 2).sum((1, 2)) / 2)
        known = curvature[:, brightest] > 0
        ratios = size[known] / curvature[:, brightest][known]
        return float(np.sqrt(np.median(ratios))) if ratios.any() else 1.0
