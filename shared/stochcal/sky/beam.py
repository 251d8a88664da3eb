"""Station beams towards each direction, evaluated on a coarse grid and interpolated.

The grid is fixed in absolute time and frequency, so a prediction does not depend on how the data
were cut into batches. Interpolation is cubic on both axes.
"""

import threading
from collections import OrderedDict
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np

from stochcal.arrays import C64, F32, F64, Int
from stochcal.errors import MeasurementSetError, SettingsError
from stochcal.sky.beam_library import Mode, Site, Telescope
from stochcal.sky.model import Direction

FREQUENCY_STEP = 0.004
"""The spacing of the grid in the natural logarithm of frequency."""

CACHE_BYTES = 16 << 20
"""What a beam keeps of its grid, unless two slots' nodes need more."""


class StationBeam:
    """The beams of a Measurement Set's stations towards a sky's directions. Thread-safe.

    `antenna_ids`, (station,), are the stations' rows in the ANTENNA table. `seconds` is the time
    between evaluations. `guard` is held while EveryBeam reads the Measurement Set. `field` is the
    row of the FIELD table that says where dishes point.

    `applied` is the part of the beam that the data were already divided by, with the J2000 right
    ascension and declination (rad) towards which. What it shares with `mode` is divided out here.
    If there is an `alias`, EveryBeam opens the set under that name. The MWA needs a `site`.

    `summands` is the fewest summands a direction needs under this beam: 1 if it is scalar, 2 if it
    is diagonal, and otherwise 4. `directions` is their number.
    """

    def __init__(
        self,
        ms_path: str | Path,
        antenna_ids: Int,
        directions: Sequence[Direction],
        mode: Mode,
        seconds: float,
        guard: AbstractContextManager[Any],
        field: int = 0,
        applied: tuple[Mode, float, float] | None = None,
        alias: Path | None = None,
        site: Site | None = None,
    ) -> None:
        if mode not in ("full", "array-factor", "element"):
            raise SettingsError(f"Beam {mode!r} is unknown. Choose full, array-factor or element.")
        if not 0 < seconds < np.inf:
            raise SettingsError(
                f"The time between beam evaluations is {seconds} s. Give a positive time."
            )
        self._path = Path(ms_path)
        self._telescope = Telescope(self._path, antenna_ids, mode, field, guard, alias, site)
        self._towards = tuple(directions)
        self._divisor: tuple[float, float, Mode] | None = None
        if applied is not None and (applied[0] == mode or "full" in (applied[0], mode)):
            self._divisor = *applied[1:], applied[0] if mode == "full" else mode
        self._seconds = seconds
        self._stations = len(antenna_ids)
        self._nodes: OrderedDict[tuple[int, int], C64] = OrderedDict()
        self._lock = threading.Lock()
        self.directions = len(self._towards)
        self.summands = 1 if self._telescope.scalar else 2 if mode == "array-factor" else 4

    def sample(self, time: float, freq_hz: F64) -> tuple[F32, Int, F32]:
        """The beams at one time (MJD s), on the frequency nodes around the channels (channel,).

        Returns the Jones matrices as (direction, node, station, 4, 2), real and imaginary parts
        last; each channel's first of four consecutive nodes, (channel,); and their weights,
        (channel, 4).
        """
        if not np.isfinite(time):
            raise MeasurementSetError(
                f"{self._path} has a TIME of {time}. Mend it, or use no beam."
            )
        lowest, weights = _cubic(np.log(freq_hz) / FREQUENCY_STEP)
        nodes = np.unique(lowest[:, None] + np.arange(4))
        (earliest,), (shares,) = _cubic(np.array([time / self._seconds]))
        response = np.zeros((self.directions, len(nodes), self._stations, 2, 2), np.complex64)
        for tick, share in enumerate(shares, int(earliest)):
            for index, values in enumerate(self._at(tick, nodes.tolist())):
                response[:, index] += share * values
        planes = response.view(np.float32).reshape(*response.shape[:3], 4, 2)
        return planes, np.searchsorted(nodes, lowest), weights

    def _at(self, tick: int, nodes: list[int]) -> list[C64]:
        """The grid's values, each (direction, station, 2, 2), at one time and some frequencies."""
        with self._lock:
            if missing := [node for node in nodes if (tick, node) not in self._nodes]:
                time, freq_hz = tick * self._seconds, np.exp(FREQUENCY_STEP * np.array(missing))
                fresh = [
                    self._telescope.response(time, freq_hz, d.ra, d.dec) for d in self._towards
                ]
                if self._divisor is not None:
                    # A station that is dark towards that direction has no corrected data.
                    applied = np.nan_to_num(self._telescope.response(time, freq_hz, *self._divisor))
                    fresh = list(np.linalg.pinv(applied) @ np.array(fresh))
                if not all(np.isfinite(values).all() for values in fresh):
                    raise MeasurementSetError(
                        f"The beam model of {self._path} is not finite near "
                        f"{freq_hz[0] / 1e6:.6g} MHz. Check its station tables, or use no beam."
                    )
                for index, node in enumerate(missing):
                    self._nodes[tick, node] = np.array([x[index] for x in fresh], np.complex64)
            for node in nodes:
                self._nodes.move_to_end((tick, node))
            found = [self._nodes[tick, node] for node in nodes]
            while len(self._nodes) > max(CACHE_BYTES // (found[0].nbytes + 256), 8 * len(nodes)):
                self._nodes.popitem(last=False)
            return found


def _cubic(position: F64) -> tuple[Int, F32]:
    """The first of the four whole numbers around each position, and their Lagrange weights."""
    below = np.floor(position)
    x = position - below
    a, b, c, d = x + 1, x, x - 1, x - 2
    weights = np.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6], axis=1)
    return below.astype(np.int64) - 1, weights.astype(np.float32)
