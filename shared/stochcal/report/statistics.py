"""One pass over the Measurement Sets, for the images, the waterfall and the residual's sizes."""

import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from stochcal.arrays import F64
from stochcal.config import DataSettings
from stochcal.errors import SettingsError
from stochcal.ms.dataset import MeasurementSet
from stochcal.report.gains import Gains
from stochcal.report.imaging import DirtyImage, Imager, RaDec, batches, cosines
from stochcal.report.stream import DataBlock, data_blocks, evenly
from stochcal.report.waterfall import Strips, Waterfall

LENGTH_EDGES = np.geomspace(0.1, 1e9, 61)
"""Bins of baseline length, in wavelengths."""
OUTLIER = 6.0
"""Of the median amplitude. Gaussian noise passes it once in 2^36 values."""

_MOST_VISIBILITIES = 10_000_000
_PIXELS, _STAMP_PIXELS = 512, 64
_NEAR = math.radians(15)  # Directions further out do not widen the field.

log = logging.getLogger(__name__)


@dataclass
class DataStatistics:
    """What the data show. Sums hold Σ √w |V| for each column, then the number of values."""

    columns: tuple[str, ...]  # before, and after if there is such a column
    field_images: list[DirtyImage] = field(default_factory=list)
    longest: float = math.inf  # wavelengths, in `field_images`
    stamps: dict[str, list[DirtyImage]] = field(default_factory=dict)  # by direction
    waterfall: Waterfall | None = None
    by_station: dict[str, F64] = field(default_factory=dict)
    by_length: F64 = field(default_factory=lambda: np.zeros(0))  # (column + 1, bin)
    outliers: int = 0  # in the last column
    slots_read: int = 0
    slots: int = 0
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Plan:
    centre: RaDec
    lengths: F64  # wavelengths, of some usable baselines
    baseline: tuple[str, str]  # one of median length


def _plan(ms: MeasurementSet, columns: Sequence[str]) -> _Plan | None:
    """Look at the first slot found that has usable data."""
    for window in range(len(ms.windows)):
        slots = ms.slots_of(window)
        for slot in dict.fromkeys(slots[np.r_[len(slots) // 2, evenly(len(slots), 32)]].tolist()):
            found = [
                (
                    block.wavelengths.max(axis=1),
                    block.row_block.antenna1,
                    block.row_block.antenna2,
                    (block.weights * np.abs(block.values[0]) > 0).mean(axis=1),
                )
                for block in data_blocks(ms, window, [slot], columns)
            ]
            if not any(part[3].any() for part in found):
                continue
            lengths, antenna1, antenna2, usable = map(np.concatenate, zip(*found, strict=True))
            full = np.flatnonzero(usable >= 0.9 * usable.max())
            row = full[np.argsort(lengths[full])[len(full) // 2]]
            names = ms.stations[antenna1[row]], ms.stations[antenna2[row]]
            return _Plan(ms.phase_centre, np.maximum(lengths[usable > 0], 1), names)
    return None


def _imagers(plan: _Plan, gains: Gains, columns: int) -> tuple[Imager, float, dict[str, Imager]]:
    """The field's imager, the longest baseline that its pixels resolve, and each direction's."""
    axes = gains.axes
    short, usual, long = np.quantile(plan.lengths, [0.25, 0.5, 0.9])
    known = np.isfinite(axes.radec.sum(axis=1))
    offsets = [cosines(plan.centre, *radec) for radec in axes.radec[known]]
    reach = max((np.abs(o[:2]).max() for o in offsets if o[2] > math.cos(_NEAR)), default=0)
    pixel = min(max(3 * reach / _PIXELS, 0.05 / usual), 0.4 / short, 1.2 / _PIXELS)
    fine = min(0.25 / long, 1.2 / _STAMP_PIXELS)
    stamps = {
        axes.directions[k]: Imager(tuple(axes.radec[k].tolist()), _STAMP_PIXELS, fine, columns)
        for k in gains.shown
        if known[k]
    }
    return Imager(plan.centre, _PIXELS, pixel, columns), 0.5 / pixel, stamps


def _measure(statistics: DataStatistics, block: DataBlock, by_index: F64) -> None:
    used = block.weights > 0
    if not used.any():
        return
    terms = np.concatenate([np.sqrt(block.weights) * np.abs(block.values), used[None]])
    bins = np.searchsorted(LENGTH_EDGES[1:-1], block.wavelengths.mean(axis=1))
    sums = terms.sum(axis=2).T
    np.add.at(statistics.by_length.T, bins, sums)
    np.add.at(by_index, block.row_block.antenna1, sums)
    np.add.at(by_index, block.row_block.antenna2, sums)
    last = terms[-2][used & (terms[-2] > 0)]
    if len(last):
        statistics.outliers += int((last > OUTLIER * np.median(last)).sum())


def _mismatch(ms: MeasurementSet, gains: Gains) -> str | None:
    edges = gains.axes.time_edges
    if not set(ms.stations) & set(gains.axes.stations):
        return "no station"
    apart = ms.slot_times[-1] < edges.min() or ms.slot_times[0] > edges.max()
    return "no time" if apart and np.ptp(edges) else None


def data_statistics(
    paths: Sequence[Path],
    settings: DataSettings,
    after: str,
    gains: Gains,
    *,
    required: bool = False,
    baseline: tuple[str, str] | None = None,
) -> DataStatistics:
    """Compare the data column with `after`, which unless `required` the sets may lack."""
    statistics, plan, stations = DataStatistics((settings.data_column, after)), None, set()
    for path in paths:
        with MeasurementSet(path, settings) as ms:
            if required or after in ms.columns:
                ms.require_column(after)
            elif len(statistics.columns) > 1:
                statistics.columns = statistics.columns[:1]
                statistics.notes.append(
                    f"{path.name} has no column {after}, so only {settings.data_column} is shown. "
                    "Name the calibrated column with --output-column."
                )
            if what := _mismatch(ms, gains):
                statistics.notes.append(f"{path.name} has {what} in common with these solutions.")
            plan = plan or _plan(ms, statistics.columns)
            stations |= set(ms.stations)
    if baseline and len(set(baseline) & stations) < 2:
        raise SettingsError(
            f"--baseline needs two different stations, not {baseline[0]!r} and {baseline[1]!r}. "
            f"The stations are: {', '.join(sorted(stations))}."
        )
    if plan is None:
        statistics.notes.append("No unflagged, finite cross-correlations were found to show.")
        return statistics

    count = len(statistics.columns)
    wide, statistics.longest, stamps = _imagers(plan, gains, count)
    strips = Strips(baseline or plan.baseline, statistics.columns, len(paths))
    by_station: dict[str, F64] = defaultdict(lambda: np.zeros(count + 1))
    statistics.by_length = np.zeros((count + 1, len(LENGTH_EDGES) - 1))
    for number, path in enumerate(paths, start=1):
        log.info("Imaging %s (%d of %d)", path, number, len(paths))
        with MeasurementSet(path, settings) as ms:
            strips.add(ms)
            by_index = np.zeros((len(ms.stations), count + 1))
            for window, layout in enumerate(ms.windows):
                slots = ms.slots_of(window)
                size = len(paths) * ms.row_count * len(layout.freq_hz)
                chosen = slots[evenly(len(slots), len(slots) * _MOST_VISIBILITIES // size)]
                statistics.slots += len(slots)
                statistics.slots_read += len(chosen)
                for batch in batches(data_blocks(ms, window, chosen, statistics.columns)):
                    wide.add(batch, ms.phase_centre, statistics.longest)
                    for imager in stamps.values():
                        imager.add(batch, ms.phase_centre)
                    for block in batch:
                        _measure(statistics, block, by_index)
            for name, sums in zip(ms.stations, by_index, strict=True):
                by_station[name] += sums
    statistics.field_images, statistics.waterfall = wide.images(), strips.join()
    statistics.stamps = {
        name: images for name, stamp in stamps.items() if (images := stamp.images())
    }
    statistics.by_station = dict(by_station)
    return statistics
