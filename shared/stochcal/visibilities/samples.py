"""A window's samples as the kernels of a chain take them: as they were observed, or compressed."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stochcal.arrays import F64, LANES, Int
from stochcal.chain.compression import compress, mixing_matrix
from stochcal.chain.cost import Block
from stochcal.fitting.objective import Span
from stochcal.jones.layout import Batch, aligned
from stochcal.util.even_parts import even_edges
from stochcal.util.thread_pool import Pool
from stochcal.visibilities.batches import BatchLoader


@dataclass(frozen=True, eq=False)
class ChannelAxis:
    """What the channel axis of some blocks stands for: so many samples for each run of channels."""

    edges: Int  # (run + 1,) among the window's channels
    repeats: int  # the samples of a run
    window_hz: F64  # (channel,) of the whole window

    @cached_property
    def channels(self) -> Int:
        """(sample,) a channel that has the sample's gains and noise."""
        return np.repeat(self.edges[:-1], self.repeats)

    @cached_property
    def freq_hz(self) -> F64:
        """(sample,)."""
        sums = np.add.reduceat(self.window_hz[: self.edges[-1]], self.edges[:-1])
        return np.repeat(sums / np.diff(self.edges), self.repeats)

    def across(self, values: F64) -> F64:
        """(sample,) how much smooth values (channel,) of the window change within its run."""
        return np.repeat(np.abs(values[self.edges[1:] - 1] - values[self.edges[:-1]]), self.repeats)

    def by_channel(self, values: F64) -> F64:
        """(channel, ...) for the channels within the `edges`, the mean of values (sample, ...)."""
        means = values.reshape(-1, self.repeats, *values.shape[1:]).mean(1)
        return np.repeat(means, np.diff(self.edges), axis=0)


class Samples(NamedTuple):
    """One slot, or one compressed cell that begins with it."""

    axis: ChannelAxis
    slot: int
    time: float  # MJD s
    block: Block
    seen: Int | None = None  # (vector, LANES) the visibilities that were compressed


class WindowSamples:
    """The samples of one window, in the span that is loaded."""

    def __init__(self, loader: BatchLoader, pool: Pool, cell_slots: int) -> None:
        """A compressed cell has up to `cell_slots`, which must fit in a mini-batch."""
        self.loader, self._pool, self._cell_slots = loader, pool, cell_slots
        self._freq_hz = loader.model.spectrum.freq_hz
        self._axes = {
            first: ChannelAxis(np.arange(first, last + 1), 1, self._freq_hz)
            for first, last in loader.ranges
        }
        self._key: object = None
        self._compressed, self._counts = list[Samples](), Counter[str]()
        self.tally: Counter[str] = Counter()
        """Of the data, once all of the span has been read."""

    def observed(self, loaded: Span, used: Span) -> Iterator[list[Samples]]:
        """The slots that are `used`, a mini-batch and a range of channels at a time."""
        self.loader.begin(*loaded)
        self.tally, table = self.loader.tally, self.loader.model.summands
        for (data, weights, model), channels, row_blocks in self.loader.read_between(*used):
            axis = self._axes[channels.start]
            yield [
                Samples(axis, own.slot, own.time, Block(data[at], weights[at], model[at], table))
                for at, own in row_blocks.items()
            ]

    def compressed(self, loaded: Span, used: Span, starts: F64, cells: Int) -> list[list[Samples]]:
        """The cells that begin in the time `used`, by range of channels. They are read only once.

        No cell reaches across one of the `starts` (time,), MJD s, or holds channels that differ in
        `cells` (channel,).
        """
        if self._key != (key := (loaded, starts.tobytes(), cells.tobytes())):
            self._key, self._compressed, self._counts = None, [], Counter[str]()
            self._compressed, self._key = list(self._compress(loaded, starts, cells)), key
        self.tally, found = self._counts, dict[ChannelAxis, list[Samples]]()
        for samples in self._compressed:
            if used[0] <= samples.time < used[1]:
                found.setdefault(samples.axis, []).append(samples)
        return list(found.values())

    def _compress(self, loaded: Span, starts: F64, cells: Int) -> Iterator[Samples]:
        loader, table = self.loader, self.loader.model.summands
        changes, mixing = np.flatnonzero(np.diff(cells)) + 1, mixing_matrix(len(table))
        axes = {}
        for first, last in loader.ranges:
            edges = np.r_[first, changes[(changes > first) & (changes < last)], last]
            axes[first] = ChannelAxis(edges, len(table), self._freq_hz)
        for span in self._time_cells(loaded, starts):
            loader.begin(*span)
            for batch, channels, row_blocks in loader.read_between(*span):
                axis = axes[channels.start]
                shape = 1, batch.data.shape[1], len(axis.channels)
                parts = (4, 2), (4,), (len(table), 2)
                result = Batch(*(aligned((*shape, *part, LANES)) for part in parts))
                seen = np.zeros((shape[1], LANES), np.int64)
                given = batch, axis.edges - channels.start, mixing, result, seen
                self._pool.share(partial(compress, *given), 0, shape[1])
                block = Block(result.data[0], result.weights[0], result.model[0], table)
                yield Samples(axis, row_blocks[0].slot, row_blocks[0].time, block, seen)
            self._counts.update(loader.tally)

    def _time_cells(self, loaded: Span, starts: F64) -> Iterator[Span]:
        """Between each two `starts`, as few runs of slots as will do, of even lengths."""
        ms = self.loader.model.ms
        times = ms.slot_times[ms.slots_of(self.loader.model.window)]
        times = times[slice(*np.searchsorted(times, loaded))]
        ends = np.append(times, loaded[1])
        for first, last in pairwise(np.unique([0, *np.searchsorted(times, starts), len(times)])):
            yield from pairwise(ends[even_edges(first, last, self._cell_slots)])
