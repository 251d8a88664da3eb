"""Sample each term of a chain in its own units, for a few stations and directions."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stochcal.arrays import F64, Int
from stochcal.report.gains import Gains
from stochcal.report.stream import evenly
from stochcal.solutions.h5parm import SolutionFile
from stochcal.solutions.h5parm.table import TermTable
from stochcal.terms.term import Term
from stochcal.terms.types import TermType, Values

MOST_POINTS = 256
"""Along a curve."""
PHASE = "Phase (deg)"

_MOST_STATIONS = 6  # More curves than this cannot be told apart.
_TIMES_TRIED = 9  # in the search for a time cell with good values


@dataclass(frozen=True)
class Quantity:
    """Real values as (point, station, direction, element); NaN where bad."""

    label: str  # with the unit
    by_time: F64  # of the chosen stations, in one frequency cell
    by_freq: F64  # of the chosen stations, in one time cell
    by_station: F64  # one point, of all stations, in both of those cells


@dataclass(frozen=True)
class TermSample:
    """All that the report shows of one term. A common term has one direction."""

    term: Term
    soltabs: tuple[str, ...]
    stations: Int  # the chosen ones
    time_s: F64  # (point,) MJD seconds
    freq_hz: F64  # (point,)
    at_time_s: float  # of `by_freq`
    at_freq_hz: float  # of `by_time`
    quantities: list[Quantity]


def _spread_stations(gains: Gains) -> Int:
    """Stations that have solutions, from near the reference to the farthest from it."""
    positions, usable = gains.axes.positions, gains.failures.station.min(axis=1) < 1
    order = np.argsort(
        np.linalg.norm(positions - positions[gains.reference], axis=1), kind="stable"
    )
    order = order[usable[order] & (order != gains.reference)]
    return np.asarray(
        order[np.linspace(0, len(order) - 1, min(len(order), _MOST_STATIONS)).astype(int)]
    )


def _in_units(kind: TermType, values: Values, reference: int) -> Iterator[tuple[str, F64]]:
    """Each quantity of values (point, station, direction, element), with its label.

    All but amplitudes are relative to the station `reference`, as only differences are measured.
    """
    if kind.is_angle:
        (label, factor), relative = kind.plotted, values - values[:, reference, None]
        yield label, factor * (np.angle(np.exp(1j * relative)) if kind.wraps else relative)
        return
    diagonal = values[..., ::3] if kind.elements == 4 else values
    yield "Amplitude", np.abs(diagonal)
    if kind.has_phase:
        yield PHASE, np.angle(diagonal * diagonal[:, reference, None].conj(), deg=True)
    if kind.elements == 4:
        yield "Off-diagonal amplitude", np.abs(values[..., 1:3])


def _fullest(counts: Int) -> int:
    """The most central of the places that have the most good values."""
    best = np.flatnonzero(counts == counts.max())
    return int(best[len(best) // 2])


def _sample(table: TermTable, gains: Gains, stations: Int) -> TermSample:
    term, axes = table.term, gains.axes
    names = [axes.directions[index] for index in gains.shown]
    times = evenly(len(term.time_edges), MOST_POINTS)
    cells = np.argsort(term.centres_hz, kind="stable")[evenly(len(term.freq_edges), MOST_POINTS)]

    def read(time: int, wanted: Int) -> Values:
        values = table.select(table.read(time, wanted), axes.stations, names)
        return np.broadcast_to(values, (len(wanted), len(axes.stations), *values.shape[2:]))

    tried = times[evenly(len(times), _TIMES_TRIED)]
    time = tried[
        _fullest(np.array([np.isfinite(read(time_cell, cells)).sum() for time_cell in tried]))
    ]
    spectra = read(time, cells)
    cell = _fullest(np.isfinite(spectra).sum(axis=(1, 2, 3)))
    kept = np.r_[stations, gains.reference]
    series = np.concatenate([read(time, cells[[cell]])[:, kept] for time in times])
    views = zip(
        _in_units(term.type, series, -1),
        _in_units(term.type, spectra[:, kept], -1),
        _in_units(term.type, spectra[[cell]], gains.reference),
        strict=True,
    )
    return TermSample(
        term=term,
        soltabs=table.soltabs,
        stations=stations,
        time_s=table.centres_s[times],
        freq_hz=term.centres_hz[cells],
        at_time_s=float(table.centres_s[time]),
        at_freq_hz=float(term.centres_hz[cells[cell]]),
        quantities=[
            Quantity(label, by_time[:, :-1], by_freq[:, :-1], by_station)
            for (label, by_time), (_, by_freq), (_, by_station) in views
        ],
    )


def sample_terms(file: SolutionFile, gains: Gains) -> list[TermSample]:
    """Every term, the one nearest the receiver first; none if the file holds plain gains."""
    if not (gains.chain and len(gains.shown)):
        return []
    stations = _spread_stations(gains)
    return [_sample(table, gains, stations) for table in file.terms]
