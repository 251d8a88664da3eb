"""Passes over a packed mini-batch under the Student's t cost.

The cost is Σ log(1 + x r²) over the real and imaginary part r of each residual, where x is the
value's weight times the `precision` of its band and correlation, 1 / (ν σ²). Its gradient with
respect to the model is u r, with the robust weight u = 2x / (1 + x r²).
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from stochcal.arrays import C128, F32, LANES, Int
from stochcal.compiled.jit import device_function, inline
from stochcal.compiled.kernels import kernel
from stochcal.compiled.simd import (
    Complex,
    Real,
    borrowed,
    conj,
    exponent,
    fma,
    imag,
    join,
    load,
    load_from,
    mantissa,
    minimum,
    prefetch,
    real,
    splat,
    sqrt,
    store,
    take,
    to_halves,
    total,
)
from stochcal.jones.layout import Batch
from stochcal.jones.normal_equations import new_scratch
from stochcal.jones.planes import (
    Matrix,
    add_product,
    collect,
    contract,
    ends_of,
    expand,
    expand_hands,
    get,
    put,
    spread,
    stride_of,
    zero,
    zeros,
)
from stochcal.jones.sums import (
    GROUP,
    Sums,
    clear_factor,
    excess_hands,
    is_factored,
    new_matrices,
    read_linear,
    write_linear,
)

_TILE = 20  # samples between the two halves of a pass, so that they stay in the first cache
_AHEAD = 96  # cache lines, of which a sample has six and one for each summand
_LONG_RUN = 11  # channels, beyond which most samples ahead are in the same row block
_LARGEST = 1e18  # of 1 + x r², so that the product of two is a float32

Place: TypeAlias = tuple[int, int]  # a row block and a channel


class Tile(NamedTuple):
    """The samples of one vector of baselines that are being worked on."""

    scores: F32  # (sample, 4, 2, LANES) u r
    model: F32  # (summand, sample, 2, LANES) c
    weight: F32  # (sample, LANES) Σ u over the eight parts
    scaled: F32  # (sample, 2, LANES) conj(c) times the mean u, for one summand


@device_function
def _new_tile(summands: int) -> Tile:
    return Tile(
        new_matrices(_TILE),
        np.empty((summands, _TILE, 2, LANES), np.float32),
        np.empty((_TILE, LANES), np.float32),
        np.empty((_TILE, 2, LANES), np.float32),
    )


@inline
def _residual(
    batch: Batch, v: int, at: Place, ahead: Place, pairs: F32, tile: Tile, n: int, hands: int
) -> Matrix:
    """Model less data for one sample, whose c are kept as sample n of the tile.

    Meanwhile the sample `ahead` is fetched. A band's samples lie in short runs, one in each row
    block, which processors do not foresee.
    """
    (s, c), (later_s, later_c), r = at, ahead, zeros()
    for t in range(len(pairs)):
        prefetch(batch.model, (later_s, v, later_c, t))
        coefficient = load(batch.model, (s, v, c, t))
        store(tile.model, (t, n), coefficient)
        r = add_product(pairs, t, coefficient, r, hands)
    for correlation in range(4):
        prefetch(batch.data, (later_s, v, later_c, correlation))
    prefetch(batch.weights, (later_s, v, later_c, 0))
    prefetch(batch.weights, (later_s, v, later_c, 2))
    return (
        r[0] - load(batch.data, (s, v, c, 0)),
        r[1] - load(batch.data, (s, v, c, 1)),
        r[2] - load(batch.data, (s, v, c, 2)),
        r[3] - load(batch.data, (s, v, c, 3)),
    )


@inline
def _lead(batch: Batch, s: int, width: int, jump: int) -> Place:
    """The row block to fetch during s, and how many channels on: `jump`, after the last one."""
    samples = max(1, _AHEAD // (batch.model.shape[3] + 6))
    if width > _LONG_RUN:
        return s, samples
    later, channels = s + (samples + width - 1) // width, 0
    while later >= len(batch.data):
        later, channels = later - len(batch.data), channels + jump
    return later, channels


@inline
def _robust(r: Complex, x: Real, tile: Tile, n: int, correlation: int) -> tuple[Real, Real]:
    """Keep u r in the tile. Returns both parts' summed u, and the product of their 1 + x r²."""
    one, largest = splat(1.0), splat(_LARGEST)
    a = minimum(fma(x * real(r), real(r), one), largest)
    b = minimum(fma(x * imag(r), imag(r), one), largest)
    both = a * b
    shared = (x + x) / both
    u_re, u_im = shared * b, shared * a
    store(tile.scores, (n, correlation), join(u_re * real(r), u_im * imag(r)))
    return u_re + u_im, both


@inline
def _add_slopes(tile: Tile, samples: int, slopes: F32, hands: int) -> None:
    """slopes[t] += Σ u r conj(c_t)."""
    for t in range(len(slopes)):
        d = get(slopes, t)
        for n in range(samples):
            d = add_product(tile.scores, n, conj(load(tile.model, (t, n))), d, hands)
        put(slopes, t, d)


@inline
def _add_gram(tile: Tile, samples: int, factor: Real, gram: F32) -> None:
    """gram[t, t'] += Σ u conj(c_t) c_t', on four accumulators to hide their latency."""
    model, scaled, at = tile.model, tile.scaled, 0
    for n in range(samples, (samples + 3) // 4 * 4):
        store(scaled, (n,), zero())
        for t in range(len(model)):
            store(model, (t, n), zero())
    for t in range(len(model)):
        for n in range(samples):
            store(scaled, (n,), conj(load(model, (t, n))) * load(tile.weight, (n,)))
        for other in range(t + 1):
            h0, h1, h2, h3 = zeros()
            for quarter in range((samples + 3) // 4):
                n = 4 * quarter
                h0 = fma(load(scaled, (n,)), load(model, (other, n)), h0)
                h1 = fma(load(scaled, (n + 1,)), load(model, (other, n + 1)), h1)
                h2 = fma(load(scaled, (n + 2,)), load(model, (other, n + 2)), h2)
                h3 = fma(load(scaled, (n + 3,)), load(model, (other, n + 3)), h3)
            store(gram, (at,), fma((h0 + h1) + (h2 + h3), factor, load(gram, (at,))))
            at += 1


@inline
def _add_factor(tile: Tile, samples: int, scale: Real, factor: F32, first: int) -> None:
    """factor[first + n, t] = √u c_t for each sample n."""
    for n in range(samples):
        group, place = (first + n) // GROUP, (first + n) % GROUP
        root = sqrt(load(tile.weight, (n,)) * scale)
        for t in range(len(tile.model)):
            store(factor, (group, t, place), to_halves(load(tile.model, (t, n)) * root))


@inline
def _accumulate_vector(
    batch: Batch,
    sums: Sums,
    band: int,
    v: int,
    edges: Int,
    scales: F32,
    station_weight: Real,
    tile: Tile,
    pairs: F32,
    slopes: F32,
    hands: int,
) -> None:
    batch, sums, tile, pairs, slopes = borrowed((batch, sums, tile, pairs, slopes))
    p0, p1 = station_weight * splat(scales[band, 0]), station_weight * splat(scales[band, 1])
    p2, p3 = station_weight * splat(scales[band, 2]), station_weight * splat(scales[band, 3])
    w0 = w1 = w2 = w3 = seen = splat(0.0)
    n, width, one, huge = 0, edges[band + 1] - edges[band], splat(1.0), splat(1e38)
    scale, first = splat(scales[band, 4] / 8), sums.filled[band] - width * len(batch.data)
    for s in range(len(batch.data)):
        later, lead = _lead(batch, s, width, width)
        for c in range(edges[band], edges[band + 1]):
            r = _residual(batch, v, (s, c), (later, c + lead), pairs, tile, n, hands)
            x0, x1 = load(batch.weights, (s, v, c, 0)), load(batch.weights, (s, v, c, 1))
            x2, x3 = load(batch.weights, (s, v, c, 2)), load(batch.weights, (s, v, c, 3))
            seen += minimum((x0 + x1 + x2 + x3) * huge, one)
            u0, u1 = _robust(r[0], x0 * p0, tile, n, 0)[0], _robust(r[1], x1 * p1, tile, n, 1)[0]
            u2, u3 = _robust(r[2], x2 * p2, tile, n, 2)[0], _robust(r[3], x3 * p3, tile, n, 3)[0]
            w0, w1, w2, w3 = w0 + u0, w1 + u1, w2 + u2, w3 + u3
            store(tile.weight, (n,), (u0 + u1) + (u2 + u3))
            n += 1
            if n == _TILE or (s == len(batch.data) - 1 and c == edges[band + 1] - 1):
                _add_slopes(tile, n, slopes, hands)
                if is_factored(sums):
                    _add_factor(tile, n, scale, sums.factor[band, v], first)
                else:
                    _add_gram(tile, n, scale, sums.gram[band, v])
                first, n = first + n, 0
    for correlation, w in enumerate((w0, w1, w2, w3)):
        store(sums.weight, (band, v, correlation), load(sums.weight, (band, v, correlation)) + w)
    store(sums.seen, (band, v), load(sums.seen, (band, v)) + seen)


@kernel
def accumulate_batch(
    batch: Batch,
    sums: Sums,
    summands: Int,
    hands: int,
    planes: F32,
    stations: int,
    edges: Int,
    scales: F32,
    station_weight: F32,
    queue: Int,
) -> None:
    """Add a mini-batch, which `sums.filled` counts already, for the vectors in the `queue`.

    `planes` (band, ...) are the gains at which the robust weights are fixed, and `edges`
    (band + 1,) the bands' channels in the batch. `scales` (band, 5) holds the precision of each
    correlation, then a factor on the curvature. A baseline's precision is also multiplied by the
    lesser `station_weight` (band, place) of its stations, which repeat as in planes.
    """
    sums, summands, planes = borrowed((sums, summands, planes))
    tile, pairs = _new_tile(len(summands)), new_matrices(len(summands))
    slopes, linear = new_matrices(len(summands)), new_matrices(len(summands))
    while True:
        v = take(queue)
        if v < 0:
            return
        p, q = ends_of(v, stations)
        for band in range(len(edges) - 1):
            if edges[band] < edges[band + 1]:
                first = sums.filled[band] - (edges[band + 1] - edges[band]) * len(batch.data)
                begun = total(load(sums.seen, (band, v))) > 0
                if is_factored(sums):  # What this batch will fill is read only by the next lines.
                    clear_factor(sums, band, v, first if begun else sums.filled[band])
                expand_hands(planes[band], summands, p, q, pairs, hands)
                if begun:
                    read_linear(sums, band, v, linear)
                    excess_hands(sums, band, v, pairs, linear, slopes, hands)
                else:
                    for t in range(len(summands)):
                        put(slopes, t, zeros())
                least = minimum(
                    load_from(station_weight, (band, p)), load_from(station_weight, (band, q))
                )
                _accumulate_vector(
                    batch, sums, band, v, edges, scales, least, tile, pairs, slopes, hands
                )
                excess_hands(sums, band, v, pairs, slopes, linear, hands)
                write_linear(sums, band, v, linear)


@inline
def _cost_of_vector(
    batch: Batch,
    v: int,
    first: int,
    last: int,
    precision: float,
    tile: Tile,
    pairs: F32,
    slopes: F32,
    rest: F32,
) -> float:
    """The powers of two in Π (1 + x r²); what is left of the product accumulates in `rest`."""
    batch, tile, pairs, slopes = borrowed((batch, tile, pairs, slopes))
    n, powers, product = 0, splat(0.0), load(rest, (0,))
    for s in range(len(batch.data)):
        later, lead = _lead(batch, s, last - first, batch.data.shape[2])
        for c in range(first, last):
            r = _residual(batch, v, (s, c), (later, c + lead), pairs, tile, n, 0)
            for correlation in range(4):
                x = load(batch.weights, (s, v, c, correlation)) * splat(precision)
                product *= _robust(r[correlation], x, tile, n, correlation)[1]
                powers += exponent(product)
                product = mantissa(product)
            n += 1
            if n == _TILE or (s == len(batch.data) - 1 and c == last - 1):
                _add_slopes(tile, n, slopes, 0)
                n = 0
    store(rest, (0,), product)
    return total(powers)  # type: ignore[no-any-return]


@kernel
def cost_and_gradient(
    batch: Batch, summands: Int, first: int, last: int, precision: float, jones: C128, slope: C128
) -> float:
    """The cost of channels `first` to `last` at `jones` (direction, station, 2, 2).

    Fills `slope`, of the same shape, with its gradient. The summands are multiplied together and
    their exponents added, so that only `LANES` logarithms are taken.
    """
    stations, powers = jones.shape[1], 0.0
    work, tile = new_scratch(len(jones), stations, len(summands)), _new_tile(len(summands))
    planes, at_p, at_q, rest = work.planes[0], work.planes[1], work.planes[2], tile.weight
    spread(jones, planes)
    store(rest, (0,), splat(1.0))
    for v in range(stride_of(stations), batch.data.shape[1]):
        p, q = ends_of(v, stations)
        expand(planes, summands, p, q, work.pairs)
        for t in range(len(summands)):
            put(work.slopes, t, zeros())
        powers += _cost_of_vector(
            batch, v, first, last, precision, tile, work.pairs, work.slopes, rest
        )
        contract(planes, summands, p, q, work.slopes, at_p, at_q)
    collect(work.planes[1:], slope)
    cost = powers * np.log(2.0)
    for lane in range(LANES):
        cost += np.log(np.float64(rest[0, lane]))
    return float(cost)
