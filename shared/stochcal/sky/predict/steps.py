"""Adding one or two entries to the sums of a run of evenly spaced channels.

Channels are taken eight at a time. The phasor of the fourth moves from group to group by a complex
product. The others follow outwards from it by z(k ± 1) = 2 cos θ · z(k) − z(k ∓ 1), which costs
half as much and is exact enough over three steps.

Throughout, `sums` is (channel, 2, LANES) from the run's start, `flux[entry, first]` is the flux at
that start, and `starts[at]`, (5, 2, LANES), holds the entry's starting values.
"""

import numpy as np

from stochcal.arrays import F32
from stochcal.compiled.jit import inline
from stochcal.compiled.simd import (
    Complex,
    Real,
    exp2,
    exp2m1,
    fma,
    imag,
    j0,
    j1,
    join,
    load,
    maximum,
    minimum,
    real,
    sinc,
    splat,
    sqrt,
    store,
)

GROUP = 8
"""Channels computed together. A flux table has this many spare columns."""

PHASOR, STEP, LEAP, TAPER, CURVE = range(5)
"""Starting values: the fourth channel's phasor, its factors over a channel and over a group, and
the two pairs that `start_taper` writes."""

POINT, GAUSSIAN, DISK = 0, 1, 2  # values of Shape

_FAINTEST = 36.0  # A taper below 2^-36 is as good as zero.


@inline
def start_taper(starts: F32, at: int, size: Real, spacing: float) -> None:
    """Note an entry's `size`, x² + y², and how a Gaussian's taper 2^−size runs over the channels.

    From channel to channel the taper gains a factor 1 + slope, and that factor one of 1 + bend.
    """
    power = splat(0.0) - minimum(size, splat(_FAINTEST))
    slope = exp2m1(power * splat(spacing * (2 + spacing)))
    bend = exp2m1(power * splat(2 * spacing * spacing))
    store(starts, (at, TAPER), join(exp2(power), size))
    store(starts, (at, CURVE), join(slope, bend))


@inline
def add_point(
    sums: F32, groups: int, flux: F32, entry: int, first: int, starts: F32, at: int
) -> None:
    z, step, leap = load(starts, (at, PHASOR)), load(starts, (at, STEP)), load(starts, (at, LEAP))
    one = splat(1.0)
    for group in range(groups):
        taper = (one, one, one, one, one, one, one, one)
        _add_group(sums, group * GROUP, flux, entry, first, z, step, taper)
        z = z * leap


@inline
def add_gaussian(
    sums: F32, groups: int, flux: F32, entry: int, first: int, starts: F32, at: int
) -> None:
    z, step, leap = load(starts, (at, PHASOR)), load(starts, (at, STEP)), load(starts, (at, LEAP))
    g0, curve = real(load(starts, (at, TAPER))), load(starts, (at, CURVE))
    slope, bend = real(curve), imag(curve)
    for group in range(groups):
        g1, slope = _next(g0, slope, bend)
        g2, slope = _next(g1, slope, bend)
        g3, slope = _next(g2, slope, bend)
        g4, slope = _next(g3, slope, bend)
        g5, slope = _next(g4, slope, bend)
        g6, slope = _next(g5, slope, bend)
        g7, slope = _next(g6, slope, bend)
        taper = (g0, g1, g2, g3, g4, g5, g6, g7)
        _add_group(sums, group * GROUP, flux, entry, first, z, step, taper)
        g0, slope = _next(g7, slope, bend)
        z = z * leap


@inline
def add_tapered(
    sums: F32, groups: int, flux: F32, entry: int, first: int, starts: F32, at: int, tapers: F32
) -> None:
    z, step, leap = load(starts, (at, PHASOR)), load(starts, (at, STEP)), load(starts, (at, LEAP))
    for group in range(groups):
        k = group * GROUP
        g0, g1, g2 = load(tapers, (k,)), load(tapers, (k + 1,)), load(tapers, (k + 2,))
        g3, g4, g5 = load(tapers, (k + 3,)), load(tapers, (k + 4,)), load(tapers, (k + 5,))
        taper = (g0, g1, g2, g3, g4, g5, load(tapers, (k + 6,)), load(tapers, (k + 7,)))
        _add_group(sums, k, flux, entry, first, z, step, taper)
        z = z * leap


@inline
def _next(taper: Real, slope: Real, bend: Real) -> tuple[Real, Real]:
    return fma(taper, slope, taper), fma(slope, bend + splat(1.0), bend)


@inline
def _add_group(
    sums: F32,
    k: int,
    flux: F32,
    entry: int,
    first: int,
    z3: Complex,
    step: Complex,
    taper: tuple[Real, ...],
) -> None:
    """Add flux · taper · phasor to eight sums, given the fourth channel's phasor."""
    channel, twice = first + k, real(step) + real(step)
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


@inline
def tabulate(
    tapers: F32, groups: int, shape: int, starts: F32, at: int, turns: Real, spacing: float
) -> None:
    """Tabulate the loss to an entry's extent and to time smearing along a run.

    At the first channel the phase moves by `turns` during the exposure.
    """
    rise = turns * splat(spacing)
    for k in range(groups * GROUP):
        store(tapers, (k,), sinc(fma(splat(k), rise, turns)))
    if shape == GAUSSIAN:
        taper, curve = real(load(starts, (at, TAPER))), load(starts, (at, CURVE))
        slope, bend = real(curve), imag(curve)
        for k in range(groups * GROUP):
            store(tapers, (k,), load(tapers, (k,)) * taper)
            taper, slope = _next(taper, slope, bend)
    elif shape != POINT:
        radius = maximum(sqrt(imag(load(starts, (at, TAPER)))), splat(1e-10))
        for k in range(groups * GROUP):
            x = radius * splat(1 + k * spacing)
            taper = splat(2.0) * j1(x) / x if shape == DISK else j0(x)
            store(tapers, (k,), load(tapers, (k,)) * taper)


@inline
def add_points(
    sums: F32, groups: int, flux: F32, entry: int, first: int, starts: F32, at: int
) -> None:
    """Add two consecutive points in one pass, which halves the traffic to `sums`."""
    y3, z3 = load(starts, (at, PHASOR)), load(starts, (at + 1, PHASOR))
    y_step, z_step = load(starts, (at, STEP)), load(starts, (at + 1, STEP))
    y_twice, z_twice = real(y_step) + real(y_step), real(z_step) + real(z_step)
    for group in range(groups):
        k = group * GROUP
        y4, z4 = y3 * y_step, z3 * z_step
        _add_two(sums, k + 4, y4, z4, flux, entry, first)
        y5, z5 = y4 * y_twice - y3, z4 * z_twice - z3
        _add_two(sums, k + 5, y5, z5, flux, entry, first)
        y6, z6 = y5 * y_twice - y4, z5 * z_twice - z4
        _add_two(sums, k + 6, y6, z6, flux, entry, first)
        _add_two(sums, k + 7, y6 * y_twice - y5, z6 * z_twice - z5, flux, entry, first)
        _add_two(sums, k + 3, y3, z3, flux, entry, first)
        y2, z2 = y3 * y_twice - y4, z3 * z_twice - z4
        _add_two(sums, k + 2, y2, z2, flux, entry, first)
        y1, z1 = y2 * y_twice - y3, z2 * z_twice - z3
        _add_two(sums, k + 1, y1, z1, flux, entry, first)
        _add_two(sums, k, y1 * y_twice - y2, z1 * z_twice - z2, flux, entry, first)
        y3, z3 = y3 * load(starts, (at, LEAP)), z3 * load(starts, (at + 1, LEAP))


@inline
def _add_two(sums: F32, k: int, y: Complex, z: Complex, flux: F32, entry: int, first: int) -> None:
    channel = np.uintp(first + k)
    value = fma(y, splat(flux[np.uintp(entry), channel]), load(sums, (k,)))
    store(sums, (k,), fma(z, splat(flux[np.uintp(entry + 1), channel]), value))
