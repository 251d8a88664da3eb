"""Preconditioned LBFGS on the sums of each band, without the GIL."""

from typing import NamedTuple

import numpy as np

from stochcal.arrays import C128, F32, F64, Int
from stochcal.compiled.jit import device_function
from stochcal.compiled.kernels import kernel
from stochcal.compiled.simd import flat, take
from stochcal.jones.gains import (
    GainKind,
    invert_blocks,
    to_gradient,
    to_jones,
    to_parameters,
)
from stochcal.jones.normal_equations import evaluate, gauss_newton, new_scratch
from stochcal.jones.planes import spread
from stochcal.jones.sums import Sums
from stochcal.optimize import lbfgs

_ROUNDING = 1e-6  # of the cost, which float32 pairs and sums limit


class Limits(NamedTuple):
    """When a band's solve ends, and how often its preconditioner is renewed."""

    steps: int
    tolerance: float  # the promised fall in cost that is not worth a step
    least_fall: float  # likewise, as a share of the fall so far
    least_fall_with_penalty: float
    refresh_steps: int  # 0 is never: diagonal gains then take the `curvature` that they are given


class Evaluated(NamedTuple):
    """Each band's last evaluation, without the penalty. A step of ADMM starts where it was made."""

    jones: C128  # (band, direction, station, 2, 2)
    slope: C128  # likewise
    cost: F64  # (band,) NaN if there is none on the present sums


@kernel
def spread_bands(jones: C128, planes: F32, queue: Int) -> None:
    """Fill the queued bands' planes (band, ...) from gains (band, direction, station, 2, 2)."""
    while True:
        band = take(queue)
        if band < 0:
            return
        spread(jones[band], planes[band])


@device_function
def _with_penalty(jones: C128, prox_target: C128, rho: F64, of_data: C128, slope: C128) -> float:
    """ρ/2 ‖J − prox_target‖². Fills `slope` with its gradient plus that `of_data`."""
    cost, size = 0.0, jones[0].size
    values, targets, given, slopes = flat(jones), flat(prox_target), flat(of_data), flat(slope)
    for k in range(len(rho)):
        for index in range(k * size, (k + 1) * size):
            gap = values[index] - targets[index] if rho[k] > 0 else 0j
            slopes[index] = given[index] + complex(rho[k] * gap.real, rho[k] * gap.imag)
            cost += 0.5 * rho[k] * (gap.real * gap.real + gap.imag * gap.imag)
    return cost


@device_function
def _equal(left: C128, other: C128) -> bool:
    first, second, at = flat(left), flat(other), 0
    while at < len(first) and first[at] == second[at]:
        at += 1
    return at == len(first)


@device_function
def _to_rows(curvature: F64, rows: C128) -> None:
    """Lay out a diagonal (direction, station, receptor) as `gauss_newton` does."""
    for k in range(len(curvature)):
        for n in range(curvature.shape[1]):
            for a in range(2):
                rows[2 * k + a, n, a, a] = curvature[k, n, a]


@kernel
def solve_bands(
    sums: Sums,
    summands: Int,
    hands: int,
    kind: GainKind,
    start: C128,
    jones: C128,
    prox_target: C128,
    rho: F64,
    enough: F64,
    last: Evaluated,
    limits: Limits,
    state: lbfgs.State,
    blocks: F64,
    curvature: F64,
    costs: F64,
    queue: Int,
) -> None:
    """Lower cost + ρ/2 ‖J − prox_target‖² for the bands in the `queue`.

    `jones` (band, direction, station, 2, 2) is filled; `start` and `prox_target` have its shape
    and `rho` is (band, direction). A band ends early once its cost is below `enough` (band,).
    `state` and `blocks` are this thread's working space. Fills
    `curvature` (band, direction, station, receptor) with the mean diagonal of the Gauss-Newton
    blocks, and `costs` (band, 2) with the final cost and how far it fell.
    """
    directions, stations = jones.shape[1], jones.shape[2]
    work, gradient = new_scratch(directions, stations, len(summands)), np.empty(len(state.x))
    slope = np.empty((directions, stations, 2, 2), np.complex128)
    rows = np.empty((2 * directions, stations, 2, 2), np.complex128)
    while True:
        band = take(queue)
        if band < 0:
            return
        own, evaluations, outcome = last.jones[band], 0, lbfgs.Status.EVALUATE.value
        to_parameters(kind, start[band], state.x)
        lbfgs.forget(state)
        share = limits.least_fall_with_penalty if rho[band].sum() > 0 else limits.least_fall
        lbfgs.begin(state, limits.steps, limits.tolerance, share, _ROUNDING)
        taken = -1.0
        while outcome == lbfgs.Status.EVALUATE.value:
            known = evaluations == 0 and np.isfinite(last.cost[band]) and _equal(own, start[band])
            to_jones(kind, state.x, own)
            if not known:
                last.cost[band] = evaluate(sums, band, summands, hands, own, last.slope[band], work)
            elif limits.refresh_steps:  # `gauss_newton` looks for the gains there.
                spread(own, work.planes[0])
            penalty = _with_penalty(own, prox_target[band], rho[band], last.slope[band], slope)
            cost = last.cost[band] + penalty
            to_gradient(kind, own, slope, gradient)
            if evaluations == 0 or (
                0 < limits.refresh_steps <= state.scalars[lbfgs.STEPS] - taken
                and cost < state.scalars[lbfgs.COST]
            ):
                if limits.refresh_steps:
                    gauss_newton(sums, band, summands, hands, work, rows)
                else:
                    _to_rows(curvature[band], rows)
                invert_blocks(kind, rows, rho[band], blocks)
                taken = state.scalars[lbfgs.STEPS]
            outcome = lbfgs.advance(state, cost, gradient, blocks)
            evaluations += 1
            if cost == state.scalars[lbfgs.COST] and cost < enough[band]:
                lbfgs.stop(state)
                break
        to_jones(kind, state.x, jones[band])
        costs[band, 0], costs[band, 1] = state.scalars[lbfgs.COST], state.scalars[lbfgs.DECREASE]
        for k in range(directions):
            for n in range(stations):
                x, y = rows[2 * k, n, 0, 0].real, rows[2 * k + 1, n, 1, 1].real
                if kind.full:
                    x = 0.5 * (x + rows[2 * k, n, 1, 1].real)
                    y = 0.5 * (y + rows[2 * k + 1, n, 0, 0].real)
                if kind.receptors == 1:
                    x = y = 0.5 * (x + y)
                curvature[band, k, n, 0], curvature[band, k, n, 1] = x, y
