"""The grid of a solve: bands in frequency; scans, and the chunks of a direction, in time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stochcal.arrays import F64, Int
from stochcal.config import Settings
from stochcal.protocol.agent import Dataset
from stochcal.sky.model import Direction


@dataclass(frozen=True)
class Bands:
    """The bands of a window, in stored channel order."""

    channels: Int  # (band + 1,) first channel of each, then the end
    freq_hz: F64  # (band,)
    edges_hz: F64  # (band, 2) low, high

    @classmethod
    def of(cls, freq_hz: F64, width_hz: F64, band_channels: int) -> "Bands":
        """Group channels by `band_channels`; the last band may be short."""
        return cls.at(freq_hz, width_hz, np.arange(0, len(freq_hz), band_channels))

    @classmethod
    def at(cls, freq_hz: F64, width_hz: F64, starts: Int) -> "Bands":
        """The bands that begin at the channels `starts`."""
        channels = np.append(starts, len(freq_hz))
        low = np.minimum.reduceat(freq_hz - width_hz / 2, starts)
        high = np.maximum.reduceat(freq_hz + width_hz / 2, starts)
        centres = np.add.reduceat(freq_hz, starts) / np.diff(channels)
        return cls(channels, centres, np.column_stack([low, high]))


def bands_of(datasets: Sequence[Dataset], settings: Settings) -> list[Bands]:
    """The bands of every window of the datasets."""
    spectra = [spectrum for dataset in datasets for spectrum in dataset.spectra]
    return [
        Bands.of(spectrum.freq_hz, spectrum.width_hz, settings.band_channels)
        for spectrum in spectra
    ]


def scan_starts(datasets: Sequence[Dataset]) -> F64:
    """Ascending slot times, MJD s, at which a new scan begins in some dataset.

    A set's first slot is one if a set that ended just before it ended in another scan.
    """
    known = [
        (dataset.slot_times, dataset.slot_scans)
        for dataset in datasets
        if dataset.slot_scans is not None
    ]
    starts = [times[1:][np.diff(scans) != 0] for times, scans in known]
    ends = np.array(sorted({(times[-1], scans[-1]) for times, scans in known})).reshape(-1, 2)
    for times, scans in known:
        before = np.searchsorted(ends[:, 0], times[0]) - 1
        if before >= 0 and ends[before, 1] != scans[0]:
            starts.append(times[:1])
    found = np.unique(np.concatenate([np.empty(0), *starts]))
    # Sets may stamp one slot a little differently; its earliest stamp stands for all.
    stamps = np.unique(np.concatenate([dataset.slot_times for dataset in datasets]))
    reach = 0.45 * min(dataset.slot_seconds for dataset in datasets)
    found = np.unique(stamps[np.searchsorted(stamps, found - reach)])
    return np.asarray(found[found > stamps[0]])


def chunk_parents(directions: Sequence[Direction]) -> Int:
    """For each direction as solved, one for every chunk, its index among `directions`."""
    return np.repeat(np.arange(len(directions)), [direction.chunks for direction in directions])


def chunks_at(directions: Sequence[Direction], fraction: float, slots: int) -> Int:
    """For each direction, the one as solved that holds at a fraction of an interval of `slots`."""
    chunks = np.array([direction.chunks for direction in directions])
    slot = min(max(int(fraction * slots), 0), slots - 1)
    return np.asarray(np.cumsum(chunks) - chunks + slot * chunks // slots)
