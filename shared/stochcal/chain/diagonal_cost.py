"""The cost of one row block under a diagonal chain, from the terms' values to their derivatives.

One call does it all, a channel at a time. The gains then stay in the processor's cache, and
threads do not wait for each other's Python. Only the diagonal of each set of planes is used, and
of that only the first element for a scalar.
"""

from typing import NamedTuple

import numpy as np

from stochcal.arrays import F32, F64, LANES, Int
from stochcal.chain.cost import Block, channel_pass
from stochcal.compiled.jit import device_function, inline
from stochcal.compiled.kernels import kernel
from stochcal.compiled.simd import (
    Complex,
    Real,
    borrowed,
    conj,
    flat,
    imag,
    join,
    keep,
    less,
    load_from,
    norm,
    phasor,
    real,
    splat,
    store_from,
    widen,
)
from stochcal.jones.planes import clear, gain, new_planes, repeat_stations
from stochcal.terms.types import COMPLEX, OPPOSITE_PHASES, PHASE

_SLOPE, _CURVATURE, _OTHERS = 5, 6, 7  # planes that follow those of `channel_pass`


class PackedTerms(NamedTuple):
    """A chain's terms. A row is one parameter, of one direction in one cell, at every station."""

    values: F64  # (row, station) by term, time cell, frequency cell, direction and parameter
    table: Int  # (term, 4) the form, and how many directions, elements and parameters
    cell_rows: Int  # (term, channel) where the channel's cell starts among those of one time
    rad_per_unit: F64  # (term, channel) of a phase


class Results(NamedTuple):
    """What a pass adds to. The last axis is the stations, padded to whole vectors."""

    first_rows: Int  # (term,) where each term's `derivatives` start; −1 if they are not wanted
    derivatives: F32  # (1 or 2, row, place) the gradient, and any curvature
    correlations: (
        F32  # (channel or 0, direction, 2, place) Σ over the diagonal of conj(J) (H J − G)
    )


@inline
def _put(planes: F32, k: int, a: int, p: int, z: Complex) -> None:
    store_from(planes, (k, a, a, 0, p), real(z))
    store_from(planes, (k, a, a, 1, p), imag(z))


@inline
def _add(rows: F32, order: int, row: int, p: int, x: Real) -> None:
    store_from(rows, (order, row, p), load_from(rows, (order, row, p)) + x)


@device_function
def _form(terms: PackedTerms, t: int, c: int, first_row: int, planes: F32) -> None:
    """Fill planes with one term on one channel. A bad value is zero, so it gives no model."""
    terms, planes = borrowed((terms, planes))
    form, elements, stations = terms.table[t, 0], terms.table[t, 2], terms.values.shape[1]
    for k in range(terms.table[t, 1]):
        for a in range(elements):
            opposite = form == OPPOSITE_PHASES and a == 1
            row = first_row + terms.cell_rows[t, c] + k * terms.table[t, 3] + a - opposite
            x, re, im = terms.values[row], planes[k, a, a, 0], planes[k, a, a, 1]
            if form < PHASE:
                y = terms.values[row + elements] if form == COMPLEX else x
                for n in range(stations):
                    good = not np.isnan(x[n] + y[n])
                    re[n], im[n] = x[n] if good else 0, y[n] if good and form == COMPLEX else 0
                continue
            turns_per_unit = terms.rad_per_unit[t, c] / (-2 * np.pi if opposite else 2 * np.pi)
            for n in range(stations):
                re[n] = x[n] * turns_per_unit - np.rint(x[n] * turns_per_unit)
            for p in range(0, stations, LANES):
                turns = load_from(planes, (k, a, a, 0, p))
                z, known = phasor(widen(turns), 1.0), less(splat(-1.0), turns)
                _put(planes, k, a, p, join(keep(known, real(z)), keep(known, imag(z))))


@device_function
def _multiply(each: F32, table: Int, left_out: int, hands: int, stations: int, result: F32) -> None:
    """Fill planes with the product of the terms' planes, but for one that may be `left_out`."""
    each, table, result = borrowed((each, table, result))
    for k in range(len(result)):
        for a in range(hands):
            for p in range(0, stations, LANES):
                z = join(splat(1.0), splat(0.0))
                for t in range(len(table)):
                    if t != left_out:
                        e = min(a, table[t, 2] - 1)
                        z = z * gain(each[t], min(k, table[t, 1] - 1), e, e, p)
                _put(result, k, a, p, z)


@device_function
def _continue(planes: F32, hands: int, stations: int) -> None:
    """Continue the stations cyclically, as the baselines' far ends need."""
    planes = borrowed(planes)
    for k in range(len(planes)):
        for a in range(hands):
            for part in range(2):
                repeat_stations(planes[k, a, a, part], stations)


@device_function
def _sum_ends(sides: F32, hands: int, stations: int, result: F32) -> None:
    """Sum the planes of both ends, (2, ...), over the repeats of each station, and zero them."""
    sides, result = borrowed((sides, result))
    for k in range(len(result)):
        for a in range(hands):
            for part in range(2):
                p, q, to = sides[0, k, a, a, part], sides[1, k, a, a, part], result[k, a, a, part]
                clear(to)
                for first in range(0, len(p), stations):
                    for n in range(min(stations, len(p) - first)):
                        to[n] += p[np.uintp(first + n)] + q[np.uintp(first + n)]
                clear(p)
                clear(q)


@device_function
def _pull_back(terms: PackedTerms, t: int, c: int, hands: int, work: F32, results: Results) -> None:
    """Add one channel to a term's derivatives.

    The gains change by the other terms' product along a real part, and by i J along a phase.
    """
    terms, work, results = borrowed((terms, work, results))
    form, elements, rows = terms.table[t, 0], terms.table[t, 2], results.derivatives
    along, rate = work[_OTHERS if form < PHASE else 0], terms.rad_per_unit[t, c]
    for k in range(work.shape[1]):
        first = results.first_rows[t] + terms.cell_rows[t, c]
        first += min(k, terms.table[t, 1] - 1) * terms.table[t, 3]
        for a in range(hands):
            opposite = form == OPPOSITE_PHASES and a == 1
            row, factor = first + min(a, elements - 1) - opposite, -rate if opposite else rate
            for p in range(0, terms.values.shape[1], LANES):
                change = gain(along, k, a, a, p) * splat(factor)
                slope = conj(change) * gain(work[_SLOPE], k, a, a, p)
                _add(rows, 0, row, p, real(slope) if form < PHASE else imag(slope))
                if form == COMPLEX:
                    _add(rows, 0, row + elements, p, imag(slope))
                if len(rows) > 1:
                    curvature = norm(change) * real(gain(work[_CURVATURE], k, a, a, p))
                    _add(rows, 1, row, p, curvature)
                    if form == COMPLEX:
                        _add(rows, 1, row + elements, p, curvature)


@device_function
def _add_correlations(work: F32, hands: int, correlations: F32) -> None:
    work, correlations = borrowed((work, correlations))
    for k in range(len(correlations)):
        for a in range(hands):
            for p in range(0, correlations.shape[2], LANES):
                jones, curvature = gain(work[0], k, a, a, p), gain(work[_CURVATURE], k, a, a, p)
                z = conj(jones) * (jones * real(curvature) - gain(work[_SLOPE], k, a, a, p))
                _add(correlations, k, 0, p, real(z))
                _add(correlations, k, 1, p, imag(z))


@inline
def _pass(
    block: Block,
    precision: F32,
    terms: PackedTerms,
    first_rows: Int,
    results: Results,
    elements: int,
) -> float:
    table, stations, directions = terms.table, terms.values.shape[1], block.summands[-1, 0] + 1
    hands, curved = min(elements, 2), len(results.derivatives) > 1
    work = new_planes(_OTHERS + 1, directions, stations)
    each = new_planes(len(table), directions, stations)
    pairs = np.empty((len(block.summands), 4, 2, LANES), np.float32)
    product, cost = np.empty((2, LANES), np.float32), 0.0
    clear(flat(work))
    clear(flat(each))
    for c in range(len(precision)):
        for t in range(len(table)):
            same_cell = c > 0 and terms.cell_rows[t, c] == terms.cell_rows[t, c - 1]
            if not (same_cell and terms.rad_per_unit[t, c] == terms.rad_per_unit[t, c - 1]):
                _form(terms, t, c, first_rows[t], each[t])
        _multiply(each, table, -1, hands, stations, work[0])
        _continue(work[0], hands, stations)
        cost += channel_pass(block, c, stations, precision, work, pairs, product, curved, elements)
        _sum_ends(work[1:3], hands, stations, work[_SLOPE])
        if curved:
            _sum_ends(work[3:5], hands, stations, work[_CURVATURE])
        for t in range(len(table)):
            if results.first_rows[t] >= 0:
                if table[t, 0] < PHASE:
                    _multiply(each, table, t, hands, stations, work[_OTHERS])
                _pull_back(terms, t, c, hands, work, results)
        if len(results.correlations):
            _add_correlations(work, hands, results.correlations[c])
    return cost


@kernel
def scalar_pass(
    block: Block, precision: F32, terms: PackedTerms, first_rows: Int, results: Results
) -> float:
    """`polarised_pass` for scalar terms on unpolarised directions."""
    return _pass(block, precision, terms, first_rows, results, 1)


@kernel
def diagonal_pass(
    block: Block, precision: F32, terms: PackedTerms, first_rows: Int, results: Results
) -> float:
    """`polarised_pass` for unpolarised directions."""
    return _pass(block, precision, terms, first_rows, results, 2)


@kernel
def polarised_pass(
    block: Block, precision: F32, terms: PackedTerms, first_rows: Int, results: Results
) -> float:
    """The cost, for a `precision` (channel, 4) of 1 / (ν σ²). Adds to the `results`.

    `first_rows` (term,) is where each term's values at the block's time start.
    """
    return _pass(block, precision, terms, first_rows, results, 4)
