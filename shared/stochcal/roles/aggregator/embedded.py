"""The centres of one job in one process: a single session, which nobody can leave and rejoin."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from stochcal.arrays import F64
from stochcal.errors import FederationError
from stochcal.protocol.aggregator import Contribution, Description, OutOfStepError
from stochcal.protocol.runs import Answer, Call, Link
from stochcal.roles.aggregator.session import Session
from stochcal.roles.aggregator.validation import check_description, differences


def embedded_links(centres: Sequence[str]) -> dict[str, Link]:
    """A link for each centre. All must join before the first of them calls."""
    shared = _Shared(len(centres))
    return {name: _Link(shared, name) for name in centres}


@dataclass
class _Shared:
    count: int
    descriptions: dict[str, Description] = field(default_factory=dict)
    session: Session | None = None


class _Link:
    def __init__(self, shared: _Shared, centre: str) -> None:
        self._shared, self._centre = shared, centre

    def join(self, description: Description) -> None:
        shared = self._shared
        check_description(description)
        name, first = next(iter(shared.descriptions.items()), ("", description))
        if found := differences(description, first, stations=False):
            raise FederationError(f"Centre {self._centre} differs from {name}: {'; '.join(found)}.")
        shared.descriptions[self._centre] = description
        if len(shared.descriptions) == shared.count:
            shared.session = Session(shared.descriptions)

    def meet(self, call: Call, part: Contribution | F64) -> Answer:
        session = self._shared.session
        if not (answer := session and session.meet(self._centre, call, part, None)):
            raise OutOfStepError("Not every centre has joined.")
        own = answer.sum and replace(answer.sum, values=answer.sum.values.copy())
        return replace(answer, sum=own)

    def leave(self) -> None:
        if self._shared.session:
            self._shared.session.end()
