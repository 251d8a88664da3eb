"""The kernel that sums components into visibilities.

A run of evenly spaced channels is taken eight at a time. The phasor of the fourth channel moves
from group to group by a complex product. The others follow outwards from it by
z(k ± 1) = 2 cos θ · z(k) − z(k ∓ 1), which costs half as much and is exact enough over three steps.
"""

import numpy as np

from stochcal.arrays import F32, F64, LANES, Int
from stochcal.compiled.jit import inline, kernel, part
from stochcal.compiled.phase import exp2, exp2m1, j0, j1, narrow, phasor, project, sinc, sqrt
from stochcal.compiled.simd import (
    Complex,
    Real,
    fma,
    join,
    load,
    maximum,
    minimum,
    real,
    splat,
    store,
)

GROUP = 8
"""Channels computed together. A flux table has this many spare columns."""

LONGEST_RUN = 128
"""Channels after which the phasors are computed afresh."""

WIDEST_RUN = 1.4
"""The largest ratio of frequencies in a run, which keeps a Gaussian's taper far from underflow."""

DELAY, MAJOR, MINOR, DRIFT = 0, 3, 6, 9
"""Where the four axes of an entry start in its row; `predict_layout.axes` describes them."""

_POINT, _GAUSSIAN, _DISK = 0, 1, 2  # values of Shape
_FAINTEST = 36.0  # A taper below 2^-36 is as good as zero.


@kernel
def sum_components(
    uvw: F64,
    axes: F64,
    shape: Int,
    flux: F32,
    pieces: Int,
    runs: Int,
    run_hz: F64,
    order: Int,
    exposure: float | None,
    out: F32,
    first_term: int,
) -> None:
    """Write the sum of each piece's entries to its term of `out`, or add it there.

    uvw: (vector, 3, LANES) m. axes: (entry, 12). shape: (entry,).
    flux: (entry, channel + GROUP) Jy, by rising frequency.
    pieces: (piece, 4) term, first entry, end entry, and whether to add.
    runs: (run, 2) first channel and count. run_hz: (run, 3) start, step and smearing width.
    order: (channel,) the place in `out` of each channel.
    exposure: s, to smear over. None compiles a smaller kernel, without smearing, disks and rings.
    out: (vector, channel, term, 2, LANES).
    """
    sums = np.empty((LONGEST_RUN, 2, LANES), np.float32)
    if exposure is not None:
        tapers = np.empty((LONGEST_RUN, LANES), np.float32)
    zero, one = splat(0.0), splat(1.0)
    for k in range(LONGEST_RUN):
        store(sums, (k,), join(zero, zero))
    for vector in range(len(uvw)):
        for run in range(len(runs)):
            first, count = runs[run, 0], runs[run, 1]
            start_hz, step_hz = run_hz[run, 0], run_hz[run, 1]
            groups = (count + GROUP - 1) // GROUP
            for piece in range(len(pieces)):
                for entry in range(pieces[piece, 1], pieces[piece, 2]):
                    delay = project(uvw, vector, axes, entry, DELAY)
                    z = phasor(delay, start_hz + 3 * step_hz)
                    step, leap = phasor(delay, step_hz), phasor(delay, GROUP * step_hz)
                    size = zero
                    if shape[entry] != _POINT:
                        major = narrow(project(uvw, vector, axes, entry, MAJOR), start_hz)
                        minor = narrow(project(uvw, vector, axes, entry, MINOR), start_hz)
                        size = major * major + minor * minor
                    if exposure is not None:
                        z = z * sinc(narrow(delay, run_hz[run, 2]))
                        if exposure != 0 or shape[entry] > _GAUSSIAN:
                            drift = project(uvw, vector, axes, entry, DRIFT)
                            turns = narrow(drift, exposure * start_hz)
                            _taper(tapers, groups, shape[entry], size, turns, step_hz / start_hz)
                            for group in range(groups):
                                k = group * GROUP
                                low = load(tapers, (k,)), load(tapers, (k + 1,))
                                low2 = load(tapers, (k + 2,)), load(tapers, (k + 3,))
                                high = load(tapers, (k + 4,)), load(tapers, (k + 5,))
                                high2 = load(tapers, (k + 6,)), load(tapers, (k + 7,))
                                taper = low + low2 + high + high2
                                _add_group(sums, k, flux, entry, first + k, z, step, taper)
                                z = z * leap
                            continue
                    if shape[entry] == _POINT:
                        for group in range(groups):
                            k = group * GROUP
                            taper = (one, one, one, one, one, one, one, one)
                            _add_group(sums, k, flux, entry, first + k, z, step, taper)
                            z = z * leap
                    else:
                        # From channel to channel the taper gains a factor 1 + slope, and that
                        # factor one of 1 + bend.
                        size = zero - minimum(size, splat(_FAINTEST))
                        spacing = step_hz / start_hz
                        g0 = exp2(size)
                        slope = exp2m1(size * splat(spacing * (2 + spacing)))
                        bend = exp2m1(size * splat(2 * spacing * spacing))
                        for group in range(groups):
                            k = group * GROUP
                            g1, slope = _next(g0, slope, bend)
                            g2, slope = _next(g1, slope, bend)
                            g3, slope = _next(g2, slope, bend)
                            g4, slope = _next(g3, slope, bend)
                            g5, slope = _next(g4, slope, bend)
                            g6, slope = _next(g5, slope, bend)
                            g7, slope = _next(g6, slope, bend)
                            taper = (g0, g1, g2, g3, g4, g5, g6, g7)
                            _add_group(sums, k, flux, entry, first + k, z, step, taper)
                            g0, slope = _next(g7, slope, bend)
                            z = z * leap
                term = first_term + pieces[piece, 0]
                for k in range(groups * GROUP):
                    if k < count:
                        at = (vector, order[np.uintp(first + k)], term)
                        value = load(sums, (k,))
                        if pieces[piece, 3]:
                            value += load(out, at)
                        store(out, at, value)
                    store(sums, (k,), join(zero, zero))


@inline
def _next(taper: Real, slope: Real, bend: Real) -> tuple[Real, Real]:
    return fma(taper, slope, taper), fma(slope, bend + splat(1.0), bend)


@inline
def _add_group(
    sums: F32,
    k: int,
    flux: F32,
    entry: int,
    channel: int,
    z3: Complex,
    step: Complex,
    taper: tuple[Real, ...],
) -> None:
    """Add flux · taper · phasor to eight sums, given the fourth channel's phasor."""
    twice = real(step) + real(step)
    z4 = z3 * step
    _add(sums, k + 3, z3, taper[3], flux, entry, channel + 3)
    _add(sums, k + 4, z4, taper[4], flux, entry, channel + 4)
    z2, z5 = z3 * twice - z4, z4 * twice - z3
    _add(sums, k + 2, z2, taper[2], flux, entry, channel + 2)
    _add(sums, k + 5, z5, taper[5], flux, entry, channel + 5)
    z1, z6 = z2 * twice - z3, z5 * twice - z4
    _add(sums, k + 1, z1, taper[1], flux, entry, channel + 1)
    _add(sums, k + 6, z6, taper[6], flux, entry, channel + 6)
    _add(sums, k, z1 * twice - z2, taper[0], flux, entry, channel)
    _add(sums, k + 7, z6 * twice - z5, taper[7], flux, entry, channel + 7)


@inline
def _add(sums: F32, k: int, z: Complex, taper: Real, flux: F32, entry: int, channel: int) -> None:
    amplitude = taper * splat(flux[np.uintp(entry), np.uintp(channel)])
    store(sums, (k,), fma(z, amplitude, load(sums, (k,))))


@part
def _taper(tapers: F32, groups: int, shape: int, size: Real, turns: Real, spacing: float) -> None:
    """Tabulate the loss to an entry's extent and to time smearing along a run.

    At the first channel `size` is the squared length of the projected baseline, in the units of the
    entry's axes, and the phase moves by `turns` during the exposure.
    """
    for k in range(groups * GROUP):
        scale = splat(1 + k * spacing)
        taper = sinc(turns * scale)
        if shape == _GAUSSIAN:
            taper *= exp2(splat(0.0) - minimum(size * scale * scale, splat(_FAINTEST)))
        elif shape != _POINT:
            radius = maximum(sqrt(size) * scale, splat(1e-10))
            taper *= splat(2.0) * j1(radius) / radius if shape == _DISK else j0(radius)
        store(tapers, (k,), taper)
