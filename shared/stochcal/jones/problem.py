"""The bands of one window as a least-squares problem, worked on by a pool of threads."""

from functools import partial
from typing import NamedTuple

import numpy as np

from stochcal.arrays import C128, F32, F64, LANES, Int
from stochcal.compiled.jit import as_argument
from stochcal.config.tuning import BAND_SOLVE
from stochcal.jones import eigenvectors, gains, normal_equations, sampling, solve, student
from stochcal.jones.layout import BaselineLayout, Batch
from stochcal.jones.noise import Noise
from stochcal.jones.parallel_hands import hands_of
from stochcal.jones.sums import GROUP, diagonal_of, linear_of, new_sums
from stochcal.optimize import lbfgs
from stochcal.util.thread_pool import Pool

_NO_SLOPES = np.empty((0, 0, 0, 2, 2), complex)
_LEAST_SHARED_BYTES = 8_000_000  # to zero, which one thread does in a millisecond


class Minimum(NamedTuple):
    """Where a solve ended."""

    jones: C128
    curvature: F64  # (band, direction, station, receptor) the Gauss-Newton blocks' mean diagonal
    cost: F64  # (band,) at the end, up to a constant that changes with the sums
    decrease: F64  # (band,)


def planes_of(jones: C128, pool: Pool | None = None) -> F32:
    """The kernels' planes for finite gains (band, direction, station, 2, 2)."""
    bands, directions, stations = jones.shape[:3]
    places = (BaselineLayout(stations).stride + BaselineLayout(stations // 2).stride) * LANES
    planes = np.empty((bands, directions, 2, 2, 2, places), np.float32)
    task = partial(solve.spread_bands, as_argument(jones, complex), planes)
    if pool is None:
        task(np.array([0, bands], np.int64))
    else:
        pool.share(task, 0, bands, jones.nbytes)
    return planes


class Problem:
    """The normal equations of some bands, and all that can be computed from them.

    Gains are (band, direction, station, 2, 2). They may cover only the first few bands.
    """

    def __init__(
        self,
        bands: int,
        layout: BaselineLayout,
        summands: Int,
        kind: gains.GainKind,
        pool: Pool,
        samples: int | None = None,
    ) -> None:
        """`samples` is the most that a baseline has in one band, if that is known."""
        self.layout, self.summands, self.kind, self.pool = layout, summands, kind, pool
        self.directions, self._samples = int(summands[-1, 0]) + 1, samples
        self._hands = hands_of(kind, summands)
        self.sums = self._of_bands = new_sums(bands, layout, len(summands), samples, self._hands)
        self._fixed_curvature: F64 | None = None  # that of phases, which depends on the sums alone
        shape = (2, bands, self.directions, layout.stations, 2, 2)
        points, slopes = np.empty(shape, complex)
        self._last = solve.Evaluated(points, slopes, np.full(bands, np.nan))

    def clear(self, bands: int | None = None) -> None:
        """Forget the data accumulated so far. One band alone may then take the samples of all."""
        self.sums = sums = self._of_bands
        self._sums_change()
        if bands == 1 and len(sums.seen) > 1 and self._samples and sums.factor.size:
            samples = len(sums.seen) * self._samples
            self.sums = new_sums(1, self.layout, len(self.summands), samples, self._hands)
            return
        # The factor counts only as far as it is filled.
        arrays = [array[:bands] for array in sums if array is not sums.factor]
        if sum(array.nbytes for array in arrays) < _LEAST_SHARED_BYTES:
            for array in arrays:
                array.fill(0)
        else:
            parts = [part for array in arrays for part in np.array_split(array, self.pool.threads)]
            self.pool.map(lambda part: part.fill(0), parts)

    def _sums_change(self) -> None:
        """Forget what was worked out from them."""
        self._fixed_curvature, self._last.cost[:] = None, np.nan

    def measure_noise(self, batch: Batch, edges: Int, jones: C128) -> Noise:
        """The noise in a mini-batch; `edges` (band + 1,) are the bands' channels in it."""
        model, size = (
            (self.summands, self._hands, planes_of(jones, self.pool)),
            self.directions * self.kind.size,
        )
        return sampling.measure(batch, *model, self.layout.stations, edges, size, self.pool)

    def accumulate(
        self,
        batch: Batch,
        edges: Int,
        jones: C128,
        precision: F64,
        station_weight: F64,
        factor: F64,
    ) -> None:
        """Add a mini-batch, with robust weights fixed at `jones`.

        `precision` (band, 4) is 1 / (ν σ²), `station_weight` (band, station) scales it, and
        `factor` (band,) scales the curvature.
        """
        self._sums_change()
        planes, stations = planes_of(jones, self.pool), self.layout.stations
        scales = np.column_stack([precision, factor]).astype(np.float32)
        repeated = np.take(
            station_weight.astype(np.float32), np.arange(planes.shape[-1]), 1, mode="wrap"
        )
        if room := self.sums.factor.shape[2] * GROUP:
            self.sums.filled[: len(jones)] += np.diff(edges) * len(batch.data)
            if self.sums.filled.max() > room:  # The kernels check no bounds.
                raise ValueError(f"A band has more than the {room} samples that were announced.")
        given = (
            batch,
            self.sums,
            self.summands,
            self._hands,
            planes,
            stations,
            edges,
            scales,
            repeated,
        )
        self.pool.share(
            partial(student.accumulate_batch, *given), self.layout.stride, self.layout.vectors
        )

    def minimise(
        self,
        start: C128,
        steps: int,
        history: int,
        tolerance: float,
        rho: F64 | None = None,
        prox_target: C128 | None = None,
        enough: F64 | None = None,
    ) -> Minimum:
        """Lower cost + ρ/2 ‖J − prox_target‖² by LBFGS from `start`, with ρ (band, direction).

        A band goes no further once its cost is below `enough` (band,).
        """
        enough = np.full(len(start), -np.inf) if enough is None else np.array(enough, float)
        start, jones = as_argument(start, complex), np.empty(start.shape, complex)
        rho = np.zeros(jones.shape[:2]) if rho is None else rho
        prox_target = start if prox_target is None else prox_target
        curvature, costs = np.zeros(jones.shape[:4]), np.zeros((len(jones), 2))
        falls = (BAND_SOLVE.least_fall, BAND_SOLVE.least_fall_with_penalty)
        limits = solve.Limits(steps, float(tolerance), *falls, BAND_SOLVE.refresh_steps)
        if self._fixed_curvature is not None and len(self._fixed_curvature) == len(jones):
            curvature, limits = self._fixed_curvature.copy(), limits._replace(refresh_steps=0)
        size = self.directions * self.layout.stations * self.kind.size
        block = 4 if self.kind.full else 1
        equations = (self.sums, self.summands, self._hands, self.kind)
        given = (*equations, start, jones, prox_target, rho, enough, self._last)

        def share(queue: Int) -> None:
            state = lbfgs.new_state(np.zeros(size), history)
            blocks = np.zeros((size // block, block, block))
            solve.solve_bands(*given, limits, state, blocks, curvature, costs, queue)

        self.pool.share(share, 0, len(jones))
        if self.kind.phase_only and self._hands:
            self._fixed_curvature = curvature
        return Minimum(jones, curvature, costs[:, 0], costs[:, 1])

    def cost(self, jones: C128) -> F64:
        """Each band's cost, (band,), counted from that of zero gains."""
        return self._evaluate(jones)[:, 0]

    def gradient(self, jones: C128) -> C128:
        """The gradient of each band's cost."""
        self._evaluate(jones, slopes := np.empty(jones.shape, complex))
        return slopes

    def hessian_times(self, jones: C128, change: C128) -> C128:
        """The Hessian at `jones` applied to `change`, by a central difference of gradients."""
        result, step = np.empty(jones.shape, complex), BAND_SOLVE.difference_step
        given = (
            self.sums,
            self.summands,
            self._hands,
            as_argument(jones, complex),
            as_argument(change, complex),
            step,
            result,
        )
        self.pool.share(partial(normal_equations.hessian_products, *given), 0, len(jones))
        return result

    def common_gain(self, jones: C128) -> F64:
        """The factor on all of a band's gains that lowers its cost most, (band, 1, 1, 1, 1).

        The cost is a s² + b s in the factor's square s, so at 1 it is a + b and its slope 2a + b.
        """
        cost, outwards = self._evaluate(jones).T
        slope = outwards / 2
        a = slope - cost
        squared = np.maximum(1 - slope / np.where(a > 0, 2 * a, np.inf), 0)
        return np.asarray(np.sqrt(squared).reshape(-1, 1, 1, 1, 1))

    def _evaluate(self, jones: C128, slopes: C128 = _NO_SLOPES) -> F64:
        """(band, 2) the cost and Re⟨J, gradient⟩. Any `slopes` are filled with the gradient."""
        costs = np.empty((len(jones), 2))
        given = (self.sums, self.summands, self._hands, as_argument(jones, complex), slopes, costs)
        self.pool.share(partial(normal_equations.gradients, *given), 0, len(jones))
        return costs

    def scatter(self, jones: C128, modes: F64, weight: F64) -> F64:
        """The variance of the baselines' gradients over their curvature, (mode + 1, direction).

        `modes` (band, mode) are orthonormal, and `weight` (band,) is each band's curvature.
        The last row is the sum over all other modes. Whatever a baseline's errors share in time
        and frequency, such as unmodelled sky, shows here as it does in the solutions.
        """
        inverse = np.where(weight > 0, weight.mean() / np.where(weight > 0, weight, 1), 0)
        table = np.column_stack([modes * np.sqrt(inverse)[:, None], inverse])
        used = np.array([1.0, 1, 1, 1] if self.kind.full else [1.0, 0, 0, 1])
        powers = np.zeros((self.layout.vectors, table.shape[1] + 1, len(self.summands)))
        given = (
            self.sums,
            self.summands,
            self._hands,
            planes_of(jones, self.pool),
            self.layout.stations,
            table,
            used,
            powers,
        )
        self.pool.share(
            partial(normal_equations.score_power, *given), self.layout.stride, self.layout.vectors
        )
        power = powers.sum(0) @ (self.summands[:, :1] == np.arange(self.directions))
        power[-2] = np.maximum(power[-2] - power[:-2].sum(0), 0)
        each = 2 * power[-1] / max(1, np.count_nonzero(weight))
        return np.asarray(power[:-1] / np.where(each > 0, each, np.inf))

    def coverage(self, bands: int) -> tuple[F64, F64]:
        """The visibilities and the baselines with data that each station has: (band, station)."""
        seen = self.sums.seen[:bands]
        return self.layout.by_station(seen), self.layout.by_station(seen > 0)

    def eigenvector_phases(self, bands: int) -> C128:
        """Unitary gains for the first `bands`, each direction fitted as if it were the only one."""
        diagonal = (self.summands[:, 1] == self.summands[:, 2])[:, None]
        of_direction = (self.summands[:, :1] == np.arange(self.directions)) & diagonal
        pairs = np.einsum("bvtel,tk->bkvle", linear_of(self.sums, bands), of_direction)
        used = self.sums.seen[:bands].any(0)
        p, q = (end[used] for end in self.layout.ends())
        pairs = np.nan_to_num(pairs[:, :, used]).reshape(bands, self.directions, -1, 2, 2)
        return eigenvectors.phases(pairs, p, q, self.layout.stations, self.kind)

    def amplitude(self) -> float:
        """The size of gain that the data call for, from a band accumulated at zero gains."""
        curvature = diagonal_of(self.sums, 0)
        brightest = int(curvature.sum((0, 2)).argmax())
        size = np.sqrt((np.abs(linear_of(self.sums, 1)[0, :, brightest]) ** 2).sum(1) / 2)
        known = curvature[:, brightest] > 0
        ratios = size[known] / curvature[:, brightest][known]
        return float(np.sqrt(np.median(ratios))) if ratios.any() else 1.0
