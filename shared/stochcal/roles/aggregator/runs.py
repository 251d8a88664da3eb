"""The runs of every federation: which one a job belongs to, and how long a member is waited for.

A member is waited for as long as it shows that it has a job for the run, running or queued, and
for the patience after its last sign of life. Only a wait that can never end is cut short.
"""

import logging
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection

from stochcal.arrays import F64
from stochcal.errors import FederationError, UnavailableError
from stochcal.protocol.aggregator import Contribution, OutOfStepError
from stochcal.protocol.runs import Admission, Answer, Assignment, Call, Enrolment, FederationState
from stochcal.roles.aggregator.matching import Relation, clash, relation
from stochcal.roles.aggregator.roster import Roster
from stochcal.roles.aggregator.run import Run
from stochcal.roles.aggregator.session import Session
from stochcal.roles.aggregator.validation import check_enrolment
from stochcal.roles.aggregator.waits import deadlock

_log = logging.getLogger(__name__)

_LONGEST_TICK_SECONDS = 2.0  # More means that the aggregator was frozen, which is nobody's silence.
_DEADLOCK_SECONDS = 6.0  # for which a circle of waits must last, since news travels
_ASKING_SECONDS = 5.0  # since its last enrolment, within which a job is taken to be waiting
_MOST_JOBS = 16  # of one centre at a time, which are those of as many fusion services
_FINISHED_KEPT = 10_000


class Runs:
    """Every method is thread-safe. Callers must be members; `review` must be called often."""

    def __init__(
        self, roster: Roster, patience_seconds: float, clock: Callable[[], float] = time.monotonic
    ):
        self.roster, self.patience_seconds = roster, patience_seconds
        self.given_up: Counter[tuple[str, str]] = Counter()  # by federation and member
        self.closed: Counter[str] = Counter()  # averages and sums answered, by federation
        self._runs: list[Run] = []
        self._finished: dict[tuple[str, str], None] = {}  # centre and key of jobs that all finished
        self._heard: dict[tuple[str, str], float] = {}
        self._changed = threading.Condition()
        self._clock, self._ticked, self._now = clock, clock(), 0.0
        self._stuck: tuple[Run, str, float] | None = None
        self._stages: list[object] = []
        self._stopping = False

    def configure(self, roster: Roster) -> None:
        """Replace the member lists."""
        with self._changed:
            self.roster = roster
            for run in self._runs:
                for centre in run.jobs.keys() - set(roster.members.get(run.federation, ())):
                    run.remove(centre)
            self._tidy()

    def attend(self, federation: str, centre: str, keys: Collection[str]) -> None:
        """Note that a centre has these jobs, running or queued."""
        with self._changed:
            self._heard[federation, centre] = self._now
            for run in self._of(federation):
                jobs = [other.place.job for other in run.jobs.values()]
                own = run.jobs.get(centre)
                expected = {own.place.job.key} if own else {j.partners.get(centre) for j in jobs}
                if expected <= {None} or not expected.isdisjoint(keys):
                    run.heard[centre] = self._now

    def enrol(
        self, federation: str, centre: str, enrolment: Enrolment, seconds: float
    ) -> Admission:
        """What the job asks for, or after `seconds` the members that it is waiting for."""
        check_enrolment(enrolment)
        deadline, position, needs = time.monotonic() + seconds, enrolment.place, enrolment.needs
        with self._changed:
            self._heard[federation, centre] = self._now
            complete = needs is not None and not needs.missing.any() and not position.again
            if needs and complete and (centre, position.job.key) in self._finished:
                return Admission(assignment=Assignment.alone(needs, {}))
            self._finished.pop((centre, position.job.key), None)
            run = self._assign(federation, centre, enrolment)
            while run.jobs.get(centre) is enrolment and not self._stopping:
                if refusal := run.refusal(centre):
                    run.remove(centre)
                    self._tidy()
                    raise FederationError(refusal)
                admission = run.admission(centre, self.roster.members[federation])
                self._wake()
                if not admission.waiting_for or time.monotonic() >= deadline:
                    return admission
                self._changed.wait(deadline - time.monotonic())
            self._check_serving()
            return Admission()

    def meet(
        self,
        federation: str,
        centre: str,
        session: str,
        call: Call,
        part: Contribution | F64 | None,
        seconds: float,
    ) -> Answer | None:
        """As `Session.meet`. A centre whose values are refused is no longer waited for."""
        with self._changed:
            run, found = self._session(federation, centre, session)
        try:
            answer = found.meet(centre, call, part, seconds)
        except FederationError:
            with self._changed:
                if run.session_of(centre, session):
                    self._give_up(run, centre, "what it sent was refused")
                    self._tidy()
            raise
        with self._changed:
            self.closed[federation] += found.count_closed()
        return answer

    def finish(self, federation: str, centre: str, key: str, session: str, seconds: float) -> bool:
        """Whether all the session's centres have finished, within `seconds`."""
        with self._changed:
            if (centre, key) not in self._finished:
                run, found = self._session(federation, centre, session)
                if found.finish(centre):
                    for name in found.descriptions:
                        self._finished[name, run.jobs.pop(name).place.job.key] = None
                    run.interrupt()
                    run.jobs.clear()
                    self._tidy()
                self._changed.wait_for(lambda: run.session is not found or self._stopping, seconds)
            return (centre, key) in self._finished

    def review(self) -> None:
        """Stop waiting for the members that are silent, or that will not come."""
        with self._changed:
            before, self._ticked = self._ticked, self._clock()
            self._now += min(self._ticked - before, _LONGEST_TICK_SECONDS)
            given_up = self.given_up.total()
            for run in self._runs:
                for centre in set(self.roster.members[run.federation]) - run.absent.keys() | {
                    *run.jobs
                }:
                    if self._now - run.heard.get(centre, run.created) > self.patience_seconds:
                        silence = f"it gave no sign of life for {self.patience_seconds:g} s"
                        self._give_up(run, centre, silence)
            self._break_deadlock()
            if self.given_up.total() > given_up:
                self._tidy()

    def close(self) -> None:
        """Turn every call away, so that the centres wait for the next aggregator."""
        with self._changed:
            self._stopping = True
            for run in self._runs:
                run.interrupt()
            self._changed.notify_all()

    def state(self, federation: str) -> FederationState:
        """A federation as the operator sees it."""
        with self._changed:
            members = sorted(self.roster.members.get(federation, ()))
            heard = {name: self._heard.get((federation, name)) for name in members}
            silent = {name: self._now - when for name, when in heard.items() if when is not None}
            runs = tuple(run.state(members) for run in self._of(federation))
        return FederationState(federation, tuple(members), silent, runs, self.patience_seconds)

    def _of(self, federation: str) -> list[Run]:
        return [run for run in self._runs if run.federation == federation]

    def _check_serving(self) -> None:
        if self._stopping:
            raise UnavailableError("The aggregator is stopping.")

    def _session(self, federation: str, centre: str, session: str) -> tuple[Run, Session]:
        self._check_serving()
        for run in self._of(federation):
            if found := run.session_of(centre, session):
                run.heard[centre] = self._heard[federation, centre] = self._now
                return run, found
        raise OutOfStepError("The centres of the run have changed, or the aggregator restarted.")

    def _assign(self, federation: str, centre: str, enrolment: Enrolment) -> Run:
        """Add a job to its run, replacing whatever its fusion service ran before."""
        position, runs = enrolment.place, self._of(federation)
        own = {job.key for job in (position.job, *position.earlier, *position.later)}
        for run in runs:
            if (last := run.jobs.get(centre)) and last.attempt == enrolment.attempt:
                run.add(centre, enrolment, self._now)
                return run
        fitting = [run for run in runs if self._fits(run, centre, enrolment)]
        if not fitting and sum(centre in run.jobs for run in runs) >= _MOST_JOBS:
            raise FederationError(f"Centre {centre!r} is in {_MOST_JOBS} runs at once already.")
        chosen = max(fitting, key=lambda run: len(run.jobs), default=Run(federation, self._now))
        if not fitting:
            self._runs.append(chosen)
        for run in runs:
            if run is not chosen and (last := run.jobs.get(centre)) and last.place.job.key in own:
                run.remove(centre)
            # Two centres whose times do not overlap are of one run through a third.
            if run is not chosen and run in fitting and not run.jobs.keys() & chosen.jobs.keys():
                for name in list(run.jobs):
                    chosen.add(name, run.jobs[name], self._now)
                    run.remove(name)
        chosen.add(centre, enrolment, self._now)
        if chosen.keeps_crashing(centre):
            chosen.barred.add(position.job.key)
            self._give_up(chosen, centre, "its job kept starting again without getting further")
            chosen = self._assign(federation, centre, enrolment)
            chosen.barred.add(position.job.key)
        self._tidy()
        return chosen

    def _fits(self, run: Run, centre: str, enrolment: Enrolment) -> bool:
        position, found = enrolment.place, set()
        for name, other in run.jobs.items():
            if name != centre:
                if clash(enrolment, other) or other.place.job.key in run.barred:
                    return False
                found.add(relation(centre, position, name, other.place))
                if relation(name, other.place, centre, position) is Relation.AHEAD:
                    return False
            elif other.place.job.key == position.job.key and len(run.jobs) == 1:
                return other.place.job.run == position.job.run and not clash(enrolment, other)
        barred = position.job.key in run.barred
        return Relation.SAME in found and Relation.AHEAD not in found and not barred

    def _tidy(self) -> None:
        """Drop empty runs, stop waiting for members that have gone past, and wake the waiters."""
        self._runs = [run for run in self._runs if run.jobs]
        for run in self._runs:
            awaited = set(run.awaited(self.roster.members[run.federation])) - run.jobs.keys()
            for other in self._of(run.federation):
                for centre in awaited & other.jobs.keys() - run.absent.keys():
                    if reason := _never_comes(run, other, centre):
                        self._give_up(run, centre, reason)
        while len(self._finished) > _FINISHED_KEPT:
            del self._finished[next(iter(self._finished))]
        self._wake()

    def _wake(self) -> None:
        """Wake the calls that wait, but not for each of hundreds of centres that come."""
        stages = [run.stage for run in self._runs]
        if stages != self._stages:
            self._stages = stages
            self._changed.notify_all()

    def _break_deadlock(self) -> None:
        found = deadlock(self._runs, self.roster.members, self._now - _ASKING_SECONDS)
        if found is None or self._stuck is None or self._stuck[:2] != found:
            self._stuck = found and (*found, self._now)
        elif self._now - self._stuck[2] > _DEADLOCK_SECONDS:
            self._give_up(*found, "its job is of another night, field or pass")

    def _give_up(self, run: Run, centre: str, reason: str) -> None:
        run.remove(centre, reason)
        self.given_up[run.federation, centre] += 1
        _log.warning(
            "A run of federation %s goes on without %s: %s", run.federation, centre, reason
        )


def _never_comes(run: Run, other: Run, centre: str) -> str | None:
    """Why a centre, whose job is in the run `other`, is not worth waiting for."""
    theirs = other.jobs[centre]
    for name, ours in run.jobs.items():
        if ours.place.job.key in other.barred or theirs.place.job.key in run.barred:
            return "one of the jobs kept starting again without getting further"
        found = relation(name, ours.place, centre, theirs.place)
        if found is Relation.AHEAD and not ours.place.again:
            return "it had gone on to a later job"
        if found is Relation.SAME and (reason := clash(ours, theirs)):
            return reason
    return None
