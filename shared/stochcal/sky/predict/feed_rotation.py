"""How each station's feed is turned against the sky, and what that does to polarisation.

A station whose receptors lie at position angles a and b sees P C Pᴴ of a coherency C, with
P = [[cos a, sin a], [cos b, sin b]] for linear feeds and diag(exp(−ia), exp(ia)) for circular.
"""

from collections.abc import Sequence
from copy import copy
from typing import Self

import numpy as np

from stochcal.arrays import C64, F32, F64, Feeds, Int
from stochcal.sky.predict.mix import apply_beam
from stochcal.util.earth import horizon_axes, terrestrial_axes

# The multiples of the parallactic angle, elevation and azimuth that a mount adds, as in casacore.
_TURNS = {
    "EQUATORIAL": (0, 0, 0),
    "X-Y": (1, 0, 0),
    "ALT-AZ": (1, 0, 0),
    "ALT-AZ+ROTATOR": (1, 0, 0),
    "ALT-AZ+NASMYTH-R": (1, 1, 0),
    "ALT-AZ+NASMYTH-L": (1, -1, 0),
    "ALT-AZ+BWG-R": (1, 1, -1),
    "ALT-AZ+BWG-L": (1, -1, 1),
}

MOUNTS = tuple(_TURNS)
"""The mounts whose rotation is known."""

_SAMPLED_TIMES = 32


class FeedRotation:
    """The rotation of some stations' feeds as they track a J2000 `direction`, in radians.

    `positions` are (station, 3) ITRF metres, `mounts` are among `MOUNTS`, and `receptor_angles`
    are (station,) radians, of the first receptors. `feeds` is linear or circular. Times are MJD
    seconds.
    """

    def __init__(
        self,
        positions: F64,
        mounts: Sequence[str],
        receptor_angles: F64,
        direction: tuple[float, float],
        feeds: Feeds,
    ) -> None:
        self.feeds, self._direction, self._receptor_angles = feeds, direction, receptor_angles
        self.stations = len(positions)
        self._horizon = horizon_axes(positions)
        east, _, up = self._horizon.swapaxes(0, 1)
        # A feed keeps its bearing to the axis of its mount that is fixed to the ground.
        self._fixed_axis = np.where((np.array(mounts) == "X-Y")[:, None], -east, up)
        self._turns = np.array([_TURNS[mount] for mount in mounts]).T
        self._separations = np.full(self.stations, np.pi / 2)

    def with_separations(self, separations: F64) -> Self:
        """The same, with each Y (station,) radians on from X, where otherwise it is 90°."""
        changed = copy(self)
        if self.feeds == "linear":
            changed._separations = separations
        return changed

    def angles(self, time: float) -> F64:
        """(station,) the position angle of each first receptor, from J2000 north through east."""
        east, north, towards = terrestrial_axes(time, *self._direction)
        parallactic = np.arctan2(self._fixed_axis @ east, self._fixed_axis @ north)
        eastward, northward, upward = (self._horizon @ towards).T
        parts = parallactic, np.arcsin(upward.clip(-1, 1)), np.arctan2(eastward, northward)
        return np.asarray(self._receptor_angles + (self._turns * parts).sum(axis=0))

    def spread(self, times: F64) -> float:
        """The usual size of the largest angle between the feeds of two stations, up to π/2.

        Receptors that are not perpendicular count by their skew, and feeds that mirror each other
        as π/2: both make an unpolarised source look polarised too.
        """
        if np.ptp(np.sign(np.sin(self._separations))):
            return np.pi / 2
        skew = np.abs(self._separations % np.pi - np.pi / 2).max()
        angles = np.array(
            [self.angles(time) for time in times[:: 1 + len(times) // _SAMPLED_TIMES]]
        )
        relative = (angles - angles[:, :1] + np.pi / 2) % np.pi - np.pi / 2
        return min(float(max(np.median(np.ptp(relative, axis=1)), skew)), np.pi / 2)

    def matrices(self, time: float) -> C64:
        """(station, 2, 2) P."""
        angles = self.angles(time)
        if self.feeds == "circular":
            elements = [np.exp(-1j * angles), 0 * angles, 0 * angles, np.exp(1j * angles)]
        else:
            second = angles + self._separations
            elements = [np.cos(angles), np.sin(angles), np.cos(second), np.sin(second)]
        return np.stack(elements, axis=1).astype(np.complex64).reshape(-1, 2, 2)

    def apply(
        self,
        spans: Int,
        stations: Int,
        time: float,
        out: F32,
        first_summand: int = 0,
        lone: int = 0,
    ) -> None:
        """Turn `out`, (vector, channel, summand, 2, LANES), into the feeds' frame.

        `spans` is (direction, 2), each one's first summand and number of summands, and `stations`
        is (2, vector, LANES) int32. Fewer than 4 summands need circular feeds; a single one is the
        element `lone` of the matrix, 0 or 3.
        """
        elements = self.matrices(time).reshape(-1, 4)
        elements[:, 0] = elements[:, lone]
        planes = elements.view(np.float32).reshape(-1, 4, 2)
        # To the kernel this is a beam that is the same at four frequency nodes.
        response = np.tile(planes, (len(spans), 4, 1, 1, 1))
        lowest, weights = np.zeros(out.shape[1], np.int64), np.zeros((out.shape[1], 4), np.float32)
        weights[:, 0] = 1
        apply_beam(spans, stations[0], stations[1], response, lowest, weights, out, first_summand)
