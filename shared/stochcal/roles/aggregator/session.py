"""The averages and sums of a fixed set of centres. Each waits for all who have its interval.

No clock is involved, so the results depend on what was sent and on nothing else.
"""

import secrets
import threading
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from stochcal.arrays import F64, Int
from stochcal.consensus.federate import Estimate
from stochcal.errors import FederationError
from stochcal.protocol.aggregator import Average, Contribution, Description, OutOfStepError, Sum
from stochcal.protocol.runs import Answer, Call
from stochcal.roles.aggregator.average import CentreView, RoundAverage
from stochcal.roles.aggregator.validation import check_contribution, find_intervals

_KEPT = 8  # intervals or keys of a centre whose last answer is held, in case it was lost
_DECLINED = (
    "The other centres ran, but declined to be averaged: their gains were not smooth across their "
    "own subbands, none of their solutions was good, or their --rho is 0."
)
_ONLY_HERE = "No other centre of the run had data in those intervals."

_Topic = tuple[int, str]  # an interval as the session numbers it, and a key


@dataclass
class _Meeting:
    """One call, as all its centres make it."""

    topic: _Topic
    serial: int
    centres: list[str]  # sorted
    indices: dict[str, int] = field(default_factory=dict)  # of the centres that have called
    parts: dict[str, Estimate | F64] = field(default_factory=dict)
    refusals: dict[str, str] = field(default_factory=dict)
    remarks: dict[str, str] = field(default_factory=dict)  # on each centre's latest estimate
    result: RoundAverage | F64 | None = None
    over: threading.Event = field(default_factory=threading.Event)
    lock: threading.Lock = field(default_factory=threading.Lock)

    def awaited(self) -> list[str]:
        return [name for name in self.centres if name not in self.indices]


class Session:
    """Every method is thread-safe. The descriptions must agree, but for stations and time range."""

    def __init__(self, descriptions: Mapping[str, Description]) -> None:
        self.id = secrets.token_hex(8)
        self.descriptions = dict(sorted(descriptions.items()))
        stations = sorted({name for d in descriptions.values() for name in d.stations})
        self._views = {name: CentreView(descriptions[name], stations) for name in descriptions}
        self.numbers = _number_intervals(self.descriptions)
        """For each centre, (interval,) the session's number of each of its intervals."""
        self.finished: set[str] = set()
        self.reached: dict[str, int] = {}  # the interval of each centre's latest call
        self.remarks: dict[str, None] = {}
        self._closed = 0
        self._lock, self._ended = threading.Lock(), False
        self._open: dict[tuple[_Topic, int], _Meeting] = {}
        self._last: dict[str, dict[_Topic, _Meeting]] = {name: {} for name in descriptions}

    def meet(
        self, centre: str, call: Call, part: Contribution | F64 | None, seconds: float | None
    ) -> Answer | None:
        """The call's answer, or None if `seconds` pass first. A repeat needs no `part`."""
        meeting = self._enter(centre, call, self._checked(centre, part))
        if not meeting.over.wait(seconds):
            return None
        if centre in meeting.refusals:
            raise FederationError(meeting.refusals[centre])
        if meeting.refusals or meeting.awaited():
            raise OutOfStepError("The centres of the run have changed.")
        return self._answer(centre, meeting)

    def finish(self, centre: str) -> bool:
        """Note that the centre will make no more calls. True once all have said so."""
        with self._lock:
            self.finished.add(centre)
            self._refuse_stranded()
            return len(self.finished) == len(self.descriptions)

    def end(self) -> None:
        """Have every call that waits, and every later one, raise `OutOfStepError`."""
        with self._lock:
            self._ended = True
            for meeting in self._open.values():
                meeting.over.set()
            self._open.clear()

    def count_closed(self) -> int:
        """How many calls have been answered for all their centres since this was last asked."""
        with self._lock:
            count, self._closed = self._closed, 0
            return count

    def awaited_by(self, centre: str) -> list[str]:
        """Whom a centre is waiting for."""
        with self._lock:
            if centre in self.finished:
                return sorted(self.descriptions.keys() - self.finished)
            own = [meeting for meeting in self._open.values() if centre in meeting.indices]
            return sorted({name for meeting in own for name in meeting.awaited()})

    def _checked(self, centre: str, part: Contribution | F64 | None) -> Estimate | F64 | None:
        try:
            if isinstance(part, Contribution):
                check_contribution(self.descriptions[centre], part)
                return self._views[centre].estimate(part)
            if part is not None and (part.ndim != 1 or not np.isfinite(part).all()):
                raise FederationError("They are not a flat array of finite numbers.")
        except FederationError as error:
            raise FederationError(f"The values of centre {centre} were refused. {error}") from None
        return part

    def _enter(self, centre: str, call: Call, part: Estimate | F64 | None) -> _Meeting:
        numbers = self.numbers[centre]
        if not -1 <= call.interval < len(numbers):
            raise FederationError(f"Centre {centre} declared no interval {call.interval}.")
        topic = (int(numbers[call.interval]) if call.interval >= 0 else -1, call.key)
        with self._lock:
            last = self._last[centre]
            if (meeting := last.get(topic)) and meeting.serial == call.serial:
                return meeting
            if self._ended or part is None:
                raise OutOfStepError("The centres of the run have changed.")
            if sum(not earlier.over.is_set() for earlier in last.values()) >= _KEPT or (
                meeting and not meeting.over.is_set()
            ):
                raise FederationError(f"Centre {centre} made a call without awaiting its last.")
            if (meeting := self._open.get((topic, call.serial))) is None:
                meeting = _Meeting(topic, call.serial, self._having(topic[0]))
                meeting.remarks = last[topic].remarks if topic in last else {}
                self._open[topic, call.serial] = meeting
            meeting.indices[centre], meeting.parts[centre] = call.index, part
            last.pop(topic, None)
            last[topic], self.reached[centre] = meeting, call.interval
            if len(last) > _KEPT:
                del last[next(key for key, earlier in last.items() if earlier.over.is_set())]
            if len(meeting.indices) == len(meeting.centres):
                self._close(meeting, _mismatches(meeting))
            elif self.finished or not isinstance(part, Estimate):
                self._refuse_stranded()
            return meeting

    def _having(self, number: int) -> list[str]:
        return [name for name, own in self.numbers.items() if number < 0 or number in own]

    def _close(self, meeting: _Meeting, refusals: dict[str, str]) -> None:
        del self._open[meeting.topic, meeting.serial]
        meeting.refusals, self._closed = refusals, self._closed + 1
        meeting.over.set()

    def _refuse_stranded(self) -> None:
        """Fail the calls that a centre has passed by, which would otherwise wait for ever."""
        sums = [
            meeting
            for meeting in self._open.values()
            if not isinstance(next(iter(meeting.parts.values())), Estimate)
        ]
        for meeting in list(self._open.values()):
            gone = set(self.finished)
            for other in sums:
                later = other.topic[1] == meeting.topic[1] and other.topic > meeting.topic
                if later and meeting.topic[0] >= 0:
                    gone.update(other.indices)
            if passed := sorted(gone.intersection(meeting.awaited())):
                text = (
                    f"Centre {passed[0]} made fewer calls in an interval than centre "
                    f"{min(meeting.indices)}. Use one version and the same options at every site."
                )
                self._close(meeting, dict.fromkeys(meeting.indices, text))

    def _answer(self, centre: str, meeting: _Meeting) -> Answer:
        with meeting.lock:  # The first to ask does the work for all, without the session's lock.
            if meeting.result is None:
                meeting.result, meeting.parts = self._combine(meeting), {}
        result, count = meeting.result, len(meeting.centres)
        if not isinstance(result, RoundAverage):
            return Answer(sum=Sum(result, count), reason=_ONLY_HERE * (count == 1))
        remarks = tuple(text for _, text in sorted(meeting.remarks.items()))
        if meeting.indices[centre] + 1 == self.descriptions[centre].exchanges:
            with self._lock:
                self.remarks.update(dict.fromkeys(remarks))
        if found := result.average(centre):
            z = self.descriptions[centre].rounded(self._views[centre].as_given(found[0]))
            return Answer(Average(z, found[1]), None, remarks)
        reason = _ONLY_HERE if count == 1 else "" if remarks else _DECLINED
        return Answer(remarks=remarks, reason=reason)

    def _combine(self, meeting: _Meeting) -> RoundAverage | F64:
        parts = [meeting.parts[name] for name in meeting.centres]
        if arrays := [part for part in parts if not isinstance(part, Estimate)]:
            total = arrays[0].astype(np.float64)
            for values in arrays[1:]:
                total += values
            return total
        estimates = {n: part for n, part in meeting.parts.items() if isinstance(part, Estimate)}
        result = RoundAverage({name: (self._views[name], estimates[name]) for name in estimates})
        # A centre that was far off may come round, or it may abstain from then on.
        kept = {name: text for name, text in meeting.remarks.items() if name not in result.offering}
        meeting.remarks = kept | result.verdict.remarks
        return result


def _mismatches(meeting: _Meeting) -> dict[str, str]:
    """A refusal for each centre whose call is unlike that of most; without a majority, for all."""
    calls = {
        name: f"{'an estimate' if isinstance(part, Estimate) else f'{len(part)} values'} "
        f"as call {meeting.indices[name]}"
        for name, part in sorted(meeting.parts.items())
    }
    usual, count = Counter(calls.values()).most_common(1)[0]
    if not (odd := [name for name, call in calls.items() if call != usual]):
        return {}
    other = next(name for name, call in calls.items() if call == usual)
    return {
        name: f"Centre {(own := name if name in odd else odd[0])} sent {calls[own]} of an "
        f"interval, and centre {other} {usual}. Use one version and the same options at every site."
        for name in (odd if 2 * count > len(calls) else calls)
    }


def _number_intervals(descriptions: Mapping[str, Description]) -> dict[str, Int]:
    """Number all the centres' intervals in time order, those that coincide alike."""
    known = np.empty((0, 2))
    for description in descriptions.values():
        new = description.intervals
        if len(known):
            new = new[find_intervals(known, new[:, 0]) < 0]
        known = np.concatenate([known, new])
        known = known[np.argsort(known[:, 0])]
    return {name: find_intervals(known, d.intervals[:, 0]) for name, d in descriptions.items()}
