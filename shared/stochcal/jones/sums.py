"""What is left of a band's data once its robust weights are fixed, and products with it.

With the weights u fixed, a band's cost is quadratic in the pairs G (see `layout`):
½ Σ Gᴴ H G − Re⟨b, G⟩, where H_tt' = Σ u conj(c_t) c_t' over the samples of a baseline. The
correlations share one H, each in proportion to its weight, and b is set so that the gradient is
exactly that of the Student's t cost at the gains where the data were reduced.

H is kept in whichever of two forms has fewer entries, and so is quicker to multiply by. Its lower
triangle does not grow with slots or channels, but goes as the square of the summands. Its factor
F_st = √u c_t, for which H = FᴴF, goes as the samples times the summands.

Products with F are limited by the speed of memory, so it is kept to 8 bits. FᴴF is still positive,
and b makes up for its error, which is far below that of holding the weights fixed.
"""

from typing import NamedTuple

import numpy as np

from stochcal.arrays import C128, F32, F64, LANES, Int
from stochcal.compiled.jit import device_function, inline
from stochcal.compiled.simd import (
    Complex,
    Real,
    borrowed,
    conj,
    fma,
    from_halves,
    imag,
    load,
    prefetch,
    real,
    splat,
    store,
)
from stochcal.jones.layout import BaselineLayout, aligned
from stochcal.jones.planes import add_scaled, get, put, zero, zeros

GROUP = 4
"""Samples that lie together in the factor: as many as have their sums in registers at once."""

_AHEAD = 32  # entries of the triangle, 2 kB, which take about as long as memory does to answer


class Sums(NamedTuple):
    """The mini-batches reduced so far. One of `gram` and `factor` is empty."""

    gram: F32  # (band, vector, summand (summand + 1) / 2, 2, LANES) the lower triangle of H
    factor: F32  # (band, vector, group, summand, GROUP, LANES) F, as `to_halves` packs it
    filled: Int  # (band,) samples in the factor
    linear: F32  # (band, vector, summand, 4, 2, LANES) b; or 2, for the parallel hands alone
    weight: F32  # (band, vector, 4, LANES) Σ u for each correlation
    seen: F32  # (band, vector, LANES) visibilities that have weight


def _form(summands: int, samples: int | None) -> tuple[int, int]:
    """The entries of the triangle and the groups of the factor, of which one is zero."""
    triangle, groups = summands * (summands + 1) // 2, -(-(samples or 0) // GROUP)
    return (0, groups) if 0 < groups * GROUP * summands <= triangle else (triangle, 0)


def _elements(hands: int) -> int:
    """Of b, which has both parallel hands even for scalar gains; see `parallel_hands`."""
    return 2 if hands else 4


def new_sums(
    bands: int, layout: BaselineLayout, summands: int, samples: int | None, hands: int
) -> Sums:
    """Sums over no data, for up to so many `samples` of a baseline in a band; None is any."""
    start, (triangle, groups) = (bands, layout.vectors), _form(summands, samples)
    return Sums(
        aligned((*start, triangle, 2, LANES)),
        aligned((*start, groups, summands, GROUP, LANES)),
        np.zeros(bands, np.int64),
        aligned((*start, summands, _elements(hands), 2, LANES)),
        aligned((*start, 4, LANES)),
        aligned((*start, LANES)),
    )


def band_bytes(layout: BaselineLayout, summands: int, samples: int | None, hands: int) -> int:
    """The size of one band of `new_sums`."""
    triangle, groups = _form(summands, samples)
    floats = 2 * triangle + groups * GROUP * summands + 2 * _elements(hands) * summands + 5
    return 4 * layout.vectors * LANES * floats


def linear_of(sums: Sums, bands: int) -> C128:
    """b of the first few bands, (band, vector, summand, 4, LANES)."""
    kept = sums.linear[:bands].astype(float)
    result = np.zeros((*kept.shape[:3], 4, LANES), complex)
    result[:, :, :, :: 1 if kept.shape[3] == 4 else 3] = kept[..., 0, :] + 1j * kept[..., 1, :]
    return result


def diagonal_of(sums: Sums, band: int) -> F64:
    """The diagonal of H, (vector, summand, LANES)."""
    if sums.factor.size:
        words = sums.factor[band, :, : -(-sums.filled[band] // GROUP)].view(np.uint32)
        halves = (half.view(np.float32) for half in (words & 0xFFFF0000, words << 16))
        return np.asarray(sum(np.square(half, dtype=float).sum((1, 3)) for half in halves))
    places = np.cumsum(np.arange(1, sums.linear.shape[2] + 1)) - 1
    return np.asarray(sums.gram[band][:, places, 0], float)


@device_function
def new_matrices(count: int) -> F32:
    """Room for `count` matrices of vectors."""
    return np.empty((count, 4, 2, LANES), np.float32)


@inline
def is_factored(sums: Sums) -> bool:
    """Whether H is kept as its factor."""
    return bool(sums.gram.shape[2] == 0)


@inline
def shares(weight: F32, band: int, v: int) -> tuple[Real, Real, Real, Real]:
    """Each correlation's weight over the mean of the four."""
    w0, w1 = load(weight, (band, v, 0)), load(weight, (band, v, 1))
    w2, w3 = load(weight, (band, v, 2)), load(weight, (band, v, 3))
    scale = splat(4.0) / (w0 + w1 + w2 + w3 + splat(1e-36))
    return w0 * scale, w1 * scale, w2 * scale, w3 * scale


@inline
def read_linear(sums: Sums, band: int, v: int, result: F32) -> None:
    """Copy b into matrices (summand, 4, 2, LANES), as far as it is kept."""
    linear, result = borrowed((sums.linear, result))
    step = 1 if linear.shape[3] == 4 else 3
    for t in range(len(result)):
        for element in range(linear.shape[3]):
            store(result, (t, element * step), load(linear, (band, v, t, element)))


@inline
def write_linear(sums: Sums, band: int, v: int, matrices: F32) -> None:
    """The inverse of `read_linear`."""
    linear, matrices = borrowed((sums.linear, matrices))
    step = 1 if linear.shape[3] == 4 else 3
    for t in range(len(matrices)):
        for element in range(linear.shape[3]):
            store(linear, (band, v, t, element), load(matrices, (t, element * step)))


@inline
def clear_factor(sums: Sums, band: int, v: int, first: int) -> None:
    """Zero the factor from sample `first` to the end of the last group that is filled."""
    factor = borrowed(sums.factor)
    for n in range(first, _groups(sums, band) * GROUP):
        for t in range(factor.shape[3]):
            store(factor, (band, v, n // GROUP, t, n % GROUP), splat(0.0))


@inline
def _groups(sums: Sums, band: int) -> int:
    return int((sums.filled[band] + GROUP - 1) // GROUP)


@inline
def _sample(factor: F32, band: int, v: int, group: int, t: int, n: int) -> Complex:
    return from_halves(load(factor, (band, v, group, t, n)))


@inline
def _from_triangle(gram: F32, band: int, v: int, t: int, other: int) -> Complex:
    if other <= t:
        return load(gram, (band, v, t * (t + 1) // 2 + other))
    return conj(load(gram, (band, v, other * (other + 1) // 2 + t)))


@inline
def entry(sums: Sums, band: int, v: int, t: int, other: int) -> Complex:
    """One element of H."""
    if not is_factored(sums):
        return _from_triangle(sums.gram, band, v, t, other)
    h = zero()
    for group in range(_groups(sums, band)):
        for n in range(GROUP):
            left = conj(_sample(sums.factor, band, v, group, t, n))
            h += left * _sample(sums.factor, band, v, group, other, n)
    return h


@inline
def multiply(sums: Sums, band: int, v: int, pairs: F32, result: F32, element: int) -> None:
    """result = H·pairs for one element of the matrices (summand, 4, 2, LANES)."""
    for t in range(len(pairs)):
        store(result, (t, element), zero())
    if is_factored(sums):
        for group in range(_groups(sums, band)):
            _add_group(sums.factor, band, v, group, pairs, result, element)
        return
    at = 0
    for t in range(len(pairs)):
        own, row = load(pairs, (t, element)), zero()
        for other in range(t):
            h = load(sums.gram, (band, v, at + other))
            prefetch(sums.gram, (band, v, at + other + _AHEAD))
            row += h * load(pairs, (other, element))
            store(result, (other, element), fma(conj(h), own, load(result, (other, element))))
        store(result, (t, element), fma(load(sums.gram, (band, v, at + t)), own, row))
        at += t + 1


@inline
def _add_group(
    factor: F32, band: int, v: int, group: int, pairs: F32, result: F32, element: int
) -> None:
    """result += Fᴴ F pairs, over the samples of one group."""
    y0, y1, y2, y3 = zeros()
    for t in range(len(pairs)):
        g = load(pairs, (t, element))
        y0 = fma(_sample(factor, band, v, group, t, 0), g, y0)
        y1 = fma(_sample(factor, band, v, group, t, 1), g, y1)
        y2 = fma(_sample(factor, band, v, group, t, 2), g, y2)
        y3 = fma(_sample(factor, band, v, group, t, 3), g, y3)
    for t in range(len(pairs)):
        for n in range(0, GROUP, 2):  # Memory would otherwise lie idle during this half.
            prefetch(factor, (band, v + 1, group, t, n))
        h = fma(conj(_sample(factor, band, v, group, t, 0)), y0, load(result, (t, element)))
        h = fma(conj(_sample(factor, band, v, group, t, 1)), y1, h)
        h = fma(conj(_sample(factor, band, v, group, t, 2)), y2, h)
        store(result, (t, element), fma(conj(_sample(factor, band, v, group, t, 3)), y3, h))


@inline
def _multiply_some(sums: Sums, band: int, v: int, pairs: F32, result: F32, hands: int) -> None:
    """`multiply` for every element, or for those of the `hands`."""
    sums, pairs, result = borrowed((sums, pairs, result))
    for element in range(hands if hands else 4):
        multiply(sums, band, v, pairs, result, 3 * element if hands else element)


@device_function
def _multiply_all(sums: Sums, band: int, v: int, pairs: F32, result: F32) -> None:
    _multiply_some(sums, band, v, pairs, result, 0)


@inline
def excess(sums: Sums, band: int, v: int, pairs: F32, minus: F32, result: F32) -> Real:
    """result = H·pairs − minus for one vector; returns Re⟨pairs, result − minus⟩ in each lane.

    With b for `minus`, these are the gradient and twice the cost.
    """
    sums, pairs, minus, result = borrowed((sums, pairs, minus, result))
    s, twice = shares(sums.weight, band, v), splat(0.0)
    if is_factored(sums):
        _multiply_all(sums, band, v, pairs, result)
    for t in range(len(pairs)):
        if is_factored(sums):
            h = get(result, t)
        else:  # All four elements at once, so that the triangle is read once for them.
            h = zeros()
            for other in range(len(pairs)):
                h = add_scaled(get(pairs, other), _from_triangle(sums.gram, band, v, t, other), h)
        b, g = get(minus, t), get(pairs, t)
        d = h[0] * s[0] - b[0], h[1] * s[1] - b[1], h[2] * s[2] - b[2], h[3] * s[3] - b[3]
        put(result, t, d)
        twice += (dot(g[0], d[0] - b[0]) + dot(g[1], d[1] - b[1])) + (
            dot(g[2], d[2] - b[2]) + dot(g[3], d[3] - b[3])
        )
    return twice


@inline
def excess_hands(
    sums: Sums, band: int, v: int, pairs: F32, minus: F32, result: F32, hands: int
) -> None:
    """`excess`, as far as `hands` needs it; see `planes`."""
    sums, pairs, minus, result = borrowed((sums, pairs, minus, result))
    if not hands:
        excess(sums, band, v, pairs, minus, result)
        return
    s = shares(sums.weight, band, v)
    _multiply_some(sums, band, v, pairs, result, hands)
    for t in range(len(pairs)):
        first, last = load(result, (t, 0)), load(result, (t, 3 * (hands - 1)))
        store(result, (t, 0), first * s[0] - load(minus, (t, 0)))
        store(result, (t, 3), last * s[3] - load(minus, (t, 3)))


@inline
def dot(x: Complex, y: Complex) -> Real:
    """Re(conj(x) y)."""
    return fma(real(x), real(y), imag(x) * imag(y))
