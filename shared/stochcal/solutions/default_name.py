"""Where a run's solutions go unless the user says, such that two inputs never share a file."""

import hashlib
import json
import logging
import os
import tomllib
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from urllib.parse import quote

from stochcal.config import Settings
from stochcal.errors import SolutionsError

_ENDING = ".solutions.h5"

log = logging.getLogger(__name__)


def solutions_path(paths: Sequence[Path], settings: Settings) -> Path:
    """NAME.solutions.h5 beside the first MS, NAME.ms, or a longer name if that is another's."""
    if settings.solutions is not None:
        return settings.solutions
    first = paths[0].resolve()
    mark = hashlib.sha256(os.fsencode(first.name)).hexdigest()[:8]
    stems = first.stem, first.name, f"{first.name}.{mark}"
    usual, *others = (first.parent / f"{stem}{_ENDING}" for stem in stems)
    names = {path.resolve().name for path in paths}
    path = next(
        (other for other in others if _begun(other) and not _taken(other, first, names)), None
    )
    path = path or next(
        (path for path in (usual, others[0]) if not _taken(path, first, names)), others[1]
    )
    if settings.field is not None:
        stem = path.name.removesuffix(_ENDING)
        own = path.with_name(
            f"{stem}.field-{quote(settings.field, safe='', errors='replace')}{_ENDING}"
        )
        if _begun(own) or _record(path)[1] not in (None, settings.field):
            path = own
    if path != usual:
        _announce(path, usual)
    return path


def _taken(path: Path, ms: Path, names: set[str]) -> bool:
    """Whether a file's name is due to another MS beside `ms`, or holds another's solutions."""
    stem = path.name.removesuffix(_ENDING)
    inputs = _record(path)[0]
    if ms.name in inputs:
        return False
    if inputs and not inputs & names:
        return True
    if ms.name == f"{stem}.ms":
        return False
    try:
        beside = [path for path in ms.parent.iterdir() if path.stem == stem and path != ms]
        return any((path / "table.dat").exists() and not path.is_symlink() for path in beside)
    except OSError:  # Whatever is wrong with the folder is said when the MS is opened.
        return False


def _begun(path: Path) -> bool:
    return os.path.lexists(path) or os.path.lexists(f"{path}.checkpoints")


def _record(path: Path) -> tuple[set[str], str | None]:
    """The names of the MSs that a solution file was made from, and the field that was chosen."""
    if not os.access(path, os.R_OK) or not path.is_file():
        return set(), None
    from stochcal.solutions.h5parm.reader import SolutionFile

    try:
        with SolutionFile(path) as file:
            inputs = json.loads(file.provenance.get("inputs", "[]"))
            field = tomllib.loads(file.provenance.get("settings", "")).get("field")
    except (SolutionsError, ValueError):
        return set(), None
    return {Path(name).name for name in inputs}, field


@lru_cache(1)  # A run may ask twice.
def _announce(path: Path, usual: Path) -> None:
    log.warning(
        "The solutions go to %s, since the name %s also fits another MS or field. To choose a "
        "name, give --solutions.",
        path,
        usual.name,
    )
