"""Reduce a solution file, one interval at a time, to maps of bounded size."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stochcal.arrays import C64, F32, F64, Int
from stochcal.solutions.h5parm import SolutionFile
from stochcal.solutions.model import Axes
from stochcal.terms.types import TYPES

_COLUMNS = 256  # Most columns in a map.
_CELLS = 1 << 20  # Most values in one kind of map, over all its directions and elements.


@dataclass(frozen=True)
class Failures:
    """Shares of the solutions that are bad, which means that neither receptor has one."""

    by_time: F64  # (station, column)
    by_freq: F64  # (station, column)
    station: F64  # (station, direction)
    interval: F64  # (interval,)
    band: F64  # (band,)
    one_receptor: F64  # (station,) the share that is good for one receptor only


@dataclass(frozen=True)
class Maps:
    """Gains as (direction, element, station, column); NaN where none is good."""

    amplitude_time: F32  # the mean over all bands
    amplitude_freq: F32  # the mean over all intervals
    phase_time: F32  # radians, in one band
    phase_freq: F32  # radians, in one interval


@dataclass(frozen=True)
class Gains:
    """All that the report shows of the solutions."""

    axes: Axes
    chain: bool  # whether these are a product of terms, and not the gains of a plain solve
    failures: Failures
    maps: Maps
    shown: Int  # the directions in the maps
    elements: dict[str, int]  # name, and place in the flattened matrix
    time_s: F64  # (column,) MJD seconds
    freq_hz: F64  # (column,)
    reference: int  # the station that phases are measured from
    band: int  # of `phase_time`
    interval: int  # of `phase_freq`
    amplitude: F64  # (station,) mean rms of a matrix's rows, over everything good
    steadiness: F64  # (2, direction) mean cosine of the phase step in time and frequency, or NaN


def share(total: F64, count: F64 | Int) -> F64:
    """total / count, and NaN where the count is 0."""
    return np.asarray(total / np.where(count > 0, count, np.nan))


def columns_of(count: int, most: int) -> Int:
    """(count,) the column of each of `count` ordered things, in at most `most` columns."""
    return np.arange(count) * min(count, most) // count


def _elements(axes: Axes) -> dict[str, int]:
    if (elements := TYPES[axes.gains].elements) == 1:
        return {"scalar": 0}
    a, b = "RL" if axes.feeds == "circular" else "XY"
    return {a + a: 0, b + b: 3} | ({a + b: 1, b + a: 2} if elements == 4 else {})


def _best(bad: F64) -> int:
    """The most central of those that have the fewest failures."""
    best = np.flatnonzero(bad == bad.min())
    return int(best[len(best) // 2])


def _starts(columns: Int) -> Int:
    return np.flatnonzero(np.diff(columns, prepend=-1))


def _reference(bad: F64, diagonal: F64) -> int:
    """The first station with the fewest failures and no weak diagonal, whose phase would be noise.

    `bad` is (station,), and `diagonal` (station, direction) sums the weaker diagonal element.
    """
    best = np.flatnonzero(bad == bad.min())
    relative = share(diagonal[best], diagonal[best].mean(axis=0))
    weakest = np.nan_to_num(relative, nan=1).min(axis=1)
    return int(best[np.argmax(weakest >= 0.9 * np.median(weakest))])


def _census(file: SolutionFile, times: Int, freqs: Int, order: Int) -> tuple[Failures, F64, int]:
    """The failures, each station's mean amplitude, and the station to measure phases from."""
    intervals, bands, stations, directions = file.axes.shape[:4]
    by_time, by_freq = np.zeros((times[-1] + 1, stations)), np.zeros((bands, stations))
    by_station, interval = np.zeros((stations, directions)), np.zeros(intervals)
    amplitude, diagonal = np.zeros(stations), np.zeros((stations, directions))
    halves = np.zeros(stations)
    for index, column in enumerate(times):
        block = file.block(index)
        receptors = np.isfinite(block).all(axis=4).sum(axis=3)  # A receptor has a row.
        bad = receptors == 0
        halves += (receptors == 1).sum(axis=(0, 2))
        by_time[column] += bad.mean(axis=(0, 2))
        by_freq += bad.mean(axis=2)
        by_station += bad.sum(axis=0)
        interval[index] = bad.mean()
        power = np.square(np.abs(block), dtype=np.float64).sum(axis=4)
        amplitude += np.nansum(np.sqrt(share(np.nansum(power, axis=3), receptors)), axis=(0, 2))
        diagonal += np.nansum(np.abs(block.diagonal(0, 3, 4)).min(axis=3), axis=0, dtype=np.float64)
    by_freq /= intervals
    failures = Failures(
        by_time=by_time.T / np.bincount(times),
        by_freq=np.add.reduceat(by_freq[order], _starts(freqs)).T / np.bincount(freqs),
        station=by_station / (intervals * bands),
        interval=interval,
        band=by_freq.mean(axis=1),
        one_receptor=halves / (intervals * bands * directions),
    )
    amplitude = share(amplitude, (intervals * bands - by_station).sum(axis=1))
    return failures, amplitude, _reference(by_station.sum(axis=1) + halves, diagonal)


def _steps(first: C64, second: C64, reference: int) -> F64:
    """(2, direction) the sum and number of cosines between (band, station, direction) phasors."""
    cosine = np.delete((first * second.conj()).real, reference, axis=1)
    return np.array([np.nansum(cosine, axis=(0, 1)), np.isfinite(cosine).sum(axis=(0, 1))])


def _phasors(gains: C64, reference: C64) -> C64:
    with np.errstate(all="ignore"):
        return np.asarray(gains / np.abs(gains) * (np.abs(reference) / reference))


def reduce_gains(file: SolutionFile, names: Sequence[str], most: int) -> Gains:
    """Map the named directions, or else the first `most` that have a good solution."""
    axes, elements = file.axes, _elements(file.axes)
    intervals, bands, stations, directions = axes.shape[:4]
    chosen = np.unique(file.direction_indices(names))
    rows = stations * len(elements) * (len(chosen) or min(most, directions))
    width = min(_COLUMNS, max(16, _CELLS // rows))
    times, freqs = columns_of(intervals, width), columns_of(bands, width)
    order, starts = np.argsort(axes.freq_hz, kind="stable"), _starts(freqs)
    failures, amplitude, reference = _census(file, times, freqs, order)
    shown = chosen if names else np.flatnonzero(failures.station.min(axis=0) < 1)[:most]
    band, interval = _best(failures.band[order]), _best(failures.interval)

    shape = (stations, len(shown), len(elements))
    in_time, in_freq = np.zeros((2, times[-1] + 1, *shape)), np.zeros((2, len(starts), *shape))
    phase_time = np.full(in_time.shape[1:], np.nan)
    phase_freq = np.full(in_freq.shape[1:], np.nan)
    places = list(elements.values())
    # A matrix's columns each carry one unknown phase, which the reference's diagonal cancels.
    diagonal = [3 * (place % 2) for place in places]
    steps, previous = np.zeros((2, 2, directions)), None
    for index, column in enumerate(times):
        block = file.block(index).reshape(bands, stations, directions, 4)
        first = _phasors(block[order, ..., 0], block[order, reference, None, :, 0])
        steps[1] += _steps(first[1:], first[:-1], reference)
        if previous is not None:
            steps[0] += _steps(first, previous, reference)
        previous, block = first, block[:, :, shown][order]
        size = np.abs(block[..., places])
        for kind, term in enumerate((np.nan_to_num(size), np.isfinite(size))):
            in_time[kind, column] += term.sum(axis=0, dtype=np.float64)
            in_freq[kind] += np.add.reduceat(term, starts, dtype=np.float64)
        some = block[np.append(starts, band) if index == interval else [band]]
        phase = np.angle(_phasors(some[..., places], some[:, reference, None][..., diagonal]))
        phase_time[column] = np.where(np.isnan(phase_time[column]), phase[-1], phase_time[column])
        if index == interval:
            phase_freq[:] = phase[:-1]
    maps = (share(*in_time), share(*in_freq), phase_time, phase_freq)
    return Gains(
        axes=axes,
        chain=file.is_chain or len(file.terms) > 1,
        failures=failures,
        maps=Maps(*(counts.transpose(2, 3, 1, 0).astype(np.float32) for counts in maps)),
        shown=shown,
        elements=elements,
        time_s=axes.times[_starts(times)],
        freq_hz=axes.freq_hz[order][starts],
        reference=reference,
        band=int(order[band]),
        interval=interval,
        amplitude=amplitude,
        steadiness=share(steps[:, 0], steps[:, 1]),
    )
