"""Combining a term's solutions from two times, or two frequencies, element by element.

Arrays are (cell, station, direction, element), and NaN where bad.

A solver may give each solution its own gauge: a phase, or a unitary matrix, that all stations
share and that the data do not fix. Values of two gauges must not be mixed. So what all stations
share is taken out first, and is then interpolated by itself, in case it is real.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from stochcal.arrays import C128, F64, Bool
from stochcal.terms.types import TYPES, Values

LEFT_OVER = 0.25
"""A change counts as one of gauge if taking it out leaves less than this share of the difference's
power. A smaller one is within twice the scatter of the stations, and unrelated phases of 20
stations pass for one about once in ten thousand times."""
_FEWEST_STATIONS = 3  # Any difference between fewer can look shared.


class Gauge:
    """What all stations share of the change from `reference` to `values`."""

    def __init__(self, kind: str, reference: Values, values: Values) -> None:
        self._complex = TYPES[kind].complex
        self._offset: F64 = np.zeros(1)
        self._unitary: C128 | None = None
        if TYPES[kind].elements == 4:
            overlaps = reference.conj() * values
            rows = overlaps.reshape(*overlaps.shape[:-1], 2, 2)
            columns = np.nan_to_num(rows).sum(-2)
            self._offset = np.tile(_shared_phase(np.where(columns == 0, np.nan, columns)), 2)
            self._unitary = _shared_unitary(reference, self.remove(values))
        elif self._complex:
            self._offset = _shared_phase(reference.conj() * values)
        elif TYPES[kind].wraps:
            self._offset = _shared_phase(np.exp(1j * (values - reference)))
        elif TYPES[kind].dispersive:
            mean, shared = shared_offset(values - reference)
            self._offset = np.where(shared, mean, 0)

    def remove(self, values: Values) -> Values:
        """The values in the reference's gauge."""
        values = self._shift(values, -self._offset)
        if self._unitary is None:
            return values
        return _turn(values, self._unitary.conj().swapaxes(-1, -2), self._unitary)

    def restore(self, values: Values, share: F64) -> Values:
        """Undo a `share`, (cell, 1, direction, 1), of what `remove` does."""
        if self._unitary is not None:
            values = _turn(values, _power(self._unitary, share[..., 0]), self._unitary)
        return self._shift(values, share * self._offset)

    def _shift(self, values: Values, offset: F64) -> Values:
        return values * np.exp(1j * offset) if self._complex else values + offset


class Mixer:
    """Combines the values of one type of term."""

    value_bytes = 200  # for each matrix of a time cell, while it is read and combined
    slopes = False  # whether `sloped` does anything

    def __init__(self, kind: str) -> None:
        self.kind = kind

    def filled(self, values: Values, others: Values) -> Values:
        """The values, with each bad one replaced from `others`."""
        holes = np.isnan(values) & ~np.isnan(others)
        if not holes.any():
            return values
        return np.where(holes, Gauge(self.kind, values, others).remove(others), values)

    def in_time(self, before: Values, after: Values, share: F64, gauge_share: F64) -> Values:
        """Values a `share` of the way from `before` to `after`, each by its own share.

        At a share of 0 or 1 the other end may be bad. `gauge_share` is (cell, 1, direction, 1).
        """
        return self._between(before, after, share, gauge_share, partial(mixed, self.kind))

    def in_frequency(self, before: Values, after: Values, share: F64, gauge_share: F64) -> Values:
        """As `in_time`, between the cells on either side of each channel."""
        return self.in_time(before, after, share, gauge_share)

    def sloped(self, values: Values) -> Values:
        """The values of ascending cells, ready to be carried along frequency."""
        return values

    def _between(
        self,
        before: Values,
        after: Values,
        share: F64,
        gauge_share: F64,
        mix: Callable[[Values, Values, F64], Values],
    ) -> Values:
        gauge = Gauge(self.kind, before, after)
        after = gauge.remove(after)
        values = np.where(share < 0.5, before, after)
        if (inside := (share > 0) & (share < 1)).any():
            values = np.where(inside, mix(before, after, share), values)
        return gauge.restore(values, gauge_share)


def mixed(kind: str, before: Values, after: Values, share: F64) -> Values:
    """Complex values go by amplitude and phase, and angles the short way round."""
    if TYPES[kind].complex:
        size = np.abs(before) + share * (np.abs(after) - np.abs(before))
        phase = np.angle(before) + share * wrapped(np.angle(after) - np.angle(before))
        return np.asarray(size * np.exp(1j * phase))
    step = after - before
    return np.asarray(before + share * (wrapped(step) if TYPES[kind].wraps else step))


def shared_offset(change: F64) -> tuple[F64, Bool]:
    """The stations' mean change, and whether it counts as one of gauge."""
    mean, power = _mean(change), _mean(change**2)
    return mean, power - mean**2 < LEFT_OVER * power


def wrapped(angle: F64) -> F64:
    """Angles brought within ±π."""
    return np.asarray(angle - 2 * np.pi * np.rint(angle / (2 * np.pi)))


def _mean(values: Values) -> Values:
    """The mean over the stations that are good; zero if they are too few."""
    good = np.isfinite(values)
    count = good.sum(1, keepdims=True)
    total = np.where(good, values, 0).sum(1, keepdims=True)
    return np.where(count >= _FEWEST_STATIONS, total / np.maximum(count, 1), 0)


def _shared_phase(overlaps: C128) -> F64:
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = _mean(overlaps / np.abs(overlaps))
    return np.where(1 - np.abs(mean) < LEFT_OVER * (1 - mean.real), np.angle(mean), 0)


def _shared_unitary(reference: C128, values: C128) -> C128 | None:
    """(cell, 1, direction, 2, 2) the U for which values ≈ reference U; None if none matters."""
    with np.errstate(invalid="ignore", divide="ignore"):
        a, b = (part / np.linalg.norm(part, axis=-1, keepdims=True) for part in (reference, values))
    a, b = (part.reshape(*part.shape[:-1], 2, 2) for part in (a, b))
    mean = _mean(a[..., 0, :, None].conj() * b[..., 0, None, :])
    mean = mean + _mean(a[..., 1, :, None].conj() * b[..., 1, None, :])
    left, sizes, right = np.linalg.svd(mean)
    before = 1 - np.trace(mean, axis1=-2, axis2=-1).real
    shared = (1 - sizes.sum(-1) < LEFT_OVER * before) & (before > np.finfo(np.float32).eps)
    return np.where(shared[..., None, None], left @ right, np.eye(2)) if shared.any() else None


def _turn(values: C128, matrix: C128, unitary: C128) -> C128:
    """values × matrix, except where `unitary` is the identity, since 0 × NaN would spread."""
    turned = (values.reshape(*values.shape[:-1], 2, 2) @ matrix).reshape(values.shape)
    return np.where((unitary == np.eye(2)).all((-1, -2))[..., None], values, turned)


def _power(unitary: C128, share: F64) -> C128:
    """A `share` of the shortest way from the identity to each unitary matrix."""
    phase = np.angle(np.linalg.det(unitary)) / 2
    cosine = (np.trace(unitary, axis1=-2, axis2=-1) * np.exp(-1j * phase)).real / 2
    phase = wrapped(phase + np.pi * (cosine < 0))
    turns = np.arccos(np.minimum(np.abs(cosine), 1)) / np.pi
    first, last = (part * np.sinc(part * turns) / np.sinc(turns) for part in (1 - share, share))
    first, last = first * np.exp(1j * share * phase), last * np.exp(1j * (share - 1) * phase)
    return np.asarray(first[..., None, None] * np.eye(2) + last[..., None, None] * unitary)
