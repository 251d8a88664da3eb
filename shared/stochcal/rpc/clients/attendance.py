"""A fusion service's signs of life, by which the other centres know to wait for it."""

import logging
import threading
from collections.abc import Callable, Mapping, Sequence

from stochcal.errors import StochcalError, UnavailableError
from stochcal.rpc.clients.aggregator import connect
from stochcal.rpc.security.credentials import Credentials
from stochcal.rpc.v1 import aggregator_pb2 as wire

_log = logging.getLogger(__name__)

_BEAT_SECONDS = 1.0
_BEATS_IN_PATIENCE = 4  # at the least, so that one or two may be lost


class Attendance:
    """Tells the aggregator of the jobs that are running or queued, from `start` until `stop`.

    Args:
        jobs: Gives the keys of those jobs, by federation.
    """

    def __init__(
        self,
        address: str,
        credentials: Credentials,
        silence_seconds: float,
        jobs: Callable[[], Mapping[str, Sequence[str]]],
    ) -> None:
        self.answered = False
        """Whether the aggregator answered the last call."""
        self._connection, self._jobs = connect(address, credentials), jobs
        self._silence_seconds, self._stopped = silence_seconds, threading.Event()

    def start(self) -> None:
        threading.Thread(target=self._beat, name="attendance", daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()
        self._connection.close()

    def _beat(self) -> None:
        pause = _BEAT_SECONDS
        while not self._stopped.wait(pause):
            for federation, keys in self._jobs().items():
                request = wire.AttendRequest(federation=federation, keys=keys)
                try:
                    with self._connection.stub() as stub:
                        reply = stub.Attend(request, timeout=self._silence_seconds)
                except StochcalError as error:  # The job itself meets it too, and reports it.
                    self.answered = not isinstance(error, UnavailableError)
                    _log.debug("%s", error)
                else:
                    self.answered = True
                    pause = min(
                        _BEAT_SECONDS, max(reply.patience_seconds / _BEATS_IN_PATIENCE, 0.1)
                    )
