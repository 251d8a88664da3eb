"""Interference: rectangles in time and frequency, on some of the baselines."""

import math
from collections.abc import Iterator

import numpy as np

from stochcal.arrays import C64, Int
from stochcal.simulate.draws import circular, stream
from stochcal.simulate.scenario import Scenario
from stochcal.simulate.visibilities import Slot

KINDS = ("narrow", "broad")
_STRETCH_SLOTS = 20


def interference(scenario: Scenario, slot: Slot, kind: str) -> Iterator[tuple[Int, Int, C64]]:
    """Yield the rows [cell], channels [cell] and values [cell, 2, 2] that a kind adds to a slot.

    Values are relative to the signal's RMS. No cell occurs twice in one yield.
    """
    cross = np.flatnonzero(slot.antenna1 != slot.antenna2)
    shuffled = stream(scenario.seed, "rfi baselines", slot.subband).permutation(cross)
    rows = shuffled[: math.ceil(scenario.rfi_baselines * len(cross))]
    count, channels = len(rows), scenario.channels
    if kind == "narrow":
        events, amplitude = scenario.narrow_rfi, scenario.narrow_rfi_amplitude
        widths, durations = (1, min(2, channels)), (1, 3)
    else:
        events, amplitude = scenario.broad_rfi, scenario.broad_rfi_amplitude
        widths, durations = (math.ceil(channels / 4), math.ceil(3 * channels / 4)), (5, 15)

    stretch, now = divmod(slot.index, _STRETCH_SLOTS)
    for event in range(events if count else 0):
        random = stream(scenario.seed, f"{kind} rfi", slot.subband, stretch, event)
        width = random.integers(*widths, size=count, endpoint=True)
        duration = random.integers(*durations, size=count, endpoint=True)
        lowest = random.integers(0, channels - width, endpoint=True)
        earliest = random.integers(0, _STRETCH_SLOTS - duration, endpoint=True)
        turns = random.uniform(-0.5, 0.5, count) * now  # Each turns at a rate of its own.
        values = circular(random, count, 2, 2) * np.exp(2j * np.pi * turns)[:, None, None]

        above = np.arange(channels) - lowest[:, None]
        active = (earliest <= now) & (now < earliest + duration)
        hit, channel = np.nonzero(active[:, None] & (above >= 0) & (above < width[:, None]))
        yield rows[hit], channel, (amplitude * values[hit]).astype(np.complex64)
