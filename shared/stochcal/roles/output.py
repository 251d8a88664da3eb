"""Writing a window's output column under given gains."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from stochcal.arrays import C64, F32, LANES, Bool, Int
from stochcal.config import Settings
from stochcal.jones.pack import add_model
from stochcal.jones.problem import planes_of
from stochcal.ms.dataset import Sheet
from stochcal.resources import Pool
from stochcal.roles.feed import Feed
from stochcal.roles.model import Piece
from stochcal.roles.plan import chunk_parents

_SAMPLED_VALUES = 200_000  # for each window and interval, for the summary's power ratio


@dataclass(frozen=True)
class _Gains:
    """Gains ready for the kernel."""

    planes: F32  # zero where a gain is bad or its direction is not subtracted
    missing: Bool  # (band, direction, station) bad, in a direction that is subtracted


def write_interval(feed: Feed, jones: C64, settings: Settings, pool: Pool) -> Counter[str]:
    """Write the feed's current interval; `jones` is (band, direction, station, 2, 2), NaN if bad.

    A direction is left in the data on the baselines where either gain is bad.
    """
    model = feed.model
    subtract = np.array([one.subtract for one in model.directions])[chunk_parents(model.directions)]
    good = np.isfinite(jones).all((3, 4))
    used = (good & subtract[:, None])[..., None, None]
    gains = _Gains(planes_of(np.where(used, jones, 0).astype(complex)), ~good & subtract[:, None])
    held = feed.in_memory()
    size = model.layout.vectors * LANES * len(model.spectrum.freq_hz) * len(model.products)
    spacing = max(1, min(len(feed.slots), len(feed.slots) * size // _SAMPLED_VALUES))

    def write_slot(at: int) -> Counter[str]:
        tally: Counter[str] = Counter()
        for sheet in model.ms.sheets(model.window, int(feed.slots[at])):
            for first, last in feed.ranges:
                kept = held.get((sheet.slot, int(sheet.rows[0]), first))
                piece, coherency = kept or _predict(feed, sheet, first, last)
                if len(piece.places):
                    sampled = at % spacing == spacing // 2
                    tally.update(_write(feed, piece, coherency, gains, settings, sampled))
        return tally

    tally: Counter[str] = Counter()
    for part in pool.map(write_slot, range(len(feed.slots))):
        tally.update(part)
    return tally


def _predict(feed: Feed, sheet: Sheet, first: int, last: int) -> tuple[Piece, F32]:
    model = feed.model
    piece = model.cut(sheet, first, last)
    shape = (model.layout.vectors, last - first, len(model.terms), 2, LANES)
    coherency = np.empty(shape, np.float32)
    if len(piece.places):
        model.fill(piece, feed.chunks(sheet), coherency)
    return piece, coherency


def _write(
    feed: Feed, piece: Piece, coherency: F32, gains: _Gains, settings: Settings, sampled: bool
) -> dict[str, float]:
    model, sheet = feed.model, piece.sheet
    bands: Int = (piece.places + piece.first) // settings.band_channels
    values = model.ms.read(sheet, settings.data_column, piece.stored)
    tally = {"written": float(values.size)}
    if sampled:
        weights = model.ms.read_weights(sheet, piece.stored)
        usable = ~model.ms.read_flags(sheet, piece.stored) & (weights > 0) & np.isfinite(weights)
        usable &= (sheet.antenna1 != sheet.antenna2)[:, None, None] & np.isfinite(values)
        weights = np.where(usable, weights, 0)
        tally["data_power"] = _power(values, weights)
    add_model(
        *(values, -1.0, model.products, piece.places, piece.lanes, coherency, model.terms),
        *(gains.planes, model.layout.stations, bands),
    )
    if sampled:
        tally["residual_power"] = _power(values, weights)
    left = ~np.isfinite(sheet.uvw.sum(1))[:, None]
    if gains.missing.any():
        missing = gains.missing[:, feed.chunks(sheet)].any(1)[bands].T[model.station_index]
        left = left | missing[sheet.antenna1] | missing[sheet.antenna2]
    tally["unsubtracted"] = float(left.mean() * values.size)
    model.ms.write(sheet, settings.output_column, values, piece.stored)
    return tally


def _power(values: C64, weights: F32) -> float:
    size = np.where(weights > 0, np.abs(values), 0).astype(float)
    return float(np.vdot(size * weights, size))
