"""Laying terms out on one interval at one centre, so that every centre's shared cells agree."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from stochcal.arrays import F64
from stochcal.config import Settings
from stochcal.config.chain_tuning import FIT
from stochcal.fitting.fit import Fitter
from stochcal.fitting.objective import Span
from stochcal.planning.terms import lay_out, time_cells
from stochcal.protocol.agent import Dataset, Plan
from stochcal.roles.fusion.chain.data import IntervalData
from stochcal.terms.spec import ALL, Resolution, TermSpec
from stochcal.terms.term import Chain, Term
from stochcal.util.even_parts import even_part

_SAME_TIME = 1e-3  # of a slot


class Interval:
    """One interval at one centre: what it holds, and terms on its cells."""

    def __init__(
        self,
        data: IntervalData,
        plan: Plan,
        datasets: Sequence[Dataset],
        range_hz: tuple[float, float],
        settings: Settings,
    ) -> None:
        """`datasets` are the centre's, and `range_hz` is that of all centres."""
        self.data, self._plan, self._datasets, self._range_hz = data, plan, datasets, range_hz
        self._settings, self._step = settings, self._common_step()
        self._slots = self.term(TermSpec("scalar-phase", True, Resolution("slots", 1), ALL))
        self.slot_edges: F64 = self._slots.time_edges
        self.baselines: F64 = np.zeros((len(plan.stations),) * 2)
        """(station, station) the visibilities that have been read."""
        self.tally: Counter[str] = Counter()

    def read(self, data: IntervalData) -> tuple[Fitter, bool]:
        """Read the interval or a stretch of it. Also says whether that has enough data to fit."""
        baselines, by_slot, tally = data.coverage(self._slots)
        self.baselines += baselines
        self.tally.update(tally)
        first = self.slot_edges[by_slot >= by_slot.max() / 2][: FIT.start_slots]
        self.fitter = Fitter(
            data=data,
            range_hz=self._range_hz,
            first_slots=(float(first[0, 0]), float(first[-1, 1])),
            reference=int(baselines.sum(1).argmax()),
            polarised=any(self._plan.polarised),
            nu=self._settings.nu,
            history=self._settings.lbfgs_history,
        )
        return self.fitter, bool((np.count_nonzero(baselines, axis=1) >= 2).any())

    def stretches(self, chain: Chain, most: int) -> list[Span]:
        """Runs of up to `most` slots, which end where most terms' cells do."""
        starts, ends = self.slot_edges[:, 0], [0]
        shared = np.sum([np.isin(starts, term.time_edges[:, 0]) for term in chain], axis=0)
        while (left := len(starts) - ends[-1]) > most:
            even = even_part(left, most)
            choices = ends[-1] + np.arange((most + 1) // 2, most + 1)
            best = max(choices, key=lambda at: (shared[at], -abs(at - ends[-1] - even)))
            ends.append(int(best))
        return list(pairwise([self.data.span[0], *starts[ends[1:]].tolist(), self.data.span[1]]))

    def term(self, spec: TermSpec) -> Term:
        """A term that is to be solved, at the identity."""
        edges = time_cells(spec.time or ALL, self.data.span, self._datasets, self._step)
        term = lay_out(spec, edges, self._datasets, self._range_hz, self._plan.stations)
        return term.at_identity(len(self._plan.directions), len(self._plan.stations))

    def _common_step(self) -> float | None:
        """None if all centres have the same slots; otherwise their mean slot length, in s."""
        span = self.data.span
        own = time_cells(Resolution("slots", 1), span, self._datasets, None) - span[0]
        step = min(
            float(np.median(np.diff(own))), max(dataset.slot_seconds for dataset in self._datasets)
        )
        sketch = np.array([step, len(own) * step, own.mean(), own.std()])
        (mean,) = self.data.agreed(sketch)
        (unlike,) = self.data.total(np.abs(sketch - mean).max() > _SAME_TIME * step)
        return float(mean[0]) if unlike else None
