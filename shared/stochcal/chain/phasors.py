"""exp(i x) for many channels at once, which NumPy takes several passes for."""

import numpy as np

from stochcal.arrays import C64, F64, LANES
from stochcal.compiled.jit import as_argument
from stochcal.compiled.kernels import kernel
from stochcal.compiled.simd import borrowed, flat, load, phasor, scatter, widen


def phasors(x: F64, rad_per_unit: F64) -> C64:
    """exp(i x s), for parameters x with one row or one for each channel, and s (channel,)."""
    result = np.empty((len(rad_per_unit), *x.shape[1:]), np.complex64)
    rows = as_argument(x, float).reshape(len(x), -1)
    _phasors(rows, rad_per_unit / (2 * np.pi), result)
    return result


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
