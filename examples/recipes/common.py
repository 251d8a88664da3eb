"""What the recipes share: their command line, and reading a column."""

import argparse
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

from casacore.tables import table

from stochcal import StochcalError
from stochcal.arrays import C64


def read(ms: Path, column: str) -> C64:
    """A whole column, (row, channel, correlation)."""
    with table(str(ms), ack=False) as opened:
        return opened.getcol(column)


def write(ms: Path, column: str, values: C64) -> None:
    """Replace a whole column of a simulated MS."""
    with table(str(ms), readonly=False, ack=False) as opened:
        opened.putcol(column, values)


def main(about: str | None, rows: Callable[..., Iterable[Sequence[str]]], **files: str) -> None:
    """Print `rows(folder, seed, *files)` as a Markdown table; `files` gives each one's help."""
    parser = argparse.ArgumentParser(description=about)
    for name, text in files.items():
        parser.add_argument(name, type=Path, help=text)
    parser.add_argument("--seed", type=int, default=1, help="seed of the simulation")
    parser.add_argument("--folder", type=Path, help="a new folder in which to keep the files")
    given = parser.parse_args()
    try:
        with TemporaryDirectory(prefix="stochcal-recipe-") as scratch:
            paths = (getattr(given, name) for name in files)
            header, *body = rows(given.folder or Path(scratch), given.seed, *paths)
    except (StochcalError, ValueError) as error:
        sys.exit(f"Error: {error}")
    print("|", " | ".join(header), "|\n" + "|---" * len(header) + "|")
    for row in body:
        print("|", " | ".join(row), "|")
