"""A calibration from start to end: planning, checkpoints, recovery and the solution file."""

import importlib
import json
import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from stochcal._version import __version__
from stochcal.config import Settings
from stochcal.config.federation import SITE_ONLY
from stochcal.config.loading import to_toml
from stochcal.errors import (
    CancelledError,
    LostStateError,
    MeasurementSetError,
    StorageError,
    UnavailableError,
)
from stochcal.planning.plan import check_settings
from stochcal.planning.shared_axes import SharedAxes
from stochcal.planning.warnings import input_warnings
from stochcal.protocol.aggregator import OutOfStepError
from stochcal.protocol.runs import Membership
from stochcal.protocol.summary import Progress, Summary
from stochcal.roles.fusion import dry_run
from stochcal.roles.fusion.agents import AgentGroup, Centre, fan_out
from stochcal.roles.fusion.checkpoints import IntervalResult, JobCheckpoints, Totals, identity_of
from stochcal.roles.fusion.choice import Choice, choose, choose_with_other_sites, solver_for
from stochcal.roles.fusion.export import streamed, trace_of
from stochcal.roles.fusion.reporting import progress_of, warnings_of
from stochcal.roles.fusion.solver import Inputs, Solver
from stochcal.roles.fusion.status import IntervalStatus, axes_for, grid_warnings
from stochcal.sky.facet_record import facet_record
from stochcal.sky.model import Sky
from stochcal.solutions.checkpoint import Checkpoints
from stochcal.solutions.h5parm import check_terms, write_chain
from stochcal.solutions.target import check_target
from stochcal.terms.term import Chain

Result = TypeVar("Result")

log = logging.getLogger(__name__)

_MOST_RETURNS = 5  # of agents within one piece of work, which may be what kills them


class Job:
    """One calibration on some centres: several in an embedded run, one in a fusion service.

    Running it again with the same `checkpoints` resumes it.
    """

    def __init__(
        self,
        name: str,
        centres: Sequence[Centre],
        settings: Settings,
        sky: Sky | None,
        solutions: Path,
        checkpoints: Path,
        *,
        on_progress: Callable[[Progress], None] = lambda _: None,
        on_finished: Callable[[Summary], None] = lambda _: None,
        stop: threading.Event | None = None,
        patience_seconds: float = 0.0,
        frame: SharedAxes | None = None,
        membership: Membership | None = None,
    ) -> None:
        """Setting `stop` cancels the job. An agent may be away for `patience_seconds` at a time.

        `on_finished` is called when all is written, while the checkpoints can still say so. A
        `frame` and a `membership` are for a job of one centre.
        """
        check_settings(settings)
        settings, self._membership = settings.model_copy(update=SITE_ONLY), membership
        self._groups = [AgentGroup(name, centre) for centre in centres]
        self._name, self._settings, self._sky, self._solutions = name, settings, sky, solutions
        self._records, self._on_progress = Checkpoints(checkpoints), on_progress
        self._stop, self._patience = stop or threading.Event(), patience_seconds
        self._on_finished, self._frame, self._claimed = on_finished, frame, False
        self._rewriting, self._stored = False, 0
        self.choice: Choice | None = None
        """What `--auto` has chosen."""

    def dry_run(self, choose: bool = True) -> list[str]:
        """Make every check that `run` would, change nothing, and describe the plan.

        With `choose`, the trials of `--auto` are made too.
        """
        with ExitStack() as stack:
            stack.callback(fan_out, AgentGroup.abandon, self._groups)
            self._open()
            self._plan(choose)
            notes = dict.fromkeys(
                note for dataset in self._solver.datasets for note in dataset.notes
            )
            return [
                *self._outline,
                *dry_run.directions(self._solver, self._sky),
                *notes,
                *(f"Warning: {warning}" for warning in self._warnings),
            ]

    def run(self) -> Summary:
        """Calibrate, write the output and the solutions, and remove the checkpoints."""
        started = time.monotonic()
        with ExitStack() as stack:
            stack.callback(fan_out, AgentGroup.abandon, self._groups)
            self._with_retry(self._open, reopen=False)
            check_target(self._solutions, overwrite=True)
            stack.enter_context(self._records.lock())
            self._with_retry(self._plan, reopen=False)
            if self._membership:
                self._agree(self._membership)
            for line in (
                *dict.fromkeys(n for d in self._solver.datasets for n in d.notes),
                *self._outline,
            ):
                log.info("%s", line)
            importlib.import_module("h5py")  # If it is broken, that should not show after hours.
            self._solver.join()
            self._status = IntervalStatus(self._checkpoints, self._solver, self._membership)
            self._with_retry(self._solve)
            totals = Totals()
            for interval in range(len(self._solver.plan.intervals)):
                totals.add(self._recorded(interval))
            summary = self._summarise(totals, time.monotonic() - started)
            self._finish(totals, summary)
            return summary

    def _open(self) -> None:
        fan_out(lambda group: group.open(self._settings, self._sky), self._groups)

    def _plan(self, may_choose: bool = True) -> None:
        settings, datasets = self._settings, [d for group in self._groups for d in group.datasets]
        identity = identity_of(settings, self._sky, datasets)
        if self._frame:
            identity["the frame"] = self._frame.digest()
        self._checkpoints = JobCheckpoints(self._records, identity, settings.overwrite)
        again = self._membership is not None and self._membership.again
        self._replace = settings.overwrite or self._checkpoints.finished or again
        if recorded := self._checkpoints.choice():
            self.choice = Choice(**recorded)
        if settings.auto and may_choose and not (self.choice or self._membership):
            check_target(self._solutions, overwrite=self._replace)
            log.info("Choosing terms and resolutions, on a part of the data.")
            given = (self._checkpoints.owner, self._replace, self._check)
            self.choice = choose(Inputs(self._groups, self._sky), settings, *given)
        self._prepare()

    def _make_solver(self) -> Solver:
        inputs = Inputs(self._groups, self._sky, self._frame, self._checkpoints.agreement)
        solver = solver_for(inputs, self._settings, self.choice, self._membership is not None)
        check_terms(solver.header, solver.layout)
        return solver

    def _prepare(self) -> None:
        """Make the job's solver, and every check of its plan."""
        solver = self._solver = self._make_solver()
        readiness = solver.prepare(self._checkpoints.owner, self._replace)
        check_target(self._solutions, overwrite=self._replace)
        self._outline = dry_run.outline(solver, readiness)
        self._outline += [f"Chosen: {self.choice.command()}"] if self.choice else []
        self._warnings = input_warnings(solver.settings, solver.plan, solver.datasets, readiness)
        self._warnings += solver.warnings(readiness) + grid_warnings(solver.offer, solver.plan)

    def _agree(self, membership: Membership) -> None:
        """Move to the axes of the run, which may have to be waited for."""
        solver, job_checkpoints = self._solver, self._checkpoints
        kept = job_checkpoints.agreement
        axes = axes_for(membership, job_checkpoints, solver, framed=self._frame is not None)
        job_checkpoints.agreement = axes
        if axes is not kept:
            self._with_retry(self._prepare)

    def _solve(self) -> None:
        """Solve what is missing, here or at another site, until nothing is."""
        while True:
            try:
                self._solve_session()
                return self._membership.finish() if self._membership else None
            except OutOfStepError as error:
                if self._membership is None:
                    raise
                log.info("Beginning the unfinished intervals again. %s", error)

    def _solve_session(self) -> None:
        status, job_checkpoints = self._status, self._checkpoints
        for group in self._groups:
            if group.centre.federation:
                group.centre.federation.reset()
        trials = status.begin(job_checkpoints.agreement, self._settings.auto and not self.choice)
        job_checkpoints.begin()
        writes = status.own.any() or job_checkpoints.output_dirty or not job_checkpoints.finished
        if self._rewriting or (writes and not self._claimed):
            self._secure_output()
        if trials:
            self.choice = choose_with_other_sites(self._solver, self.choice, self._check)
            self._solver = self._make_solver()
        if self.choice:
            job_checkpoints.save_choice(vars(self.choice))
        suspend = self._membership.suspend if self._membership else lambda: None
        self._solver.solve(status.wanted, self._keep, self._check, suspend)

    def _keep(self, interval: int, entry: IntervalResult | None) -> Chain:
        """Write the output of a result that is the job's own, and then record it."""
        status, job_checkpoints = self._status, self._checkpoints
        if entry is None or not status.own[interval]:
            return self._recorded(interval).chain
        self._check()
        if status.solved[interval]:  # A record must not outlast the output that it describes.
            job_checkpoints.rewind(interval, interval + 1)
            status.note(interval, None)
        tally, arrays = Counter(entry.tally), self._solver.pack(entry.chain)
        chain = self._solver.unpack(interval, arrays)  # to the last bit as after a resumption
        for counts in self._write(interval, chain):
            tally.update(counts)
        entry = status.annotate(interval, replace(entry, tally=tally))
        job_checkpoints.save(interval, entry, arrays)
        status.note(interval, entry)
        self._stored += 1
        self._on_progress(progress_of(int(status.solved.sum()), len(status.solved), entry))
        return chain

    def _write(self, interval: int, chain: Chain) -> list[Mapping[str, float]]:
        return [] if self._settings.solutions_only else self._solver.write(interval, chain)

    def _recorded(self, interval: int) -> IntervalResult:
        if (entry := self._checkpoints.entry(interval, self._solver.unpack)) is None:
            raise StorageError(
                f"The checkpoint of interval {interval} is gone; repeat the command."
            )
        return entry

    def _secure_output(self) -> None:
        """Create the output columns, and see that they hold what the checkpoints describe."""
        solved = self._status.solved
        self._rewriting = not self._claim_output()
        for interval in np.flatnonzero(solved & self._rewriting).tolist():
            self._check()
            self._write(interval, self._recorded(interval).chain)
        self._rewriting = False
        self._checkpoints.mark_output_dirty(False)
        if solved.any():
            log.info("Resuming after interval %d of %d.", solved.sum(), len(solved))
        self._on_progress(Progress(int(solved.sum()), len(solved)))

    def _finish(self, totals: Totals, summary: Summary) -> None:
        solver, settings = self._solver, to_toml(self._solver.settings)
        self._checkpoints.finish()
        self._checkpoints.finished |= self._replace  # Then the solutions may be replaced.
        provenance = {
            "version": __version__,
            "inputs": json.dumps(sorted(dataset.path for dataset in solver.datasets)),
            "settings": settings,
            "summary": json.dumps(asdict(summary)),
            **({"choice": self.choice.record()} if self.choice else {}),
            **facet_record(self._sky.facets if self._sky else ()),
        }
        write_chain(
            self._solutions,
            solver.header,
            streamed(solver.layout, totals, self._recorded),
            provenance=provenance,
            trace=trace_of(totals),
            overwrite=self._checkpoints.finished,
            version=solver.file_format,
        )
        history = [f"stochcal {__version__} calibrate", *settings.splitlines()]
        self._checkpoints.finished = self._replace = True
        self._claimed = False
        self._with_retry(lambda: solver.each_agent(lambda agent: agent.close(self._name, history)))
        self._on_finished(summary)
        if not (self._membership and self._status.may_be_wanted_again(totals)):
            self._records.remove()

    def _claim_output(self) -> bool:
        """Create the output columns. True if they still hold what the checkpoints describe."""
        job_checkpoints = self._checkpoints
        dirty = job_checkpoints.output_dirty
        # A column made anew looks intact after a kill.
        job_checkpoints.mark_output_dirty(job_checkpoints.resuming)
        kept = self._claim()
        self._claimed = True
        if kept and not dirty:
            job_checkpoints.mark_output_dirty(False)
        return kept and not dirty

    def _claim(self) -> bool:
        return all(self._solver.each_agent(lambda agent: agent.claim(self._name)))

    def _check(self) -> None:
        if self._stop.is_set():
            raise CancelledError("The job was stopped; submitting it again resumes it.")

    def _with_retry(self, work: Callable[[], Result], reopen: bool = True) -> Result:
        """Do `work`; if an agent is away or has lost its state, set it up anew and try again."""
        deadline, returns, stored = None, 0, self._stored
        while True:
            self._check()
            try:
                if deadline is not None:
                    self._reopen() if reopen else self._open()
                    if (returns := returns + 1) < _MOST_RETURNS:
                        deadline = None
                return work()
            except (UnavailableError, LostStateError) as error:
                self._check()
                if stored != self._stored:
                    deadline, returns, stored = None, 0, self._stored
                if deadline is None:
                    deadline = time.monotonic() + self._patience
                    log.warning("%s Trying again for up to %g s.", error, self._patience)
                if time.monotonic() >= deadline:
                    raise UnavailableError(
                        f"{error} Gave up after {self._patience:g} s; the job can be resumed."
                    ) from error
                self._stop.wait(0.25)

    def _reopen(self) -> None:
        self._open()
        now = [dataset for group in self._groups for dataset in group.datasets]
        for before, after in zip(self._solver.datasets, now, strict=True):
            if before.fingerprint != after.fingerprint:
                raise MeasurementSetError(f"{after.path} changed during the job; start it afresh.")
        self._solver.prepare(self._checkpoints.owner, self._replace)
        if self._claimed:
            self._checkpoints.mark_output_dirty(True)
            if not self._claim():
                raise MeasurementSetError(
                    f"{self._settings.output_column} was removed or replaced while an agent was "
                    "away, or its machine restarted. Resume the job to write it again."
                )
            self._checkpoints.mark_output_dirty(self._rewriting)

    def _summarise(self, totals: Totals, seconds: float) -> Summary:
        warnings = warnings_of(totals) + (self._membership.warnings() if self._membership else [])
        column = None if self._settings.solutions_only else self._settings.output_column
        counts = dict(totals.tally)
        return Summary(
            str(self._solutions),
            column,
            len(totals.traces),
            int(self._status.resumed.sum()),
            seconds,
            counts,
            tuple(totals.unfederated),
            (*warnings, *self._warnings),
            choice=self.choice.command() if self.choice else "",
            measurement_sets=tuple(sorted(dataset.path for dataset in self._solver.datasets)),
        )
