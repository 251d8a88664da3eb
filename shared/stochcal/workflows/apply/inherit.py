"""Settings that `apply` takes over from the run that made the solutions."""

import json
import logging
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

from stochcal.config import (
    NOT_FOR_PREDICT,
    ApplySettings,
    PredictSettings,
    Settings,
    loading,
)
from stochcal.errors import InputError, SettingsError
from stochcal.ms.dataset import MeasurementSet
from stochcal.solutions.h5parm.reader import SolutionFile
from stochcal.workflows.apply.solutions import windows_of

log = logging.getLogger(__name__)

_GROUPING = ("clusters", "facets", "auto_directions")
_OF_DATA = ("field", "data_column", "weight_column")
_OF_EVERY_FILE = ("field", "parallactic_angle")


def solved_settings(file: SolutionFile) -> Settings | None:
    """The settings that the solutions were made with, if the file has them."""
    if not (text := file.provenance.get("settings")):
        return None
    parsed = loading.parse(text, file.path, Settings)
    return loading.combine(
        Settings, {name: value for name, value in parsed.items() if name in Settings.model_fields}
    )


def inherit(
    settings: ApplySettings, files: Sequence[SolutionFile], paths: Sequence[str]
) -> tuple[ApplySettings, list[str]]:
    """Fill in what the user left out from the runs that made the solutions. Also gives warnings.

    The first file says which columns the gains act on, and those with several directions, if there
    are any, what the model is. Files that have a say must agree.
    """
    modelled = [file for file in files if len(file.axes.directions) > 1] or files
    offers: dict[str, list[tuple[SolutionFile, Any]]] = defaultdict(list)
    warnings = []
    for file in files:
        values, doubts = _offer(settings, file, paths, file is files[0])
        warnings += doubts
        for name, value in values.items():
            if file in modelled or name in _OF_DATA + _OF_EVERY_FILE:
                offers[name].append((file, value))
    taken = {}
    for name, ((file, value), *others) in offers.items():
        option = loading.option_name(name)
        for other, theirs in others:
            if _resolved(theirs) != _resolved(value):
                raise SettingsError(
                    f"{file.path} was solved with {option} {_shown(value)}, and {other.path} with "
                    f"{_shown(theirs)}. Give {option} to say which is meant."
                )
        if value == getattr(settings, name):
            continue
        taken[name] = value
        log.info("From %s: %s %s", file.path, option, _shown(value))
        if isinstance(value, Path) and not value.exists():
            raise SettingsError(
                f"{file.path} was solved with {value}, which is not there now; say where it is "
                f"with {option}."
            )
        if isinstance(value, Path) and value.stat().st_mtime > file.path.stat().st_mtime:
            log.warning("%s is newer than %s, and may have changed since.", value, file.path)
    return settings.model_copy(update=taken), warnings + _solved_alike(files)


def _offer(
    settings: ApplySettings, file: SolutionFile, paths: Sequence[str], first: bool
) -> tuple[dict[str, Any], list[str]]:
    """The values that one file has for the options that were left out, and warnings."""
    if (before := solved_settings(file)) is None:
        return {}, []
    of_data = [name for name in _OF_DATA if first or name in _OF_EVERY_FILE]
    differ = [name for name in of_data if getattr(before, name) != getattr(settings, name)]
    differ = [name for name in differ if name not in settings.model_fields_set]
    same_data = bool(differ) and all(_was_solved(path, file, before, settings) for path in paths)
    names = [*_inherited_options(settings, before), *of_data * same_data]
    if isinstance(settings, PredictSettings):
        names = [name for name in names if name not in NOT_FOR_PREDICT]
    names = [name for name in names if name not in settings.model_fields_set]
    warnings = []
    if "data_column" in differ and not same_data and settings.output != "model":
        warnings.append(
            f"{file.path} was solved from {before.data_column}, but not of all these MSs, so it is "
            f"applied to {settings.data_column}. Give --data-column to say which is meant."
        )
    if "parallactic_angle" not in names and settings.parallactic_angle != before.parallactic_angle:
        warnings.append(
            f"{file.path} was solved with{'' if before.parallactic_angle else 'out'} "
            "--parallactic-angle, unlike this run. For a polarised model or unlike mounts the "
            "gains then do not fit; leave the option out to follow the file."
        )
    return {name: getattr(before, name) for name in names}, warnings


def _solved_alike(files: Sequence[SolutionFile]) -> list[str]:
    """Warn of files that each account for the whole of the same gains."""
    return [
        f"{first.path} and {second.path} were solved from the same visibilities, so what both "
        "found is applied twice. Solve the second on data that the first has corrected."
        for first, second in combinations(files, 2)
        if {w.digest for w in first.windows} & {w.digest for w in second.windows} - {""}
    ]


def _resolved(value: Any) -> Any:
    return value.resolve() if isinstance(value, Path) else value


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    return (", ".join(value) if isinstance(value, tuple) else str(value or "")) or "unset"


def _was_solved(path: str, file: SolutionFile, before: Settings, settings: ApplySettings) -> bool:
    """Whether an MS is among those that were solved, under their name or another."""
    if json.dumps(path) in file.provenance.get("inputs", ""):
        return True
    if not (digests := {window.digest for window in file.windows} - {""}):
        return False
    as_solved = {"field": before.field, "data_column": before.data_column}
    try:
        with MeasurementSet(Path(path), settings.model_copy(update=as_solved)) as ms:
            return any(window.digest in digests for window in windows_of(ms, before.data_column))
    except InputError:  # It lacks that field or that column.
        return False


def _inherited_options(settings: ApplySettings, before: Settings) -> list[str]:
    """The earlier settings that still make sense beside those that the user gave."""
    given = settings.model_fields_set
    names = ["parallactic_angle"]
    if settings.output.startswith("corrected"):
        names.append("correct_towards")
    if settings.output == "corrected-data":
        return names
    names += ["smearing", "beam", "beam_seconds"]
    if settings.sky is None and settings.model_column:
        return names
    if settings.sky is None or before.sky is not None:
        old, new = before.sky, settings.sky
        same_sky = new is None or old is None or not old.exists() or old.resolve() == new.resolve()
        names += ["sky", "skip_unsupported", "model_column"] if same_sky else []
        names += ["model_position"] if same_sky and "model_column" not in given else []
        if not given.intersection(_GROUPING):
            # Another model would be clustered differently, under the same names.
            names += ["clusters", "facets", "merge", *["auto_directions"] * same_sky]
            names += [] if given & {"model_column", "merge"} else ["direction"]
        if not given & {"keep", "subtract", "direction", "merge", "model_column", *_GROUPING}:
            names += ["keep", "subtract"]
    return names
