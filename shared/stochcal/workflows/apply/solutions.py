"""Stored solutions, matched to the settings, the sky and the data that they are applied to."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from stochcal.config import (
    DataSettings,
    SkySettings,
)
from stochcal.config.quantities import parse_hertz, parse_seconds
from stochcal.config.stored import InterpolationSettings
from stochcal.errors import InputError, SettingsError, SolutionsError
from stochcal.ms.dataset import MeasurementSet
from stochcal.ms.locks import CASACORE
from stochcal.ms.metadata import fields as metadata
from stochcal.ms.writing.multi import open_set
from stochcal.sky.load import load_sky
from stochcal.solutions.h5parm.reader import SolutionFile
from stochcal.solutions.inputs import SolvedWindow, spans_of
from stochcal.solutions.interpolation.carry import Carrying
from stochcal.terms.term import product_type
from stochcal.terms.types import TYPES
from stochcal.visibilities.digest import data_digest
from stochcal.visibilities.source import VisibilitySource


def text_context(
    ms: Path | None, data: DataSettings, sky: Path | None, clusters: Path | None
) -> dict[str, Any]:
    """What SAGECal's text does not say, as arguments of `convert`, from the files of its run."""
    context: dict[str, Any] = {}
    if ms is not None:
        with MeasurementSet(ms, data, needs_data=False) as opened:
            window, seconds = opened.windows[0], opened.slot_seconds
            context |= {
                "start_time": float(opened.slot_times[0]) - seconds / 2,
                "slot_seconds": seconds,
                "descending": bool(window.freq_hz[0] > window.freq_hz[-1]),
                "feeds": window.feeds,
            }
        # SAGECal numbers every row of the ANTENNA table, whether it has data or not.
        table = open_set(ms, writable=False, locking=data.locking, timeout=data.lock_timeout)
        try:
            context["stations"], context["positions"], _ = metadata.read_antennas(ms, table)
        finally:
            with CASACORE:
                table.close()
    if sky is not None:
        # Only names and positions are needed, and a direction that is lost fails the count.
        named = SkySettings(sky=sky, clusters=clusters, skip_unsupported=True)
        directions = load_sky(named).directions
        context |= {
            "directions": [direction.name for direction in directions],
            "radec": np.array([(direction.ra, direction.dec) for direction in directions]),
            "chunks": [direction.chunks for direction in directions],
        }
    elif clusters is not None:
        raise SettingsError("--clusters describes a sky model; add --sky.")
    return context


def carrying_of(settings: InterpolationSettings) -> Carrying:
    """The rule that the settings give for carrying solutions."""
    seconds, hz = settings.max_time_gap, settings.max_freq_gap
    return Carrying(
        settings.interpolation == "linear",
        math.inf if seconds is None else parse_seconds("--max-time-gap", seconds),
        math.inf if hz is None else parse_hertz("--max-freq-gap", hz),
        settings.replace_bad,
    )


def windows_of(ms: VisibilitySource, solved_column: str | None) -> list[SolvedWindow]:
    """An MS's windows as a solution file records them, with digests of `solved_column`."""
    try:
        if solved_column is not None:
            ms.require_column(solved_column)
    except InputError:
        solved_column = None
    where = ms.phase_centre, spans_of(ms.slot_times, ms.slot_seconds)
    windows = []
    for index, window in enumerate(ms.windows):
        digest = "" if solved_column is None else data_digest(ms, index, solved_column)
        windows.append(
            SolvedWindow(str(ms.path), index, digest, *where, window.freq_hz, window.width_hz)
        )
    return windows


def check_fit(file: SolutionFile, ms: VisibilitySource, needs_all_four: bool) -> list[str]:
    """Refuse solutions that are not for these data, and give warnings about what they lack.

    With `needs_all_four`, full gains must mix the stored correlations.
    """
    axes = file.axes
    absent = [name for name in ms.stations if name not in axes.stations]
    if len(ms.stations) - len(absent) < 2:
        raise SolutionsError(
            f"{file.path} has no baseline of {ms.path}: its stations are "
            f"{', '.join(axes.stations[:8])}, and those of the MS {', '.join(ms.stations[:8])}. "
            "Use solutions made for these data."
        )
    warnings = [f"{file.path} has no solutions for {', '.join(absent)}."] if absent else []
    terms = [(table.term.kind, table.elements) for table in file.terms]
    turns = any(TYPES[kind].rotates for kind, _ in terms)
    for window in ms.windows:
        gains = product_type(terms, window.feeds)
        if turns and window.feeds == "stokes":
            raise SolutionsError(
                f"{file.path} holds a rotation, but {ms.path} has Stokes I alone. Leave that "
                "soltab out, by naming the others with --soltab."
            )
        if turns and window.feeds == "circular" and "version" not in file.provenance:
            warnings.append(
                f"The feeds are circular, so the rotation in {file.path} is applied as opposite "
                "phases of R and L, and not as DP3 would. Check that this is what was solved."
            )
        # Other tools call the polarisations XX and YY whatever the feeds.
        certain = axes.feeds != "linear" or "version" in file.provenance or window.feeds == "stokes"
        if certain and axes.feeds != window.feeds and any(count > 1 for _, count in terms):
            raise SolutionsError(
                f"{file.path} has {gains} gains for {axes.feeds} feeds, but the correlations "
                f"of {ms.path} are {window.feeds}. Use solutions made for these data."
            )
        if needs_all_four and TYPES[gains].elements == 4 and len(set(window.products)) < 4:
            raise SolutionsError(
                f"{file.path} has full gains, which mix all four correlations, but {ms.path} has "
                f"{len(window.products)}. Solve with --gains diagonal or scalar."
            )
    return warnings
