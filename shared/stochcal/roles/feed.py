"""Mini-batches of one window: read, packed, predicted, and kept while they fit."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TypeAlias

import numpy as np

from stochcal.arrays import F32, LANES, Int
from stochcal.config import Settings
from stochcal.jones import pack
from stochcal.jones.layout import Batch
from stochcal.ms.dataset import MeasurementSet, Sheet
from stochcal.pool import Backlog, Pool
from stochcal.roles.intake import FATES, Extent, Intake
from stochcal.roles.model import Piece, WindowModel
from stochcal.roles.plan import Bands, chunks_at
from stochcal.roles.protocol import Footprint
from stochcal.roles.shelves import Depot, Shelf, Shelves

_Loaded: TypeAlias = tuple[Piece, Int]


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
        scattered = isinstance(model.ms, MeasurementSet) and model.ms.read_ahead_bytes
        self._may_look_ahead = footprint.cached and not scattered and pool.threads > 1
        self._looks_ahead = False
        self._coming: dict[int, tuple[Batch, Backlog[_Loaded]]] = {}  # by mini-batch

    def begin(self, start: float, end: float) -> None:
        """Turn to the interval between two times, MJD s."""
        if (start, end) == self._span:
            return
        self._span, self._token = (start, end), object()
        self.slots, self.batches = self._split(start, end)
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
                for index in range(batch, self.batches if self._looks_ahead else 0):
                    self._load_meanwhile(index)
                self._held[for_model] = (key, *self._load(batch, first, last))
                for_data.holder = for_model.holder = key
            yield self._held[for_model][1], np.clip(self.bands.channels, first, last) - first

    @contextmanager
    def borrowing(self, depot: Depot) -> Iterator[None]:
        """Keep data on the depot's shelves, for a block that goes through them in order.

        If all the mini-batches fit, the later ones are loaded while the earlier are being solved.
        """
        with depot.lend() as self._data_shelves:
            self._looks_ahead = self._may_look_ahead
            try:
                yield
            finally:
                while self._coming:
                    self._coming.popitem()[1][1].drop()
                self._data_shelves, self._looks_ahead = self._shelves, False

    def anticipate(self, start: float, end: float, depot: Depot) -> None:
        """Until the depot next lends its shelves, read onto them the data between two times."""
        if not self._may_look_ahead:
            return
        (slots, batches), tasks = self._split(start, end), []
        with depot.lend() as shelves:
            for index in range(batches):
                extent = Extent(self.model, slots[index::batches].tolist(), *self.ranges[0])
                shelf = shelves["data", index]
                shelf.holder = intake = Intake(extent, self._settings, shelf)
                tasks += [(intake, at) for at in range(len(intake.data))]
            depot.filling = self._pool.meanwhile(lambda task: Intake.read(*task), tasks)

    def in_memory(self) -> dict[int, list[tuple[Piece, F32]]]:
        """By slot, the pieces whose model is still held: one channel range of all its sheets."""
        found = defaultdict(list)
        for shelf, (key, batch, pieces) in self._held.items():
            if shelf.holder == key:
                for piece, model in zip(pieces, batch.model, strict=True):
                    found[piece.sheet.slot].append((piece, model))
        return dict(found)

    def _split(self, start: float, end: float) -> tuple[Int, int]:
        """The slots between two times, and the number of mini-batches that they make."""
        first, last = np.searchsorted(self._all_times, (start, end)).tolist()
        return self._all_slots[first:last], -(-(last - first) // self._footprint.batch_slots)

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
        extent = Extent(self.model, self.slots[index :: self.batches].tolist(), first, last)
        for_data, for_model = self._shelves_of(index)
        if isinstance(begun := for_data.holder, Intake) and begun.extent == extent:
            intake, for_data.holder = begun, None
        else:
            intake = Intake(extent, self._settings, for_data)
        shape = (*intake.data.shape[:3], len(self.model.terms), 2, LANES)
        batch = Batch(intake.data, intake.weights, *for_model.take(shape))

        def load(at: int) -> _Loaded:
            piece, tally = intake.read(at)
            return piece, self._predict(piece, tally, batch.weights[at], batch.model[at])

        return batch, load

    def _predict(self, piece: Piece, tally: Int, weights: F32, coherency: F32) -> Int:
        """Fill one sheet's model. Returns the `tally`, less the data whose model is not finite."""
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
