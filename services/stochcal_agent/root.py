"""The data root: finding Measurement Sets in it, and keeping every read and write inside it."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath

from stochcal.config import Settings
from stochcal.errors import MeasurementSetError, SettingsError
from stochcal.ms.dataset import MeasurementSet
from stochcal.ms.locks import CASACORE
from stochcal.ms.tables import opening as tables
from stochcal.ms.writing import multi
from stochcal.rpc.v1.agent_pb2 import FoundSet
from stochcal.visibilities.source import open_ms
from stochcal_agent.recognition import fault_of, is_link_to_set, is_set, is_table

_STAMPED = ("SPECTRAL_WINDOW", "FIELD", "OBSERVATION")


class DataRoot:
    """An MS's name is its real path relative to the root; under the root `/`, its real path."""

    def __init__(self, folder: Path) -> None:
        self._root = Path(os.path.realpath(folder))
        if not self._root.is_dir():
            raise SettingsError(f"--data-root is {folder}, which is not a folder.")

    def find(self, pattern: str) -> list[str]:
        """The names of the MSs that a path or a glob pattern means. A path is tried first.

        Whatever may be or hold such an MS but cannot be read is among them; see `describe`.
        """
        path = self._real_path(pattern)
        if is_set(path):
            return [self._name(path)]
        parts = PurePosixPath(pattern).parts
        fixed = next((n for n, part in enumerate(parts) if set(part) & set("*?[")), None)
        if fixed is None:
            return [self._name(path)] if fault_of(path) else []
        start = self._real_path("/".join(parts[:fixed]))
        return sorted({self._name(found) for found in self._match(start, parts[fixed:], set())})

    def describe(self, name: str) -> FoundSet:
        """What a fusion service is told of a name that `find` gave."""
        path = self._root / name
        if not name.isprintable():
            # A fusion service that ignores the fault fails to open the name in this spelling.
            return FoundSet(name=ascii(name)[1:-1], fault="its name is not printable UTF-8")
        if not self._holds(path):
            return FoundSet(name=name, fault="it is a link that leads outside the data root")
        try:
            if fault := fault_of(path):
                return FoundSet(name=name, fault=fault)
            with (path / "table.dat").open("rb") as file:
                status = os.fstat(file.fileno())
            copy = f"{status.st_ino}-{status.st_ctime_ns}"
            return FoundSet(name=name, stamp=self.stamp(name), copy=copy)
        except OSError as error:
            return FoundSet(name=name, fault=str(error.strerror).lower())

    def stamp(self, name: str) -> str:
        """A digest that tells most MSs of one name apart, and that calibration leaves alone."""
        digest = hashlib.sha256()
        for subtable in _STAMPED:
            file = self._real_path(name) / subtable / "table.f0"
            with suppress(OSError):
                if self._holds(file) and file.is_file():
                    with file.open("rb") as stream:
                        digest.update(stream.read(2**20))
        return digest.hexdigest()

    def open(self, name: str, settings: Settings) -> MeasurementSet:
        """Open an MS, unless it or anything that it links to lies outside the root."""
        path = self._real_path(name)
        if self._root.parent != self._root:
            self._confine(name, path, settings, set(), set())
        return open_ms(str(path), settings)

    def _name(self, path: Path) -> str:
        return str(path if self._root.parent == self._root else path.relative_to(self._root))

    def _holds(self, path: Path) -> bool:
        return Path(os.path.realpath(path)).is_relative_to(self._root)

    def _real_path(self, name: str) -> Path:
        if "\0" in name or ".." in PurePosixPath(name).parts or not self._holds(self._root / name):
            raise MeasurementSetError(
                f"{name[:200]!r} leads outside the data root. Name an MS by its path inside it, "
                "without '..'."
            )
        return Path(os.path.realpath(self._root / name))

    def _match(
        self, folder: Path, parts: tuple[str, ...], seen: set[tuple[Path, int]]
    ) -> Iterator[Path]:
        """Like a shell's glob, but it enters no table, and follows no link out of the root."""
        if (folder, len(parts)) in seen:
            return
        seen.add((folder, len(parts)))
        if is_table(folder):
            if set(parts) <= {"**"} and is_set(folder):
                yield folder
            return
        if fault_of(folder):
            yield folder
            return
        if not parts:
            return
        deep = parts[0] == "**"
        if deep:
            yield from self._match(folder, parts[1:], seen)
        rest, children = parts[not deep :], []
        with suppress(OSError):  # `fault_of` has judged that.
            children = sorted(folder.iterdir())
        for child in children:
            hidden = child.name.startswith(".") and not parts[0].startswith(".")
            if hidden or not fnmatchcase(child.name, parts[0]):
                continue
            if self._holds(child) and os.path.isdir(child):  # noqa: PTH112
                yield from self._match(child.resolve(), rest, seen)
            elif set(rest) <= {"**"} and is_link_to_set(child):
                yield child

    def _confine(
        self, name: str, path: Path, settings: Settings, seen: set[Path], walked: set[Path]
    ) -> None:
        """Follow a table's symbolic links, and the paths that casacore has stored in it.

        `seen` holds the tables checked so far, and `walked` the folders.
        """
        self._confine_files(name, path, walked)
        main = not seen
        seen.add(path)
        if main:
            timeout = settings.lock_timeout
            table = multi.open_set(path, writable=False, locking=settings.locking, timeout=timeout)
        elif _is_self_contained(path):
            return
        with tables.reading(path, "its links to other tables"):
            table = table if main else tables.open_table(path)
            try:
                links = [*tables.parts_of(path, table), *_stored_paths(path, table)]
            finally:
                with CASACORE:
                    table.close()
        links += [found.parent for found in path.glob("*/table.dat")]
        for link in dict.fromkeys(Path(os.path.realpath(target)) for target in links):
            if link.exists() and link not in seen:  # Real sets name subtables that they lack.
                if not self._holds(link):
                    raise _leak(name, "refers to a table")
                self._confine(name, link, settings, seen, walked)

    def _confine_files(self, name: str, folder: Path, seen: set[Path]) -> None:
        if folder in seen:
            return
        seen.add(folder)
        try:
            entries = list(os.scandir(folder))
        except (FileNotFoundError, NotADirectoryError):
            return
        except OSError as error:
            raise MeasurementSetError(f"{name} cannot be read: {error}.") from None
        for entry in entries:
            if entry.is_symlink():
                if not self._holds(Path(entry)):
                    raise _leak(name, f"has a symbolic link, {entry.name}, to a place")
                self._confine_files(name, Path(os.path.realpath(entry)), seen)
            elif entry.is_dir():
                self._confine_files(name, Path(entry), seen)


def _leak(name: str, how: str) -> MeasurementSetError:
    return MeasurementSetError(
        f"{name} {how} outside the data root. Put a deep copy of the set under the root."
    )


def _is_self_contained(table: Path) -> bool:
    """Whether a subtable holds all its own columns, told without the cost of opening it."""
    try:
        catalogue = (table / "table.dat").read_bytes()
    except OSError:
        return True
    return b"PlainTable" in catalogue[:64] and b"ForwardColumn" not in catalogue


def _stored_paths(path: Path, table: tables.Table) -> Iterator[Path]:
    """The subtables that keywords name, and the tables that columns are forwarded to."""
    for keyword in table.keywordnames():
        with suppress(RuntimeError):
            if isinstance(value := table.getkeyword(keyword), str) and value.startswith("Table: "):
                yield Path(value.removeprefix("Table: "))
    for column in table.colnames():
        for keyword in table.colkeywordnames(column):
            if keyword.startswith("_ForwardColumn_TableName"):
                stored = str(table.getcolkeyword(column, keyword))
                # casacore writes ././ for the table's own folder, and ./ for the one around it.
                yield (path if stored.startswith("././") else path.parent) / stored
