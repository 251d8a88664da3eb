"""Directions as casacore stores them, and their conversion to J2000."""

from typing import Any, NamedTuple

import numpy as np

from stochcal.ms.locks import CASACORE
from stochcal.ms.tables.opening import Table
from stochcal.util.earth import axes_at

# casacore's direction codes, for a per-row frame column that does not bring its own.
_SKY_CODES = """J2000 JMEAN JTRUE APP B1950 B1950_VLA BMEAN BTRUE GALACTIC HADEC AZEL AZELSW AZELGEO
    AZELSWGEO JNAT ECLIPTIC MECLIPTIC TECLIPTIC SUPERGAL ITRF TOPO ICRS"""
_BODY_CODES = "MERCURY VENUS MARS JUPITER SATURN URANUS NEPTUNE PLUTO SUN MOON COMET"
_CODES = dict(enumerate(_SKY_CODES.split())) | dict(enumerate(_BODY_CODES.split(), 32))
_STEP = 1e-6  # rad, over which the direction of a frame's north is measured

AS_J2000 = ("J2000", "ICRS")
"""Frames that are taken as the same: they are 0.02 arcsec apart."""
FIXED = (*AS_J2000, "B1950", "B1950_VLA", "GALACTIC", "SUPERGAL", "ECLIPTIC")
"""Frames whose relation to J2000 does not depend on time or place."""
OF_DATE = ("JMEAN", "JTRUE", "JNAT", "APP", "TOPO", "BMEAN", "BTRUE")
"""Equatorial frames that drift from J2000 by under a degree in decades."""


class StoredDirection(NamedTuple):
    """A cell of a column of directions."""

    angles: tuple[float, float]  # rad, in `frame`
    frame: str
    polynomial: bool  # it has terms that change with time


def read_direction(table: Table, column: str, row: int) -> StoredDirection:
    """Read a direction with its unit and frame. The caller holds `CASACORE`."""
    terms = np.array(table.getcell(column, row), np.float64).reshape(-1)
    terms = np.append(terms, [np.nan] * (2 - len(terms)))
    keywords = table.getcolkeywords(column)
    if set(keywords.get("QuantumUnits", ())) == {"deg"}:
        terms = np.radians(terms)
    measure = keywords.get("MEASINFO", {})
    frame = measure.get("Ref", "J2000")
    if "VarRefCol" in measure:
        frame = table.getcell(measure["VarRefCol"], row)
        if not isinstance(frame, str):
            codes, names = measure.get("TabRefCodes", ()), measure.get("TabRefTypes", ())
            frame = (_CODES | dict(zip(codes, names, strict=False))).get(frame, f"code {frame}")
    angles = float(terms[0]), float(terms[1])
    return StoredDirection(angles, str(frame).upper(), bool(terms[2:].any()))


def is_direction(angles: tuple[float, float]) -> bool:
    """Whether two numbers can be a longitude and a latitude in radians."""
    return bool(np.isfinite(angles[0]) and abs(angles[1]) <= np.pi / 2 + 1e-6)


def to_j2000(angles: tuple[float, float], frame: str) -> tuple[float, float]:
    """A direction in a `FIXED` frame as right ascension and declination; all in radians."""
    if frame in AS_J2000:
        return angles[0], min(max(angles[1], -np.pi / 2), np.pi / 2)
    return _convert(angles, frame, "J2000")


def north_angle(direction: tuple[float, float], frame: str) -> float:
    """The position angle, north through east, of a `FIXED` frame's north at a J2000 direction."""
    if frame in AS_J2000:
        return 0.0
    own = _convert(direction, "J2000", frame)
    _, north, outward = axes_at(*own)
    x, y, z = outward + _STEP * north
    beside = to_j2000((float(np.arctan2(y, x)), float(np.arctan2(z, np.hypot(x, y)))), frame)
    step = axes_at(*direction) @ (axes_at(*beside)[2] - axes_at(*to_j2000(own, frame))[2])
    return float(np.arctan2(step[0], step[1]))


def _convert(angles: tuple[float, float], frame: str, target: str) -> tuple[float, float]:
    from casacore.measures import measures

    given: dict[str, Any] = {"type": "direction", "refer": frame}
    given |= {f"m{k}": {"value": angle, "unit": "rad"} for k, angle in enumerate(angles)}
    with CASACORE:
        found = measures().measure(given, target)
    return float(found["m0"]["value"]), float(found["m1"]["value"])
