"""Mini-batches of one window: read, packed, predicted, and kept while they fit."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TypeAlias

import numpy as np

from stochcal.arrays import F32, F64, LANES, Int
from stochcal.config import Settings
from stochcal.jones import pack
from stochcal.jones.layout import Batch
from stochcal.ms.dataset import MeasurementSet, Sheet
from stochcal.pool import Backlog, Pool
from stochcal.roles.model import Piece, WindowModel
from stochcal.roles.plan import Bands, chunks_at
from stochcal.roles.protocol import Footprint
from stochcal.roles.shelves import Depot, Shelf, Shelves
from stochcal.units import LIGHT_SPEED, parse_distance

FATES = ("used", "flagged", "not_finite", "no_weight", "zero", "cut")
"""Names for what `pack_data` counts."""

_Loaded: TypeAlias = tuple[Piece, Int]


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
        shelves: Shelves,
        pool: Pool,
    ) -> None:
        """Windows may share their `shelves` unless the footprint is `cached`."""
        self.model, self._settings, self._footprint, self._pool = model, settings, footprint, pool
        spectrum = model.spectrum
        self.bands = Bands.of(spectrum.freq_hz, spectrum.width_hz, settings.band_channels)
        channels, width = len(spectrum.freq_hz), footprint.batch_channels
        self.ranges = [(start, min(start + width, channels)) for start in range(0, channels, width)]
        self._shelves = self._data_shelves = shelves
        self._all_slots = model.ms.slots_of(model.window)
        self._all_times = model.ms.slot_times[self._all_slots]
        self._span, self._token = (0.0, 0.0), object()
        self.slots = self._all_slots[:0]
        self.batches = 0
        self.tally: Counter[str] = Counter()
        self._counted: set[tuple[int, int]] = set()
        self._held: dict[Shelf, tuple[object, Batch, list[Piece]]] = {}
        self._looks_ahead = False
        self._coming: dict[int, tuple[Batch, Backlog[_Loaded]]] = {}  # by mini-batch

    def begin(self, start: float, end: float) -> None:
        """Turn to the interval between two times, MJD s."""
        if (start, end) == self._span:
            return
        self._span, self._token = (start, end), object()
        first, last = np.searchsorted(self._all_times, self._span)
        self.slots = self._all_slots[first:last]
        self.batches = -(-len(self.slots) // self._footprint.batch_slots)
        self.tally, self._counted, self._held = Counter(), set(), {}

    def chunks(self, sheet: Sheet) -> Int:
        """The directions as solved that hold at a sheet's time."""
        start, end = self._span
        fraction = (self.model.ms.slot_times[sheet.slot] - start) / (end - start)
        return chunks_at(self.model.directions, fraction, self._settings.interval_slots)

    def read(self, batch: int) -> Iterator[tuple[Batch, Int]]:
        """A mini-batch, range by range, with the bands' channel edges (band + 1,) in each."""
        for_data, for_model = self._shelves_of(batch)
        for first, last in self.ranges:
            key = (self._token, batch, first)
            if for_data.holder != key or for_model.holder != key:
                self._held.pop(for_model, None)
                self._held[for_model] = (key, *self._load(batch, first, last))
                for_data.holder = for_model.holder = key
                if self._looks_ahead and batch + 1 < self.batches:
                    self._load_meanwhile(batch + 1)
            yield self._held[for_model][1], np.clip(self.bands.channels, first, last) - first

    @contextmanager
    def borrowing(self, depot: Depot) -> Iterator[None]:
        """Keep data on the depot's shelves, for a block that goes through them in order.

        If all the mini-batches fit, each is loaded while the one before is being solved.
        """
        ms = self.model.ms
        scattered = isinstance(ms, MeasurementSet) and ms.read_ahead_bytes
        with depot.lend() as self._data_shelves:
            self._looks_ahead = self._footprint.cached and not scattered
            try:
                yield
            finally:
                while self._coming:
                    self._coming.popitem()[1][1].drop()
                self._data_shelves, self._looks_ahead = self._shelves, False

    def in_memory(self) -> dict[int, list[tuple[Piece, F32]]]:
        """By slot, the pieces whose model is still held: one channel range of all its sheets."""
        found = defaultdict(list)
        for shelf, (key, batch, pieces) in self._held.items():
            if shelf.holder == key:
                for piece, model in zip(pieces, batch.model, strict=True):
                    found[piece.sheet.slot].append((piece, model))
        return dict(found)

    def _shelves_of(self, batch: int) -> tuple[Shelf, Shelf]:
        place = batch if self._footprint.cached else 0
        return self._data_shelves["data", place], self._shelves["model", place]

    def _load_meanwhile(self, index: int) -> None:
        if index not in self._coming and (index, 0) not in self._counted:
            batch, load = self._set_out(index, *self.ranges[0])
            self._coming[index] = batch, self._pool.meanwhile(load, range(len(batch.data)))

    def _load(self, index: int, first: int, last: int) -> tuple[Batch, list[Piece]]:
        ms = self.model.ms
        with ExitStack() as stack:
            if isinstance(ms, MeasurementSet):
                stack.enter_context(
                    ms.expecting(self.model.window, self.slots[index :: self.batches])
                )
            if index in self._coming:
                batch, backlog = self._coming.pop(index)
                loaded = backlog.finish()
            else:
                batch, load = self._set_out(index, first, last)
                loaded = self._pool.map(load, range(len(batch.data)))
        pieces, tallies = zip(*loaded, strict=True)
        if (index, first) not in self._counted:
            self._counted.add((index, first))
            self.tally.update(dict(zip(FATES, np.sum(tallies, axis=0).tolist(), strict=True)))
        return batch, list(pieces)

    def _set_out(self, index: int, first: int, last: int) -> tuple[Batch, Callable[[int], _Loaded]]:
        """Room for a range of a mini-batch, and the task that fills one sheet of it."""
        model, slots = self.model, self.slots[index :: self.batches].tolist()
        sheets_in = partial(model.ms.sheets, model.window)
        # Where a slot is one sheet, their number is known, and each task can look up its own.
        several = model.spectrum.sheets_per_slot > 1
        sheets = [sheet for slot in slots for sheet in sheets_in(slot)] if several else []
        for_data, for_model = self._shelves_of(index)
        start = (len(sheets or slots), model.layout.vectors, last - first)
        data, weights = for_data.take((*start, 4, 2, LANES), (*start, 4, LANES))
        batch = Batch(data, weights, *for_model.take((*start, len(model.terms), 2, LANES)))

        def load(at: int) -> _Loaded:
            (sheet,) = [sheets[at]] if several else sheets_in(slots[at])
            piece = model.cut(sheet, first, last)
            return piece, self._fill(piece, *(array[at] for array in batch))

        return batch, load

    def _fill(self, piece: Piece, data: F32, weights: F32, coherency: F32) -> Int:
        """Read and predict one sheet of a batch; returns the count of each of the `FATES`."""
        tally = read_packed(self.model, piece, self._settings, data, weights)
        if not len(piece.places):
            coherency[...] = 0
            return tally
        bad = self.model.fill(piece, self.chunks(piece.sheet), coherency)
        if bad is not None and bad.any():
            crosses = slice(self.model.layout.stride, None)
            weights, marked = weights[crosses], bad[crosses, :, None]
            lost = np.count_nonzero(weights * marked)
            tally[[pack.USED, pack.NOT_FINITE]] += (-lost, lost)
            weights *= ~marked
        return tally
