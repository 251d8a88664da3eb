"""A chain on the channels of one row block: its gains, and what the data say of each term."""

from collections.abc import Sequence

import numpy as np

from stochcal.arrays import C64, F32, F64, Feeds
from stochcal.chain import cost
from stochcal.chain.phasors import phasors
from stochcal.compiled.jit import as_argument
from stochcal.terms import matrices
from stochcal.terms.matrices import Matrices
from stochcal.terms.term import Term
from stochcal.terms.types import Channels

_FEW_CELLS = 32  # up to which a matrix product sums channels faster than a reduction by runs


class WindowTerm:
    """A term on some channels of one window, with what is the same at all times worked out."""

    def __init__(self, term: Term, freq_hz: F64, feeds: Feeds, wanted: bool) -> None:
        """`wanted` says whether its derivatives are."""
        self.term, self.type, self.wanted = term, term.type, wanted
        self.channels = Channels(freq_hz, feeds, term.reference_hz, phasors)
        self.rate = self.type.rate(self.channels)
        self.cells, self.place = np.unique(term.channel_cells, return_inverse=True)
        in_a_run = self.cells[-1] - self.cells[0] + 1 == len(self.cells)
        # The same as `cells`, but NumPy indexes by a slice without a copy.
        self.where = slice(self.cells[0], self.cells[-1] + 1) if in_a_run else self.cells
        self._has_bad = bool(np.isnan(term.values[:, self.where].sum()))
        self._last: tuple[int, Matrices] | None = None
        members = self.place == np.arange(min(len(self.cells), _FEW_CELLS))[:, None]
        self._members = members.astype(np.float32)

    def values(self, time: float) -> F64:
        """The parameters at a time, for each channel or else for all alike."""
        own = self.term.values[self.term.time_cell(time)]
        return np.asarray(own[self.cells if len(self.cells) == 1 else self.term.channel_cells])

    def matrices(self, time: float) -> Matrices:
        """(channel, direction, element, station). A bad one is zero, so it gives no model."""
        cell, last = self.term.time_cell(time), self._last
        if last is not None and last[0] == cell:
            return last[1]
        if self.type.is_angle:
            found = self.type.matrices(self.values(time), self.channels)
        else:
            found = self.type.matrices(self.term.values[cell, self.where], self.channels)
            found = found[self.place]
        if self._has_bad:
            found[np.isnan(found)] = 0
        self._last = cell, found
        return found

    def summed(self, values: F32, power: int) -> F32:
        """(cell, ...) each cell's sum of derivatives (channel, ...), times the rate to `power`."""
        flat = values.reshape(len(values), -1)
        if self.type.dispersive:
            flat = flat * (self.rate**power).astype(np.float32)[:, None]
        if len(self.cells) <= _FEW_CELLS:
            summed = self._members @ flat
        else:
            order = np.argsort(self.place, kind="stable")
            firsts = np.searchsorted(self.place[order], np.arange(len(self.cells)))
            summed = (
                flat[order] if len(firsts) == len(flat) else np.add.reduceat(flat[order], firsts)
            )
        return np.asarray(summed.reshape(-1, *values.shape[1:]))


class GeneralChain:
    """The terms of a window, of any types. `precision` (channel, 4) is 1 / (ν σ²)."""

    def __init__(self, terms: Sequence[WindowTerm]) -> None:
        self._terms = terms

    def residuals(self, time: float, block: cost.Block) -> F32:
        """Data less model, shaped like the data."""
        result, jones = np.empty_like(block.data), matrices.product(self._matrices(time))
        cost.residuals(block, _as_gains(jones, block), result)
        return result

    def derivatives(
        self, time: float, block: cost.Block, precision: F32, curved: bool
    ) -> tuple[float, list[F32]]:
        """The cost, the gradient of each wanted term, and then if `curved` the curvature of each.

        They are (cell, direction, parameter, station). The robust weights are held fixed.
        """
        each = self._matrices(time)
        value, slope, curvature = _differentiate(each, block, precision, curved)
        wanted = [(index, term) for index, term in enumerate(self._terms) if term.wanted]
        found = []
        for index, term in wanted:
            own = matrices.pull_back(slope, each, index)
            found.append(term.summed(term.type.gradient(each[index], own), 1))
        powers = [matrices.power(factor) for factor in each if curved]
        for index, term in wanted if curved else ():
            own = matrices.pull_back(curvature, powers, index)
            found.append(term.summed(term.type.curvature(each[index], own), 2))
        return value, found

    def correlation(self, time: float, block: cost.Block, precision: F32, index: int) -> C64:
        """a (channel, direction, parameter, station), for a term of angles.

        If one station's angle alone were φ, the cost would be a constant less Re(a exp(−iφ)).
        """
        term, each = self._terms[index], self._matrices(time)
        kind, own = term.type, each[index]
        _, slope, curvature = _differentiate(each, block, precision, curved=True)
        slope = matrices.pull_back(slope, each, index)
        curvature = matrices.pull_back(
            curvature, [matrices.power(factor) for factor in each], index
        )
        along = (own.conj() * slope).real
        along = along.sum(-2, keepdims=True) if kind.elements == 1 else along
        relative = kind.curvature(own, curvature) - along - 1j * kind.gradient(own, slope)
        return np.asarray(relative * phasors(term.values(time), term.rate))

    def _matrices(self, time: float) -> list[Matrices]:
        return [term.matrices(time) for term in self._terms]


def _differentiate(
    each: list[Matrices], block: cost.Block, precision: F32, curved: bool
) -> tuple[float, Matrices, Matrices]:
    """The cost, and its slope and any curvature along the elements of the terms' product."""
    jones = matrices.product(each)
    gains, elements = _as_gains(jones, block), jones.shape[-2]
    slope, curvature = np.empty_like(gains), np.empty_like(gains[: len(gains) * curved])
    value = cost.full_pass(block, precision, gains, slope, curvature)
    return value, matrices.narrow(slope, elements), matrices.narrow(curvature, elements).real


def _as_gains(jones: Matrices, block: cost.Block) -> C64:
    """With four elements, for each direction of the block's model."""
    gains = matrices.widen(jones, 4)
    shape = (len(gains), int(block.summands[-1, 0]) + 1, *gains.shape[2:])
    every = np.broadcast_to(gains, shape) if gains.shape != shape else gains
    return as_argument(every, np.complex64)
