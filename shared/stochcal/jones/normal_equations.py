"""The cost with its robust weights held fixed, and its derivatives, from the `sums`.

Its gradient is that of the Student's t cost at the gains where the data were reduced. Repeating
reduction and minimisation therefore ends at a minimum of that cost.
"""

from typing import NamedTuple

import numpy as np

from stochcal.arrays import C128, F32, F64, LANES, Int
from stochcal.compiled.jit import device_function, inline
from stochcal.compiled.kernels import kernel
from stochcal.compiled.simd import (
    Complex,
    Real,
    borrowed,
    conj,
    flat,
    fma,
    load,
    norm,
    real,
    splat,
    store,
    take,
    total,
)
from stochcal.jones import parallel_hands
from stochcal.jones.planes import (
    accumulate,
    add_product,
    clear,
    collect,
    contract,
    ends_of,
    expand,
    expand_hands,
    gain,
    get,
    new_planes,
    put,
    spread,
    stride_of,
    zeros,
)
from stochcal.jones.sums import Sums, entry, excess, excess_hands, new_matrices, read_linear, shares


class Scratch(NamedTuple):
    """Working space for evaluating one band at a time."""

    planes: F32  # (3, ...) the gains, then the gradients at each end, which are kept zero
    pairs: F32  # (summand, 4, 2, LANES)
    slopes: F32  # (summand, 4, 2, LANES)


@device_function
def new_scratch(directions: int, stations: int, summands: int) -> Scratch:
    """Working space for one thread."""
    planes = new_planes(3, directions, stations)
    clear(flat(planes))
    return Scratch(planes, new_matrices(summands), new_matrices(summands))


@device_function
def evaluate(
    sums: Sums, band: int, summands: Int, hands: int, jones: C128, slope: C128, work: Scratch
) -> float:
    """One band's cost, up to a constant, at `jones` (direction, station, 2, 2); fills `slope`.

    `hands` is 0, unless the problem is one of `parallel_hands`.
    """
    if hands:
        return parallel_hands.evaluate(
            sums, band, hands, jones, slope, work.planes, work.pairs, work.slopes
        )
    stations, cost = jones.shape[1], 0.0
    planes, at_p, at_q = work.planes[0], work.planes[1], work.planes[2]
    spread(jones, planes)
    cost = _sweep(sums, band, summands, stations, planes, at_p, at_q, work.pairs, work.slopes)
    collect(work.planes[1:], slope)
    return cost


@inline
def _sweep(
    sums: Sums,
    band: int,
    summands: Int,
    stations: int,
    planes: F32,
    at_p: F32,
    at_q: F32,
    pairs: F32,
    slopes: F32,
) -> float:
    sums = borrowed(sums)
    twice = 0.0
    for v in range(stride_of(stations), sums.seen.shape[1]):
        p, q = ends_of(v, stations)
        expand(planes, summands, p, q, pairs)
        twice += total(excess(sums, band, v, pairs, sums.linear[band, v], slopes))
        contract(planes, summands, p, q, slopes, at_p, at_q)
    return 0.5 * twice


@device_function
def _inner(left: C128, other: C128) -> float:
    """Re⟨left, other⟩."""
    first, second, summed = flat(left), flat(other), 0.0
    for at in range(len(first)):
        summed += first[at].real * second[at].real + first[at].imag * second[at].imag
    return summed


@device_function
def _combine(a: float, left: C128, b: float, other: C128, result: C128) -> None:
    """result = a · left + b · other."""
    x, y, summed = flat(left), flat(other), flat(result)
    for at in range(len(x)):
        summed[at] = complex(a * x[at].real + b * y[at].real, a * x[at].imag + b * y[at].imag)


@kernel
def gradients(
    sums: Sums, summands: Int, hands: int, jones: C128, slopes: C128, costs: F64, queue: Int
) -> None:
    """Evaluate the bands in the `queue` at `jones` (band, ...).

    Fills `costs` (band, 2) with the cost and Re⟨J, gradient⟩, and `slopes` unless that is empty.
    """
    work = new_scratch(jones.shape[1], jones.shape[2], len(summands))
    spare = np.empty(jones.shape[1:], np.complex128)
    while True:
        band = take(queue)
        if band < 0:
            return
        slope = slopes[band] if len(slopes) else spare
        costs[band, 0] = evaluate(sums, band, summands, hands, jones[band], slope, work)
        costs[band, 1] = _inner(jones[band], slope)


@kernel
def hessian_products(
    sums: Sums,
    summands: Int,
    hands: int,
    jones: C128,
    change: C128,
    step: float,
    result: C128,
    queue: Int,
) -> None:
    """The Hessian at `jones` (band, ...) applied to `change`, for the bands in the `queue`.

    It is a central difference of gradients, over a `step` that is relative to the gains' size.
    """
    work = new_scratch(jones.shape[1], jones.shape[2], len(summands))
    point, slopes = (
        np.empty(jones.shape[1:], np.complex128),
        np.empty((2, *jones.shape[1:]), np.complex128),
    )
    while True:
        band = take(queue)
        if band < 0:
            return
        size, scale = _inner(change[band], change[band]), _inner(jones[band], jones[band])
        length = step * np.sqrt(scale / size) if size > 0 and scale > 0 else 1.0
        for side in range(2):
            _combine(1.0, jones[band], -length if side else length, change[band], point)
            evaluate(sums, band, summands, hands, point, slopes[side], work)
        _combine(0.5 / length, slopes[0], -0.5 / length, slopes[1], result[band])


@device_function
def gauss_newton(
    sums: Sums, band: int, summands: Int, hands: int, work: Scratch, result: C128
) -> None:
    """The curvature of each row of each gain, (direction × row, station, 2, 2).

    It is taken at the gains that were last evaluated in `work`.
    """
    if hands:
        parallel_hands.gauss_newton(sums, band, hands, work.planes, result)
        return
    stations = result.shape[1]
    sides = new_planes(2, len(result), stations)
    clear(flat(sides))
    _add_blocks(sums, band, summands, stations, work.planes[0], sides[0], sides[1])
    collect(sides, result)


@inline
def _add_blocks(
    sums: Sums, band: int, summands: Int, stations: int, planes: F32, at_p: F32, at_q: F32
) -> None:
    sums, summands, planes, at_p, at_q = borrowed((sums, summands, planes, at_p, at_q))
    for v in range(stride_of(stations), sums.seen.shape[1]):
        p, q = ends_of(v, stations)
        s = shares(sums.weight, band, v)
        for t in range(len(summands)):
            k = summands[t, 0]
            for other in range(summands[t, 4], len(summands)):
                if summands[other, 0] != k:
                    break
                h = entry(sums, band, v, t, other)
                for m in range(summands[t, 3] * summands[other, 3]):
                    i, j = summands[t, 1] + m % 2, summands[t, 2] + m % 2
                    i2, j2 = summands[other, 1] + m // 2, summands[other, 2] + m // 2
                    x = h * gain(planes, k, 0, j, q) * conj(gain(planes, k, 0, j2, q))
                    y = h * gain(planes, k, 1, j, q) * conj(gain(planes, k, 1, j2, q))
                    accumulate(at_p, 2 * k, i, i2, p, fma(x, s[0], y * s[1]))
                    accumulate(at_p, 2 * k + 1, i, i2, p, fma(x, s[2], y * s[3]))
                    x = h * conj(gain(planes, k, 0, i, p)) * gain(planes, k, 0, i2, p)
                    y = h * conj(gain(planes, k, 1, i, p)) * gain(planes, k, 1, i2, p)
                    accumulate(at_q, 2 * k, j2, j, q, fma(x, s[0], y * s[2]))
                    accumulate(at_q, 2 * k + 1, j2, j, q, fma(x, s[1], y * s[3]))


@kernel
def score_power(
    sums: Sums,
    summands: Int,
    hands: int,
    planes: F32,
    stations: int,
    modes: F64,
    used: F64,
    powers: F64,
    queue: Int,
) -> None:
    """How much the baselines' gradients scatter, for each mode across bands.

    `planes` is (band, ...). `modes` (band, mode + 1) holds the modes' coefficients, then each
    band's inverse weight. `used` (4,) is 1 for the correlations that count. Adds to `powers`
    (vector, mode + 2, summand), for the vectors in the `queue`:
    Σ |gradient|² of each mode, the same of all bands, and their Σ H.
    """
    sums, summands, planes = borrowed((sums, summands, planes))
    count, n = modes.shape[1] - 1, len(summands)
    pairs, slopes, combined = new_matrices(n), new_matrices(n), new_matrices(count * n)
    linear, lanes = new_matrices(n), np.empty((n, 2, LANES), np.float32)
    u = splat(used[0]), splat(used[1]), splat(used[2]), splat(used[3])
    while True:
        v = take(queue)
        if v < 0:
            return
        power, (p, q) = powers[v], ends_of(v, stations)
        for index in range(count * n):
            put(combined, index, zeros())
        clear(flat(lanes))
        for band in range(len(modes)):
            expand_hands(planes[band], summands, p, q, pairs, hands)
            read_linear(sums, band, v, linear)
            excess_hands(sums, band, v, pairs, linear, slopes, hands)
            s = shares(sums.weight, band, v)
            share = s[0] * u[0] + s[1] * u[1] + s[2] * u[2] + s[3] * u[3]
            for mode in range(count):
                coefficient = splat(modes[band, mode])
                for t in range(n):
                    summed = add_product(slopes, t, coefficient, get(combined, mode * n + t), hands)
                    put(combined, mode * n + t, summed)
            root, inverse = splat(np.sqrt(modes[band, count])), splat(modes[band, count])
            for t in range(n):
                alone = _power(add_product(slopes, t, root, zeros(), hands), u)
                store(lanes, (t, 0), load(lanes, (t, 0)) + alone)
                curvature = real(entry(sums, band, v, t, t)) * share
                store(lanes, (t, 1), fma(curvature, inverse, load(lanes, (t, 1))))
        for index in range(count * n):
            power[index // n, index % n] += total(_power(get(combined, index), u))
        for t in range(n):
            power[count, t] += total(load(lanes, (t, 0)))
            power[count + 1, t] += total(load(lanes, (t, 1)))


@inline
def _power(m: tuple[Complex, ...], u: tuple[Real, ...]) -> Real:
    return norm(m[0]) * u[0] + norm(m[1]) * u[1] + norm(m[2]) * u[2] + norm(m[3]) * u[3]
