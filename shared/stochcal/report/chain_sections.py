"""The parts of the page that show a chain of terms, and why `--auto` chose as it did."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from stochcal.arrays import F64
from stochcal.report.gains import Gains
from stochcal.report.markup import Html, table, tabs, tag
from stochcal.report.record import Choice
from stochcal.report.sections import caption, drawn
from stochcal.report.term_plots import term_figure
from stochcal.report.terms import MOST_POINTS, TermSample
from stochcal.report.words import counted


def _decibels(power: float) -> str:
    return f"{10 * math.log10(power):.2f} dB" if 0 < power < math.inf else "unknown"


def choice(made: Choice | None) -> Iterator[Html]:
    """What was chosen, and every candidate with its score."""
    if made is None:
        return
    yield tag("p", "These options repeat the run in place of --auto:")
    yield tag("pre", made.options)
    yield tag("p", made.reason)
    if not made.candidates:
        return
    rows = [
        (
            tag("code", candidate.options),
            _decibels(candidate.power),
            tag("strong", "Chosen" * candidate.chosen),
        )
        for candidate in sorted(
            made.candidates, key=lambda candidate: (math.isnan(candidate.power), candidate.power)
        )
    ]
    yield table(("Candidate", "Held-out residual", "Outcome"), rows)
    yield caption(
        "Each candidate was fitted to a part of the data, with some samples held out. The figure "
        "is the power that it leaves in those samples, over that of the data, so lower is better. "
        "Noise sets a floor that no candidate can pass, and a small step towards it can be a "
        "large gain in accuracy."
    )


def _cells(edges: F64, unit: str, size: float) -> str:
    if len(edges) == 1:
        return "constant"
    return f"{counted(len(edges), 'cell')} of {np.median(np.diff(edges)) / size:.4g} {unit}"


def terms(samples: Sequence[TermSample], gains: Gains) -> Iterator[Html]:
    """A table of the terms, and then each one's figure, with a tab for each direction."""
    if not samples:
        return
    axes = gains.axes
    titles = [f"{number}. {sample.term.type.title}" for number, sample in enumerate(samples, 1)]
    rows = [
        (
            title,
            "common to all" if sample.term.common else "each its own",
            _cells(sample.term.time_edges, "s", 1),
            _cells(sample.term.freq_edges, "MHz", 1e6),
            ", ".join(sample.soltabs),
        )
        for title, sample in zip(titles, samples, strict=True)
    ]
    yield table(("Term", "Directions", "In time", "In frequency", "Soltabs"), rows)
    yield caption(
        "A gain is the product of these terms, and the first is nearest the receiver. All but "
        f"amplitudes are drawn relative to {axes.stations[gains.reference]}. The curves are of "
        "stations from the nearest to that one to the farthest, and a gap is a bad value."
        + f" A curve shows {MOST_POINTS} evenly spaced cells at most."
        * any(MOST_POINTS in (len(sample.time_s), len(sample.freq_hz)) for sample in samples)
    )
    for number, (title, sample) in enumerate(zip(titles, samples, strict=True)):
        names = (
            ["all directions"] if sample.term.common else [axes.directions[k] for k in gains.shown]
        )
        views = [
            (name, drawn(term_figure(sample, place, axes), f"{title}: {name}"))
            for place, name in enumerate(names)
        ]
        yield tag("h3", title)
        yield views[0][1] if sample.term.common else tabs(f"term-{number}", views)
