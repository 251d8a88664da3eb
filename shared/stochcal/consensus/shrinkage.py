"""Deciding from the data how much of the bands' residual from a smooth model is real.

The residual is split into modes across the bands: its mean, its slope and so on, and the
rest. Each mode is kept as far as its power exceeds that of the noise in it, as in James-Stein
shrinkage. The result is the smooth model when that fits, the bands' own solutions when it does
not, and in expectation never worse than those.

Gains and their differences are (band, direction, station, 2, 2).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from stochcal.arrays import C128, F64
from stochcal.config.tuning import SHRINKAGE
from stochcal.consensus import band_modes
from stochcal.util.complex_arrays import reals
from stochcal.util.thread_pool import Pool


@dataclass(frozen=True)
class Modes:
    """Polynomials across bands that are orthonormal under the bands' weights."""

    matrix: F64  # (band, mode), with orthonormal columns
    root: F64  # (band,) the root of each band's weight

    @classmethod
    def over(cls, freq_hz: F64, weight: F64) -> Self:
        """The modes of bands at `freq_hz`, at least one of which has weight."""
        used = freq_hz[weight > 0]
        x = (2 * freq_hz - used.min() - used.max()) / max(float(np.ptp(used)), 1.0)
        root = np.sqrt(weight / weight.max())
        powers = np.polynomial.legendre.legvander(x, min(SHRINKAGE.most_modes, len(used)) - 1)
        return cls(np.linalg.qr(powers * root[:, None])[0] * (weight > 0)[:, None], root)

    @property
    def sizes(self) -> F64:
        """How many modes each row of `power` stands for: ones, then the number of the rest."""
        count = self.matrix.shape[1]
        return np.append(np.ones(count), np.count_nonzero(self.root) - count)

    def power(self, residual: C128, hessian_product: C128, pool: Pool) -> F64:
        """Dᴴ H D of each mode and of the rest, (mode + 1, direction), from D and H D."""
        of_d, of_h = self._tables
        each = band_modes.mode_products(pool, residual, of_d, hessian_product, of_h)
        each[-1] -= each[:-1].sum(0)
        return np.asarray(np.maximum(each, 0))

    def keep(self, residual: C128, fractions: F64, pool: Pool) -> C128:
        """The residual with each mode and the rest scaled by (mode + 1, direction)."""
        return band_modes.scaled_modes(pool, residual, *self._tables, fractions)

    @cached_property
    def _tables(self) -> tuple[F64, F64]:
        """(band, mode) the matrix times the root of the weight, and over it."""
        inverse = np.where(self.root > 0, 1 / np.where(self.root > 0, self.root, 1), 0)
        return self.matrix * self.root[:, None], self.matrix * inverse[:, None]


def fractions(power: F64, noise: F64) -> F64:
    """How much of each mode to keep: 1 − caution · noise / power, and at least nothing."""
    return np.asarray(
        np.clip(1 - SHRINKAGE.caution * noise / np.where(power > 0, power, 1e-300), 0, 1)
    )


def mode_noise(scatter: F64, thermal: F64, fitted_share: F64, unknowns: F64, signal: F64) -> F64:
    """The power that noise puts in each mode and in the rest, (mode + 1, direction).

    `scatter` is the variance of the baselines' gradients for one parameter, which includes
    unmodelled sky, and `thermal` the least that it can be. The others are (direction,): the share
    of the scatter that the fit itself took out, the parameters of a band, and the model's power.
    """
    unbiased = scatter / np.maximum(1 - fitted_share, SHRINKAGE.least_free_share)
    noise = np.maximum(unbiased, thermal) * unknowns
    # The model is a product of gains, so in a faint band their errors multiply too.
    faintness = noise.sum(0) / np.maximum(signal, np.maximum(noise.sum(0), 1e-300))
    return np.asarray(noise * (1 + faintness))


def mean_over_bands(jones: C128, curvature: F64) -> C128:
    """Each gain's mean, repeated for every band; `curvature` (..., receptor) weights its rows."""
    total = curvature.sum(0)
    summed = np.einsum("b...,b...x->...x", curvature, reals(jones, 4))
    mean = summed / np.where(total > 0, total, 1)[..., None]
    return np.broadcast_to(np.ascontiguousarray(mean).view(complex), jones.shape)
