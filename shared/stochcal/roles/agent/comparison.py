"""Measuring the bands' own solutions against a smooth model. Nothing here changes any state.

Gains are (band, direction, station, 2, 2), and powers are in cost units.
"""

from dataclasses import dataclass

import numpy as np

from stochcal.arrays import C128, F64, Bool, Int
from stochcal.consensus import all_bands, shrinkage
from stochcal.jones import gains, gauge
from stochcal.jones.noise import robust_moments
from stochcal.roles.agent.band_solver import BandFit, BandSolver
from stochcal.util.complex_arrays import masked, power, times_real


@dataclass(frozen=True)
class Residual:
    """Gains split into a model and what is left."""

    model: C128
    values: C128  # D, the gains less the model
    power: F64  # (mode + 1, direction) Dᴴ H D of each mode, and of the rest


class OwnSolutions:
    """A `BandFit` in which some gain is solvable, with the noise in each of its modes."""

    def __init__(self, solver: BandSolver, fit: BandFit, ambiguity: Int) -> None:
        self._solver, self._fit, self._ambiguity = solver, fit, ambiguity
        self._kind = solver.problem.kind
        self.rows: Bool = (fit.curvature > 0)[..., None]  # (..., receptor, 1) that are determined
        self.solvable: Bool = np.asarray(self.rows.any((3, 4)))  # (band, direction, station)
        self.curvature: F64 = fit.curvature.mean(3)
        self.stalled: Bool = self.solvable & fit.stalled[:, None, None]
        self.weight: F64 = self.curvature.mean(2)  # (band, direction)
        self.jones: C128 = masked(fit.jones, self.rows)
        self._power: F64 = power(self.jones, 2)

        totals = self.weight.sum(0)
        band_weight = (self.weight / np.where(totals > 0, totals, 1)).sum(1)
        self.modes = shrinkage.Modes.over(solver.loader.bands.freq_hz, band_weight)
        stations = self.solvable.sum(2)[band_weight > 0].mean(0)
        self.unknowns: F64 = stations * self._kind.size  # (direction,) in one band

        # The equations have `factor` times the curvature of fixed weights, and the cost less.
        true_curvature, gradient_variance = robust_moments(solver.settings.nu)
        factor = fit.curvature_factor[band_weight > 0].mean()
        stretch = (factor / true_curvature) ** 2
        self.thermal = float(gradient_variance / factor * stretch)  # in one parameter
        scatter = solver.problem.scatter(self.filled(self.jones), self.modes.matrix, band_weight)
        self.noise: F64 = shrinkage.mode_noise(
            scatter=scatter * stretch,
            thermal=self.thermal * self.modes.sizes[:, None],
            fitted_share=self._kind.size / self._kind.values / np.maximum((stations - 1) / 2, 0.5),
            unknowns=self.unknowns,
            signal=self.signal(self.jones).sum(0),
        )

    def filled(self, jones: C128) -> C128:
        """`jones`, with finite stand-ins for the rows that the data do not determine."""
        if self.rows.all():
            return jones
        return np.where(self.rows, jones, np.nan_to_num(self._fit.jones, posinf=0, neginf=0))

    def signal(self, jones: C128) -> F64:
        """The power (band, direction) of the model visibilities that `jones` make."""
        each = power(masked(jones, self.rows), 3)
        # The curvature goes as the power of the gains it was found at; a baseline has two ends.
        rescaled = each.sum(2) / np.where(self._power > 0, self._power, np.inf)
        return np.asarray((self.curvature * each).sum(2) * rescaled / 2)

    def in_one_gauge(self) -> C128:
        """The solutions, each band aligned with the last. A missing row is its mean over bands."""
        pool = self._solver.problem.pool
        turns = gauge.chain(self.jones, self._ambiguity, self._overlap)
        jones = all_bands.rotated(pool, self.jones, turns)
        missing = self.solvable[..., None, None] & ~self.rows
        return np.where(missing, self.flat(jones), jones) if missing.any() else jones

    def aligned(self, jones: C128, target: C128) -> C128:
        """`gauge.align`, on the agent's threads."""
        rotation = gauge.procrustes(self._overlap(jones, target), self._ambiguity)
        return all_bands.rotated(self._solver.problem.pool, jones, rotation)

    def flat(self, jones: C128) -> C128:
        """The gains that are constant over the window and nearest to `jones`."""
        mean = shrinkage.mean_over_bands(jones, self._fit.curvature)
        return np.broadcast_to(gains.nearest(self._kind, mean[0]), mean.shape)

    def excess_cost(self, jones: C128) -> float:
        """By how much `jones` fit the data worse than these solutions do."""
        return self._solver.excess_cost(self._fit, self.filled(jones))

    def residual_from(self, model: C128, smooth: Bool) -> Residual:
        """The least residual from `model` of any solutions that are as good as these.

        In the directions (direction,) that are not `smooth`, the model is the flat one instead.
        """
        if not smooth.all():
            model = np.where(smooth[:, None, None, None], model, self.flat(self.in_one_gauge()))
        residual = self.split(self.jones, model)
        if not (smooth & shrinkage.fractions(residual.power, self.noise).any(0)).any():
            return residual
        start = self.filled(np.where(smooth[:, None, None, None], residual.model, self.jones))
        return self.split(self._solver.equivalent(self._fit, start), model)

    def split(self, jones: C128, model: C128) -> Residual:
        """`jones` as `model`, scaled to fit the data, plus a residual in the model's gauge."""
        problem, pool, rows = self._solver.problem, self._solver.problem.pool, self.rows[..., 0]
        overlaps = all_bands.overlaps(pool, jones, rows, model, self.curvature)
        if not self._kind.phase_only:
            # A subband's filter shapes all gains alike, which no polynomial follows.
            model = times_real(model, problem.common_gain(model))
        rotation = gauge.procrustes(overlaps, self._ambiguity)
        own, values = all_bands.rotated_residual(pool, jones, rows, rotation, model)
        curved = problem.hessian_times(own, values)
        return Residual(model, values, self.modes.power(values, curved, pool))

    def _overlap(self, jones: C128, target: C128) -> C128:
        every, alike = np.ones(jones.shape[:4], bool), np.ones(jones.shape[:3])
        return all_bands.overlaps(self._solver.problem.pool, jones, every, target, alike)
