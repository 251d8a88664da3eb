"""The Earth's orientation, without tables of measurements.

Precession is included, and nutation, aberration and UT1 − UTC are not, so directions are good to
about 1′. That serves beams and feed angles, but not phases.
"""

import numpy as np

from stochcal.arrays import F64, Bool

J2000 = 51544.5 * 86400
"""The epoch, MJD s."""

_LEAST_RADIUS_M = 6e6  # of a position that is geocentric
_FLATTENING = 1 / 298.257223563  # WGS 84


def axes_at(longitude: float, latitude: float) -> F64:
    """(3, 3) unit vectors east, north and outward at a point of a sphere: those of u, v and w."""
    sin, cos = np.sin([longitude, latitude]), np.cos([longitude, latitude])
    return np.array(
        [
            [-sin[0], cos[0], 0],
            [-sin[1] * cos[0], -sin[1] * sin[0], cos[1]],
            [cos[1] * cos[0], cos[1] * sin[0], sin[1]],
        ]
    )


def separation(first: tuple[float, float], other: tuple[float, float]) -> float:
    """The angle between two directions, all in radians."""
    east, north, outward = axes_at(*first) @ axes_at(*other)[2]
    return float(np.arctan2(np.hypot(east, north), outward))


def terrestrial_axes(time: float, ra: float, dec: float) -> F64:
    """`axes_at` a J2000 direction, as ITRF vectors at an MJD in seconds."""
    days = (time - J2000) / 86400
    angle = np.radians(days / 36525 / 3600)
    zeta, theta = 2306.2181 * angle, 2004.3109 * angle  # IAU 1976 precession
    sidereal = np.radians(280.46061837 + 360.98564736629 * days)
    x, y, z = axes_at(ra + zeta, dec).T
    x, z = x * np.cos(theta) - z * np.sin(theta), x * np.sin(theta) + z * np.cos(theta)
    equatorial = (x + 1j * y) * np.exp(1j * (zeta - sidereal))
    return np.column_stack([equatorial.real, equatorial.imag, z])


def on_earth(positions: F64) -> Bool:
    """Which of (station, 3) positions in metres can be ITRF, not local offsets or zeros."""
    return np.asarray(np.linalg.norm(positions, axis=1) > _LEAST_RADIUS_M)


def horizon_axes(positions: F64) -> F64:
    """(station, 3, 3) ITRF unit vectors east, north and up at (station, 3) ITRF positions."""
    x, y, z = positions.T
    latitude = np.arctan2(z, np.hypot(x, y) * (1 - _FLATTENING) ** 2)
    return np.array([axes_at(*place) for place in zip(np.arctan2(y, x), latitude, strict=True)])
