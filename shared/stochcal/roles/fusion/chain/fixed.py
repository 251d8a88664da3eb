"""Terms whose values come from an H5parm, and are not solved."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from stochcal.arrays import F64, Int
from stochcal.errors import SolutionsError
from stochcal.planning.terms import time_cells, window_term
from stochcal.protocol.agent import Dataset, Plan
from stochcal.roles.fusion.export import header_of
from stochcal.solutions.h5parm import SolutionFile
from stochcal.solutions.sampling.directions import match_directions, serves_all
from stochcal.solutions.sampling.fixed_terms import FixedSampler
from stochcal.solutions.sampling.gains import distance_warnings
from stochcal.solutions.sampling.term_sampler import Distances
from stochcal.terms.spec import Resolution, TermSpec
from stochcal.terms.term import Term


class FixedTerm:
    """One term of a file, carried to a job's slots and channels as `apply` would carry it."""

    def __init__(
        self,
        path: Path,
        spec: TermSpec,
        plan: Plan,
        datasets: Sequence[Dataset],
        chain: Sequence[TermSpec] = (),
    ) -> None:
        """Refuses a file that does not hold such a term. `chain` has its partners too."""
        self._path, self._spec, self._plan, self._datasets = path, spec, plan, datasets
        with SolutionFile(path, soltabs=spec.fixed) as file:
            kinds = [term.term.kind for term in file.terms]
            if kinds != [spec.kind]:
                raise SolutionsError(
                    f"--term {spec.kind} is fixed to {'+'.join(spec.fixed)} of {path}, which holds "
                    f"{' and '.join(kinds)}. Give a --term of that type for each."
                )
            self._term = file.terms[0].term
            places = np.array([(direction.ra, direction.dec) for direction in plan.directions])
            self.common = self._term.common or serves_all(file, places, spec.common)
            if spec.common and not self.common:
                raise SolutionsError(
                    f"{'+'.join(spec.fixed)} of {path} differs by direction; leave out `common`."
                )
            names, doubts = match_directions(
                file, [direction.name for direction in plan.directions], places
            )
            self._names = None if self.common else names
            file.direction_indices(self._names)
        windows = header_of(plan, datasets).windows
        self._sampler = FixedSampler(path, spec.fixed, [term.fixed for term in chain], windows)
        self.doubts = [] if self.common else list(doubts.values())

    def lay_out(self, time_edges: F64, datasets: Sequence[Dataset]) -> Term:
        """The term without values, on the runs of channels that have the same cell nearest."""
        term = window_term(self._spec.kind, time_edges, datasets, self._runs)
        return replace(term, common=self.common, solved=False)

    def time_edges(self, span: tuple[float, float]) -> F64:
        """(time, 2) the runs of the job's slots in an interval that have the same cell nearest."""
        slots = time_cells(Resolution("slots", 1), span, self._datasets, None)
        firsts = _run_starts(_nearest(self._sampler.time_edges, slots.mean(1)))
        return np.column_stack([slots[firsts, 0], slots[np.append(firsts[1:], len(slots)) - 1, 1]])

    def sampled(
        self, span: tuple[float, float], datasets: Sequence[Dataset]
    ) -> tuple[Term, list[str]]:
        """The term in an interval, on the channels of `datasets`; and warnings if it is far off."""
        edges, distances, parts = self.time_edges(span), Distances(), []
        term = self.lay_out(edges, datasets)
        with self._sampler.open() as file:
            for window in header_of(self._plan, datasets).windows:
                given = window, (self._plan.stations, self._names), distances
                firsts = self._runs(window.freq_hz)
                # A time at a time, as each comes on every channel.
                parts.append(
                    np.array(
                        [self._sampler.at(file, time, *given)[firsts] for time in edges.mean(1)]
                    )
                )
        sampled, elements = np.concatenate(parts, 1), term.type.elements
        if sampled.shape[-1] > elements:
            raise SolutionsError(
                f"{'+'.join(self._spec.fixed)} of {self._path} has a value for each polarisation, "
                f"and a {self._spec.kind} term has one. Apply it to the data first."
            )
        order = np.argsort(term.channel_cells[_run_starts(term.channel_cells)])
        natural = np.broadcast_to(sampled[:, order], (*sampled.shape[:-1], elements))
        values = term.type.parameters(natural)
        return term.with_values(values), distance_warnings(self._path, distances)

    def _runs(self, freq_hz: F64) -> Int:
        if self._sampler.by_channel:
            return np.arange(len(freq_hz))
        return _run_starts(_nearest(self._term.freq_edges, freq_hz))


def _nearest(edges: F64, points: F64) -> Int:
    """A number for each point that changes wherever the nearest of the cells (cell, 2) may."""
    ends = np.unique(edges)
    return np.searchsorted(
        np.union1d(ends, (np.sort(edges[:, 0])[1:] + np.sort(edges[:, 1])[:-1]) / 2),
        points,
        "right",
    )


def _run_starts(numbers: Int) -> Int:
    return np.flatnonzero(np.diff(numbers, prepend=-1))
