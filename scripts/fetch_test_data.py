"""Fetch the public files that tests read, as listed in tests/public_data.toml.

Files that are there already, with the right checksum, are left alone. The exit status is 1 if a
file could not be had, apart from derived files when there is no mirror to ask.
"""

import argparse
import hashlib
import io
import sys
import tarfile
import tomllib
import urllib.request
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from http.client import HTTPException
from pathlib import Path, PurePosixPath
from urllib.parse import quote

LIST = Path(__file__).resolve().parent.parent / "tests" / "public_data.toml"
TABLE_SUFFIX = ".tar.gz"
TIMEOUT_SECONDS = 120
FAILURES = (OSError, ValueError, EOFError, HTTPException, tarfile.TarError, zipfile.BadZipFile)

Files = dict[PurePosixPath, bytes]


@dataclass(frozen=True)
class Entry:
    """One file of the test data. The list's own header explains the fields."""

    name: str
    sha256: str
    licence: str
    repository: str = ""
    commit: str = ""
    path: str = ""
    member: str = ""
    folder: bool = False
    derived: str = ""

    @property
    def is_table(self) -> bool:
        return self.name.endswith(TABLE_SUFFIX)


def read_list(path: Path) -> Iterator[Entry]:
    """The files, each with the fields of its source."""
    for source in tomllib.loads(path.read_text(encoding="utf-8"))["source"]:
        for name, fields in source.pop("files").items():
            yield Entry(name, **source | fields)


def unpack(archive: bytes) -> Files:
    """The regular files of a tar or zip archive. Nothing is written to disk."""
    if archive.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(archive)) as zipped:
            names = [entry.filename for entry in zipped.infolist() if not entry.is_dir()]
            return {PurePosixPath(name): zipped.read(name) for name in names}
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        return {
            PurePosixPath(member.name): tar.extractfile(member).read()
            for member in tar
            if member.isfile()
        }


def within(files: Files, folder: PurePosixPath) -> Files:
    return {
        name.relative_to(folder): data for name, data in files.items() if folder in name.parents
    }


def outermost_table(files: Files) -> Files:
    """The files of the casacore table that lies least deep, by their paths in it."""
    catalogues = [name for name in files if name.name == "table.dat"]
    if not catalogues:
        raise ValueError("it holds no casacore table")
    return within(files, min(catalogues, key=lambda name: len(name.parts)).parent)


def pack(table: Files, name: str) -> bytes:
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as tar:
        for path, data in sorted(table.items()):
            member = tarfile.TarInfo(f"{name}/{path}")
            member.size = len(data)
            tar.addfile(member, io.BytesIO(data))
    return buffer.getvalue()


def checksum(content: bytes, is_table: bool) -> str:
    """The SHA-256 of a file. A table's does not depend on its name, its packing or its locks."""
    if is_table:
        content = "".join(
            f"{hashlib.sha256(data).hexdigest()}  {path}\n"
            for path, data in sorted(outermost_table(unpack(content)).items())
            if path.name != "table.lock"
        ).encode()
    return hashlib.sha256(content).hexdigest()


def download(url: str) -> bytes:
    try:
        with urllib.request.urlopen(url, timeout=TIMEOUT_SECONDS) as response:
            return response.read()
    except OSError as error:
        raise OSError(f"{url}: {error}") from None


def from_source(entry: Entry, server: str) -> bytes:
    """A file's content, taken from the repository that published it."""
    base = f"{server}/{entry.repository}"
    if entry.folder:  # A folder comes only as a part of the whole repository.
        files = unpack(download(f"{base}/archive/{entry.commit}.tar.gz"))
        files = within(files, PurePosixPath(next(iter(files)).parts[0], entry.path))
    else:
        content = download(f"{base}/raw/{entry.commit}/{quote(entry.path)}")
        if not (entry.is_table or entry.member):
            return content
        files = unpack(content)
    if entry.is_table:
        return pack(outermost_table(files), Path(entry.name).name.removesuffix(TABLE_SUFFIX))
    for name, content in files.items():
        if name.name == entry.member:
            return content
    raise ValueError(f"{entry.path} holds no {entry.member}")


def is_good(entry: Entry, folder: Path) -> bool:
    try:
        return checksum((folder / entry.name).read_bytes(), entry.is_table) == entry.sha256
    except FAILURES:
        return False


def fetch(entry: Entry, folder: Path, server: str, mirror: str | None) -> None:
    """Store one file, unless its checksum is wrong."""
    content = download(f"{mirror}/{quote(entry.name)}") if mirror else from_source(entry, server)
    if (found := checksum(content, entry.is_table)) != entry.sha256:
        raise ValueError(f"its checksum is {found}, but the list has {entry.sha256}")
    target = folder / entry.name
    target.parent.mkdir(parents=True, exist_ok=True)
    target.write_bytes(content)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the files go: STOCHCAL_TEST_DATA")
    parser.add_argument("--mirror", help="URL of a complete copy of the folder, to fetch from")
    parser.add_argument("--server", default="https://github.com", help="host of the repositories")
    parser.add_argument("--list", type=Path, default=LIST, help="another list of files")
    parser.add_argument("--check", action="store_true", help="only name absent or changed files")
    given = parser.parse_args(arguments)
    failed, derived = 0, []
    for entry in read_list(given.list):
        if is_good(entry, given.folder):
            continue
        if given.check:
            print(f"{entry.name} is absent or changed.", file=sys.stderr)
            failed += 1
        elif entry.derived and not given.mirror:
            derived.append(entry.name)
        else:
            try:
                fetch(entry, given.folder, given.server, given.mirror)
                print(f"Fetched {entry.name} ({entry.licence}).")
            except FAILURES as error:
                print(f"Cannot fetch {entry.name}: {error}.", file=sys.stderr)
                failed += 1
    if derived:
        print(
            f"{len(derived)} derived file(s) are published nowhere in this form, and need "
            f"--mirror: {', '.join(derived)}.",
            file=sys.stderr,
        )
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
