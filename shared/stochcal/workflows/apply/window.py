"""Writing one window's output from stored solutions, or from none, a slot at a time."""

import threading
from collections import Counter
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from stochcal.arrays import LANES, Int
from stochcal.config.quantities import format_bytes
from stochcal.errors import SettingsError
from stochcal.visibilities.model import WindowModel
from stochcal.visibilities.writer import Gains, Output, sample_spacing, write_block

if TYPE_CHECKING:
    from stochcal.solutions.sampling.gains import GainSampler

_GAIN_BYTES = 250  # for each matrix in use, with its planes and temporaries


class WindowApplier:
    """The output of one window. Threads may write different slots at once."""

    def __init__(
        self,
        model: WindowModel,
        output: Output,
        sampler: "GainSampler | None",
        budget: int,
        threads: int,
    ) -> None:
        """Without a `sampler` every gain is 1. Refuses a `budget`, in bytes, that is too small."""
        self.slots = model.ms.slots_of(model.window)
        self._model, self._output, self.sampler = model, output, sampler
        self._chunks = np.arange(len(model.directions))
        self._spacing = sample_spacing(model, len(self.slots))
        channels, width = len(model.spectrum.freq_hz), self._fit(budget, threads)
        self._ranges = [(at, min(at + width, channels)) for at in range(0, channels, width)]
        self._recent = threading.local()

    def write(self, at: int) -> Counter[str]:
        """Write the slot with this index among `slots`."""
        model, tally = self._model, Counter[str]()
        row_blocks = model.ms.row_blocks(model.window, int(self.slots[at]))
        sampled = at % self._spacing == self._spacing // 2
        for first, last in self._ranges:
            gains, bands = self._gains(float(model.ms.slot_times[self.slots[at]]), first, last)
            for row_block in row_blocks:
                channel_block = model.cut(row_block, first, last)
                own = bands[channel_block.places]
                tally.update(
                    write_block(
                        self._output, model, channel_block, gains, own, self._chunks, sampled
                    )
                )
        return tally

    def _gains(self, time: float, first: int, last: int) -> tuple[Gains, Int]:
        """The gains for a range of channels, and each channel's band among them."""
        key: Hashable = self.sampler and self.sampler.key(time), first
        if getattr(self._recent, "key", None) != key:
            self._recent.key, self._recent.gains = None, None
            self._recent.gains, self._recent.key = self._load(time, np.arange(first, last)), key
        gains: tuple[Gains, Int] = self._recent.gains
        return gains

    def _load(self, time: float, channels: Int) -> tuple[Gains, Int]:
        count, stations = len(self._chunks), self._model.layout.stations
        if self.sampler is None:
            jones = np.broadcast_to(np.eye(2, dtype=np.complex64), (1, count, stations, 2, 2))
            return Gains.of(jones, np.ones(count, bool)), np.zeros(len(channels), np.int64)
        jones, bands = self.sampler.at(time, channels)
        jones = np.ascontiguousarray(jones.swapaxes(1, 2))
        gains = Gains.of(jones[:, :count], np.ones(count, bool))
        return gains.towards(jones[:, count]) if self._output.corrects else gains, bands

    def _fit(self, budget: int, threads: int) -> int:
        """The most channels that each thread can work on at once."""
        model, channels = self._model, len(self._model.spectrum.freq_hz)
        value_bytes = 8 if self._output.product == "model" else 48
        per_channel = model.layout.vectors * LANES
        per_channel *= value_bytes * len(model.products) + 16 * len(model.summands)
        fixed, bands, per_matrix = 0, 1, _GAIN_BYTES
        if self.sampler is not None:
            times = model.ms.slot_times[self.slots]
            fixed, bands = self.sampler.footprint(times)
            per_matrix += self.sampler.matrix_bytes(times)
        per_band = per_matrix * (len(self._chunks) + 1) * model.layout.stations

        def need(width: int) -> int:
            return fixed + threads * (width * per_channel + min(width, bands) * per_band)

        if need(1) > budget:
            raise SettingsError(
                f"A memory budget of {format_bytes(budget)} is too small for one channel of "
                f"{model.ms.path}. Use --memory {format_bytes(need(1))}, or fewer --threads."
            )
        return next(width for width in range(channels, 0, -1) if need(width) <= budget)
