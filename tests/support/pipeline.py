"""Running commands in this process, and reading what they wrote with casacore alone."""

import hashlib

import numpy as np

from stochcal_cli.main import main
from support.ms_builder import look


def run(*words):
    assert main([str(word) for word in words]) == 0


def column(path, name, subtable=""):
    with look(path, subtable) as table:
        return table.getcol(name)


def mismatch(found, expected):
    """The largest difference, relative to the largest expected value."""
    return np.abs(found - expected).max() / np.abs(expected).max()


def digest(folder):
    """The content of every file but the locks."""
    files = (p for p in folder.rglob("*") if p.is_file() and p.name != "table.lock")
    return {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}


def history(path):
    """The message and the parameters of the last row of HISTORY."""
    with look(path, "HISTORY") as table:
        last = table.nrows() - 1
        return table.getcell("MESSAGE", last), "\n".join(table.getcell("APP_PARAMS", last))
