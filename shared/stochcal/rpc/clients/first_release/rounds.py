"""A job's exchanges where there can be no run: by the calls of the first release."""

import logging

from stochcal.arrays import F64
from stochcal.errors import FederationError
from stochcal.protocol.aggregator import Contribution, Description, OutOfStepError
from stochcal.protocol.runs import Admission, Agreement, Answer, Assignment, Call, Needs, Offer
from stochcal.rpc.clients.aggregator import ConnectionSettings
from stochcal.rpc.clients.first_release.calls import AggregatorLink

_log = logging.getLogger(__name__)

_LACKS = (
    "so jobs are paired by time alone (--run has no effect), the sites must have the same stations "
    "and intervals, and a slow or restarted site may be left behind. Upgrade it."
)


class RoundsLink:
    """Stands in for a `RunLink`. It waits for an aggregator that is away, as its calls do not.

    `admission` says why there is no run, and is empty if the aggregator itself knows none.
    """

    def __init__(self, settings: ConnectionSettings, offer: Offer, admission: Admission) -> None:
        cause, remedy = "The aggregator is of stochcal's first release", "Upgrade it"
        if admission.first_release:
            cause = f"Centre {admission.first_release[0]} runs stochcal's first release"
        if admission.outside:
            cause, remedy = "The federation follows an outside model", "Use another federation"
        self._refusal = FederationError(
            f"{cause}, which cannot federate a chain of terms (--term, --auto). "
            f"{remedy}, or submit the job without a federation."
        )
        if offer.chain:
            raise self._refusal
        self.warnings = [] if admission.outside else [f"{cause}, {_LACKS}"]
        for warning in self.warnings:
            _log.warning("%s", warning)
        self._settings, self._link = settings, AggregatorLink(settings, knows_runs=True)
        self._in_session = self._given_up = self._finished = False

    def agree(self, offer: Offer) -> None:
        """Each centre keeps its own axes."""

    def begin(
        self, offer: Offer, axes: Agreement, description: Description, needs: Needs
    ) -> Assignment:
        self._link.join(description)
        self._await_aggregator()
        self._in_session = True
        return Assignment.alone(needs, {})

    def meet(self, call: Call, part: Contribution | F64) -> Answer:
        if not self._in_session:
            raise OutOfStepError("The session has ended.")
        if not isinstance(part, Contribution):
            raise self._refusal
        average = self._link.exchange(part)
        if average is None and not self._link.connected and self._await_aggregator():
            average = self._link.exchange(part)
        self._given_up = not self._link.connected
        if average is None and not call.index:
            self._settings.check_optional("without an average from the other centres")
        return Answer(average, reason="No average came from the other centres in time.")

    def suspend(self) -> None:
        self._in_session = False

    def finish(self) -> None:
        self._finished = True

    def leave(self) -> None:
        # A released aggregator would not wait for a centre that had said that it left.
        self._link.leave(notify=self._finished)

    def _await_aggregator(self) -> bool:
        """An outage is waited out once."""
        seconds = 0 if self._given_up else self._settings.patience_seconds
        self._given_up = not self._link.await_connection(seconds)
        return not self._given_up
