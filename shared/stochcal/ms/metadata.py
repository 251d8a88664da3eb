"""Fields and antennas, from their subtables."""

from collections import Counter
from dataclasses import dataclass
from math import isfinite, pi
from pathlib import Path

import numpy as np

from stochcal.arrays import F64, Bool
from stochcal.errors import MeasurementSetError
from stochcal.ms.spectral import require_row
from stochcal.ms.tables import Table, subtable

# casacore's direction codes, for a per-row frame column that does not bring its own.
_FRAMES = {0: "J2000", 3: "APP", 4: "B1950", 8: "GALACTIC", 9: "HADEC", 10: "AZEL", 21: "ICRS"}


@dataclass(frozen=True)
class Field:
    """One row of the FIELD table."""

    id: int
    name: str
    direction: tuple[float, float]
    """Phase centre in `frame`, radians."""
    frame: str
    moving: bool

    def __str__(self) -> str:
        return f"{self.id} ({self.name or 'unnamed'})"


def read_fields(path: Path, main: Table, ids: list[int]) -> list[Field]:
    """Look FIELD_IDs up."""
    with subtable(path, main, "FIELD") as table:
        for row in ids:
            require_row(path, table, "FIELD", row)
        names = _texts(table, "NAME")
        return [_field(table, row, names[row]) for row in ids]


def choose_field(path: Path, fields: list[Field], wanted: str | None) -> Field:
    """The field to solve, by id or else by name."""
    listed = ", ".join(map(str, fields[:40])) + (", ..." if len(fields) > 40 else "")
    if wanted is None:
        if len(fields) > 1:
            raise MeasurementSetError(
                f"{path} holds {len(fields)} fields, which cannot be solved as one: {listed}. "
                "Choose one by id or name with --field."
            )
        return fields[0]
    text = wanted.strip()
    matches = (
        [field for field in fields if str(field.id) == text]
        or [field for field in fields if field.name == text]
        or [field for field in fields if field.name.casefold() == text.casefold()]
    )
    if not matches:
        raise MeasurementSetError(f"{path} has no rows of field {wanted!r}. Its fields: {listed}.")
    if len(matches) > 1:
        raise MeasurementSetError(
            f"{path} has several fields named {wanted!r}: {', '.join(map(str, matches))}. "
            "Give --field an id."
        )
    return matches[0]


def phase_centre(path: Path, field: Field) -> tuple[float, float]:
    """Right ascension and declination, J2000 radians. ICRS, 0.02 arcsec away, counts as J2000."""
    remedy = "Shift it to a fixed J2000 position first, as with CASA's phaseshift or chgcentre."
    ra, dec = field.direction
    if field.moving:
        raise MeasurementSetError(f"{path}: the phase centre of field {field} moves. {remedy}")
    if field.frame not in ("J2000", "ICRS"):
        raise MeasurementSetError(
            f"{path}: the phase centre of field {field} is in the {field.frame} frame, "
            f"not J2000 or ICRS. {remedy}"
        )
    if not isfinite(ra) or not abs(dec) <= pi / 2 + 1e-6:
        raise MeasurementSetError(
            f"{path}: PHASE_DIR of field {field} is ({ra}, {dec}), which is no direction in "
            "radians. Repair the FIELD table."
        )
    return ra, min(max(dec, -pi / 2), pi / 2)


def read_antennas(path: Path, main: Table) -> tuple[list[str], F64, Bool]:
    """Unique names, (antenna, 3) ITRF positions in metres, and which names were made up.

    Names depend on the ANTENNA table alone, so sets that share it agree on them.
    """
    with subtable(path, main, "ANTENNA") as table:
        require_row(path, table, "ANTENNA", 0)
        given, pads = _texts(table, "NAME"), _texts(table, "STATION")
        positions = np.array(table.getcol("POSITION"), np.float64).reshape(len(given), 3)
    names = [name or pads[row] or f"ANT{row}" for row, name in enumerate(given)]
    uses, pad_uses = Counter(names), Counter(zip(names, pads, strict=True))
    taken = {name for name in names if uses[name] == 1}
    for row, (name, pad) in enumerate(zip(tuple(names), pads, strict=True)):
        if uses[name] > 1:
            unique = f"{name}@{pad}" if pad and pad_uses[name, pad] == 1 else f"{name}#{row}"
            while unique in taken:
                unique += f"#{row}"
            taken.add(unique)
            names[row] = unique
    return names, positions, np.array(names) != np.array(given)


def _texts(table: Table, column: str) -> list[str]:
    if column not in table.colnames():
        return [""] * int(table.nrows())
    texts = []
    for row in range(table.nrows()):
        try:
            texts.append(str(table.getcell(column, row)))
        except UnicodeDecodeError as error:
            texts.append(error.object.decode("latin-1"))
    return [text.strip(" \t\r\n\0") for text in texts]


def _field(table: Table, row: int, name: str) -> Field:
    terms = np.array(table.getcell("PHASE_DIR", row), np.float64).reshape(-1)
    terms = np.append(terms, [np.nan] * (2 - len(terms)))
    keywords = table.getcolkeywords("PHASE_DIR")
    if set(keywords.get("QuantumUnits", ())) == {"deg"}:
        terms = np.radians(terms)
    measure = keywords.get("MEASINFO", {})
    frame = measure.get("Ref", "J2000")
    if "VarRefCol" in measure:
        frame = table.getcell(measure["VarRefCol"], row)
        if not isinstance(frame, str):
            known = zip(
                measure.get("TabRefCodes", ()), measure.get("TabRefTypes", ()), strict=False
            )
            frame = (_FRAMES | dict(known)).get(frame, f"code {frame}")
    moving = bool(terms[2:].any())
    if "EPHEMERIS_ID" in table.colnames():
        # Some writers leave the id at 0, so it counts only if the ephemeris is there.
        moving |= any(Path(table.name()).glob(f"EPHEM{table.getcell('EPHEMERIS_ID', row)}_*"))
    return Field(row, name, (float(terms[0]), float(terms[1])), str(frame).upper(), moving)
