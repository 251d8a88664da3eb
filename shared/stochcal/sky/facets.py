"""Directions from the polygons of a DS9 region file."""

import logging
from dataclasses import replace

import numpy as np

from stochcal.arrays import F64
from stochcal.errors import SkyModelError
from stochcal.sky.directions import assemble, unit_vectors
from stochcal.sky.facet_geometry import EDGE, locate
from stochcal.sky.formats.ds9 import read_facets
from stochcal.sky.formats.fields import Document, listed
from stochcal.sky.model import Components, Facet, Sky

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
        near = np.flatnonzero(vectors @ axes[2] >= corners[:, 2].min() - EDGE)
        local = vectors[near] @ axes.T
        inside, on_edge = locate(local[:, :2] / local[:, 2:], corners[:, :2] / corners[:, 2:])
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
    sky = assemble(components, membership, {f.name: f.point for f in facets}, document.name)
    return replace(sky, facets=tuple(facets))


def _tangent_frame(facet: Facet, document: Document) -> tuple[F64, F64]:
    """Return the vertices (vertex, 3) in axes (3, 3) whose last points to the polygon's middle."""
    corners = unit_vectors(np.array(facet.vertices))
    # Weighting by length keeps the middle in place when vertices crowd on one side.
    following = np.roll(corners, -1, axis=0)
    lengths = np.linalg.norm(following - corners, axis=1) + EDGE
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
