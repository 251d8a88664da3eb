"""One interval's data as a centre's solver sees them: sums over its agents, and over centres."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from stochcal.arrays import C64, F64, Int
from stochcal.fitting.objective import NoiseLevel, Objective, Span
from stochcal.protocol.agent import Agent
from stochcal.protocol.chain import ChainAnswer, ChainQuery, Grid, Task
from stochcal.roles.fusion.agents import AgentGroup, fan_out
from stochcal.terms.term import Chain, Term

_MOST_VALUES = 4_000_000  # in one sum over the centres, to stay within a message


class IntervalData(Objective):
    """The data of a centre's agents, and through its federation those of the other centres."""

    def __init__(
        self,
        group: AgentGroup,
        span: Span,
        check: Callable[[], None] = lambda: None,
        start: float | None = None,
        key: str = "",
        hold_out: bool = False,
    ) -> None:
        """`check` is called before each query, and raises if the job is to stop.

        The centres' sums meet under a `key`, in the interval that has this `start`, or in none.
        """
        self.span, self.used, self.centres, self.passes = span, span, 1, 0
        self.grid: Grid | None = None
        """If it is set, every chain that is asked about must be steady in its cells."""
        self._job, self._federation, self._check = group.job, group.centre.federation, check
        self._start, self._key, self._hold_out = start, key, hold_out
        self._calls, self._agents = count(), list[tuple[Agent, slice]]()
        datasets, first = iter(group.datasets), 0
        for agent, paths in group.centre.assignments:
            own = sum(next(datasets).channels for _ in paths)
            self._agents.append((agent, slice(first, first + own)))
            first += own

    def total(self, *arrays: Any) -> list[F64]:
        parts = [np.asarray(array, float) for array in arrays]
        if self._federation is None:
            return parts
        flat = np.concatenate([part.ravel() for part in parts])
        for first in range(0, len(flat), _MOST_VALUES):
            own = flat[first : first + _MOST_VALUES]
            found = self._federation.add(self._start, next(self._calls), own, self._key)
            own[:], self.centres = found.values, found.centres
        pieces = np.split(flat, np.cumsum([part.size for part in parts])[:-1])
        return [piece.reshape(part.shape) for piece, part in zip(pieces, parts, strict=True)]

    def agreed_term(self, term: Term) -> Term:
        """A term whose values are to the last bit the same at all centres, if they share it."""
        if not term.shared:
            return term
        bad = np.isnan(term.values)
        values, doubted = self.agreed(np.where(bad, 0, term.values), bad)
        return term.with_values(np.where(doubted > 0, np.nan, values))

    def coverage(self, slots: Term) -> tuple[F64, F64, dict[str, float]]:
        """The visibilities on each baseline and in each time cell, and this centre's tally."""
        answers, tally = self._ask("coverage", (slots,)), Counter[str]()
        for answer, _ in answers:
            tally.update(answer.tally)
        baselines, by_slot = self.total(
            *(sum(answer.arrays[n] for answer, _ in answers) for n in (0, 1))
        )
        return baselines, by_slot, dict(tally)

    def noise(self, chain: Chain) -> NoiseLevel:
        answers = [answer for answer, _ in self._ask("noise", chain)]
        variance = np.concatenate([answer.arrays[0] for answer in answers])
        logs = np.log(variance[variance > 0])
        sums, logs = self.total(
            sum(answer.arrays[1] for answer in answers), [logs.sum(), len(logs)]
        )
        windows = max(sums[0], 1)
        level, excess = logs[0] / max(logs[1], 1), np.exp(sums[2] / windows)
        return NoiseLevel(variance, float(level), max(1, sums[1] / windows), float(excess))

    def derivatives(
        self, chain: Chain, wanted: Sequence[int], scale: F64, curved: bool = False, own: float = 0
    ) -> tuple[float, list[F64]]:
        assert list(wanted) == sorted(wanted)  # as the agents answer
        terms = [chain[index] for index in wanted] * (1 + curved)
        sums = [np.zeros_like(term.values) for term in terms]
        for answer, cells in self._ask(
            "curvature" if curved else "gradient", chain, wanted, scale=scale
        ):
            own += answer.cost
            for summed, part, where in zip(sums, answer.arrays, cells * (1 + curved), strict=True):
                summed[:, slice(None) if part.shape == summed.shape else where] += part
        cost, *shared = self.total(
            own, *(s for s, term in zip(sums, terms, strict=True) if term.shared)
        )
        found = (shared.pop(0) if term.shared else s for s, term in zip(sums, terms, strict=True))
        return float(cost), [term.prior.tied(s) for s, term in zip(found, terms, strict=True)]

    def search(self, chain: Chain, index: int, scale: F64, trials: F64, span: Span) -> C64:
        answers = self._ask("search", chain, [index], scale=scale, trials=trials, used=span)
        scores = sum((answer.arrays[0] for answer, _ in answers[1:]), answers[0][0].arrays[0])
        if self._federation is not None:
            scores = self.total(scores.view(np.float32))[0].astype(np.float32).view(np.complex64)
        return np.reshape(scores, (*chain[index].values[:, 0].shape, -1))

    def score(self, chain: Chain, scale: F64, span: Span) -> list[F64]:
        answers = self._ask("score", chain, scale=scale, used=span)
        return self.total(*(sum(answer.arrays[n] for answer, _ in answers) for n in (0, 1)))

    def write(self, chain: Chain) -> Counter[str]:
        """Write this centre's output, and count what it holds."""
        tally: Counter[str] = Counter()
        for answer, _ in self._ask("write", chain):
            tally.update(answer.tally)
        return tally

    def _ask(
        self, task: Task, chain: Chain, wanted: Sequence[int] = (), **fields: Any
    ) -> list[tuple[ChainAnswer, list[Int]]]:
        """Each agent's answer, and the frequency cells that it has of each wanted term."""
        self._check()
        self.passes += task in ("gradient", "curvature", "search")
        query = ChainQuery(task, self.span, self.used, (), wanted, hold_out=self._hold_out)
        query = replace(query, **fields)

        def ask(pair: tuple[Agent, slice]) -> tuple[ChainAnswer, list[Int]]:
            agent, channels = pair
            terms, cells = zip(*(_part(term, channels) for term in chain), strict=True)
            grid = self.grid and self.grid._replace(cells=self.grid.cells[channels])
            own = replace(query, chain=terms, scale=query.scale[channels], grid=grid)
            return agent.query_chain(self._job, own), [cells[index] for index in wanted]

        return fan_out(ask, self._agents)


def _part(term: Term, channels: slice) -> tuple[Term, Int]:
    """A term in only the frequency cells that some channels need, and which cells those are."""
    cells, own = np.unique(term.channel_cells[channels], return_inverse=True)
    values = term.values if len(cells) == len(term.freq_edges) else term.values[:, cells]
    edges = term.freq_edges[cells]
    return replace(term, freq_edges=edges, freq_hz=None, channel_cells=own, values=values), cells
