"""The ambiguity J → J U of a solution, and ways to choose U.

Jones arrays here end in the axes (direction, station, 2, 2).
"""

from collections.abc import Callable, Sequence
from enum import IntEnum

import numpy as np

from stochcal.arrays import C128, Int
from stochcal.jones.correct import good_rows
from stochcal.terms.types import TYPES
from stochcal.util.complex_arrays import masked, power, unit


class Ambiguity(IntEnum):
    """The group of matrices U that leave a direction's visibilities unchanged."""

    PHASE = 0
    TWO_PHASES = 1
    UNITARY = 2


def ambiguities(gains: str, polarised: Sequence[bool]) -> Int:
    """Each direction's `Ambiguity`, (direction,), under a gain type."""
    free = Ambiguity(TYPES[gains].elements // 2)
    return np.where(np.asarray(polarised, bool), Ambiguity.PHASE, free)


def procrustes(overlaps: C128, ambiguity: Int) -> C128:
    """The U of each direction's group that maximises Re tr(Uᴴ M), for M (..., direction, 2, 2)."""
    unitary = ambiguity == Ambiguity.UNITARY
    if unitary.all():
        return _polar_factor(overlaps)
    first, last, result = (
        overlaps[..., 0, 0],
        overlaps[..., 1, 1],
        np.zeros(overlaps.shape, complex),
    )
    one_phase = ambiguity == Ambiguity.PHASE
    result[..., 0, 0] = unit(np.where(one_phase, first + last, first))
    result[..., 1, 1] = unit(np.where(one_phase, first + last, last))
    if unitary.any():
        return np.where(unitary[:, None, None], _polar_factor(overlaps), result)
    return result


def _polar_factor(matrices: C128) -> C128:
    """For a 2 × 2 matrix, that is M plus its phased, conjugated cofactors, normalised."""
    size = np.abs(matrices).max((-1, -2), keepdims=True)
    m = np.where(size > 0, matrices / np.where(size > 0, size, 1), np.eye(2))
    determinant = m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] * m[..., 1, 0]
    cofactors = m[..., ::-1, ::-1].conj() * np.array([[1, -1], [-1, 1]])
    unitary = m + unit(determinant)[..., None, None] * cofactors
    return np.asarray(unitary / np.sqrt((np.abs(unitary) ** 2).sum((-1, -2), keepdims=True) / 2))


def _stacked(jones: C128) -> C128:
    return jones.reshape(*jones.shape[:-3], -1, 2)


def overlap(jones: C128, target: C128) -> C128:
    """Σ Jᴴ T over stations: (..., direction, 2, 2)."""
    return _stacked(jones).conj().swapaxes(-1, -2) @ _stacked(target)


def rotate(jones: C128, rotation: C128) -> C128:
    """J U for every station, with U of shape (..., direction, 2, 2)."""
    return (_stacked(jones) @ rotation).reshape(jones.shape)


def align(jones: C128, target: C128, ambiguity: Int) -> C128:
    """`jones` in the gauge that brings it nearest to `target`."""
    return rotate(jones, procrustes(overlap(jones, target), ambiguity))


def chain(jones: C128, ambiguity: Int, overlaps: Callable[[C128, C128], C128] = overlap) -> C128:
    """Rotations (item, direction, 2, 2) that align each item with the one before it.

    Stations that are zero take no part, and an item that is all zero is stepped over.
    `overlaps` may be a quicker `overlap` for many items at once.
    """
    rotations = np.empty((*jones.shape[:2], 2, 2), complex)
    last, present = np.zeros_like(jones[0]), power(jones, 3)[..., None, None] != 0
    if len(jones) > 1 and present.all():  # Each follows its neighbour alone, so turns multiply.
        turns = procrustes(overlaps(jones[1:], jones[:-1]), ambiguity)
        rotations[0] = np.eye(2)
        for index, turn in enumerate(turns):
            rotations[index + 1] = turn @ rotations[index]
        return rotations
    for index, item in enumerate(jones):
        rotations[index] = procrustes(overlap(item, last), ambiguity)
        last = np.where(present[index], rotate(item, rotations[index]), last)
    return rotations


def natural(jones: C128, ambiguity: Int) -> C128:
    """The U (direction, 2, 2) that makes `jones` (band, direction, station, 2, 2) most diagonal.

    Real feeds are nearly diagonal, so this is the gauge in which corrected data keep their
    polarisation best. The phases left over bring the middle band nearest to the identity.
    """
    contrast = np.einsum("bknai,bknaj,a->kij", jones.conj(), jones, [1.0, -1.0])
    axes = np.linalg.eigh(contrast)[1][..., ::-1]
    axes = np.where((ambiguity == Ambiguity.UNITARY)[:, None, None], axes, np.eye(2))
    middle = jones[len(jones) // 2]
    middle = np.where(middle.any((1, 2, 3), keepdims=True), middle, jones.sum(0))
    to_identity = rotate(middle, axes).sum(1).conj().swapaxes(-1, -2)
    return np.asarray(axes @ procrustes(to_identity, np.minimum(ambiguity, Ambiguity.TWO_PHASES)))


def continuous(jones: C128, previous: C128, ambiguity: Int) -> C128:
    """Fix the gauge of an interval's solutions, so that they run on in time and frequency.

    Both arrays are (band, direction, station, 2, 2) in frequency order, NaN in unsolved rows.
    A band follows its own `previous` solution, or without one its neighbour in frequency.
    """
    good = good_rows(jones)[..., None]
    known = masked(jones, good)
    in_time = overlap(known, masked(previous, np.isfinite(previous)))
    followed = in_time.any((-1, -2), keepdims=True)
    rotations = procrustes(in_time, ambiguity)
    if ((power(known, 2) > 0)[..., None, None] & ~followed).any():
        chained = chain(known, ambiguity)
        joined = (chained.conj().swapaxes(-1, -2) @ rotations * followed).sum(0)
        fresh = natural(rotate(known, chained), ambiguity)
        whole = np.where(followed.any(0), procrustes(joined, ambiguity), fresh)
        rotations = np.where(followed, rotations, chained @ whole)
    return np.where(good, rotate(known, rotations), np.nan)
