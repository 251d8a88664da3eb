"""Combining the solutions of terms that trade with each other, by their product.

A slow gain can take up any part of a delay, a TEC or a rotation, differently in each solution. The
data fix only the product, and how it changes within a cell. So a *joint value* holds, along the
last axis of (cell, station, direction, element):

- the product at one frequency, as a scalar, a diagonal or a matrix by rows;
- the values of the terms that say how it changes with frequency;
- a further slope of its phase, in rad/Hz;
- that frequency, in Hz.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from stochcal.arrays import C128, F64, Bool, Feeds
from stochcal.solutions.interpolation.mixing import (
    LEFT_OVER,
    Gauge,
    Mixer,
    mixed,
    shared_offset,
    wrapped,
)
from stochcal.solutions.interpolation.turns import expected_change, further_step, together
from stochcal.terms.term import element_product, elements_of, multiply
from stochcal.terms.types import SHAPES, TYPES, Values

_SLOPE, _HZ = slice(-2, -1), slice(-1, None)
_ELEMENT_BYTES = 60  # for each element of a time cell, while it is read and combined
_SMALL = 1e-5  # A share of a change at which no delay or TEC has wrapped.
_MOVED_RAD = 1.0  # If no station's product changes by this much, none has gone a whole turn.
_BEND_RAD = 0.5  # A phase that departs so far from a line would have spoiled the fit.
_MHZ = 1e6
_ADJACENT = 1.5  # Of the least step between cells.
_OPPOSITE = -0.9  # The cosine of a turn so near to half a circle that its axis is lost in noise.


class JointMixer(Mixer):
    """Makes, combines and evaluates the joint values of some terms."""

    def __init__(
        self, terms: Sequence[tuple[str, int]], feeds: Feeds, by_channel: bool, sure_turns: bool
    ) -> None:
        """`terms` are kinds and their elements. `by_channel`: each cell was one channel.

        `sure_turns`: the data told a delay or a TEC from one that is a whole turn away.
        """
        self._terms, self._feeds, self._sure_turns = terms, feeds, sure_turns
        self.elements = elements_of(terms, feeds)
        super().__init__(SHAPES[self.elements])
        self._kept: dict[int, slice] = {}
        end, turned = self.elements, False
        for index, (kind, count) in enumerate(terms):
            # A matrix that follows a dispersive one says about which axis that one acts.
            matrix = self.elements == 4 and elements_of([(kind, count)], feeds) > 1
            if TYPES[kind].dispersive or (turned and matrix):
                self._kept[index], end, turned = (
                    slice(end, end + count),
                    end + count,
                    turned or matrix,
                )
        self._dispersive = [at for k, at in self._kept.items() if TYPES[terms[k][0]].dispersive]
        self._dispersive += [_SLOPE] if self._kept else []
        self.width, self.slopes = end + 2, by_channel and bool(self._kept)
        self.value_bytes = _ELEMENT_BYTES * self.width

    def joined(self, values: Sequence[Values], channels: F64) -> C128:
        """Joint values from each term's own.

        `channels` (cell, 3) are in Hz: the one at which to give the product, their spacing, and
        how far they reach from that one. The spacing is NaN if it is uneven or not known.
        """
        hz, spacing, reach = channels.T[..., None, None, None]
        kinds = (kind for kind, _ in self._terms)
        total = element_product(zip(kinds, values, strict=True), hz, self._feeds)
        joint = np.zeros((*total.shape[:3], self.width), np.complex128)
        joint[..., : self.elements], joint[..., _HZ] = total, hz
        for index, at in self._kept.items():
            joint[..., at] = values[index]
        if self._kept and np.isfinite(spacing).any():
            for index, at in self._kept.items():
                kind = TYPES[self._terms[index][0]]
                if kind.dispersive and kind.elements > 1:  # Each receptor has its own alias.
                    step = 2 * np.pi * spacing * joint[..., at].real
                    joint[..., at] += np.nan_to_num((together(step) - step) / (2 * np.pi * spacing))
            joint[..., _SLOPE] = self._alias(joint, spacing, reach)
        joint[np.isnan(total).all(-1)] = np.nan
        return joint

    def good(self, good: Sequence[Bool]) -> Bool:
        """Which joint values can be good, given which of each term's are."""
        total = np.ones(1)
        for (kind, count), own in zip(self._terms, good, strict=True):
            size = elements_of([(kind, count)], self._feeds)
            factor = np.where(own, np.float16(1), np.float16(np.nan))
            total = multiply(total.astype("f2"), np.broadcast_to(factor, (*own.shape[:3], size)))
        found = ~np.isnan(total)
        rest = found.any(-1, keepdims=True).repeat(self.width - self.elements, -1)
        return np.concatenate([found, rest], -1)

    def product(self, values: C128, freq_hz: F64) -> C128:
        """(..., element) the product at frequencies that broadcast against (..., 1)."""
        total, own_hz = values[..., : self.elements], values[..., _HZ].real
        if not (self._kept and (np.abs(freq_hz - own_hz) > 0).any()):
            return total
        return multiply(total, self._ratio(values, own_hz, values, freq_hz))

    def filled(self, values: Values, others: Values) -> Values:
        holes = np.isnan(values) & ~np.isnan(others)
        if not holes.any() or np.isnan(values).all():
            return np.where(holes, others, values)
        others, own = self._moved(others, _frequency(values, others)), slice(self.elements)
        others -= self._offset(values, others)
        gauge = Gauge(self.kind, values[..., own], others[..., own])
        others[..., own] = gauge.remove(others[..., own])
        return np.where(holes, others, values)

    def in_time(self, before: Values, after: Values, share: F64, gauge_share: F64) -> Values:
        values, step = self._rest_between(before, after, share, gauge_share)
        own, hz = slice(self.elements), before[..., _HZ].real
        first, last = before[..., own], after[..., own]
        inside = (share > 0) & (share < 1)
        dispersive, turned = np.zeros(1), np.ones(1)
        if self._kept and inside.any():
            whole, part, little = (
                self._ratio(before, hz, before + size * step, hz) for size in (1, share, _SMALL)
            )
            free = multiply(last, _inverse(whole))
            alike = (inside & (share == share[..., -1:])).all(-1, keepdims=True)
            follow = alike & self._stood_still(first, free, last) & self._sure_turns
            last = np.where(follow, free, last)
            turned = np.where(follow, part, _identity(part))
            dispersive = np.where(follow, 0, _turn_of(little))
        cells_hz = np.fmax.reduce(hz, (1, 2, 3))

        def mix(start: C128, end: C128, size: F64) -> C128:
            change, known = _overlap(start, end), np.isfinite(cells_hz)
            guide, given = np.zeros(change.shape), np.broadcast_to(dispersive, change.shape)
            guide[known] = expected_change(change[known], cells_hz[known], given[known])
            return multiply(self._mixed(start, end, size, guide), turned)

        values[..., own] = self._between(first, last, share[..., own], gauge_share, mix)
        return values

    def in_frequency(self, before: Values, after: Values, share: F64, gauge_share: F64) -> Values:
        low, high = _frequency(before, after), _frequency(after, before)
        before, after = (
            self._moved(end, low + gauge_share * (high - low)) for end in (before, after)
        )
        values, own = self._rest_between(before, after, share, gauge_share)[0], slice(self.elements)
        first, last = before[..., own], after[..., own]
        mix = partial(self._mixed, guide=None)
        values[..., own] = self._between(first, last, share[..., own], gauge_share, mix)
        return values

    def sloped(self, values: Values) -> Values:
        """One channel has no slope of its own, so take that which leads to the next channel.

        A gain may cancel a steady part of the dispersive terms' slope, or all of it.
        """
        if not self.slopes or len(values) < 3:
            return values
        apart = np.diff(_frequency(values, values), axis=0)
        least = np.fmin.reduce(np.where(apart > 0, apart, np.nan), 0, keepdims=True)
        total = values[..., : self.elements]
        steps = np.nansum(_overlap(total[:-1], total[1:]), -1, keepdims=True)
        further = further_step(steps * (apart < _ADJACENT * least), self._slope(values) * least)
        values = values.copy()
        values[..., _SLOPE] += np.nan_to_num(further / least)
        return values

    def _alias(self, values: C128, spacing_hz: F64, reach_hz: F64) -> F64:
        """The slope that undoes whole turns from each channel to the next, which no data show.

        A term makes such turns unseen only if its phase hardly bends across the cell.
        """
        step, unseen = self._slope(values) * spacing_hz, np.zeros(1, bool)
        for at in self._dispersive if (np.abs(step) > np.pi).any() else ():
            alone = values.copy()
            for other in self._dispersive:
                alone[..., other] *= other == at
            slope = self._slope(alone)
            alone[..., _HZ] += reach_hz
            bend = np.abs(self._slope(alone) - slope) * reach_hz / 2
            unseen = unseen | (np.abs(slope * spacing_hz) > np.pi) & (bend < _BEND_RAD)
        if not unseen.any():
            return np.zeros(1)
        slope = np.nan_to_num((together(step) - step) / spacing_hz)
        return np.asarray(slope * unseen.any(1, keepdims=True))

    def _slope(self, values: C128) -> F64:
        """(..., 1) of the phase that the receptors share, in rad/Hz."""
        hz = values[..., _HZ].real
        little = self._ratio(values, hz, values, hz + _SMALL * _MHZ)
        return np.asarray(_turn_of(little).mean(-1, keepdims=True) / _MHZ)

    def _mixed(self, first: C128, last: C128, share: F64, guide: F64 | None) -> C128:
        """Products a `share` of the way, with a change of phase that is near the `guide`."""
        guide = np.angle(_overlap(first, last)) if guide is None else guide
        values = mixed(self.kind, first, last * np.exp(-1j * guide), share)
        if self.elements == 4 and len(self._terms) > 1:  # Its elements may pass through zero.
            turned = _geodesic(first, last * np.exp(-1j * guide), share[..., :1])
            whole = (np.isfinite(turned) & (share == share[..., :1])).all(-1, keepdims=True)
            values = np.where(whole, turned, values)
        alone = np.isnan(guide) & ~np.isnan(first + last)
        values = values * np.exp(1j * share * guide)
        return (
            np.where(alone, mixed(self.kind, first, last, share), values) if alone.any() else values
        )

    def _rest_between(
        self, before: C128, after: C128, share: F64, gauge_share: F64
    ) -> tuple[C128, C128]:
        """Joint values whose product is yet to be set, and the steps of the dispersive terms."""
        offset, step = self._offset(before, after), np.zeros(before.shape, np.complex128)
        after = after - offset
        for at in self._dispersive:
            step[..., at] = np.nan_to_num(after[..., at] - before[..., at])
        values = np.where(share < 0.5, before + share * step, after - (1 - share) * step)
        return np.asarray(values + gauge_share * offset), step

    def _offset(self, before: C128, after: C128) -> F64:
        """What all stations share of the dispersive terms' change: of all of them, or of none."""
        offset = np.zeros((len(before), 1, *before.shape[2:]))
        clear = np.zeros((*offset.shape[:3], 1), bool)
        if self._kept:
            clear = shared_offset(self._slope(after) - self._slope(before))[1]
        for at in self._dispersive:
            offset[..., at], own = shared_offset((after[..., at] - before[..., at]).real)
            clear |= own.any(-1, keepdims=True) & (at != _SLOPE)
        return np.asarray(offset * clear)

    def _stood_still(self, first: C128, free: C128, last: C128) -> Bool:
        """(1, 1, direction, 1) whether the dispersive terms' own turns are real.

        They are if the products `first` and `last` differ, and agree once the change of those terms
        is taken out, as in `free`. If the terms have traded, that only scatters the stations.
        """
        scatter = []
        for end in (free, last):
            change = _overlap(first, Gauge(self.kind, first, end).remove(end))
            good = np.isfinite(change)
            mean = np.nansum(change, 1, keepdims=True)
            apart = np.where(good, 1 - (change * np.exp(-1j * np.angle(mean))).real, 0)
            total, count = (part.sum((0, 1, 3), keepdims=True) for part in (apart, good))
            scatter.append(total / np.maximum(count, 1))
        moved = apart.max((0, 1, 3), keepdims=True) > 1 - np.cos(_MOVED_RAD)
        return np.asarray(moved & (scatter[0] < np.minimum(scatter[1], LEFT_OVER)))

    def _moved(self, values: C128, freq_hz: F64) -> C128:
        """The same gains, with the product given at other frequencies."""
        moved = values.astype(np.complex128)
        moved[..., : self.elements] = self.product(values, freq_hz)
        moved[..., _HZ] = np.where(np.isnan(values[..., _HZ]), np.nan, freq_hz)
        return moved

    def _ratio(self, first: C128, first_hz: F64, last: C128, last_hz: F64) -> C128:
        """What multiplies the product, from the right, as the terms that are kept change."""
        ends = []
        for values, hz in ((first, first_hz), (last, last_hz)):
            kept = ((self._terms[index][0], values[..., at]) for index, at in self._kept.items())
            factors = ((kind, own if TYPES[kind].complex else own.real) for kind, own in kept)
            with np.errstate(invalid="ignore"):  # A bad value has no frequency.
                ends.append(element_product(factors, hz, self._feeds))
        further = last[..., _SLOPE].real * last_hz - first[..., _SLOPE].real * first_hz
        return np.asarray(multiply(_inverse(ends[0]), ends[1]) * np.exp(1j * further))


def _frequency(values: C128, others: C128) -> F64:
    """(cell, 1, direction, 1) where the products are given; from `others` if all are bad."""
    own, other = (np.fmax.reduce(v[..., _HZ].real, 1, keepdims=True) for v in (values, others))
    return np.where(np.isnan(own), other, own)


def _overlap(first: Values, last: Values) -> C128:
    """The change of phase of each receptor, or of a whole matrix, as a phasor of length up to 1."""
    with np.errstate(invalid="ignore", divide="ignore"):
        both, sizes = first.conj() * last, np.abs(first * last)
        if both.shape[-1] < 4:
            return np.asarray(both / sizes)
        known = np.isfinite(both)
        powers = [np.where(known, abs(end) ** 2, 0).sum(-1, keepdims=True) for end in (first, last)]
        return np.asarray(np.nansum(both, -1, keepdims=True) / np.sqrt(powers[0] * powers[1]))


def _identity(like: C128) -> F64:
    return np.eye(2).ravel() if like.shape[-1] == 4 else np.ones(1)


def _turn_of(little: C128) -> F64:
    """The unwrapped phase of a change, of which `little` is the share `_SMALL`."""
    return np.angle(_overlap(_identity(little), little)) / _SMALL


def _determinant(values: C128) -> C128:
    return values[..., :1] * values[..., 3:] - values[..., 1:2] * values[..., 2:3]


def _inverse(values: C128) -> C128:
    with np.errstate(invalid="ignore", divide="ignore"):
        if values.shape[-1] < 4:
            return 1 / values
        return np.asarray(values[..., [3, 1, 2, 0]] * [1, -1, -1, 1] / _determinant(values))


def _geodesic(first: C128, last: C128, share: F64) -> C128:
    """first (first⁻¹ last)^share for matrices by rows, with each row's length going linearly."""
    with np.errstate(invalid="ignore", divide="ignore"):
        start, end = (
            np.hypot(abs(rows[..., ::2]), abs(rows[..., 1::2])).repeat(2, -1)
            for rows in (first, last)
        )
        first, last = first / start, last / end
        change = multiply(_inverse(first), last)
        scale = np.log(_determinant(change)) / 2
        cosine = (change[..., :1] + change[..., 3:]) / 2 * np.exp(-scale)
        flip = cosine.real < _OPPOSITE
        scale = scale.real + 1j * wrapped(scale.imag + np.pi * flip)
        turns = np.arccos(np.where(flip, -cosine, cosine)) / np.pi
        early, late = (part * np.sinc(part * turns) / np.sinc(turns) for part in (1 - share, share))
        rows = (early * first + late * last * np.exp(-scale)) * np.exp(share * scale)
        return np.asarray(rows * (start + share * (end - start)))
