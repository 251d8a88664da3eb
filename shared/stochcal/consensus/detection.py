"""Telling gains that the data determine from a fit to noise.

Arrays start with the axes (band, direction), then station where they have it. Powers are in cost
units: a squared gain times its curvature.
"""

import numpy as np

from stochcal.arrays import F64, Bool
from stochcal.config.tuning import DETECTION
from stochcal.jones.noise import quantile


def parameter_noise(thermal: float, freedom: F64) -> F64:
    """The noise power in one parameter, (direction,), once consensus has left a share `freedom`."""
    return thermal * (freedom + DETECTION.least_freedom)


def least_signal(noise: F64, unknowns: F64) -> F64:
    """The power (direction,) that a fit of so many `unknowns` to noise alone does not reach."""
    chance = 1 + DETECTION.chance_sigmas / np.sqrt(np.maximum(unknowns, 1))
    return np.asarray(DETECTION.threshold * chance * noise * unknowns)


def confirmed(found: Bool, least: F64, explained: F64) -> Bool:
    """Those of the directions `found` whose band's cost falls as it would for a real source.

    `explained` (band,) is twice the fall in cost that they bring about together. A model's power
    overrates a fit to noise that puts all of it in one station, and directions that cancel.
    """
    needed = np.where(found, least, np.inf).min(1)
    return np.asarray(found & (explained > needed)[:, None])


def dead_stations(power: F64, curvature: F64, noise: F64, parameters: int) -> Bool:
    """The stations whose gain is both lost in noise and far below the others'.

    `power` is the squared gain, and `curvature` is zero for a station without data. `noise`
    (direction,) is that in each of a gain's `parameters`.
    """
    present = np.maximum((curvature > 0).sum(2, keepdims=True), 1)
    usual = (power * (curvature > 0)).sum(2, keepdims=True) / present
    lost = curvature * power < (2 * parameters + DETECTION.station_margin) * noise[:, None]
    return np.asarray(lost & (power < DETECTION.dead_station_power * usual))


def outsize_gains(power: F64, good: Bool) -> Bool:
    """The gains that are far above both the other stations' and their own in the other bands.

    `power` is the squared gain, and counts where it is `good`. Flags and outliers leave valleys in
    the cost, along which a few stations' gains grow without bound while the others' shrink. The
    data then fit as well as before, and only the baselines between those few are wrong.
    """
    known = np.where(good, power, np.inf)
    by_band, by_station = (
        quantile(np.moveaxis(known, axis, -1), good.sum(axis), 0.5) for axis in (2, 0)
    )
    usual = np.maximum(by_band[..., None], by_station)
    return np.asarray(good & (power > DETECTION.outsize_power * usual))
