"""Between rows, (row, channel, correlation), and the kernels' layout.

`products` (correlation,) gives each stored correlation's place in the 2 × 2 matrix, and
`channels` (channel,) each stored channel's place in the packed arrays.
"""

from typing import NamedTuple

import numpy as np

from stochcal.arrays import C64, F32, F64, LANES, Bool, Int
from stochcal.compiled.jit import device_function, inline
from stochcal.compiled.kernels import kernel
from stochcal.compiled.simd import (
    Complex,
    borrowed,
    flat,
    gather,
    imag,
    join,
    keep,
    less,
    load,
    norm,
    real,
    scatter,
    splat,
    store,
    total,
)
from stochcal.jones.layout import Lanes
from stochcal.jones.planes import add_product, ends_of, expand_hands, put, stride_of, zeros
from stochcal.jones.sums import new_matrices

USED, FLAGGED, NOT_FINITE, NO_WEIGHT, ZERO, CUT = range(6)
"""What became of the cross-correlation values: the entries of `pack_data`'s tally."""

_LARGEST = 1e36  # of a squared value; anything beyond would soon overflow
_SMALLEST = 2e-38


class _Route(NamedTuple):
    """Where the values of one vector of baselines are among the rows."""

    offsets: Int  # (4, LANES) of each place of the matrix, in a row's first channel
    present: F32  # (4, LANES) 1 where that value exists
    sign: F32  # (1, LANES) −1 where the row holds the conjugate transpose


@device_function
def _new_route() -> _Route:
    return _Route(
        np.empty((4, LANES), np.int64),
        np.empty((4, LANES), np.float32),
        np.empty((1, LANES), np.float32),
    )


@device_function
def _find(lanes: Lanes, v: int, products: Int, channels: int, route: _Route) -> None:
    """Route vector `v` into rows of `channels`. Values that do not exist get a harmless offset."""
    for lane in range(LANES):
        row, swapped = lanes.row[v, lane], lanes.swapped[v, lane]
        route.sign[0, lane] = -1.0 if swapped else 1.0
        for place in range(4):
            route.offsets[place, lane], route.present[place, lane] = 0, 0.0
        for a in range(len(products) if row >= 0 else 0):
            place = 3 - products[a] if swapped and 0 < products[a] < 3 else products[a]
            route.offsets[place, lane] = row * channels * len(products) + a
            route.present[place, lane] = 1.0


@inline
def _value(values: C64, route: _Route, place: int, start: int) -> Complex:
    """One place of the matrix for the baselines as laid out, zero where it does not exist."""
    values, route = borrowed((values, route))
    value, present = gather(values, route.offsets[place], start), load(route.present, (place,))
    return join(keep(present, real(value)), keep(present, imag(value) * load(route.sign, (0,))))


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
    """Fill one row block of a batch, `data` and its weights `packed`, and count into `tally`.

    `weights` may have one channel for all. `reach` (channel, 2) is the range of uv distance, in m,
    to keep. Unusable values are replaced by selection, since 0 × NaN is NaN. A visibility that is
    exactly zero in every correlation is taken as missing.
    """
    values, weights, flags, data, packed = borrowed((values, weights, flags, data, packed))
    route, weight_route, distances = _new_route(), _new_route(), np.empty((1, LANES), np.float32)
    one, step = splat(1.0), len(products) if weights.shape[1] > 1 else 0
    for v in range(stride_of(stations), len(data)):
        _find(lanes, v, products, len(channels), route)
        _find(lanes, v, products, weights.shape[1], weight_route)
        for lane in range(LANES):
            x, y = lanes.uvw[v, 0, lane], lanes.uvw[v, 1, lane]
            distances[0, lane] = np.sqrt(x * x + y * y)
        distance = load(distances, (0,))
        exist = unflagged = finite = weighted = filled = used = splat(0.0)
        for c in range(len(channels)):
            start, to, power = c * len(products), channels[c], splat(0.0)
            for place in range(4):
                value = _value(values, route, place, start)
                store(data, (v, to, place), value)
                power += norm(value)
            some = one - less(power, splat(_SMALLEST))
            inside = one - less(distance, splat(reach[c, 0])) - less(splat(reach[c, 1]), distance)
            for place in range(4):
                value = load(data, (v, to, place))
                weight = gather(weights, weight_route.offsets[place], c * step)
                good = load(route.present, (place,))
                exist += good
                good *= one - gather(flags, route.offsets[place], start)
                unflagged += good
                good *= less(norm(value), splat(_LARGEST)) * less(weight, splat(np.inf))
                finite += good
                good *= less(splat(0.0), weight)
                weighted += good
                good *= some
                filled += good
                good *= less(splat(0.0), inside)
                used += good
                store(data, (v, to, place), join(keep(good, real(value)), keep(good, imag(value))))
                store(packed, (v, to, place), keep(good, weight))
        tally[USED] += int(total(used))
        tally[FLAGGED] += int(total(exist - unflagged))
        tally[NOT_FINITE] += int(total(unflagged - finite))
        tally[NO_WEIGHT] += int(total(finite - weighted))
        tally[ZERO] += int(total(weighted - filled))
        tally[CUT] += int(total(filled - used))


@kernel
def pack_model(
    values: C64, products: Int, channels: Int, lanes: Lanes, summands: Int, model: F32, bad: Bool
) -> None:
    """Fill some summands of one row block's model from a column.

    `summands` (4,) gives the summand that takes each place of the matrix. Non-finite values become
    zero and are marked in `bad` (vector, channel, LANES).
    """
    route, marks, held = _new_route(), np.empty((1, LANES), np.float32), np.zeros(4, np.bool_)
    for product in products:
        held[product] = held[3 - product if 0 < product < 3 else product] = True
    for v in range(len(model)):
        _find(lanes, v, products, len(channels), route)
        for c in range(len(channels)):
            sound = splat(1.0)
            for place in range(4):
                if held[place]:
                    value = _value(values, route, place, c * len(products))
                    good = less(norm(value), splat(_LARGEST))
                    value = join(keep(good, real(value)), keep(good, imag(value)))
                    store(model, (v, channels[c], summands[place]), value)
                    sound *= good
            if total(sound) < LANES:
                store(marks, (0,), sound)
                for lane in range(LANES):
                    bad[v, channels[c], lane] |= marks[0, lane] == 0


@kernel
def add_model(
    values: C64,
    factor: float,
    products: Int,
    channels: Int,
    lanes: Lanes,
    model: F32,
    summands: Int,
    hands: int,
    planes: F32,
    stations: int,
    bands: Int,
) -> None:
    """values += factor · Σ c J_p E J_qᴴ for one row block, autocorrelations included.

    `bands` (channel,) picks each stored channel's gains among `planes` (band, ...).
    """
    pairs, summed, route = new_matrices(len(summands)), new_matrices(len(channels)), _new_route()
    for v in range(len(model)):
        p, q = ends_of(v, stations)
        for c in range(len(channels)):
            if c == 0 or bands[c] != bands[c - 1]:
                expand_hands(planes[bands[c]], summands, p, q, pairs, hands)
            m = zeros()
            for t in range(len(summands)):
                m = add_product(pairs, t, load(model, (v, channels[c], t)), m, hands)
            put(summed, c, m)
        _find(lanes, v, products, len(channels), route)
        for place in range(0, 4, 3 if hands else 1):
            _add_place(values, route, place, summed, np.float32(factor))


@inline
def _add_place(values: C64, route: _Route, place: int, summed: F32, factor: np.float32) -> None:
    """Add one place of `summed` (channel, 4, 2, LANES) to the rows that hold it."""
    lanes, step = 0, values.shape[2]
    for lane in range(LANES):
        lanes += int(route.present[place, lane])
    if lanes == LANES:
        scale, signed = splat(factor), splat(factor) * load(route.sign, (0,))
        for c in range(len(summed)):
            m, old = load(summed, (c, place)), gather(values, route.offsets[place], c * step)
            new = old + join(real(m) * scale, imag(m) * signed)
            scatter(values, route.offsets[place], c * step, new)
        return
    for lane in range(LANES):
        row, a = divmod(route.offsets[place, lane], len(summed) * step)
        mirrored = factor * route.sign[0, lane]
        for c in range(len(summed) if route.present[place, lane] else 0):
            re, im = summed[c, place, 0, lane], summed[c, place, 1, lane]
            values[row, c, a] += complex(factor * re, mirrored * im)


@device_function
def _is_doubtful(floats: F32) -> bool:
    """Whether any number is very small, very large or NaN. This loop becomes vector code."""
    least, most, sound = np.float32(2 * _SMALLEST**0.5), np.float32(_LARGEST**0.5 / 2), 0
    for at in range(len(floats)):
        sound += (abs(floats[at]) > least) & (abs(floats[at]) < most)
    return sound < len(floats)


@kernel
def find_gaps(values: C64, products: Int, zeros: bool, gaps: Bool) -> int:
    """Set `gaps` where values are not finite or, with `zeros`, were not recorded. Counts them.

    A zero was not recorded if a parallel hand of its visibility is zero. Cross-hands alone may
    well be zero, as they are in data without noise.
    """
    count, floats = 0, values.view(np.float32)
    for row in range(len(values)):
        for c in range(values.shape[1] if _is_doubtful(flat(floats[row])) else 0):
            empty = broken = False
            for a in range(len(products)):
                power = values[row, c, a].real ** 2 + values[row, c, a].imag ** 2
                empty |= zeros and power < _SMALLEST and products[a] % 3 == 0
                broken |= not power < _LARGEST
            for a in range(len(products) if empty or broken else 0):
                power = values[row, c, a].real ** 2 + values[row, c, a].imag ** 2
                if (empty and power < _SMALLEST) or not power < _LARGEST:
                    gaps[row, c, a] = True
                    count += 1
    return count


@kernel
def weighted_power(values: C64, weights: F32, flags: Bool, rows: Bool) -> float:
    """Σ w |value|² over the usable values in the chosen `rows`; `weights` as for `pack_data`."""
    values, weights, flags = borrowed((values, weights, flags))
    power, floats = 0.0, values.view(np.float32)
    repeated = np.empty((1, *values.shape[1:]), np.float32)
    for row in range(len(values)):
        if rows[row] and weights.shape[1] == values.shape[1]:
            power += _row_power(flat(floats[row]), flat(weights[row]), flat(flags[row]))
        elif rows[row]:
            for c in range(values.shape[1]):
                for a in range(values.shape[2]):
                    repeated[0, c, a] = weights[row, 0, a]
            power += _row_power(flat(floats[row]), flat(repeated), flat(flags[row]))
    return power


@device_function
def _row_power(floats: F32, weights: F32, flags: Bool) -> float:
    power = 0.0
    for at in range(len(weights)):
        re, im = np.float64(floats[np.uintp(2 * at)]), np.float64(floats[np.uintp(2 * at + 1)])
        summand = weights[at] * (re * re + im * im)
        power += summand if (summand > 0) & (summand < np.inf) & ~flags[at] else 0.0
    return power
