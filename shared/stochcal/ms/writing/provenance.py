"""Telling whether a Measurement Set's inputs changed, and recording what was done to it.

The caller holds `CASACORE`.
"""

import hashlib
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from stochcal.ms.metadata.selection import Selection
from stochcal.ms.tables import journal
from stochcal.ms.tables.opening import manager_files, managers, open_table, reading
from stochcal.ms.writing.parts import Parts

_UNIX_EPOCH_MJD_SECONDS = 40587 * 86400.0


def fingerprint(selection: Selection, columns: Sequence[str], files: Iterable[Path]) -> str:
    """A digest of the layout, of sampled cells of `columns`, and of some files' size and time."""
    path, table = selection.scan.path, selection.scan.table
    digest = hashlib.sha256(selection.index.layout())
    digest.update(selection.slots.times.tobytes() + selection.positions.tobytes())
    digest.update(repr((selection.stations, selection.phase_centre, list(columns))).encode())
    with reading(path, f"columns {', '.join(columns)}"):
        for key, own in selection.descriptions.items():
            digest.update(own.freq_hz.tobytes() + own.width_hz.tobytes())
            digest.update(repr(own.correlations).encode())
            for column in ("ANTENNA1", "ANTENNA2", "UVW", *columns):
                for row in selection.index.samples(key, 8):
                    digest.update(np.asarray(table.getcell(column, row)).tobytes())
    for file in sorted(set(files)):
        status = file.stat()
        digest.update(repr((file.name, status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()


def files_of(parts: Parts, columns: Sequence[str], *, unshared: bool) -> list[Path]:
    """The files that hold some columns; if `unshared`, just those that hold no other."""
    if parts.paths and not unshared:
        return [file for path in parts.paths for file in path.glob("table.f*")]
    files = []
    for part in parts.all:
        stored = managers(part.table)
        for manager in (stored[name] for name in columns if name in stored):
            if not unshared or len(manager["COLUMNS"]) == 1:
                files += manager_files(part.path, manager)
    return files


def append_history(parts: Parts, message: str, parameters: Sequence[str]) -> bool:
    """Add a row to HISTORY, wholly or not at all; False if there is no such table."""
    places = [path / "HISTORY" for path in (parts.path, *parts.paths[:1])]
    place = next((place for place in places if (place / "table.dat").exists()), None)
    if place is None:
        return False
    cells = {
        "TIME": time.time() + _UNIX_EPOCH_MJD_SECONDS,
        "OBSERVATION_ID": 0,
        "MESSAGE": _storable(message),
        "PRIORITY": "NORMAL",
        "ORIGIN": "stochcal",
        "APPLICATION": "stochcal",
        "OBJECT_ID": 0,
        "APP_PARAMS": [_storable(text) for text in parameters] or [""],
        "CLI_COMMAND": [""],
    }
    with journal.replacing(place) as copy, parts.all[0].storage.room():
        table = open_table(copy, writable=True, lock="permanent")
        try:
            row = table.nrows()
            table.addrows(1)
            for column in cells.keys() & table.colnames():
                value = cells[column]
                # Old LOFAR sets allow just one string in these cells.
                if isinstance(value, list) and "shape" in table.getcoldesc(column):
                    length = int(np.prod(table.getcoldesc(column)["shape"]))
                    value = ["\n".join(value)] + [""] * (length - 1)
                table.putcell(column, row, value)
        finally:
            table.close()
    return True


def _storable(text: str) -> str:
    """Escape what UTF-8 cannot hold, such as the stray bytes of a file name."""
    return text.encode(errors="backslashreplace").decode()
