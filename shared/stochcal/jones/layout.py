"""How baselines, gains and model summands are laid out for the kernels.

Baselines are ordered by cyclic diagonals: diagonal d holds (p, (p + d) mod N) for every station
p, padded to whole vectors, for d from 0 (the autocorrelations) to N/2. The gains of both ends of
a vector of baselines are then consecutive in memory, and so are their gradients: the kernels
neither gather nor scatter.

The model is a sum of summands, V = Σ c J_p E J_qᴴ, with c a complex scalar that varies from sample
to sample and E a constant matrix. An unpolarised direction is one summand with E = 1; any other is
up to four with E a unit matrix. G = J_p E J_qᴴ is formed once for a baseline.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stochcal.arrays import F32, F64, LANES, Bool, Int

IDENTITY = -1
"""The product of a summand whose E is the identity; 0 to 3 are E_00, E_01, E_10 and E_11."""


class Batch(NamedTuple):
    """A packed mini-batch. A row block is one slot, with each baseline at most once."""

    data: F32  # (row block, vector, channel, 4, 2, LANES); zero where unusable
    weights: F32  # (row block, vector, channel, 4, LANES); zero where unusable
    model: F32  # (row block, vector, channel, summand, 2, LANES): c, in Jy


class Lanes(NamedTuple):
    """Where a row block's rows go."""

    row: Int  # (vector, LANES) index among the row block's rows, or −1
    swapped: Bool  # (vector, LANES) the row holds the baseline with its ends exchanged
    uvw: F64  # (vector, 3, LANES) m, for the baseline as laid out


@dataclass(frozen=True)
class BaselineLayout:
    """The baseline order for an array of `stations`."""

    stations: int

    @property
    def stride(self) -> int:
        """Vectors in one diagonal. The first `stride` vectors are the autocorrelations."""
        return -(-self.stations // LANES)

    @property
    def vectors(self) -> int:
        """Vectors in one row block."""
        return self.stride * (self.stations // 2 + 1)

    def ends(self) -> tuple[Int, Int]:
        """The stations p and q of every lane, each (vector, LANES); 0 in the padding."""
        return self._ends

    @cached_property
    def _ends(self) -> tuple[Int, Int]:
        diagonal, p = np.divmod(np.arange(self.vectors * LANES), self.stride * LANES)
        both = np.stack([p, (p + diagonal) % self.stations]) * (p < self.stations)
        ends = both.astype(np.int32).reshape(2, -1, LANES)
        ends.flags.writeable = False
        return ends[0], ends[1]

    def by_station(self, values: F32 | Bool) -> F64:
        """(..., station) the sum over each station's baselines of `values` (..., vector, LANES)."""
        diagonals = values.reshape(*values.shape[:-2], -1, self.stride * LANES)
        p, d = np.arange(self.stations), np.arange(diagonals.shape[-2])[:, None]
        at_q = diagonals[..., d, (p - d) % self.stations].sum(-2, dtype=float)
        return np.asarray(diagonals[..., : self.stations].sum(-2, dtype=float) + at_q)

    def place(self, station1: Int, station2: Int, uvw: F64) -> Lanes:
        """Lay out rows given their stations (row,) and uvw (row, 3). Non-finite uvw get no lane."""
        rows = np.flatnonzero(np.isfinite(uvw.sum(1)))
        p, q = station1[rows], station2[rows]
        gap = (q - p) % self.stations
        swap = (2 * gap > self.stations) | ((2 * gap == self.stations) & (p > q))
        at = np.where(swap, self.stations - gap, gap) * self.stride * LANES + np.where(swap, q, p)
        row = np.full(self.vectors * LANES, -1, np.int64)
        swapped = np.zeros(len(row), bool)
        placed = np.zeros((len(row), 3))
        row[at], swapped[at] = rows, swap
        placed[at] = uvw[rows] * np.where(swap, -1.0, 1.0)[:, None]
        by_vector = np.ascontiguousarray(placed.reshape(-1, LANES, 3).swapaxes(1, 2))
        return Lanes(row.reshape(-1, LANES), swapped.reshape(-1, LANES), by_vector)


def summand_table(direction: Int, product: Int) -> Int:
    """The kernels' table of summands, (summand, 5), from each summand's direction and product.

    A row is the direction, then i, j and n such that E = Σ E_(i+m, j+m) over m < n, then the
    first summand of the same direction. Summands must be ordered by direction.
    """
    identity = product == IDENTITY
    i, j = np.divmod(np.where(identity, 0, product), 2)
    first = np.searchsorted(direction, direction)
    return np.stack([direction, i, j, np.where(identity, 2, 1), first], axis=1).astype(np.int64)


def aligned(shape: tuple[int, ...]) -> F32:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape))
    spare = np.zeros(size + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + size].reshape(shape)
