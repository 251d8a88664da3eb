"""Finding wrapped angles: a TEC, a delay or a rotation has many minima, which descent cannot leave.

Each station and direction is tried on a grid of values against the present gains of the others,
and the best path through time is taken. Repeating that is a power iteration: stations that agree
already, such as those of a core, draw the others in.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochcal.arrays import F64, Bool, Int
from stochcal.config.chain_tuning import SEARCH
from stochcal.fitting.objective import Cost, Objective
from stochcal.fitting.paths import best_paths
from stochcal.terms.term import Chain, Term, with_term
from stochcal.terms.types import Channels


def is_searched(term: Term) -> bool:
    """Whether a term is solved, and descent alone would leave it in a false minimum."""
    return term.solved and term.type.is_searched(term.is_one_cell)


def partner_of(chain: Chain, index: int) -> int | None:
    """A term that can take up any constant phase of the dispersive phase at `index`.

    The two are then nearly degenerate, so the dispersive one is counted from the middle of the
    band while it is solved, and only its slope is searched for.
    """
    term = chain[index]
    if not (term.solved and term.type.has_phase and term.type.dispersive and term.is_one_cell):
        return None
    for at, other in enumerate(chain):
        as_fast = np.isin(term.time_edges[:, 0], other.time_edges[:, 0]).all()
        as_free = other.prior.ties is None and other.values.shape[2] >= term.values.shape[2]
        # A phase for each receptor passes only through diagonal matrices.
        passed = chain[min(at, index) + 1 : max(at, index)]
        reached = term.type.elements == 1 or (
            other.type.elements > 1 and all(t.type.matrix_elements("linear") < 4 for t in passed)
        )
        if other.solved and other.type.has_free_phase and as_fast and as_free and reached:
            return at
    return None


def referred(chain: Chain, reference_hz: float) -> Chain:
    """The same gains, with each term that has a partner counted from this frequency, or from 0."""
    for index, term in enumerate(chain):
        if (at := partner_of(chain, index)) is not None:
            before, after = (
                term.type.dispersion(np.array(hz)) if hz else 0.0
                for hz in (term.reference_hz, reference_hz)
            )
            chain = _turn(chain, at, index, term.values * (after - before))
            chain = with_term(chain, index, replace(term, reference_hz=reference_hz))
    return chain


def search(
    data: Objective,
    chain: Chain,
    index: int,
    cost: Cost,
    range_hz: tuple[float, float],
    movable: Bool,
    least_gain: float,
) -> tuple[Chain, float]:
    """One sweep over the term at `index`. Returns the chain, and the share of values found wrong.

    Only the `movable` stations (station,) move, and only where that gains `least_gain` in
    log-likelihood, so that what descent has refined or smoothed is kept unless it is wrong.
    """
    term, kind = chain[index], chain[index].type
    if not (reach := kind.search_rate(Channels(np.array(range_hz), "linear", term.reference_hz))):
        return chain, 0.0
    times, directions = len(term.values), term.values.shape[2]
    points = np.clip(SEARCH.most_scores // term.values[:, 0].size, *SEARCH.points)
    if directions > 1:
        # Far enough out, a TEC or a delay turns one direction into another. So the grid only grows
        # as the values that were found come near its ends.
        (largest,) = data.agreed(np.abs(term.values).max() * reach)
        points = np.clip(int(SEARCH.room * largest / SEARCH.step_rad) * 2, SEARCH.points[0], points)
    angles = SEARCH.step_rad * (np.arange(points) - points // 2)
    # Of paths that fit alike, such as aliases, the one nearest zero is taken.
    prior = (2 * np.log1p((angles / SEARCH.usual_rad) ** 2) / times).astype(np.float32)
    step_cost, at = SEARCH.step_rad / SEARCH.usual_change_rad, partner_of(chain, index)
    length = max(1, SEARCH.most_scores * 2 // (term.values[0, 0].size * points))
    paths, offsets, gains = list[Int](), list[F64](), list[F64]()
    present = np.rint(term.values[:, 0] * reach / SEARCH.step_rad) + points // 2
    present = np.clip(present, 0, points - 1).astype(int)
    for first in range(0, times, length):
        edges = term.time_edges[first : first + length]
        part = replace(term, time_edges=edges, values=term.values[first : first + length])
        span = (max(edges[0, 0], data.used[0]), min(edges[-1, 1], data.used[1]))
        sums = data.search(with_term(chain, index, part), index, cost.scale, angles / reach, span)
        sums = term.prior.pooled(sums)
        scores = (sums.real if at is None else np.abs(sums)) / np.float32(cost.noise) - prior
        if paths:
            scores[0] -= step_cost * np.abs(np.arange(points) - paths[-1][-1, ..., None])
        paths.append(best_paths(scores, step_cost))
        offsets.append(np.angle(_pick(sums, paths[-1])))
        gains.append(_pick(scores, paths[-1]) - _pick(scores, present[first : first + length]))
    found, offset, gain = (np.concatenate(parts)[:, None] for parts in (paths, offsets, gains))
    values, gain = data.agreed(angles[found] / reach, gain)
    wrong = (np.abs(values - term.values) * reach > SEARCH.step_rad) & (gain > least_gain)
    moved = wrong & (term.prior.tied(movable.astype(float)) >= 0.5)
    result = term.with_values(kind.gauge_fixed(np.where(moved, values, term.values)))
    chain = with_term(chain, index, result)
    if at is not None:
        chain = _turn(chain, at, index, np.where(moved.any(1, keepdims=True), offset, 0))
    return chain, float(data.agreed(wrong.mean())[0])


def _pick(table: NDArray[Any], points: Int) -> NDArray[Any]:
    return np.take_along_axis(table, points[..., None], -1)[..., 0]


def _turn(chain: Chain, at: int, source: int, phase: F64) -> Chain:
    """Multiply the term `at` by exp(i phase), which has the cells and side of the term `source`."""
    other = chain[at]
    cells = np.searchsorted(chain[source].time_edges[:, 0], other.time_edges[:, 0], "right") - 1
    if (phase.shape[-2], other.type.elements) == (2, 4):  # by rows, or by columns
        phase = phase[..., [0, 0, 1, 1] if source < at else [0, 1, 0, 1], :]
    return with_term(chain, at, other.with_values(other.type.turned(other.values, phase[cells])))
