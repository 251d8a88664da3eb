"""The facets on which WSClean applies a solution file.

WSClean wants as many directions as facets, and gives a facet the direction nearest to its point.
So every facet gets a direction of its own, which lies exactly at that point.
"""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from stochcal.arrays import F64
from stochcal.errors import SolutionsError
from stochcal.sky import facet_geometry as geometry
from stochcal.sky.directions import unit_vectors
from stochcal.sky.facet_record import facet_record
from stochcal.sky.formats.ds9 import as_written
from stochcal.sky.formats.fields import listed
from stochcal.sky.model import Facet
from stochcal.solutions.conversion.wsclean import FacetDirections, has_solutions
from stochcal.solutions.h5parm.reader import SolutionFile
from stochcal.solutions.h5parm.table import indices
from stochcal.workflows.apply.own_facets import SAME_PLACE, middle_of, own_facets

_MARGIN = 0.04  # Of an image's half width. WSClean crashes on a facet of a pixel or so.
_NEAR = np.radians(3.0)  # A facet that begins this near the centre may well be imaged.
_OUTLYING = 2.0  # One that begins this many times further out than the others end is not.
_MOST_SHARED = 0.02  # Of a facet's area. Edges drawn by hand overlap, or gape, by less.
_NAME_BYTES = 120  # WSClean reads 127 of a direction's name, with its brackets.

log = logging.getLogger(__name__)


def facets_for(
    file: SolutionFile, centre: F64 | None, path: Path | None, width: float | None
) -> tuple[list[Facet], FacetDirections]:
    """The facets for an image of this `centre` (2,) and `width`, in rad, and their directions.

    They are those at `path`, or those that were solved, or else Voronoi cells.
    """
    axes = file.axes
    good = dict(zip(axes.directions, has_solutions(file), strict=True))
    places = {name: at for name, at in zip(axes.directions, axes.radec, strict=True) if good[name]}
    if not places:
        raise SolutionsError(f"{file.path} has no good solution. Check it with `stochcal inspect`.")
    if len(places) < len(good):
        unsolved = listed([name for name in good if not good[name]])
        log.warning("Directions without a good solution give way to a neighbour: %s", unsolved)
    centre = _middle(file) if centre is None else centre
    if file.direction_independent:
        places = {axes.directions[0]: centre}
    facets = _completed(own_facets(file, path, centre), places, centre, width, file.path)
    facets = _distinct(facets or _voronoi(places, centre, width, file.path), centre)
    _describe(facets, centre, width)
    record = facet_record([replace(facet, direction=facet.name) for facet in facets])
    return facets, FacetDirections(
        tuple(facet.name for facet in facets),
        np.array([facet.point for facet in facets]),
        indices(axes.directions, [facet.direction for facet in facets]),
        record,
    )


def _middle(file: SolutionFile) -> F64:
    """(2,) stands for the phase centre: the middle of the directions, without outlying ones."""
    radec = file.axes.radec
    if not len(known := radec[np.isfinite(radec).all(axis=1) & radec.any(axis=1)]):
        raise SolutionsError(
            f"{file.path} does not say where its field is. Give the data with --ms."
        )
    log.warning(
        "%s does not list its data. Give --ms, so that the facets suit its phase centre and no "
        "station is missed.",
        file.path,
    )
    x, y, z = np.median(unit_vectors(known), axis=0)
    return np.array([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])


def _voronoi(places: dict[str, F64], centre: F64, width: float | None, path: Path) -> list[Facet]:
    if len(places) == 1 and not np.isfinite(*places.values()).all():
        places = dict.fromkeys(places, centre)
    _check_places(places, path)
    names, points = np.array(list(places)), geometry.to_plane(np.array([*places.values()]), centre)
    offsets = np.abs(points).max(axis=1)
    near = np.flatnonzero(offsets < (1 - _MARGIN) * geometry.HALF_WIDTH)
    if not len(near):
        raise SolutionsError(
            f"Every direction of {path} is over 35° from the phase centre, so none serves an image "
            "there. Use solutions made for this field, or draw facets and give them with --facets."
        )
    kept = near[_in_image(geometry.voronoi_cells(points[near]), offsets[near], width)]
    _warn_of_outlying(np.delete(names, kept).tolist())
    facets, field_width = [], width or 2 * offsets[kept].max()
    for name, cell in zip(names[kept].tolist(), geometry.voronoi_cells(points[kept]), strict=True):
        vertices = geometry.to_sky(geometry.subdivided(cell, field_width), centre).tolist()
        facets.append(Facet(name, vertices, tuple(places[name]), name))
    return facets


def _check_places(places: dict[str, F64], path: Path) -> None:
    """Refuse directions that cannot be told apart by their positions."""
    vectors = unit_vectors(np.array([*places.values()]))
    counts = [(np.linalg.norm(vectors - at, axis=1) < SAME_PLACE).sum() for at in vectors]
    if unclear := [name for name, count in zip(places, counts, strict=True) if count != 1]:
        raise SolutionsError(
            f"The directions {listed(unclear)} have no position of their own in {path}, so it is "
            "not known which part of the sky each serves. Give --facets, with a polygon for each "
            "that is labelled text={NAME}. A solve places a model column by --model-position."
        )


def _completed(
    facets: list[Facet], places: dict[str, F64], centre: F64, width: float | None, path: Path
) -> list[Facet]:
    """Those of the user's facets that are imaged, each with a point and a solved direction."""
    if not facets:
        return []
    polygons = _polygons(facets, centre)
    kept = _in_image(polygons, np.array([np.abs(corners).max() for corners in polygons]), width)
    shares = geometry.shared_areas([polygons[index] for index in kept])
    if shared := [facets[index].name for index in np.array(kept)[shares > _MOST_SHARED]]:
        log.warning(
            "Facets overlap (%s), and WSClean would count the sky there twice, so Voronoi cells "
            "are used. To keep your own, redraw them and give them with --facets.",
            listed(shared),
        )
        return []
    _warn_of_outlying([facet.name for index, facet in enumerate(facets) if index not in kept])
    directions, done, borrowed = [facet.direction for facet in facets], [], []
    if len(places) > 1 and not places.keys() & directions:
        _check_places(places, path)
    for index in kept:
        facet = facets[index]
        point = facet.point or middle_of(facet, centre)
        if facet.direction not in places:
            nearness = (
                unit_vectors(np.array([*places.values()])) @ unit_vectors(np.array([point])).T
            )
            nearest = list(places)[int(np.nan_to_num(nearness, nan=-2).argmax())]
            facet = replace(facet, direction=nearest)
            borrowed.append(f"{facet.name} ({nearest})")
        elif directions.count(facet.direction) == 1:
            at = places[facet.direction]
            facet = replace(facet, name=facet.direction)
            point = tuple(at) if np.isfinite(at).all() and at.any() else point
        done.append(replace(facet, point=point))
    if borrowed and len(places) > 1:
        log.warning("Facets that were not solved take the nearest direction: %s", listed(borrowed))
    used = {*directions, *(facet.direction for facet in done)}
    if unused := [name for name in places if name not in used]:
        log.warning("Directions that have no facet are left out: %s", listed(unused))
    return done


def _in_image(polygons: list[F64], extents: F64, width: float | None) -> list[int]:
    """The polygons that reach into the image. Without its width, all but the outlying ones.

    `extents` (polygon,) is the half width up to which each shows that there is a field.
    """
    reach = np.array([geometry.half_width_to_reach(corners) for corners in polygons])
    if width is None:
        limit = max(_NEAR, reach.min())
        while (wider := _OUTLYING * extents[reach <= limit].max()) > limit:
            limit = wider
    elif (limit := (1 - _MARGIN) * width / 2) < reach.min():
        raise SolutionsError(
            f"No facet reaches into an image {np.degrees(width):.3g}° wide about the phase centre. "
            "Check --image-width, and that the facets are of this field."
        )
    return [int(index) for index in np.flatnonzero(reach <= limit)]


def _warn_of_outlying(names: list[str]) -> None:
    if names:
        log.warning(
            "WSClean 3.1 refuses a facet outside its image, so these are left out: %s. To image "
            "them, give an --image-width that holds them.",
            listed(names),
        )


def _distinct(facets: list[Facet], centre: F64) -> list[Facet]:
    """The facets with names and points that WSClean tells apart, rounded as they are written."""
    done: list[Facet] = []
    names, points = set[str](), np.full((len(facets), 2), np.inf)
    for index, facet in enumerate(facets):
        name = facet.name.encode()[:_NAME_BYTES].decode(errors="ignore")
        name = f"{name}_{index}" if name in names else name
        point = as_written(facet.point or middle_of(facet, centre))
        if np.hypot(*(points - point).T).min() < SAME_PLACE / 2:
            point = as_written(middle_of(facet, centre))
        while np.hypot(*(points - point).T).min() < SAME_PLACE / 2:  # A ring about another facet.
            point = as_written((point[0] + SAME_PLACE, point[1]))
        names.add(name)
        points[index] = point
        done.append(replace(facet, name=name, point=point))
    return done


def _describe(facets: list[Facet], centre: F64, width: float | None) -> None:
    """Say what the facets ask of the image."""
    polygons = _polygons(facets, centre)
    reach = np.array([geometry.half_width_to_reach(corners) for corners in polygons])
    if width is None and reach.max() > SAME_PLACE:
        log.info(
            "WSClean 3.1 needs every facet in its image, which must be %.3g° wide or more. For a "
            "smaller one, give --image-width.",
            np.degrees(2 * reach.max() / (1 - _MARGIN)),
        )
    if reach.min() > SAME_PLACE:
        log.warning(
            "No facet holds the phase centre, and WSClean does not clean an image whose centre is "
            "in none. Shift the image, or give other polygons with --facets."
        )
    elif geometry.central_gap(polygons) > _MOST_SHARED:
        log.warning(
            "The facets leave a gap near the phase centre. WSClean's point spread function is "
            "blank there, so cleaning gives wrong fluxes. Close it, and give them with --facets."
        )
    if bent := [f.name for f, p in zip(facets, polygons, strict=True) if not geometry.is_convex(p)]:
        log.warning(
            "Some facets are not convex, and WSClean stops if the edge of its image cuts one in "
            "two: %s",
            listed(bent),
        )


def _polygons(facets: list[Facet], centre: F64) -> list[F64]:
    return [geometry.to_plane(np.array(facet.vertices), centre) for facet in facets]
