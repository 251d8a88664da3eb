"""Figures of the data before and after."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LinearSegmentedColormap, ListedColormap
from matplotlib.figure import Figure

from stochcal.report import canvas
from stochcal.report.gains import share
from stochcal.report.imaging import DirtyImage
from stochcal.report.statistics import LENGTH_EDGES, DataStatistics
from stochcal.report.waterfall import Waterfall
from stochcal.report.words import angle_unit
from stochcal.solutions.model import Axes

_MARK = "#7dffb0"
_HALF = np.linspace(0, 1, 128)
_HOLES = LinearSegmentedColormap.from_list("holes", ["#d6f3ff", "#2b8fd6", "#000004"])
_SKY = ListedColormap(np.vstack([_HOLES(_HALF), colormaps["inferno"](_HALF)]))  # Black is zero.
_MOST_LABELS = 30


def _titles(columns: Sequence[str]) -> list[str]:
    if len(columns) == 1:
        return [canvas.label(columns[0], 32)]
    return [f"Before: {canvas.label(columns[0], 32)}", f"After: {canvas.label(columns[1], 32)}"]


def _sky(axes: Any, image: DirtyImage, peak: float) -> Any:
    """Draw with east to the left, in offsets from the centre."""
    middle, unit = len(image.values) // 2, angle_unit(len(image.values) * image.pixel_rad / 2)[1]
    far, near = (unit * image.pixel_rad * (middle + half) for half in (0.5, -0.5))
    peak = peak or 1.0
    return axes.imshow(
        image.values,
        origin="lower",
        extent=(far, -near, -far, near),
        cmap=_SKY,
        vmin=-peak,
        vmax=peak,
        interpolation="antialiased",
    )


def field(statistics: DataStatistics, solved: Axes, *, same_scale: bool) -> Figure:
    """The dirty images, with a ring on each solved direction."""
    images = statistics.field_images
    figure, (row,) = canvas.panels(1, len(images), 4.9)
    size, pixel = len(images[0].values), images[0].pixel_rad
    name, unit = angle_unit(size * pixel / 2)
    places = np.array([images[0].pixel_of(*radec) for radec in solved.radec])
    inside = np.flatnonzero(((places >= 0) & (places < size)).all(axis=1))
    north, west = (places[inside] - size // 2).T * pixel * unit
    plate = {"facecolor": "black", "alpha": 0.6, "linewidth": 0, "pad": 1.5}
    for axes, image, title in zip(row, images, _titles(statistics.columns), strict=True):
        drawn = _sky(axes, image, max(image.peak for image in images) if same_scale else image.peak)
        axes.set_autoscale_on(False)
        axes.set(title=title, xlabel=f"East of centre ({name})")
        axes.set_title(f"peak {image.peak:.3g}, rms {image.noise:.2g}", loc="right", fontsize=8)
        figure.colorbar(drawn, cax=axes.inset_axes((1.02, 0, 0.035, 1)))
        axes.scatter(-west, north, s=330, facecolors="none", edgecolors=_MARK, linewidths=0.9)
        for index, x, y in zip(inside[:_MOST_LABELS], -west, north, strict=False):
            text = canvas.label(solved.directions[index])
            style = {"color": _MARK, "fontsize": 8, "bbox": plate, "clip_on": True}
            axes.annotate(text, (x, y), (0, 14), textcoords="offset points", ha="center", **style)
    row[0].set_ylabel(f"North of centre ({name})")
    return figure


def stamps(statistics: DataStatistics) -> Figure:
    """A close view of each direction, with one colour scale for before and after."""
    count, across = len(statistics.columns), 6
    rows = -(-count * len(statistics.stamps) // across)
    figure, grid = canvas.panels(rows, across, 2.2 * rows)
    free = iter(grid.ravel())
    for name, images in statistics.stamps.items():
        for image, when in zip(images, (", before", ", after") if count > 1 else [""], strict=True):
            axes = next(free)
            _sky(axes, image, max(image.peak for image in images))
            axes.set(xticks=[], yticks=[], xlabel=f"peak {image.peak:.3g}")
            axes.set_title(canvas.label(name, 16) + when, fontsize=9)
    for axes in free:
        axes.set_axis_off()
    return figure


def waterfall(picture: Waterfall, columns: Sequence[str]) -> Figure:
    """A baseline's amplitude, each column on its own colour scale."""
    figure, (row,) = canvas.panels(1, len(columns), 3.6, sharey=True)
    for axes, values, title in zip(row, picture.amplitude, _titles(columns), strict=True):
        image = canvas.cells(axes, values, "viridis", (0, canvas.limits(values)[1]))
        axes.set_title(title)
        canvas.freq_axis(axes, picture.freq_hz)
        figure.colorbar(image, ax=axes, pad=0.015, extend="max")
    canvas.time_axis(row[0].yaxis, picture.time_s, 5)
    return figure


def levels(statistics: DataStatistics) -> Figure:
    """The mean weighted amplitude against baseline length, and for each station."""
    figure, ((lengths, stations),) = canvas.panels(1, 2, 3.6, width_ratios=(1, 2), sharey=True)
    sums = np.array(list(statistics.by_station.values())).T
    centres, used = np.sqrt(LENGTH_EDGES[1:] * LENGTH_EDGES[:-1]), statistics.by_length[-1] > 0
    for index, title in enumerate(_titles(statistics.columns)):
        style = {"color": (canvas.ORANGE, canvas.BLUE)[index], "ms": 4}
        level = share(statistics.by_length[index], statistics.by_length[-1])
        lengths.plot(centres[used], level[used], "o-", lw=1, **style)
        stations.plot(share(sums[index], sums[-1]), "o", label=title, **style)
    lengths.set(xscale="log", yscale="log", xlabel="Baseline (wavelengths)", ylabel="Mean √w |I|")
    canvas.logarithmic(lengths.xaxis)
    canvas.logarithmic(lengths.yaxis)
    canvas.station_axis(stations.xaxis, list(statistics.by_station))
    stations.tick_params(axis="x", labelrotation=90)
    lengths.grid()
    stations.grid()
    figure.legend(loc="outside upper right", ncols=2)
    return figure
