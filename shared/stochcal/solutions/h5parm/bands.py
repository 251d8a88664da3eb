"""Putting a term's frequency cells on the one frequency axis that a soltab has.

Identical cells become one band. That loses nothing when their windows were observed at different
times. Otherwise each such cell is also kept as a repeat, where only stochcal looks.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePath

import numpy as np

from stochcal.arrays import F64, Bool, Int
from stochcal.solutions.grid import axis_values, find_cells, nearest
from stochcal.solutions.inputs import Header, SolvedWindow, by_window
from stochcal.terms.term import Term
from stochcal.terms.types import Values


@dataclass(frozen=True, eq=False)
class StoredBands:
    """Where each of a term's cells is stored."""

    freq_hz: F64  # (band,) ascending centres
    edges: F64  # (band, 2)
    band_of: Int  # (cell,)
    repeats: Int  # (repeat,) the cells that are kept apart as well
    channel_cells: Int  # (channel,) each solved channel's band, or else bands + its repeat
    present: Bool | None  # (time, cell) where a cell's windows have data, if cells share a band

    @classmethod
    def of(cls, term: Term, windows: Sequence[SolvedWindow]) -> "StoredBands":
        """Sort the cells by frequency, and join the identical ones."""
        keys = np.column_stack([term.centres_hz, term.freq_edges]).astype(np.float64)
        bands, band_of = np.unique(keys, axis=0, return_inverse=True)
        band_of, cells = band_of.ravel(), channel_cells(term, windows)
        present, repeats = None, np.zeros(0, np.intp)
        if windows and len(bands) < len(keys):
            present = np.zeros((len(term.time_edges), len(keys)), bool)
            for window, own in zip(windows, by_window(windows, cells), strict=True):
                present[:, np.unique(own[own >= 0])] |= window.present(term.time_edges)[:, None]
            shared = np.flatnonzero(np.bincount(band_of) > 1)
            clash = [band for band in shared if present[:, band_of == band].sum(1).max() > 1]
            repeats = np.flatnonzero(np.isin(band_of, clash))
        stored = band_of.copy()
        stored[repeats] = len(bands) + np.arange(len(repeats))
        stored_cells = np.where(cells < 0, -1, stored[cells])
        return cls(bands[:, 0], bands[:, 1:], band_of, repeats, stored_cells, present)

    def join(self, time: int, block: Values) -> Values:
        """(band, station, direction, element) from a time cell's values for every cell.

        Of identical cells, the first that has data then and a good solution is taken.
        """
        joined = np.full((len(self.freq_hz), *block.shape[1:]), np.nan, block.dtype)
        if len(joined) == len(block):
            joined[self.band_of] = block
            return joined
        usable = np.ones(len(block), bool)
        if self.present is not None:
            observed = np.bincount(self.band_of, self.present[time]) > 0
            usable = self.present[time] | ~observed[self.band_of]
        good = np.asarray(np.isfinite(block).any(axis=-1, keepdims=True))
        for cell in np.flatnonzero(usable)[::-1]:
            np.copyto(joined[self.band_of[cell]], block[cell], where=good[cell])
        return joined


def channel_cells(term: Term, windows: Sequence[SolvedWindow]) -> Int:
    """(channel,) the cell of each channel of the windows; −1 if it has none."""
    if not windows:
        return np.zeros(0, np.intp)
    if term.by_window:
        return np.asarray(term.channel_cells)
    return find_cells(term.freq_edges, np.concatenate([window.freq_hz for window in windows]))


def misread_warnings(header: Header, terms: Sequence[Term]) -> list[str]:
    """Say where DP3, WSClean and LoSoTo would take other solutions from a file than we do."""
    windows, warnings = header.windows, []
    wronged = np.zeros(len(windows), bool)
    for term in terms if windows else ():
        bands = StoredBands.of(term, windows)
        values, band_at = axis_values(bands.edges, bands.freq_hz)
        theirs = band_at[nearest(values, np.concatenate([window.freq_hz for window in windows]))]
        differs = (theirs != bands.channel_cells) & (bands.channel_cells >= 0)
        wronged |= [own.any() for own in by_window(windows, differs.astype(np.intp))]
    if wronged.any():
        names = list(dict.fromkeys(PurePath(windows[k].path).name for k in np.flatnonzero(wronged)))
        warnings.append(
            f"Windows overlap in frequency ({', '.join(names[:4])}{', ...' * (len(names) > 4)}), "
            "and an H5parm has one frequency axis, so other tools would give some channels "
            "another window's solutions. `stochcal apply` gives each its own. For other tools, "
            "make a file for each MS with `stochcal convert --ms`."
        )
    if header.feeds == "circular" and any(term.type.rotates for term in terms):
        warnings.append(
            "DP3 applies a rotation as if the feeds were linear, and these are circular. For "
            "other tools, multiply the terms out with `stochcal convert`."
        )
    places = [tuple(place) for place in header.radec.tolist()]
    alike = [
        name for name, at in zip(header.directions, places, strict=True) if places.count(at) > 1
    ]
    if alike and not all(term.common for term in terms):
        warnings.append(
            f"The directions {', '.join(alike[:6])} share a position in the solution file, so "
            "WSClean and other tools that go by position would confuse them. A model column lies "
            "at the phase centre unless --model-position NAME=RA,DEC gives it another."
        )
    return warnings
