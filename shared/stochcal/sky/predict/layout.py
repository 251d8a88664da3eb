"""How a sky is laid out for prediction: its summands, and the components summed into each.

The kernel sums real fluxes only, so a direction is first summed into *planes*, one to a summand:
I, then the Stokes parameter D that splits the diagonal, then A and B of the cross terms. The
coherency is [[I + D, A + iB], [A − iB, I − D]]. An *entry* is a component with flux in a plane.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from stochcal.arrays import F64, LIGHT_SPEED, Feeds, Int
from stochcal.sky.model import Components, Shape, Sky
from stochcal.sky.spectra import present

PLANES = {"linear": (0, 1, 2, 3), "circular": (0, 3, 1, 2), "stokes": (0,)}
"""The Stokes parameters that are I, D, A and B."""

_PRODUCTS = {1: (-1,), 2: (0, 3), 4: (0, 1, 2, 3)}
_PIECE = 256  # Entries in one partial sum: a long float32 sum would lose its small addends.
_EARTH_RATE = 7.2921151e-5  # rad/s


@dataclass(frozen=True)
class SkyLayout:
    """A sky's summands and entries. Entries are ordered by summand, and then by shape."""

    summand_direction: Int  # (summand,)
    summand_product: Int  # (summand,) -1 for the identity, else 0..3 for E_00, E_01, E_10, E_11
    spans: Int  # (direction, 2) first summand and number of summands
    component: Int  # (entry,)
    parameter: Int  # (entry,) 0..3 for I, Q, U, V
    shape: Int  # (entry,)
    axes: F64  # (entry, 12)
    pieces: (
        Int  # (piece, 4) summand, first entry, end entry, and 1 unless it is the summand's first
    )


def lay_out(
    sky: Sky,
    phase_centre: tuple[float, float],
    feeds: Feeds,
    least_summands: int,
    shift: tuple[float, float] = (0.0, 0.0),
) -> SkyLayout:
    """Give each direction the fewest summands that hold it, but no fewer than `least_summands`."""
    parameters = np.array(PLANES[feeds])
    component, plane = np.nonzero(present(sky.components)[:, parameters])
    direction = sky.membership[component]
    counts = np.full(len(sky.directions), least_summands, dtype=np.int64)
    np.maximum.at(counts, direction, np.array([1, 2, 4, 4])[plane])
    starts = np.cumsum(counts) - counts
    summand = starts[direction] + plane
    order = np.lexsort((sky.components.shape[component], summand))
    component, plane = component[order], plane[order]
    edges = np.searchsorted(summand[order], np.arange(counts.sum() + 1)).tolist()
    pieces = [
        (index, first, min(first + _PIECE, end), first > start)
        for index, (start, end) in enumerate(pairwise(edges))
        for first in range(start, max(end, start + 1), _PIECE)
    ]
    return SkyLayout(
        summand_direction=np.repeat(np.arange(len(counts)), counts),
        summand_product=np.array(
            [p for count in counts.tolist() for p in _PRODUCTS[count]], np.int64
        ),
        spans=np.stack([starts, counts], axis=1),
        component=component,
        parameter=parameters[plane],
        shape=sky.components.shape[component].astype(np.int64),
        axes=np.ascontiguousarray(axes(sky.components, phase_centre, shift)[component]),
        pieces=np.array(pieces, dtype=np.int64).reshape(-1, 4),
    )


def axes(
    components: Components,
    phase_centre: tuple[float, float],
    shift: tuple[float, float] = (0.0, 0.0),
) -> F64:
    """Four vectors for each component, (component, 12), to multiply a baseline in metres by.

    The first gives the delay in seconds and the last its rate. Times the frequency, the middle two
    give x and y: a Gaussian's taper is 2^−(x² + y²), and √(x² + y²) is the argument of a disk's or
    ring's Bessel function. `shift` is the l and m at which the delay is zero.
    """
    sin0, cos0 = np.sin(phase_centre[1]), np.cos(phase_centre[1])
    ra, dec = components.radec[:, 0] - phase_centre[0], components.radec[:, 1]
    to_uvw = np.array([[0, -sin0, cos0], [1, 0, 0], [0, cos0, sin0]])
    towards = (
        np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], 1) @ to_uvw
    )
    east = np.stack([-np.sin(ra), np.cos(ra), np.zeros_like(ra)], 1) @ to_uvw
    north = np.cross(towards, east)

    gaussian = components.shape == Shape.GAUSSIAN
    flat = gaussian & ~components.absolute
    east[flat], north[flat] = (1, 0, 0), (0, 1, 0)
    angle = np.where(gaussian, components.orientation, 0.0)[:, None]
    extent = np.where(
        gaussian[:, None],
        components.extent * np.pi / (2 * np.log(2)),
        components.extent[:, :1] * 2 * np.pi,
    )
    major = extent[:, :1] * (east * np.sin(angle) + north * np.cos(angle))
    minor = extent[:, 1:] * (east * np.cos(angle) - north * np.sin(angle))

    delay = towards - (*shift, 1)
    drift = _EARTH_RATE * np.cross(delay, (0, cos0, sin0))  # Baselines turn about the pole.
    return np.concatenate([delay, major, minor, drift], axis=1) / LIGHT_SPEED
