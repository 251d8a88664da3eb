"""A chain on the channels of one row block: its gains, and what the data say of each term."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stochcal.arrays import C64, F32, F64, Feeds, Int
from stochcal.chain import cost, diagonals, matrices
from stochcal.chain.matrices import Matrices
from stochcal.chain.types import TYPES, Angle, Channels, Free, Phase, Rotation
from stochcal.compiled.jit import as_argument
from stochcal.solutions.terms import product

_FEW_CELLS = 32  # up to which a matrix product sums channels faster than a reduction by runs


@dataclass(frozen=True)
class Factor:
    """One term's values in an interval, and the cells in which they hold."""

    kind: str  # a key of `TYPES`
    starts: F64  # (time,) MJD s at which each cell begins; the first also holds all earlier times
    channel_cells: Int  # (channel,) the frequency cell of each channel
    values: F64  # (time, freq, direction, parameter, station); one direction if it is common
    reference_hz: float = 0.0  # see `Channels`
    wanted: bool = False  # whether the answer to a query is about this term

    def on_channels(self, channels: slice) -> "Factor":
        """The factor on some of its channels."""
        return replace(self, channel_cells=self.channel_cells[channels])

    def time_cell(self, time: float) -> int:
        """The cell that holds a time, MJD s."""
        return max(0, bisect_right(self.starts, time) - 1)

    def at(self, time: float) -> F64:
        """(channel, direction, parameter, station) the parameters at a time."""
        return np.asarray(self.values[self.time_cell(time)][self.channel_cells])


def jones_at(factors: Sequence[Factor], time: float, freq_hz: F64, feeds: Feeds) -> C64:
    """(channel, direction, station, 2, 2) as `apply` forms it, with NaN for what is bad."""
    terms = [(one.kind, TYPES[one.kind].natural(one.at(time))) for one in factors]
    return product(terms, freq_hz, feeds).swapaxes(1, 2)


class WindowTerm:
    """A factor on some channels of one window, with what is the same at all times worked out."""

    def __init__(self, factor: Factor, freq_hz: F64, feeds: Feeds) -> None:
        self.factor, self.type = factor, TYPES[factor.kind]
        self.channels = Channels(freq_hz, feeds, factor.reference_hz)
        self.cells, self._place = np.unique(factor.channel_cells, return_inverse=True)
        in_a_run = self.cells[-1] - self.cells[0] + 1 == len(self.cells)
        # The same as `cells`, but NumPy indexes by a slice without a copy.
        self.where = slice(self.cells[0], self.cells[-1] + 1) if in_a_run else self.cells
        self._has_bad = bool(np.isnan(factor.values[:, self.where].sum()))
        self._last: tuple[int, Matrices] | None = None
        members = self._place == np.arange(min(len(self.cells), _FEW_CELLS))[:, None]
        self._members = members.astype(np.float32)
        slope = self.type.slope(self.channels) if isinstance(self.type, Phase) else 1
        self._rad_per_unit = np.full(len(freq_hz), slope, np.float32)

    def values(self, time: float) -> F64:
        """The parameters at a time, for each channel or else for all alike."""
        own = self.factor.values[self.factor.time_cell(time)]
        return np.asarray(own[self.cells if len(self.cells) == 1 else self.factor.channel_cells])

    def matrices(self, time: float) -> Matrices:
        """(channel, direction, element, station). A bad one is zero, so it gives no model."""
        cell, last = self.factor.time_cell(time), self._last
        if last is not None and last[0] == cell:
            return last[1]
        if isinstance(self.type, Angle):
            found = self.type.matrices(self.values(time), self.channels)
        else:
            found = self.type.matrices(self.factor.values[cell, self.where], self.channels)
            found = found[self._place]
        if self._has_bad:
            found[np.isnan(found)] = 0
        self._last = cell, found
        return found

    def summed(self, values: F32) -> F32:
        """(cell, ...) the sum over each of the `cells` of `values` (channel, ...)."""
        flat = values.reshape(len(values), -1)
        if len(self.cells) <= _FEW_CELLS:
            summed = self._members @ flat
        else:
            order = np.argsort(self._place, kind="stable")
            firsts = np.searchsorted(self._place[order], np.arange(len(self.cells)))
            summed = (
                flat[order] if len(firsts) == len(flat) else np.add.reduceat(flat[order], firsts)
            )
        return np.asarray(summed.reshape(-1, *values.shape[1:]))

    def summed_product(self, values: C64, factor: C64, order: int) -> C64:
        """(cell, direction, element, station) Σ conj(factor) · values, for diagonal matrices.

        For a phase, each channel counts by its angle for one unit, to the power `order`.
        """
        _, _, directions, parameters, stations = self.factor.values.shape
        elements = parameters // 2 if isinstance(self.type, Free) else parameters
        shape = (len(self.cells), directions, elements, stations)
        return diagonals.sum_to_cells(values, factor, self._rad_per_unit**order, self._place, shape)


class Evaluation:
    """The chain at one time. Results are by cell: (cell, direction, parameter, station)."""

    def __init__(self, terms: Sequence[WindowTerm], time: float, block: cost.Block) -> None:
        self._terms, self._time, self._block = terms, time, block
        self._matrices = [one.matrices(time) for one in terms]
        self._jones = matrices.product(self._matrices)

    def residuals(self) -> F32:
        """Data less model, shaped like the data."""
        result = np.empty_like(self._block.data)
        cost.residuals(self._block, self._gains(4), result)
        return result

    def differentiate(self, precision: F32, curved: bool) -> float:
        """The cost, for a `precision` (channel, 4) of 1 / (ν σ²). The other methods follow this."""
        elements, polarised = self._jones.shape[-2], (self._block.summands[:, 3] == 1).any()
        gains = self._gains(4 if polarised else elements)
        slope, curvature = np.empty_like(gains), np.empty_like(gains[: len(gains) * curved])
        value = cost.PASSES[gains.shape[-2]](self._block, precision, gains, slope, curvature)
        self._slope = matrices.narrow(slope, elements)
        self._curvature = matrices.narrow(curvature, elements)
        return value

    def gradient(self, index: int) -> F32:
        """With respect to one term's parameters."""
        term, own = self._terms[index], self._matrices[index]
        if not self._commutes(term):
            slope = matrices.pull_back(self._slope, self._matrices, index)
            return term.summed(term.type.gradient(own, slope, term.channels))
        summed = term.summed_product(self._slope, self._derivative(index), 1)
        if isinstance(term.type, Phase):
            return summed.imag
        return term.type.gradient(own, summed, term.channels)

    def curvature(self, index: int) -> F32:
        """Along each of one term's parameters, with the robust weights held fixed."""
        term, own = self._terms[index], self._matrices[index]
        if not self._commutes(term):
            return term.summed(term.type.curvature(own, self._stiffness(index), term.channels))
        derivative = self._derivative(index)
        summed = term.summed_product(self._curvature * derivative, derivative, 2).real
        if isinstance(term.type, Phase):
            return summed
        return term.type.curvature(own, summed, term.channels)

    def correlation(self, index: int) -> C64:
        """a (channel, direction, station), for a term that is one angle.

        If one station's angle alone were φ, the cost would be a constant less Re(a exp(−iφ)).
        """
        term, own = self._terms[index], self._matrices[index]
        kind = term.type
        assert isinstance(kind, Angle)
        if self._commutes(term):
            moved = self._curvature * self._jones - self._slope
            ones, each = np.ones(len(own), np.float32), np.arange(len(own))
            relative = diagonals.sum_to_cells(moved, self._jones, ones, each, own.shape)
            return np.asarray((relative * own)[:, :, 0])
        slope = matrices.pull_back(self._slope, self._matrices, index)
        along = (own.conj() * slope).real.sum(-2, keepdims=True)
        stiffness = kind.stiffness(own, self._stiffness(index))
        relative = stiffness - along - 1j * kind.torque(own, slope)
        turn = kind.phasors(term.values(self._time), term.channels)
        return np.asarray((relative * turn)[:, :, 0])

    def _commutes(self, term: WindowTerm) -> bool:
        """Whether the chain is diagonal, so that the order of its terms does not matter."""
        return self._jones.shape[-2] < 4 and not isinstance(term.type, Rotation)

    def _derivative(self, index: int) -> Matrices:
        """That of a diagonal chain along a term's elements, or over i along a phase."""
        if isinstance(self._terms[index].type, Phase):
            return self._jones
        others = self._matrices[:index] + self._matrices[index + 1 :]
        return matrices.product(others or [np.ones_like(self._jones[:, :1, :1])])

    def _stiffness(self, index: int) -> Matrices:
        """The curvature along each element of one term."""
        return matrices.pull_back(self._curvature.real, self._powers, index)

    @cached_property
    def _powers(self) -> list[Matrices]:
        return [matrices.power(one) for one in self._matrices]

    def _gains(self, elements: int) -> Matrices:
        gains = matrices.widen(self._jones, elements)
        shape = (len(gains), int(self._block.summands[-1, 0]) + 1, *gains.shape[2:])
        every = np.broadcast_to(gains, shape) if gains.shape != shape else gains
        return as_argument(every, np.complex64)
