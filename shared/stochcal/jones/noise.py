"""The noise scale σ and the stations' weights, from a sample of residuals."""

from dataclasses import dataclass
from functools import cache
from statistics import NormalDist

import numpy as np

from stochcal.arrays import F32, F64, Int
from stochcal.config.tuning import NOISE


@dataclass(frozen=True)
class Noise:
    """How large the weighted residuals are."""

    variance: F64  # (band, 4) σ² of each correlation; NaN for a band without data
    worst_variance: F64  # (band, 4) the same, or more if one station's residuals are outsize
    station_weight: F64  # (band, station) 1, or less by as much as its residuals are too large
    power_left: F64  # (band,) the residuals' power, outliers included, over the data's


def variance(squares: F32, counts: Int, data_power: F64, fitted: F64, exact: F64) -> F64:
    """σ² (band, 4) from a quantile of w r², which outliers hardly move. NaN without data.

    `squares` (band, 4, room) holds `counts` (band, 4) values of w r² for each correlation, and
    infinity in the rest of the room. The others are (band,): the typical w data², the ratio of
    parameters to values, and the share of the residuals that the gains could make zero at will.

    A median would follow those zeros down, until all other data looked like outliers. So the
    quantile is the middle of the remaining residuals, as in least-quantile regression.
    """
    share = np.clip(np.maximum(exact, fitted), 0, NOISE.most_fitted_share)
    level = (1 + share) / 2
    normal = np.array([NormalDist().inv_cdf((1 + share) / 2) ** 2 for share in level])
    expected = normal * (1 - np.minimum(fitted, NOISE.most_fitted_share))
    each = np.where(counts > 0, quantile(squares, counts, level[:, None]), 0) / expected[:, None]
    largest = each.max(1)
    floor = np.maximum(NOISE.least_variance_share * largest, NOISE.rounding_power * data_power)
    result = np.maximum(np.where(counts > 0, each, largest[:, None]), floor[:, None])
    return np.where(counts.any(1, keepdims=True) & (result > 0), result, np.nan)


def exact_share(stations: F64, visibilities: F64) -> F64:
    """The share of a band's residuals that one gain for each station can make zero.

    Errors of the model and of the instrument last through a baseline's samples, so baselines
    count and not samples: 2 N − 1 real unknowns against two values on each.
    """
    baselines = np.minimum(stations * (stations - 1) / 2, visibilities)
    return np.asarray((2 * stations - 1) / np.maximum(2 * baselines, 1))


def station_weights(log_power: F64, counts: F64) -> F64:
    """A factor (band, station) on the precision of stations whose residuals are outsize.

    `log_power` is Σ log w |r|² over `counts` visibilities of each station. To the cost, all the
    data of a station whose gain is far off look like outliers, and it would creep back by one σ a
    pass. A scale of its own brings it back at once.
    """
    means = np.where(counts > 0, log_power / np.maximum(counts, 1), np.inf)
    middle = quantile(means, (counts > 0).sum(1), 0.5)[:, None]
    above = np.where(counts > 0, means - np.where(np.isfinite(middle), middle, 0), 0)
    return np.asarray(np.minimum(1, NOISE.outlier_station * np.exp(-above)))


def worst_variance(variance: F64, log_power: F64, counts: F64) -> F64:
    """σ² (band, 4), raised until no station's residuals are outsize. See `station_weights`."""
    means = np.where(counts > 0, log_power / np.maximum(counts, 1), -np.inf)
    allowed = NOISE.outlier_station * 2 * variance.sum(1)  # a value has two parts
    return np.asarray(variance * np.maximum(1, np.exp(means.max(1)) / allowed)[:, None])


@cache
def robust_moments(nu: float) -> tuple[float, float]:
    """The cost's curvature, and its gradient's variance, each over the mean robust weight u.

    These are expectations over Gaussian residuals r of unit variance, with u = 2 / (ν + r²). By
    Stein's lemma the curvature E[d(u r)/dr] equals E[u r²].
    """
    r = np.linspace(-9, 9, 361)  # For a smooth integrand, a plain sum is exact to rounding.
    chance = np.exp(-(r**2) / 2)
    u = 2 / (nu + r**2)
    mean = chance @ u
    return float(chance @ (u * r**2) / mean), float(chance @ (u * r) ** 2 / mean)


def quantile(values: F32 | F64, counts: Int, level: F64 | float) -> F64:
    """A quantile along the last axis, of the `counts` values that are not infinite."""
    place = np.minimum((counts * level).astype(int), values.shape[-1] - 1)
    return np.take_along_axis(np.sort(values), place[..., None], -1)[..., 0].astype(float)
