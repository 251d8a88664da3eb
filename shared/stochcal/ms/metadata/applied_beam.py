"""The keywords with which DP3 records that a station beam was divided out of a column."""

from typing import Literal, NamedTuple

import numpy as np

from stochcal.errors import MeasurementSetError
from stochcal.ms.metadata import frames
from stochcal.ms.tables.opening import reading
from stochcal.ms.tables.scan import Scan

Mode = Literal["full", "array-factor", "element"]

_MODE, _DIRECTION = "LOFAR_APPLIED_BEAM_MODE", "LOFAR_APPLIED_BEAM_DIR"
_MODES: dict[str, Mode] = {
    "full": "full",
    "default": "full",
    "arrayfactor": "array-factor",
    "element": "element",
}
_UNITS = {"rad": 1.0, "deg": np.pi / 180}


class AppliedBeam(NamedTuple):
    """The part of the beam that a column was corrected for, towards a J2000 direction (rad)."""

    mode: Mode
    ra: float
    dec: float


def applied_beam(scan: Scan, column: str) -> AppliedBeam | None:
    """What a column's keywords say; None if it was not corrected, or does not exist."""
    with reading(scan.path, f"column {column}"):
        keywords = scan.table.getcolkeywords(column) if column in scan.table.colnames() else {}
    stated = str(keywords.get(_MODE, "None"))
    if (spelling := stated.lower().replace("_", "")) in ("none", ""):
        return None
    try:
        record = keywords[_DIRECTION]
        ra, dec = (float(record[m]["value"]) * _UNITS[record[m]["unit"]] for m in ("m0", "m1"))
        frame = str(record["refer"]).upper()
        if frame in frames.FIXED and frames.is_direction((ra, dec)):
            return AppliedBeam(_MODES[spelling], *frames.to_j2000((ra, dec), frame))
    except (KeyError, TypeError, ValueError):
        pass
    raise MeasurementSetError(
        f"{scan.path}: {_MODE} of {column} says that a beam ({stated}) was already applied, but it "
        f"needs to be Full, ArrayFactor or Element, with a fixed direction in {_DIRECTION}. Set "
        "both with DP3's setbeam step, or use apparent fluxes and no --beam."
    )
