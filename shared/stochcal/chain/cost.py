"""The Student's t cost of one row block under gains that differ in every channel.

A pass forms the model, weighs the residual and takes the gradient, at a cost that is linear in
the directions. One source serves three cases, which LLVM specialises by the constant `elements`:
scalar and diagonal gains on unpolarised directions, which leave the cross-hands out, and all else.
"""

from typing import NamedTuple

import numpy as np

from stochcal.arrays import C64, F32, LANES, Int
from stochcal.compiled.jit import device_function, inline
from stochcal.compiled.kernels import kernel
from stochcal.compiled.simd import (
    Complex,
    Real,
    borrowed,
    conj,
    exponent,
    flat,
    fma,
    imag,
    join,
    load,
    mantissa,
    minimum,
    norm,
    prefetch,
    real,
    splat,
    store,
    total,
)
from stochcal.jones.planes import (
    Matrix,
    accumulate,
    accumulate_real,
    add_scaled,
    clear,
    contract,
    ends_of,
    expand,
    gain,
    get,
    new_planes,
    put,
    repeat_stations,
    stride_of,
    zero,
    zeros,
)

_LARGEST = 1e18  # of 1 + x r², so that the product of two is a float32
_AHEAD = 3  # vectors; one channel's samples lie too far apart for the processor to foresee


class Block(NamedTuple):
    """One row block of a `Batch`, with the table of its model's summands."""

    data: F32  # (vector, channel, 4, 2, LANES)
    weights: F32  # (vector, channel, 4, LANES)
    model: F32  # (vector, channel, summand, 2, LANES)
    summands: Int  # (summand, 5)


@device_function
def _spread(gains: C64, planes: F32) -> None:
    """Fill planes from one channel's gains (direction, 4, station)."""
    gains, planes = borrowed((gains, planes))
    stations = gains.shape[2]
    for k in range(len(gains)):
        for e in range(4):
            real_parts, imaginary = planes[k, e // 2, e % 2, 0], planes[k, e // 2, e % 2, 1]
            for n in range(stations):
                real_parts[n], imaginary[n] = gains[k, e, n].real, gains[k, e, n].imag
            repeat_stations(real_parts, stations)
            repeat_stations(imaginary, stations)


@device_function
def _collect(sides: F32, result: C64) -> None:
    """Sum the planes of both ends, (2, ...), into (direction, 4, station), and zero them."""
    sides, result = borrowed((sides, result))
    stations = result.shape[2]
    clear(flat(result.view(np.float32)))
    for k in range(len(result)):
        for e in range(4):
            p, q = sides[0, k, e // 2, e % 2], sides[1, k, e // 2, e % 2]
            for first in range(0, p.shape[1], stations):
                for n in range(min(stations, p.shape[1] - first)):
                    place = np.uintp(first + n)  # A signed index may wrap, which stops vector code.
                    result[k, e, n] += complex(p[0, place] + q[0, place], p[1, place] + q[1, place])
            clear(flat(p))
            clear(flat(q))


@inline
def _model(block: Block, v: int, c: int, planes: F32, p: int, q: int, pairs: F32) -> Matrix:
    expand(planes, block.summands, p, q, pairs)
    m = zeros()
    for t in range(len(block.summands)):
        m = add_scaled(get(pairs, t), load(block.model, (v, c, t)), m)
    return m


@inline
def _parallel_model(
    block: Block, v: int, c: int, planes: F32, p: int, q: int, hands: int
) -> Matrix:
    first = last = zero()
    for k in range(len(block.summands)):
        coefficient = load(block.model, (v, c, k))
        prefetch(block.model, (v + _AHEAD, c, k))
        first += gain(planes, k, 0, 0, p) * conj(gain(planes, k, 0, 0, q)) * coefficient
        if hands == 2:
            last += gain(planes, k, 1, 1, p) * conj(gain(planes, k, 1, 1, q)) * coefficient
    return first, zero(), zero(), last if hands == 2 else first


@inline
def _robust(
    block: Block, v: int, c: int, a: int, model: Complex, precision: F32, product: F32
) -> tuple[Complex, Real]:
    """u r and the mean u of one correlation. Its 1 + x r² go into `product`: mantissa, exponent."""
    r = model - load(block.data, (v, c, a))
    x, one = load(block.weights, (v, c, a)) * splat(precision[c, a]), splat(1.0)
    of_real = minimum(fma(x * real(r), real(r), one), splat(_LARGEST))
    of_imag = minimum(fma(x * imag(r), imag(r), one), splat(_LARGEST))
    both = of_real * of_imag
    running = load(product, (0,)) * both
    store(product, (0,), mantissa(running))
    store(product, (1,), load(product, (1,)) + exponent(running))
    shared = x / both
    u_real, u_imag = shared * of_imag, shared * of_real
    return join((u_real + u_real) * real(r), (u_imag + u_imag) * imag(r)), u_real + u_imag


@inline
def _parallel_slopes(
    block: Block, v: int, c: int, work: F32, p: int, q: int, scores: tuple[Complex, ...]
) -> None:
    planes, at_p, at_q = work[0], work[1], work[2]
    for k in range(len(block.summands)):
        coefficient = conj(load(block.model, (v, c, k)))
        for a in range(len(scores)):
            s = scores[a] * coefficient
            to_p, to_q = s * gain(planes, k, a, a, q), conj(s) * gain(planes, k, a, a, p)
            accumulate(at_p, k, a, a, p, to_p)
            accumulate(at_q, k, a, a, q, to_q)


@inline
def _parallel_curvature(
    block: Block, v: int, c: int, work: F32, p: int, q: int, weights: tuple[Real, ...]
) -> None:
    planes, at_p, at_q = work[0], work[3], work[4]
    for k in range(len(block.summands)):
        power = norm(load(block.model, (v, c, k)))
        for a in range(len(weights)):
            h = weights[a] * power
            of_p, of_q = norm(gain(planes, k, a, a, p)), norm(gain(planes, k, a, a, q))
            accumulate_real(at_p, k, a, a, p, h * of_q)
            accumulate_real(at_q, k, a, a, q, h * of_p)


@inline
def _add_curvature(
    block: Block, v: int, c: int, work: F32, p: int, q: int, a: int, b: int, u: Real
) -> None:
    """Correlation (a, b)'s part of the Gauss-Newton diagonal, in the real parts of two planes."""
    for t in range(len(block.summands)):
        k, h = block.summands[t, 0], u * norm(load(block.model, (v, c, t)))
        for m in range(block.summands[t, 3]):
            i, j = block.summands[t, 1] + m, block.summands[t, 2] + m
            of_p, of_q = norm(gain(work[0], k, a, i, p)), norm(gain(work[0], k, b, j, q))
            accumulate_real(work[3], k, a, i, p, h * of_q)
            accumulate_real(work[4], k, b, j, q, h * of_p)


@inline
def channel_pass(
    block: Block,
    c: int,
    stations: int,
    precision: F32,
    work: F32,
    pairs: F32,
    product: F32,
    curved: bool,
    elements: int,
) -> float:
    """One channel's cost, at the gains in the planes `work[0]`.

    Adds the slopes at each end to the next two planes, and if `curved` the curvatures to the two
    after. `pairs` (summand, 4, 2, LANES) and `product` (2, LANES) are working space.
    """
    block, precision, work, pairs, product = borrowed((block, precision, work, pairs, product))
    planes = work[0]
    store(product, (0,), splat(1.0))
    store(product, (1,), splat(0.0))
    for v in range(stride_of(stations), len(block.data)):
        for a in range(0, 4, 1 if elements == 4 else 3):
            prefetch(block.data, (v + _AHEAD, c, a))
            prefetch(block.weights, (v + _AHEAD, c, a))
        p, q = ends_of(v, stations)
        if elements == 4:
            for t in range(len(block.summands)):
                prefetch(block.model, (v + _AHEAD, c, t))
            m = _model(block, v, c, planes, p, q, pairs)
        else:
            m = _parallel_model(block, v, c, planes, p, q, elements)
        s0, u0 = _robust(block, v, c, 0, m[0], precision, product)
        s3, u3 = _robust(block, v, c, 3, m[3], precision, product)
        if elements == 4:
            s1, u1 = _robust(block, v, c, 1, m[1], precision, product)
            s2, u2 = _robust(block, v, c, 2, m[2], precision, product)
            for t in range(len(block.summands)):
                coefficient = conj(load(block.model, (v, c, t)))
                put(pairs, t, add_scaled((s0, s1, s2, s3), coefficient, zeros()))
            contract(planes, block.summands, p, q, pairs, work[1], work[2])
            for at, u in enumerate((u0, u1, u2, u3)):
                if curved:
                    _add_curvature(block, v, c, work, p, q, at // 2, at % 2, u)
        elif elements == 2:
            _parallel_slopes(block, v, c, work, p, q, (s0, s3))
            if curved:
                _parallel_curvature(block, v, c, work, p, q, (u0, u3))
        else:
            _parallel_slopes(block, v, c, work, p, q, (s0 + s3,))
            if curved:
                _parallel_curvature(block, v, c, work, p, q, (u0 + u3,))
    rest = 1.0
    for lane in range(LANES):
        rest *= np.float64(product[0, lane])
    return float(np.log(rest) + np.log(2.0) * total(load(product, (1,))))


@kernel
def full_pass(block: Block, precision: F32, gains: C64, slope: C64, curvature: C64) -> float:
    """The cost at `gains` (channel, direction, 4, station).

    `precision` (channel, 4) is 1 / (ν σ²). The gradient is written to `slope`, and unless
    `curvature` is empty, the Gauss-Newton diagonal to that. Both have the shape of the gains.
    """
    stations, curved = gains.shape[3], len(curvature) > 0
    work = new_planes(5, gains.shape[1], stations)
    pairs = np.empty((len(block.summands), 4, 2, LANES), np.float32)
    product, cost = np.empty((2, LANES), np.float32), 0.0
    clear(flat(work))
    for c in range(len(gains)):
        _spread(gains[c], work[0])
        cost += channel_pass(block, c, stations, precision, work, pairs, product, curved, 4)
        _collect(work[1:3], slope[c])
        if curved:
            _collect(work[3:5], curvature[c])
    return cost


@kernel
def residuals(block: Block, gains: C64, result: F32) -> None:
    """Fill `result`, shaped like the data, with data less model; the `gains` have 4 elements."""
    block, stations = borrowed(block), gains.shape[3]
    planes = new_planes(1, gains.shape[1], stations)[0]
    pairs = np.empty((len(block.summands), 4, 2, LANES), np.float32)
    for c in range(len(gains)):
        _spread(gains[c], planes)
        for v in range(len(block.data)):
            p, q = ends_of(v, stations)
            for a, model in enumerate(_model(block, v, c, planes, p, q, pairs)):
                store(result, (v, c, a), load(block.data, (v, c, a)) - model)
