"""The figure of one term of a chain."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from stochcal.arrays import F64
from stochcal.report import canvas
from stochcal.report.stream import evenly
from stochcal.report.terms import PHASE, TermSample
from stochcal.report.words import moment
from stochcal.solutions.model import Axes

_STYLES = (("o", "-"), ("x", "--"))  # of the first and the second receptor
_MOST_NAMES = 24


def _curves(axes: Any, x: F64, values: F64, *, wraps: bool) -> None:
    """Draw (point, station, element). A line is broken where a phase wraps."""
    for station, element in np.ndindex(values.shape[1:]):
        y, (marker, line) = values[:, station, element], _STYLES[element]
        breaks = np.flatnonzero((np.abs(np.diff(y)) > 180) & wraps) + 1
        points = (np.insert(coordinates, breaks, np.nan) for coordinates in (x, y))
        axes.plot(*points, color=f"C{station}", marker=marker, ls=line, lw=1, ms=2.5)


def _by_station(axes: Any, values: F64, sample: TermSample, names: tuple[str, ...]) -> None:
    """Draw (station, element), with the stations of the curves in their colours."""
    colours = [canvas.INK] * len(names)
    for place, station in enumerate(sample.stations):
        colours[station] = f"C{place}"
    for column, (marker, _) in zip(values.T, _STYLES, strict=False):
        axes.scatter(range(len(names)), column, c=colours, marker=marker, s=12, linewidths=0.8)
    ticks = evenly(len(names), _MOST_NAMES)
    axes.set_xticks(ticks, [canvas.label(names[k], 12) for k in ticks], rotation=90, fontsize=7)


def _time_scale(time_s: F64) -> tuple[F64, str]:
    elapsed = time_s - time_s[0]
    units = (("Hours", 3600), ("Minutes", 60))
    unit, size = next((unit for unit in units if elapsed[-1] > 3 * unit[1]), ("Seconds", 1))
    return elapsed / size, f"{unit} after {moment(time_s[0], '%H:%M:%S')} UTC"


def term_figure(sample: TermSample, direction: int, solved: Axes) -> Figure:
    """A row for each quantity: against time and frequency where it changes, and by station."""
    in_time, in_freq = len(sample.time_s) > 1, len(sample.freq_hz) > 1
    rows = len(sample.quantities)
    shape = (rows, 1 + in_time + in_freq, 1.2 + 1.9 * rows)
    figure, grid = canvas.panels(*shape, sharex="col", sharey="row")
    when = moment(sample.at_time_s, "%H:%M:%S") * in_time
    where = f"{sample.at_freq_hz / 1e6:.5g} MHz" * in_freq
    views = [(*_time_scale(sample.time_s), where, "by_time")] * in_time
    views += [(sample.freq_hz / 1e6, "Frequency (MHz)", when, "by_freq")] * in_freq
    for row, quantity in zip(grid, sample.quantities, strict=True):
        for axes, (x, _, _, name) in zip(row, views, strict=False):
            values = getattr(quantity, name)[:, :, direction]
            _curves(axes, x, values, wraps=quantity.label == PHASE)
        _by_station(row[-1], quantity.by_station[0, :, direction], sample, solved.stations)
        row[0].set_ylabel(quantity.label)
        for axes in row:
            axes.set_axisbelow(True)
            axes.grid()
    for column, (_, label, at, _) in zip(grid.T, views, strict=False):
        column[0].set_title(f"At {at}" if at else "")
        column[-1].set_xlabel(label)
    grid[0, -1].set_title(", ".join(filter(None, ("All stations", when, where))))

    names = [canvas.label(solved.stations[station]) for station in sample.stations]
    keys = [Line2D([], [], color=f"C{place}") for place in range(len(names))]
    if sample.quantities[0].by_time.shape[-1] == 2:
        names += list("RL" if solved.feeds == "circular" else "XY")
        keys += [Line2D([], [], color=canvas.INK, marker=m, ls=ls, ms=4) for m, ls in _STYLES]
    if keys:
        figure.legend(keys, names, loc="outside upper center", ncols=len(keys), fontsize=8)
    return figure
