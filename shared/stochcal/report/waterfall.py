"""One baseline's amplitude against time and frequency, over many sets and windows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stochcal.arrays import F64, Int
from stochcal.ms.dataset import MeasurementSet
from stochcal.report.gains import columns_of, share
from stochcal.report.stream import evenly, read_block

MOST_SLOTS = 256
_MOST_CHANNELS = 1024


@dataclass(frozen=True)
class Waterfall:
    """A baseline's picture."""

    stations: tuple[str, str]
    amplitude: F64  # (column, time, freq); NaN where nothing is usable
    time_s: F64  # (time,) ascending MJD seconds
    freq_hz: F64  # (freq,) ascending
    sampled: bool  # some slots were passed over


def _axis(parts: Sequence[F64], most: int) -> tuple[F64, list[Int]]:
    """At most `most` ascending values, and where each value of each part falls among them."""
    values = np.unique(np.concatenate(parts))
    columns = columns_of(len(values), most)
    firsts = values[np.flatnonzero(np.diff(columns, prepend=-1))]
    return firsts, [columns[np.searchsorted(values, part)] for part in parts]


class Strips:
    """Collects a strip of the waterfall from each window."""

    def __init__(self, stations: tuple[str, str], columns: Sequence[str], sets: int) -> None:
        self._stations, self._columns, self._sets = stations, columns, sets
        self._times: list[F64] = []
        self._freqs: list[F64] = []
        self._sums: list[F64] = []  # (time, freq, column + 1), the last being the count
        self._sampled = False

    def add(self, ms: MeasurementSet) -> None:
        """Read the baseline, if the set has it."""
        if not set(self._stations) <= set(ms.stations):
            return
        antenna1, antenna2 = (ms.stations.index(name) for name in self._stations)
        most = max(16, _MOST_CHANNELS // (self._sets * len(ms.windows)))
        for window, layout in enumerate(ms.windows):
            every = ms.slots_of(window)
            slots = every[evenly(len(every), MOST_SLOTS)]
            self._sampled |= len(slots) < len(every)
            freq_hz, (places,) = _axis([layout.freq_hz], most)
            sums = np.zeros((len(slots), len(freq_hz), len(self._columns) + 1))
            for row, slot in zip(sums, slots.tolist(), strict=True):
                for row_block in ms.row_blocks(window, slot):
                    a, b = row_block.antenna1, row_block.antenna2
                    if (
                        ours := (a == antenna1) & (b == antenna2)
                        | (a == antenna2) & (b == antenna1)
                    ).any():
                        block = read_block(ms, row_block.part(ours), self._columns)
                        terms = np.vstack([np.abs(block.values[:, 0]), block.weights > 0])
                        where = (
                            places
                            if row_block.channel_map is None
                            else places[row_block.channel_map]
                        )
                        np.add.at(row, where, terms.T)
            self._times.append(ms.slot_times[slots].round(3))
            self._freqs.append(freq_hz)
            self._sums.append(sums)

    def join(self) -> Waterfall | None:
        """The strips side by side; None if the baseline has no usable data."""
        if not any(sums[..., -1].any() for sums in self._sums):
            return None
        time_s, rows = _axis(self._times, MOST_SLOTS)
        freq_hz, columns = _axis(self._freqs, _MOST_CHANNELS)
        total = np.zeros((len(time_s), len(freq_hz), len(self._columns) + 1))
        for row, column, sums in zip(rows, columns, self._sums, strict=True):
            np.add.at(total, (row[:, None], column), sums)
        amplitude = np.moveaxis(share(total[..., :-1], total[..., -1:]), 2, 0)
        return Waterfall(self._stations, amplitude, time_s, freq_hz, self._sampled)
