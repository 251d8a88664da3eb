"""Directions from the polygons of a DS9 region file."""

import logging

import numpy as np

from stochcal.arrays import F64, Bool
from stochcal.errors import SkyModelError
from stochcal.sky.directions import assemble, unit_vectors
from stochcal.sky.formats.ds9 import Facet, read_facets
from stochcal.sky.formats.fields import Document, listed
from stochcal.sky.model import Components, Sky

_EDGE = 1e-9  # rad: a source this near an edge is on it

log = logging.getLogger(__name__)


def from_facets(components: Components, document: Document) -> Sky:
    """Give each component to the first polygon that holds it. Edges are great circles."""
    facets = read_facets(document)
    vectors = unit_vectors(components.radec)
    membership = np.full(len(vectors), -1)
    depth = np.zeros(len(vectors), np.int64)
    for index, facet in enumerate(facets):
        if not facet.vertices:
            continue
        corners, axes = _tangent_frame(facet, document)
        near = np.flatnonzero(vectors @ axes[2] >= corners[:, 2].min() - _EDGE)
        local = vectors[near] @ axes.T
        inside, on_edge = _locate(local[:, :2] / local[:, 2:], corners[:, :2] / corners[:, 2:])
        depth[near[inside & ~on_edge]] += 1
        membership[near[(inside | on_edge) & (membership[near] < 0)]] = index
    if (membership < 0).all():
        raise SkyModelError(
            f"{document.name}: no source lies in any polygon. "
            "Check that the facets and the sky model are of the same field."
        )
    if shared := [components.names[row] for row in np.flatnonzero(depth > 1)]:
        log.warning(
            "%s: sources in several polygons go to the first: %s", document.name, listed(shared)
        )
    return assemble(components, membership, {f.name: f.point for f in facets}, document.name)


def _tangent_frame(facet: Facet, document: Document) -> tuple[F64, F64]:
    """Return the vertices (vertex, 3) in axes (3, 3) whose last points to the polygon's middle."""
    corners = unit_vectors(np.array(facet.vertices))
    # Weighting by length keeps the middle in place when vertices crowd on one side.
    following = np.roll(corners, -1, axis=0)
    lengths = np.linalg.norm(following - corners, axis=1) + _EDGE
    middle = lengths @ (corners + following)
    middle /= np.linalg.norm(middle) or 1
    if (corners @ middle).min() < 0.01:
        raise document.error(
            facet.line, "field polygon: it reaches 90° from its middle. Split it into smaller ones."
        )
    across = np.cross(middle, np.eye(3)[np.abs(middle).argmin()])
    across /= np.linalg.norm(across)
    axes = np.array([across, np.cross(middle, across), middle])
    return corners @ axes.T, axes


def _locate(points: F64, corners: F64) -> tuple[Bool, Bool]:
    """Tell which points (point, 2) are inside a plane polygon (vertex, 2), and which on an edge."""
    inside, on_edge = np.zeros((2, len(points)), bool)
    x, y = points.T
    for (x0, y0), (x1, y1) in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        dx, dy = x1 - x0, y1 - y0
        side = dx * (y - y0) - dy * (x - x0)
        inside ^= ((y0 > y) != (y1 > y)) & (side * dy > 0)
        if length := np.hypot(dx, dy):
            along = (dx * (x - x0) + dy * (y - y0)) / length
            on_edge |= (np.abs(side) <= _EDGE * length) & (
                abs(along - length / 2) <= length / 2 + _EDGE
            )
    return inside, on_edge
