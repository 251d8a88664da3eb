"""Marking the solutions of a chain that the data do not determine, or do not bear out."""

from collections import Counter

import numpy as np

from stochcal.arrays import F64, Bool
from stochcal.config.chain_tuning import FIT
from stochcal.config.tuning import DETECTION
from stochcal.consensus import detection
from stochcal.fitting.fit import Fit
from stochcal.fitting.objective import Cost, Objective, across_band
from stochcal.jones.noise import quantile
from stochcal.terms.term import Chain, Term, with_term


def marked(data: Objective, fit: Fit, baselines: F64, products: int) -> tuple[Chain, Counter[str]]:
    """The chain with NaN for each bad value, and counts of why.

    `baselines` (station, station) counts the visibilities, each of which has `products`.
    """
    chain, counts = fit.chain, Counter[str]()
    wanted = [index for index, term in enumerate(chain) if term.solved]
    # Detection is recorded in the fastest of the terms that tell the most directions apart.
    home = max(wanted, key=lambda at: chain[at].values.shape[2::-2])
    # The gradient along a further scalar gain says what leaving each part of the model out costs.
    probe = across_band("scalar", chain[home])
    wide = Cost.least_squares(data, chain, data.noise(chain))
    arrays = data.derivatives((*chain, probe), [*wanted, len(chain)], wide.scale, True)[1]
    slope, power = arrays[len(wanted)][:, 0, :, 0], arrays[-1][:, 0, :, 0]
    freedom = fit.freedom if probe.values.shape[2] > 1 else fit.freedom.sum(keepdims=True)
    noise = wide.noise
    undetected = data.agreed(lost_in_noise(power, slope, freedom, noise))[0] > 0.5

    values = 2 * products * baselines.sum(1)
    unknowns = fit.freedom.sum() / max(1, np.count_nonzero(values))
    few = (np.count_nonzero(baselines, axis=1) < 2) | (values < 2 * unknowns)
    gradients, curvatures = arrays[: len(wanted)], arrays[len(wanted) + 1 : -1]
    for index, gradient, curvature in zip(wanted, gradients, curvatures, strict=True):
        term = chain[index]
        starved = (curvature <= 0) | few
        lost = ~np.isfinite(term.values) | (
            undetected[:, None, :, None] if index == home else False
        )
        if term.type.has_amplitude:  # A channel or a band may run away on its own.
            lost |= refuted(term.values**2 * curvature, term.values * gradient, noise, (3, 4))
            lost |= ran_away(term.values, gradient, curvature) | _outsize(term, starved)
        chain = with_term(
            chain, index, term.with_values(np.where(starved | lost, np.nan, term.values))
        )
        own = np.unique(term.channel_cells)
        empty, failed = starved[:, own].all(3), (lost & ~starved)[:, own].any(3)
        good = ~empty & ~failed
        counts.update(solutions=empty.size, starved=int(empty.sum()), diverged=int(failed.sum()))
        counts.update(undetected=int(failed.sum()), stalled=int(good.sum()) * fit.stalled)
        counts.update(one_receptor=int((good & starved[:, own].any(3)).sum()))
    if (undetected | few | (power <= 0)).all():  # One bad term is enough to spoil every product.
        counts["diverged"] = counts["solutions"] - counts["starved"]
    return chain, counts


def refuted(power: F64, slope: F64, noise: float, axes: tuple[int, ...]) -> Bool:
    """Where, summed over some axes, the data are plainly nearer to nothing than to the model."""
    own, against = power.sum(axes, keepdims=True), slope.sum(axes, keepdims=True)
    return np.asarray(own / 2 - against < -FIT.refuting_sigmas * np.sqrt(noise * own))


def ran_away(values: F64, gradient: F64, curvature: F64) -> Bool:
    """The gains (time, freq, direction, 1, station) that are outsize and fit worse than nothing.

    To the cost, a model far above the data makes outliers, of which each counts about as one
    sample. So a few baselines of one channel are never enough for `refuted`, however wrong.
    """
    known = np.isfinite(values) & (curvature > 0)
    squares, has_data = np.where(known, values**2, 0), known.any(3)
    by_cell = np.moveaxis(np.where(has_data, squares.max(3), np.inf), 1, -1)
    usual = quantile(by_cell, has_data.sum(1), 0.5)[:, None, :, None]
    outsize = squares > DETECTION.outsize_power * usual
    explained = np.where(outsize, squares * curvature / 2 - values * gradient, 0)
    return np.asarray(explained.sum(3, keepdims=True) < 0)


def _outsize(term: Term, starved: Bool) -> Bool:
    """Shaped like `ran_away`: the gains of which a row is one of `detection.outsize_gains`."""
    squares = np.abs(term.type.natural(np.where(starved, np.nan, term.values))) ** 2
    times, cells, stations, directions, elements = squares.shape
    rows = squares.reshape(times, cells, stations, directions, min(elements, 2), -1).sum(-1)
    by_cell = rows.transpose(1, 0, 3, 4, 2).reshape(cells, -1, stations)
    found = detection.outsize_gains(by_cell, np.isfinite(by_cell))
    found = found.reshape(cells, times, directions, -1, stations).swapaxes(0, 1)
    return np.asarray(found.any(3, keepdims=True))


def lost_in_noise(power: F64, slope: F64, freedom: F64, noise: float) -> Bool:
    """Which gains (time, direction, station) the data do not bear out.

    `power` is that of the model on a station's baselines, and `slope` the cost's gradient along a
    factor on it, so that leaving it out would raise the cost by power / 2 − slope. `freedom`
    (direction,) is the number of parameters, of which each fits a power `noise` by chance.
    """
    explained = (power / 2 - slope).sum((0, 2))  # twice the cost, as a baseline has two ends
    unseen = explained < detection.least_signal(np.array(noise), freedom)
    by_station = power.sum(0)
    present = np.maximum(np.count_nonzero(by_station, axis=1), 1)[:, None]
    chance = (2 * freedom[:, None] / present + DETECTION.station_margin) * noise
    faint = by_station < DETECTION.dead_station_power * by_station.sum(1, keepdims=True) / present
    dead = faint & (by_station < chance)
    always, everywhere, alone = (refuted(power, slope, noise, axes) for axes in ((0,), (2,), ()))
    return np.asarray(unseen[:, None] | dead | always | everywhere | alone)
