"""Joining neighbouring cells of an axis where the gains change too little between them to matter.

A *step* is the relative change of the gains from one cell to the next. The sum of the steps
between two cells bounds their difference, whatever terms the gains are made of.
"""

from itertools import pairwise

import numpy as np

from stochcal.arrays import C64, F64, Int
from stochcal.solutions.grid import axis_values


def steps_between(first: C64, second: C64) -> F64:
    """(cell,) the steps between gains (cell, station, direction, 2, 2).

    Each is the rms over the stations, in the direction where that is largest. It is infinite if a
    solution is bad on one side only.
    """
    bad = np.isnan(first)
    first, differs = np.where(bad, 0, first), (bad != np.isnan(second)).any(axis=(1, 2, 3, 4))
    change, power = (
        (np.abs(part) ** 2).sum(axis=(3, 4), dtype=np.float64)
        for part in (np.where(bad, 0, second) - first, first)
    )
    squares = (change / power.clip(1e-30)).sum(axis=1) / (~bad.all(axis=(3, 4))).sum(axis=1).clip(1)
    return np.where(differs, np.inf, np.sqrt(squares.max(axis=1)))


def joined_cells(edges: F64, steps: F64, tolerance: float) -> tuple[Int, float]:
    """The first cell of each run and then the end, and the largest rms error in a run.

    `edges` (cell, 2) are in order, and `steps` is (cell − 1,). The gains at the middle of a run
    stand for all of it within the `tolerance`. A run never spans a gap.
    """
    count, widths = len(edges), np.diff(edges)[:, 0]
    gaps = np.abs(np.diff(edges.mean(axis=1))) > 0.75 * (widths[:-1] + widths[1:])
    barrier = 2 * tolerance * count**0.5 + 1  # A step that no run can hold.
    path = np.r_[0, np.cumsum(np.where(gaps, barrier, steps.clip(max=barrier)))]

    def error(start: int, end: int) -> float:
        middle = (path[(start + end - 1) // 2] + path[(start + end) // 2]) / 2
        return float(np.sqrt(np.mean((path[start:end] - middle) ** 2)))

    def worst(starts: Int) -> float:
        return max(error(*run) for run in pairwise(starts.tolist()))

    def stored(starts: Int) -> int:
        runs = np.sort(run_edges(edges, starts), axis=0)
        return len(axis_values(runs, runs.mean(axis=1))[0])

    longest = [0]
    for end in range(2, count + 1):
        if error(longest[-1], end) > tolerance:
            longest.append(end - 1)
    # Unequal cells may have to be stored twice, so equal ones can make the smaller file.
    shortest = int(np.diff(longest).min(initial=count))
    choices = [np.arange(count + 1), np.r_[0:count:shortest, count], np.r_[longest, count]]
    best = min((starts for starts in choices if worst(starts) <= tolerance), key=stored)
    return best, worst(best)


def run_edges(edges: F64, starts: Int) -> F64:
    """(run, 2) the edges of runs of cells (cell, 2). `starts` ends with the number of cells."""
    low, high = edges.T
    first = starts[:-1]
    return np.column_stack([np.minimum.reduceat(low, first), np.maximum.reduceat(high, first)])
