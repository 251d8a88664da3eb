"""The kernels of `shrinkage.Modes`, whose directions are shared among an agent's threads.

Gains are (band, direction, station, 2, 2).
"""

from functools import partial

import numpy as np

from stochcal.arrays import C128, F64, Int
from stochcal.compiled.jit import as_argument
from stochcal.compiled.kernels import kernel
from stochcal.compiled.simd import borrowed, take
from stochcal.consensus.all_bands import as_reals
from stochcal.util.thread_pool import Pool


def mode_products(pool: Pool, left: C128, of_left: F64, other: C128, of_other: F64) -> F64:
    """(mode + 1, direction) Re⟨left, other⟩ in each mode, and last in all the bands that have one.

    `of_left` and `of_other` (band, mode) take the bands' values to those of the modes.
    """
    result = np.empty((left.shape[1], of_left.shape[1] + 1))
    given = (
        as_reals(left),
        as_argument(of_left, float),
        as_reals(other),
        as_argument(of_other, float),
        result,
    )
    pool.share(partial(_mode_products, *given), 0, len(result), left.nbytes)
    return result.T


def scaled_modes(pool: Pool, values: C128, to_modes: F64, from_modes: F64, factors: F64) -> C128:
    """The values, with each mode and then the rest scaled by `factors` (mode + 1, direction).

    `to_modes` and `from_modes` are (band, mode).
    """
    result = np.empty(values.shape, complex)
    tables = as_argument(to_modes, float), as_argument(from_modes, float)
    given = (as_reals(values), *tables, as_argument(factors, float), as_reals(result))
    task = partial(_scaled_modes, *given)
    pool.share(task, 0, values.shape[1], values.nbytes)
    return result


@kernel
def _mode_products(
    left: F64, of_left: F64, other: F64, of_other: F64, result: F64, queue: Int
) -> None:
    left, other = borrowed((left, other))
    modes, size = of_left.shape[1], left.shape[2]
    while True:
        k = take(queue)
        if k < 0:
            return
        first, second, whole = np.zeros((modes, size)), np.zeros((modes, size)), 0.0
        for band in range(len(left)):
            x, y, counts = left[band, k], other[band, k], False
            for mode in range(modes):
                a, b = of_left[band, mode], of_other[band, mode]
                counts |= a != 0
                for at in range(size):
                    first[mode, at] += a * x[at]
                    second[mode, at] += b * y[at]
            for at in range(size if counts else 0):
                whole += x[at] * y[at]
        for mode in range(modes):
            summed = 0.0
            for at in range(size):
                summed += first[mode, at] * second[mode, at]
            result[k, mode] = summed
        result[k, modes] = whole


@kernel
def _scaled_modes(
    values: F64, to_modes: F64, from_modes: F64, factors: F64, result: F64, queue: Int
) -> None:
    values, result = borrowed((values, result))
    modes, size = to_modes.shape[1], values.shape[2]
    while True:
        k = take(queue)
        if k < 0:
            return
        parts, rest = np.zeros((modes, size)), factors[modes, k]
        for band in range(len(values)):
            x = values[band, k]
            for mode in range(modes):
                a = to_modes[band, mode] * (factors[mode, k] - rest)
                for at in range(size):
                    parts[mode, at] += a * x[at]
        for band in range(len(values)):
            x, to = values[band, k], result[band, k]
            for at in range(size):
                to[at] = rest * x[at]
            for mode in range(modes):
                b = from_modes[band, mode]
                for at in range(size):
                    to[at] += b * parts[mode, at]
