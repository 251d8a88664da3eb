"""Between rows, (row, channel, correlation), and the kernels' layout.

`products` (correlation,) gives each stored correlation's place in the 2 × 2 matrix, and
`channels` (channel,) each stored channel's place in the packed arrays.
"""

import numpy as np

from stochcal.arrays import C64, F32, F64, LANES, Bool, Int
from stochcal.compiled.jit import inline, kernel
from stochcal.compiled.simd import load
from stochcal.jones.layout import Lanes
from stochcal.jones.planes import add_scaled, ends_of, expand, get, put, stride_of, zeros
from stochcal.jones.sums import new_matrices

USED, FLAGGED, NOT_FINITE, NO_WEIGHT, ZERO, CUT = range(6)
"""What became of the cross-correlation values: the entries of `pack_data`'s tally."""

_LARGEST = np.float32(1e18)  # anything beyond would overflow when squared


@inline
def _place(product: int, swapped: bool) -> int:
    """Exchanging a baseline's ends transposes its matrix."""
    return 3 - product if swapped and 0 < product < 3 else product


@kernel
def pack_data(
    values: C64,
    weights: F32,
    flags: Bool,
    products: Int,
    channels: Int,
    lanes: Lanes,
    stations: int,
    reach: F64,
    data: F32,
    packed: F32,
    tally: Int,
) -> None:
    """Fill one sheet of a batch, `data` and its weights `packed`, and count into `tally`.

    `weights` may have one channel for all. `reach` (channel, 2) is the range of uv distance, in m,
    to keep. Unusable values are replaced by selection, since 0 × NaN is NaN. A visibility that is
    exactly zero in every correlation is taken as missing.
    """
    per_channel = 1 if weights.shape[1] > 1 else 0
    for v in range(stride_of(stations), len(data)):
        for lane in range(LANES):
            row, swapped = lanes.row[v, lane], lanes.swapped[v, lane]
            sign = np.float32(-1.0 if swapped else 1.0)
            distance = np.sqrt(lanes.uvw[v, 0, lane] ** 2 + lanes.uvw[v, 1, lane] ** 2)
            for c in range(len(channels)):
                inside, empty = reach[c, 0] <= distance <= reach[c, 1], True
                for a in range(len(products) if row >= 0 else 0):
                    empty &= values[row, c, a] == 0
                for a in range(len(products)):
                    re = im = w = np.float32(0.0)
                    if row >= 0:
                        value, weight = values[row, c, a], weights[row, c * per_channel, a]
                        fate = USED
                        if flags[row, c, a]:
                            fate = FLAGGED
                        elif not (abs(value.real) + abs(value.imag) < _LARGEST and weight < np.inf):
                            fate = NOT_FINITE
                        elif not weight > 0:
                            fate = NO_WEIGHT
                        elif empty:
                            fate = ZERO
                        elif not inside:
                            fate = CUT
                        else:
                            re, im, w = value.real, sign * value.imag, weight
                        tally[fate] += 1
                    to = _place(products[a], swapped)
                    data[v, channels[c], to, 0, lane] = re
                    data[v, channels[c], to, 1, lane] = im
                    packed[v, channels[c], to, lane] = w


@kernel
def pack_model(
    values: C64, products: Int, channels: Int, lanes: Lanes, terms: Int, model: F32, bad: Bool
) -> None:
    """Fill some terms of one sheet's model from a column.

    `terms` (4,) gives the term that takes each place of the matrix. Non-finite values become
    zero and are marked in `bad` (vector, channel, LANES).
    """
    for v in range(len(model)):
        for lane in range(LANES):
            row, swapped = lanes.row[v, lane], lanes.swapped[v, lane]
            for c in range(len(channels)):
                for a in range(len(products)):
                    value = values[row, c, a] if row >= 0 else np.complex64(0)
                    if not abs(value.real) + abs(value.imag) < _LARGEST:
                        value, bad[v, channels[c], lane] = np.complex64(0), True
                    t = terms[_place(products[a], swapped)]
                    model[v, channels[c], t, 0, lane] = value.real
                    model[v, channels[c], t, 1, lane] = -value.imag if swapped else value.imag


@kernel
def add_model(
    values: C64,
    factor: float,
    products: Int,
    channels: Int,
    lanes: Lanes,
    model: F32,
    terms: Int,
    planes: F32,
    stations: int,
    bands: Int,
) -> None:
    """values += factor · Σ c J_p E J_qᴴ for one sheet, autocorrelations included.

    `bands` (channel,) picks each stored channel's gains among `planes` (band, ...).
    """
    pairs, summed = new_matrices(len(terms)), new_matrices(len(channels))
    scale = np.float32(factor)
    for v in range(len(model)):
        p, q = ends_of(v, stations)
        for c in range(len(channels)):
            if c == 0 or bands[c] != bands[c - 1]:
                expand(planes[bands[c]], terms, p, q, pairs)
            m = zeros()
            for t in range(len(terms)):
                m = add_scaled(get(pairs, t), load(model, (v, channels[c], t)), m)
            put(summed, c, m)
        for lane in range(LANES):
            row, swapped = lanes.row[v, lane], lanes.swapped[v, lane]
            signed = -scale if swapped else scale
            for a in range(len(products) if row >= 0 else 0):
                at = _place(products[a], swapped)
                for c in range(len(channels)):
                    re, im = summed[c, at, 0, lane], summed[c, at, 1, lane]
                    values[row, c, a] += complex(scale * re, signed * im)
