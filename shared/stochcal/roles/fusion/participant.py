"""A centre's side of its federation: numbers a solver's calls, and keeps what they remark."""

from collections import Counter
from dataclasses import replace

import numpy as np

from stochcal.arrays import F64
from stochcal.errors import FederationError
from stochcal.protocol.aggregator import Average, Contribution, Description, Sum
from stochcal.protocol.runs import Answer, Call, Link


class Participant:
    """Meets `Federation` over a link. Different intervals may call from different threads."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._rows: dict[float, int] = {}
        self.reset()

    def reset(self) -> None:
        self._serials: Counter[tuple[int, str]] = Counter()
        self._remarks: dict[int, tuple[str, ...]] = {}
        self._reasons: dict[int, str] = {}

    def join(self, description: Description) -> None:
        self._rows = {start: row for row, start in enumerate(description.intervals[:, 0].tolist())}
        self._description = description
        self._link.join(description)

    def exchange(self, contribution: Contribution) -> Average | None:
        sent = replace(contribution, z=self._description.rounded(contribution.z))
        return self._meet(sent.interval_start, "", sent.round, sent).average

    def add(self, interval_start: float | None, index: int, values: F64, key: str = "") -> Sum:
        found = self._meet(interval_start, key, index, np.asarray(values, np.float64)).sum
        if found is None or not np.isfinite(found.values).all():
            raise FederationError("The sum of the centres' values is not finite; check their data.")
        return found

    def remarks(self, interval_start: float, averaged: bool) -> list[str]:
        row = self._rows.get(interval_start, -2)
        remarks, reason = self._remarks.pop(row, ()), self._reasons.pop(row, "")
        return [*remarks, *[reason] * bool(reason and not averaged)]

    def leave(self) -> None:
        self._link.leave()

    def _meet(self, start: float | None, key: str, index: int, part: Contribution | F64) -> Answer:
        if start is not None and start not in self._rows:
            raise FederationError(f"The centre declared no interval from MJD second {start:.3f}.")
        row = -1 if start is None else self._rows[start]
        serial = self._serials[row, key]
        self._serials[row, key] += 1
        answer = self._link.meet(Call(row, key, index, serial), part)
        self._remarks[row] = answer.remarks
        if answer.reason:
            self._reasons.setdefault(row, answer.reason)
        return answer
