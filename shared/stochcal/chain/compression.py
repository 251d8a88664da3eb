"""Compressing the samples of a cell, in which the gains are steady, to one for each summand.

On one baseline the data of a cell are y = C g + noise, where C (sample, summand) is the model and
g the summands' gains. With C = Q R, all that y says of g is in Qᴴ y = R g + noise, and that noise
is as white and as large as before. So the rows of R and of Qᴴ y are samples like any others, and
every kernel of a chain can take them. For one summand this is averaging towards the source.

What Q leaves of y is noise and interference, whatever the gains are. Outliers are found in that,
so the data have to be read only once.
"""

import numpy as np

from stochcal.arrays import F32, LANES, Int
from stochcal.compiled.jit import device_function
from stochcal.compiled.kernels import kernel
from stochcal.compiled.simd import (
    Real,
    borrowed,
    conj,
    exp2,
    exponent,
    fma,
    join,
    keep,
    less,
    load,
    maximum,
    minimum,
    norm,
    splat,
    sqrt,
    store,
    take,
)
from stochcal.config.chain_tuning import COMPRESSION
from stochcal.jones.layout import Batch
from stochcal.jones.planes import zero

_OUTLIER = COMPRESSION.outlier_power  # kernels can read a module's numbers, but no object's fields
_TINY = 1e-30
_ROUNDING = 1e-11  # of a summand's power, which float32 leaves when the others explain all of it


@device_function
def _weigh(batch: Batch, v: int, first: int, last: int, shares: F32, weights: F32) -> None:
    """Factor a cell's weights into `shares` (4, LANES) and `weights` (sample, LANES).

    A sample takes the least of its correlations' weights. A correlation with under half as many
    samples as another has no share, since it would take the other's samples away.
    """
    batch, shares, weights = borrowed((batch, shares, weights))
    counts, most = np.empty((4, LANES), np.float32), splat(0.0)
    for a in range(4):
        count = summed = splat(0.0)
        for slot in range(len(batch.data)):
            for c in range(first, last):
                own = load(batch.weights, (slot, v, c, a))
                count, summed = count + less(splat(0.0), own), summed + own
        store(counts, (a,), count)
        store(shares, (a,), summed / maximum(count, splat(1.0)))
        most = maximum(most, count)
    for a in range(4):
        enough = less(most, load(counts, (a,)) * splat(2.0))
        store(shares, (a,), keep(enough, load(shares, (a,))))
    for n in range(len(weights)):
        slot, c = divmod(n, last - first)
        least = keep(most, splat(1 / _TINY))
        for a in range(4):
            share = load(shares, (a,))
            own = load(batch.weights, (slot, v, first + c, a)) / share
            least = minimum(own, least)  # which passes over the NaN or infinity of no share
        store(weights, (n,), least)


@device_function
def _gather(batch: Batch, v: int, first: int, last: int, weights: F32, columns: F32) -> None:
    """Fill `columns` (summand + 4, sample, 2, LANES) with the model and the data, weighted."""
    batch, weights, columns = borrowed((batch, weights, columns))
    summands = len(columns) - 4
    for n in range(len(weights)):
        slot, c = divmod(n, last - first)
        root = sqrt(load(weights, (n,)))
        for t in range(summands):
            store(columns, (t, n), load(batch.model, (slot, v, first + c, t)) * root)
        for a in range(4):
            store(columns, (summands + a, n), load(batch.data, (slot, v, first + c, a)) * root)


@device_function
def _factor(columns: F32, samples: int, rows: F32) -> None:
    """Fill `rows` (summand, summand + 4, 2, LANES) with R and Qᴴ y, by modified Gram-Schmidt.

    The data's columns are left as the residuals.
    """
    columns, rows = borrowed((columns, rows))
    for t in range(len(rows)):
        power = explained = splat(0.0)
        for n in range(samples):
            power += norm(load(columns, (t, n)))
        for before in range(t):
            explained += norm(load(rows, (before, t)))
            store(rows, (t, before), zero())
        is_new = less(fma(explained, splat(_ROUNDING), splat(_TINY)), power)
        scale = keep(is_new, splat(1.0) / sqrt(power))
        store(rows, (t, t), join(power * scale, splat(0.0)))
        for other in range(t + 1, len(columns)):
            along = zero()
            for n in range(samples):
                along = fma(conj(load(columns, (t, n))), load(columns, (other, n)), along)
            store(rows, (t, other), along * scale)
            step = along * scale * (splat(0.0) - scale)
            for n in range(samples):
                left = fma(load(columns, (t, n)), step, load(columns, (other, n)))
                store(columns, (other, n), left)
    for t in range(len(rows)):  # A summand that adds nothing new still needs a sample of noise.
        is_empty = less(norm(load(rows, (t, t))), splat(_TINY))
        for other in range(len(rows), len(columns)):
            noise = load(columns, (other, t * samples // len(rows)))
            store(rows, (t, other), fma(noise, is_empty, load(rows, (t, other))))


@device_function
def _power(columns: F32, n: int, shares: F32) -> Real:
    columns, shares = borrowed((columns, shares))
    power = splat(0.0)
    for a in range(4):
        power = fma(norm(load(columns, (len(columns) - 4 + a, n))), load(shares, (a,)), power)
    return power


@device_function
def _reweigh(columns: F32, shares: F32, given: F32, weights: F32) -> None:
    """Lower the `weights` of samples whose power is outsize. `columns` are under those weights."""
    columns, shares, given, weights = borrowed((columns, shares, given, weights))
    logs = count = splat(0.0)
    for n in range(len(given)):
        power = _power(columns, n, shares) * load(given, (n,)) / load(weights, (n,))
        used = less(splat(_TINY), power)
        store(weights, (n,), keep(used, power))
        logs, count = logs + keep(used, exponent(power)), count + used
    # The geometric mean, which an outlier hardly moves. Exponents are half an octave low.
    limit = exp2(minimum(logs / count + splat(0.5), splat(120.0))) * splat(_OUTLIER)
    for n in range(len(given)):
        store(weights, (n,), load(given, (n,)) * minimum(limit / load(weights, (n,)), splat(1.0)))


def mixing_matrix(summands: int) -> F32:
    """(summand, summand, 2) a Fourier matrix, in real and imaginary parts.

    The first row of R holds nearly all the signal. A robust cost would take it for an outlier among
    the others, so it is spread evenly over them.
    """
    matrix = np.fft.fft(np.eye(summands), norm="ortho")
    return np.stack([matrix.real, matrix.imag], -1).astype(np.float32)


@kernel
def compress(batch: Batch, edges: Int, mixing: F32, result: Batch, seen: Int, queue: Int) -> None:
    """Compress all the row blocks of a batch into one, for the vectors in the `queue`.

    Each run of channels between the `edges` gives as many channels of the `result` as there are
    summands. `seen` (vector, LANES) counts the visibilities that have weight.
    """
    while True:
        v = take(queue)
        if v < 0:
            return
        for run in range(len(edges) - 1):
            _compress(batch, v, edges[run], edges[run + 1], mixing, result, run * len(mixing), seen)


@device_function
def _compress(
    batch: Batch, v: int, first: int, last: int, mixing: F32, result: Batch, at: int, seen: Int
) -> None:
    summands, samples = len(mixing), len(batch.data) * (last - first)
    shares, given = np.empty((4, LANES), np.float32), np.empty((samples, LANES), np.float32)
    columns = np.empty((summands + 4, samples, 2, LANES), np.float32)
    rows = np.empty((summands, summands + 4, 2, LANES), np.float32)
    _weigh(batch, v, first, last, shares, given)
    weights = given.copy()
    _gather(batch, v, first, last, weights, columns)
    for _ in range(2):  # by the data themselves, so that no outlier enters a fit; then by residuals
        _reweigh(columns, shares, given, weights)
        _gather(batch, v, first, last, weights, columns)
        _factor(columns, samples, rows)
    any_sample = splat(0.0)
    for n in range(samples):
        any_sample = maximum(any_sample, load(given, (n,)))
        for lane in range(LANES):
            seen[v, lane] += given[n, lane] > 0
    for row in range(summands):
        for column in range(summands + 4):
            mixed = zero()
            for t in range(summands):
                factor = join(splat(mixing[row, t, 0]), splat(mixing[row, t, 1]))
                mixed = fma(load(rows, (t, column)), factor, mixed)
            if column < summands:
                store(result.model, (0, v, at + row, column), mixed)
            else:
                store(result.data, (0, v, at + row, column - summands), mixed)
        for a in range(4):
            store(result.weights, (0, v, at + row, a), keep(any_sample, load(shares, (a,))))
