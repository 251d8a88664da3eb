"""Refuse an output path before any work is spent on it."""

import os
from pathlib import Path

from stochcal.errors import SolutionsError


def check_target(path: str | Path, *, overwrite: bool) -> None:
    """Raise `SolutionsError` if a solution file cannot or may not be written at `path`."""
    target = Path(os.path.realpath(path))
    try:
        if target.is_dir():
            problem = "it is a folder. Give the name of a file"
        elif target.exists() and not target.is_file():
            problem = "it is not a regular file. Give another name"
        elif target.exists() and not overwrite:
            problem = "it exists already. Give another name, or --overwrite to replace it"
        elif not target.parent.is_dir():
            problem = f"there is no folder {target.parent}. Create it, or give another path"
        elif not os.access(target.parent, os.W_OK | os.X_OK):
            problem = f"the folder {target.parent} is not writable. Give another path"
        else:
            return
    except OSError as error:
        problem = f"{error.strerror}. Give another path"
    raise SolutionsError(f"Cannot write solutions to {path}: {problem}.")
