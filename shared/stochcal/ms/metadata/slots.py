"""Time stamps into slots.

INTERVAL is too often wrong to say which stamps belong together. The measure is instead the time
between one baseline's successive rows: stamps much closer than that are one integration.
"""

from dataclasses import dataclass

import numpy as np

from stochcal.arrays import F64, Int
from stochcal.ms.intervals import median
from stochcal.ms.locks import CASACORE
from stochcal.ms.tables.scan import Scan, distinct, run_starts

_REACH = 0.6  # Of a step. Above a half, since rows averaged in pairs lie midway between slots.
_BINS = 16  # Stamps are pooled this finely within the reach, to bound memory.


@dataclass(frozen=True)
class Slots:
    """The integrations of a Measurement Set."""

    earliest: F64
    """(slot,) the first time stamp in each, MJD seconds."""
    times: F64
    """(slot,) MJD seconds."""
    seconds: float
    """The usual spacing."""
    spread: float
    """The largest difference between stamps in one slot, seconds."""

    def of(self, stamps: F64) -> Int:
        """The slot of each time stamp."""
        return np.searchsorted(self.earliest, stamps, side="right") - 1


def stated_seconds(scan: Scan, field_id: int, descriptions: list[int]) -> float:
    """The shortest positive INTERVAL among the first selected rows, or 0."""
    with CASACORE:
        present = "INTERVAL" in scan.table.colnames()
    for chunk in scan.chunks() if present else ():
        rows = chunk.start + np.flatnonzero(scan.selected(chunk, field_id, descriptions))
        if len(rows):
            stated = scan.read("INTERVAL", rows[:4096])
            stated = stated[np.isfinite(stated) & (stated > 0)]
            return float(stated.min()) if len(stated) else 0.0
    return 0.0


def find_slots(
    scan: Scan, field_id: int, descriptions: list[int], steps: F64, stated: float
) -> Slots:
    """Merge the stamps of the selected rows.

    `steps` are seconds between rows of single baselines. `stated` is the file's INTERVAL, or 0.
    """
    if len(steps):
        # A row repeated under a slightly different stamp is no evidence of a step.
        steps = steps[steps >= 0.05 * min(stated, float(np.sort(steps)[3 * len(steps) // 4]))]
    step = float(steps.min()) if len(steps) else stated or 1.0
    width = _REACH * step / _BINS
    edges = np.empty(0)
    for chunk in scan.chunks():
        stamps = scan.column("TIME", chunk)[scan.selected(chunk, field_id, descriptions)]
        edges = distinct(np.concatenate([edges, distinct(stamps)]))
        if len(edges):
            starts = run_starts(np.floor(edges / width))
            edges = distinct(edges[np.concatenate([starts, starts - 1])])
    beyond = np.searchsorted(edges, edges + _REACH * step, side="right")
    firsts = [0]
    while (following := int(beyond[firsts[-1]])) < len(edges):
        firsts.append(following)
    earliest, latest = edges[firsts], edges[beyond[firsts] - 1]
    spread = latest - earliest
    times = np.where(spread < 0.45 * step, earliest + spread / 2, earliest)
    return Slots(earliest, times, _spacing(times) or step, float(spread.max()))


def scan_numbers(scan: Scan, rows: Int, slots: Slots, stated: float) -> Int | None:
    """(slot,) SCAN_NUMBER at a row of each slot; None if the column marks no scans.

    Some telescopes count their slots in it, which shows as a new number in most slots although
    each slot lasts until the next. `stated` is the file's INTERVAL.
    """
    with CASACORE:
        if "SCAN_NUMBER" not in scan.table.colnames():
            return None
    order, numbers = np.argsort(rows), np.empty(len(rows), np.int64)
    numbers[order] = scan.read("SCAN_NUMBER", rows[order])
    counts_slots = 2 * np.count_nonzero(np.diff(numbers)) > len(numbers)
    return None if counts_slots and stated > 0.5 * slots.seconds else numbers


def _spacing(times: F64) -> float:
    if len(times) < 2:
        return 0.0
    gaps = np.sort(np.diff(times))
    usual = gaps[(len(gaps) - 1) // 2]
    # With many slots missing the median is a multiple of the spacing, which a good share show.
    shorter = gaps[len(gaps) // 4]
    if usual > 1.5 * shorter and abs(usual / shorter - round(usual / shorter)) < 0.05:
        usual = shorter
    scatter = 5 * median(np.abs(gaps[np.abs(gaps - usual) <= 0.4 * usual] - usual))
    return float(gaps[np.abs(gaps - usual) <= min(max(scatter, 1e-3 * usual), 0.4 * usual)].mean())
