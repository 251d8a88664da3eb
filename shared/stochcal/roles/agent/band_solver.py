"""Solving each band of a window alone, which is where an interval starts.

The method is iteratively reweighted least squares (IRLS). The first mini-batch is solved to
convergence: estimate the noise, accumulate normal equations under fixed robust weights, minimise,
repeat. The other mini-batches are then added one by one, with a few LBFGS steps after each.
Further epochs follow only while the gains still move.

Gains are (band, direction, station, 2, 2). Gains of one band stand for all bands together.
"""

from dataclasses import dataclass

import numpy as np

from stochcal.arrays import C64, C128, F64, Bool
from stochcal.config import Settings
from stochcal.config.tuning import BAND_SOLVE
from stochcal.jones import gains
from stochcal.jones.correct import good_rows
from stochcal.jones.noise import robust_moments
from stochcal.jones.problem import Minimum, Problem
from stochcal.visibilities.batches import BatchLoader

_ROUNDING = 1e-8  # of a cost that float64 adds up from float32 terms


@dataclass(frozen=True)
class BandFit:
    """The bands' own solutions, with what is needed to judge other gains against them."""

    jones: C128
    curvature: F64  # (band, direction, station, receptor); zero where the data do not suffice
    cost: F64  # (band,)
    curvature_factor: F64  # (band,) of the normal equations, over that of fixed robust weights
    stalled: Bool  # (band,) still far off when the passes ran out
    ran_away: Bool  # (band,) the fit leaves far more power than it found, and has no curvature


class BandSolver:
    """Owns a window's normal equations, which only `first_guess` and `solve` change."""

    def __init__(self, loader: BatchLoader, problem: Problem, settings: Settings) -> None:
        self.loader, self.problem, self.settings = loader, problem, settings
        bands = len(loader.bands.freq_hz)
        self.shape = (bands, problem.directions, problem.layout.stations, 2, 2)
        self.passes = 0  # mini-batches accumulated in this interval
        self._parameters = problem.directions * problem.layout.stations * problem.kind.size
        self._true_curvature = robust_moments(settings.nu)[0]
        self._variance: F64 = np.full((bands, 4), np.nan)
        self._misfit = self._variance.copy()  # σ² of the worst station
        self._sparse: Bool = np.zeros(bands, bool)  # few baselines to a station
        self._far: Bool = np.ones(bands, bool)  # whether the residual is misfit and not noise
        self._power_left: F64 = np.zeros(bands)  # of the data's, as it was last seen
        self._first_batch, self._tolerance = 0, BAND_SOLVE.loose_tolerance

    def first_guess(self, seed: C64) -> C128:
        """Begin an interval from the last good gains; with none, from all bands solved as one."""
        self.passes, self._first_batch, self._tolerance = 0, 0, BAND_SOLVE.loose_tolerance
        if good_rows(seed).any():
            return gains.nearest(self.problem.kind, gains.fill_gaps(seed))
        return np.repeat(self._cold_start(), len(seed), axis=0)

    def solve(self, seed: C64) -> BandFit:
        """Solve the interval, given the last good gains."""
        start = self.first_guess(seed)
        crowded = self.problem.directions >= BAND_SOLVE.many_directions and len(seed) > 1
        common = self._as_one_band(start) if crowded and good_rows(seed).any() else None
        best = self._irls(start, common)
        if self.loader.batches > 1:
            for epoch in range(self.settings.rounds * self.settings.epochs):
                if epoch:
                    self._accumulate_first(best.jones)
                weighted_at, best = best.jones, self._add_other_batches(best.jones)
                if not self._weights_are_stale(best, weighted_at):
                    break
        ran_away = self._power_left > BAND_SOLVE.most_power_left
        curvature = best.curvature * self._solvable(best) * ~ran_away[:, None, None, None]
        factor = self._curvature_factor()
        return BandFit(best.jones, curvature, best.cost, factor, self._far.copy(), ran_away)

    def count_pass(self) -> None:
        """Count one more pass over a mini-batch."""
        self.passes += 1

    def minimise(
        self,
        start: C128,
        steps: int,
        rho: F64 | None = None,
        prox_target: C128 | None = None,
        enough: F64 | None = None,
    ) -> Minimum:
        """Lower cost + ρ/2 ‖J − prox_target‖² on the normal equations; ρ is (band, direction)."""
        history, tolerance = self.settings.lbfgs_history, self._least_gain()
        return self.problem.minimise(start, steps, history, tolerance, rho, prox_target, enough)

    def equivalent(self, fit: BandFit, start: C128) -> C128:
        """Solutions as good as those of `fit`, found from `start` in the bands that have one.

        Directions that a narrow band can hardly tell apart leave long valleys in the cost. This
        finds the point in them that is near a consensus.
        """
        steps = BAND_SOLVE.converging_steps * self.settings.lbfgs_steps
        enough = fit.cost + BAND_SOLVE.enough_cost * self._parameters
        other = self.minimise(start, steps, enough=enough)
        margin = BAND_SOLVE.equal_cost * self._parameters + _ROUNDING * np.abs(fit.cost)
        as_good = other.cost < fit.cost + margin
        return np.where(as_good[:, None, None, None, None], other.jones, fit.jones)

    def excess_cost(self, fit: BandFit, jones: C128) -> float:
        """By how much, beyond rounding, `jones` fit the data worse than `fit` does."""
        return float((self.problem.cost(jones) - fit.cost - _ROUNDING * np.abs(fit.cost)).sum())

    def _cold_start(self) -> C128:
        jones = np.zeros((1, *self.shape[1:]), complex)
        self._find_data(jones)
        jones += self.problem.amplitude() * np.eye(2)
        jones = gains.nearest(self.problem.kind, jones)
        self._find_data(jones)
        steps = BAND_SOLVE.converging_steps * self.settings.lbfgs_steps
        jones = self.minimise(self._better_start(jones), steps).jones
        # All bands together tell close directions apart best, but only at the end of a long valley.
        self._far[:] = False
        self._accumulate_first(jones)
        steps = BAND_SOLVE.cold_start_steps * self.settings.lbfgs_steps
        tolerance = BAND_SOLVE.tight_tolerance * self._parameters
        return self.problem.minimise(jones, steps, self.settings.lbfgs_history, tolerance).jones

    def _as_one_band(self, jones: C128) -> C128:
        """The gains that fit all bands together, found from the mean of `jones`."""
        mean = gains.nearest(self.problem.kind, jones.mean(0, keepdims=True))
        self._find_data(mean)
        return self.minimise(mean, BAND_SOLVE.converging_steps * self.settings.lbfgs_steps).jones

    def _find_data(self, jones: C128) -> None:
        """Accumulate the first mini-batch that has any data, as for gains that are far off."""
        self._far[:] = True
        self._sparse[:] = self.problem.layout.stations - 1 < BAND_SOLVE.sparse_baselines
        self._accumulate_first(jones)
        while np.isnan(self._variance).all() and self._first_batch + 1 < self.loader.batches:
            self._first_batch += 1
            self._accumulate_first(jones)

    def _irls(self, jones: C128, common: C128 | None) -> Minimum:
        """Solve the first mini-batch, from `jones` or, in bands that it fits better, `common`.

        A narrow band hardly tells close directions apart, so it keeps its start's errors among
        them. They would take ADMM many steps to remove.
        """
        self._find_data(jones)
        if common is not None:
            repeated = np.repeat(common, len(jones), axis=0)
            better = self.problem.cost(repeated) < self.problem.cost(jones)
            jones = np.where(better[:, None, None, None, None], repeated, jones)
        best = self._converge(self._better_start(jones))
        least_misfit, near_passes = self._misfit.copy(), 0
        for _ in range(BAND_SOLVE.most_passes - 1):
            self._far[:] = False
            self._accumulate_first(best.jones, least_misfit)
            least_misfit = np.fmin(least_misfit, self._misfit)
            best = self._converge(best.jones)
            if self._far.any():
                continue
            # Residuals far from Gaussian let the cost creep on for ever, to no purpose.
            near_passes += 1
            haste = BAND_SOLVE.impatience ** max(0, near_passes - BAND_SOLVE.patient_passes)
            if best.decrease.max() < BAND_SOLVE.settled_decrease * self._parameters * haste:
                break
        return best

    def _better_start(self, jones: C128) -> C128:
        """In bands with few baselines to a station, try a start from eigenvectors as well."""
        baselines = self.problem.coverage(len(jones))[1]
        usual = baselines.sum(1) / np.maximum(np.count_nonzero(baselines, axis=1), 1)
        sparse = (usual > 0) & (usual < BAND_SOLVE.sparse_baselines)
        if not sparse.any():
            return jones
        if (sparse & ~self._sparse[: len(jones)]).any():
            self._sparse[: len(jones)] = sparse
            self._accumulate_first(jones)
        sizes = np.sqrt(np.median((np.abs(jones) ** 2).sum((3, 4)), axis=2) / 2)
        start = self.problem.eigenvector_phases(len(jones)) * sizes[..., None, None, None]
        start = gains.nearest(self.problem.kind, start * self.problem.common_gain(start))
        steps = BAND_SOLVE.converging_steps * self.settings.lbfgs_steps
        own, other = self.minimise(jones, steps), self.minimise(start, steps)
        better = sparse & (other.cost < own.cost - self._least_gain())
        return np.where(better[:, None, None, None, None], start, jones)

    def _inflation(self) -> F64:
        """The factor (band,) on σ² while a band is far off."""
        return np.where(self._sparse, BAND_SOLVE.sparse_inflation, BAND_SOLVE.scale_inflation)

    def _least_gain(self) -> float:
        """The fall in cost that is worth a step. A sparse band's wider scale shrinks its cost."""
        widest = self._inflation().max(where=self._far, initial=BAND_SOLVE.scale_inflation)
        return float(self._tolerance * self._parameters * BAND_SOLVE.scale_inflation / widest)

    def _converge(self, jones: C128) -> Minimum:
        best = self.minimise(jones, BAND_SOLVE.converging_steps * self.settings.lbfgs_steps)
        # In a flat valley a bright band has more to find, and a faint one only noise.
        signal = float(np.abs(np.nan_to_num(best.cost)).mean()) / self._parameters
        tolerance = BAND_SOLVE.loose_tolerance / max(1, signal / BAND_SOLVE.bright_cost)
        self._tolerance = max(BAND_SOLVE.tight_tolerance, tolerance)
        return best

    def _add_other_batches(self, jones: C128) -> Minimum:
        for batch in range(self._first_batch + 1, self.loader.batches):
            self._accumulate(batch, jones)
            if batch + 1 < self.loader.batches:
                jones = self.minimise(jones, self.settings.lbfgs_steps).jones
        return self._converge(jones)

    def _accumulate_first(self, jones: C128, before: F64 | None = None) -> None:
        self.problem.clear(len(jones))
        self._variance[:] = self._misfit[:] = np.nan
        self._power_left[:] = 0
        self._accumulate(self._first_batch, jones, before)

    def _accumulate(self, batch: int, jones: C128, before: F64 | None = None) -> None:
        """Add a mini-batch to the normal equations, under the σ of the first that had data.

        Far off, the residual is misfit and not noise. A wide scale then gives nearly a
        least-squares step; a tight one would take the slowest part of the misfit for outliers.
        A band is far off while its worst station's σ² falls well below the least it was `before`.
        With few baselines, a station that is weighted down lets go of its neighbours as well, so
        the whole band takes the scale of the worst.
        """
        bands = len(jones)
        variance, misfit, far = self._variance[:bands], self._misfit[:bands], self._far[:bands]
        sparse = self._sparse[:bands, None]
        for packed, band_edges in self.loader.read(batch):
            edges = band_edges if bands > 1 else band_edges[[0, -1]]
            noise = self.problem.measure_noise(packed, edges, jones)
            variance[:] = np.where(np.isnan(variance), noise.variance, variance)
            misfit[:] = np.where(np.isnan(misfit), noise.worst_variance, misfit)
            np.copyto(self._power_left[:bands], noise.power_left, where=noise.power_left > 0)
            if before is not None:
                far |= (misfit * BAND_SOLVE.falling_variance < before[:bands]).any(1)
            wide = np.where(sparse, misfit, variance) * self._inflation()[:bands, None]
            scale = np.where(far[:, None], wide, variance)
            weight = np.where(far[:, None] & sparse, 1, noise.station_weight)
            precision = np.nan_to_num(1 / (self.settings.nu * scale))
            factor = self._curvature_factor()[:bands]
            self.problem.accumulate(packed, edges, jones, precision, weight, factor)
        self.count_pass()

    def _curvature_factor(self) -> F64:
        """Near the end, the cost's true curvature makes a Newton step, given enough data."""
        slots = len(self.loader.slots) // self.loader.batches
        samples = slots * self.settings.band_channels * self.problem.layout.stations
        stable = samples > BAND_SOLVE.newton_samples * len(self.problem.summands)
        newton = min(1.0, self._true_curvature + BAND_SOLVE.newton_margin) if stable else 1.0
        return np.where(self._far, 1.0, newton)

    def _weights_are_stale(self, best: Minimum, weighted_at: C128) -> bool:
        """Whether the robust weights at `best` would differ from those found at `weighted_at`."""
        moved = (np.abs(best.jones - weighted_at) ** 2).sum((3, 4)) * best.curvature.mean(3)
        usual_weight = 2 / (self.settings.nu + 1)
        return bool(
            (moved.sum((1, 2)) > BAND_SOLVE.still_move * self._values() * usual_weight).any()
        )

    def _values(self) -> F64:
        """The real values in each band's normal equations, (band,)."""
        visibilities = self.problem.sums.seen.sum((1, 2), dtype=float)
        return np.asarray(2 * len(self.loader.model.products) * visibilities)

    def _solvable(self, best: Minimum) -> Bool:
        """Which stations (band, 1, station, 1) have the data to be determined."""
        visibilities, baselines = self.problem.coverage(len(best.jones))
        values = 2 * len(self.loader.model.products) * visibilities
        needed = BAND_SOLVE.values_per_unknown * self.problem.directions * self.problem.kind.size
        enough = (baselines >= BAND_SOLVE.least_baselines) & (values >= needed)
        finite = np.asarray(np.isfinite(best.jones).all((1, 2, 3, 4)))
        return np.asarray(enough & finite[:, None])[:, None, :, None]
