"""Minimising the cost plus the priors' penalties, over all the terms of a chain at once.

A term's values x move by D Qᵀ (u / √(h (1 + λe))), where Q takes them to the modes of its
prior, h is their mean curvature and λe the penalty on each mode. D lets a cell with less than
that curvature move further, unless the penalty holds it. In u the Hessian is nearly the identity.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stochcal.arrays import F32, F64
from stochcal.fitting.objective import Cost, Objective
from stochcal.optimize.distributed import minimise
from stochcal.terms.term import Chain, Term, with_term


@dataclass(frozen=True)
class Descended:
    """Where a descent ended."""

    chain: Chain
    freedom: F64  # (direction,) the effective number of parameters, over all centres
    decrease: float  # of the cost, over what fitting that many to noise alone gains


class Point(NamedTuple):
    """One term at some coordinates."""

    values: F64  # x
    roughness: float  # the penalty
    slope: F64  # the penalty's gradient with respect to x


class Coordinates:
    """The coordinates u of one term about its present values."""

    def __init__(self, chain: Chain, index: int, gradient: F64, curvature: F64, cost: Cost) -> None:
        """Chooses the strength of the prior, from a Newton step on each cell alone."""
        term, prior = self.term, self._prior = chain[index], chain[index].prior
        axes, curvature = prior.axes(term.values.shape), curvature * cost.newton
        usual, relative = _usual(curvature, axes), np.zeros(())
        if axes:
            free = term.values - gradient / np.maximum(np.maximum(curvature, usual), 1e-300)
            if 0 in axes and _shares_its_phase(chain, term):
                free = term.type.turned_towards(free, term.values)
            significance = prior.to_modes(free) ** 2 * (usual * prior.members / cost.noise)
            relative = prior.penalty(significance)
        self._penalty = usual * relative
        known = np.broadcast_to(usual > 0, term.values.shape)
        own = _damped(term, gradient, curvature)
        mean, held = _usual(own, axes), self._penalty.mean(axes, keepdims=True)
        self._step = known / np.sqrt(np.where(known, mean + self._penalty, 1))
        self._reach = np.sqrt(np.divide(mean + held, own + held, np.ones_like(own), where=own > 0))
        self.freedom: F64 = (known / (1 + relative) / prior.members).sum((0, 1, 3, 4))

    def at(self, u: F64) -> Point:
        """The term at `u`."""
        values = self.term.values + self._reach * self._prior.from_modes(u * self._step)
        modes = self._prior.to_modes(values)
        slope = self._penalty * modes
        return Point(values, 0.5 * float(np.vdot(slope, modes)), self._prior.from_modes(slope))

    def gradient(self, point: Point, of_data: F64) -> F64:
        """That of the cost and the penalty with respect to u, from the cost's with respect to x."""
        return self._prior.to_modes((of_data + point.slope) * self._reach) * self._step


def _usual(curvature: F64, axes: tuple[int, ...]) -> F64:
    """The mean curvature, over some axes, of the cells that have data."""
    count = np.maximum((curvature > 0).sum(axes, keepdims=True), 1)
    return np.asarray(curvature.sum(axes, keepdims=True) / count)


def _shares_its_phase(chain: Chain, term: Term) -> bool:
    """Whether a faster term can take over the phase that `term` has at each time.

    The faster term's errors then show in this one's Newton step, but are no sign that it is rough.
    What a TEC or a delay cannot take over still shows, as a slope across the whole band's cells.
    """
    times, cells, directions = term.values.shape[:3]
    return (term.shared and cells > 1) and any(
        (other.type.has_phase and other.solved and other.prior.ties is None)
        and (len(other.values) > times and other.values.shape[2] >= directions)
        for other in chain
    )


def _damped(term: Term, gradient: F64, curvature: F64) -> F64:
    """The curvature, raised until a Newton step moves no gain by more than the size of its cell's.

    The curvature goes as the square of the other gains, so a cell whose model is far too faint
    would overshoot by as much. Among many cells the line search does not notice, and the robust
    cost hardly pulls it back.
    """
    if not term.type.has_amplitude:
        return curvature
    size = np.sqrt((term.values**2).sum(3, keepdims=True).mean(4, keepdims=True))
    return np.maximum(curvature, np.abs(gradient) / np.where(size > 0, size, np.inf))


def descend(
    data: Objective, chain: Chain, cost: Cost, steps: int, history: int, precision: float
) -> Descended:
    """Take up to `steps` LBFGS steps, until they gain under `precision` of what noise would."""
    wanted = [index for index, term in enumerate(chain) if term.solved]
    first_cost, arrays = data.derivatives(chain, wanted, cost.scale, curved=True)
    gradients, curvatures = arrays[: len(wanted)], arrays[len(wanted) :]
    frames = [
        Coordinates(chain, *own, cost) for own in zip(wanted, gradients, curvatures, strict=True)
    ]
    # What all centres hold counts once between them.
    shares = [1 / data.centres if frame.term.shared else 1.0 for frame in frames]
    ends = np.cumsum([frame.term.values.size for frame in frames])
    places = [
        slice(end - frame.term.values.size, end) for frame, end in zip(frames, ends, strict=True)
    ]

    def points_at(u: F64) -> list[Point]:
        pairs = zip(frames, places, strict=True)
        return [frame.at(u[place].reshape(frame.term.values.shape)) for frame, place in pairs]

    def chain_at(points: Sequence[Point]) -> Chain:
        moved = chain
        for index, point in zip(wanted, points, strict=True):
            moved = with_term(moved, index, chain[index].with_values(point.values))
        return moved

    def roughness(points: Sequence[Point]) -> float:
        return sum(share * point.roughness for share, point in zip(shares, points, strict=True))

    def gradient(points: Sequence[Point], of_data: Sequence[F64]) -> F64:
        each = zip(frames, points, of_data, strict=True)
        return np.concatenate([frame.gradient(point, g).ravel() for frame, point, g in each])

    def objective(u: F64) -> tuple[float, F64]:
        at = points_at(u)
        value, of_data = data.derivatives(chain_at(at), wanted, cost.scale, own=roughness(at))
        return value, gradient(at, of_data)

    def inner_products(vectors: F32) -> F64:
        tables = (
            share * (vectors[:, at] @ vectors[:, at].T)
            for share, at in zip(shares, places, strict=True)
        )
        return data.total(sum(tables))[0]

    origin, directions = points_at(np.zeros(ends[-1])), max(term.values.shape[2] for term in chain)
    own_freedom = sum(
        share * np.broadcast_to(frame.freedom * len(frame.freedom) / directions, directions)
        for share, frame in zip(shares, frames, strict=True)
    )
    first_roughness, freedom = data.total(roughness(origin), own_freedom)
    from_noise = max(float(freedom.sum()), 1) * cost.noise / 2
    start = (first_cost + float(first_roughness), gradient(origin, gradients))
    found = minimise(objective, start, inner_products, steps, history, precision * from_noise)
    return Descended(chain_at(points_at(found.x)), freedom, found.decrease / from_noise)
