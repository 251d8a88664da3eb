"""Kernels that turn a direction's Stokes planes into the elements of its coherency, in place.

`spans` is (direction, 2): each direction's first summand and its number of summands, 1, 2 or 4.
`out` is (vector, channel, summand, 2, LANES).
"""

import numpy as np

from stochcal.arrays import F32, LANES, Int
from stochcal.compiled.jit import inline
from stochcal.compiled.kernels import kernel
from stochcal.compiled.simd import Complex, conj, fma, imag, join, load, real, splat, store


@kernel
def mix_planes(spans: Int, out: F32, first_summand: int) -> None:
    """Replace I, D, A, B by I + D, A + iB, A − iB, I − D, and I, D by I + D, I − D."""
    for vector in range(out.shape[0]):
        for channel in range(out.shape[1]):
            for direction in range(len(spans)):
                summand, count = first_summand + spans[direction, 0], spans[direction, 1]
                if count == 1:
                    continue
                i, d = (
                    load(out, (vector, channel, summand)),
                    load(out, (vector, channel, summand + 1)),
                )
                if count == 4:
                    a = load(out, (vector, channel, summand + 2))
                    b = load(out, (vector, channel, summand + 3))
                    ib = join(splat(0.0) - imag(b), real(b))
                    store(out, (vector, channel, summand + 1), a + ib)
                    store(out, (vector, channel, summand + 2), a - ib)
                store(out, (vector, channel, summand), i + d)
                store(out, (vector, channel, summand + count - 1), i - d)


@kernel
def apply_beam(
    spans: Int,
    station1: Int,
    station2: Int,
    response: F32,
    lowest: Int,
    weights: F32,
    out: F32,
    first_summand: int,
) -> None:
    """Replace each coherency C by E_p C E_qᴴ, with E interpolated in frequency.

    station1, station2: (vector, LANES). response: (direction, node, station, 4, 2), the elements of
    E, real and imaginary. A channel takes four nodes from `lowest`, (channel,), on, with `weights`,
    (channel, 4). A direction of two summands takes E to be diagonal, and of one summand scalar.
    """
    nodes = response.shape[1]
    lanes = np.empty((nodes, 8, 2, LANES), np.float32)  # E_p, then E_q
    for vector in range(out.shape[0]):
        for direction in range(len(spans)):
            summand, count = first_summand + spans[direction, 0], spans[direction, 1]
            for lane in range(LANES):
                p, q = station1[vector, lane], station2[vector, lane]
                for node in range(nodes):
                    for element in range(1 if count == 1 else 4):
                        for half in range(2):
                            lanes[node, element, half, lane] = response[
                                direction, node, p, element, half
                            ]
                            lanes[node, 4 + element, half, lane] = response[
                                direction, node, q, element, half
                            ]
            for channel in range(out.shape[1]):
                node = lowest[channel]
                w = (
                    weights[channel, 0],
                    weights[channel, 1],
                    weights[channel, 2],
                    weights[channel, 3],
                )
                p0, q0 = _between(lanes, node, w, 0), conj(_between(lanes, node, w, 4))
                c0 = load(out, (vector, channel, summand))
                if count == 1:
                    store(out, (vector, channel, summand), p0 * c0 * q0)
                    continue
                p3, q3 = _between(lanes, node, w, 3), conj(_between(lanes, node, w, 7))
                c3 = load(out, (vector, channel, summand + count - 1))
                if count == 2:
                    store(out, (vector, channel, summand), p0 * c0 * q0)
                    store(out, (vector, channel, summand + 1), p3 * c3 * q3)
                    continue
                p1, q1 = _between(lanes, node, w, 1), conj(_between(lanes, node, w, 5))
                p2, q2 = _between(lanes, node, w, 2), conj(_between(lanes, node, w, 6))
                c1 = load(out, (vector, channel, summand + 1))
                c2 = load(out, (vector, channel, summand + 2))
                m0, m1 = fma(p0, c0, p1 * c2), fma(p0, c1, p1 * c3)
                m2, m3 = fma(p2, c0, p3 * c2), fma(p2, c1, p3 * c3)
                store(out, (vector, channel, summand), fma(m0, q0, m1 * q1))
                store(out, (vector, channel, summand + 1), fma(m0, q2, m1 * q3))
                store(out, (vector, channel, summand + 2), fma(m2, q0, m3 * q1))
                store(out, (vector, channel, summand + 3), fma(m2, q2, m3 * q3))


@inline
def _between(lanes: F32, node: int, w: tuple[float, ...], element: int) -> Complex:
    value = load(lanes, (node, element)) * splat(w[0])
    value = fma(load(lanes, (node + 1, element)), splat(w[1]), value)
    value = fma(load(lanes, (node + 2, element)), splat(w[2]), value)
    return fma(load(lanes, (node + 3, element)), splat(w[3]), value)
