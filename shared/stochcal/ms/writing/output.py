"""Taking a column for a run's output, and giving it up. The caller holds `CASACORE`.

A column that can hold the output is written in place. Any other is replaced by one that starts as
its copy. Either way, the rows that the run does not write keep their values.
"""

import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from stochcal.errors import MeasurementSetError, SettingsError
from stochcal.ms import marks
from stochcal.ms.tables.cells import fitting_cells
from stochcal.ms.tables.opening import Table, managers
from stochcal.ms.writing import multi, new_column
from stochcal.ms.writing.new_column import DRAFT, TYPES, Kind, NewColumn
from stochcal.ms.writing.part import Part
from stochcal.ms.writing.parts import Parts

log = logging.getLogger(__name__)

# Standard columns that are never an output, present or not, and those that hold what to undo.
_STRUCTURAL = re.compile(
    r"FLOAT_DATA|LAG_DATA|VIDEO_POINT|FLAG(_ROW|_CATEGORY)?|(WEIGHT|SIGMA)(_SPECTRUM)?|UVW2?"
    r"|TIME(_CENTROID|_EXTRA_PREC)?|INTERVAL|EXPOSURE|(ANTENNA|FEED)[123]|SCAN_NUMBER"
    r"|(ARRAY|DATA_DESC|FIELD|OBSERVATION|PROCESSOR|STATE|PHASE|PULSAR_GATE)_ID|PULSAR_BIN"
    rf"|({marks.SAVED}|{marks.FLAGGED}|{marks.SEAL}).*|.*{marks.CHECKSUM}|{DRAFT}"
)
# Keywords that say what was done to a column's values, and so must not outlive them.
_OF_THE_VALUES = ("STOCHCAL_", "LOFAR_APPLIED_BEAM")


def owner_of(table: Table, column: str) -> str | None:
    """The run that has not finished writing a column, if any."""
    if column in table.colnames() and marks.OWNER in table.colkeywordnames(column):
        return str(table.getcolkeyword(column, marks.OWNER))
    return None


def is_intact(parts: Parts, column: str, owner: str | None) -> bool:
    """Whether a column is `owner`'s, and surely holds all that was flushed to it.

    Cells are not forced to disk, so they are only as safe as the kernel that was handed them.
    """
    found = [part.keywords(column) for part in parts.all]
    wanted = (owner, marks.boot_id())
    return all((own.get(marks.OWNER), own.get(marks.BOOT)) == wanted for own in found)


def is_unused(part: Part, column: str) -> bool:
    """Whether a column is a placeholder that still holds only zeros, or a copy of its source."""
    if marks.PLACEHOLDER not in (keywords := part.keywords(column)):
        return False
    source = str(keywords.get(marks.MADE_FROM, "DATA")).rpartition(",")[2]
    for rows, cell in part.runs():
        values = fitting_cells(part.table, column, rows, cell, np.complex64)
        if values.any():
            copied = fitting_cells(part.table, source, rows, cell, np.complex64)
            if not np.array_equal(values, copied, equal_nan=True):
                return False
    return True


def release(parts: Parts, column: str) -> None:
    """Remove the marks of an unfinished column."""
    for part in parts.all:
        if found := {marks.OWNER, marks.BOOT}.intersection(part.keywords(column)):
            for keyword in found:
                part.table.removecolkeyword(column, keyword)
            part.commit()


def check(
    parts: Parts,
    column: str,
    *,
    overwrite: bool,
    owner: str | None,
    inputs: Sequence[str],
    kind: Kind | None,
) -> None:
    """Refuse an output column that cannot or must not be written. Changes nothing."""
    path, other = parts.path, "Choose another name with --output-column."
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]{0,127}", column):
        raise SettingsError(
            f"{column!r} cannot name a column: use up to 128 letters, digits and underscores, "
            "and no digit first."
        )
    if column in inputs:
        raise SettingsError(f"{path}: {column} is an input, which is never overwritten. {other}")
    if _STRUCTURAL.fullmatch(column):
        raise SettingsError(f"{path}: {column} is a standard column, never overwritten. {other}")
    parts.require_writable()
    allowed = TYPES[kind] if kind else TYPES["visibility"] + TYPES["weight"]
    for part in parts.all:
        table = part.table
        if column not in table.colnames():
            continue
        if table.isscalarcol(column) or table.coldatatype(column) not in allowed:
            raise SettingsError(f"{path}: column {column} holds something else. {other}")
        if (not overwrite or column == "DATA") and is_unused(part, column):
            continue
        unfinished = owner_of(table, column)
        if column == "DATA" and unfinished is None:
            raise SettingsError(
                f"{path}: DATA is the observation, which is never overwritten. {other}"
            )
        if not overwrite and (owner is None or unfinished != owner):
            origin = ", left unfinished by a run with other settings or inputs" * bool(unfinished)
            raise MeasurementSetError(
                f"{path} already has a column {column}{origin}. Give --overwrite to write to it, "
                "which keeps the rows of other fields, or choose another name with --output-column."
            )


def inherited_keywords(part: Part, source: str | None) -> dict[str, Any]:
    """The keywords for a column that is made from `source`."""
    if source is None:
        return {}
    found = part.keywords(source)
    earlier = [found.get(marks.MADE_FROM), source * (source in part.table.colnames())]
    # Those with an underscore in front belong to the storage engine of `source`.
    keywords = {name: own for name, own in found.items() if not name.startswith(("STOCHCAL_", "_"))}
    if lineage := ",".join(name for name in earlier if name and name != "DATA"):
        keywords[marks.MADE_FROM] = lineage
    return keywords


def provide(parts: Parts, columns: Sequence[NewColumn], *, partly: bool) -> None:
    """Have columns that can be written, with these keywords.

    `partly` says that some rows will not be written, so that they need their old values.
    """
    with parts.changing_columns([column.name for column in columns]) as siblings:
        for part in (*parts.all, *siblings):
            if DRAFT in part.table.colnames():
                part.remove([DRAFT])
        old = [(part, column) for part in parts.all for column in columns if _has(part, column)]
        own = columns if partly else [replace(column, fill=()) for column in columns]
        work = [(part, column) for part in parts.all for column in own]
        work += [(part, multi.placeholder(column)) for part in siblings for column in columns]
        if any(not _has(part, column) for part in siblings for column in columns):
            _explain_placeholders()
        new_column.add([(part, column) for part, column in work if not _has(part, column)])
        for part, column in old:
            unused = is_unused(part, column.name)
            if not (unused and partly and column.fill) and new_column.is_reusable(part, column):
                _set_keywords(part, column)
                continue
            kept = {k: v for k, v in part.keywords(column.name).items() if _outlives(k)}
            fill = ((column.name,) * (not unused) + column.fill) * partly
            new = replace(column, fill=fill, keywords=kept | dict(column.keywords))
            if aside := new_column.substitute(part, new):
                _explain_renaming(column.name, aside)


def shares_files(parts: Parts, column: NewColumn) -> bool:
    """Whether writing a column will change files that hold other columns too."""
    return any(
        _has(part, column)
        and len(managers(part.table)[column.name]["COLUMNS"]) > 1
        and new_column.is_reusable(part, column)
        for part in parts.all
    )


@cache
def _explain_placeholders() -> None:
    log.info(
        "A multi-MS opens only if all its parts have the same columns, so its other parts get the "
        "new ones too. They hold a copy of the data, or zeros, until you write to those parts."
    )


@cache
def _explain_renaming(old: str, new: str) -> None:
    log.info(
        "The old %s cannot be written in place, and shares its files with other columns, so it "
        "was renamed to %s rather than removed.",
        old,
        new,
    )


def _has(part: Part, column: NewColumn) -> bool:
    return column.name in part.table.colnames()


def _outlives(keyword: str) -> bool:
    return not keyword.startswith((*_OF_THE_VALUES, "_"))


def _set_keywords(part: Part, column: NewColumn) -> None:
    for keyword in part.keywords(column.name):
        if keyword.startswith(_OF_THE_VALUES):
            part.table.removecolkeyword(column.name, keyword)
    part.table.putcolkeywords(column.name, dict(column.keywords))
    part.commit()
