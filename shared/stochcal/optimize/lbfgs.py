"""Stochastic LBFGS with explicit state.

The caller owns the loop, so the same code runs from Python and inside a kernel:

    begin(state, steps, tolerance, share, rounding)
    while advance(state, *cost_and_gradient(state.x), blocks) == Status.EVALUATE: ...

Each `begin` starts a mini-batch. Curvature pairs are kept from one to the next, but a pair is
only ever formed from two gradients of the same mini-batch.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from stochcal.arrays import F64
from stochcal.compiled.jit import device_function, inline
from stochcal.compiled.kernels import kernel
from stochcal.config.tuning import OPTIMISER


class Status(IntEnum):
    """What `advance` wants next. After all but the first, `state.x` is the best point found."""

    EVALUATE = 0
    CONVERGED = 1
    OUT_OF_STEPS = 2
    STALLED = 3  # no step lowers the cost, or the cost is not finite


class State(NamedTuple):
    """Everything the optimiser remembers."""

    x: F64  # (n,) the point to evaluate next
    base: F64  # (n,) the last accepted point
    gradient: F64  # (n,) at `base`
    direction: F64  # (n,)
    moves: F64  # (history, n) s, a ring
    changes: F64  # (history, n) y, a ring
    pairs: F64  # (history, 3) 1 / sᵀy, the two-loop coefficient, and sᵀy / yᵀH₀y
    scalars: F64  # indexed by the constants below


COST, DECREASE, STEPS = 0, 1, 2  # at `base`; since `begin`; accepted since `begin`
_LIMIT, _TOLERANCE, _ROUNDING, _TRIALS, _LENGTH, _SLOPE = 3, 4, 5, 6, 7, 8
_STORED, _BATCHES, _VARIANCE, _LONGEST, _SHARE = 9, 10, 11, 12, 13
SCALARS = 14

# Kernels can read a module's numbers, but not an object's fields.
_ARMIJO, _MOST_TRIALS = OPTIMISER.armijo, OPTIMISER.most_cuts
_LEAST_CUT, _MOST_CUT = OPTIMISER.least_cut, OPTIMISER.most_cut
_LEAST_COSINE, _FIRST_STEP = OPTIMISER.least_cosine, OPTIMISER.first_step


def new_state(x: F64, history: int) -> State:
    """A state at `x` that remembers nothing."""
    vectors, ring = np.zeros((4, len(x))), np.zeros((2, history, len(x)))
    vectors[0] = x
    point, base, gradient, direction = vectors
    pairs, scalars = np.zeros((history, 3)), np.zeros(SCALARS)
    return State(point, base, gradient, direction, ring[0], ring[1], pairs, scalars)


@inline
def forget(state: State) -> None:
    """Drop the curvature pairs and the variance, to start on another problem."""
    for index in range(SCALARS):
        state.scalars[index] = 0.0


@kernel
def begin(state: State, steps: int, tolerance: float, share: float, rounding: float) -> None:
    """Start a mini-batch of at most `steps` steps from `state.x`.

    It ends early once a step promises less than `tolerance`, or less than a `share` of the fall in
    cost so far. `rounding` is the error of the cost relative to itself; smaller changes are judged
    from the gradients.
    """
    scalars = state.scalars
    scalars[_LIMIT], scalars[_TOLERANCE], scalars[_ROUNDING] = steps, tolerance, rounding
    scalars[_SHARE] = share
    scalars[STEPS], scalars[DECREASE], scalars[_TRIALS] = 0.0, 0.0, 0.0


@kernel
def advance(state: State, cost: float, gradient: F64, blocks: F64) -> int:
    """Take the cost and gradient at `state.x`, move `state.x`, and return an `Status`.

    `blocks` (block, m, m) is the block-diagonal initial inverse Hessian, or empty for a scaled
    identity.
    """
    scalars = state.scalars
    if scalars[_TRIALS] == 0:
        if not np.isfinite(cost):
            return Status.STALLED.value
        _bound_steps(state, gradient)
    else:
        length, slope = scalars[_LENGTH], scalars[_SLOPE]
        change = cost - scalars[COST]
        if abs(change) < scalars[_ROUNDING] * abs(cost):
            change = 0.5 * length * (slope + _dot(gradient, state.direction))
        if not change <= _ARMIJO * length * slope:
            if scalars[_TRIALS] >= _MOST_TRIALS:
                _step(state, 0.0)
                scalars[_STORED] = 0.0
                return Status.STALLED.value
            vertex = -0.5 * length * slope / (change - length * slope)
            _step(state, length * (min(vertex, _MOST_CUT) if vertex > _LEAST_CUT else _LEAST_CUT))
            return Status.EVALUATE.value
        _remember(state, gradient, blocks)
        scalars[STEPS] += 1
        scalars[DECREASE] -= change
    scalars[COST] = cost
    for i in range(len(gradient)):
        state.base[i], state.gradient[i] = state.x[i], gradient[i]
    if scalars[STEPS] >= scalars[_LIMIT]:
        return Status.OUT_OF_STEPS.value
    _two_loops(state, blocks)
    scalars[_SLOPE] = _dot(gradient, state.direction)
    if not -0.5 * scalars[_SLOPE] > max(scalars[_TOLERANCE], scalars[_SHARE] * scalars[DECREASE]):
        return Status.CONVERGED.value
    scalars[_TRIALS] = 0.0
    _step(state, scalars[_LONGEST])
    return Status.EVALUATE.value


@inline
def stop(state: State) -> None:
    """End a mini-batch early, with `state.x` at the best point found."""
    _step(state, 0.0)


@device_function
def _dot(a: F64, b: F64) -> float:
    result = 0.0
    for i in range(len(a)):
        result += a[i] * b[i]
    return result


@device_function
def _add(target: F64, factor: float, source: F64) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@device_function
def _step(state: State, length: float) -> None:
    state.scalars[_LENGTH] = length
    state.scalars[_TRIALS] += 1
    for i in range(len(state.x)):
        state.x[i] = state.base[i] + length * state.direction[i]


@device_function
def _bound_steps(state: State, gradient: F64) -> None:
    """Shorten steps as far as mini-batches disagree about the gradient at one point."""
    scalars = state.scalars
    power = _dot(gradient, gradient)
    scalars[_LONGEST] = 1.0
    if scalars[_BATCHES] > 0 and power > 0:
        gap = power - 2 * _dot(gradient, state.gradient) + _dot(state.gradient, state.gradient)
        scalars[_VARIANCE] += 0.5 * (0.5 * max(gap, 0.0) - scalars[_VARIANCE])
        scalars[_LONGEST] = max(0.1, power / (power + scalars[_VARIANCE]))
    scalars[_BATCHES] += 1


@device_function
def _precondition(vector: F64, blocks: F64, scale: float, work: F64) -> None:
    """vector ← scale · H₀ vector. `work` is scratch of the same length."""
    size = blocks.shape[1]
    if size == 1 and len(blocks):
        for i in range(len(vector)):
            vector[i] *= scale * blocks[i, 0, 0]
        return
    for i in range(len(vector)):
        vector[i] *= scale
        work[i] = vector[i]
    for block in range(len(blocks)):
        for i in range(size):
            value = 0.0
            for j in range(size):
                value += blocks[block, i, j] * work[block * size + j]
            vector[block * size + i] = value


@device_function
def _remember(state: State, gradient: F64, blocks: F64) -> None:
    """Keep the step just accepted as a curvature pair, unless its curvature is bad."""
    move, change = state.direction, state.gradient  # both are done with
    for i in range(len(move)):
        move[i] *= state.scalars[_LENGTH]
        change[i] = gradient[i] - change[i]
    curvature = _dot(move, change)
    if not curvature > _LEAST_COSINE * np.sqrt(_dot(move, move) * _dot(change, change)):
        return
    slot = int(state.scalars[_STORED]) % len(state.moves)
    for i in range(len(move)):
        state.moves[slot, i], state.changes[slot, i] = move[i], change[i]
    _precondition(change, blocks, 1.0, move)
    state.pairs[slot, 0] = 1 / curvature
    state.pairs[slot, 2] = curvature / _dot(change, state.changes[slot])
    state.scalars[_STORED] += 1


@device_function
def _two_loops(state: State, blocks: F64) -> None:
    """direction ← −H gradient."""
    direction, history = state.direction, len(state.moves)
    stored = int(state.scalars[_STORED])
    oldest = max(0, stored - history)
    for i in range(len(direction)):
        direction[i] = -state.gradient[i]
    for age in range(stored - 1, oldest - 1, -1):
        slot = age % history
        state.pairs[slot, 1] = state.pairs[slot, 0] * _dot(state.moves[slot], direction)
        _add(direction, -state.pairs[slot, 1], state.changes[slot])
    if stored:
        scale = state.pairs[(stored - 1) % history, 2]
    elif len(blocks):
        scale = _FIRST_STEP
    else:
        scale = 1 / max(1.0, np.sqrt(_dot(direction, direction)))
    _precondition(direction, blocks, scale, state.x)
    for i in range(len(direction)):
        state.x[i] = state.base[i]
    for age in range(oldest, stored):
        slot = age % history
        back = state.pairs[slot, 0] * _dot(state.changes[slot], direction)
        _add(direction, state.pairs[slot, 1] - back, state.moves[slot])
