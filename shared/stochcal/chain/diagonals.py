"""Compiled arithmetic for scalar and diagonal matrices, which most chains consist of.

Arrays are (channel, direction, element, station). An axis of directions or elements that has
length 1 stands for all. NumPy would take several passes for each function here, and the threads
would wait for each other between them.
"""

import numpy as np

from stochcal.arrays import C64, F32, F64, LANES, Int
from stochcal.compiled.jit import as_argument, kernel
from stochcal.compiled.simd import borrowed, flat, load, phasor, scatter, widen


def phasors(x: F64, rad_per_unit: F64) -> C64:
    """exp(i x s), for parameters x with one row or one for each channel, and s (channel,)."""
    result = np.empty((len(rad_per_unit), *x.shape[1:]), np.complex64)
    rows = as_argument(x, float).reshape(len(x), -1)
    _phasors(rows, rad_per_unit / (2 * np.pi), result)
    return result


def sum_to_cells(
    gradient: C64, factor: C64, weight: F32, cells: Int, shape: tuple[int, ...]
) -> C64:
    """Σ weight · conj(factor) · gradient, over the channels of a cell and what `shape` lacks.

    `weight` and `cells` are (channel,), and `shape` is (cell, direction, element, station).
    """
    result = np.zeros(shape, np.complex64)
    _sum_to_cells(_floats(gradient), _floats(factor), weight, cells, _floats(result))
    return result


def _floats(values: C64) -> F32:
    """A view in which each station has its real and its imaginary part."""
    return as_argument(values, np.complex64).view(np.float32)


@kernel
def _phasors(x: F64, turns_per_unit: F64, result: C64) -> None:
    x, result = borrowed((x, result))
    size = x.shape[1]
    turns = np.zeros(((size + LANES - 1) // LANES, LANES), np.float32)
    fractions, offsets = flat(turns), np.arange(LANES)
    last = np.minimum(offsets, (size - 1) % LANES)
    for c in range(len(result)):
        row = x[min(c, len(x) - 1)]
        for at in range(size):
            whole = row[at] * turns_per_unit[c]
            fractions[at] = whole - np.rint(whole)
        fractions[size:] = fractions[size - 1]
        for v in range(len(turns)):
            found = phasor(widen(load(turns, (v,))), 1.0)
            scatter(result, offsets if v + 1 < len(turns) else last, c * size + v * LANES, found)


@kernel
def _sum_to_cells(gradient: F32, factor: F32, weight: F32, cells: Int, result: F32) -> None:
    gradient, factor, result = borrowed((gradient, factor, result))
    for c in range(len(gradient)):
        w = weight[c]
        for k in range(gradient.shape[1]):
            for e in range(gradient.shape[2]):
                a = factor[c, min(k, factor.shape[1] - 1), min(e, factor.shape[2] - 1)]
                to = result[cells[c], min(k, result.shape[1] - 1), min(e, result.shape[2] - 1)]
                b = gradient[c, k, e]
                for n in range(len(to) // 2):
                    re, im = np.uintp(2 * n), np.uintp(2 * n + 1)
                    parts = a[re] * b[re] + a[im] * b[im], a[re] * b[im] - a[im] * b[re]
                    to[re], to[im] = to[re] + w * parts[0], to[im] + w * parts[1]
