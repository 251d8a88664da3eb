"""The agent: owns Measurement Sets, and solves their bands on its threads."""

import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from dataclasses import replace as changed

import numpy as np

from stochcal.arrays import C64, C128
from stochcal.config import Settings
from stochcal.consensus.basis import Basis
from stochcal.errors import LostStateError
from stochcal.jones.gains import KINDS
from stochcal.jones.precompile import compile_ahead
from stochcal.jones.problem import Problem
from stochcal.planning.plan import ambiguity_of
from stochcal.planning.schemes import scheme_of
from stochcal.planning.terms import is_chain, solving_settings
from stochcal.protocol.agent import (
    ConsensusResult,
    Dataset,
    InitialFit,
    IntervalSolutions,
    Misfit,
    Moments,
    Plan,
    PrepareResult,
    Step,
    Tally,
)
from stochcal.protocol.chain import ChainAnswer, ChainQuery
from stochcal.roles.agent.adaptive import AdaptiveScheme
from stochcal.roles.agent.band_solver import BandSolver
from stochcal.roles.agent.chain import ChainWorker
from stochcal.roles.agent.paper import PaperScheme
from stochcal.roles.agent.scheme import Scheme
from stochcal.sky.model import Sky
from stochcal.util.thread_pool import Pool
from stochcal.visibilities import describe
from stochcal.visibilities.batches import BatchLoader
from stochcal.visibilities.budget import band_samples, fit_budget
from stochcal.visibilities.buffers import BufferPool
from stochcal.visibilities.model import WindowModel, station_beam
from stochcal.visibilities.source import Opener, VisibilitySource, open_ms
from stochcal.visibilities.writer import Output, correction_target, write_interval

_SCHEMES: dict[str, type[Scheme]] = {"adaptive": AdaptiveScheme, "paper": PaperScheme}


@dataclass
class _Job:
    """All that an agent keeps for one job."""

    settings: Settings
    sky: Sky | None
    sets: dict[str, VisibilitySource]
    closer: ExitStack
    buffer_pool: BufferPool
    plan: Plan | None = None
    owner: str = ""
    replace: bool = False
    towards: int | None = None  # the direction that the output is corrected for
    schemes: list[Scheme] = field(default_factory=list)
    chain: ChainWorker | None = None  # in place of the schemes
    interval: int | None = None
    last_step: tuple[int, Moments] | None = None

    def turn_to(self, interval: int) -> None:
        if self.plan is None or self.chain or not 0 <= interval < len(self.plan.intervals):
            raise LostStateError(f"Interval {interval} is not in a plan that the agent holds.")
        for scheme in self.schemes:
            scheme.solver.loader.begin(*self.plan.intervals[interval])

    def active(self) -> list[Scheme]:
        """The windows that have rows in the current interval."""
        return [scheme for scheme in self.schemes if scheme.solver.loader.batches]


class LocalAgent:
    """An agent in this process. It takes the calls of `protocol.Agent` one at a time."""

    def __init__(
        self,
        name: str,
        pool: Pool,
        budget_bytes: int,
        opener: Opener = open_ms,
        shares: int = 1,
        buffer_pool: BufferPool | None = None,
    ) -> None:
        """The budget is split equally among `shares` agents, of which this is one.

        Agents in one process that have a `buffer_pool` in common take turns to hold their data.
        """
        self.name = name
        self._pool, self._budget, self._opener, self._shares = pool, budget_bytes, opener, shares
        self._buffer_pool = buffer_pool
        self._jobs: dict[str, _Job] = {}
        self._lock = threading.RLock()

    def open(
        self, job: str, paths: Sequence[str], settings: Settings, sky: Sky | None
    ) -> tuple[Dataset, ...]:
        """Open and describe the MSs."""
        with self._lock, ExitStack() as stack:
            self.close(job, ())
            sets = {path: stack.enter_context(self._opener(path, settings)) for path in paths}
            datasets = tuple(
                describe.describe(ms, path, settings, sky) for path, ms in sets.items()
            )
            buffer_pool = self._buffer_pool or BufferPool()
            stack.callback(buffer_pool.stop_prefetching)
            self._jobs[job] = _Job(settings, sky, sets, stack.pop_all(), buffer_pool)
            return datasets

    def prepare(
        self, job: str, plan: Plan, basis: Basis, owner: str, replace: bool
    ) -> PrepareResult:
        """Check the output and the budget, and set up each window."""
        with self._job(job) as state:
            state.buffer_pool.stop_prefetching()
            state.schemes, state.chain = [], None
            settings, models, places = solving_settings(state.settings, plan), [], []
            if not settings.solutions_only:
                state.towards = correction_target(
                    settings, [direction.name for direction in plan.directions]
                )
            for path, ms in state.sets.items():
                if not settings.solutions_only:
                    Output.of(settings).check(ms, owner, replace)
                beam = station_beam(ms, state.sky, settings)
                for window in range(len(ms.windows)):
                    common = (plan.stations, plan.directions, state.sky, settings, beam)
                    models.append(WindowModel(ms, window, *common))
                    places.append(f"{path}, window {window}" if len(ms.windows) > 1 else path)
            threads = self._pool.threads
            shared = state.buffer_pool.new_set()
            footprint = fit_budget(models, plan, settings, self._budget, threads, self._shares)
            # Data that are compressed stay in memory only in that form.
            fits = footprint.cached or footprint.stretch_slots > 0
            keeps, cell_slots = fits and not plan.cell_slots, fits * plan.cell_slots
            if not keeps:
                state.buffer_pool.arena.give_up()
            buffer_sets = (state.buffer_pool.new_set() if keeps else shared for _ in models)
            batching = changed(footprint, cached=keeps)
            loaders = [
                BatchLoader(model, settings, batching, buffers, self._pool, plan.hold_out)
                for model, buffers in zip(models, buffer_sets, strict=True)
            ]
            if is_chain(settings):
                state.chain = ChainWorker(loaders, settings, self._pool, state.towards, cell_slots)
            else:
                state.schemes = [self._scheme(loader, plan, basis, settings) for loader in loaders]
                compile_ahead(threads, self._budget)
            state.plan, state.owner, state.replace, state.interval = plan, owner, replace, None
            reasons = [describe.why_unsolvable(model, settings) for model in models]
            empty = [f"In {at}, {why}." for at, why in zip(places, reasons, strict=True) if why]
            self._prefetch(state, 0)
            return PrepareResult(footprint, tuple(empty))

    def claim(self, job: str) -> bool:
        """Create the output columns."""
        with self._job(job) as state:
            if state.settings.solutions_only:
                return True
            output = Output.of(state.settings)
            kept = [output.create(ms, state.owner, state.replace) for ms in state.sets.values()]
            return all(kept)

    def start(self, job: str, interval: int, seeds: Sequence[C64]) -> InitialFit:
        """Read the interval and solve what can be solved without consensus."""
        with self._job(job) as state:
            state.interval, state.last_step = None, None
            state.turn_to(interval)
            windows = zip(state.schemes, seeds, strict=True)
            fits = [
                scheme.start(seed, state.buffer_pool)
                for scheme, seed in windows
                if scheme.solver.loader.batches
            ]
            state.interval = interval
            self._prefetch(state, interval + 1)
            batches = max(scheme.solver.loader.batches for scheme in state.schemes)
            return InitialFit(tuple(fit for fit in fits if fit is not None), batches)

    def assess(self, job: str, interval: int, z: C128) -> Misfit:
        """Compare `z` with the bands' own solutions."""
        with self._job(job, interval) as state:
            total = np.zeros((3, len(z)))
            for scheme in state.active():
                misfit = scheme.assess(z)
                total += (misfit.excess, misfit.noise, misfit.signal)
            return Misfit(*total)

    def step(self, job: str, interval: int, step: Step) -> Moments:
        """Take one ADMM step, or repeat the answer to the last one."""
        with self._job(job, interval) as state:
            done = state.last_step[0] if state.last_step else -1
            if state.last_step and step.index == done:
                return state.last_step[1]
            if step.index != done + 1:
                raise LostStateError(f"Agent {self.name} is at step {done}, not {step.index - 1}.")
            directions, terms = step.z.shape[:2]
            moment, normal = np.zeros_like(step.z), np.zeros((directions, terms, terms))
            primal, bands = np.zeros(directions), 0
            state.interval = None  # a step that fails half way cannot be repeated
            for scheme in state.active():
                part = scheme.step(step)
                moment, normal = moment + part.moment, normal + part.normal
                primal, bands = primal + part.primal, bands + part.bands
            state.interval = interval
            state.last_step = (step.index, Moments(moment, normal, primal, bands))
            return state.last_step[1]

    def conclude(self, job: str, interval: int, consensus: ConsensusResult) -> IntervalSolutions:
        """Choose the interval's solutions."""
        with self._job(job, interval) as state:
            solutions, primal, tally = [], np.zeros(len(consensus.z)), Counter[str]()
            for scheme in state.schemes:
                jones, loader = np.full(scheme.solver.shape, np.nan, complex), scheme.solver.loader
                if loader.batches:
                    jones, counts = scheme.conclude(consensus)
                    primal += scheme.primal(consensus.z)
                    passes = scheme.solver.passes / loader.batches
                    tally.update(counts | {"solutions": jones.size // 4, "passes": passes})
                    visibilities = loader.tally.total() // len(loader.model.products)
                    tally.update({**loader.tally, "solves": 1, "visibilities": visibilities})
                solutions.append(jones.astype(np.complex64))
            return IntervalSolutions(tuple(solutions), primal, dict(tally))

    def write(self, job: str, interval: int, jones: Sequence[C64]) -> Tally:
        """Write the interval's output and flush it."""
        with self._job(job) as state:
            tally: Counter[str] = Counter()
            if state.settings.solutions_only:
                return tally
            if state.interval != interval:
                state.interval = None
            state.turn_to(interval)
            for scheme, own in zip(state.schemes, jones, strict=True):
                loader = scheme.solver.loader
                tally.update(
                    write_interval(loader, own, scheme.settings, self._pool, state.towards)
                )
            for ms in state.sets.values():
                ms.flush()
            return dict(tally)

    def query_chain(self, job: str, query: ChainQuery) -> ChainAnswer:
        """Answer a question about a chain of terms."""
        with self._job(job) as state:
            if state.chain is None or state.plan is None:
                raise LostStateError(f"Agent {self.name} holds no plan of a chain for job {job}.")
            starts, ends = state.plan.intervals.T
            if not ((starts <= query.loaded[0]) & (query.loaded[1] <= ends)).any():
                raise LostStateError("The query is not about an interval of the agent's plan.")
            if query.task == "write" and state.settings.solutions_only:
                return ChainAnswer()
            return state.chain.answer(query)

    def close(self, job: str, history: Sequence[str]) -> None:
        """Close the job's MSs; with `history`, mark their output as complete first."""
        with self._lock:
            state = self._jobs.pop(job, None)
            if state is None:
                if history:
                    raise LostStateError(f"Agent {self.name} does not hold job {job}.")
                return
            with state.closer:
                for ms in state.sets.values():
                    if history and not state.settings.solutions_only:
                        Output.of(state.settings).finish(ms, history)

    def _scheme(self, loader: BatchLoader, plan: Plan, basis: Basis, settings: Settings) -> Scheme:
        model, bands = loader.model, len(loader.bands.freq_hz)
        samples = band_samples(model, plan, settings)
        problem = Problem(
            bands, model.layout, model.summands, KINDS[plan.gains], self._pool, samples
        )
        kind = _SCHEMES[scheme_of(settings).name]
        return kind(BandSolver(loader, problem, settings), basis, ambiguity_of(plan))

    def _prefetch(self, state: _Job, interval: int) -> None:
        """Have idle threads read an interval's first window. With other agents, none are idle."""
        if (
            self._shares == 1
            and state.schemes
            and state.plan
            and interval < len(state.plan.intervals)
        ):
            start, end = state.plan.intervals[interval]
            state.schemes[0].prefetch(start, end, state.buffer_pool)

    @contextmanager
    def _job(self, job: str, interval: int | None = None) -> Iterator[_Job]:
        with self._lock:
            state = self._jobs.get(job)
            if state is None or (interval is not None and state.interval != interval):
                raise LostStateError(f"Agent {self.name} does not hold this part of job {job}.")
            yield state
