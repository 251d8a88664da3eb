"""Fitting a chain to an interval of which only one stretch of time is in memory at once.

What outlives a stretch is an estimate and a variance for each cell that it has data in. With those
standing in for the other stretches, the priors and the slow terms still reach across the interval.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stochcal.arrays import C64, F64
from stochcal.config.chain_tuning import FIT, STRETCHES
from stochcal.fitting.descent import descend
from stochcal.fitting.fit import Fit, Fitter
from stochcal.fitting.objective import Cost, NoiseLevel, Objective, Span
from stochcal.fitting.search import referred
from stochcal.terms.term import Chain, Term


@dataclass(frozen=True)
class _Evidence:
    """What one stretch says of one term, as arrays shaped like its values in some time cells."""

    cells: slice
    information: F64  # 1 / variance
    moment: F64  # that, times the estimate


class _Summed(Objective):
    """The sum of several objectives. The noise and the scores are those of the first."""

    def __init__(self, parts: Sequence[Objective]) -> None:
        self._parts, self._first = parts, parts[0]
        self.span, self.used, self.centres = parts[0].span, parts[0].used, parts[0].centres

    def noise(self, chain: Chain) -> NoiseLevel:
        noise = self._first.noise(chain)
        lacking = np.isnan(noise.variance)
        if len(self._parts) == 1 or lacking.all():
            return noise
        usual = np.nanmedian(noise.variance)  # for the windows that only other parts have data in
        return replace(noise, variance=np.where(lacking, usual, noise.variance))

    def derivatives(
        self, chain: Chain, wanted: Sequence[int], scale: F64, curved: bool = False, own: float = 0
    ) -> tuple[float, list[F64]]:
        cost, sums = self._first.derivatives(chain, wanted, scale, curved, own)
        for part in self._parts[1:]:
            cost, arrays = part.derivatives(chain, wanted, scale, curved, cost)
            sums = [summed + array for summed, array in zip(sums, arrays, strict=True)]
        return cost, sums

    def search(self, chain: Chain, index: int, scale: F64, trials: F64, span: Span) -> C64:
        return self._first.search(chain, index, scale, trials, span)

    def score(self, chain: Chain, scale: F64, span: Span) -> list[F64]:
        return self._first.score(chain, scale, span)

    def total(self, *arrays: Any) -> list[F64]:
        return self._first.total(*arrays)


class _WithEvidence(_Summed):
    """A stretch's data, and a quadratic for each cell in place of the other stretches'."""

    def __init__(self, data: Objective, cost: Cost, others: dict[int, tuple[F64, F64]]) -> None:
        """`others` has the information and the estimates, by solved term."""
        super().__init__([data])
        self._cost, self._others = cost, others

    def derivatives(
        self, chain: Chain, wanted: Sequence[int], scale: F64, curved: bool = False, own: float = 0
    ) -> tuple[float, list[F64]]:
        cost, arrays = super().derivatives(chain, wanted, scale, curved, own)
        for place, index in enumerate(wanted):
            information, estimate = self._others[index]
            offset = chain[index].values - estimate
            slope = self._cost.noise * information * offset
            cost += 0.5 * float(np.vdot(slope, offset))
            arrays[place] += slope
            if curved:
                arrays[len(wanted) + place] += information * (self._cost.noise / self._cost.newton)
        return cost, arrays


class StretchFitter:
    """Solves a chain a stretch at a time, in some epochs."""

    def __init__(self, spans: Sequence[Span], load: Callable[[Span], Fitter | None]) -> None:
        """`load` gives the fitter of a stretch, or None if it has no data to fit."""
        self._spans, self._load = spans, load
        self._fitters: dict[Span, Fitter] = {}
        self._evidence: dict[Span, dict[int, _Evidence]] = {}
        self._level = np.inf  # log σ² at the worst station, in the last stretch

    def fit(self, chain: Chain, epochs: int) -> tuple[Fit, Objective] | None:
        """The fit of a chain that is at the identity, and the objective of all the stretches.

        The first epoch goes forward in time, and keeps the slow terms steady where it can. A phase
        that they would trade with a fast term is then smooth, and that lasts, since the estimates
        from other stretches cannot trade it back. Each later epoch goes back the way that the last
        came, so it begins with the stretch that is in memory.
        """
        stalled, fits = False, dict[Span, tuple[Cost, F64]]()
        for span in self._spans:
            if (fitter := self._load(span)) is not None:
                chain, was_falling = self._start(chain, span, fitter)
                self._fitters[span], stalled = fitter, stalled or was_falling
                if epochs == 1:
                    chain, fits[span] = self._join(chain, span, span[1])
                else:
                    self._record(chain, span)
        if not (order := list(self._fitters)):
            return None
        for _ in range(epochs - 1):
            order.reverse()
            for span in order:
                chain, fits[span] = self._join(chain, span, self._spans[-1][1])
        freedom = np.sum([freedom for _, freedom in fits.values()], axis=0)
        whole = _Summed([self._fitters[span].data for span in reversed(order)])
        return Fit(referred(chain, 0.0), fits[order[-1]][0], freedom, stalled), whole

    def _start(self, chain: Chain, span: Span, fitter: Fitter) -> tuple[Chain, bool]:
        """Give a new stretch's cells their values, which the later cells then start from.

        It also says whether the fit stalled.
        """
        own = _within(chain, span)
        if not self._fitters:
            fit = fitter.fit(own)
            chain = _merged(chain, fit.chain, span, onward=True)
            return referred(chain, float(np.mean(fitter.range_hz))), fit.stalled
        # The slow terms are better known from the stretches before, unless something changed.
        fastest = max(len(term.values) for term in chain if term.solved)
        fast = [len(term.values) == fastest > 1 for term in chain]
        moved = _moved(own, fast, fitter)
        if _level(fitter.data.noise(moved)) < self._level + np.log(STRETCHES.worse_variance):
            return _merged(chain, moved, span, onward=True), False
        # They then go first, since a fast term that took up part of the change would keep a step.
        fit = fitter.follow(_moved(own, [not on for on in fast], fitter), FIT.most_rounds)
        return _merged(chain, fit.chain, span, onward=True), fit.stalled

    def _join(self, chain: Chain, span: Span, until: float) -> tuple[Chain, tuple[Cost, F64]]:
        """Descend on a stretch and its neighbours `until` a time; with its cost and freedom."""
        fitter, solved = self._fitters[span], [at for at, term in enumerate(chain) if term.solved]
        edges = max((chain[at].time_edges for at in solved), key=len)
        reach = STRETCHES.reach_cells * float(np.median(np.diff(edges)))
        near = max(span[0] - reach, self._spans[0][0]), min(span[1] + reach, until)
        window, share = _within(chain, near), (span[1] - span[0]) / (near[1] - near[0])
        others = {at: self._others(at, _cells(chain[at], near), window[at], span) for at in solved}
        for _ in range(FIT.most_rounds):
            cost = Cost(fitter.data.noise(window).variance, fitter.nu)
            data, limits = _WithEvidence(fitter.data, cost, others), (fitter.steps, fitter.history)
            outcome = descend(data, window, cost, *limits, fitter.precision * share)
            window = outcome.chain
            if outcome.decrease < FIT.settled_decrease * share:
                break
        self._record(chain := _merged(chain, window, near), span)
        return chain, (cost, outcome.freedom * share)

    def _record(self, chain: Chain, span: Span) -> None:
        """Keep what a stretch's data say, as a Newton step from the present values in each cell."""
        fitter, own = self._fitters[span], _within(chain, span)
        noise, solved = fitter.data.noise(own), [at for at, term in enumerate(own) if term.solved]
        cost, self._level, self._evidence[span] = Cost(noise.variance, fitter.nu), _level(noise), {}
        arrays = fitter.data.derivatives(own, solved, cost.scale, curved=True)[1]
        for at, gradient, curvature in zip(solved, arrays, arrays[len(solved) :], strict=False):
            information = curvature * cost.newton / cost.noise
            moment = information * own[at].values - gradient / cost.noise
            self._evidence[span][at] = _Evidence(_cells(chain[at], span), information, moment)

    def _others(self, index: int, cells: slice, term: Term, span: Span) -> tuple[F64, F64]:
        """The information and the estimates in some `cells` of a term, from all but one stretch."""
        information, moment = np.zeros((2, *term.values.shape))
        for other, by_term in self._evidence.items():
            own = by_term[index]
            first, last = max(own.cells.start, cells.start), min(own.cells.stop, cells.stop)
            if other != span and first < last:
                source = slice(first - own.cells.start, last - own.cells.start)
                information[first - cells.start : last - cells.start] += own.information[source]
                moment[first - cells.start : last - cells.start] += own.moment[source]
        return information, moment / np.where(information > 0, information, 1)


def _level(noise: NoiseLevel) -> float:
    return float(noise.level + np.log(noise.worst))


def _cells(term: Term, span: Span) -> slice:
    """The time cells that hold at some time in a span."""
    first = term.time_cell(span[0])
    return slice(first, max(first + 1, int(np.searchsorted(term.time_edges[:, 0], span[1]))))


def _within(chain: Chain, span: Span) -> Chain:
    cuts = ((term, _cells(term, span)) for term in chain)
    return tuple(replace(t, time_edges=t.time_edges[at], values=t.values[at]) for t, at in cuts)


def _moved(chain: Chain, free: Sequence[bool], fitter: Fitter) -> Chain:
    """A chain whose `free` terms have followed the fitter's data, while the others were held."""
    held = tuple(replace(t, solved=t.solved and on) for t, on in zip(chain, free, strict=True))
    if not any(term.solved for term in held):
        return chain
    found = fitter.follow(held, STRETCHES.follow_rounds).chain
    return tuple(term.with_values(own.values) for term, own in zip(chain, found, strict=True))


def _merged(chain: Chain, part: Chain, span: Span, onward: bool = False) -> Chain:
    """A chain with the values of its `part` in a span; the last of which may hold `onward`."""
    merged = []
    for term, own in zip(chain, part, strict=True):
        values, cells = term.values.copy(), _cells(term, span)
        values[cells] = own.values
        if onward and term.solved:
            values[cells.stop :] = own.values[-1]
        merged.append(term.with_values(values))
    return tuple(merged)
