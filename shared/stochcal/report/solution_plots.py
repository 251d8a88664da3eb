"""Figures of what the solution file holds."""

from collections.abc import Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from stochcal.report import canvas
from stochcal.report.gains import Gains
from stochcal.report.record import Solve
from stochcal.report.stream import evenly

_TITLES = ("Primal: J − BZ", "Dual: the change in Z", "Federated: Z less the average")
_MOST_CURVES = 48
_MOST_CENTRES = 10


def convergence(solves: Sequence[Solve]) -> Figure:
    """Each residual against the step, and its last value against the interval."""
    figure, grid = canvas.panels(2, 3, 5.0)
    centres = sorted({solve.centre for solve in solves})
    colours = {centre: f"C{index % _MOST_CENTRES}" for index, centre in enumerate(centres)}
    for kind, (steps, ends) in enumerate(grid.T):
        steps.set(title=_TITLES[kind], xlabel="Step within an interval")
        ends.set(xlabel="Interval")
        known = [solve for solve in solves if (solve.residuals[:, kind] > 0).any()]
        if not known:
            for axes in (steps, ends):
                axes.set(xticks=[], yticks=[], xlabel="")
                reason = "No federated average" if kind == 2 else "Zero or not recorded"
                axes.text(0.5, 0.5, reason, ha="center", transform=axes.transAxes)
            continue
        for solve in (known[index] for index in evenly(len(known), _MOST_CURVES)):
            values = solve.residuals[:, kind]
            values = np.where(values > 0, values, np.nan)
            steps.plot(values, ".-", color=colours[solve.centre], alpha=0.6, lw=1, ms=3)
        for centre in centres:
            own = [solve for solve in known if solve.centre == centre]
            last = [values[values > 0][-1] for values in (s.residuals[:, kind] for s in own)]
            intervals = [solve.interval for solve in own]
            ends.plot(intervals, last, ".-", color=colours[centre], lw=1, label=f"Centre {centre}")
        for axes in (steps, ends):
            axes.set_yscale("log")
            axes.grid()
            axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, min_n_ticks=1))
            canvas.logarithmic(axes.yaxis)
    grid[0, 0].set_ylabel("rms of an element")
    grid[1, 0].set_ylabel("At the last step")
    entries = max((axes.get_legend_handles_labels() for axes in grid[1]), key=lambda e: len(e[0]))
    if 1 < len(entries[0]) <= _MOST_CENTRES:
        figure.legend(*entries, loc="outside lower center", ncols=_MOST_CENTRES, fontsize=8)
    return figure


def gain_maps(gains: Gains, direction: int, element: int) -> Figure:
    """Amplitude and phase by station, against time and frequency."""
    maps, stations = gains.maps, gains.axes.stations
    kinds = [("Phase (deg)", maps.phase_time, maps.phase_freq)]
    if not gains.axes.gains.endswith("phase"):
        kinds.insert(0, ("Amplitude", maps.amplitude_time, maps.amplitude_freq))
    figure, (row,) = canvas.panels(1, 2 * len(kinds), canvas.station_height(len(stations)))
    for pair, (title, *both) in zip(row.reshape(-1, 2), kinds, strict=True):
        values = [samples[direction, element] for samples in both]
        phase = title != "Amplitude"
        bounds, colours = canvas.limits(np.hstack(values)), canvas.CYCLIC if phase else "viridis"
        if phase:
            largest = np.degrees(np.nan_to_num(np.abs(np.hstack(values))).max())
            reach = next((end for end in (10, 30, 60) if largest < 0.75 * end), 180)
            bounds = (-reach, reach)
        for axes, samples in zip(pair, values, strict=True):
            image = canvas.cells(axes, np.degrees(samples) if phase else samples, colours, bounds)
            axes.set_yticks([])
        canvas.time_axis(pair[0].xaxis, gains.time_s)
        canvas.freq_axis(pair[1], gains.freq_hz)
        ticks = np.linspace(*bounds, 5) if phase else None
        figure.colorbar(
            image, ax=pair, location="top", label=title, aspect=45, ticks=ticks, pad=0.02
        )
    canvas.station_axis(row[0].yaxis, stations)
    return figure


def failure_maps(gains: Gains) -> Figure:
    """The share of bad solutions by station, against time and frequency."""
    stations, failures = gains.axes.stations, gains.failures
    figure, (row,) = canvas.panels(1, 2, canvas.station_height(len(stations)) - 0.5)
    for axes, values in zip(row, (failures.by_time, failures.by_freq), strict=True):
        image = canvas.cells(axes, 100 * values, "Reds", (0, 100))
        axes.set_yticks([])
    canvas.time_axis(row[0].xaxis, gains.time_s, 5)
    canvas.freq_axis(row[1], gains.freq_hz, 6)
    canvas.station_axis(row[0].yaxis, stations)
    figure.colorbar(image, ax=row, label="Bad solutions (%)", pad=0.015, aspect=30)
    return figure
