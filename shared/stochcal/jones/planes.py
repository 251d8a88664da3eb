"""From stations to baselines and back: G = J_p E J_qᴴ, and the chain rule through it.

Planes hold one band's gains as float32, (direction, 2, 2, 2, place): the matrix element, real or
imaginary, and the stations repeated cyclically so that any run of them is consecutive. A matrix
of vectors is a tuple (m00, m01, m10, m11). A gradient g with respect to a complex x means that
the cost changes by Re(conj(g) dx).

Where a function takes `hands` and that is not 0, G has no cross-hands, and it neither reads nor
writes them; see `parallel_hands`.
"""

from typing import TypeAlias

import numpy as np

from stochcal.arrays import C128, F32, LANES, Int
from stochcal.compiled.jit import device_function, inline
from stochcal.compiled.simd import (
    Complex,
    Real,
    borrowed,
    conj,
    flat,
    fma,
    imag,
    join,
    load,
    load_from,
    real,
    splat,
    store,
    store_from,
)

Matrix: TypeAlias = tuple[Complex, Complex, Complex, Complex]


@inline
def stride_of(stations: int) -> int:
    """Vectors in one diagonal."""
    return (stations + LANES - 1) // LANES


@inline
def places_of(stations: int) -> int:
    """The length of the last axis of planes."""
    return (stride_of(stations) + stride_of(stations // 2)) * LANES


@inline
def ends_of(vector: int, stations: int) -> tuple[int, int]:
    """The places in the planes at which a vector's two ends start."""
    diagonal = vector // stride_of(stations)
    p = (vector - diagonal * stride_of(stations)) * LANES
    return p, p + diagonal


@device_function
def new_planes(count: int, directions: int, stations: int) -> F32:
    """`count` sets of planes, not initialised."""
    return np.empty((count, directions, 2, 2, 2, places_of(stations)), np.float32)


@device_function
def clear(array: F32) -> None:
    """Zero a flat array."""
    for index in range(len(array)):
        array[index] = 0.0


@device_function
def spread(jones: C128, planes: F32) -> None:
    """Fill planes from gains (direction, station, 2, 2)."""
    jones, planes = borrowed((jones, planes))
    stations = jones.shape[1]
    for k in range(len(jones)):
        for a in range(2):
            for i in range(2):
                re, im = planes[k, a, i, 0], planes[k, a, i, 1]
                for n in range(stations):
                    re[n], im[n] = jones[k, n, a, i].real, jones[k, n, a, i].imag
                repeat_stations(re, stations)
                repeat_stations(im, stations)


@inline
def repeat_stations(row: F32, stations: int) -> None:
    """Continue the first `stations` of a row of planes cyclically."""
    for first in range(stations, len(row), stations):
        for n in range(min(stations, len(row) - first)):
            row[np.uintp(first + n)] = row[n]  # A signed index may wrap, which stops vector code.


@device_function
def collect(sides: F32, result: C128) -> None:
    """Sum the planes of both ends, (2, ...), into (direction, station, 2, 2), and zero them."""
    stations = result.shape[1]
    for k in range(len(result)):
        for element in range(4):
            a, i = element // 2, element % 2
            for station in range(stations):
                summed, place = 0j, station
                while place < sides.shape[-1]:  # LLVM takes seconds to vectorise a range, in vain.
                    re = sides[0, k, a, i, 0, place] + sides[1, k, a, i, 0, place]
                    im = sides[0, k, a, i, 1, place] + sides[1, k, a, i, 1, place]
                    summed, place = summed + complex(re, im), place + stations
                result[k, station, a, i] = summed
    clear(flat(sides))


@inline
def zero() -> Complex:
    """A complex vector of zeros."""
    return join(splat(0.0), splat(0.0))


@inline
def gain(planes: F32, k: int, a: int, i: int, place: int) -> Complex:
    """Element (a, i) of direction k's gain, for the stations from `place` on."""
    return join(load_from(planes, (k, a, i, 0, place)), load_from(planes, (k, a, i, 1, place)))


@inline
def accumulate(planes: F32, k: int, a: int, i: int, place: int, value: Complex) -> None:
    """Add to element (a, i) of direction k, for the stations from `place` on."""
    summed = gain(planes, k, a, i, place) + value
    store_from(planes, (k, a, i, 0, place), real(summed))
    store_from(planes, (k, a, i, 1, place), imag(summed))


@inline
def accumulate_real(planes: F32, k: int, a: int, i: int, place: int, value: Real) -> None:
    """`accumulate`, for the real parts alone."""
    store_from(planes, (k, a, i, 0, place), load_from(planes, (k, a, i, 0, place)) + value)


@inline
def get(matrices: F32, n: int) -> Matrix:
    """Matrix n of (n, 4, 2, LANES)."""
    return (
        load(matrices, (n, 0)),
        load(matrices, (n, 1)),
        load(matrices, (n, 2)),
        load(matrices, (n, 3)),
    )


@inline
def put(matrices: F32, n: int, m: Matrix) -> None:
    """Set matrix n of (n, 4, 2, LANES)."""
    store(matrices, (n, 0), m[0])
    store(matrices, (n, 1), m[1])
    store(matrices, (n, 2), m[2])
    store(matrices, (n, 3), m[3])


@inline
def add_scaled(m: Matrix, c: Complex, to: Matrix) -> Matrix:
    """c·m + to."""
    return fma(m[0], c, to[0]), fma(m[1], c, to[1]), fma(m[2], c, to[2]), fma(m[3], c, to[3])


@inline
def add_product(matrices: F32, n: int, c: Complex, to: Matrix, hands: int) -> Matrix:
    """c times matrix n of (n, 4, 2, LANES), plus `to`."""
    if hands:
        first, last = load(matrices, (n, 0)), load(matrices, (n, 3))
        return fma(first, c, to[0]), to[1], to[2], fma(last, c, to[3])
    return add_scaled(get(matrices, n), c, to)


@inline
def zeros() -> Matrix:
    """A matrix of zeros."""
    return zero(), zero(), zero(), zero()


@inline
def expand(planes: F32, summands: Int, p: int, q: int, pairs: F32) -> None:
    """pairs[t] = J_p E_t J_qᴴ for one vector of baselines; `pairs` is (summand, 4, 2, LANES)."""
    planes, summands, pairs = borrowed((planes, summands, pairs))
    for t in range(len(summands)):
        k, g = summands[t, 0], zeros()
        for m in range(summands[t, 3]):
            i, j = summands[t, 1] + m, summands[t, 2] + m
            p0, p1 = gain(planes, k, 0, i, p), gain(planes, k, 1, i, p)
            q0, q1 = conj(gain(planes, k, 0, j, q)), conj(gain(planes, k, 1, j, q))
            g = fma(p0, q0, g[0]), fma(p0, q1, g[1]), fma(p1, q0, g[2]), fma(p1, q1, g[3])
        put(pairs, t, g)


@inline
def expand_hands(planes: F32, summands: Int, p: int, q: int, pairs: F32, hands: int) -> None:
    """`expand`, as far as `hands` needs it."""
    planes, pairs = borrowed((planes, pairs))
    if not hands:
        expand(planes, summands, p, q, pairs)
        return
    for k in range(len(pairs)):
        store(pairs, (k, 0), gain(planes, k, 0, 0, p) * conj(gain(planes, k, 0, 0, q)))
        store(pairs, (k, 3), gain(planes, k, 1, 1, p) * conj(gain(planes, k, 1, 1, q)))


@inline
def contract(planes: F32, summands: Int, p: int, q: int, slopes: F32, at_p: F32, at_q: F32) -> None:
    """Turn gradients with respect to the pairs into gradients at both ends, and add them."""
    planes, summands, slopes, at_p, at_q = borrowed((planes, summands, slopes, at_p, at_q))
    for t in range(len(summands)):
        k, d = summands[t, 0], get(slopes, t)
        for m in range(summands[t, 3]):
            i, j = summands[t, 1] + m, summands[t, 2] + m
            q0, q1 = gain(planes, k, 0, j, q), gain(planes, k, 1, j, q)
            accumulate(at_p, k, 0, i, p, fma(d[0], q0, d[1] * q1))
            accumulate(at_p, k, 1, i, p, fma(d[2], q0, d[3] * q1))
            p0, p1 = gain(planes, k, 0, i, p), gain(planes, k, 1, i, p)
            accumulate(at_q, k, 0, j, q, fma(conj(d[0]), p0, conj(d[2]) * p1))
            accumulate(at_q, k, 1, j, q, fma(conj(d[1]), p0, conj(d[3]) * p1))
