"""Laying terms out on one interval at one centre, so that every centre's shared cells agree."""

from collections.abc import Sequence

import numpy as np

from stochcal.arrays import F64
from stochcal.config import Settings
from stochcal.config.chain_tuning import FIT
from stochcal.fitting.fit import Fitter
from stochcal.planning.terms import lay_out, time_cells
from stochcal.protocol.agent import Dataset, Plan
from stochcal.roles.fusion.chain.data import IntervalData
from stochcal.terms.spec import ALL, Resolution, TermSpec
from stochcal.terms.term import Term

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
        """Reads the data. `datasets` are the centre's, and `range_hz` is that of all centres."""
        self.data, self._plan, self._datasets, self._range_hz = data, plan, datasets, range_hz
        self._step = self._common_step()
        slots = self.term(TermSpec("scalar-phase", True, Resolution("slots", 1), ALL))
        self.baselines, by_slot, self.tally = data.coverage(slots)
        self.slot_edges: F64 = slots.time_edges
        first = slots.time_edges[by_slot >= by_slot.max() / 2][: FIT.start_slots]
        self.fitter = Fitter(
            data=data,
            range_hz=range_hz,
            first_slots=(float(first[0, 0]), float(first[-1, 1])),
            reference=int(self.baselines.sum(1).argmax()),
            polarised=any(plan.polarised),
            nu=settings.nu,
            history=settings.lbfgs_history,
        )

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
