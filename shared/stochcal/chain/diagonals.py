"""Chains of scalar and diagonal terms, which most are, laid out for the kernels of their own."""

from collections.abc import Sequence
from itertools import accumulate
from math import prod

import numpy as np

from stochcal.arrays import C64, F32, LANES, Int
from stochcal.chain import diagonal_cost
from stochcal.chain.cost import Block
from stochcal.chain.diagonal_cost import AMPLITUDE, COMPLEX, OPPOSITE_PHASES, PHASE, Results, Terms
from stochcal.chain.evaluation import GeneralChain, WindowTerm
from stochcal.chain.types import Amplitude, Angle, Free, Phase, Rotation
from stochcal.compiled.jit import as_argument
from stochcal.jones.layout import BaselineLayout

_NO_TORQUES = np.zeros((0, 0, 2, 0), np.float32)


def window_chain(terms: Sequence[WindowTerm], summands: Int) -> "DiagonalChain | GeneralChain":
    """What differentiates these terms fastest, for a model with these `summands`."""
    forms = [form for one in terms if (form := _form_of(one))]
    return (
        DiagonalChain(terms, forms, summands) if len(forms) == len(terms) else GeneralChain(terms)
    )


def _form_of(term: WindowTerm) -> tuple[int, int] | None:
    """Its form and the elements of its matrices, if they are diagonal."""
    parameters = len(term.type.identity)
    if isinstance(term.type, Free) and parameters <= 4:
        return COMPLEX, parameters // 2
    if isinstance(term.type, Rotation) and term.channels.feeds == "circular":
        return OPPOSITE_PHASES, 2
    if isinstance(term.type, Amplitude | Phase):
        return PHASE if isinstance(term.type, Phase) else AMPLITUDE, parameters
    return None


class DiagonalChain:
    """Gives what `GeneralChain` does, by one kernel call for each row block."""

    def __init__(
        self, terms: Sequence[WindowTerm], forms: Sequence[tuple[int, int]], summands: Int
    ) -> None:
        self._terms, self._directions = terms, int(summands[-1, 0]) + 1
        values = [one.factor.values[:, one.where] for one in terms]
        self._shapes, self._stations = [one.shape[1:] for one in values], values[0].shape[-1]
        self._rows = [prod(shape[:-1]) for shape in self._shapes]  # at one time
        self._starts = [0, *accumulate(prod(one.shape[:-1]) for one in values)]
        table = np.array(
            [(f, shape[1], e, shape[2]) for (f, e), shape in zip(forms, self._shapes, strict=True)]
        )
        rates = [
            one.type.slope(one.channels) if isinstance(one.type, Angle) else np.ones(len(one.place))
            for one in terms
        ]
        self._packed = Terms(
            as_argument(np.concatenate([one.reshape(-1, self._stations) for one in values]), float),
            table,
            np.array([one.place for one in terms]) * table[:, 1:2] * table[:, 3:],
            np.array(rates, float),
        )
        self._wanted = [index for index, one in enumerate(terms) if one.factor.wanted]
        *firsts, self._wanted_rows = [0, *accumulate(self._rows[index] for index in self._wanted)]
        self._firsts = np.full(len(terms), -1)
        self._firsts[self._wanted] = firsts
        self._places = BaselineLayout(self._stations).stride * LANES
        self._pass = diagonal_cost.polarised_pass
        if not (summands[:, 3] == 1).any():
            scalar = table[:, 2].max() == 1
            self._pass = diagonal_cost.scalar_pass if scalar else diagonal_cost.diagonal_pass

    def derivatives(
        self, time: float, block: Block, precision: F32, curved: bool
    ) -> tuple[float, list[F32]]:
        """See `GeneralChain.derivatives`."""
        found = np.zeros((1 + curved, self._wanted_rows, self._places), np.float32)
        cost = self._run(time, block, precision, Results(self._firsts, found, _NO_TORQUES))
        return cost, [
            rows[self._firsts[at] :][: self._rows[at], : self._stations].reshape(self._shapes[at])
            for rows in found
            for at in self._wanted
        ]

    def correlation(self, time: float, block: Block, precision: F32, index: int) -> C64:
        """See `GeneralChain.correlation`."""
        term = self._terms[index]
        if not isinstance(term.type, Phase):
            return GeneralChain(self._terms).correlation(time, block, precision, index)
        torques = np.zeros((len(precision), self._directions, 2, self._places), np.float32)
        nothing = np.full(len(self._terms), -1), np.zeros((2, 0, self._places), np.float32)
        self._run(time, block, precision, Results(*nothing, torques))
        own = term.matrices(time)[:, :, 0]
        if own.shape[1] < self._directions:
            torques = torques.sum(1, keepdims=True)
        real, imaginary = (torques[:, :, part, : self._stations] for part in range(2))
        return np.asarray((real + np.complex64(1j) * imaginary) * own)

    def _run(self, time: float, block: Block, precision: F32, results: Results) -> float:
        each = zip(self._terms, self._starts, self._rows, strict=False)
        first_rows = [start + one.factor.time_cell(time) * rows for one, start, rows in each]
        return self._pass(block, precision, self._packed, np.array(first_rows), results)
