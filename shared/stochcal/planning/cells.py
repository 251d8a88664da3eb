"""The cells in which a chain's gains are steady, so that an agent may compress the data in each."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from stochcal.arrays import F64, Int
from stochcal.config.chain_tuning import COMPRESSION
from stochcal.planning.terms import time_cells
from stochcal.protocol.agent import Dataset, Plan
from stochcal.protocol.chain import Grid
from stochcal.terms.spec import Resolution, TermSpec
from stochcal.terms.term import Chain
from stochcal.terms.types import TermType
from stochcal.util.even_parts import even_edges, even_part

_SLOT = Resolution("slots", 1)


def channel_runs(chain: Chain, datasets: Sequence[Dataset]) -> Int:
    """(channel,) the run of each channel of the datasets.

    A run lies in one cell of every term, and is narrow enough for those that are dispersive.
    """
    windows = [window for dataset in datasets for window in dataset.spectra]
    freq_hz = np.concatenate([window.freq_hz for window in windows])
    width_hz = np.concatenate([window.width_hz for window in windows])
    # A gap counts as width, so that runs do not reach across it.
    ends = np.cumsum([len(window.freq_hz) for window in windows])
    breaks = [ends, np.flatnonzero(np.abs(np.diff(freq_hz)) > 1.5 * width_hz[1:]) + 1]
    breaks += [np.flatnonzero(np.diff(term.channel_cells)) + 1 for term in chain]
    turn = width_hz * sum(term.type.large_value * _slope(term.type, freq_hz) for term in chain)
    most = np.clip(COMPRESSION.most_turn_rad // (turn + 1e-30), 1, COMPRESSION.most_channels)
    starts = [np.zeros(0, int)]
    for first, last in pairwise(np.unique(np.concatenate([[0], *breaks]))):
        starts.append(even_edges(first, last, int(most[first:last].min()))[:-1])
    return np.searchsorted(np.concatenate(starts), np.arange(len(freq_hz)), "right") - 1


def with_cells(
    plan: Plan, specs: Sequence[TermSpec], layout: Chain, runs: Int, datasets: Sequence[Dataset]
) -> Plan:
    """The plan with the size of a chain, and with that of its cells if they are worth compressing.

    `layout` has the terms of the `specs` on the job's channels, and `runs` is their `channel_runs`.
    """
    held = np.max([np.diff(np.searchsorted(ms.slot_times, plan.intervals)) for ms in datasets], 0)
    span = tuple(plan.intervals[held.argmax()])
    slots = len(time_cells(_SLOT, span, datasets, None))
    # A fixed term may change in every slot.
    times = [len(time_cells(spec.time or _SLOT, span, datasets, None)) for spec in specs]
    parameters = len(plan.stations) * sum(
        count
        * len(term.freq_edges)
        * len(term.type.identity)
        * (term.common or len(plan.directions))
        for count, term in zip(times, layout, strict=True)
    )
    lengths = [-(-slots // count) for count in times]
    shortest = math.gcd(*(length for length in lengths if length < slots)) or slots
    cell_slots = even_part(shortest, COMPRESSION.most_slots)
    channels = len(runs) // (runs[-1] + 1)
    if not is_worth_compressing(plan, cell_slots * channels):
        cell_slots = channels = 0
    return replace(plan, parameters=parameters, cell_slots=cell_slots, cell_channels=int(channels))


def is_worth_compressing(plan: Plan, samples: int) -> bool:
    """Whether a cell holds enough samples of a baseline."""
    summands = sum(4 if polarised else 1 for polarised in plan.polarised)
    return bool(samples >= max(COMPRESSION.least_samples, COMPRESSION.least_ratio * summands))


def grid_of(chain: Chain, runs: Int) -> Grid:
    """The grid that has an edge in time wherever a chain has, and these `channel_runs`."""
    return Grid(np.unique(np.concatenate([term.time_edges[:, 0] for term in chain])), runs)


def is_too_steep(chain: Chain, runs: Int, freq_hz: F64) -> bool:
    """Whether solved values turn the phase across a run so far that compression has cost accuracy.

    `freq_hz` (channel,) are the channels of the runs.
    """
    starts = np.flatnonzero(np.diff(runs, prepend=-1))
    turn = 0.0
    for term in chain:
        if term.type.dispersive:
            angles = term.type.dispersion(freq_hz)
            across = np.maximum.reduceat(angles, starts) - np.minimum.reduceat(angles, starts)
            turn += float(across.max() * np.nan_to_num(term.values).std(-1).max())
    return turn > COMPRESSION.most_turn_rad


def _slope(kind: TermType, freq_hz: F64) -> F64:
    """(channel,) rad for each unit and Hz."""
    return np.asarray(np.abs(kind.dispersion(freq_hz + 0.5) - kind.dispersion(freq_hz - 0.5)))
