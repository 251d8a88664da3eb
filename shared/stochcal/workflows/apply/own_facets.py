"""The user's facets of a solution file, each with the direction that was solved in it."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from stochcal.arrays import F64
from stochcal.errors import SettingsError
from stochcal.sky import facet_record
from stochcal.sky.facet_geometry import holds, surrounds, to_plane, to_sky
from stochcal.sky.load import load_facets
from stochcal.sky.model import Facet
from stochcal.sky.selection import merged_facets
from stochcal.solutions.h5parm.reader import SolutionFile
from stochcal.solutions.inputs import separations
from stochcal.workflows.apply.inherit import solved_settings

SAME_PLACE = 2e-6
"""WSClean reads positions in single precision, and may confuse nearer ones than this, in rad."""

log = logging.getLogger(__name__)


def own_facets(file: SolutionFile, path: Path | None, centre: F64) -> list[Facet]:
    """The polygons at `path`, or else those that the file was solved with, if any.

    A facet's `direction` may be none of the file's, as when it held no source.
    """
    if path is None and (record := file.provenance.get(facet_record.KEY)):
        facets = facet_record.recorded_facets(record, str(file.path))
        return [facet for facet in facets if facet.vertices]
    before = solved_settings(file)
    if path is None:
        if before is None or before.facets is None:
            return []
        places = (before.facets, file.path.parent / before.facets)
        if (path := next((place for place in places if place.is_file()), None)) is None:
            log.warning(
                "%s was solved with the facets of %s, which is not there now, so Voronoi cells are "
                "used. Say where it is with --facets.",
                *(file.path, before.facets),
            )
            return []
        log.info("From %s: --facets %s", file.path, path)
    facets = load_facets(path)
    try:
        facets = merged_facets(facets, before.merge if before and before.facets else ())
    except SettingsError:  # They are not the facets that were merged.
        facets = merged_facets(facets, ())
    return _by_position([facet for facet in facets if facet.vertices], file, centre)


def warn_of_misfit(file: SolutionFile) -> None:
    """Warn if WSClean would not pair the file with the region file that it was solved with."""
    if not (record := file.provenance.get(facet_record.KEY)) or not file.windows:
        return
    axes, centre = file.axes, np.array(file.windows[0].phase_centre)
    facets = [f for f in facet_record.recorded_facets(record, str(file.path)) if f.vertices]
    points = np.array([facet.point or middle_of(facet, centre) for facet in facets])
    nearest = [axes.directions[k] for k in separations(points, axes.radec).argmin(axis=1)]
    if len(facets) != len(axes.directions) or nearest != [facet.direction for facet in facets]:
        log.warning(
            "WSClean would not match these %d direction(s) to the %d facet(s) that they were "
            "solved with. Add --regions to write a pair that goes together.",
            *(len(axes.directions), len(facets)),
        )


def middle_of(facet: Facet, centre: F64) -> tuple[float, float]:
    """The mean of a facet's vertices in an image with this centre (2,), as RA and Dec in rad."""
    corners = to_plane(np.array(facet.vertices), centre)
    ra, dec = to_sky(corners.mean(axis=0, keepdims=True), centre)[0].tolist()
    return ra, dec


def _by_position(facets: list[Facet], file: SolutionFile, centre: F64) -> list[Facet]:
    """Give a facet a direction that lies in it, unless it bears a direction's name with reason.

    The same name may stand for another polygon in another region file, or after an edit.
    """
    names, radec = file.axes.directions, file.axes.radec
    points, apart = to_plane(radec, centre), separations(radec, radec)
    placed = np.isfinite(radec).all(axis=1) & ((apart < SAME_PLACE).sum(axis=1) < 2)
    found = []
    for facet in facets:
        corners = to_plane(np.array(facet.vertices), centre)
        point = to_plane(np.array([facet.point]), centre)[0] if facet.point else corners.mean(0)
        distances = np.hypot(*(points - point).T)
        if facet.direction in names:
            index = names.index(facet.direction)
            merged = sum(other.direction == facet.direction for other in facets) > 1
            there = distances[index] < SAME_PLACE or surrounds(corners, points[index])
            if there or merged or not placed[index]:
                found.append(facet)
                continue
        within = np.flatnonzero(holds(corners, points) & placed)
        direction = names[within[distances[within].argmin()]] if len(within) else ""
        found.append(replace(facet, direction=direction))
    return found
