"""Forming the output of one channel block, and finding the values in it that are not valid.

Arrays are (row, channel, correlation) unless they say otherwise.
"""

from contextlib import suppress
from functools import cached_property

import numpy as np

from stochcal.arrays import C64, F32, Bool, Int
from stochcal.errors import MeasurementSetError
from stochcal.jones import pack
from stochcal.jones.correct import Inverses, correct
from stochcal.jones.gains import GainKind
from stochcal.jones.parallel_hands import hands_of
from stochcal.visibilities.model import ChannelBlock, WindowModel
from stochcal.visibilities.output import Output
from stochcal.visibilities.packing import uv_reach


class OutputBlock:
    """Starts as the data, or as zeros for a model. Flags and weights are read only if needed."""

    def __init__(
        self, output: Output, model: WindowModel, block: ChannelBlock, bands: Int, sampled: bool
    ) -> None:
        """`bands` (channel,) picks each channel's gains. A `sampled` block adds to the ratios."""
        self._output, self._model, self._block, self._bands = output, model, block, bands
        self._rows, self._channels = rows, _ = block.row_block, block.channels
        self._ends = model.station_index[rows.antenna1], model.station_index[rows.antenna2]
        self._crosses = rows.antenna1 != rows.antenna2
        self._sampled = sampled and output.product != "model"
        self._new_weights: F32 | None = None
        self._gaps: Bool | None = None  # missing from the data
        if output.product == "model":
            shape = (len(rows.rows), len(bands), len(model.products))
            self._values: C64 = np.zeros(shape, np.complex64)
        else:
            self._values = model.ms.read(rows, output.data_column, block.channels)
            self._gaps = self._find_gaps(self._values, zeros=True)
        self._invalid = self._gaps
        self._tally = {"written": float(self._values.size)}

    def add_model(self, coherency: F32, planes: F32, kind: GainKind, missing: Bool) -> None:
        """Subtract the model, or add it for a model output.

        `missing` (band, station, receptor) is where `planes` lack the gain of some direction.
        """
        model, block, values = self._model, self._block, self._values
        left = self._unsubtracted(missing)
        self._tally["unsubtracted"] = 0.0 if left is None else float(np.count_nonzero(left))
        self._invalid = _either(self._invalid, left)
        if self._sampled:
            counted = (self._weights, self._uncounted(left), self._crosses)
            self._tally["data_power"] = pack.weighted_power(values, *counted)
        # Under a flag the residual is always data minus model, which can be used to hold data out.
        kept = None if self._gaps is None else self._gaps & ~self._flags
        before = values[kept] if kept is not None else 0
        factor = 1.0 if self._output.product == "model" else -1.0
        given = (values, factor, model.products, block.places, block.lanes, coherency)
        hands = hands_of(kind, model.summands)
        pack.add_model(*given, model.summands, hands, planes, model.layout.stations, self._bands)
        if kept is not None:
            values[kept] = before
        if self._sampled:
            self._tally["residual_power"] = pack.weighted_power(values, *counted)

    def correct(self, inverse: Inverses) -> None:
        """Undo one direction's gains, and work out the weights of the result."""
        unusable = self._flags if self._gaps is None else self._flags | self._gaps
        given = (self._values, self._weights, unusable, self._model.products)
        values, weights = np.empty_like(self._values), np.empty(self._values.shape, np.float32)
        matrices = self._model.to_sky_frame(inverse.matrices, self._rows.time)
        self._tally["uncorrected"] = correct(
            *given, *self._ends, matrices, inverse.leaky, self._bands, values, weights
        )
        self._values, self._new_weights = values, weights
        if not weights.all():
            lost = (weights == 0) & ((self._weights > 0) | (values == 0))
            self._invalid = _either(self._invalid, lost)

    def store(self) -> dict[str, float]:
        """Write the block, and give its counts."""
        ms, output = self._model.ms, self._output
        if self._new_weights is not None:
            ms.write(self._rows, output.weight_column, self._new_weights, self._channels)
        ms.write(self._rows, output.column, self._values, self._channels)
        invalid = None if self._invalid is None else self._invalid & ~self._flags
        if output.flags_unsolved:
            added = np.zeros(self._values.shape, bool) if invalid is None else invalid
            ms.write(self._rows, output.flag_column, added, self._channels)
            self._tally["newly_flagged"] = float(np.count_nonzero(added))
        elif invalid is not None and invalid.any():
            self._count_invalid(invalid)
        if self._sampled and self._new_weights is not None and not output.updates_weights:
            self._compare_weights(self._new_weights)
        return self._tally

    def _count_invalid(self, invalid: Bool) -> None:
        """Count those that an imager would use: cross-correlations with no flag and some weight."""
        invalid = invalid & self._crosses[:, None, None]
        if self._output.updates_weights and self._new_weights is not None:
            invalid &= self._new_weights > 0
        elif self._output.product != "model":
            invalid &= self._weights > 0
        self._tally["invalid"] = float(np.count_nonzero(invalid))
        if self._gaps is not None:
            self._tally["invalid_missing"] = float(np.count_nonzero(invalid & self._gaps))

    def _compare_weights(self, new: F32) -> None:
        """Sum what tells how much noisier an image is with the old weights than with `new`."""
        used = (new > 0) & self._crosses[:, None, None] & (self._model.products % 3 == 0)
        old = np.broadcast_to(self._weights, new.shape)[used].astype(float)
        self._tally["old_weight"] = float(old.sum())
        self._tally["new_weight"] = float(new[used].sum(dtype=float))
        self._tally["old_weight_variance"] = float((old**2 / new[used]).sum())

    @cached_property
    def _flags(self) -> Bool:
        with suppress(*[MeasurementSetError] * (self._output.product == "model")):
            return self._model.ms.read_flags(self._rows, self._channels)
        return np.zeros(self._values.shape, bool)  # A set without flags can take a model.

    @cached_property
    def _weights(self) -> F32:
        return self._model.ms.read_weights(self._rows, self._channels)

    def _find_gaps(self, values: C64, *, zeros: bool) -> Bool | None:
        gaps = np.zeros(values.shape, bool)
        return gaps if pack.find_gaps(values, self._model.products, zeros, gaps) else None

    def _unsubtracted(self, missing: Bool) -> Bool | None:
        """The values that lack some direction's model, or None if there are none."""
        model, left = self._model, None
        if (no_uvw := ~np.isfinite(self._rows.uvw.sum(1))).any():
            left = no_uvw[:, None, None]
        if missing.any():
            by_station = missing[self._bands].swapaxes(0, 1)
            first = by_station[..., model.products // 2]
            second = by_station[..., model.products % 2]
            left = _either(left, first[self._ends[0]] | second[self._ends[1]])
        for direction in model.directions:
            if direction.subtract and direction.name in self._output.model_columns:
                values = model.ms.read(self._rows, direction.name, self._channels)
                left = _either(left, self._find_gaps(values, zeros=False))
        return None if left is None else np.broadcast_to(left, self._values.shape)

    def _uncounted(self, left: Bool | None) -> Bool:
        """What stays out of both powers: what no solve could use, unless it has a solution."""
        skipped = self._flags if self._gaps is None else self._flags | self._gaps
        if left is None:
            return skipped
        metres = np.hypot(self._rows.uvw[:, :1], self._rows.uvw[:, 1:2])
        inside = np.isfinite(self._rows.uvw.sum(1, keepdims=True))
        if self._output.solve is not None:
            least, most = uv_reach(self._output.solve, self._rows.freq_hz[self._channels]).T
            inside = inside & (least <= metres) & (metres <= most)
        return np.ascontiguousarray(skipped | (left & ~inside[..., None]))


def _either(first: Bool | None, other: Bool | None) -> Bool | None:
    return other if first is None else first if other is None else first | other
