"""A calibration from start to end: planning, checkpoints, recovery and the solution file."""

import importlib
import json
import logging
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import TypeVar

import numpy as np

from stochcal._version import __version__
from stochcal.arrays import C64
from stochcal.config import Settings
from stochcal.configfile import to_toml
from stochcal.errors import CancelledError, LostStateError, MeasurementSetError, UnavailableError
from stochcal.roles import preview
from stochcal.roles.frame import Frame
from stochcal.roles.ledger import (
    Entry,
    Ledger,
    Totals,
    axes_of,
    band_order,
    identity_of,
    write_solutions,
)
from stochcal.roles.plan import check_settings, chunk_parents
from stochcal.roles.run import Run
from stochcal.roles.summary import Progress, Summary, alarms, rough_warning, unfederated_warning
from stochcal.roles.team import Centre, Team, together
from stochcal.sky.model import Sky
from stochcal.solutions.checkpoint import Checkpoints
from stochcal.solutions.target import check_target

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
        frame: Frame | None = None,
    ) -> None:
        """Setting `stop` cancels the job. An agent may be away for `patience_seconds` at a time.

        `on_finished` is called when all is written, while the checkpoints can still say so. A
        `frame` is for a job of one centre.
        """
        check_settings(settings)
        self._teams = [Team(name, centre) for centre in centres]
        self._name, self._settings, self._sky, self._solutions = name, settings, sky, solutions
        self._store, self._on_progress = Checkpoints(checkpoints), on_progress
        self._stop, self._patience = stop or threading.Event(), patience_seconds
        self._on_finished, self._frame, self._claimed = on_finished, frame, False
        self._rewriting = False

    def rehearse(self) -> list[str]:
        """Make every check that `run` would, change nothing, and describe the plan."""
        with ExitStack() as stack:
            stack.callback(together, Team.abandon, self._teams)
            self._open()
            self._plan()
            notes = dict.fromkeys(note for one in self._run.datasets for note in one.notes)
            return [*self._outline, *preview.directions(self._run, self._sky), *notes, *self._empty]

    def run(self) -> Summary:
        """Calibrate, write the output and the solutions, and remove the checkpoints."""
        started = time.monotonic()
        with ExitStack() as stack:
            stack.callback(together, Team.abandon, self._teams)
            self._persist(self._open, reopen=False)
            check_target(self._solutions, overwrite=True)
            stack.enter_context(self._store.lock())
            self._persist(self._plan, reopen=False)
            for line in (
                *dict.fromkeys(n for d in self._run.datasets for n in d.notes),
                *self._outline,
            ):
                log.info("%s", line)
            importlib.import_module("h5py")  # If it is broken, that should not show after hours.
            self._run.join()
            self._ledger.begin()
            totals, resumed = self._solve(stack)
            summary = self._summarise(totals, resumed, time.monotonic() - started)
            self._finish(totals, summary)
            return summary

    def _open(self) -> None:
        together(lambda team: team.open(self._settings, self._sky), self._teams)

    def _plan(self) -> None:
        settings = self._settings
        self._run = run = Run(self._teams, settings, self._sky, self._frame)
        axes_of(run.plan, run.datasets, settings).check()
        with ExitStack() as stack:
            self._seeder(stack)(0)
        identity = identity_of(settings, self._sky, run.datasets)
        if self._frame:
            identity["the frame"] = self._frame.digest()
        order = band_order(run.datasets, settings)
        self._ledger = Ledger(self._store, identity, settings.overwrite, order)
        self._replace = settings.overwrite or self._ledger.finished
        readiness = run.prepare(self._ledger.owner, self._replace)
        check_target(self._solutions, overwrite=self._replace)
        self._outline = preview.outline(run, readiness)
        self._empty = [
            f"{reason} It is left as it is." for one in readiness for reason in one.empty
        ]

    def _solve(self, stack: ExitStack) -> tuple[Totals, int]:
        run, ledger, totals = self._run, self._ledger, Totals()
        count, seed_for = len(run.plan.intervals), self._seeder(stack)
        self._rewriting = not self._secure_output(count)
        for interval, entry in enumerate(ledger.entries(count)):
            if self._rewriting:  # someone removed the column since
                self._persist(lambda: run.write(interval, entry.jones))  # noqa: B023
            run.remember(entry.jones)
            totals.add(entry)
        self._rewriting = False
        ledger.doubt_output(False)
        resumed = len(totals.traces)
        if resumed:
            log.info("Resuming after interval %d of %d.", resumed, count)
        self._on_progress(Progress(resumed, count))
        for interval in range(resumed, count):
            seed = seed_for(interval)
            entry = self._persist(lambda: run.solve(interval, seed, self._check))  # noqa: B023
            ledger.save(interval, entry)
            run.remember(entry.jones)
            totals.add(entry)
            self._on_progress(_progress(interval + 1, count, entry))
        return totals, resumed

    def _finish(self, totals: Totals, summary: Summary) -> None:
        run, settings = self._run, to_toml(self._settings)
        self._ledger.finish()
        provenance = {"settings": settings, "summary": json.dumps(asdict(summary))}
        write_solutions(
            self._solutions,
            self._ledger,
            run.plan,
            run.datasets,
            self._settings,
            totals,
            provenance,
        )
        history = [f"stochcal {__version__} calibrate", *settings.splitlines()]
        self._ledger.finished = self._replace = True
        self._claimed = False
        self._persist(lambda: run.each_agent(lambda agent: agent.close(self._name, history)))
        self._on_finished(summary)
        self._store.remove()

    def _secure_output(self, count: int) -> bool:
        """Create the output columns. True if they still hold what the checkpoints describe."""
        ledger = self._ledger
        if ledger.finished and sum(1 for _ in ledger.entries(count)) == count:
            return True
        doubted = ledger.output_in_doubt
        ledger.doubt_output(ledger.resuming)  # A column made anew looks intact after a kill.
        kept = self._persist(self._claim)
        self._claimed = True
        if kept and not doubted:
            ledger.doubt_output(False)
        return kept and not doubted

    def _claim(self) -> bool:
        return all(self._run.each_agent(lambda agent: agent.claim(self._name)))

    def _seeder(self, stack: ExitStack) -> Callable[[int], C64]:
        """Where each interval starts: the initial solutions, or else the last good ones."""
        run, path = self._run, self._settings.initial_solutions
        if path is None:
            return lambda _: run.last_good
        from stochcal.solutions.h5parm import SolutionFile

        file, plan = stack.enter_context(SolutionFile(path)), run.plan
        names = [plan.directions[k].name for k in chunk_parents(plan.directions)]

        def seed(interval: int) -> C64:
            middle = float(plan.intervals[interval].mean())
            given = file.sample(middle, run.freq_hz, plan.stations, names, strict=False).swapaxes(
                1, 2
            )
            return np.where(np.isfinite(given).all((3, 4), keepdims=True), given, run.last_good)

        return seed

    def _check(self) -> None:
        if self._stop.is_set():
            raise CancelledError("The job was stopped; submitting it again resumes it.")

    def _persist(self, work: Callable[[], Result], reopen: bool = True) -> Result:
        """Do `work`; if an agent is away or has lost its state, set it up anew and try again."""
        deadline, returns = None, 0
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
        now = [dataset for team in self._teams for dataset in team.datasets]
        for before, after in zip(self._run.datasets, now, strict=True):
            if before.fingerprint != after.fingerprint:
                raise MeasurementSetError(f"{after.path} changed during the job; start it afresh.")
        self._run.prepare(self._ledger.owner, self._replace)
        if self._claimed:
            self._ledger.doubt_output(True)
            if not self._claim():
                raise MeasurementSetError(
                    f"{self._settings.output_column} was removed or replaced while an agent was "
                    "away, or its machine restarted. Resume the job to write it again."
                )
            self._ledger.doubt_output(self._rewriting)

    def _summarise(self, totals: Totals, resumed: int, seconds: float) -> Summary:
        count, unfederated = len(totals.traces), tuple(totals.unfederated)
        warnings = alarms(totals.tally) + [
            rough_warning(level, sorted(totals.rough_directions[level]), intervals, count)
            for level, intervals in sorted(totals.rough_intervals.items())
        ]
        warnings += [unfederated_warning(unfederated)] * bool(unfederated) + self._empty
        column = None if self._settings.solutions_only else self._settings.output_column
        counts = dict(totals.tally)
        return Summary(
            str(self._solutions),
            column,
            count,
            resumed,
            seconds,
            counts,
            unfederated,
            tuple(warnings),
        )


def _progress(done: int, total: int, entry: Entry) -> Progress:
    last = entry.trace[-1, -4:-1].tolist() if len(entry.trace) else [np.nan] * 3
    visibilities = int(entry.tally.get("visibilities", 0))
    return Progress(done, total, visibilities, last[0], last[1], last[2], entry.unfederated)
