"""Polygons in the plane of an image, whose coordinates l and m are those of the SIN projection."""

import numpy as np

from stochcal.arrays import F64, Bool

EDGE = 1e-9
"""A point this near an edge is on it, in rad."""

HALF_WIDTH = 0.6
"""Of the square that Voronoi cells fill. It is 74° wide, with corners 58° from the centre."""

_PIECE_FIELDS = 4  # The length of an edge near the centre, in widths of the field.
_PIECE_RANGE = 0.002, 0.05  # rad. From above any pixel, to the longest edge that hardly bends.
_STRAIGHT = 0.02  # rad. A smaller turn comes from rounding or from the projection.
_STEPS = (np.arange(40) + 0.5) / 40
_LATTICE = np.stack(np.meshgrid(_STEPS, _STEPS), -1).reshape(-1, 2)  # It samples a box's area.


def to_plane(radec: F64, centre: F64) -> F64:
    """(point, 2) l and m of positions (point, 2) in rad. Beyond 90° they lie on the horizon."""
    ra, dec = np.asarray(radec).T
    vectors = np.column_stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])
    local = vectors @ _axes(centre).T
    plane, behind = local[:, :2], local[:, 2] < 0
    angle = np.arctan2(plane[behind, 1], plane[behind, 0])
    plane[behind] = np.column_stack([np.cos(angle), np.sin(angle)])
    return np.asarray(plane)


def to_sky(plane: F64, centre: F64) -> F64:
    """(point, 2) RA in [0, 2π) and Dec, in rad, of points (point, 2) in the plane."""
    height = np.sqrt((1 - (plane**2).sum(axis=1)).clip(0))
    x, y, z = (np.column_stack([plane, height]) @ _axes(centre)).T
    return np.column_stack([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))])


def voronoi_cells(points: F64) -> list[F64]:
    """The corners (vertex, 2) of the cell of each of distinct points (point, 2) in the square."""
    from scipy.spatial import Voronoi

    # The points' mirror images bound the cells at the square's sides, even of one or two points.
    mirrored = [
        points * np.where(axis, -1, 1) + 2 * side * HALF_WIDTH * axis
        for axis in np.eye(2)
        for side in (-1, 1)
    ]
    diagram, cells = Voronoi(np.concatenate([points, *mirrored])), []
    for region in diagram.point_region[: len(points)]:
        corners = diagram.vertices[diagram.regions[region]]
        x, y = (corners - corners.mean(axis=0)).T
        cells.append(corners[np.argsort(np.arctan2(y, x))])
    return cells


def subdivided(corners: F64, field_width: float) -> F64:
    """A polygon (vertex, 2) with vertices along its long edges, more of them near the centre.

    Its shape on the sky then hardly depends on the projection in which it is drawn. Edges near
    the centre are a few times the `field_width` (rad). WSClean rounds where they leave its image,
    and more often leaves a seam of one pixel if they are much shorter or much longer.
    """
    shortest = float(np.clip(_PIECE_FIELDS * field_width, *_PIECE_RANGE))

    def pieces(start: F64, end: F64) -> list[F64]:
        middle = (start + end) / 2
        if np.hypot(*(end - start)) <= max(shortest, np.hypot(*middle)):
            return [start]
        return pieces(start, middle) + pieces(middle, end)

    edges = zip(corners, np.roll(corners, -1, axis=0), strict=True)
    return np.array([vertex for edge in edges for vertex in pieces(*edge)])


def locate(points: F64, corners: F64) -> tuple[Bool, Bool]:
    """Tell which points (point, 2) are inside a plane polygon (vertex, 2), and which on an edge."""
    inside, on_edge = np.zeros((2, len(points)), bool)
    x, y = points.T
    for (x0, y0), (x1, y1) in zip(corners, np.roll(corners, -1, axis=0), strict=True):
        dx, dy = x1 - x0, y1 - y0
        side = dx * (y - y0) - dy * (x - x0)
        inside ^= ((y0 > y) != (y1 > y)) & (side * dy > 0)
        if length := np.hypot(dx, dy):
            along = (dx * (x - x0) + dy * (y - y0)) / length
            on_edge |= (np.abs(side) <= EDGE * length) & (
                abs(along - length / 2) <= length / 2 + EDGE
            )
    return inside, on_edge


def holds(corners: F64, points: F64) -> Bool:
    """(point,) whether points (point, 2) are in a polygon (vertex, 2) or on its edge."""
    return np.asarray(np.logical_or(*locate(points, corners)))


def surrounds(corners: F64, point: F64) -> bool:
    """Whether a point (2,) is in the convex hull of a polygon (vertex, 2)."""
    x, y = (corners - point).T
    angles = np.sort(np.arctan2(y, x))
    return bool(np.diff(angles, append=angles[0] + 2 * np.pi).max() <= np.pi + _STRAIGHT)


def half_width_to_reach(corners: F64) -> float:
    """Of the smallest square about the centre that touches a polygon (vertex, 2)."""
    if holds(corners, np.zeros((1, 2)))[0]:
        return 0.0
    # It touches a vertex with a side, or an edge with a corner, which lies on a diagonal.
    edges, touched = np.roll(corners, -1, axis=0) - corners, [corners]
    for normal in np.array([[1.0, 1.0], [1.0, -1.0]]):
        across = edges @ normal
        share = -(corners @ normal) / np.where(across, across, np.inf)
        touched.append(corners + share.clip(0, 1)[:, None] * edges)
    return float(np.abs(np.concatenate(touched)).max(axis=1).min())


def is_convex(corners: F64) -> bool:
    """Whether a polygon (vertex, 2) turns only one way."""
    edges = (np.roll(corners, -1, axis=0) - corners) @ [1, 1j]
    edges = edges[np.abs(edges) > EDGE]
    turns = np.angle(np.roll(edges, -1) / edges)
    return bool((turns > -_STRAIGHT).all() or (turns < _STRAIGHT).all())


def shared_areas(polygons: list[F64]) -> F64:
    """(polygon,) about what share of each polygon (vertex, 2) lies in another too."""
    low, high = (np.array([end(p, axis=0) for p in polygons]) for end in (np.min, np.max))
    shares = []
    for index, corners in enumerate(polygons):
        points = low[index] + _LATTICE * (high[index] - low[index])
        inside, on_edge = locate(points, corners)
        points = points[inside & ~on_edge]
        near = (low < high[index]).all(axis=1) & (low[index] < high).all(axis=1)
        near[index], shared = False, np.zeros(len(points), bool)
        for other in np.flatnonzero(near):
            shared |= holds(polygons[other], points)
        shares.append(shared.sum() / max(len(points), 1))
    return np.array(shares)


def central_gap(polygons: list[F64]) -> float:
    """About what share of the field lies in no polygon (vertex, 2), up to halfway to its edge."""
    corners = np.concatenate(polygons)
    points = (_LATTICE - 0.5) * min(*corners.max(axis=0), *-corners.min(axis=0))
    return 1 - float(np.any([holds(polygon, points) for polygon in polygons], axis=0).mean())


def _axes(centre: F64) -> F64:
    """(3, 3) unit vectors to the east, to the north and to the centre (2,)."""
    (cos_ra, cos_dec), (sin_ra, sin_dec) = np.cos(centre), np.sin(centre)
    return np.array(
        [
            [-sin_ra, cos_ra, 0.0],
            [-sin_dec * cos_ra, -sin_dec * sin_ra, cos_dec],
            [cos_dec * cos_ra, cos_dec * sin_ra, sin_dec],
        ]
    )
