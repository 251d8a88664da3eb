"""Mini-batches of one window: read, packed, predicted, and kept while they fit."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TypeAlias

import numpy as np

from stochcal.arrays import F32, LANES, Int
from stochcal.config import Settings
from stochcal.jones import pack
from stochcal.jones.layout import Batch
from stochcal.ms.dataset import MeasurementSet, RowBlock
from stochcal.planning.grid import Bands, chunks_at
from stochcal.protocol.agent import Footprint
from stochcal.util.thread_pool import Pool, TaskGroup
from stochcal.visibilities.buffers import Buffer, BufferPool, BufferSet
from stochcal.visibilities.hold_out import held_out
from stochcal.visibilities.model import ChannelBlock, WindowModel
from stochcal.visibilities.packing import SAMPLE_STATUS, Extent, Packer

_Loaded: TypeAlias = tuple[ChannelBlock, Int]


class BatchLoader:
    """The mini-batches of one window in one interval at a time.

    Of n mini-batches, number m takes every n-th slot from slot m, so each spans the interval.
    Where even one slot exceeds the budget, a mini-batch comes in several ranges of channels.
    """

    def __init__(
        self,
        model: WindowModel,
        settings: Settings,
        footprint: Footprint,
        buffers: BufferSet,
        pool: Pool,
        hold_out: bool = False,
    ) -> None:
        """Windows may share their `buffers` unless the footprint is `cached`.

        With `hold_out`, the samples that trials are compared on get no weight.
        """
        self._hold_out = hold_out
        self.model, self._settings, self._footprint, self._pool = model, settings, footprint, pool
        spectrum = model.spectrum
        self.bands = Bands.of(spectrum.freq_hz, spectrum.width_hz, settings.band_channels)
        channels, width = len(spectrum.freq_hz), footprint.batch_channels
        self.ranges = [(start, min(start + width, channels)) for start in range(0, channels, width)]
        self._buffers = self._data_buffers = buffers
        self._all_slots = model.ms.slots_of(model.window)
        self._all_times = model.ms.slot_times[self._all_slots]
        self._span, self._token = (0.0, 0.0), object()
        self.slots = self._all_slots[:0]
        self.batches = 0
        self.tally: Counter[str] = Counter()
        self._counted: set[tuple[int, int]] = set()
        self._held: dict[Buffer, tuple[object, Batch, list[ChannelBlock]]] = {}
        scattered = isinstance(model.ms, MeasurementSet) and model.ms.read_ahead_bytes
        self._may_look_ahead = footprint.cached and not scattered and pool.threads > 1
        self._looks_ahead = False
        self._coming: dict[int, tuple[Batch, TaskGroup[_Loaded]]] = {}  # by mini-batch

    @property
    def keeps_all(self) -> bool:
        """Whether each mini-batch stays in memory while the others are read."""
        return self._footprint.cached

    def begin(self, start: float, end: float) -> None:
        """Turn to the interval between two times, MJD s."""
        if (start, end) == self._span:
            return
        self._span, self._token = (start, end), object()
        self.slots, self.batches = self._split(start, end)
        self.tally, self._counted, self._held = Counter(), set(), {}

    def spans_multiple_of(self, spacing: int) -> bool:
        """Whether the interval has a slot whose place among the window's is such a multiple."""
        return bool((np.searchsorted(self._all_slots, self.slots) % spacing == 0).any())

    def chunks(self, row_block: RowBlock) -> Int:
        """The directions as solved that hold at a row block's time."""
        start, end = self._span
        fraction = (self.model.ms.slot_times[row_block.slot] - start) / (end - start)
        return chunks_at(self.model.directions, fraction, self._settings.interval_slots)

    def read(self, batch: int) -> Iterator[tuple[Batch, Int]]:
        """A mini-batch, range by range, with the bands' channel edges (band + 1,) in each."""
        for_data, for_model = self._buffers_of(batch)
        for first, last in self.ranges:
            key = (self._token, batch, first)
            if for_data.key != key or for_model.key != key:
                self._held.pop(for_model, None)
                for index in range(batch, self.batches if self._looks_ahead else 0):
                    self._load_in_background(index)
                self._held[for_model] = (key, *self._load(batch, first, last))
                for_data.key = for_model.key = key
            yield self._held[for_model][1], np.clip(self.bands.channels, first, last) - first

    def read_between(
        self, start: float, end: float
    ) -> Iterator[tuple[Batch, slice, dict[int, RowBlock]]]:
        """Each part of a mini-batch that has slots between two times, MJD s.

        With it come its range of channels, and the row blocks of those slots by their place in it.
        """
        times = self.model.ms.slot_times[self.slots]
        for index in np.unique(
            np.flatnonzero((times >= start) & (times < end)) % max(self.batches, 1)
        ):
            for (batch, _), channels in zip(self.read(int(index)), self.ranges, strict=True):
                blocks = enumerate(
                    channel_block.row_block
                    for channel_block in self._held[self._buffers_of(index)[1]][2]
                )
                inside = {
                    at: row_block for at, row_block in blocks if start <= row_block.time < end
                }
                yield batch, slice(*channels), inside

    @contextmanager
    def using_pool(self, buffer_pool: BufferPool) -> Iterator[None]:
        """Keep data on the buffer pool's buffers, for a block that goes through them in order.

        If all the mini-batches fit, the later ones are loaded while the earlier are being solved.
        """
        with buffer_pool.acquire() as self._data_buffers:
            self._looks_ahead = self._may_look_ahead and self.batches > 1
            try:
                yield
            finally:
                while self._coming:
                    self._coming.popitem()[1][1].drop()
                self._data_buffers, self._looks_ahead = self._buffers, False

    def prefetch(self, start: float, end: float, buffer_pool: BufferPool) -> None:
        """Read the data between two times into the pool's buffers, until it is next used."""
        if not self._may_look_ahead:
            return
        (slots, batches), tasks = self._split(start, end), []
        with buffer_pool.acquire() as buffers:
            for index in range(batches):
                extent = Extent(self.model, slots[index::batches].tolist(), *self.ranges[0])
                buffer = buffers["data", index]
                buffer.key = packer = Packer(extent, self._settings, buffer)
                tasks += [(packer, at) for at in range(len(packer.data))]
            buffer_pool.prefetching = self._pool.submit_background(
                lambda task: Packer.read(*task), tasks
            )

    def in_memory(self) -> dict[int, list[tuple[ChannelBlock, F32]]]:
        """By slot, the models that are still held: one channel range of all its row blocks.

        If any is missing, a cache gives up those of other intervals, since the budget has no other
        room to predict it in.
        """
        found = defaultdict(list)
        for buffer, (key, batch, channel_blocks) in self._held.items():
            if buffer.key == key:
                for channel_block, model in zip(channel_blocks, batch.model, strict=True):
                    found[channel_block.row_block.slot].append((channel_block, model))
        if self.keeps_all and len(found) < len(self.slots):
            for (purpose, _), buffer in self._buffers.items():
                if purpose == "model" and buffer not in self._held:
                    buffer.release()
        return dict(found)

    def _split(self, start: float, end: float) -> tuple[Int, int]:
        """The slots between two times, and the number of mini-batches that they make."""
        first, last = np.searchsorted(self._all_times, (start, end)).tolist()
        return self._all_slots[first:last], -(-(last - first) // self._footprint.batch_slots)

    def _buffers_of(self, batch: int) -> tuple[Buffer, Buffer]:
        place = batch if self._footprint.cached else 0
        return self._data_buffers["data", place], self._buffers["model", place]

    def _load_in_background(self, index: int) -> None:
        if index not in self._coming and (index, 0) not in self._counted:
            batch, packer = self._set_out(index, *self.ranges[0])
            load = partial(self._fill, batch, packer)
            self._coming[index] = batch, self._pool.submit_background(load, range(len(batch.data)))

    def _load(self, index: int, first: int, last: int) -> tuple[Batch, list[ChannelBlock]]:
        ms = self.model.ms
        with ExitStack() as stack:
            if isinstance(ms, MeasurementSet):
                stack.enter_context(
                    ms.expecting(self.model.window, self.slots[index :: self.batches])
                )
            if index in self._coming:
                batch, task_group = self._coming.pop(index)
                loaded = task_group.finish()
            else:
                batch, packer = self._set_out(index, first, last)
                loaded = self._fill_all(batch, packer)
        channel_blocks, tallies = zip(*loaded, strict=True)
        if (index, first) not in self._counted:
            self._counted.add((index, first))
            self.tally.update(
                dict(zip(SAMPLE_STATUS, np.sum(tallies, axis=0).tolist(), strict=True))
            )
        return batch, list(channel_blocks)

    def _set_out(self, index: int, first: int, last: int) -> tuple[Batch, Packer]:
        """Room for a range of a mini-batch, and what reads its data."""
        extent = Extent(self.model, self.slots[index :: self.batches].tolist(), first, last)
        for_data, for_model = self._buffers_of(index)
        if isinstance(begun := for_data.key, Packer) and begun.extent == extent:
            packer, for_data.key = begun, None
        else:
            packer = Packer(extent, self._settings, for_data)
        shape = (*packer.data.shape[:3], len(self.model.summands), 2, LANES)
        return Batch(packer.data, packer.weights, *for_model.take(shape)), packer

    def _fill_all(self, batch: Batch, packer: Packer) -> list[_Loaded]:
        """Each thread takes whole row blocks. They share the rest, if that leaves fewer idle."""
        count = len(batch.data)
        rest = count % self._pool.threads
        whole = count - rest if rest == 1 or self.model.is_only_a_sum else count
        loaded = self._pool.map(partial(self._fill, batch, packer), range(whole))
        self._pool.map(packer.read, range(whole, count))
        return loaded + [self._fill(batch, packer, at, self._pool) for at in range(whole, count)]

    def _fill(self, batch: Batch, packer: Packer, at: int, pool: Pool | None = None) -> _Loaded:
        """Read and predict one row block."""
        channel_block, tally = packer.read(at)
        autos = slice(self.model.layout.stride)  # which are not packed
        batch.data[at, autos] = batch.weights[at, autos] = 0
        own = (batch.weights[at], batch.model[at])
        return channel_block, self._predict(channel_block, tally, *own, pool)

    def _predict(
        self,
        channel_block: ChannelBlock,
        tally: Int,
        weights: F32,
        coherency: F32,
        pool: Pool | None,
    ) -> Int:
        """Fill one row block's model. Returns `tally`, less the data with no finite model."""
        if not len(channel_block.places):
            coherency[...] = 0
            return tally
        bad = self.model.fill(channel_block, self.chunks(channel_block.row_block), coherency, pool)
        if self._hold_out:
            channels = channel_block.first + np.arange(weights.shape[1])
            weights *= ~held_out(self.model.layout, channel_block.row_block.slot, channels)
        if bad is not None and bad.any():
            crosses = slice(self.model.layout.stride, None)
            weights, marked = weights[crosses], bad[crosses, :, None]
            lost = np.count_nonzero(weights * marked)
            tally[[pack.USED, pack.NOT_FINITE]] += (-lost, lost)
            weights *= ~marked
        return tally
