"""Keeping a multi-MS open: casacore refuses one whose parts do not all have the same columns.

The caller holds `CASACORE`.
"""

import logging
import os
import re
import struct
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, lru_cache
from pathlib import Path

from stochcal.ms import marks
from stochcal.ms.tables.opening import Table, open_main, open_table, repair_files, table_type
from stochcal.ms.tables.storage import Storage
from stochcal.ms.writing import new_column
from stochcal.ms.writing.new_column import NewColumn
from stochcal.ms.writing.part import Part

log = logging.getLogger(__name__)

_CONCAT = b"ConcatTable"


def listed_parts(path: Path) -> list[Path]:
    """The tables that a multi-MS names, whether or not it opens; none for any other folder.

    After the table's type, table.dat has that name again, a version, a count and the paths.
    """
    if table_type(path) != "ConcatTable":
        return []
    found = []
    with suppress(OSError, ValueError, struct.error):
        content = (path / "table.dat").read_bytes()
        at = content.index(_CONCAT, content.index(_CONCAT) + 1) + len(_CONCAT) + 4
        (count,), at = struct.unpack_from(">I", content, at), at + 4
        for _ in range(count):
            (length,) = struct.unpack_from(">I", content, at)
            name, at = os.fsdecode(content[at + 4 : at + 4 + length]), at + 4 + length
            # casacore writes ././ for the table's own folder, and ./ for the one around it.
            found.append(((path if name.startswith("././") else path.parent) / name).resolve())
    return found


def open_set(path: Path, *, writable: bool, locking: bool, timeout: float) -> Table:
    """`open_main`, which also repairs a multi-MS. Call this without `CASACORE`, as it may wait."""
    with suppress(OSError):  # Once casacore has read a blank table.info, it writes that back.
        for member in _own_parts(path):
            repair_files(member)
    return open_main(path, writable=writable, locking=locking, timeout=timeout, even_out=_repair)


def open_part(path: Path) -> Part:
    """Open a plain table for writing. casacore raises RuntimeError if another process has it."""
    repair_files(path)
    storage = Storage(path)
    try:
        return Part(path, open_table(path, writable=True, lock="permanent"), storage)
    except BaseException:
        storage.close(None)
        raise


@contextmanager
def siblings_of(parts: Sequence[Part]) -> Iterator[list[Part]]:
    """Open the other parts of each multi-MS that is around or beside one of `parts`.

    Only those under the same folder as that part are touched.
    """
    own, others = {part.path for part in parts}, dict[Path, tuple[Path, bool]]()
    for path in own:
        for whole, members in _multis_near(path):
            for other in members if path in members else ():
                if other not in own:
                    others[other] = whole, other.is_relative_to(path.parent)
    with ExitStack() as stack:
        opened = []
        for other, (whole, near) in others.items():
            with suppress(RuntimeError, OSError):
                if near and _is_ordinary(other):
                    opened.append(open_part(other))
                    stack.callback(opened[-1].close)
                    continue
            if other.exists():
                _warn_uneven(whole)
        yield opened


def placeholder(column: NewColumn) -> NewColumn:
    """The same column for a part that the run does not write."""
    keywords = {k: v for k, v in column.keywords.items() if k not in (marks.OWNER, marks.BOOT)}
    if not weight_sources(column.name):
        keywords[marks.PLACEHOLDER] = True
    return NewColumn(column.name, column.kind, column.fill, keywords)


def weight_sources(name: str) -> tuple[str, ...]:
    """The columns whose cells stand for those of a standard weight column or its saved copy."""
    standard = name.removeprefix(marks.SAVED)
    if not re.fullmatch(r"(WEIGHT|SIGMA)(_SPECTRUM)?", standard):
        return ()
    return tuple(dict.fromkeys([standard, standard.removesuffix("_SPECTRUM")]))


def even_out(parts: Sequence[Part]) -> bool:
    """Give each part the columns that stochcal added to others only. True if there were any."""
    wanted: dict[str, NewColumn] = {}
    names = [set(part.table.colnames()) for part in parts]
    for part, own in zip(parts, names, strict=True):
        for name in sorted(own - set.intersection(*names)):
            about = part.table.getcoldesc(name)
            if about["comment"] == new_column.COMMENT or re.search(r"_REPLACED(_\d+)?$", name):
                kinds = [k for k, types in new_column.TYPES.items() if about["valueType"] in types]
                per_row = about.get("ndim") == 1 and len(kinds) > 1
                kind = kinds[-1] if name.endswith(marks.CHECKSUM) else kinds[per_row]
                wanted[name] = NewColumn(name, kind, weight_sources(name), part.keywords(name))
    new_column.add(
        (part, placeholder(column))
        for part, own in zip(parts, names, strict=True)
        for name, column in wanted.items()
        if name not in own
    )
    return bool(wanted)


def _repair(path: Path) -> bool:
    """Even out the parts of a multi-MS, if they are in or beside it and are not locked."""
    with suppress(OSError, RuntimeError), ExitStack() as stack:
        parts = []
        for member in _own_parts(path):
            parts.append(open_part(member))
            stack.callback(parts[-1].close)
        changed = bool(parts) and even_out(parts)
        stack.close()
        return changed
    return False


def _own_parts(path: Path) -> list[Path]:
    """The parts of a multi-MS if all are ordinary tables in or beside it, and otherwise none."""
    members, around = listed_parts(path.resolve()), path.resolve().parent
    near = all(member.is_relative_to(around) and _is_ordinary(member) for member in members)
    return list(dict.fromkeys(members)) if near else []


def _is_ordinary(path: Path) -> bool:
    """Whether a table is plain, and has no link through which another file could be changed."""
    plain = table_type(path) == "PlainTable"
    return plain and all(entry.is_dir() or not entry.is_symlink() for entry in path.iterdir())


def _multis_near(path: Path) -> Iterator[tuple[Path, list[Path]]]:
    """Each multi-MS in a table's folder or the two above, with its parts. CASA's is among them."""
    for folder in path.parents[:3]:
        with suppress(OSError):
            for whole in _multis_in(folder, folder.stat().st_mtime_ns):
                yield whole, listed_parts(whole)


@lru_cache(maxsize=16)
def _multis_in(folder: Path, _modified_ns: int) -> list[Path]:
    return [entry for entry in folder.iterdir() if table_type(entry) == "ConcatTable"]


@cache
def _warn_uneven(whole: Path) -> None:
    log.warning(
        "Some parts of %s are locked, read-only or elsewhere, so they get no new columns, and it "
        "will not open until they do. Write the same output to them, or run "
        "`stochcal inspect %s` once they are free.",
        whole,
        whole,
    )
