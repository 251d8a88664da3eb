"""Describing an MS for planning, and refusing one that holds nothing to solve."""

from collections import Counter

import numpy as np

from stochcal.arrays import LANES
from stochcal.config import Settings
from stochcal.ms.dataset import MeasurementSet
from stochcal.protocol.agent import Dataset, Spectrum
from stochcal.sky.model import Sky
from stochcal.visibilities.checks import check_metadata, is_polarised
from stochcal.visibilities.digest import data_digest
from stochcal.visibilities.model import WindowModel, receptor_rotation
from stochcal.visibilities.packing import SAMPLE_STATUS, read_packed
from stochcal.visibilities.source import VisibilitySource

_LOOK_CHANNELS = 16  # read at a time, to stay small before any budget is known
_LOOK_BYTES = 1 << 20  # read ahead, likewise
_CAUSES = {
    "flagged": "are flagged",
    "not_finite": "are not finite, or have no finite weight or UVW",
    "no_weight": "have zero weight (--weight-column none gives equal weights)",
    "zero": "are exactly zero",
    "cut": "lie outside --uv-min and --uv-max",
}


def describe(
    ms: VisibilitySource, name: str, settings: Settings, sky: Sky | None = None
) -> Dataset:
    """What planning needs to know of an MS, which the user calls `name`."""
    for column in settings.model_column:
        ms.require_column(column)
    stored = ms if isinstance(ms, MeasurementSet) else None
    if stored:
        stored.limit_read_ahead(_LOOK_BYTES)
    warnings = tuple(check_metadata(ms, settings, sky))  # This may add to the notes.
    return Dataset(
        path=name,
        fingerprint=ms.fingerprint(settings.model_column),
        stations=ms.stations,
        positions=ms.positions,
        phase_centre=ms.phase_centre,
        slot_times=ms.slot_times,
        slot_seconds=ms.slot_seconds,
        spectra=tuple(
            Spectrum(
                w.freq_hz, w.width_hz, w.feeds, w.products, data_digest(ms, k, settings.data_column)
            )
            for k, w in enumerate(ms.windows)
        ),
        polarised_columns=tuple(is_polarised(ms, column) for column in settings.model_column),
        notes=(*ms.notes, f"Weights come from {ms.weight_column or 'no column: all are equal'}."),
        slot_scans=stored.slot_scans if stored else None,
        warnings=warnings,
        feed_spread=_feed_spread(ms) if settings.parallactic_angle else 0.0,
    )


def _feed_spread(ms: VisibilitySource) -> float:
    rotations = [receptor_rotation(ms, window) for window in range(len(ms.windows))]
    return max((rotation.spread(ms.slot_times) for rotation in rotations if rotation), default=0.0)


def why_unsolvable(model: WindowModel, settings: Settings) -> str | None:
    """Why a window holds nothing to solve; None as soon as something is found."""
    ms, layout = model.ms, model.layout
    tally: Counter[str] = Counter()
    channels = len(model.spectrum.freq_hz)
    data = np.zeros((layout.vectors, _LOOK_CHANNELS, 4, 2, LANES), np.float32)
    weights = np.zeros((layout.vectors, _LOOK_CHANNELS, 4, LANES), np.float32)
    seen = np.zeros((layout.vectors, LANES), bool)
    for slot in ms.slots_of(model.window):
        for row_block in ms.row_blocks(model.window, int(slot)):
            for first in range(0, channels, _LOOK_CHANNELS):
                channel_block = model.cut(row_block, first, min(first + _LOOK_CHANNELS, channels))
                counts = read_packed(model, channel_block, settings, data, weights)
                tally.update(dict(zip(SAMPLE_STATUS, counts.tolist(), strict=True)))
                seen |= weights.any((1, 2))
                ends = np.concatenate([end[seen] for end in layout.ends()])
                if np.count_nonzero(np.bincount(ends) >= 2) >= 3:
                    return None
    if seen.any():
        return f"only {seen.sum()} baseline(s) have usable data, and three stations must be linked"
    if not tally.total():
        return "there are only autocorrelations"
    shares = [
        f"{tally[status] / tally.total():.0%} {why}"
        for status, why in _CAUSES.items()
        if tally[status]
    ]
    return f"of the cross-correlations in {settings.data_column}, {' and '.join(shares)}"
