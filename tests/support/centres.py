"""Scripted centres that know one set of true gains, each in its own order, basis and gauge."""

import dataclasses
import zlib
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from math import comb
from types import SimpleNamespace

import numpy as np

from stochcal.protocol.aggregator import Contribution, Description
from stochcal.protocol.runs import JobMark, Offer, QueuePosition, Subject

START = 5.0e9
SECONDS = 80.0
STATIONS = ("CS001", "CS002", "RS106", "DE601", "CS003")
DIRECTIONS = ("west", "centre")


def grid(count, first=0, seconds=SECONDS):
    starts = START + seconds * np.arange(first, first + count)
    return np.column_stack([starts, starts + seconds])


def _random(name, shape):
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def true_gains(freq_hz, stations=STATIONS, directions=DIRECTIONS):
    """(freq, direction, station, 2, 2), quadratic in frequency."""
    terms = np.array([[_random(f"{d} {s}", (3, 2, 2)) for s in stations] for d in directions])
    powers = ((np.asarray(freq_hz)[:, None] - 150e6) / 50e6) ** np.arange(3)
    return np.eye(2) + 0.2 * np.einsum("bf,knfij->bknij", powers, terms)


def together(*calls):
    """Make the calls at once, and return their results."""
    with ThreadPoolExecutor(len(calls)) as pool:
        return [future.result() for future in [pool.submit(call) for call in calls]]


class Centre:
    """Contributes `scale` times the true gains, so that an average shows who took part."""

    def __init__(self, name, link=None, scale=1.0, **changes):
        self.name, self.link, self.scale = name, link, scale
        usual = Description(
            stations=STATIONS,
            directions=DIRECTIONS,
            polarised=(False,) * len(changes.get("directions", DIRECTIONS)),
            gains="full",
            basis="bernstein",
            basis_terms=3,
            basis_range_hz=(100e6, 200e6),
            range_is_shared=False,
            averaging="weighted",
            exchanges=2,
            intervals=grid(1000),
        )
        self.description = d = dataclasses.replace(usual, **changes)
        t = np.linspace(0, 1, 6)[:, None]
        basis = np.array([comb(2, k) for k in range(3)]) * t ** [0, 1, 2] * (1 - t) ** [2, 1, 0]
        gains = true_gains(np.linspace(*d.basis_range_hz, 6), d.stations, d.directions)
        gauge = np.linalg.qr(_random(name, (len(d.directions), 1, 2, 2)))[0]
        self.truth = np.einsum("fb,bknij->kfnij", np.linalg.pinv(basis), gains @ gauge)
        self.weight = np.tile(basis.T @ basis, (len(d.directions), 1, 1))

    def join(self):
        self.link.join(self.description)
        return self

    def contribution(self, interval, round_=0, **changes):
        usual = Contribution(
            START + SECONDS * interval, round_, self.scale * self.truth, self.weight
        )
        return dataclasses.replace(usual, **changes)

    def exchange(self, interval, round_=0, **changes):
        return self.link.exchange(self.contribution(interval, round_, **changes))

    def mean(self, interval, round_=0, **changes):
        """The average as a multiple of the truth, which it must be; or None if there is none."""
        average = self.exchange(interval, round_, **changes)
        if average is None:
            return None
        factor = np.vdot(self.truth, average.z).real / np.vdot(self.truth, self.truth).real
        np.testing.assert_allclose(average.z, factor * self.truth, atol=2e-3 * factor)
        return round(factor, 3)


def rounds_for(members, round_seconds=30.0, outside=None, **limits):
    """The first release's aggregator with the one federation "f", which may follow a model."""
    from stochcal.roles.aggregator.first_release.aggregator import Aggregator
    from stochcal.roles.aggregator.roster import Roster

    roster = Roster({"f": list(members)}, {"f": outside} if outside else {})
    limits = {"history_bytes": 256 * 2**20, "idle_seconds": 3600.0} | limits
    return Aggregator(roster, round_seconds, **limits)


def link_to(aggregator, centre):
    """Such an aggregator as one centre sees it."""
    calls = ("join", "exchange", "leave")
    return SimpleNamespace(**{c: partial(getattr(aggregator, c), "f", centre) for c in calls})


class OnlyJob:
    """The history of a centre that has one job."""

    def __init__(self, key):
        self.job = JobMark(key, key)

    def introduce(self, job, subject, data):
        self.job = dataclasses.replace(self.job, subject=subject)

    def position(self, job):
        return QueuePosition(self.job)

    def record_partners(self, job, partners):
        self.job = dataclasses.replace(self.job, partners=partners)


def offer_for(description, chain=""):
    """The offer of a centre that has one slot in each of its intervals."""
    d, grid = description, description.intervals
    subject = Subject(tuple(sorted(d.directions)), (0, 0), (grid[0, 0], grid[-1, 1]))
    slots = ((grid.mean(1),), (grid[0, 1] - grid[0, 0],), 1, ())
    return Offer(subject, d.stations, (), grid, *slots, d.basis_range_hz, chain)


def means(centres, interval, round_=0):
    """One round of several centres."""
    return together(*(lambda centre=centre: centre.mean(interval, round_) for centre in centres))


def write_model(path, change=lambda jones: jones):
    """An H5parm of three intervals, which hold 1, 2 and 3 times the true gains."""
    from stochcal.solutions.h5parm import write_solutions
    from stochcal.solutions.model import Axes, Solutions

    freq_hz = np.linspace(100e6, 200e6, 11)
    axes = Axes(
        time_edges=grid(3),
        freq_edges=freq_hz[:, None] + [-5e6, 5e6],
        freq_hz=freq_hz,
        stations=STATIONS,
        positions=np.zeros((len(STATIONS), 3)),
        directions=DIRECTIONS,
        radec=np.zeros((len(DIRECTIONS), 2)),
        gains="full",
        feeds="linear",
    )
    jones = np.multiply.outer([1, 2, 3], true_gains(freq_hz).swapaxes(1, 2))
    write_solutions(path, Solutions(axes, change(jones).astype(np.complex64)))
    return path
