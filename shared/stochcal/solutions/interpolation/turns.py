"""Counting the whole turns by which the stations' phases change between two solutions.

Each band alone would go the short way round, which tears a drifting delay apart where the band's
edge wraps. So a change is followed across frequency, and only its middle goes the short way.
Arrays are (cell, station, direction, receptor), with cells that ascend in frequency.
"""

import numpy as np

from stochcal.arrays import C128, F64
from stochcal.solutions.interpolation.mixing import LEFT_OVER, wrapped

_MOST_TURNS = 8  # across the band, beyond those that the delays and TECs give
_TRIALS_PER_TURN = 8  # The nearest trial is then within 0.2 rad at the band's edges.
_CELLS_PER_TURN = 4  # With fewer, unrelated phases pass for a slope.
_COHERENT = 0.5  # Phasors with a shorter mean are scattered over most of the circle.
_ODDS = 100.0  # by which another cut of the circle must be likelier than that at ±π
_SIGNIFICANT = 10.0  # Unrelated phases gain so much count × mean² once in a thousand searches.


def expected_change(change: C128, freq_hz: F64, dispersive: F64) -> F64:
    """An unwrapped change of phase, in rad, that lies within half a turn of the true one.

    `change` has the wrapped phase, and is NaN where bad. `freq_hz` is (cell,). `dispersive` is the
    unwrapped part of it that delays and TECs give, which other terms may cancel.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        change = np.nan_to_num(change / np.abs(change))
    good = change != 0
    # Against one station, whatever gauge each cell has drops out.
    reference = good.sum(0, keepdims=True).argmax(1, keepdims=True)
    relative = change * np.take_along_axis(change, reference, 1).conj()
    dispersive = np.broadcast_to(_centred(dispersive), change.shape)
    shape, mean = _shape(
        relative, freq_hz, dispersive - np.take_along_axis(dispersive, reference, 1)
    )
    coherent = np.abs(mean) > _COHERENT
    shape = shape + np.angle(mean)
    shared = _along_band((change * np.exp(-1j * shape) * coherent).sum(1, keepdims=True))
    middle = np.angle(mean) + shared.mean(0, keepdims=True)
    expected = shape + shared - middle + together(np.where(coherent, middle, np.nan))
    return np.where(coherent, expected, np.angle(change))


def further_step(steps: C128, given: F64) -> F64:
    """What to add to the `given` step of phase, in rad, from each cell to the next.

    `steps` (cell − 1, ...) have the phases that were found, and are zero where there is none. The
    result is zero unless they are clearly steadier by themselves, or less `given`, than they are
    near to `given`.
    """
    reference = (steps != 0).sum(0, keepdims=True).argmax(1, keepdims=True)
    steps = steps * np.take_along_axis(steps, reference, 1).conj()
    steps = np.where(steps != 0, np.exp(1j * np.angle(steps)), 0)
    shared = np.nan_to_num(np.take_along_axis(given, reference, 1))
    given = np.nan_to_num(given - shared)
    count, whole = (steps != 0).sum(0, keepdims=True), steps.sum(0, keepdims=True)
    rest = (steps * np.exp(-0.5j * (given[:-1] + given[1:]))).sum(0, keepdims=True)
    as_given, with_rest, by_themselves = (
        (count - total).sum(1, keepdims=True) for total in (rest.real, abs(rest), abs(whole))
    )
    step = np.where(with_rest < by_themselves, wrapped(given + np.angle(rest)), np.angle(whole))
    clear = np.minimum(with_rest, by_themselves) < LEFT_OVER * as_given
    return np.where(clear, step - given - shared + shared.mean(0), 0)


def _shape(phasors: C128, freq_hz: F64, dispersive: F64) -> tuple[F64, C128]:
    """The course of the phasors across the band, of zero mean, and their mean without it.

    It is flat, or `dispersive`, or either with a further slope, if that is clearly better.
    """
    count = np.maximum((phasors != 0).sum(0, keepdims=True), 1)
    steps = _TRIALS_PER_TURN * min(_MOST_TURNS * _CELLS_PER_TURN, len(freq_hz) - 1)
    steps //= _CELLS_PER_TURN
    place = 2 * np.pi * (freq_hz - freq_hz.mean()) / (np.ptp(freq_hz) or 1)
    trials = np.outer(np.arange(-steps, steps + 1) / _TRIALS_PER_TURN, place)
    shape, mean = np.zeros(phasors.shape), phasors.sum(0, keepdims=True) / count
    bases = [dispersive, np.zeros_like(dispersive)] if dispersive.any() else [dispersive]
    for slopes in (np.zeros_like(trials[:1]), trials):
        for base in bases:
            means = np.tensordot(np.exp(-1j * slopes), phasors * np.exp(-1j * base), 1) / count
            best = np.abs(means).argmax(0, keepdims=True)
            found = np.take_along_axis(means, best, 0)
            better = 1 - np.abs(found) < LEFT_OVER * (1 - np.abs(mean)) - np.finfo("f4").eps
            better |= count * (np.abs(found) ** 2 - np.abs(mean) ** 2) > _SIGNIFICANT
            shape = np.where(better, base + np.moveaxis(slopes[best[0]], -1, 0), shape)
            mean = np.where(better, found, mean)
    return shape, mean


def _centred(angle: F64) -> F64:
    """Less its mean across the band; zero where it is bad."""
    count = np.maximum(np.isfinite(angle).sum(0), 1)
    return np.asarray(np.nan_to_num(angle - np.nansum(angle, 0) / count))


def _along_band(phasors: C128) -> F64:
    """Unwrapped phases. A cell that is zero takes the phase of a neighbour."""
    good = phasors != 0
    cells = np.where(good, np.arange(len(good))[:, None, None, None], good.argmax(0))
    return np.unwrap(np.angle(np.take_along_axis(phasors, np.maximum.accumulate(cells), 0)), axis=0)


def together(angle: F64) -> F64:
    """Wrapped angles, with the circle cut opposite their mean if ±π parts what belongs together.

    Angles within half a turn of each other do, however few: every baseline then goes the short way.
    """
    angle = wrapped(angle)
    stations = np.ma.masked_invalid(angle)
    centre = np.angle(np.nansum(np.exp(1j * angle), 1, keepdims=True))
    other = np.ma.masked_invalid(centre + wrapped(angle - centre))
    enough = _ODDS ** (-2 / np.maximum(stations.count(1, keepdims=True) - 1, 1))
    tighter = other.var(1, keepdims=True) < enough * stations.var(1, keepdims=True)
    tighter |= np.ma.ptp(other, 1, keepdims=True) < np.pi
    return np.where(np.ma.filled(tighter, False), other.data, angle)
