"""One run: the jobs that have enrolled, who is still waited for, and its present session.

Nothing here blocks or locks; the caller holds the lock of all runs.
"""

from collections import Counter
from collections.abc import Collection

import numpy as np

from stochcal.planning.agreement import agree, extend
from stochcal.protocol.aggregator import Description
from stochcal.protocol.runs import (
    Admission,
    Agreement,
    Assignment,
    CentreState,
    Enrolment,
    Needs,
    RunState,
)
from stochcal.roles.aggregator.session import Session
from stochcal.roles.aggregator.validation import differences

MOST_SETBACKS = 12
"""Sessions that one centre may end while the run gains no interval, as if its job kept crashing."""


class Run:
    """The jobs of one run, by centre, in the order of their coming."""

    def __init__(self, federation: str, now: float) -> None:
        self.federation, self.created = federation, now
        self.jobs: dict[str, Enrolment] = {}
        self.absent: dict[str, str] = {}  # members that are not waited for, and why
        self.heard: dict[str, float] = {}  # when each member last showed that it will come
        self.asked: dict[str, float] = {}  # when each job last enrolled
        self.barred: set[str] = set()  # keys of jobs that ended too many sessions
        self.session: Session | None = None
        self.remarks: dict[str, None] = {}
        self._ready: dict[str, tuple[Description, Needs]] = {}  # for this session or the next
        self._assignments: dict[str, Assignment] = {}
        self._agreement: Agreement | None = None
        self._setbacks: Counter[str] = Counter()
        self._fewest = float("inf")  # intervals that a session has had to solve

    @property
    def stage(self) -> object:
        """Changes when a centre that waits may be able to go on."""
        return self.session, self._agreement is None, len(self.absent)

    def add(self, centre: str, enrolment: Enrolment, now: float) -> None:
        """Take a centre's job in. If it asks for a new session, the present one ends."""
        before = self.jobs.get(centre)
        self.jobs[centre] = enrolment
        self.heard[centre] = self.asked[centre] = now
        if enrolment.description is None or enrolment.needs is None:
            return
        if self.session and before and before.attempt == enrolment.attempt:
            if centre in self._assignments:
                return
        elif self.session:
            self._setbacks[centre] += 1
        self.interrupt()
        self.absent.pop(centre, None)
        self._ready[centre] = (enrolment.description, enrolment.needs)

    def remove(self, centre: str, reason: str | None = None) -> None:
        """Drop a centre's job. With a `reason`, the centre is no longer waited for."""
        self.jobs.pop(centre, None)
        if centre in self._assignments:
            self.interrupt()
        self._ready.pop(centre, None)
        if reason:
            self.absent[centre] = reason

    def interrupt(self) -> None:
        """End the session, if there is one."""
        if self.session:
            self.session.end()
            self.remarks |= self.session.remarks
            self.session, self._ready, self._assignments = None, {}, {}

    def keeps_crashing(self, centre: str) -> bool:
        """Whether the others would never get on if they went on waiting for this centre."""
        return len(self.jobs) > 1 and self._setbacks[centre] >= MOST_SETBACKS

    def awaited(self, members: Collection[str]) -> list[str]:
        """The members without which the next session cannot begin."""
        there = self.absent.keys() | self._ready.keys()
        return [] if self.session else sorted(set(members) - there)

    def refusal(self, centre: str) -> str | None:
        """How a job differs from the run's first, or from one that has already met others."""
        ours, found = self.jobs[centre], []
        peers = [name for name, job in self.jobs.items() if job.description or not ours.description]
        name = min(peers, key=lambda name: not self.jobs[name].place.job.partners)
        theirs = self.jobs[name]
        if ours.offer.chain != theirs.offer.chain:
            here, there = (repr(side.offer.chain[:300] or "none") for side in (ours, theirs))
            found.append(f"the chain of terms is {here} here and {there} there")
        if ours.description and theirs.description:
            found += differences(ours.description, theirs.description, stations=False)
        if not found:
            return None
        return (
            f"Centre {centre!r} cannot join federation {self.federation!r}: compared with centre "
            f"{name!r}, {'; '.join(found)}. Use the same directions and settings at every centre."
        )

    def admission(self, centre: str, members: Collection[str]) -> Admission:
        """What the centre asked for, if the run can give it by now."""
        enrolment = self.jobs[centre]
        if enrolment.needs is None:
            if base := self._axes(members):
                return Admission(agreement=extend(base, enrolment.offer))
            missing = set(members) - self.jobs.keys() - self.absent.keys()
            return Admission(waiting_for=tuple(sorted(missing)))
        if awaited := self.awaited(members):
            return Admission(waiting_for=tuple(awaited))
        for name in self._ready if self.session is None else ():
            if self.refusal(name):  # It will be told when it next asks.
                return Admission(waiting_for=(name,))
        return Admission(assignment=self._assignments.get(centre) or self._open()[centre])

    def session_of(self, centre: str, session: str) -> Session | None:
        """The present session, if it is the one named and the centre is in it."""
        own = self._assignments.get(centre)
        return self.session if own and own.session == session else None

    def state(self, members: Collection[str]) -> RunState:
        """The run as the operator sees it."""
        session, centres = self.session, []
        for name, enrolment in sorted(self.jobs.items()):
            awaited = [other for other in self.awaited(members) if other != name]
            if session and name in self._assignments:
                awaited = session.awaited_by(name)
            job, needs = enrolment.place.job, enrolment.needs
            left = needs.missing.sum() if needs else len(enrolment.offer.intervals)
            reached = session.reached.get(name, -1) if session else -1
            finished = session is not None and name in session.finished
            centres.append(CentreState(name, job.id, int(left), reached, tuple(awaited), finished))
        first = next(iter(self.jobs.values()))
        remarks = tuple(self.remarks | (session.remarks.copy() if session else {}))
        return RunState(
            first.place.job.run,
            first.offer.subject,
            session is not None,
            tuple(centres),
            dict(self.absent),
            remarks,
        )

    def _axes(self, members: Collection[str]) -> Agreement | None:
        """The axes that some job has kept; or else new ones, once all have made their offers."""
        for enrolment in self.jobs.values():
            self._agreement = self._agreement or enrolment.agreement
        if self._agreement is None and set(members) <= self.jobs.keys() | self.absent.keys():
            self._agreement = agree([self.jobs[name].offer for name in sorted(self.jobs)])
        return self._agreement

    def _open(self) -> dict[str, Assignment]:
        """Begin a session in which each solves whatever any of them needs."""
        self.session = session = Session({name: ready[0] for name, ready in self._ready.items()})
        centres = np.bincount(np.concatenate(list(session.numbers.values())))
        wanted = np.zeros(len(centres), bool)
        for name, (_, needs) in self._ready.items():
            own = session.numbers[name]
            wanted[own] |= needs.missing | needs.alone & (centres[own] > 1)
        if wanted.sum() < self._fewest:
            self._setbacks.clear()
        self._fewest = int(wanted.sum())
        trials = any(needs.trials for _, needs in self._ready.values())
        jobs = {name: self.jobs[name].place.job for name in sorted(self._ready)}
        for name, own in session.numbers.items():
            partners = {other: job.key for other, job in jobs.items() if other != name}
            unlike = [
                n for n, job in jobs.items() if job.recipe != jobs[name].recipe and not job.run
            ]
            self._assignments[name] = Assignment(
                session.id,
                wanted[own],
                centres[own],
                trials,
                partners,
                dict(self.absent),
                tuple(unlike),
            )
        return self._assignments
