"""Opening casacore tables, and saying why one does not open.

Here and in the other internal modules, the caller holds `CASACORE`.
"""

import errno
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any, TypeAlias

from stochcal.errors import MeasurementSetError
from stochcal.ms.locks import CASACORE
from stochcal.ms.tables import journal

Table: TypeAlias = Any

_ROW_COLUMNS = ("TIME", "ANTENNA1", "ANTENNA2", "DATA_DESC_ID", "FIELD_ID", "UVW")
_ROW_COUNT_AT = 21  # bytes into table.dat: after a mark, a length, "Table" and a version
_POLL_SECONDS = 0.05
_UNEVEN = "must have same description"


def open_table(path: Path, *, writable: bool = False, lock: str = "usernoread") -> Table:
    """Open any table; casacore's failures come as RuntimeError."""
    from casacore.tables import table

    # casacore expands $NAME in paths, and would open some other table.
    if any(os.environ.get(name) for name in re.findall(r"\$\{?(\w+)", str(path))):
        raise MeasurementSetError(
            f"{path}: casacore takes the '$' in this path for an environment variable. "
            "Rename the folder."
        )
    return table(str(path), readonly=not writable, lockoptions=lock, ack=False)


def open_main(
    path: Path,
    *,
    writable: bool,
    locking: bool,
    timeout: float,
    even_out: Callable[[Path], bool] = lambda _: False,
) -> Table:
    """Open a main table and keep its read or write lock until it is closed.

    The lock is casacore's permanent kind: the others are dropped whenever any handle to the
    table goes away, a row selection included. Call this without `CASACORE`, as it may wait.
    `even_out` may repair a multi-MS whose parts have different columns, and says if it did.
    """
    _require_folder(path)
    with suppress(OSError):  # Neither keeps a reader from its work.
        repair_files(path)
    if writable and journal.is_pending(path):
        # Repair as a reader: a writer would store again what it read before the repair.
        table = open_main(path, writable=False, locking=locking, timeout=timeout, even_out=even_out)
        with CASACORE:
            table.close()
    deadline = time.monotonic() + timeout
    lock = "permanent" if locking or writable else "usernoread"
    while True:
        with CASACORE, nullcontext() if locking else _asking_for_no_locks():
            try:
                table = open_table(path.resolve(), writable=writable, lock=lock)
            except RuntimeError as error:
                if not re.search(r"lock on table .* could not be acquired", str(error), re.S):
                    if _repair(path, unreadable=True) or (_UNEVEN in str(error) and even_out(path)):
                        continue
                    raise MeasurementSetError(_explain(path, str(error))) from None
            else:
                if writable:
                    with suppress(OSError):
                        journal.discard(path)
                else:
                    _repair(path, unreadable=False)
                return _require_rows(path, table)
        if time.monotonic() >= deadline:
            if not locking:
                raise MeasurementSetError(
                    f"{path} is locked by another process. Locks cannot be turned off for writing "
                    "once a process has used them: restart this one with locking off throughout."
                )
            raise MeasurementSetError(
                f"{path} is locked by another process (waited {timeout:g} s). Close the program "
                "that has it open, or raise --lock-timeout. If this file system has no working "
                "locks and nothing else uses the set, give --no-locking."
            )
        time.sleep(_POLL_SECONDS)


def repair_files(path: Path) -> None:
    """Put back the small files that a killed writer may have been replacing."""
    journal.restore_info(path)
    journal.restore_subtable(path / "HISTORY")


def table_type(path: Path) -> str | None:
    """PlainTable, RefTable or ConcatTable, from the start of table.dat; None for no table."""
    with suppress(OSError):
        if (path / "table.dat").is_file():
            with (path / "table.dat").open("rb") as file:
                found = re.search(rb"(Plain|Ref|Concat)Table", file.read(64))
            return found[0].decode() if found else None
    return None


def renew_row_count(path: Path, table: Table) -> None:
    """Write the number of rows into table.dat, if it has another.

    A program that only adds rows, as dask-ms does, leaves their number in table.lock alone. It is
    four bytes here in version 2 of the file, and eight in version 3.
    """
    with (path / "table.dat").open("r+b") as file:
        if width := {2: 4, 3: 8}.get(int.from_bytes(file.read(_ROW_COUNT_AT)[-4:])):
            count = table.nrows().to_bytes(width)
            if file.read(width) != count:
                os.pwrite(file.fileno(), count, _ROW_COUNT_AT)


def out_of_files(path: Path, error: object) -> str | None:
    """What to say of an error if it is that the process may open no more files."""
    if os.strerror(errno.EMFILE) not in str(error):
        return None
    return (
        f"{path}: this process has as many files open as it may. Raise the hard limit "
        "(ulimit -Hn), or give fewer sets."
    )


def is_locked(table: Table) -> bool:
    """False if casacore's locks are turned off, which it reports as an unknown option."""
    return bool(table.lockoptions()["option"] != "unknown")


def require_writable(path: Path) -> None:
    """Refuse a table that this process may not change."""
    _require_folder(path)
    if not all(os.access(file, os.W_OK) for file in (path, *path.glob("table.[df]*"))):
        raise MeasurementSetError(
            f"{path} is read-only, so no column can be written. Work on a copy, or give "
            "--solutions-only to calibrate without writing to it."
        )


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Hold `CASACORE`, and turn casacore's failures into an error that names `what`."""
    with CASACORE:
        try:
            yield
        except RuntimeError as error:
            raise MeasurementSetError(
                out_of_files(path, error)
                or f"{path}: cannot read {what}; the set is incomplete or damaged. "
                f"casacore says: {error}"
            ) from None


@contextmanager
def subtable(path: Path, main: Table, name: str) -> Iterator[Table]:
    """Open one subtable, and no other: real sets name subtables that they do not have."""
    with reading(path, f"the {name} table"):
        place = path.resolve() / name
        if not (place / "table.dat").exists() and name in main.keywordnames():
            with suppress(RuntimeError):
                place = Path(str(main.getkeyword(name)).removeprefix("Table: "))
        if not (place / "table.dat").exists():
            raise MeasurementSetError(f"{path} has no {name} table. Copy or unpack the set again.")
        table = open_table(place)
        try:
            yield table
        finally:
            table.close()


def parts_of(path: Path, table: Table) -> list[Path]:
    """The tables that hold the rows of a reference table or multi-MS; none for a plain table."""
    parts = [Path(name) for name in table.partnames(True)]
    return [] if [part.resolve() for part in parts] == [path.resolve()] else parts


def managers(table: Table) -> dict[str, dict[str, Any]]:
    """The description of each column's storage manager."""
    return {name: info for info in table.getdminfo().values() for name in info["COLUMNS"]}


def keep_buckets(table: Table, size: int) -> None:
    """Have each standard storage manager cache `size` bytes while the table is open.

    It keeps some rows of all its columns in a bucket, and by default only two buckets in memory,
    so that every column costs a read of them all.
    """
    for info in table.getdminfo().values():
        if info["TYPE"] == "StandardStMan":
            buckets = size // max(1, info["SPEC"].get("BUCKETSIZE", size))
            if buckets > info["SPEC"].get("MaxCacheSize", buckets):
                table.setdmprop(info["COLUMNS"][0], {"MaxCacheSize": buckets})


def manager_files(path: Path, manager: dict[str, Any]) -> list[Path]:
    """The files of one storage manager."""
    stem = f"table.f{manager['SEQNR']}"
    return sorted(
        file for file in path.glob(f"{stem}*") if not file.name[len(stem) :][:1].isdigit()
    )


@contextmanager
def _asking_for_no_locks() -> Iterator[None]:
    """Offer casacore the setting that turns locks off. It reads its settings once in a process."""
    import tempfile

    import casacore

    given = os.environ.get("CASARCFILES")
    usual = given or f"~/.casarc:~/.casa/rc:~/.aipsrc:{Path(casacore.__file__).parent}/.aipsrc"
    with tempfile.NamedTemporaryFile("w", prefix="stochcal-casarc-") as settings:
        print("table.nolocking: true", file=settings, flush=True)
        os.environ["CASARCFILES"] = f"{settings.name}:{usual}"
        try:
            yield
        finally:
            if given is None:
                del os.environ["CASARCFILES"]
            else:
                os.environ["CASARCFILES"] = given


def _repair(path: Path, *, unreadable: bool) -> bool:
    try:
        return journal.restore(path, unreadable=unreadable)
    except OSError as error:
        raise MeasurementSetError(
            f"{path} was left half-changed by a run that was killed, and cannot be repaired: "
            f"{error}. Run again with permission to write to it."
        ) from None


def _require_folder(path: Path) -> None:
    try:
        if not path.exists():
            raise MeasurementSetError(f"{path} does not exist. Give the path of a Measurement Set.")
        if not path.is_dir():
            raise MeasurementSetError(
                f"{path} is a file, but a Measurement Set is a folder. Unpack an archive, or "
                "convert UVFITS and other formats, first."
            )
        if not (path / "table.dat").is_file():
            inside = sorted(found.parent.name for found in path.glob("*/table.dat"))
            hint = f" Tables inside it: {', '.join(inside[:8])}." if inside else ""
            raise MeasurementSetError(
                f"{path} is not a Measurement Set: it has no table.dat.{hint}"
            )
    except OSError as error:
        raise MeasurementSetError(f"{path} cannot be read: {error.strerror}.") from None


def _require_rows(path: Path, table: Table) -> Table:
    missing = [name for name in _ROW_COLUMNS if name not in table.colnames()]
    if not missing and table.nrows():
        return table
    table.close()
    if missing:
        raise MeasurementSetError(
            f"{path} is a table but not a Measurement Set: it lacks {', '.join(missing)}."
        )
    raise MeasurementSetError(f"{path} has no rows. Check the selection that made it.")


def _explain(path: Path, message: str) -> str:
    if unknown := re.search(r"(?:Data Manager class|Shared library) (\S+) (?:is )?not", message):
        return (
            f"{path} is stored with {unknown[1]}, a storage manager that python-casacore lacks. "
            "Convert it with the observatory's software; for raw LOFAR data: "
            "DP3 msin=RAW.MS msout=COPY.MS steps=[]"
        )
    if _UNEVEN in message:
        return (
            f"{path} is a multi-MS whose parts do not all have the same columns. If a run on some "
            "of them is under way, wait for it. Otherwise give the parts themselves."
        )
    damaged = f"{path} cannot be opened; it may be incomplete or damaged. casacore says: {message}"
    return out_of_files(path, message) or damaged
