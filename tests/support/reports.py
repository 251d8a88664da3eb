"""Solution files with chosen contents, and a reader of report pages."""

from html.parser import HTMLParser

import numpy as np

from stochcal.solutions.h5parm import write_solutions
from stochcal.solutions.model import Axes, Solutions


def unit_gains(intervals=4, bands=3, stations=5, directions=1):
    return np.tile(np.eye(2, dtype=np.complex64), (intervals, bands, stations, directions, 1, 1))


def store(path, jones, gains="diagonal", *, stations=None, directions=None, **records):
    """Write Jones matrices on axes that fit `ms_builder`'s sets."""
    intervals, bands, count, patches = jones.shape[:4]
    freq_hz = 150e6 + 1e5 * np.arange(bands)
    axes = Axes(
        time_edges=5e9 + 10.0 * (np.arange(intervals)[:, None] + [0, 1]),
        freq_edges=freq_hz[:, None] + [-5e4, 5e4],
        freq_hz=freq_hz,
        stations=tuple(stations or (f"S{n}" for n in range(count))),
        positions=np.zeros((count, 3)),
        directions=tuple(directions or (f"D{n}" for n in range(patches))),
        radec=np.array([(0.01 * n, 0.5) for n in range(patches)]),
        gains=gains,
        feeds="linear",
    )
    write_solutions(path, Solutions(axes, jones, **records))
    return path


class Page(HTMLParser):
    """A page's elements, as (name, attributes), and its text."""

    def __init__(self, markup):
        super().__init__()
        self.elements, self.text = [], ""
        self.feed(markup)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data

    @property
    def pictures(self):
        return [attributes["alt"] for name, attributes in self.elements if name == "img"]
