"""Fitting mini-batches to a memory budget."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stochcal.arrays import LANES
from stochcal.config import Settings
from stochcal.config.quantities import format_bytes
from stochcal.errors import SettingsError
from stochcal.jones.gains import KINDS
from stochcal.jones.parallel_hands import hands_of
from stochcal.jones.sums import band_bytes
from stochcal.ms.dataset import MeasurementSet
from stochcal.planning.schemes import scheme_of
from stochcal.planning.terms import is_chain, parameter_bytes
from stochcal.protocol.agent import Footprint, Plan
from stochcal.visibilities.model import WindowModel

_KEPT_COPIES = 10  # arrays of a window's gains that last through an interval
_PASSING_COPIES = 10  # and that exist for one window at a time
_CHAIN_COPIES = 4  # of one slot's gains, which a thread makes to differentiate a chain
_PARAMETER_COPIES = 14  # of a chain's parameters, beside those of LBFGS
_SEARCH_BYTES = 64_000_000  # of the scores of a search, and the paths through them


@dataclass(frozen=True)
class _Window:
    """A window's sizes."""

    channels: int
    slots: int  # in its longest interval
    fixed: int  # bytes of sums and gains
    passing: int  # bytes of temporary gains
    per_sample: int  # bytes for one channel of one slot in a mini-batch
    per_datum: int  # the part of those that is data and weights
    per_cell: int  # bytes for the compressed samples of one cell
    per_read: int  # bytes for one channel of one row block that a thread reads or writes
    per_model: int  # the part of those for a model, which a thread can take from the cache instead


def band_samples(model: WindowModel, plan: Plan, settings: Settings) -> int:
    """The most samples that a baseline has in one band of one interval."""
    channels = min(settings.band_channels, len(model.spectrum.freq_hz))
    return _longest_interval(model, plan) * model.spectrum.row_blocks_per_slot * channels


def _longest_interval(model: WindowModel, plan: Plan) -> int:
    times = model.ms.slot_times[model.ms.slots_of(model.window)]
    return int(np.diff(np.searchsorted(times, plan.intervals)).max())


def _measure(model: WindowModel, plan: Plan, settings: Settings, threads: int) -> _Window:
    channels, summands = len(model.spectrum.freq_hz), len(model.summands)
    lanes, bands = model.layout.vectors * LANES, -(-channels // settings.band_channels)
    gains = 64 * (int(model.summands[-1, 0]) + 1) * model.layout.stations
    optimiser = (2 * settings.lbfgs_history + 10) * gains
    slots = _longest_interval(model, plan)
    if is_chain(settings):
        per_channel = (
            _CHAIN_COPIES * gains + 4 * lanes * 32
        )  # and residuals, with what is made of them
        own = 0 if plan.parameters else parameter_bytes(settings, plan, slots, channels)
        fixed, passing = (settings.lbfgs_history + _PARAMETER_COPIES) * own, _SEARCH_BYTES
    else:
        per_channel, samples = 0, band_samples(model, plan, settings)
        hands = hands_of(KINDS[plan.gains], model.summands)
        fixed = bands * (band_bytes(model.layout, summands, samples, hands) + _KEPT_COPIES * gains)
        fixed += bands * optimiser if scheme_of(settings).steps_on_data else 0
        passing = bands * (_PASSING_COPIES * gains + max(20_000, 300 * model.layout.stations))
        # Beside the sums of the bands, those of all as one, or those that measure the drift.
        passing += threads * optimiser + band_bytes(model.layout, summands, bands * samples, hands)
    return _Window(
        channels=channels,
        slots=slots,
        fixed=fixed,
        passing=passing,
        per_sample=lanes * (48 + 8 * summands) * model.spectrum.row_blocks_per_slot,
        per_datum=lanes * 48 * model.spectrum.row_blocks_per_slot,
        per_cell=lanes * (48 + 8 * summands) * summands,
        per_read=lanes * (13 * len(model.products) + 8 * summands) + per_channel,
        per_model=lanes * 8 * summands * model.fills_in_place,
    )


def fit_budget(
    models: Sequence[WindowModel],
    plan: Plan,
    settings: Settings,
    budget: int,
    threads: int,
    shares: int,
) -> Footprint:
    """The largest sensible mini-batch within one of `shares` equal parts of `budget` bytes.

    Sets with scattered rows are told how much of the rest they may use to read ahead.
    """
    windows = [_measure(model, plan, settings, threads) for model in models]
    fixed = sum(window.fixed for window in windows) + max(window.passing for window in windows)
    fixed += (settings.lbfgs_history + _PARAMETER_COPIES) * 8 * plan.parameters
    widest, allowed = max(window.channels for window in windows), budget // shares
    sets = dict.fromkeys(model.ms for model in models)
    scattered = [ms for ms in sets if isinstance(ms, MeasurementSet) and ms.read_ahead_bytes]

    def need(slots: int, channels: int, cached: bool = False) -> int:
        widths = [(window, min(channels, window.channels)) for window in windows]
        reading = -(-threads // shares) * max(
            (window.per_read - cached * window.per_model) * width for window, width in widths
        )
        if cached:
            # The adaptive scheme is done with a window's data before it reads the next one's.
            data = [window.slots * window.per_datum * window.channels for window in windows]
            spared = (
                0
                if is_chain(settings) or scheme_of(settings).steps_on_data
                else sum(data) - max(data)
            )
            whole = sum(window.slots * window.per_sample * window.channels for window in windows)
            return fixed + reading + whole - spared
        return (
            fixed
            + reading
            + max(min(slots, window.slots) * window.per_sample * w for window, w in widths)
        )

    def footprint(
        slots: int, channels: int, cached: bool = False, needed: int = 0, stretch: int = 0
    ) -> Footprint:
        needed = needed or need(slots, channels, cached)
        ahead = sum(ms.limit_read_ahead((allowed - needed) // len(scattered)) for ms in scattered)
        return Footprint(slots, channels, cached, needed + ahead, allowed, stretch)

    longest = max(window.slots for window in windows)
    most = max(1, min(settings.batch_slots or scheme_of(settings).batch_slots, longest))
    least = most if settings.batch_slots else 1
    if plan.cell_slots:
        # Halve the channels of a mini-batch until it leaves as much room as it takes.
        channels, base = widest, need(0, 0)
        while (
            channels > plan.cell_channels and 2 * need(plan.cell_slots, channels) > allowed + base
        ):
            channels = plan.cell_channels * max(1, channels // plan.cell_channels // 2)
        runs = (
            -(-w.channels // plan.cell_channels) + (w.channels - 1) // channels for w in windows
        )
        cell = sum(window.per_cell * count for window, count in zip(windows, runs, strict=True))
        batch, whole = need(plan.cell_slots, channels), -(-longest // plan.cell_slots)
        cells = min(whole, (allowed - batch) // cell)
        if cells == whole or (plan.stretches and cells > 1):
            stretch = 0 if cells == whole else (cells - 1) * plan.cell_slots  # Its ends cut cells.
            return footprint(plan.cell_slots, channels, not stretch, batch + cells * cell, stretch)
    elif need(most, widest, cached=True) <= allowed:
        return footprint(most, widest, cached=True)
    elif plan.stretches:
        slot = sum(window.per_sample * window.channels for window in windows)
        room = (allowed - need(0, widest)) // slot
        if 0 < (stretch := settings.batch_slots or room) <= room:
            return footprint(stretch, widest, False, need(0, widest) + stretch * slot, stretch)
    spare = max(0, allowed - need(least, widest))
    reserve = min(spare // 2, sum(ms.read_ahead_bytes for ms in scattered))
    for slots in range(most, least - 1, -1):
        if need(slots, widest) <= allowed - reserve:
            return footprint(slots, widest)
    for channels in range(widest, 0, -1):
        whole_bands = channels < settings.band_channels or channels % settings.band_channels == 0
        if whole_bands and need(least, channels) <= allowed:
            return footprint(least, channels)
    raise SettingsError(
        f"A memory budget of {format_bytes(budget)} is too small: the solver's arrays take "
        f"{format_bytes(fixed * shares)} before any data. Use --memory "
        f"{format_bytes(need(least, widest) * shares)}, or fewer bands (a larger --band-channels) "
        "or directions."
    )
