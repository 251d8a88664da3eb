"""Reading visibilities and their weights into the kernels' layout."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stochcal.arrays import F32, F64, LANES, Int
from stochcal.config import Settings
from stochcal.jones import pack
from stochcal.roles.model import Piece, WindowModel
from stochcal.roles.shelves import Shelf
from stochcal.units import LIGHT_SPEED, parse_distance

FATES = ("used", "flagged", "not_finite", "no_weight", "zero", "cut")
"""Names for what `pack_data` counts."""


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


class Extent(NamedTuple):
    """Some slots of a window, in its channels from `first` to `last`."""

    model: WindowModel
    slots: Sequence[int]
    first: int
    last: int


class Intake:
    """Room on a shelf for the data of an extent. Threads may read different sheets at once."""

    def __init__(self, extent: Extent, settings: Settings, shelf: Shelf) -> None:
        self.extent, self._settings = extent, settings
        model, slots, first, last = extent
        # Where a slot is one sheet, their number is known, and each task can look up its own.
        several = slots if model.spectrum.sheets_per_slot > 1 else ()
        self._sheets = [sheet for slot in several for sheet in model.ms.sheets(model.window, slot)]
        start = (len(self._sheets or slots), model.layout.vectors, last - first)
        self.data, self.weights = shelf.take((*start, 4, 2, LANES), (*start, 4, LANES))
        self._done: dict[int, tuple[Piece, Int]] = {}

    def read(self, at: int) -> tuple[Piece, Int]:
        """Read a sheet, unless it has been. Returns its piece, and the count of each fate."""
        if at not in self._done:
            model, slots, first, last = self.extent
            (sheet,) = self._sheets[at : at + 1] or model.ms.sheets(model.window, slots[at])
            piece = model.cut(sheet, first, last)
            tally = read_packed(model, piece, self._settings, self.data[at], self.weights[at])
            self._done[at] = piece, tally
        return self._done[at]
