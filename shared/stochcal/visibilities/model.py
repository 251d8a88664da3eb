"""The model of one window, from a sky model and from columns, in the kernels' layout."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from stochcal.arrays import C64, F32, LANES, Bool, Int
from stochcal.config import DataSettings, SkySettings
from stochcal.errors import MeasurementSetError
from stochcal.jones.layout import BaselineLayout, Lanes, summand_table
from stochcal.jones.pack import pack_model
from stochcal.ms.dataset import MeasurementSet
from stochcal.ms.layout import RowBlock
from stochcal.ms.locks import CASACORE
from stochcal.ms.tables.alias import alias_of
from stochcal.planning.grid import chunk_parents
from stochcal.sky.model import Direction, Sky
from stochcal.sky.predict.feed_rotation import FeedRotation
from stochcal.sky.predict.predictor import Baselines, Predictor
from stochcal.util.thread_pool import Pool
from stochcal.visibilities.rotation import feed_rotation, frame_of, turnable
from stochcal.visibilities.source import VisibilitySource

if TYPE_CHECKING:
    from stochcal.sky.beam import StationBeam


@dataclass(frozen=True)
class ChannelBlock:
    """The part of a row block that lies in a range of its window's channels."""

    row_block: RowBlock
    lanes: Lanes
    channels: slice  # of the row block's own channels
    places: Int  # (stored channel,) where each goes, counted from the start of the range
    first: int  # the start of the range


def station_beam(
    ms: VisibilitySource, sky: Sky | None, settings: SkySettings
) -> "StationBeam | None":
    """The beam that the settings ask for, to be shared by the windows of an MS.

    It is relative to any beam that the settings' data column, or else DATA, was corrected for.
    """
    if settings.beam == "none" or sky is None or not sky.directions:
        return None
    from stochcal.sky.beam import StationBeam
    from stochcal.sky.beam_library import Site

    column = settings.data_column if isinstance(settings, DataSettings) else "DATA"
    applied = ms.applied_beam(column) if isinstance(ms, MeasurementSet) else None
    mode, seconds = settings.beam, settings.beam_seconds
    with CASACORE, alias_of(ms.path) as alias:
        site = None
        if isinstance(ms, MeasurementSet):
            site = Site(ms.first_antenna_position(), ms.phase_centre)
            if ms.receivers.ska_mid:
                ms.rename_telescope(alias, "MID")  # the only name by which EveryBeam knows it
        rest = (mode, seconds, CASACORE, ms.field_id, applied, alias, site)
        return StationBeam(ms.path, ms.antenna_ids, sky.directions, *rest)


def receptor_rotation(ms: VisibilitySource, window: int) -> FeedRotation | None:
    """`feed_rotation`, with each second receptor at its own angle."""
    rotation = feed_rotation(ms, window)
    if rotation is None or not isinstance(ms, MeasurementSet):
        return rotation
    return rotation.with_separations(ms.receptor_separations(window))


class WindowModel:
    """Lays out a window's row blocks for a list of stations, and gives their model."""

    def __init__(
        self,
        ms: VisibilitySource,
        window: int,
        stations: Sequence[str],
        directions: Sequence[Direction],
        sky: Sky | None,
        settings: SkySettings,
        beam: "StationBeam | None",
    ) -> None:
        """`directions` are the sky's and then the model columns'; `stations` include the MS's."""
        self.ms, self.window, self.directions = ms, window, directions
        self.spectrum = ms.windows[window]
        self.products = np.array(self.spectrum.products, np.int64)
        self.layout = BaselineLayout(len(stations))
        places = {name: index for index, name in enumerate(stations)}
        self.station_index = np.array([places[name] for name in ms.stations])  # by the MS's index
        own = np.zeros(len(stations), np.int32)
        own[self.station_index] = np.arange(len(ms.stations))
        self._ends = own[np.array(self.layout.ends())]
        self._own_index = own  # by the plan's index
        self._rotation = receptor_rotation(ms, window) if settings.parallactic_angle else None
        self._predictor = None
        direction, product = [], []
        if sky is not None and sky.directions:
            shift = 0.0, 0.0
            if isinstance(ms, MeasurementSet):
                ms.require_fixed_centre()
                shift = ms.centre.shift
            self._predictor = Predictor(
                sky,
                ms.phase_centre,
                self.spectrum.feeds,
                smearing=settings.smearing,
                beam=beam,
                rotation=self._rotation,
                shift=shift,
            )
            direction = self._predictor.summand_direction.tolist()
            product = self._predictor.summand_product.tolist()
        self._columns: dict[str, Int] = {}  # the summand that takes each place of the matrix
        held = sorted({*self.spectrum.products, *(3 - p for p in self.products if 0 < p < 3)})
        starts = len(product) + len(held) * np.arange(len(settings.model_column))
        starts = starts[
            np.array([frame_of(ms, name) != "feed" for name in settings.model_column], bool)
        ]
        self._column_spans = np.column_stack([starts, np.full_like(starts, len(held))])
        if self._rotation and len(starts) and not turnable(self.spectrum):
            raise MeasurementSetError(
                f"{ms.path}: --parallactic-angle needs all four correlations to turn a model "
                f"column, and the set has {len(self.products)}. Give the model with --sky."
            )
        for k, name in enumerate(
            settings.model_column, len(directions) - len(settings.model_column)
        ):
            self._columns[name] = len(product) + np.searchsorted(held, np.arange(4))
            direction += [k] * len(held)
            product += held
        # A direction's summands are repeated for each chunk, and are zero outside its slots.
        parents = chunk_parents(directions)
        chunk, self._sources = np.nonzero(parents[:, None] == np.array(direction))
        self.summands = summand_table(chunk, np.array(product, np.int64)[self._sources])
        self.is_only_a_sum = beam is None and self._rotation is None and not self._columns
        """Whether `fill` has little else to do than sum components, which threads can share."""
        # A cross-hand without its partner fills one of two summands, depending on the row's order.
        self._sparse = bool(self._columns) and len(held) > len(self.products)
        unchunked = len(self.summands) == len(product)
        self.fills_in_place = unchunked and self.spectrum.one_grid and not self._sparse
        """Whether `fill` never needs a second array of the size of its result."""

    def cut(self, row_block: RowBlock, first: int, last: int) -> ChannelBlock:
        """A row block's part in the window's channels from `first` to `last`; it may be empty."""
        index = self.station_index
        lanes = self.layout.place(
            index[row_block.antenna1], index[row_block.antenna2], row_block.uvw
        )
        if row_block.channel_map is None:
            return ChannelBlock(
                row_block, lanes, slice(first, last), np.arange(last - first), first
            )
        inside = np.flatnonzero((row_block.channel_map >= first) & (row_block.channel_map < last))
        stored = slice(int(inside[0]), int(inside[-1]) + 1) if len(inside) else slice(0, 0)
        return ChannelBlock(
            row_block, lanes, stored, row_block.channel_map[stored].astype(np.int64) - first, first
        )

    def to_sky_frame(self, inverse: C64, time: float) -> C64:
        """Inverse gains (..., station, 2, 2) that also undo the feeds' rotation, if that is on."""
        if self._rotation is None or not turnable(self.spectrum):
            return inverse
        back = np.linalg.inv(self._rotation.matrices(time)[self._own_index]).astype(np.complex64)
        if self._rotation.feeds == "circular":  # A NaN must stay in its own row.
            return np.ascontiguousarray(back.diagonal(0, 1, 2)[..., None] * inverse)
        return np.ascontiguousarray(back @ inverse)

    def coherency(self, channel_block: ChannelBlock, chunks: Int) -> F32:
        """The model of a channel block that is not empty, in a new array; see `fill`."""
        shape = (
            self.layout.vectors,
            int(channel_block.places.max()) + 1,
            len(self.summands),
            2,
            LANES,
        )
        out = np.empty(shape, np.float32)
        self.fill(channel_block, chunks, out)
        return out

    def fill(
        self, channel_block: ChannelBlock, chunks: Int, out: F32, pool: Pool | None = None
    ) -> Bool | None:
        """Write the model into `out` (vector, channel, summand, 2, LANES).

        `chunks` (direction,) are the directions as solved that hold at this time. Returns where a
        column is not finite, (vector, channel, LANES), if there are columns. Any `pool` shares the
        sum of components.
        """
        count, plain = len(channel_block.places), int(self._sources.max()) + 1
        direct = out.shape[1:3] == (count, plain) and channel_block.row_block.channel_map is None
        direct = direct and not self._sparse
        target = out if direct else np.zeros((len(out), count, plain, 2, LANES), np.float32)
        row_block, bad = channel_block.row_block, None
        if self._predictor is not None:
            p, q = self._ends
            baselines = Baselines(channel_block.lanes.uvw, p, q, row_block.time, row_block.exposure)
            freq_hz, width_hz = (
                row_block.freq_hz[channel_block.channels],
                row_block.width_hz[channel_block.channels],
            )
            self._predictor.predict(baselines, freq_hz, width_hz, target, pool=pool)
        if self._columns:
            marks, order = np.zeros((len(out), count, LANES), bool), np.arange(count)
            for name, summands in self._columns.items():
                values = self.ms.read(row_block, name, channel_block.channels)
                pack_model(
                    values, self.products, order, channel_block.lanes, summands, target, marks
                )
            if self._rotation is not None and len(self._column_spans):
                lone = int(self.products[0]) if len(self.products) == 1 else 0
                self._rotation.apply(
                    self._column_spans, self._ends, row_block.time, target, 0, lone
                )
            bad = np.zeros((*out.shape[:2], LANES), bool)
            bad[:, channel_block.places] = marks
        if not direct:
            out[...] = 0
            for summand in np.flatnonzero(np.isin(self.summands[:, 0], chunks)):
                out[:, channel_block.places, summand] = target[:, :, self._sources[summand]]
        return bad
