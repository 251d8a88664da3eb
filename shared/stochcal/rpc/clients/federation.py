"""A job's link to its federation: by a run, or else by the rounds of the first release."""

from collections.abc import Callable

from stochcal.arrays import F64
from stochcal.protocol.aggregator import Contribution, Description
from stochcal.protocol.runs import Agreement, Answer, Assignment, Call, History, Needs, Offer
from stochcal.rpc.clients.aggregator import ConnectionSettings
from stochcal.rpc.clients.first_release.rounds import RoundsLink
from stochcal.rpc.clients.runs import NoRunError, RunLink


class FederationLink:
    """Meets `Link` and `Membership`. If an enrolment finds no run, it turns to rounds for good.

    `answers` tells, without waiting, whether an aggregator that was given up is back.
    """

    def __init__(
        self, settings: ConnectionSettings, job: str, history: History, answers: Callable[[], bool]
    ) -> None:
        self._settings, self._job, self._history = settings, job, history
        self._run = RunLink(settings, job, history, answers)
        self._link: RunLink | RoundsLink = self._run

    @property
    def again(self) -> bool:
        return self._history.position(self._job).again

    def introduce(self, offer: Offer, data: str) -> None:
        self._offer = offer
        self._history.introduce(self._job, offer.subject, data)

    def join(self, description: Description) -> None:
        self._description = description

    def agree(self) -> Agreement | None:
        try:
            return self._link.agree(self._offer)
        except NoRunError as error:
            self._link = RoundsLink(self._settings, self._offer, error.admission)
            return None

    def begin(self, agreement: Agreement, needs: Needs) -> Assignment:
        try:
            return self._link.begin(self._offer, agreement, self._description, needs)
        except NoRunError as error:
            self._link = RoundsLink(self._settings, self._offer, error.admission)
            return self.begin(agreement, needs)

    def meet(self, call: Call, part: Contribution | F64) -> Answer:
        return self._link.meet(call, part)

    def suspend(self) -> None:
        self._link.suspend()

    def finish(self) -> None:
        self._link.finish()

    def warnings(self) -> list[str]:
        return self._link.warnings

    def leave(self) -> None:
        for link in dict.fromkeys((self._run, self._link)):
            link.leave()
