"""The rounds of one observation: who is waited for, when a round closes, and what is kept.

Nothing here blocks or locks; the caller holds the federation's lock.
"""

import threading
import time
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from stochcal.arrays import F64
from stochcal.consensus.federate import Estimate
from stochcal.protocol.aggregator import Average, Description
from stochcal.protocol.runs import CentreState, RunState
from stochcal.roles.aggregator.average import CentreView, RoundAverage

Step = tuple[float, int]
"""An interval's start as the federation knows it (MJD s), and a round within it."""

_BOOKKEEPING_BYTES = 2048  # charged for each contribution held, beyond its arrays
_REDO_INTERVALS = 2  # kept after every member has passed them, for a centre that restarts


@dataclass
class Ticket:
    """One call's claim on a round's average."""

    step: Step
    estimate: Estimate
    opened: float  # monotonic time of the round's first contribution
    done: threading.Event = field(default_factory=threading.Event)
    outcome: RoundAverage | None = None
    average: Average | None = None  # takes the place of the outcome, for a repeated call


@dataclass
class JoinedCentre:
    """A member that has joined."""

    description: Description
    frame: CentreView
    starts: F64  # (interval,) each start as the federation knows it, MJD s
    knows_runs: bool
    heard: float = field(default_factory=time.monotonic)
    ticket: Ticket | None = None  # of its latest contribution

    def owes(self, step: Step) -> bool:
        """Whether the centre has this interval and has not yet gone past the step."""
        return (self.ticket is None or self.ticket.step <= step) and self.has(step[0])

    def has(self, start: float) -> bool:
        row = int(self.starts.searchsorted(start))
        return row < len(self.starts) and bool(self.starts[row] == start)

    def finished(self) -> bool:
        return self.ticket is not None and bool(self.ticket.step[0] == self.starts[-1])

    def complete(self) -> bool:
        """Whether the centre has made its very last exchange."""
        last = (self.starts[-1], self.description.exchanges - 1)
        return self.ticket is not None and self.ticket.step == last


@dataclass
class _Round:
    opened: float = field(default_factory=time.monotonic)
    estimates: dict[str, tuple[CentreView, Estimate]] = field(default_factory=dict)
    waiting: dict[str, Ticket] = field(default_factory=dict)
    closed: bool = False  # A round that its callers all gave up on is held without being closed.

    def nbytes(self) -> int:
        for _, estimate in self.estimates.values():
            each = estimate.z.nbytes + estimate.weight.nbytes + _BOOKKEEPING_BYTES
            return len(self.estimates) * each
        return _BOOKKEEPING_BYTES


class Rounds:
    """The state of one observation. Each centre waits in one round at most."""

    def __init__(self, members: Collection[str], history_bytes: int) -> None:
        self.members = frozenset(members)
        self.centres: dict[str, JoinedCentre] = {}
        self.left: set[str] = set()
        self.absent: set[str] = set()  # missed a deadline, and have not caught up since
        self.returning: set[str] = set()  # have left in mid-observation, and are waited for
        self.remarks: set[str] = set()  # that have been logged
        self.closed = 0
        self.held_bytes = 0
        self._history_bytes = history_bytes
        self._open: dict[Step, _Round] = {}
        self._held: dict[Step, _Round] = {}
        self._swept: float | None = None

    def admit(self, name: str, centre: JoinedCentre) -> None:
        """Take a centre in, in place of any earlier one of that name."""
        self._release(name)
        self.centres[name] = centre
        self.left.discard(name)
        self._settle()

    def leave(self, name: str, may_return: bool = False) -> None:
        self._release(name)
        self.returning.discard(name)
        if may_return and name in self.centres and not self.centres[name].complete():
            self.returning.add(name)
        self.left.add(name)
        self._settle()

    def forget(self, name: str) -> None:
        """Drop a centre and all that it contributed."""
        self._release(name)
        self.centres.pop(name, None)
        for round_ in (*self._open.values(), *self._held.values()):
            round_.estimates.pop(name, None)
        self.held_bytes = sum(round_.nbytes() for round_ in self._held.values())

    def set_members(self, members: Collection[str]) -> None:
        for name in self.members.difference(members):
            self.forget(name)
        self.members = frozenset(members)
        self.left &= self.members
        self.absent &= self.members
        self._settle()

    def contribute(self, name: str, step: Step, estimate: Estimate) -> Ticket:
        """Enter an estimate. The ticket is done at once if there is nobody to wait for."""
        centre = self.centres[name]
        centre.heard = time.monotonic()
        self.left.discard(name)
        last = centre.ticket
        if last and last.step == step and (last.outcome or last.average) and _same(last, estimate):
            return last
        self._release(name)
        if name in self.absent and not self._behind(name, step):
            self.absent.discard(name)
        if round_ := self._held.pop(step, None):
            self.held_bytes -= round_.nbytes()
            round_.opened = time.monotonic()
        else:
            round_ = self._open.get(step) or _Round()
        ticket = centre.ticket = Ticket(step, estimate, round_.opened)
        round_.estimates[name] = (centre.frame, estimate)
        round_.waiting[name] = ticket
        if round_.closed:
            self._answer(step, round_)
        else:
            self._open[step] = round_
        self._settle()
        return ticket

    def expire(self, step: Step) -> list[str]:
        """Close a round at its deadline. Returns the members that it waited for in vain."""
        if (round_ := self._open.get(step)) is None:
            return []
        missing = self._awaited(step, round_)
        self.absent.update(missing)
        self._settle()
        return missing

    def state(self) -> RunState:
        """The centres that have not left, for the operator."""
        centres = []
        for name in sorted(self.centres.keys() - self.left):
            centre, awaited, row = self.centres[name], [], -1
            if centre.ticket:
                step = centre.ticket.step
                row = int(centre.starts.searchsorted(step[0]))
                if round_ := self._open.get(step):
                    awaited = self._awaited(step, round_)
            centres.append(CentreState(name, "", len(centre.starts), row, tuple(awaited), False))
        absent = dict.fromkeys(sorted(self.absent), "it missed a round's deadline")
        title = "under the rules of the first release"
        return RunState(title, None, True, tuple(centres), absent, tuple(sorted(self.remarks)))

    def release_all(self) -> None:
        for name in self.centres:
            self._release(name)

    def _release(self, name: str) -> None:
        """End the centre's wait, if any, without an average. Its estimate stays in the round."""
        centre = self.centres.get(name)
        if centre and centre.ticket and (round_ := self._open.get(centre.ticket.step)):
            round_.waiting.pop(name, None)
            centre.ticket.done.set()

    def _behind(self, name: str, step: Step) -> bool:
        """Whether a centre that is still running has had the answer to a later round."""
        for key, other in self.centres.items():
            ticket = other.ticket
            if key == name or key in self.left or key in self.absent or ticket is None:
                continue
            if other.has(step[0]):
                level = step if ticket.done.is_set() else _following(other, step)
                if ticket.step > level:
                    return True
        return False

    def _awaited(self, step: Step, round_: _Round) -> list[str]:
        return sorted(name for name in self.members if self._owes(name, step, round_))

    def _owes(self, name: str, step: Step, round_: _Round) -> bool:
        if name in round_.estimates or name in self.left - self.returning or name in self.absent:
            return False
        return name not in self.centres or self.centres[name].owes(step)

    def _settle(self) -> None:
        for step, round_ in list(self._open.items()):
            if round_.waiting and any(self._owes(name, step, round_) for name in self.members):
                continue
            del self._open[step]
            self.closed += bool(round_.waiting)
            self._answer(step, round_)

    def _answer(self, step: Step, round_: _Round) -> None:
        if round_.waiting:
            round_.closed = True
            outcome = RoundAverage(round_.estimates)
            for ticket in round_.waiting.values():
                ticket.outcome = outcome
                ticket.done.set()
            round_.waiting.clear()
        self._held[step] = round_
        self.held_bytes += round_.nbytes()
        if step[0] != self._swept:
            self._swept = step[0]
            self._sweep()
        while self.held_bytes > self._history_bytes:
            self.held_bytes -= self._held.pop(min(self._held)).nbytes()

    def _sweep(self) -> None:
        """Drop the intervals that no member can still ask for."""
        if len(self.centres) < len(self.members):
            return
        starts = np.array(sorted({start for start, _ in self._held}))
        wanted = np.zeros(len(starts), dtype=bool)
        for centre in self.centres.values():
            row = int(centre.starts.searchsorted(centre.ticket.step[0])) if centre.ticket else 0
            first = centre.starts[max(row - _REDO_INTERVALS, 0)]
            wanted |= (starts >= first) & (starts <= centre.starts[-1])
        unwanted = set(starts[~wanted].tolist())
        for step in [step for step in self._held if step[0] in unwanted]:
            self.held_bytes -= self._held.pop(step).nbytes()


def _following(centre: JoinedCentre, step: Step) -> Step:
    """The centre's next step after one in an interval that it has."""
    if step[1] + 1 < centre.description.exchanges:
        return step[0], step[1] + 1
    row = int(centre.starts.searchsorted(step[0])) + 1
    return (float(centre.starts[row]), 0) if row < len(centre.starts) else step


def _same(ticket: Ticket, estimate: Estimate) -> bool:
    earlier = ticket.estimate
    return np.array_equal(earlier.z, estimate.z) and np.array_equal(earlier.weight, estimate.weight)
