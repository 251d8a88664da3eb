"""How fast, and how many at once, each identity may call.

A call beyond the rate is delayed, which every client survives. Only a call that would wait long is
refused, as unavailable, which tells a client to try again.
"""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from stochcal.errors import UnavailableError
from stochcal.rpc import metrics
from stochcal.rpc.security.identity import Identity

_log = logging.getLogger(__name__)

CALLS_PER_SECOND = 2000.0
"""Several times what a job on loopback makes, which waits for each answer before it calls again."""

_BURST_SECONDS = 1.0  # An identity that has been quiet may make this many seconds' calls at once.
_LONGEST_DELAY_SECONDS = 5.0  # Half the shortest time that a client waits for an answer.
_MOST_IN_PROGRESS = 1024  # A quarter of a service's threads, so that others are still served.
_IDLE_BUCKETS = 4096  # In plaintext, a caller can claim any number of identities.


class FloodError(UnavailableError):
    """An identity calls far too often. It is logged once, not for each call."""


@dataclass
class _Bucket:
    due: float = float("-inf")  # when the calls so far would all have been made, at the rate
    in_progress: int = 0
    warned: bool = False


class RateLimiter:
    """A token bucket for each identity. It is thread-safe."""

    def __init__(
        self,
        calls_per_second: float = CALLS_PER_SECOND,
        clock: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], None] = time.sleep,
    ) -> None:
        self._rate, self._clock, self._sleep = calls_per_second, clock, sleep
        self._buckets: dict[Identity, _Bucket] = {}
        self._lock = threading.Lock()

    @contextmanager
    def turn(self, who: Identity) -> Iterator[None]:
        """Wait until `who` may make a call, and count it as in progress. Or `FloodError`."""
        with self._lock:
            now = self._clock()
            bucket = self._bucket(who, now)
            due = max(bucket.due, now)
            delay = due - now - _BURST_SECONDS
            if delay > _LONGEST_DELAY_SECONDS or bucket.in_progress >= _MOST_IN_PROGRESS:
                self._note(who, bucket, "refused")
                raise FloodError(
                    f"The {who} makes more than {self._rate:g} calls a second, or has "
                    f"{_MOST_IN_PROGRESS} in progress. Try again later."
                )
            bucket.due = due + 1 / self._rate
            bucket.in_progress += 1
            if delay > 0:
                self._note(who, bucket, "delayed")
        try:
            if delay > 0:
                self._sleep(delay)
            yield
        finally:
            with self._lock:
                bucket.in_progress -= 1

    def _bucket(self, who: Identity, now: float) -> _Bucket:
        if who not in self._buckets:
            if len(self._buckets) >= _IDLE_BUCKETS:
                buckets = self._buckets.items()
                self._buckets = {k: b for k, b in buckets if b.in_progress or b.due > now}
            self._buckets[who] = _Bucket()
        return self._buckets[who]

    def _note(self, who: Identity, bucket: _Bucket, action: str) -> None:
        metrics.LIMITED.labels(who.role, who.centre, action).inc()
        if not bucket.warned:
            bucket.warned = True
            _log.warning(
                "The %s calls more often than --calls-per-second %g allows, and is slowed down. "
                "Raise the limit if that is honest work, or else revoke its certificate.",
                who,
                self._rate,
            )
