"""Mini-batches of one window: read, packed, predicted, and kept while they fit."""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from math import prod

import numpy as np

from stochcal.arrays import F32, F64, LANES, Int
from stochcal.config import Settings
from stochcal.jones import pack
from stochcal.jones.layout import Batch, aligned
from stochcal.ms.dataset import MeasurementSet, Sheet
from stochcal.resources import Pool
from stochcal.roles.model import Piece, WindowModel
from stochcal.roles.plan import Bands, chunks_at
from stochcal.roles.protocol import Footprint
from stochcal.units import LIGHT_SPEED, parse_distance

FATES = ("used", "flagged", "not_finite", "no_weight", "zero", "cut")
"""Names for what `pack_data` counts."""


class Shelf:
    """Memory for mini-batches. Windows that are not cached take turns on one shelf."""

    def __init__(self) -> None:
        self._floats = aligned((0,))
        self.holder: object = None

    def take(self, size: int) -> F32:
        """The first `size` floats; growing the shelf loses what it held."""
        if size > len(self._floats):
            self._floats = aligned((0,))
            self._floats = aligned((size,))
        return self._floats[:size]


def uv_reach(settings: Settings, freq_hz: F64) -> F64:
    """The uv distances that enter the solve: (channel, 2) least and most, m."""
    reach = np.tile([0.0, np.inf], (len(freq_hz), 1))
    for end, (option, text) in enumerate(
        (("--uv-min", settings.uv_min), ("--uv-max", settings.uv_max))
    ):
        if text is not None:
            limit = parse_distance(option, text)
            reach[:, end] = limit.value * (LIGHT_SPEED / freq_hz if limit.in_wavelengths else 1)
    return reach


def read_packed(
    model: WindowModel, piece: Piece, settings: Settings, data: F32, weights: F32
) -> Int:
    """Read a piece into one sheet of a batch; returns the count of each of the `FATES`."""
    ms, sheet, tally = model.ms, piece.sheet, np.zeros(len(FATES), np.int64)
    if len(piece.places) < data.shape[1] or len(model.products) < 4:
        data[...], weights[...] = 0, 0
    if len(piece.places):
        pack.pack_data(
            ms.read(sheet, settings.data_column, piece.stored),
            ms.read_weights(sheet, piece.stored),
            ms.read_flags(sheet, piece.stored),
            *(model.products, piece.places, piece.lanes, model.layout.stations),
            *(uv_reach(settings, sheet.freq_hz[piece.stored]), data, weights, tally),
        )
        lost = len(sheet.rows) - np.count_nonzero(piece.lanes.row >= 0)
        tally[pack.NOT_FINITE] += lost * len(piece.places) * len(model.products)
    return tally


class Feed:
    """The mini-batches of one window in one interval at a time.

    Of n mini-batches, number m takes every n-th slot from slot m, so each spans the interval.
    Where even one slot exceeds the budget, a mini-batch comes in several ranges of channels.
    """

    def __init__(
        self,
        model: WindowModel,
        settings: Settings,
        footprint: Footprint,
        shared: Shelf,
        pool: Pool,
    ) -> None:
        self.model, self._settings, self._footprint, self._pool = model, settings, footprint, pool
        spectrum = model.spectrum
        self.bands = Bands.of(spectrum.freq_hz, spectrum.width_hz, settings.band_channels)
        channels, width = len(spectrum.freq_hz), footprint.batch_channels
        self.ranges = [(start, min(start + width, channels)) for start in range(0, channels, width)]
        self._shared, self._own = shared, list[Shelf]()
        self._all_slots = model.ms.slots_of(model.window)
        self._all_times = model.ms.slot_times[self._all_slots]
        self._span = (0.0, 0.0)
        self.slots = self._all_slots[:0]
        self.batches = 0
        self.tally: Counter[str] = Counter()
        self._counted: set[tuple[int, int]] = set()
        self._held: dict[Shelf, tuple[object, Batch, list[Piece]]] = {}

    def begin(self, start: float, end: float) -> None:
        """Turn to the interval between two times, MJD s."""
        if (start, end) == self._span:
            return
        self._span = (start, end)
        first, last = np.searchsorted(self._all_times, self._span)
        self.slots = self._all_slots[first:last]
        self.batches = -(-len(self.slots) // self._footprint.batch_slots)
        self._own += [Shelf() for _ in range(self.batches - len(self._own))]
        self.tally, self._counted, self._held = Counter(), set(), {}

    def chunks(self, sheet: Sheet) -> Int:
        """The directions as solved that hold at a sheet's time."""
        start, end = self._span
        fraction = (self.model.ms.slot_times[sheet.slot] - start) / (end - start)
        return chunks_at(self.model.directions, fraction, self._settings.interval_slots)

    def read(self, batch: int) -> Iterator[tuple[Batch, Int]]:
        """A mini-batch, range by range, with the bands' channel edges (band + 1,) in each."""
        shelf = self._own[batch] if self._footprint.cached else self._shared
        for first, last in self.ranges:
            key = (id(self), self._span, batch, first)
            if shelf.holder != key:
                shelf.holder = None
                self._held.pop(shelf, None)
                self._held[shelf] = (key, *self._load(shelf, batch, first, last))
                shelf.holder = key
            yield self._held[shelf][1], np.clip(self.bands.channels, first, last) - first

    def in_memory(self) -> dict[tuple[int, int, int], tuple[Piece, F32]]:
        """The pieces whose model is still held, by slot, first row and first channel."""
        return {
            (piece.sheet.slot, int(piece.sheet.rows[0]), piece.first): (piece, model)
            for shelf, (key, batch, pieces) in self._held.items()
            if shelf.holder == key
            for piece, model in zip(pieces, batch.model, strict=True)
        }

    def _load(self, shelf: Shelf, index: int, first: int, last: int) -> tuple[Batch, list[Piece]]:
        model = self.model
        slots = self.slots[index :: self.batches]
        sheets = [sheet for slot in slots for sheet in model.ms.sheets(model.window, int(slot))]
        start = (len(sheets), model.layout.vectors, last - first)
        shapes = [(*start, 4, 2, LANES), (*start, 4, LANES), (*start, len(model.terms), 2, LANES)]
        ends = np.cumsum([prod(shape) for shape in shapes])
        parts = np.split(shelf.take(int(ends[-1])), ends[:-1])
        batch = Batch(*(part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)))

        def load(at: int) -> tuple[Piece, Int]:
            piece = model.cut(sheets[at], first, last)
            tally = read_packed(model, piece, self._settings, batch.data[at], batch.weights[at])
            if not len(piece.places):
                batch.model[at] = 0
                return piece, tally
            bad = model.fill(piece, self.chunks(piece.sheet), batch.model[at])
            if bad is not None and bad.any():
                crosses = slice(model.layout.stride, None)
                weights, marked = batch.weights[at, crosses], bad[crosses, :, None]
                lost = np.count_nonzero(weights * marked)
                tally[[pack.USED, pack.NOT_FINITE]] += (-lost, lost)
                weights *= ~marked
            return piece, tally

        with ExitStack() as stack:
            if isinstance(model.ms, MeasurementSet):
                stack.enter_context(model.ms.expecting(model.window, slots))
            pieces, tallies = zip(*self._pool.map(load, range(len(sheets))), strict=True)
        if (index, first) not in self._counted:
            self._counted.add((index, first))
            self.tally.update(dict(zip(FATES, np.sum(tallies, axis=0).tolist(), strict=True)))
        return batch, list(pieces)
