"""Random chains of terms, their product in plain NumPy, and H5parms as other tools write them."""

from dataclasses import dataclass

import h5py
import numpy as np

from stochcal.solutions.h5parm import ONE_TERM, write_chain
from stochcal.solutions.inputs import Header, SolvedWindow, spans_of
from stochcal.terms.term import Term, natural_values
from stochcal.terms.types import TYPES

_SCATTER = {"delay": 3e-8, "diagonal-delay": 3e-8, "tec": 0.05, "faraday": 0.2}
_TO_CIRCULAR = np.array([[1, 1j], [1, -1j]]) / np.sqrt(2)


def window(times, freq_hz, path="/data/a.ms", digest="", index=0, centre=(1.0, 0.5)):
    """A window of evenly spaced slots, some perhaps missing, and channels."""
    times, freq_hz = np.asarray(times, float), np.asarray(freq_hz, float)
    spans = spans_of(times, np.diff(times).min() if len(times) > 1 else 1.0)
    widths = np.full(len(freq_hz), abs(freq_hz[1] - freq_hz[0]))
    return SolvedWindow(path, index, digest, centre, spans, freq_hz, widths)


def header(windows, stations=5, directions=("east", "west"), feeds="linear", radec=None):
    names = tuple(f"ST{k}" for k in range(stations)) if isinstance(stations, int) else stations
    radec = 1 + 0.1 * np.arange(2.0 * len(directions)).reshape(-1, 2) if radec is None else radec
    return Header(names, np.ones((len(names), 3)), tuple(directions), radec, feeds, tuple(windows))


def cells(points, size):
    """The edges of cells of `size` evenly spaced, ascending points each; the last may be short."""
    half = (points[1] - points[0]) / 2
    groups = [points[first : first + size] for first in range(0, len(points), size)]
    return np.array([(group[0] - half, group[-1] + half) for group in groups])


@dataclass
class Drawn:
    """A term with its values (time, freq, station, direction, element)."""

    term: Term
    values: np.ndarray

    def matrices(self, time, freq_hz, feeds="linear"):
        """(channel, station, direction, 2, 2), written out from the definitions."""
        (row,) = np.flatnonzero(np.diff(self.term.time_edges > time))
        result = np.zeros((len(freq_hz), *self.values.shape[2:4], 2, 2), complex)
        for channel, f in enumerate(freq_hz):
            (cell,) = np.flatnonzero(np.diff(self.term.freq_edges > f))
            for at in np.ndindex(result.shape[1:3]):
                result[channel][at] = _matrix(self.term.kind, self.values[row, cell][at], f, feeds)
        return result


def _matrix(kind, value, f, feeds):
    kind = kind.replace("diagonal-delay", "delay")
    if kind == "full":
        return value.reshape(2, 2)
    if kind in ("rotation", "faraday"):
        angle = value[0] * ((299792458 / f) ** 2 if kind == "faraday" else 1)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        return _TO_CIRCULAR @ turn @ _TO_CIRCULAR.conj().T if feeds == "circular" else turn
    if kind in ("delay", "tec") or kind.endswith("phase"):
        value = np.exp(1j * value * {"delay": 2 * np.pi * f, "tec": -8.44797245e9 / f}.get(kind, 1))
    return np.diag(value * np.ones(2))


def draw(rng, kind, head, time_edges, freq_edges, common=False, **more):
    directions = 1 if common else len(head.directions)
    shape = (len(time_edges), len(freq_edges), len(head.stations), directions, TYPES[kind].elements)
    values = rng.normal(size=shape) * _SCATTER.get(kind, 1)
    if TYPES[kind].complex:
        identity = [1, 0, 0, 1] if kind == "full" else 1
        values = identity + 0.2 * (values + 1j * rng.normal(size=shape))
    elif kind == "amplitude":
        values = np.exp(0.2 * values)
    return Drawn(Term(kind, time_edges, freq_edges, common, **more), values)


def multiplied(chain, time, freq_hz, feeds="linear"):
    """(channel, station, direction, 2, 2)."""
    total = np.eye(2)
    for term in chain:
        total = total @ term.matrices(time, freq_hz, feeds)
    return total


def store(path, head, chain, **provenance):
    terms = [(term.term, iter(term.values)) for term in chain]
    write_chain(path, head, terms, provenance=provenance, trace={}, overwrite=True)
    return path


def store_plain(path, axes, blocks, windows=()):
    term = Term(axes.gains, axes.time_edges, axes.freq_edges, freq_hz=axes.freq_hz)
    terms = [(term, (natural_values(axes.gains, block) for block in blocks))]
    head = Header.of(axes, windows)
    write_chain(path, head, terms, provenance={}, trace={}, overwrite=True, version=ONE_TERM)


def add_soltab(path, name, kind, values, weights=None, **axes):
    with h5py.File(path, "a") as file:
        table = file.create_group(name)
        table.attrs["TITLE"] = kind
        table.update(axes)
        table["val"] = values
        table["weight"] = np.ones(np.shape(values), np.float16) if weights is None else weights
        table["val"].attrs["AXES"] = table["weight"].attrs["AXES"] = ",".join(axes)
    return path
