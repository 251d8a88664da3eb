"""The kernel that sums components into visibilities."""

import numpy as np

from stochcal.arrays import F32, F64, LANES, Int
from stochcal.compiled.kernels import kernel
from stochcal.compiled.simd import join, load, narrow, phasor, project, sinc, splat, store, take
from stochcal.sky.predict.steps import (
    GAUSSIAN,
    GROUP,
    LEAP,
    PHASOR,
    POINT,
    STEP,
    add_gaussian,
    add_point,
    add_points,
    add_tapered,
    start_taper,
    tabulate,
)

LONGEST_RUN = 128
"""Channels after which the phasors are computed afresh."""

WIDEST_RUN = 1.4
"""The largest ratio of frequencies in a run, which keeps a Gaussian's taper far from underflow."""

DELAY, MAJOR, MINOR, DRIFT = 0, 3, 6, 9
"""Where the four axes of an entry start in its row; `layout.axes` describes them."""

_BATCH = 16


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
    first_summand: int,
    queue: Int,
) -> None:
    """Write the sum of each piece's entries to its summand of `out`, or add it there.

    uvw: (vector, 3, LANES) m. axes: (entry, 12). shape: (entry,), points first in each piece.
    flux: (entry, channel + GROUP) Jy, by rising frequency.
    pieces: (piece, 4) summand, first entry, end entry, and whether to add.
    runs: (run, 2) first channel and count. run_hz: (run, 3) start, step and smearing width.
    order: (channel,) the place in `out` of each channel.
    exposure: s, to smear over. None compiles a smaller kernel, without smearing, disks and rings.
    out: (vector, channel, summand, 2, LANES). queue: the vectors to fill; see `Pool.share`.
    """
    sums = np.empty((LONGEST_RUN, 2, LANES), np.float32)
    starts = np.empty((_BATCH, 5, 2, LANES), np.float32)
    if exposure is not None:
        tapers = np.empty((LONGEST_RUN, LANES), np.float32)
    zero = join(splat(0.0), splat(0.0))
    for k in range(LONGEST_RUN):
        store(sums, (k,), zero)
    while True:
        vector = take(queue)
        if vector < 0:
            return
        for run in range(len(runs)):
            first, count = runs[run, 0], runs[run, 1]
            start_hz, step_hz = run_hz[run, 0], run_hz[run, 1]
            groups, spacing = (count + GROUP - 1) // GROUP, step_hz / start_hz
            for piece in range(len(pieces)):
                for batch in range(pieces[piece, 1], pieces[piece, 2], _BATCH):
                    end = min(batch + _BATCH, pieces[piece, 2])
                    # Starting values have long chains of dependence, which overlap in a batch.
                    for entry in range(batch, end):
                        delay = project(uvw, vector, axes, entry, DELAY)
                        z = phasor(delay, start_hz + 3 * step_hz)
                        if exposure is not None:
                            z = z * sinc(narrow(delay, run_hz[run, 2]))
                        store(starts, (entry - batch, PHASOR), z)
                        store(starts, (entry - batch, STEP), phasor(delay, step_hz))
                        store(starts, (entry - batch, LEAP), phasor(delay, GROUP * step_hz))
                        if shape[entry] != POINT:
                            major = narrow(project(uvw, vector, axes, entry, MAJOR), start_hz)
                            minor = narrow(project(uvw, vector, axes, entry, MINOR), start_hz)
                            size = major * major + minor * minor
                            start_taper(starts, entry - batch, size, spacing)
                    paired = batch
                    if exposure is None or exposure == 0:
                        while paired + 1 < end and shape[paired + 1] == POINT:
                            add_points(sums, groups, flux, paired, first, starts, paired - batch)
                            paired += 2
                    for entry in range(paired, end):
                        at = entry - batch
                        if exposure is not None and (exposure != 0 or shape[entry] > GAUSSIAN):
                            drift = project(uvw, vector, axes, entry, DRIFT)
                            turns = narrow(drift, exposure * start_hz)
                            tabulate(tapers, groups, shape[entry], starts, at, turns, spacing)
                            add_tapered(sums, groups, flux, entry, first, starts, at, tapers)
                        elif shape[entry] == POINT:
                            add_point(sums, groups, flux, entry, first, starts, at)
                        else:
                            add_gaussian(sums, groups, flux, entry, first, starts, at)
                summand, add = first_summand + pieces[piece, 0], pieces[piece, 3]
                for k in range(groups * GROUP):
                    if k < count:
                        place = (vector, order[np.uintp(first + k)], summand)
                        value = load(sums, (k,))
                        store(out, place, value + load(out, place) if add else value)
                    store(sums, (k,), zero)
