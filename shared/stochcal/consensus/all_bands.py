"""What an agent works out on the gains of all its bands at each step, shared among its threads.

In NumPy each of these is several passes on one thread, while the others wait. Gains are
(band, direction, station, 2, 2), Z is (direction, term, station, 2, 2) and B is (band, term).
"""

from functools import partial

import numpy as np

from stochcal.arrays import C128, F64, Bool, Int
from stochcal.compiled.jit import as_argument
from stochcal.compiled.kernels import kernel
from stochcal.compiled.simd import borrowed, take
from stochcal.util.thread_pool import Pool


def step_multiplier(
    pool: Pool, matrix: F64, z: C128, jones: C128, multiplier: C128, last_rho: F64, rho: F64
) -> tuple[C128, F64]:
    """Y += last ρ (J − BZ), in place, and Y = 0 where the new ρ is; both ρ are (band, direction).

    Returns BZ − Y/ρ, and Σ |J − BZ|² (band, direction).
    """
    target, gaps = np.empty(jones.shape, complex), np.empty(rho.shape)
    given = (
        as_argument(matrix, float),
        as_reals(z),
        as_reals(jones),
        as_reals(multiplier),
        as_argument(last_rho, float),
    )
    task = partial(_step_multiplier, *given, as_argument(rho, float), as_reals(target), gaps)
    pool.share(task, 0, len(jones), jones.nbytes)
    return target, gaps


def moment(pool: Pool, matrix: F64, jones: C128, multiplier: C128, rho: F64) -> C128:
    """Σ Bᵀ (Y + ρJ) over the bands, shaped like Z."""
    result = np.zeros((jones.shape[1], matrix.shape[1], *jones.shape[2:]), complex)
    given = (
        as_argument(matrix, float),
        as_reals(jones),
        as_reals(multiplier),
        as_argument(rho, float),
        as_reals(result),
    )
    pool.share(partial(_moment, *given), 0, len(result), jones.nbytes)
    return result


def overlaps(pool: Pool, jones: C128, rows: Bool, target: C128, weight: F64) -> C128:
    """Σ weight Jᴴ T over stations, (band, direction, 2, 2).

    `weight` is (band, direction, station). Of J only the `rows` (..., station, receptor) count.
    """
    result = np.empty((*jones.shape[:2], 2, 2), complex)
    given = (
        as_argument(jones, complex),
        as_argument(rows, bool),
        as_argument(target, complex),
        as_argument(weight, float),
    )
    pool.share(partial(_overlaps, *given, result), 0, len(jones), jones.nbytes)
    return result


def rotated(pool: Pool, jones: C128, rotation: C128) -> C128:
    """J U, for U (band, direction, 2, 2)."""
    return rotated_residual(pool, jones, np.ones(jones.shape[:4], bool), rotation, jones[:0])[0]


def rotated_residual(
    pool: Pool, jones: C128, rows: Bool, rotation: C128, model: C128
) -> tuple[C128, C128]:
    """J U, and J U − model in the bands that have a model. Both are zero outside the `rows`."""
    turned, residual = np.empty(jones.shape, complex), np.empty(model.shape, complex)
    given = (
        as_argument(jones, complex),
        as_argument(rotation, complex),
        as_argument(model, complex),
    )
    task = partial(_rotated_residual, *given, as_argument(rows, bool), turned, residual)
    pool.share(task, 0, len(jones), jones.nbytes)
    return turned, residual


def as_reals(values: C128) -> F64:
    """With the real numbers of all stations as the third and last axis."""
    return as_argument(values, complex).reshape(*values.shape[:2], -1).view(float)


@kernel
def _step_multiplier(
    matrix: F64,
    z: F64,
    jones: F64,
    multiplier: F64,
    last_rho: F64,
    rho: F64,
    target: F64,
    gaps: F64,
    queue: Int,
) -> None:
    z, jones, multiplier, target = borrowed((z, jones, multiplier, target))
    while True:
        band = take(queue)
        if band < 0:
            return
        for k in range(len(z)):
            own, y, to = jones[band, k], multiplier[band, k], target[band, k]
            for at in range(len(to)):
                to[at] = 0.0
            for term in range(z.shape[1]):
                factor, coefficients = matrix[band, term], z[k, term]
                for at in range(len(to)):
                    to[at] += factor * coefficients[at]
            step, held, summed = last_rho[band, k], rho[band, k] > 0, 0.0
            inverse = 1 / rho[band, k] if held else 0.0
            for at in range(len(to)):
                gap = own[at] - to[at]
                summed += gap * gap
                y[at] = (y[at] + step * gap if step else y[at]) if held else 0.0
                to[at] -= y[at] * inverse
            gaps[band, k] = summed


@kernel
def _moment(matrix: F64, jones: F64, multiplier: F64, rho: F64, result: F64, queue: Int) -> None:
    jones, multiplier, result = borrowed((jones, multiplier, result))
    while True:
        k = take(queue)
        if k < 0:
            return
        for band in range(len(jones)):
            own, y, penalty = jones[band, k], multiplier[band, k], rho[band, k]
            for term in range(result.shape[1]):
                factor, to = matrix[band, term], result[k, term]
                for at in range(len(to)):
                    to[at] += factor * (y[at] + penalty * own[at])


@kernel
def _overlaps(jones: C128, rows: Bool, target: C128, weight: F64, result: C128, queue: Int) -> None:
    while True:
        band = take(queue)
        if band < 0:
            return
        for k in range(jones.shape[1]):
            m00 = m01 = m10 = m11 = 0j
            for n in range(jones.shape[2]):
                for a in range(2):
                    if rows[band, k, n, a]:
                        x = (jones[band, k, n, a, 0] * weight[band, k, n]).conjugate()
                        y = (jones[band, k, n, a, 1] * weight[band, k, n]).conjugate()
                        s, t = target[band, k, n, a, 0], target[band, k, n, a, 1]
                        m00, m01, m10, m11 = m00 + x * s, m01 + x * t, m10 + y * s, m11 + y * t
            result[band, k, 0, 0], result[band, k, 0, 1] = m00, m01
            result[band, k, 1, 0], result[band, k, 1, 1] = m10, m11


@kernel
def _rotated_residual(
    jones: C128, rotation: C128, model: C128, rows: Bool, turned: C128, residual: C128, queue: Int
) -> None:
    while True:
        band = take(queue)
        if band < 0:
            return
        for k in range(jones.shape[1]):
            for n in range(jones.shape[2]):
                for a in range(2):
                    x, y, used = (
                        jones[band, k, n, a, 0],
                        jones[band, k, n, a, 1],
                        rows[band, k, n, a],
                    )
                    for i in range(2):
                        value = x * rotation[band, k, 0, i] + y * rotation[band, k, 1, i]
                        turned[band, k, n, a, i] = value if used else 0j
                        if band < len(model):
                            left = value - model[band, k, n, a, i]
                            residual[band, k, n, a, i] = left if used else 0j
