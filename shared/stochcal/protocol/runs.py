"""How the jobs of several centres find each other, and stay in step.

A run is one job at each of some centres. A session is a stretch of a run in which its centres stay
the same and none restarts. Any change ends the session. The centres then say which intervals they
still need, and in the next session each solves those that any of them needs.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from stochcal.arrays import F64, Bool, Int
from stochcal.protocol.aggregator import Average, Contribution, Description, Sum


@dataclass(frozen=True)
class Subject:
    """What a job calibrates, as far as that tells one run from another."""

    directions: tuple[str, ...]  # sorted
    phase_centre: tuple[float, float]  # J2000, rad
    span: tuple[float, float]  # start of the first interval and end of the last, MJD s


@dataclass(frozen=True)
class Offer:
    """A centre's own axes, from which the run's are made."""

    subject: Subject
    stations: tuple[str, ...]
    polarised: tuple[str, ...]  # the directions whose model is polarised here
    intervals: F64  # (interval, 2) that the centre would use alone, MJD s
    slot_times: tuple[F64, ...]  # each distinct (slot,) list among its MSs, MJD s
    slot_seconds: tuple[float, ...]  # the slot length of each list
    interval_slots: int  # 0 if only the breaks end an interval
    breaks: tuple[float, ...]  # times at which an interval must start, MJD s
    range_hz: tuple[float, float]
    chain: str  # the terms that are solved, as a text that must be equal at all centres


@dataclass(frozen=True)
class Agreement:
    """The axes of a run. A job keeps the first that it is given."""

    stations: tuple[str, ...]
    polarised: tuple[str, ...]
    intervals: F64  # (interval, 2) start and end, MJD s
    range_hz: tuple[float, float]  # of the bands of all centres


@dataclass(frozen=True)
class JobMark:
    """One of a centre's jobs in a federation."""

    key: str  # random, and the same however often the job is resumed
    id: str
    run: str = ""  # the run's name, if the user gave one
    recipe: str = ""  # a digest of the options that do not depend on the site
    partners: Mapping[str, str] = field(default_factory=dict)  # centre to key, of the jobs it met
    subject: Subject | None = None
    done: bool = False
    repeated: bool = False  # it had ended when the same work was submitted as the present job


@dataclass(frozen=True)
class QueuePosition:
    """A job among the others of its centre, in the order of their submission."""

    job: JobMark
    earlier: tuple[JobMark, ...] = ()
    later: tuple[JobMark, ...] = ()
    again: bool = False  # it was done, and is back for the intervals that were solved alone


@dataclass(frozen=True)
class Needs:
    """What a centre has left to do. Each array is (interval,), along its description's."""

    missing: Bool  # not solved yet
    alone: Bool  # solved alone, and to be solved again if another centre has data there
    trials: bool = False  # the work that precedes the first interval


@dataclass(frozen=True)
class Enrolment:
    """A job's request to take part in its run: for axes at first, and then for a session."""

    attempt: str  # random; the same while one request is repeated
    place: QueuePosition  # The codec goes by this name, which is that on the wire.
    offer: Offer
    agreement: Agreement | None = None
    description: Description | None = None
    needs: Needs | None = None


@dataclass(frozen=True)
class Assignment:
    """A centre's part in a session. Each array is (interval,), along its description's."""

    session: str  # empty if the centre has nobody to keep in step with
    solve: Bool  # some centre needs the interval
    centres: Int  # how many have data in it, this one included
    trials: bool = False
    partners: Mapping[str, str] = field(default_factory=dict)  # centre to its job's key
    absent: Mapping[str, str] = field(default_factory=dict)  # member to why it is not waited for
    unlike: tuple[str, ...] = ()  # partners with other options, paired by queue position

    @classmethod
    def alone(cls, needs: Needs, absent: Mapping[str, str]) -> "Assignment":
        """For a centre that works by itself."""
        return cls("", needs.missing, needs.missing * 0 + 1, needs.trials, {}, absent)


@dataclass(frozen=True)
class Admission:
    """The answer to an enrolment. With nothing but `waiting_for`, it is to be repeated."""

    agreement: Agreement | None = None
    assignment: Assignment | None = None
    waiting_for: tuple[str, ...] = ()
    first_release: tuple[str, ...] = ()  # members that know no runs, so that none can be had
    outside: bool = False  # the average comes from a model, which needs no run


@dataclass(frozen=True)
class Call:
    """Names one call that all the centres of an interval make."""

    interval: int  # along the caller's description; -1 for all the centres of the session
    key: str
    index: int
    serial: int  # counts the session's calls for this interval and key, so none is taken twice


@dataclass(frozen=True)
class Answer:
    """What a call came to."""

    average: Average | None = None
    sum: Sum | None = None
    remarks: tuple[str, ...] = ()  # for the user, in place of those of the interval's earlier calls
    reason: str = ""  # why there is no average


class Link(Protocol):
    """Carries a centre's calls to an aggregator."""

    def join(self, description: Description) -> None:
        """As `Federation.join`."""

    def meet(self, call: Call, part: Contribution | F64) -> Answer:
        """Hand in an estimate to be averaged or values to be added, and wait for the others'."""

    def leave(self) -> None:
        """End every wait, and hang up. Any thread may call this."""


class History(Protocol):
    """A centre's record of its federated jobs, by id, which outlasts restarts."""

    def introduce(self, job: str, subject: Subject, data: str) -> None:
        """Note what the job calibrates, and a digest of its MSs."""

    def position(self, job: str) -> QueuePosition:
        """The job among the others, as they now stand."""

    def record_partners(self, job: str, partners: Mapping[str, str]) -> None:
        """Note the other centres' jobs of the run, durably."""


class Membership(Protocol):
    """A job's part in a run at an aggregator elsewhere. The calls wait for the other centres."""

    @property
    def again(self) -> bool:
        """As `QueuePosition.again`."""

    def introduce(self, offer: Offer, data: str) -> None:
        """Say what the job is. `data` is a digest of its MSs, which stays at the site."""

    def agree(self) -> Agreement | None:
        """The run's axes, or None if the centre is to use its own."""

    def begin(self, agreement: Agreement, needs: Needs) -> Assignment:
        """End any session, and start the next, on the axes that the job uses."""

    def suspend(self) -> None:
        """Have the calls that wait in this session, and all later ones, raise `OutOfStepError`."""

    def finish(self) -> None:
        """Return when no other centre can need this one again, or raise `OutOfStepError`."""

    def warnings(self) -> list[str]:
        """What the job has to do without."""


@dataclass(frozen=True)
class CentreState:
    """One centre's job in a run, for the operator."""

    centre: str
    job: str
    left: int  # intervals that it lacked when the session began
    interval: int  # of its latest call, from 0; -1 before the first
    waiting_for: tuple[str, ...]
    finished: bool


@dataclass(frozen=True)
class RunState:
    """A run, for the operator."""

    name: str
    subject: Subject | None
    solving: bool  # or else waiting for centres to enrol
    centres: tuple[CentreState, ...]
    absent: Mapping[str, str]
    remarks: tuple[str, ...]


@dataclass(frozen=True)
class FederationState:
    """A federation, for the operator."""

    name: str
    members: tuple[str, ...]
    silent_seconds: Mapping[str, float]  # of each member that has been heard at all
    runs: tuple[RunState, ...]
    patience_seconds: float
