"""Admits centres to the rounds of their federations, and answers their exchanges.

A round closes when every member that can still contribute has done so, or at its deadline. A
member that misses a deadline is not waited for again until it has caught up. Closed rounds are
held, within a budget, for centres that come late or redo an interval.
"""

import dataclasses
import logging
import threading
import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from stochcal.errors import FederationError, LostStateError, UnavailableError
from stochcal.protocol.aggregator import Average, Contribution, Description
from stochcal.protocol.runs import FederationState
from stochcal.roles.aggregator import validation as checks
from stochcal.roles.aggregator.average import CentreView
from stochcal.roles.aggregator.first_release.rounds import JoinedCentre, Rounds, Ticket
from stochcal.roles.aggregator.roster import NotMemberError, Roster

_log = logging.getLogger(__name__)

_DEAD_ROUNDS = 5  # deadlines of silence, after which a centre that missed one is taken for dead
_TURN_SECONDS = 8.0  # that a Join may wait; a released centre gives it 10 s at the least


@dataclass(frozen=True)
class Status:
    """A federation's state, for the operator."""

    members: int
    running: int
    absent: tuple[str, ...]
    rounds: int  # closed since the aggregator started
    missed: Mapping[str, int]  # deadlines that each member has missed
    held_bytes: int


class _Federation:
    def __init__(self, rounds: Rounds) -> None:
        self.lock = threading.Lock()
        self.rounds = rounds
        self.missed: Counter[str] = Counter()


class Aggregator:
    """The rounds of every federation. Any thread may call, but only one may `configure`.

    Args:
        round_seconds: How long a round stays open after its first contribution.
        history_bytes: The most that each federation holds of closed rounds.
        idle_seconds: A centre silent for this long no longer stands in a new observation's way.
    """

    def __init__(
        self, roster: Roster, round_seconds: float, *, history_bytes: int, idle_seconds: float
    ) -> None:
        self.round_seconds = round_seconds
        self._history_bytes = history_bytes
        self._idle_seconds = idle_seconds
        self._federations: dict[str, _Federation] = {}
        self._closed = False
        self.configure(roster)

    def configure(self, roster: Roster) -> None:
        """Replace the member lists. What a removed member contributed is dropped at once."""
        for name, state in self._federations.items():
            with state.lock:
                state.rounds.set_members(roster.members.get(name, ()))
        self._outside = roster.outside
        self._federations = {
            name: self._federations.get(name) or _Federation(Rounds(members, self._history_bytes))
            for name, members in roster.members.items()
        }

    def without_runs(self, federation: str, centre: str, seconds: float) -> list[str]:
        """The other centres, heard within `seconds`, for whose sake a centre must join here."""
        state, lately = self._state(federation, centre), time.monotonic() - seconds
        with state.lock:
            rounds = state.rounds
            own = rounds.centres.get(centre)
            resumes = own is not None and not own.complete()
            return sorted(
                name
                for name, other in rounds.centres.items()
                if name != centre and name not in rounds.left and other.heard > lately
                if resumes or not other.knows_runs
            )

    def join(
        self, federation: str, centre: str, description: Description, knows_runs: bool = False
    ) -> None:
        """Admit a centre, or raise `FederationError` naming how it differs from the others."""
        state = self._state(federation, centre)
        checks.check_description(description)
        self._await_turn(state, centre)
        if outside := self._outside.get(federation):
            outside.check(description)
        description = dataclasses.replace(description, intervals=description.intervals.copy())
        with state.lock:
            self._state(federation, centre)
            rounds = state.rounds
            known = rounds.centres.get(centre)
            if known and centre not in rounds.left and _equal(known.description, description):
                known.heard = time.monotonic()
                return
            starts = description.intervals[:, 0].copy()
            joining = JoinedCentre(description, CentreView(description), starts, knows_runs)
            others = {name: c for name, c in rounds.centres.items() if name != centre}
            refusal, shares_time = _compare(joining, others)
            # A centre that resumes behind finished ones still has a use for their rounds.
            rerun = known and (known.finished() or not any(c.finished() for c in others.values()))
            if (refusal or rerun or not shares_time) and self._over(rounds, others):
                rounds.release_all()
                state.rounds = Rounds(rounds.members, self._history_bytes)
                state.rounds.closed = rounds.closed
                joining.starts = description.intervals[:, 0].copy()
            elif refusal:
                raise FederationError(
                    f"Centre {centre!r} cannot join federation {federation!r}: {refusal}. "
                    "Use the same sky model and settings at every centre."
                )
            elif known and checks.differences(description, known.description):
                rounds.forget(centre)
            state.rounds.admit(centre, joining)
        _log.debug("Centre %s joined federation %s", centre, federation)

    def exchange(self, federation: str, centre: str, contribution: Contribution) -> Average | None:
        """Contribute and wait for the round. Raises `LostStateError` if the centre must join.

        A centre waits in one call at most: a newer one ends the wait of the older.
        """
        state = self._state(federation, centre)
        known = state.rounds.centres.get(centre)
        lost = LostStateError(f"Centre {centre!r} has not joined federation {federation!r}.")
        if known is None:
            raise lost
        description, frame = known.description, known.frame
        checks.check_contribution(description, contribution)
        start = contribution.interval_start
        row = int(checks.find_intervals(description.intervals, np.array([start]))[0])
        if row < 0:
            raise FederationError(
                f"Centre {centre!r} declared no interval that starts at MJD second {start:.3f}. "
                "A centre can run one job at a time in a federation."
            )
        estimate = frame.estimate(contribution)
        if outside := self._outside.get(federation):
            known.heard = time.monotonic()
            return outside.average(description, frame, row, estimate)
        with state.lock:
            rounds = state.rounds
            if self._closed:
                return None
            if rounds.centres.get(centre) is not known:
                raise lost
            step = (float(known.starts[row]), contribution.round)
            ticket = rounds.contribute(centre, step, estimate)
        self._wait(federation, state, rounds, ticket)
        self._state(federation, centre)
        if outcome := ticket.outcome:
            if found := outcome.average(centre):
                ticket.average = Average(frame.as_given(found[0]), found[1])
            ticket.outcome = None
            for remark in set(outcome.verdict.remarks.values()) - rounds.remarks:
                rounds.remarks.add(remark)
                _log.warning("In federation %s: %s", federation, remark)
        average = ticket.average
        return average and dataclasses.replace(average, z=average.z.copy())

    def leave(self, federation: str, centre: str, may_return: bool = False) -> None:
        """Stop waiting for a centre. What it contributed stays for those that come late.

        One that `may_return`, as after a restart, is still waited for until a round's deadline.
        """
        state = self._state(federation, centre)
        with state.lock:
            state.rounds.leave(centre, may_return)

    def close(self) -> None:
        """End every wait, now and from now on, without an average."""
        self._closed = True
        for state in self._federations.values():
            with state.lock:
                state.rounds.release_all()

    def status(self) -> dict[str, Status]:
        """The state of each federation."""
        found = {}
        for name, state in self._federations.items():
            with state.lock:
                rounds = state.rounds
                found[name] = Status(
                    members=len(rounds.members),
                    running=len(rounds.centres.keys() - rounds.left),
                    absent=tuple(sorted(rounds.absent)),
                    rounds=rounds.closed,
                    missed={member: state.missed[member] for member in rounds.members},
                    held_bytes=rounds.held_bytes,
                )
        return found

    def add_to(self, found: FederationState) -> FederationState:
        """The state of a federation's runs, with the centres that are joined here."""
        if (state := self._federations.get(found.name)) is None:
            return found
        with state.lock:
            heard = {name: time.monotonic() - c.heard for name, c in state.rounds.centres.items()}
            run = state.rounds.state()
        silent = {
            name: min(age, found.silent_seconds.get(name, age)) for name, age in heard.items()
        }
        runs = found.runs + (run,) * bool(run.centres)
        return dataclasses.replace(
            found, silent_seconds={**found.silent_seconds, **silent}, runs=runs
        )

    def _state(self, federation: str, centre: str) -> _Federation:
        state = self._federations.get(federation)
        if state is None or centre not in state.rounds.members:
            raise NotMemberError(federation, centre)
        return state

    def _await_turn(self, state: _Federation, centre: str) -> None:
        """Keep a centre's next job out of the observation that its last one has completed."""
        deadline = time.monotonic() + _TURN_SECONDS
        while not self._closed:
            with state.lock:
                rounds = state.rounds
                own = rounds.centres.get(centre)
                others = {name: other for name, other in rounds.centres.items() if name != centre}
                done = own and own.complete() and centre in rounds.left
                if not done or self._over(rounds, others):
                    return
            if time.monotonic() > deadline:
                raise UnavailableError("Other centres are still on this centre's last job.")
            time.sleep(0.05)

    def _wait(self, federation: str, state: _Federation, rounds: Rounds, ticket: Ticket) -> None:
        if ticket.done.wait(max(ticket.opened + self.round_seconds - time.monotonic(), 0)):
            return
        with state.lock:
            missing = [] if ticket.done.is_set() else rounds.expire(ticket.step)
            state.missed.update(missing)
        if missing:
            _log.warning("Federation %s goes on without %s", federation, ", ".join(missing))

    def _over(self, rounds: Rounds, others: Mapping[str, JoinedCentre]) -> bool:
        """Whether the observation has ended, so that the federation's name is free again."""
        dead_seconds = min(self._idle_seconds, _DEAD_ROUNDS * self.round_seconds)
        return all(
            name in rounds.left
            or time.monotonic() - other.heard
            > (dead_seconds if name in rounds.absent else self._idle_seconds)
            for name, other in others.items()
        )


def _compare(joining: JoinedCentre, others: Mapping[str, JoinedCentre]) -> tuple[str | None, bool]:
    """Any difference from the others, and whether an interval is shared. Adopts their starts."""
    ours, shares_time = joining.description, False
    previous = None
    for name, other in sorted(others.items()):
        theirs = other.description
        if previous and _equal(previous, theirs):
            continue
        previous = theirs
        found = checks.differences(ours, theirs)
        if grid := checks.grid_difference(ours.intervals, theirs.intervals):
            found.append(grid)
        if found:
            return f"compared with centre {name!r}, {'; '.join(found)}", shares_time
        rows = checks.find_intervals(theirs.intervals, ours.intervals[:, 0])
        joining.starts[rows >= 0] = other.starts[rows[rows >= 0]]
        shares_time |= bool((rows >= 0).any())
    return None, shares_time


def _equal(a: Description, b: Description) -> bool:
    """Whether two descriptions are the same in every respect, order included."""
    return all(
        np.array_equal(value, b.intervals) if key == "intervals" else value == getattr(b, key)
        for key, value in vars(a).items()
    )
