"""Averaging estimates of Z that each have their own basis, weight and gauge."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stochcal.arrays import C64, C128, F64, Bool, Int
from stochcal.config.tuning import CONSENSUS
from stochcal.consensus.basis import Basis, combine, invert, normal_matrix, project
from stochcal.jones import gauge
from stochcal.util.complex_arrays import power

_GAP_WEIGHT = 1e-6  # above rounding, and negligible beside any band that has data


@dataclass(frozen=True)
class Estimate:
    """Gains as a polynomial in frequency, and how well each combination of terms is known."""

    basis: Basis
    z: C128  # (direction, term, station, 2, 2); all zero for a station that was not solved
    weight: F64  # (direction, term, term)


def federate(estimates: Sequence[Estimate], ambiguity: Int, weighted: bool) -> list[C128]:
    """The average Z̄, once for each estimate: in its basis, and rotated back to its gauge."""
    common = _common_basis(estimates)
    mean, rotations = _average(estimates, common, ambiguity, weighted)
    return [
        _rotate(combine(estimate.basis.converter(common), mean), rotation.conj().swapaxes(-1, -2))
        for estimate, rotation in zip(estimates, rotations, strict=True)
    ]


def merge(estimates: Sequence[Estimate], basis: Basis, ambiguity: Int) -> Estimate:
    """The weighted average of the estimates, as one estimate in `basis`."""
    if len(estimates) == 1 and estimates[0].basis == basis:
        return estimates[0]
    mean, _ = _average(estimates, basis, ambiguity, weighted=True)
    converters = [estimate.basis.converter(basis) for estimate in estimates]
    weights = [s.T @ estimate.weight @ s for s, estimate in zip(converters, estimates, strict=True)]
    return Estimate(basis, mean, np.sum(weights, axis=0))


def adopt(estimate: Estimate, outside: C128, ambiguity: Int, weighted: bool) -> C128:
    """Rotate a Z̄ from elsewhere, given in the estimate's basis, to the estimate's gauge."""
    target = combine(_metric(estimate, weighted), estimate.z)
    return _rotate(outside, gauge.procrustes(_overlap(outside, target), ambiguity))


def fit(basis: Basis, freq_hz: F64, jones: C128, weight: F64) -> Estimate:
    """Fit the basis to bands that share a gauge.

    `jones` is (band, direction, station, 2, 2), zero where unsolved; `weight` (band, direction).
    """
    matrix = basis.matrix(freq_hz)
    each = weight[:, :, None] * (power(jones, 3) != 0)
    moment = combine(matrix.T * weight.T[:, None], jones.swapaxes(0, 1))
    normal = normal_matrix(matrix, weight)
    if (each == weight[:, :, None]).all():
        return Estimate(basis, combine(invert(normal), moment), normal)
    # Where a station has gaps, its mean stands in for them, too lightly to move the fit elsewhere.
    total = each.sum(0)[..., None, None]
    mean = (each[..., None, None] * jones).sum(0) / np.where(total > 0, total, 1)
    gaps = _GAP_WEIGHT * (weight[:, :, None] - each)
    moment += project(matrix, gaps[..., None, None] * mean)
    normals = np.einsum("bkn,bf,bg->knfg", each + gaps, matrix, matrix)
    return Estimate(basis, _solve_each(invert(normals), moment), normal)


def fit_gains(basis: Basis, freq_hz: F64, jones: C64 | C128) -> C128:
    """Z for stored gains (frequency, station, direction, 2, 2), which are NaN where bad."""
    good = np.isfinite(jones).all((-1, -2), keepdims=True)
    known = np.where(good, jones, 0).astype(complex).swapaxes(1, 2)
    return fit(basis, freq_hz, known, np.ones(known.shape[:2])).z


def _common_basis(estimates: Sequence[Estimate]) -> Basis:
    edges = [edge for estimate in estimates for edge in estimate.basis.range_hz]
    return Basis("legendre", estimates[0].basis.terms, (min(edges), max(edges)))


def _metric(estimate: Estimate, weighted: bool) -> F64:
    if weighted:
        return estimate.weight
    voting: Bool = np.asarray(estimate.weight.any((1, 2)))
    return voting[:, None, None] * np.eye(estimate.basis.terms)


def _as_stations(z: C128) -> C128:
    """Terms and stations as one axis, since they share a rotation."""
    return z.reshape(*z.shape[:-4], -1, 2, 2)


def _rotate(z: C128, rotation: C128) -> C128:
    return gauge.rotate(_as_stations(z), rotation).reshape(z.shape)


def _overlap(z: C128, target: C128) -> C128:
    return gauge.overlap(_as_stations(z), _as_stations(target))


def _solve_each(inverses: F64, moment: C128) -> C128:
    """Apply a matrix for each station, (direction, station, term, term), to the term axis."""
    by_station = moment.swapaxes(1, 2)
    solved = inverses @ by_station.reshape(*by_station.shape[:3], 4)
    return np.ascontiguousarray(solved.reshape(by_station.shape).swapaxes(1, 2))


def _neighbour_rotations(estimates: Sequence[Estimate], ambiguity: Int) -> C128:
    """Align each estimate's mean gain with the next lower in frequency, to miss local minima."""
    legendre = _common_basis(estimates)
    means, places = [], []
    for estimate in estimates:
        converter = estimate.basis.converter(legendre)
        means.append(combine(converter[:, 0] @ estimate.weight[:, None], estimate.z)[:, 0])
        moments = converter[:, 0] @ estimate.weight.sum(0) @ converter
        places.append(moments[min(1, len(moments) - 1)] / moments[0] if moments[0] > 0 else 0.0)
    order = np.argsort(places, kind="stable")
    return np.asarray(gauge.chain(np.array(means)[order], ambiguity)[np.argsort(order)])


def _average(
    estimates: Sequence[Estimate], basis: Basis, ambiguity: Int, weighted: bool
) -> tuple[C128, C128]:
    """Minimise Σ ‖Z U − Z̄‖² in each estimate's metric, over Z̄ (in `basis`) and every U."""
    converters = [estimate.basis.converter(basis) for estimate in estimates]
    pulls = [
        s.T @ _metric(estimate, weighted) for s, estimate in zip(converters, estimates, strict=True)
    ]
    moments = np.array(
        [combine(pull, estimate.z) for pull, estimate in zip(pulls, estimates, strict=True)]
    )
    normals = np.array([pull @ s for pull, s in zip(pulls, converters, strict=True)])
    solved = np.array(
        [estimate.z.any((1, 3, 4)) for estimate in estimates]
    )  # (estimate, direction, station)
    complete = bool((solved == solved[..., :1]).all())
    inverses = invert(np.einsum("dkn,dkfg->knfg", solved[..., :1] if complete else solved, normals))

    # With the estimates side by side, each half of an iteration is one product for each direction.
    count, directions = moments.shape[:2]
    beside = np.moveaxis(moments, 0, -2).reshape(directions, -1, 2 * count)

    def mean_under(rotations: C128) -> C128:
        moment = (beside @ rotations.swapaxes(0, 1).reshape(directions, -1, 2)).reshape(
            moments.shape[1:]
        )
        return combine(inverses[:, 0], moment) if complete else _solve_each(inverses, moment)

    def overlaps(mean: C128) -> C128:
        across = mean.reshape(directions, -1, 2).conj().swapaxes(1, 2) @ beside
        return np.asarray(across.conj().reshape(directions, 2, count, 2).transpose(2, 0, 3, 1))

    rotations = _neighbour_rotations(estimates, ambiguity)
    for _ in range(CONSENSUS.most_alignments if len(estimates) > 1 else 0):
        before = rotations
        rotations = gauge.procrustes(overlaps(mean_under(rotations)), ambiguity)
        if np.abs(rotations - before).max() < CONSENSUS.aligned:
            break
    return mean_under(rotations), rotations
