"""Fields and antennas, from their subtables."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stochcal.arrays import F64, Bool
from stochcal.errors import MeasurementSetError
from stochcal.ms.metadata.frames import read_direction
from stochcal.ms.metadata.spectral import require_row
from stochcal.ms.tables.opening import Table, subtable


@dataclass(frozen=True)
class Field:
    """One row of the FIELD table."""

    id: int
    name: str
    direction: tuple[float, float]
    """Phase centre in `frame`, radians."""
    frame: str
    motion: str | None
    """What makes the phase centre move within its frame, if anything."""
    shift: tuple[float, float]
    """WSCLEAN_DL and WSCLEAN_DM."""

    def __str__(self) -> str:
        return f"{self.id} ({self.name or 'unnamed'})"


def read_fields(path: Path, main: Table, ids: list[int]) -> list[Field]:
    """Look FIELD_IDs up."""
    with subtable(path, main, "FIELD") as table:
        for row in ids:
            require_row(path, table, "FIELD", row)
        names = read_texts(table, "NAME")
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


def read_antennas(path: Path, main: Table) -> tuple[list[str], F64, Bool]:
    """Unique names, (antenna, 3) ITRF positions in metres, and which names were made up.

    Names depend on the ANTENNA table alone, so sets that share it agree on them.
    """
    with subtable(path, main, "ANTENNA") as table:
        require_row(path, table, "ANTENNA", 0)
        given, pads = read_texts(table, "NAME"), read_texts(table, "STATION")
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


def read_texts(table: Table, column: str) -> list[str]:
    """A column's strings without padding; empty ones if there is no such column."""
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
    angles, frame, polynomial = read_direction(table, "PHASE_DIR", row)
    motion = "a polynomial in PHASE_DIR" if polynomial else None
    # Some writers leave the id at 0, so it counts only if the ephemeris is there.
    if "EPHEMERIS_ID" in table.colnames() and any(
        Path(table.name()).glob(f"EPHEM{table.getcell('EPHEMERIS_ID', row)}_*")
    ):
        motion = "an ephemeris"
    shift = _keyword(table, "WSCLEAN_DL"), _keyword(table, "WSCLEAN_DM")
    return Field(row, name, angles, frame, motion, shift)


def _keyword(table: Table, name: str) -> float:
    value = table.getkeyword(name) if name in table.keywordnames() else 0.0
    return float(value) if isinstance(value, int | float) else np.nan
