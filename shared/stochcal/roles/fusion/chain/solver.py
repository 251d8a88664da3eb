"""A job's intervals when it solves a chain: solving, writing the output, and the solution file."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from stochcal.arrays import C64, F64
from stochcal.chain.types import TYPES
from stochcal.config import Settings
from stochcal.config.chain_identity import chain_identity
from stochcal.config.terms import ALL
from stochcal.errors import StorageError
from stochcal.planning.shared_axes import SharedAxes
from stochcal.planning.terms import FreqCells, check_correlations, freq_cells, terms_of, tie_matrix
from stochcal.protocol.agent import Dataset
from stochcal.protocol.runs import Agreement
from stochcal.roles.fusion.admm import TRACE
from stochcal.roles.fusion.agents import AgentGroup, fan_out
from stochcal.roles.fusion.chain.data import Adder, IntervalData, Span
from stochcal.roles.fusion.chain.fixed import FixedTerm
from stochcal.roles.fusion.chain.layout import Interval
from stochcal.roles.fusion.chain.marks import marked
from stochcal.roles.fusion.chain.unknowns import Chain, Unknown
from stochcal.roles.fusion.checkpoints import IntervalResult, JobCheckpoints
from stochcal.roles.fusion.export import file_warnings, header_of
from stochcal.roles.fusion.intervals import IntervalSolver
from stochcal.sky.model import Sky
from stochcal.solutions.terms import Term, Values


@dataclass(frozen=True)
class _Solved:
    """What one centre made of an interval."""

    chain: Chain
    tally: Counter[str]
    passes: int
    centres: int
    warnings: list[str]


class ChainSolver(IntervalSolver):
    """Intervals are solved apart, each from nothing, so any of them can be solved again alone."""

    def __init__(
        self,
        groups: Sequence[AgentGroup],
        settings: Settings,
        sky: Sky | None,
        frame: SharedAxes | None = None,
        agreement: Agreement | None = None,
    ) -> None:
        self.chain = "--auto" if settings.auto else chain_identity(terms_of(settings))
        super().__init__(groups, settings, sky, frame, agreement)
        self.looks_ahead = False
        self.last_good = self.last_good[:0]
        self.use(settings)

    def use(self, settings: Settings) -> None:
        """Solve the terms of these settings, on the intervals of the plan."""
        self.settings, self.terms = settings, terms_of(settings)
        check_correlations(self.terms, self.datasets)
        self._fixed = {
            index: FixedTerm(settings.initial_solutions, one, self.plan, self.datasets, self.terms)
            for index, one in enumerate(self.terms)
            if one.fixed and settings.initial_solutions
        }
        for one in self.terms:
            tie_matrix(one, self.plan.stations)
        self._cells = [self._cells_of(index, self.datasets) for index in range(len(self.terms))]

    def adder(self, group: AgentGroup, start: float | None, key: str = "") -> Adder | None:
        """How a centre adds its sums to the others' in the interval that starts at `start`."""
        if (federation := group.centre.federation) is None:
            return None

        def add(index: int, values: F64) -> tuple[F64, int]:
            found = federation.add(start, index, values, key)
            return found.values, found.centres

        return add

    def solve(self, interval: int, seed: C64, check: Callable[[], None]) -> IntervalResult:
        """Solve an interval. Changes nothing here or in the MSs."""
        present = [index for index, own in enumerate(self._present) if own[interval]]
        parts = dict(
            zip(present, fan_out(partial(self._solve_at, interval, check), present), strict=True)
        )
        tally, remarks, trace, unfederated = Counter[str](), [], [], False
        for index, part in parts.items():
            tally.update(part.tally)
            trace.append([index, interval, 0, part.passes, *[np.nan] * (len(TRACE) - 2)])
            remarks += part.warnings
            if federation := self.groups[index].centre.federation:
                unfederated |= part.centres < 2
                remarks += federation.remarks(self._span(interval)[0], averaged=part.centres > 1)
        rows = np.array(trace, float).reshape(-1, 2 + len(TRACE))
        arrays = self._joined({index: part.chain for index, part in parts.items()}, interval)
        return IntervalResult(
            self.last_good,
            rows,
            tally,
            [],
            unfederated,
            remarks=tuple(dict.fromkeys(remarks)),
            terms=arrays,
        )

    def settle(self, interval: int, entry: IntervalResult, seed: C64) -> IntervalResult:
        """Write a solved interval's output."""
        tally = self._write(interval, entry)
        tally.update(entry.tally)
        return replace(entry, tally=tally)

    def rewrite(self, interval: int, entry: IntervalResult) -> None:
        """Write the output of an interval that was solved earlier."""
        self._write(interval, entry)

    def remember(self, entry: IntervalResult) -> None:
        """No interval seeds another."""

    def seeds_from(self) -> Path | None:
        """The initial solutions hold fixed terms, and seed nothing."""
        return None

    def describe_grid(self) -> list[str]:
        """A line for each term."""
        if self.settings.auto:
            return ["Terms: to be chosen from the data"]
        pairs = zip(self.settings.term, self._cells, strict=True)
        return [
            f"Term: {text}, with {len(cells.freq_hz)} cell(s) in frequency" for text, cells in pairs
        ]

    def file_warnings(self) -> list[str]:
        """What other tools would get wrong from the file, and doubts about fixed terms."""
        whole = self.plan.intervals[[0, -1], [0, 1]][None]
        terms = [self._term(index, whole) for index in range(len(self.terms))]
        found = file_warnings(self.plan, self.datasets, self.settings, terms) if terms else []
        return found + [text for one in self._fixed.values() for text in one.doubts]

    def export(
        self,
        path: Path,
        checkpoints: JobCheckpoints,
        provenance: Mapping[str, str],
        trace: Mapping[str, Values],
    ) -> None:
        """Stream the checkpoints into an H5parm, with each term as its own soltabs."""
        from stochcal.solutions.h5parm import write_chain

        def recorded(name: str) -> Iterator[F64]:
            for interval in range(len(self.plan.intervals)):
                if (entry := checkpoints.entry(interval)) is None:
                    raise StorageError(
                        f"The checkpoint of interval {interval} is gone; repeat the command."
                    )
                yield entry.terms[name]

        terms = [
            (
                self._term(index, np.concatenate([*recorded(f"times{index}")])),
                map(TYPES[one.kind].natural, recorded(f"values{index}")),
            )
            for index, one in enumerate(self.terms)
        ]
        header, overwrite = (
            header_of(self.plan, self.datasets),
            self.settings.overwrite or checkpoints.finished,
        )
        write_chain(path, header, terms, provenance=provenance, trace=trace, overwrite=overwrite)

    def _solve_at(self, interval: int, check: Callable[[], None], index: int) -> _Solved:
        group, span = self.groups[index], self._span(interval)
        try:
            data = IntervalData(group, span, self.adder(group, span[0]), check)
            here = Interval(data, self.plan, group.datasets, self.range_hz, self.settings)
            fixed = {at: one.unknown(span, group.datasets) for at, one in self._fixed.items()}
            chain = tuple(
                fixed[at][0] if one.fixed else here.unknown(one)
                for at, one in enumerate(self.terms)
            )
            products = min(
                len(one.products) for dataset in group.datasets for one in dataset.spectra
            )
            products = round(float(data.agreed(products)[0]))
            chain, tally = marked(data, here.fitter.fit(chain), here.baselines, products)
            chain = tuple(one.with_values(data.agreed_values(one)) for one in chain)
        except BaseException:
            if group.centre.federation is not None and len(self.groups) > 1:
                group.centre.federation.leave()  # or the other centres would wait for ever
            raise
        tally.update({**here.tally, "solves": 1, "passes": data.passes})
        warnings = [text for _, own in fixed.values() for text in own]
        return _Solved(chain, tally, data.passes, data.centres, warnings)

    def _joined(self, chains: Mapping[int, Chain], interval: int) -> dict[str, F64]:
        """Each term's times and values over the channels of all the job's centres."""
        arrays: dict[str, F64] = {}
        for at, (spec, cells) in enumerate(zip(self.terms, self._cells, strict=True)):
            parts = {index: chain[at] for index, chain in chains.items()}
            first = next(iter(parts.values()), None)
            times = first.time_edges if first else self.plan.intervals[interval][None]
            directions = 1 if self._is_common(at) else len(self.plan.directions)
            shape = (len(times), len(cells.freq_hz), directions, len(TYPES[spec.kind].identity))
            values = np.full((*shape, len(self.plan.stations)), np.nan)
            for index, one in parts.items():
                own = (
                    slice(None)
                    if cells.shared
                    else np.unique(cells.of_channel[self._channels[index]])
                )
                values[:, own] = one.values
            arrays |= {f"times{at}": times, f"values{at}": values}
        return arrays

    def _write(self, interval: int, entry: IntervalResult) -> Counter[str]:
        def write(index: int) -> Counter[str]:
            chain = tuple(
                Unknown(
                    one,
                    entry.terms[f"times{at}"],
                    cells.freq_hz,
                    cells.of_channel[self._channels[index]],
                    cells.shared,
                    entry.terms[f"values{at}"],
                )
                for at, (one, cells) in enumerate(zip(self.terms, self._cells, strict=True))
            )
            return IntervalData(self.groups[index], self._span(interval)).write(chain)

        tally: Counter[str] = Counter()
        if not self.settings.solutions_only:
            for part in fan_out(write, range(len(self.groups))):
                tally.update(part)
        return tally

    @cached_property
    def _channels(self) -> list[slice]:
        """Each centre's channels among the job's."""
        counts = [
            sum(len(s.freq_hz) for one in group.datasets for s in one.spectra)
            for group in self.groups
        ]
        return [
            slice(end - count, end) for count, end in zip(counts, np.cumsum(counts), strict=True)
        ]

    def _span(self, interval: int) -> Span:
        start, end = self.plan.intervals[interval].tolist()
        return start, end

    def _is_common(self, index: int) -> bool:
        return self._fixed[index].common if index in self._fixed else self.terms[index].common

    def _cells_of(self, index: int, datasets: Sequence[Dataset]) -> FreqCells:
        if index in self._fixed:
            return self._fixed[index].cells(datasets)
        return freq_cells(self.terms[index].freq or ALL, datasets, self.range_hz)

    def _term(self, index: int, time_edges: F64) -> Term:
        cells = self._cells[index]
        own = None if cells.shared else cells.of_channel
        return Term(
            self.terms[index].kind,
            time_edges,
            cells.edges_hz,
            self._is_common(index),
            own,
            cells.freq_hz,
        )
