"""Gain types, as mappings between real parameters and Jones matrices.

The cost kernels know only Jones matrices, (direction, station, 2, 2). Parameters are flat, with
`kind.size` of them for each direction and station.
"""

from typing import NamedTuple, get_args

import numpy as np

from stochcal.arrays import C64, C128, F64
from stochcal.compiled.jit import as_argument, device_function, inline
from stochcal.compiled.kernels import kernel
from stochcal.compiled.simd import flat
from stochcal.config import GainType
from stochcal.config.tuning import OPTIMISER
from stochcal.jones.correct import good_rows
from stochcal.terms.types import TYPES


class GainKind(NamedTuple):
    """A gain type, by the properties that the kernels ask about."""

    full: bool  # all four elements are free
    receptors: int  # independent diagonal elements, 1 or 2
    phase_only: bool

    @property
    def size(self) -> int:
        """The real parameters of one gain."""
        return 8 if self.full else self.receptors * (1 if self.phase_only else 2)

    @property
    def values(self) -> int:
        """The real values of an unpolarised visibility that bear on them."""
        return 8 if self.full else 4


KINDS = {
    name: GainKind(kind.elements == 4, min(kind.elements, 2), not kind.has_amplitude)
    for name, kind in TYPES.items()
    if name in get_args(GainType)
}
FULL = KINDS["full"]

_DAMPING = OPTIMISER.damping  # kernels can read a module's numbers, but not an object's fields


def nearest(kind: GainKind, jones: C128) -> C128:
    """The gains of this type that are nearest to `jones` (..., 2, 2)."""
    if kind.full:
        return jones
    result = np.empty(jones.shape, complex)
    _nearest(kind, as_argument(jones, complex).reshape(-1, 4), result.reshape(-1, 4))
    return result


@kernel
def _nearest(kind: GainKind, matrices: C128, result: C128) -> None:
    for at in range(len(matrices)):
        first, last = matrices[at, 0], matrices[at, 3]
        if kind.receptors == 1:
            first = last = 0.5 * (first + last)
        if kind.phase_only:
            first = _unit(first)
            last = first if kind.receptors == 1 else _unit(last)
        result[at, 0], result[at, 1], result[at, 2], result[at, 3] = first, 0, 0, last


@inline
def _unit(value: complex) -> complex:
    """exp(i angle), which for zero is 1."""
    power = value.real * value.real + value.imag * value.imag
    if 1e-300 < power < np.inf:
        return complex(value * (1 / np.sqrt(power)))
    angle = np.arctan2(value.imag, value.real)
    return complex(np.cos(angle), np.sin(angle))


def fill_gaps(seed: C64) -> C128:
    """Gains (band, direction, station, 2, 2) with a stand-in for each row that is NaN.

    That is the row of the nearest band that has it, or else that of a scaled identity.
    """
    known = good_rows(seed)
    if known.all():
        return seed.astype(complex)
    index = np.arange(len(seed))[:, None, None, None]
    below = np.maximum.accumulate(np.where(known, index, -2 * len(seed)))
    above = np.minimum.accumulate(np.where(known, index, 3 * len(seed))[::-1])[::-1]
    nearest = np.clip(np.where(index - below <= above - index, below, above), 0, len(seed) - 1)
    filled = np.take_along_axis(seed, nearest[..., None], 0).astype(complex)
    size = np.sqrt(np.median((np.abs(seed[known].astype(complex)) ** 2).sum(-1)))
    return np.where(np.asarray(known.any(0))[..., None], filled, size * np.eye(2))


@kernel
def to_parameters(kind: GainKind, jones: C128, x: F64) -> None:
    """Fill `x` from gains of this type."""
    at, values = 0, flat(jones)
    for matrix in range(len(values) // 4):
        for element in range(4 if kind.full else kind.receptors):
            value = values[4 * matrix + (element if kind.full else 3 * element)]
            if kind.phase_only:
                x[at] = np.arctan2(value.imag, value.real)
                at += 1
            else:
                x[at], x[at + 1] = value.real, value.imag
                at += 2


@kernel
def to_jones(kind: GainKind, x: F64, jones: C128) -> None:
    """Fill `jones` from parameters."""
    values = flat(jones)
    if kind.full:
        for index in range(len(values)):
            values[index] = complex(x[2 * index], x[2 * index + 1])
        return
    receptors = kind.receptors
    for matrix in range(len(values) // 4):
        values[4 * matrix + 1] = values[4 * matrix + 2] = 0
        for a in range(receptors):
            at = matrix * receptors + a
            if kind.phase_only:
                value = complex(np.cos(x[at]), np.sin(x[at]))
            else:
                value = complex(x[2 * at], x[2 * at + 1])
            values[4 * matrix + 3 * a] = values[4 * matrix + 3] = value


@kernel
def to_gradient(kind: GainKind, jones: C128, slope: C128, gradient: F64) -> None:
    """Fill the parameters' `gradient` from `slope`, the gradient with respect to `jones`."""
    values, slopes = flat(jones), flat(slope)
    if kind.full:
        for index in range(len(slopes)):
            gradient[2 * index], gradient[2 * index + 1] = slopes[index].real, slopes[index].imag
        return
    receptors = kind.receptors
    for index in range(len(gradient)):
        gradient[index] = 0.0
    for matrix in range(len(slopes) // 4):
        for a in range(2):
            at, g = matrix * receptors + min(a, receptors - 1), slopes[4 * matrix + 3 * a]
            if kind.phase_only:
                gradient[at] += (g * values[4 * matrix + 3 * a].conjugate()).imag
            else:
                gradient[2 * at] += g.real
                gradient[2 * at + 1] += g.imag


@device_function
def invert_blocks(kind: GainKind, curvature: C128, rho: F64, blocks: F64) -> None:
    """The inverse of the Gauss-Newton blocks plus ρ, in terms of the parameters.

    `curvature` is (direction × row of J, station, 2, 2) and `rho` (direction,). `blocks` is
    (parameter / 4, 4, 4) for full gains and (parameter, 1, 1) otherwise. A station without
    data or penalty gets a zero block, and so stays where it is.
    """
    at, receptors = 0, kind.receptors
    for k in range(len(rho)):
        for station in range(curvature.shape[1]):
            if kind.full:
                for row in range(2):
                    _invert_row(curvature[2 * k + row, station], rho[k], blocks[at])
                    at += 1
                continue
            for receptor in range(receptors):
                value = 0.0
                for a in range(receptor, 2, receptors):
                    value += curvature[2 * k + a, station, a, a].real + rho[k]
                for _ in range(1 if kind.phase_only else 2):
                    blocks[at, 0, 0] = 1 / value if value > 0 else 0.0
                    at += 1


@device_function
def _invert_row(matrix: C128, rho: float, block: F64) -> None:
    """Invert a damped Hermitian 2 × 2 matrix, as the real 4 × 4 one that acts the same."""
    extra = rho + _DAMPING * (matrix[0, 0].real + matrix[1, 1].real)
    a, d, b = matrix[0, 0].real + extra, matrix[1, 1].real + extra, matrix[0, 1]
    determinant = a * d - (b.real * b.real + b.imag * b.imag)
    scale = 1 / determinant if determinant > 0 else 0.0
    inverse = (complex(d), -b, -b.conjugate(), complex(a))
    for i in range(2):
        for j in range(2):
            value = inverse[2 * i + j] * scale
            block[2 * i, 2 * j] = block[2 * i + 1, 2 * j + 1] = value.real
            block[2 * i + 1, 2 * j], block[2 * i, 2 * j + 1] = value.imag, -value.imag
