"""The solver of one free gain for each interval and band, which starts from the last good gains."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import pairwise

import numpy as np

from stochcal.arrays import BAD, C64, Bool
from stochcal.config import Settings
from stochcal.jones.gauge import continuous
from stochcal.planning.grid import bands_of, chunk_parents, chunks_at
from stochcal.planning.plan import ambiguity_of
from stochcal.planning.schemes import scheme_of
from stochcal.protocol.agent import PrepareResult
from stochcal.roles.fusion.agents import AgentGroup, fan_out
from stochcal.roles.fusion.checkpoints import Arrays, IntervalResult
from stochcal.roles.fusion.plain import adaptive, paper
from stochcal.roles.fusion.plain.admm import Admm
from stochcal.roles.fusion.plain.schedule import LAG, Schedule
from stochcal.roles.fusion.solver import CentreResult, Check, Inputs, Keep, Solver
from stochcal.solutions.h5parm import ONE_TERM, SolutionFile
from stochcal.solutions.sampling.directions import match_directions
from stochcal.terms.matrices import widen
from stochcal.terms.term import Chain, Term, natural_values
from stochcal.terms.types import Channels

_SCHEMES = {"adaptive": adaptive.solve, "paper": paper.solve}
_SHORT_BYTES = 8 * 2**20  # Much longer messages travel in pieces, and so one at a time.


class PlainSolver(Solver):
    """Agents and checkpoints hold its term as matrices, (band, direction, station, 2, 2).

    There the bands are those of every window, and each chunk of a direction is a direction.
    """

    file_format = ONE_TERM

    def __init__(self, inputs: Inputs, settings: Settings) -> None:
        super().__init__(inputs, settings)
        plan, slots, bands = self.plan, settings.interval_slots, bands_of(self.datasets, settings)
        self._windows = np.cumsum([0, *(len(window.freq_hz) for window in bands)])
        paths = [dataset.path for dataset in self.datasets for _ in dataset.spectra]
        # Checkpoints order the bands by MS name, however the agents share the MSs.
        self._stored_order = np.argsort(np.repeat(paths, np.diff(self._windows)), kind="stable")
        # The term's time cells are the parts of an interval in which no direction changes chunk.
        by_slot = [chunks_at(plan.directions, (slot + 0.5) / slots, slots) for slot in range(slots)]
        self._chunks, starts = np.unique(by_slot, return_index=True, axis=0)
        edges = plan.intervals[:, :1] + np.diff(plan.intervals) * (np.append(starts, slots) / slots)
        edges[:, -1] = plan.intervals[:, 1]
        widths = np.concatenate([np.diff(window.channels) for window in bands])
        self._term = Term(
            plan.gains,
            np.column_stack([edges[:, :-1].ravel(), edges[:, 1:].ravel()]),
            np.concatenate([window.edges_hz for window in bands]),
            channel_cells=np.repeat(np.arange(len(widths)), widths),
            freq_hz=np.concatenate([window.freq_hz for window in bands]),
        )
        self.layout, self.gains_text = (self._term,), f"{plan.gains} gains"
        shape = len(widths), len(chunk_parents(plan.directions)), len(plan.stations), 2, 2
        self._last_good: C64 = np.full(shape, np.nan, np.complex64)
        self._lag, self._overlap = (
            1 if inputs.is_alone or scheme_of(settings).steps_on_data else LAG,
            1,
        )
        fits = 4 * len(bands) * settings.basis_terms * self._last_good[0].nbytes
        if self._lag > 1 and max(self._last_good.nbytes, fits) < _SHORT_BYTES:
            self.plan = replace(plan, overlap=LAG)
        with ExitStack() as stack:
            self._seeder(stack)(0)  # to refuse initial solutions that cannot serve

    def prepare(self, owner: str, replace: bool) -> list[PrepareResult]:
        answers = super().prepare(owner, replace)
        self._overlap = max(1, min(answer.overlap for answer in answers))
        return answers

    def describe_grid(self) -> list[str]:
        edges = self._term.freq_edges
        return [
            f"Bands: {len(edges)}, of {self.settings.band_channels} channel(s), from "
            f"{edges.min() / 1e6:.3f} to {edges.max() / 1e6:.3f} MHz"
        ]

    def solve(self, wanted: Bool, keep: Keep, check: Check, suspend: Callable[[], None]) -> None:
        self._last_good = np.full_like(self._last_good, np.nan)
        with ExitStack() as stack:
            work = self._seeder(stack), self._solve, check, suspend
            schedule = stack.enter_context(Schedule(wanted, self._lag, self._overlap, *work))
            for interval in range(int(np.flatnonzero(wanted).max(initial=-1)) + 1):
                result = None
                if solved := schedule.take(interval):
                    (jones, result), seed = solved
                    result = replace(result, chain=self._chain(interval, self._gauged(jones, seed)))
                if chain := keep(interval, result):
                    jones = self._jones(chain)
                    self._last_good = np.where(np.isfinite(jones), jones, self._last_good)

    def write(self, interval: int, chain: Chain) -> list[Mapping[str, float]]:
        def write(pair: tuple[AgentGroup, Sequence[C64]]) -> list[Mapping[str, float]]:
            group, jones = pair
            return group.call(lambda agent, own: agent.write(group.job, interval, own), jones)

        pairs = list(zip(self.groups, self._by_group(self._jones(chain)), strict=True))
        return [tally for tallies in fan_out(write, pairs) for tally in tallies]

    def pack(self, chain: Chain) -> Arrays:
        return {"jones": self._jones(chain)[self._stored_order]}

    def unpack(self, interval: int, arrays: Arrays) -> Chain:
        return self._chain(interval, arrays["jones"][np.argsort(self._stored_order)])

    def _solve(self, interval: int, seed: C64, check: Check) -> tuple[C64, IntervalResult]:
        seeds, scheme = self._by_group(seed), _SCHEMES[scheme_of(self.settings).name]

        def solve(index: int) -> CentreResult[list[C64]]:
            admm = Admm(
                self.groups[index], self.plan, self.bases[index], self.settings, interval, check
            )
            return scheme(admm, seeds[index])

        gains, result = self._solve_centres(interval, solve)
        absent = self._by_group(np.full_like(seed, np.nan))
        windows = [own for index, nans in enumerate(absent) for own in gains.get(index, nans)]
        return np.concatenate(windows), result

    def _gauged(self, jones: C64, seed: C64) -> C64:
        """The gains in the gauge that continues the earlier intervals."""
        order = np.argsort(self._term.centres_hz, kind="stable")
        previous = np.where(np.isfinite(self._last_good), self._last_good, seed)[order]
        pair = (jones[order].astype(complex), previous.astype(complex))
        jones[order] = continuous(*pair, ambiguity_of(self.plan))
        return jones

    def _chain(self, interval: int, jones: C64) -> Chain:
        term, cells = self._term, len(self._chunks)
        natural = natural_values(term.kind, jones)[:, self._chunks].transpose(1, 0, 3, 2, 4)
        times = term.time_edges[interval * cells : (interval + 1) * cells]
        return (replace(term, time_edges=times, values=term.type.parameters(natural)),)

    def _jones(self, chain: Chain) -> C64:
        """The inverse of `_chain`. A row that has a bad value is bad."""
        (term,), directions = chain, self._chunks.shape[1]
        cell, parent = np.divmod(np.unique(self._chunks, return_index=True)[1], directions)
        values = term.values[cell, :, parent].swapaxes(0, 1)
        elements = widen(term.type.matrices(values, Channels(np.ones(1))), 4).swapaxes(2, 3)
        jones = elements.astype(np.complex64, order="C").reshape(self._last_good.shape)
        jones[np.isnan(jones[..., 0] + jones[..., 1])] = BAD
        return jones

    def _seeder(self, stack: ExitStack) -> Callable[[int], C64]:
        """Where each interval starts: the initial solutions, or else the last good ones."""
        if self.settings.initial_solutions is None:
            return lambda _: self._last_good
        file, plan = stack.enter_context(SolutionFile(self.settings.initial_solutions)), self.plan
        found, _ = match_directions(file, self.header.directions, self.header.radec)
        names = [found[k] for k in chunk_parents(plan.directions)]

        def seed(interval: int) -> C64:
            middle = float(plan.intervals[interval].mean())
            given = file.sample(middle, self._term.centres_hz, plan.stations, names).swapaxes(1, 2)
            return np.where(np.isfinite(given).all((3, 4), keepdims=True), given, self._last_good)

        return seed

    def _by_group(self, jones: C64) -> list[list[C64]]:
        windows = (jones[start:end] for start, end in pairwise(self._windows))
        return [[next(windows) for _ in range(group.windows)] for group in self.groups]
