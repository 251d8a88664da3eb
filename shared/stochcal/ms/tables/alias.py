"""A second name for a table: a temporary folder of links to its files.

casacore keeps its locks in table.lock, and rewrites a tiled column's header in place whenever a
cell changes. An alias has its own copies of those small files, so the table's are left alone.
"""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stochcal.ms.tables.opening import Table, open_table, renew_row_count, table_type
from stochcal.ms.tables.storage import abandon


def make_alias(path: Path) -> Path:
    """An alias of a plain table, which the caller removes."""
    entries = list(path.resolve().iterdir())
    headers = {entry.name.partition("_TSM")[0] for entry in entries if "_TSM" in entry.name}
    folder = Path(tempfile.mkdtemp(prefix="stochcal-alias-"))
    try:
        for entry in entries:
            if entry.name in {"table.dat", "table.info", *headers}:
                shutil.copyfile(entry, folder / entry.name)
            elif entry.name not in ("table.lock", "table.dat_tmp"):
                (folder / entry.name).symlink_to(entry)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    return folder


@contextmanager
def alias_of(path: Path) -> Iterator[Path]:
    """An alias for a library with a casacore of its own; for a multi-MS, that of its first part.

    A process loses its locks on a file as soon as it closes any descriptor of that file.
    """
    if table_type(path) in ("RefTable", "ConcatTable"):
        with open_table(path.resolve()) as table:
            path = Path(table.partnames(True)[0])
    if not (path / "table.dat").is_file():
        yield path
        return
    folder = make_alias(path)
    try:
        with open_table(path.resolve()) as table:
            renew_row_count(folder, table)
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


class OpenAlias:
    """An alias that is open for writing. The caller holds `CASACORE`, and the table's lock."""

    def __init__(self, path: Path) -> None:
        self.folder = make_alias(path)
        try:
            self.table: Table = open_table(self.folder, writable=True, lock="permanent")
        except BaseException:
            shutil.rmtree(self.folder, ignore_errors=True)
            raise

    def close(self) -> None:
        """Flush, and remove the folder."""
        try:
            self.table.close()
        except RuntimeError:
            abandon(self.table)
            raise
        finally:
            shutil.rmtree(self.folder, ignore_errors=True)
