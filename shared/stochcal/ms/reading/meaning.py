"""The metadata that change what a set's visibilities mean, read only when a run asks for them."""

from pathlib import Path

import numpy as np

from stochcal.arrays import F64
from stochcal.errors import MeasurementSetError
from stochcal.ms.metadata.applied_beam import AppliedBeam, applied_beam
from stochcal.ms.metadata.centre import PhaseCentre, with_beam_offset
from stochcal.ms.metadata.feeds import Receivers
from stochcal.ms.metadata.pointing import pointing_error
from stochcal.ms.metadata.selection import Selection
from stochcal.ms.reading import weights
from stochcal.ms.tables.opening import open_table, reading, subtable

POLARISATION_FRAME = "STOCHCAL_POLARISATION_FRAME"
"""The column keyword that keeps the feeds' rotation from being applied twice."""


class Meaning:
    """The part of a `Reader` that says what its visibilities mean."""

    _selection: Selection
    _default_weights: bool  # DATA is read, with weights that the user did not name

    @property
    def centre(self) -> PhaseCentre:
        """The phase centre, with all that qualifies it."""
        return self._selection.centre

    @property
    def receivers(self) -> Receivers:
        """The stations' mounts and feeds."""
        return self._selection.receivers

    def require_fixed_centre(self) -> None:
        """Refuse a set in which a position on the sky has no known phase."""
        if obstacle := self.centre.obstacle:
            raise MeasurementSetError(f"{self._selection.scan.path}: {obstacle}")

    def receptor_angles(self, window: int) -> F64:
        """(station,) the first receptors' position angles in radians; see `Receivers`."""
        return self.receivers.angles_in(self._selection.members[window][0].spectral_window)[:, 0]

    def receptor_separations(self, window: int) -> F64:
        """(station,) the angles in radians from the first receptors to the second."""
        return self.receivers.angles_in(self._selection.members[window][0].spectral_window)[:, 1]

    def left_by_fixms(self, column: str) -> bool:
        """Whether FixMS seems to have read this column, and put its correction in another."""
        names = self._selection.scan.table.colnames()
        if "INSTRUMENT_DATA" in names:  # Pipelines give the original this name, and correct DATA.
            return self.receivers.fixms and column == "INSTRUMENT_DATA"
        return self.receivers.fixms and column == "DATA" and "CORRECTED_DATA" in names

    def first_antenna_position(self) -> F64:
        """(3,) ITRF metres of the ANTENNA table's first row, whether or not it is in use."""
        scan = self._selection.scan
        with subtable(scan.path, scan.table, "ANTENNA") as table:
            return np.asarray(table.getcell("POSITION", 0), np.float64)

    def rename_telescope(self, alias: Path, name: str) -> None:
        """Give an alias of the set an OBSERVATION table of its own, with this TELESCOPE_NAME."""
        scan, place = self._selection.scan, alias / "OBSERVATION"
        if alias.resolve() == scan.path.resolve() or not place.is_symlink():
            return
        place.unlink()
        with subtable(scan.path, scan.table, "OBSERVATION") as table:
            table.copy(str(place), deep=True, valuecopy=True).close()
        with open_table(place, writable=True, lock="permanent") as own:
            own.putcol("TELESCOPE_NAME", [name] * own.nrows())

    def beam_offset_warning(self) -> str | None:
        """What BEAM_OFFSET means for a sky model, if anything."""
        return self.centre.warning or with_beam_offset(self.centre, self.receivers).warning

    def pointing_error(self) -> float:
        """The usual angle in radians between POINTING and the field; 0 if it is unknown."""
        return pointing_error(self._selection)

    def applied_beam(self, column: str) -> AppliedBeam | None:
        """The beam that a column has been corrected for, if any."""
        return applied_beam(self._selection.scan, column)

    def polarisation_frame(self, column: str) -> str | None:
        """'sky' or 'feed' if --parallactic-angle put a column in that frame."""
        scan = self._selection.scan
        with reading(scan.path, f"column {column}"):
            keywords = scan.table.getcolkeywords(column) if column in scan.table.colnames() else {}
        return str(keywords[POLARISATION_FRAME]) if POLARISATION_FRAME in keywords else None

    def weight_warnings(self) -> list[str]:
        """Whether the default weights seem to describe another column than the one read."""
        return weights.mismatch(self._selection) if self._default_weights else []
