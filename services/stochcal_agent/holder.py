"""The one job that an agent holds, within the operator's limits and for as long as its lease."""

import logging
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from stochcal.config import Settings
from stochcal.config.resources import memory_budget, thread_count
from stochcal.errors import LostStateError, SettingsError, StochcalError, UnavailableError
from stochcal.protocol.agent import Dataset
from stochcal.roles.agent.local import LocalAgent
from stochcal.roles.agent.overlap import OverlappingAgent
from stochcal.rpc.codec.agent import Shapes
from stochcal.rpc.v1.agent_pb2 import Ticket
from stochcal.sky.model import Sky
from stochcal.util.thread_pool import Pool
from stochcal_agent.root import DataRoot
from stochcal_agent.settings import AgentSettings

_log = logging.getLogger(__name__)


@dataclass
class HeldJob:
    """A job, and the role that serves it."""

    ticket: Ticket
    caller: str
    settings: Settings
    sky: Sky | None
    pool: Pool
    agent: LocalAgent
    datasets: tuple[Dataset, ...] = ()
    prepared: Shapes | None = None
    heard: float = field(default_factory=time.monotonic)

    @property
    def shapes(self) -> Shapes:
        if self.prepared is None:
            raise LostStateError(f"Job {self.ticket.job} has no plan here.")
        return self.prepared


class JobHolder:
    """Admits one job at a time, so that the memory and thread limits hold for the process."""

    def __init__(self, name: str, root: DataRoot, limits: AgentSettings) -> None:
        self._name, self._root, self._limits = name, root, limits
        self.budget, self.threads = memory_budget(limits), thread_count(limits)
        self._lock = threading.Lock()  # held for the length of a call, unless that runs `beside`
        self._beside, self._alone = 0, threading.Condition()
        self._held: HeldJob | None = None
        self._stopping = False

    @property
    def occupied(self) -> bool:
        return self._held is not None

    def admit(
        self, ticket: Ticket, caller: str, paths: Sequence[str], settings: Settings, sky: Sky | None
    ) -> tuple[Dataset, ...]:
        """Open a job, in place of its own earlier state or its caller's last job."""
        if self._limits.locking and not settings.locking:
            raise SettingsError(
                "Table locks are set for a whole process. Start the agent with --no-locking."
            )
        settings = settings.model_copy(update={"locking": self._limits.locking})
        budget = min(self.budget, memory_budget(settings) if settings.memory else self.budget)
        with self._turn():
            if (last := self._held) and ticket.job != last.ticket.job and caller != last.caller:
                raise UnavailableError(f"It is busy with job {last.ticket.job}.")
            self._close_job()
            pool = Pool(min(self.threads, settings.threads or self.threads))
            agent = OverlappingAgent(self._name, pool, budget, self._root.open)
            self._held = held = HeldJob(ticket, caller, settings, sky, pool, agent)
            try:
                held.datasets = agent.open(ticket.job, paths, settings, sky)
            except BaseException:
                self._close_job()
                raise
            self.renew(ticket)
            fields = {"job": ticket.job, "budget_bytes": budget, "threads": pool.threads}
            _log.info("Opened", extra={**fields, "sets": list(paths)})
            return held.datasets

    @contextmanager
    def serving(self, ticket: Ticket) -> Iterator[HeldJob]:
        """The job, to the caller alone."""
        with self._turn():
            if self._held is None or self._held.ticket != ticket:
                raise LostStateError(f"It does not hold job {ticket.job}.")
            self.renew(ticket)
            yield self._held

    @contextmanager
    def beside(self, ticket: Ticket) -> Iterator[HeldJob]:
        """The job, for a call that may run beside others. It is not closed meanwhile."""
        with self.serving(ticket) as held, self._alone:
            self._beside += 1
        try:
            yield held
        except Exception:
            if self._stopping:
                raise UnavailableError("It is stopping.") from None
            raise
        finally:
            with self._alone:
                self._beside -= 1
                self._alone.notify_all()

    def release(self, ticket: Ticket, history: Sequence[str]) -> None:
        """Close the job; with `history`, as complete."""
        try:
            with self.serving(ticket) as held:
                self._await_calls()
                try:
                    held.agent.close(ticket.job, history)
                finally:
                    self._close_job()
        except LostStateError:
            if history:
                raise

    def renew(self, ticket: Ticket) -> None:
        """Extend the job's lease."""
        if (held := self._held) and held.ticket == ticket:
            held.heard = time.monotonic()

    def expire(self) -> None:
        """Free a job whose fusion service has gone silent. Never waits for a call."""
        if not self._lock.acquire(blocking=False):
            return
        try:
            held = None if self._beside else self._held
            if held and time.monotonic() - held.heard > self._limits.lease_seconds:
                self._close_job()
                _log.warning("Freed job %s, whose fusion service is silent", held.ticket.job)
        finally:
            self._lock.release()

    def stop(self) -> None:
        """Let the call in progress end, or after a while break it off, and unlock the MSs."""
        self._stopping = True
        if not self._await_calls(self._limits.stop_seconds) and (held := self._held):
            held.pool.close()
        with self._lock:
            self._close_job()

    def _await_calls(self, seconds: float | None = None) -> bool:
        with self._alone:
            return self._alone.wait_for(lambda: not self._beside, seconds)

    @contextmanager
    def _turn(self) -> Iterator[None]:
        with self._lock:
            try:
                if not self._stopping:
                    yield
                    return
            except Exception:
                if not self._stopping:
                    raise
        raise UnavailableError("It is stopping.")

    def _close_job(self) -> None:
        self._await_calls()
        held, self._held = self._held, None
        if held is None:
            return
        try:
            held.agent.close(held.ticket.job, ())
        except StochcalError as error:  # What was not flushed has no checkpoint, and is redone.
            _log.warning("%s", error)
        finally:
            held.pool.close()
