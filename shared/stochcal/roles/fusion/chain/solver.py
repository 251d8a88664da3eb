"""The solver of a chain of terms, by descent on all of them at once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from stochcal.arrays import Bool
from stochcal.config import Settings
from stochcal.fitting.fit import Fit, Fitter
from stochcal.fitting.marks import marked
from stochcal.fitting.objective import Objective, Span
from stochcal.fitting.stretches import StretchFitter
from stochcal.planning.cells import channel_runs, grid_of, is_too_steep, with_cells
from stochcal.planning.terms import check_correlations, lay_out, terms_of
from stochcal.protocol.agent import PrepareResult
from stochcal.roles.fusion.agents import AgentGroup, fan_out
from stochcal.roles.fusion.chain.data import IntervalData
from stochcal.roles.fusion.chain.fixed import FixedTerm
from stochcal.roles.fusion.chain.layout import Interval
from stochcal.roles.fusion.checkpoints import TRACE, Arrays
from stochcal.roles.fusion.solver import CentreResult, Check, Inputs, Keep, Solver
from stochcal.solutions.h5parm import CHAIN
from stochcal.terms.identity import chain_identity
from stochcal.terms.term import Chain

_TOO_STEEP = (
    "Some delays, TECs or rotation measures are so large that they turn the phase within the runs "
    "of channels that were compressed, which lowers the amplitudes. Take most of them out with "
    "`stochcal apply` and solve again, or give some term cells of fewer channels."
)


class ChainSolver(Solver):
    """Intervals are solved apart, each from nothing, so any of them can be solved again alone."""

    file_format, gains_text = CHAIN, "a chain of terms"

    def __init__(self, inputs: Inputs, settings: Settings, planned: Settings | None = None) -> None:
        """The terms are those of `settings`, and the intervals those of any that were `planned`."""
        planned = planned or settings
        super().__init__(
            inputs, planned, "--auto" if planned.auto else chain_identity(terms_of(planned))
        )
        self.settings, self._specs, path = settings, terms_of(settings), settings.initial_solutions
        check_correlations(self._specs, self.datasets)
        self._fixed = {
            index: FixedTerm(path, spec, self.plan, self.datasets, self._specs)
            for index, spec in enumerate(self._specs)
            if spec.fixed and path
        }
        whole = self.plan.intervals[[0, -1], [0, 1]][None]
        self.layout = tuple(
            self._fixed[index].lay_out(whole, self.datasets)
            if spec.fixed
            else lay_out(spec, whole, self.datasets, self.range_hz, self.plan.stations)
            for index, spec in enumerate(self._specs)
        )
        counts = [sum(dataset.channels for dataset in group.datasets) for group in self.groups]
        self._channels = [slice(*ends) for ends in pairwise(np.cumsum([0, *counts]))]
        self._runs = channel_runs(self.layout, self.datasets)
        self.stretch_slots = 0
        """If not zero, the agents hold only so many slots of an interval at a time."""
        if not planned.auto:
            self.plan = with_cells(self.plan, self._specs, self.layout, self._runs, self.datasets)
        self.plan = replace(self.plan, stretches=inputs.is_alone)

    def prepare(self, owner: str, replace: bool) -> list[PrepareResult]:
        answers = super().prepare(owner, replace)
        limits = (answer.footprint.stretch_slots for answer in answers)
        self.stretch_slots = min(filter(None, limits), default=0)
        return answers

    def describe_grid(self) -> list[str]:
        if self.settings.auto:
            return ["Terms: to be chosen from the data"]
        lines = [
            f"Term: {text}, with {len(term.freq_edges)} cell(s) in frequency"
            for text, term in zip(self.settings.term, self.layout, strict=True)
        ]
        if self.plan.cell_slots:
            lines.append(
                f"Compression: of cells of up to {self.plan.cell_slots} slot(s) and about "
                f"{self.plan.cell_channels} channel(s)"
            )
        if self.stretch_slots:
            lines.append(
                f"Stretches: of up to {self.stretch_slots} slot(s), read in {self.settings.epochs} "
                "epoch(s), then to find bad solutions, and then for any output"
            )
        return lines

    def warnings(self, readiness: Sequence[PrepareResult]) -> list[str]:
        found = super().warnings(readiness)
        found += [text for fixed in self._fixed.values() for text in fixed.doubts]
        if not all(own.footprint.cached or own.footprint.stretch_slots for own in readiness):
            found.append(
                "An interval does not fit in memory, so each step on the chain reads and predicts "
                "it again, which is many times slower. Give more --memory, or terms with shorter "
                "times and a smaller --interval-slots."
            )
        return found

    def solve(self, wanted: Bool, keep: Keep, check: Check, suspend: Callable[[], None]) -> None:
        for interval in np.flatnonzero(wanted).tolist():
            check()
            chains, result = self._solve_centres(interval, partial(self._solve, interval, check))
            keep(interval, replace(result, chain=self._joined(interval, chains)))

    def write(self, interval: int, chain: Chain) -> list[Mapping[str, float]]:
        def write(index: int) -> Mapping[str, float]:
            own = tuple(term.on_channels(self._channels[index]) for term in chain)
            return IntervalData(self.groups[index], self.span(interval)).write(own)

        return fan_out(write, range(len(self.groups)))

    def pack(self, chain: Chain) -> Arrays:
        shape = 0, len(self.plan.directions), len(self.plan.stations), 2, 2
        arrays: Arrays = {"jones": np.zeros(shape, np.complex64)}  # which every record has
        for index, term in enumerate(chain):
            arrays |= {f"term_times{index}": term.time_edges, f"term_values{index}": term.values}
        return arrays

    def unpack(self, interval: int, arrays: Arrays) -> Chain:
        cells = [arrays[f"term_values{at}"].shape[1] for at in range(len(self.layout))]
        if cells != [len(term.freq_edges) for term in self.layout]:
            return ()  # Version 0.2.0 took fixed terms apart, and so on other cells.
        return tuple(
            replace(term, time_edges=arrays[f"term_times{at}"], values=arrays[f"term_values{at}"])
            for at, term in enumerate(self.layout)
        )

    def _solve(self, interval: int, check: Check, index: int) -> CentreResult[Chain]:
        group, span = self.groups[index], self.span(interval)
        data = IntervalData(group, span, check, start=span[0])
        here = Interval(data, self.plan, group.datasets, self.range_hz, self.settings)
        fixed = {at: term.sampled(span, group.datasets) for at, term in self._fixed.items()}
        chain = tuple(
            fixed[at][0] if spec.fixed else here.term(spec) for at, spec in enumerate(self._specs)
        )
        remarks, runs = [text for _, texts in fixed.values() for text in texts], self._runs
        data.grid = grid_of(chain, runs[self._channels[index]]) if self.plan.cell_slots else None
        spans = here.stretches(chain, self.stretch_slots) if self.stretch_slots else [span]
        fitter = here.read(data)[0] if len(spans) == 1 else None
        # Centres of every version make their sums in one order, in which this follows the reading.
        products = min(len(own.products) for dataset in group.datasets for own in dataset.spectra)
        products = round(float(data.agreed(products)[0]))
        fit, whole, passes = (
            (fitter.fit(chain), data, 0)
            if fitter
            else self._fit_stretches(here, spans, chain, group, check)
        )
        freq_hz = np.concatenate([own.freq_hz for ms in group.datasets for own in ms.spectra])
        if data.grid and is_too_steep(fit.chain, data.grid.cells, freq_hz):
            if group.centre.federation:
                remarks.append(_TOO_STEEP)
            else:
                here = Interval(data, self.plan, group.datasets, self.range_hz, self.settings)
                data.grid = None
                fit, whole = here.read(data)[0].fit(chain), data
        chain, tally = marked(whole, fit, here.baselines, products)
        chain = tuple(map(data.agreed_term, chain))
        passes += data.passes
        tally.update({**here.tally, "solves": 1, "passes": passes})
        trace = [[0, passes, *[np.nan] * (len(TRACE) - 2)]]
        unfederated = group.centre.federation is not None and data.centres < 2
        return CentreResult(chain, trace, tally, unfederated=unfederated, remarks=remarks)

    def _fit_stretches(
        self, here: Interval, spans: Sequence[Span], chain: Chain, group: AgentGroup, check: Check
    ) -> tuple[Fit, Objective, int]:
        """The fit, the objective of the whole interval, and the passes made in the stretches."""
        parts = {span: IntervalData(group, span, check) for span in spans}

        def load(span: Span) -> Fitter | None:
            parts[span].grid = here.data.grid
            fitter, has_data = here.read(parts[span])
            return fitter if has_data else None

        found = StretchFitter(spans, load).fit(chain, self.settings.epochs)
        last = here.fitter
        fit, whole = found or (last.fit(chain), last.data)
        return fit, whole, sum(part.passes for part in parts.values()) // len(spans)

    def _joined(self, interval: int, chains: Mapping[int, Chain]) -> Chain:
        """The centres' chains as one, over the channels of them all."""
        joined = []
        for at, term in enumerate(self.layout):
            own = (chain[at].time_edges for chain in chains.values())
            term = replace(term, time_edges=next(own, self.plan.intervals[interval][None]))
            term = term.at_identity(len(self.plan.directions), len(self.plan.stations))
            term.values.fill(np.nan)
            for index, chain in chains.items():
                cells = np.unique(term.channel_cells[self._channels[index]])
                term.values[:, slice(None) if term.shared else cells] = chain[at].values
            joined.append(term)
        return tuple(joined)
