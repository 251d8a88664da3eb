"""The parts of the page that hold figures."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from stochcal.report import canvas, data_plots, solution_plots
from stochcal.report.gains import Gains
from stochcal.report.markup import Html, picture, table, tabs, tag
from stochcal.report.record import Record
from stochcal.report.statistics import DataStatistics
from stochcal.report.waterfall import MOST_SLOTS
from stochcal.report.words import angle_unit, counted, moment, percent, position, runs, span
from stochcal.terms.types import TYPES

_MOST_ROWS = 200


def note(text: str) -> Html:
    """Something that the page cannot show, or that the reader should know."""
    return tag("p", text, class_="note")


def caption(text: str) -> Html:
    """How to read the figure or table above."""
    return tag("p", text, class_="caption")


def drawn(figure: Figure, description: str) -> Html:
    """A figure, as a picture in the page."""
    return picture(canvas.png(figure), description)


def _sample(statistics: DataStatistics) -> str:
    if statistics.slots_read == statistics.slots:
        return ""
    share = percent(statistics.slots_read / statistics.slots)
    return f" Made from an even sample of {share} of the slots."


def images(statistics: DataStatistics | None, gains: Gains) -> Iterator[Html]:
    """The field, and each direction."""
    if statistics is None:
        yield note("Name the Measurement Sets after the solution file to see images and data.")
        return
    yield from map(note, statistics.notes)
    if statistics.field_images:
        scales = {"Own colour scales": False, "One colour scale": True}
        views = [
            (
                title,
                drawn(data_plots.field(statistics, gains.axes, same_scale=same), "Dirty images"),
            )
            for title, same in list(scales.items())[: len(statistics.columns)]
        ]
        yield tabs("scale", views) if len(views) > 1 else views[0][1]
        yield caption(
            "Dirty images of Stokes I with natural weights, in the data's unit per beam, centred "
            f"on {position(*statistics.field_images[0].centre)} (J2000). Rings mark the solved "
            f"directions, and blue is negative. Baselines beyond {statistics.longest:,.0f} "
            f"wavelengths are too long for these pixels, and are left out.{_sample(statistics)}"
        )
    if statistics.stamps:
        first = next(iter(statistics.stamps.values()))[0]
        side = len(first.values) * first.pixel_rad
        unit, factor = angle_unit(side)
        yield tag("h3", "Each direction, at full resolution")
        yield drawn(data_plots.stamps(statistics), "A close view of each direction")
        yield caption(
            f"Each view is {side * factor:.3g} {unit} across, and a direction has one colour "
            "scale. No gains are applied for imaging, so phase errors smear a source."
        )


def visibilities(statistics: DataStatistics | None) -> Iterator[Html]:
    """A waterfall, and the amplitude by baseline length and station."""
    if statistics is None or not statistics.by_length.any():
        return
    if (waterfall := statistics.waterfall) is None:
        yield note("The baseline has no usable data. Choose another with --baseline.")
    else:
        yield tag("h3", "Baseline {} × {}".format(*waterfall.stations))
        yield drawn(data_plots.waterfall(waterfall, statistics.columns), "A baseline's waterfall")
        sampled = f" {MOST_SLOTS} evenly spaced slots of a set are shown." * waterfall.sampled
        yield caption(
            "The amplitude of Stokes I. Grey is flagged or missing, and white lines are gaps in "
            f"frequency.{sampled} Choose another baseline with --baseline."
        )
    if statistics.by_length[:-1].any():
        yield tag("h3", "All baselines")
        yield drawn(data_plots.levels(statistics), "Amplitude by baseline length and by station")
        yield caption(
            "Amplitudes times the root of their weights. A residual of noise alone is level if "
            f"the weights are right.{_sample(statistics)}"
        )


def convergence(record: Record) -> Iterator[Html]:
    """The three residuals."""
    if not record.solves:
        yield note("This file holds no record of convergence.")
        return
    yield drawn(solution_plots.convergence(record.solves), "Primal, dual and federated residuals")
    yield caption(
        "The primal residual is how far the bands' gains J are from their centre's polynomial BZ. "
        "The dual is how far that polynomial moved in a step. The federated is how far it is from "
        "the average of all centres. The upper row has a line for each centre and interval, or "
        "for an even sample of them."
    )


def gain_maps(gains: Gains) -> Iterator[Html]:
    """A tab for each direction, and in it one for each element."""
    axes, panels = gains.axes, []
    for place, direction in enumerate(gains.shown):
        name = axes.directions[direction]
        views = [
            (element, drawn(solution_plots.gain_maps(gains, place, k), f"{name}: {element} gains"))
            for k, element in enumerate(gains.elements)
        ]
        panels.append((name, tabs(f"element-{place}", views) if len(views) > 1 else views[0][1]))
    if not panels:
        yield note("There is no good solution to show.")
        return
    if gains.chain:
        yield tag(
            "p",
            "This is the product of the terms. Here and below, an interval and a band are the "
            "finest steps in time and in frequency over which that product changes.",
        )
    yield tabs("direction", panels)
    averaged = "Amplitudes are averaged over the other axis. " * ("phase" not in axes.gains)
    freq_hz = axes.freq_hz[gains.band]
    yield caption(
        f"{averaged}Phases are relative to {axes.stations[gains.reference]}: against time in band "
        f"{gains.band}{f' ({freq_hz / 1e6:.3f} MHz)' if freq_hz else ''}, and against frequency in "
        f"interval {gains.interval}. Grey has no good solution, or no good reference."
        + " An unpolarised model fixes full gains only up to a unitary matrix that all stations "
        "share, which mixes the elements." * (TYPES[axes.gains].elements == 4)
    )
    if len(panels) < len(axes.directions):
        yield note(
            f"{len(panels)} of {len(axes.directions)} directions are drawn. "
            "Choose others with --direction."
        )


def failures(gains: Gains) -> Iterator[Html]:
    """Where solutions are bad."""
    axes, bad = gains.axes, gains.failures
    if not bad.station.any():
        yield tag("p", "Every station has a good solution everywhere.", class_="fine")
        return
    yield drawn(solution_plots.failure_maps(gains), "Bad solutions by station, time and frequency")
    shares = bad.station.mean(axis=1)
    worst = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
    yield tag("h3", f"{counted(len(worst), 'station')} with bad solutions")
    rows = [(axes.stations[s], percent(shares[s]), np.count_nonzero(bad.station[s])) for s in worst]
    yield table(("Station", "Bad solutions", "Directions affected"), rows)
    # A station that is never solved would put every interval on the list.
    dead = np.mean(shares == 1)
    found = runs(np.flatnonzero(bad.interval > dead + 1e-9))
    if found:
        yield tag("h3", "Intervals with " + ("further " if dead else "") + "bad solutions")
        spans = [
            (
                span(first, last),
                moment(axes.time_edges[first, 0]),
                moment(axes.time_edges[last, 1]),
                percent(bad.interval[first : last + 1].mean()),
            )
            for first, last in found[:_MOST_ROWS]
        ]
        yield table(("Intervals, from 0", "From (UTC)", "To (UTC)", "Bad solutions"), spans)
        if len(found) > _MOST_ROWS:
            yield caption(f"{len(found) - _MOST_ROWS:,} later runs of intervals are not listed.")
