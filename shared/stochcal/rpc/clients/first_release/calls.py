"""A centre's link to the aggregator by the calls of the first release, which know no runs."""

import logging
import threading
import time

from stochcal.errors import FederationError, InputError, LostStateError, StochcalError
from stochcal.protocol.aggregator import Average, Contribution, Description
from stochcal.rpc.clients.aggregator import (
    ROUNDS,
    SLOWEST_BYTES_PER_SECOND,
    ConnectionSettings,
    connect,
)
from stochcal.rpc.codec import aggregator as codec
from stochcal.rpc.options import MAX_MESSAGE_BYTES
from stochcal.rpc.status import MessageError
from stochcal.rpc.v1 import aggregator_pb2 as wire

_log = logging.getLogger(__name__)

_LONGEST_ROUND_SECONDS = 86_400.0
_LONGEST_PAUSE_SECONDS = 600.0


class AggregatorLink:
    """The exchanges of one job. `leave` ends it.

    After one call has failed, `exchange` returns None at once, and a thread joins again when the
    aggregator is back. A refusal raises `FederationError`, from the next call if the thread met it.

    Args:
        retry_seconds: The pause between attempts to join.
        knows_runs: The centre uses these calls only for the sake of others.
    """

    def __init__(
        self, settings: ConnectionSettings, *, retry_seconds: float = 1.0, knows_runs: bool = False
    ) -> None:
        self._connection = connect(settings.address, settings.credentials)
        self._federation, self._silence_seconds = settings.federation, settings.silence_seconds
        self._retry_seconds, self._knows_runs = retry_seconds, knows_runs
        self._request: wire.JoinRequest | None = None
        self._round_seconds = 0.0
        self._pause_seconds = retry_seconds
        self._refusal: InputError | None = None
        self._joined = threading.Event()
        self._ended = threading.Event()

    @property
    def connected(self) -> bool:
        """Whether the aggregator has admitted this centre, and answered the last call."""
        return self._joined.is_set()

    def await_connection(self, seconds: float) -> bool:
        """Wait until it is `connected`, has been refused or has left."""
        deadline = time.monotonic() + seconds
        while not (self.connected or self._refusal or time.monotonic() > deadline):
            if self._ended.wait(0.05):
                break
        if self._refusal:
            raise FederationError(str(self._refusal))
        return self.connected

    def join(self, description: Description) -> None:
        """Announce the centre, now or as soon as the aggregator can be reached."""
        d = description
        size = len(d.directions) * d.basis_terms * (64 * len(d.stations) + 8 * d.basis_terms)
        if size > MAX_MESSAGE_BYTES - 1024:
            raise FederationError(
                f"{len(d.stations)} stations, {len(d.directions)} directions and {d.basis_terms} "
                f"terms make messages of {size / 2**20:.1f} MiB, over the limit of "
                f"{MAX_MESSAGE_BYTES >> 20} MiB. Use fewer directions or basis terms."
            )
        self._request = wire.JoinRequest(
            federation=self._federation,
            description=codec.encode_description(description),
            knows_runs=self._knows_runs,
        )
        self._refusal = None
        try:
            self._join()
        except InputError as error:
            raise FederationError(str(error)) from None
        except StochcalError as error:
            self._lose(error)

    def exchange(self, contribution: Contribution) -> Average | None:
        """Contribute and wait for the average. None if there is none, or no aggregator."""
        if self._refusal:
            raise FederationError(str(self._refusal))
        if self._request is None:
            raise LostStateError("A centre must join its federation before it contributes.")
        if self.connected:
            try:
                average = self._exchange(contribution)
            except InputError as error:
                raise FederationError(str(error)) from None
            except StochcalError as error:
                self._lose(error)
            else:
                self._pause_seconds = self._retry_seconds
                ROUNDS.labels("averaged" if average else "alone").inc()
                return average
        ROUNDS.labels("missed").inc()
        return None

    def leave(self, notify: bool = True) -> None:
        """Tell the aggregator, if it is there and with `notify`, and hang up.

        From another thread, this ends a wait in `exchange`.
        """
        if self._ended.is_set():
            return
        self._ended.set()
        try:
            if self.connected and notify:
                self._joined.clear()
                with self._connection.stub() as stub:
                    request = wire.LeaveRequest(federation=self._federation)
                    stub.Leave(request, timeout=self._silence_seconds)
        except StochcalError as error:
            _log.info("Left federation %s unheard. %s", self._federation, error)
        finally:
            self._connection.close()

    def _timeout(self, size: int) -> float:
        return self._silence_seconds + size / SLOWEST_BYTES_PER_SECOND

    def _join(self) -> None:
        request = self._request or wire.JoinRequest()
        with self._connection.stub() as stub:
            seconds = stub.Join(request, timeout=self._timeout(request.ByteSize())).round_seconds
        self._round_seconds = min(seconds, _LONGEST_ROUND_SECONDS) if seconds > 0 else 0.0
        self._joined.set()

    def _exchange(self, contribution: Contribution) -> Average | None:
        request = codec.encode_contribution(self._federation, contribution)

        def call() -> wire.ExchangeResponse:
            timeout = self._round_seconds + self._timeout(2 * contribution.z.nbytes)
            with self._connection.stub() as stub:
                return stub.Exchange(request, timeout=timeout)

        try:
            reply = call()
        except LostStateError:  # It restarted between two of our calls.
            self._join()
            reply = call()
        try:
            return codec.decode_average(reply, contribution.z.shape)
        except MessageError as error:
            raise StochcalError(f"The aggregator's answer is of no use. {error}") from None

    def _lose(self, error: StochcalError) -> None:
        self._joined.clear()
        if self._ended.is_set():
            return
        _log.warning("Going on without federation %s for now. %s", self._federation, error)
        # An aggregator that admits us but fails every round is tried ever more rarely.
        pause = self._pause_seconds
        self._pause_seconds = min(2 * pause, _LONGEST_PAUSE_SECONDS)
        threading.Thread(target=self._rejoin, args=(pause,), name="rejoin", daemon=True).start()

    def _rejoin(self, pause: float) -> None:
        while not self._ended.wait(pause) and not self.connected:
            pause = self._retry_seconds
            try:
                self._join()
            except InputError as error:
                self._refusal = error
                return
            except StochcalError as error:
                _log.debug("%s", error)
            else:
                _log.info("Joined federation %s", self._federation)
                return
