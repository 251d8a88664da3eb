"""Undoing one direction's gains in visibilities, and carrying their weights along."""

from typing import NamedTuple

import numpy as np

from stochcal.arrays import C64, C128, F32, Bool, Int
from stochcal.compiled.kernels import kernel

_SINGULAR = 1e-6  # |det J| / ‖J‖², below which single precision leaves nothing of the inverse
_MOST_LEAKAGE = 0.2  # of a lone receptor; its parallel hand is then off by at most 0.2 |U + iV|


class Inverses(NamedTuple):
    """What corrects for some Jones matrices."""

    matrices: C64  # (band, station, 2, 2), with NaN in a row that is not known
    leaky: Bool  # (band, station) a lone receptor, whose leakage is left in


def good_rows(jones: C64 | C128) -> Bool:
    """Which rows, one for each receptor, of matrices (..., 2, 2) are known: (..., 2)."""
    finite = np.isfinite(jones)
    return np.asarray(finite[..., 0] & finite[..., 1])  # `all` is slow on so short an axis.


def inverses(jones: C64) -> Inverses:
    """J⁻¹ for matrices (band, station, 2, 2), as far as their good rows determine it.

    Where one receptor is bad or has no gain, the other is divided by its own gain.
    """
    known = np.where(good_rows(jones)[..., None], jones, 0).astype(complex)
    a, b, c, d = np.moveaxis(known.reshape(*jones.shape[:-2], 4), -1, 0)
    power = (np.abs(known) ** 2).sum(-1)
    size, zero = power.sum(-1), np.zeros_like(a)
    with np.errstate(all="ignore"):
        determinant = a * d - b * c
        result = np.stack([d, -b, -c, a], -1) / determinant[..., None]
        result[~(np.abs(determinant) > _SINGULAR * size)] = np.nan
        result, leaky = result.reshape(jones.shape), np.zeros(a.shape, bool)
        for row, own, leak, inverse in ((0, a, b, [1 / a, zero]), (1, d, c, [zero, 1 / d])):
            lone = power[..., 1 - row] <= _SINGULAR**2 * size
            lone &= np.abs(leak) < _MOST_LEAKAGE * np.abs(own)
            result[lone, row] = np.stack(inverse, -1)[lone]
            leaky |= lone & (leak != 0)
        matrices = result.astype(np.complex64)
    matrices[~good_rows(matrices)] = np.nan
    return Inverses(matrices, leaky)


@kernel
def correct(
    values: C64,
    weights: F32,
    flags: Bool,
    products: Int,
    station1: Int,
    station2: Int,
    inverse: C64,
    leaky: Bool,
    bands: Int,
    result: C64,
    result_weights: F32,
) -> int:
    """result = J_p⁻¹ V J_q⁻ᴴ, weighted by the inverse of its variance.

    Arrays are (row, channel, correlation), and `weights` may have one channel for all. `inverse`
    and `leaky` are an `Inverses`, and `bands` (channel,) index them. A result that draws on a
    flagged or weightless value has no weight. One that is not finite becomes zero, with no weight.
    Returns how many values have no inverse.
    """
    count, per_channel = len(products), 1 if weights.shape[1] > 1 else 0
    mixing, power = np.zeros((count, count), np.complex128), np.zeros((count, count))
    variance, unknown, lost = np.zeros(count), 0, 0
    for row in range(len(values)):
        p, q = station1[row], station2[row]
        for c in range(len(bands)):
            band = bands[c]
            if c == 0 or band != bands[c - 1]:
                unknown, leaks = 0, int(leaky[band, p]) + int(leaky[band, q])
                for a in range(count):
                    for b in range(count):
                        left = complex(inverse[band, p, products[a] // 2, products[b] // 2])
                        right = complex(inverse[band, q, products[a] % 2, products[b] % 2])
                        mixing[a, b] = z = left * right.conjugate()
                        power[a, b] = z.real**2 + z.imag**2
                    # Leakage that is left in puts Stokes I in a cross-hand, and from both ends
                    # in a parallel hand too.
                    if leaks > (1 if products[a] % 3 == 0 else 0):
                        mixing[a, a], power[a, a] = np.nan, np.nan
                    unknown += 0 if power[a, a] < np.inf else 1
            lost += unknown
            for b in range(count):
                weight = float(weights[row, c * per_channel, b])
                usable = 0 < weight < np.inf and not flags[row, c, b]
                variance[b] = 1 / weight if usable else np.inf
            for a in range(count):
                total, spread = 0j, 0.0
                for b in range(count):
                    if power[a, b] != 0:  # 0 × NaN would spoil the other correlations
                        total += mixing[a, b] * values[row, c, b]
                        spread += power[a, b] * variance[b]
                finite = abs(total.real) + abs(total.imag) < 1e38
                result[row, c, a] = total if finite else 0
                result_weights[row, c, a] = 1 / spread if finite and spread > 1e-38 else 0
    return lost
