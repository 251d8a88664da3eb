"""Chains of scalar and diagonal terms, which most are, laid out for the kernels of their own."""

from collections.abc import Sequence
from itertools import accumulate
from math import prod

import numpy as np

from stochcal.arrays import C64, F32, LANES, Int
from stochcal.chain import diagonal_cost
from stochcal.chain.cost import Block
from stochcal.chain.diagonal_cost import PackedTerms, Results
from stochcal.chain.evaluation import GeneralChain, WindowTerm
from stochcal.compiled.jit import as_argument
from stochcal.jones.layout import BaselineLayout
from stochcal.terms.types import MIXING

_NO_CORRELATIONS = np.zeros((0, 0, 2, 0), np.float32)


def window_chain(terms: Sequence[WindowTerm], summands: Int) -> "DiagonalChain | GeneralChain":
    """What differentiates these terms fastest, for a model with these `summands`."""
    mixes = any(term.type.form(term.channels.feeds) == MIXING for term in terms)
    return GeneralChain(terms) if mixes else DiagonalChain(terms, summands)


class DiagonalChain:
    """Gives what `GeneralChain` does, by one kernel call for each row block."""

    def __init__(self, terms: Sequence[WindowTerm], summands: Int) -> None:
        self._terms, self._directions = terms, int(summands[-1, 0]) + 1
        values = [term.term.values[:, term.where] for term in terms]
        self._shapes, self._stations = [part.shape[1:] for part in values], values[0].shape[-1]
        self._rows = [prod(shape[:-1]) for shape in self._shapes]  # at one time
        self._starts = [0, *accumulate(prod(part.shape[:-1]) for part in values)]
        feeds, rows = terms[0].channels.feeds, zip(terms, self._shapes, strict=True)
        table = np.array(
            [(t.type.form(feeds), s[1], t.type.matrix_elements(feeds), s[2]) for t, s in rows]
        )
        self._packed = PackedTerms(
            as_argument(
                np.concatenate([part.reshape(-1, self._stations) for part in values]), float
            ),
            table,
            np.array([term.place for term in terms]) * table[:, 1:2] * table[:, 3:],
            np.array([term.rate for term in terms], float),
        )
        self._wanted = [index for index, term in enumerate(terms) if term.wanted]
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
        cost = self._run(time, block, precision, Results(self._firsts, found, _NO_CORRELATIONS))
        return cost, [
            rows[self._firsts[at] :][: self._rows[at], : self._stations].reshape(self._shapes[at])
            for rows in found
            for at in self._wanted
        ]

    def correlation(self, time: float, block: Block, precision: F32, index: int) -> C64:
        """See `GeneralChain.correlation`."""
        term = self._terms[index]
        if term.type.matrix_elements(term.channels.feeds) > 1:
            return GeneralChain(self._terms).correlation(time, block, precision, index)
        sums = np.zeros((len(precision), self._directions, 2, self._places), np.float32)
        nothing = np.full(len(self._terms), -1), np.zeros((2, 0, self._places), np.float32)
        self._run(time, block, precision, Results(*nothing, sums))
        own = term.matrices(time)
        if own.shape[1] < self._directions:
            sums = sums.sum(1, keepdims=True)
        real, imaginary = (sums[:, :, part, None, : self._stations] for part in range(2))
        return np.asarray((real + np.complex64(1j) * imaginary) * own)

    def _run(self, time: float, block: Block, precision: F32, results: Results) -> float:
        each = zip(self._terms, self._starts, self._rows, strict=False)
        first_rows = [start + term.term.time_cell(time) * rows for term, start, rows in each]
        return self._pass(block, precision, self._packed, np.array(first_rows), results)
