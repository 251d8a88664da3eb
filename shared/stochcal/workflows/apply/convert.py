"""What `stochcal convert` does with its settings."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from stochcal.config.quantities import parse_angle, parse_hertz, parse_seconds
from stochcal.config.stored import ConvertSettings
from stochcal.errors import SettingsError
from stochcal.ms.dataset import MeasurementSet
from stochcal.sky.formats.ds9 import format_facets
from stochcal.solutions.conversion.convert import convert, detect_format, writes_text
from stochcal.solutions.conversion.multiply import Data, Grid
from stochcal.solutions.h5parm.reader import SolutionFile
from stochcal.solutions.target import check_target
from stochcal.util.atomic import atomic_file
from stochcal.workflows.apply.inherit import solved_settings
from stochcal.workflows.apply.own_facets import warn_of_misfit
from stochcal.workflows.apply.regions import facets_for
from stochcal.workflows.apply.solutions import carrying_of, check_fit, text_context, windows_of

_SHORTEST_SECONDS = 1e-3


def convert_file(source: Path, target: Path, settings: ConvertSettings) -> list[Path]:
    """Convert a solution file, with regions if they are asked for. Gives the paths written."""
    _check_paths(source, target, settings)
    grid = grid_of(source, target, settings)
    choice: dict[str, Any] = {"solset": settings.solset, "soltabs": settings.soltab or None}
    options = choice | {"to": settings.to, "overwrite": settings.overwrite, "grid": grid}
    options |= text_context(settings.ms, settings, settings.sky, settings.clusters)
    if settings.regions is None:
        written = convert(source, target, **options)
        if not writes_text(target, settings.to) and detect_format(source) == "h5parm":
            with SolutionFile(source, **choice) as file:
                warn_of_misfit(file)
        return written
    text = settings.image_width
    width = None if text is None else parse_angle("--image-width", text)
    with SolutionFile(source, **choice) as file:
        windows = grid.data.windows if grid.data else file.windows
        centre = np.array(windows[0].phase_centre) if windows else None
        facets, directions = facets_for(file, centre, settings.facets, width)
    # The regions wait as a draft, so that neither file is replaced unless both could be written.
    with atomic_file(settings.regions, overwrite=settings.overwrite) as draft:
        draft.write(format_facets(facets).encode())
        draft.flush()
        convert(source, target, facets=directions, **options)
    return [target, settings.regions]


def _check_paths(source: Path, target: Path, settings: ConvertSettings) -> None:
    regions = settings.regions
    inputs = {f"the input --{n}": getattr(settings, n) for n in ("sky", "clusters", "facets")}
    _check_apart(target, inputs)
    if regions is None:
        if settings.facets or settings.image_width:
            raise SettingsError("--facets and --image-width describe regions; add --regions.")
        return
    if detect_format(source) != "h5parm":
        raise SettingsError(f"--regions needs an H5parm, and {source} is none. Convert it first.")
    if writes_text(target, settings.to):
        raise SettingsError(
            f"--regions go with an H5parm, and {target} would be none. End it in .h5."
        )
    if not writes_text(regions, None):
        raise SettingsError(
            f"--regions is {regions}, which is named like an H5parm. End it in .reg."
        )
    inputs |= {"the file being converted": source, "the H5parm being written": target}
    with SolutionFile(source, solset=settings.solset, soltabs=settings.soltab or None) as file:
        if before := solved_settings(file):
            inputs["the region file that was solved with"] = before.facets
    _check_apart(regions, inputs)
    for path in (target, regions):
        check_target(path, overwrite=settings.overwrite)


def _check_apart(output: Path, others: dict[str, Path | None]) -> None:
    for role, path in others.items():
        same = path and path.exists() and output.exists() and output.samefile(path)
        if same or (path and os.path.realpath(path) == os.path.realpath(output)):
            raise SettingsError(f"{output} is {role}. Give another name.")


def grid_of(source: Path, target: Path, settings: ConvertSettings) -> Grid:
    """The grid that the settings ask for. Refuses an MS that the solutions do not fit."""
    seconds = (
        None if settings.time_step is None else parse_seconds("--time-step", settings.time_step)
    )
    hz = None if settings.freq_step is None else parse_hertz("--freq-step", settings.freq_step)
    if seconds is not None and seconds < _SHORTEST_SECONDS:
        raise SettingsError(f"--time-step is {settings.time_step}; give at least 1ms.")
    data = None
    as_text = writes_text(target, settings.to)
    if settings.ms is not None and not as_text and detect_format(source) == "h5parm":
        with (
            SolutionFile(source, solset=settings.solset, soltabs=settings.soltab or None) as file,
            MeasurementSet(settings.ms, settings, needs_data=False) as ms,
        ):
            check_fit(file, ms, needs_all_four=False)
            before = solved_settings(file)
            windows = windows_of(ms, before.data_column if before else None)
            data = Data(windows, ms.slot_times, ms.slot_seconds, ms.windows[0].feeds)
        seconds = seconds and max(seconds, data.slot_seconds)
    return Grid(
        data, seconds, hz, carrying_of(settings), settings.solved_as, settings.grid_tolerance
    )
