"""How a set's stations are mounted, and how their feeds lie. The tables may well be absent."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from stochcal.arrays import F64, Bool, Int
from stochcal.errors import MeasurementSetError
from stochcal.ms.metadata.fields import read_texts
from stochcal.ms.tables.opening import Table, subtable
from stochcal.ms.tables.scan import Scan

PHASED_TO_BEAM = "ASKAP"
"""The telescope whose beams each have a phase centre of their own, which FIELD does not hold."""

# Arrays of antennas fixed to the ground, which give their MOUNT as ALT-AZ, X-Y or FIXED at will.
_DIPOLE_ARRAYS = (
    *("LOFAR", "AARTFAAC", "NENUFAR", "MWA", "LWA", "OVRO", "OSKAR", "SKA-LOW", "EDA"),
    *("HERA", "PAPER", "TART", "CHIME"),
)
_FIXMS_COLUMN = "INSTRUMENT_RECEPTOR_ANGLE"  # in FEED, where FixMS keeps the angles that it undid
_SKEW = 0.2  # the sine of an angle by which no feed that was built misses being perpendicular


@dataclass(frozen=True)
class Receivers:
    """The mounts and feeds of the stations in use."""

    telescope: str
    """In capitals, as are the mounts."""
    mounts: tuple[str, ...]
    beam_offsets: F64 = field(default_factory=lambda: np.empty((0, 2)))
    """(FEED row in use, 2) radians, the mean over a feed's receptors."""
    receptor_angles: Mapping[int, F64] = field(default_factory=dict)
    """By SPECTRAL_WINDOW_ID; see `angles_in`."""
    fixms: bool = False
    """Whether FixMS has turned a column of the set to the frame of the sky."""

    def angles_in(self, spectral_window: int) -> F64:
        """(station, 2) radians: the first receptor's position angle, and the second's from it.

        They are 0 and π/2 if FEED has none, and NaN if it has several.
        """
        usual = np.tile([0, np.pi / 2], (len(self.mounts), 1))
        return self.receptor_angles.get(spectral_window, usual)

    @property
    def dipole_array(self) -> bool:
        """Whether only a beam model can say how the stations see polarisation."""
        return self.telescope.startswith(_DIPOLE_ARRAYS)

    @property
    def ska_mid(self) -> bool:
        """Whether the telescope is SKA-Mid, under any of its spellings."""
        return re.fullmatch(r"(SKA1?[-_ ]?)?MID", self.telescope) is not None


def read_telescope(scan: Scan) -> str:
    """TELESCOPE_NAME in capitals, or nothing."""
    with suppress(MeasurementSetError), subtable(scan.path, scan.table, "OBSERVATION") as table:
        return next(iter(read_texts(table, "TELESCOPE_NAME")), "").upper()
    return ""


def feeds_in(scan: Scan, field_id: int, descriptions: list[int]) -> set[int]:
    """The values of FEED1 and FEED2 in the selected rows."""
    found: set[int] = set()
    with suppress(MeasurementSetError):
        for chunk in scan.chunks():
            chosen = scan.selected(chunk, field_id, descriptions)
            for values in scan.columns(("FEED1", "FEED2"), chunk):
                found.update(np.unique(values[chosen]).tolist())
    return found


def read_receivers(
    scan: Scan, field_id: int, windows: Mapping[int, int], antenna_ids: Int, times: F64
) -> Receivers:
    """Look up the ANTENNA rows `antenna_ids` for a field's ascending slot `times`, MJD s.

    `windows` gives the SPECTRAL_WINDOW_ID of each DATA_DESC_ID in use.
    """
    with subtable(scan.path, scan.table, "ANTENNA") as table:
        every = read_texts(table, "MOUNT")
    known = read_telescope(scan), tuple(every[row].upper() for row in antenna_ids)
    with suppress(MeasurementSetError), subtable(scan.path, scan.table, "FEED") as table:
        if not table.nrows():
            return Receivers(*known)
        antennas, feeds = table.getcol("ANTENNA_ID"), table.getcol("FEED_ID")
        wanted = np.isin(antennas, antenna_ids)
        if np.ptp(feeds):
            wanted &= np.isin(feeds, list(feeds_in(scan, field_id, list(windows))))
        stated, current = table.getcol("SPECTRAL_WINDOW_ID"), _current(table, times)
        rows = np.flatnonzero(wanted & np.isin(stated, (-1, *windows.values())))
        receptors, offsets = np.zeros((2, len(wanted), 2))
        receptors[rows] = _receptors(table, rows, known[0])
        offsets[rows] = [cell.mean(axis=0) for cell in _cells(table, "BEAM_OFFSET", rows, 2)] or 0
        used, angles = np.zeros(len(wanted), bool), {}
        for window in set(windows.values()):
            own = wanted & np.isin(stated, (-1, window))
            # TIME and INTERVAL are often unset, so they only choose among an antenna's rows.
            own &= current | ~np.isin(antennas, antennas[own & current])
            used |= own
            stations = np.searchsorted(antenna_ids, antennas[own])
            angles[window] = _by_station(receptors[own], stations, len(antenna_ids))
        return Receivers(*known, offsets[used], angles, _FIXMS_COLUMN in table.colnames())
    return Receivers(*known)


def _current(table: Table, times: F64) -> Bool:
    """(row,) whether a row's span holds one of the times."""
    middle, half = table.getcol("TIME"), table.getcol("INTERVAL") / 2
    return np.asarray(np.searchsorted(times, middle - half) < np.searchsorted(times, middle + half))


def _receptors(table: Table, rows: Int, telescope: str) -> F64:
    """(row, 2) as `Receivers.angles_in` gives them."""
    cells = _cells(table, "RECEPTOR_ANGLE", rows, 1)
    first, second = np.array([(cell[0, 0], cell[-1, 0]) for cell in cells]).reshape(-1, 2).T
    if telescope == PHASED_TO_BEAM:  # As FixMS reads it: from north through west, and X's alone.
        return np.column_stack([-first, np.full(len(rows), np.pi / 2)])
    # Many writers repeat the first angle, or leave the second at 0.
    unset = np.abs(np.sin(second - first)) < _SKEW
    unset |= (second == 0) & (np.abs(np.cos(first)) > _SKEW)
    if "POLARIZATION_TYPE" in table.colnames():
        swapped = ~unset & np.array([_y_first(table, row) for row in rows.tolist()], bool)
        first, second = np.where(swapped, [second, first], [first, second])
    return np.column_stack([first, np.where(unset, np.pi / 2, (second - first) % (2 * np.pi))])


def _y_first(table: Table, row: int) -> bool:
    defined = table.iscelldefined("POLARIZATION_TYPE", row)
    return bool(defined) and list(table.getcell("POLARIZATION_TYPE", row)) == ["Y", "X"]


def _by_station(stated: F64, stations: Int, count: int) -> F64:
    angles = np.tile([0, np.pi / 2], (count, 1))
    angles[stations] = stated
    angles[stations[(np.abs(angles[stations] - stated) > 1e-3).any(axis=1)]] = np.nan
    return angles


def _cells(table: Table, column: str, rows: Int, width: int) -> list[F64]:
    """(receptor, width) values for each row; zeros where a cell is undefined or malformed."""
    if column not in table.colnames():
        return [np.zeros((1, width))] * len(rows)
    every = table.getvarcol(column)  # An undefined cell is False.
    cells = [np.asarray(every[f"r{row + 1}"], np.float64) for row in rows.tolist()]
    return [
        np.where(np.isfinite(cell), cell, 0).reshape(-1, width)
        if cell.size and not cell.size % width
        else np.zeros((1, width))
        for cell in cells
    ]
