"""The threads that do a job's work."""

from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from functools import partial
from typing import Generic, Self, TypeVar

import numpy as np

from stochcal.arrays import Int

Item = TypeVar("Item")
Result = TypeVar("Result")


class Pool:
    """Threads that several callers may share. A task must not itself wait on the pool."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._executor = ThreadPoolExecutor(threads, "stochcal")

    def map(self, task: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Run `task` on each item. However this ends, no task is still running afterwards."""
        return _collect([self._executor.submit(task, item) for item in items])

    def share(self, task: Callable[[Int], object], first: int, last: int) -> None:
        """Run `task(queue)` on each thread; its kernel takes the numbers of a range from the queue.

        A thread that is slow, or starts late, then just takes fewer. The queue is (2,): the next
        number, and the end.
        """
        queue = np.array([first, last], np.int64)
        self.map(task, [queue] * min(self.threads, last - first))

    def meanwhile(self, task: Callable[[Item], Result], items: Iterable[Item]) -> "Backlog[Result]":
        """Start on `task` for each item, in the gaps that other work leaves.

        One thread is left out, as the caller goes on working.
        """
        backlog = Backlog(self, [partial(task, item) for item in items])

        def turn() -> None:
            if backlog.do_one():
                with suppress(RuntimeError):  # The pool is closing.
                    self._executor.submit(turn)  # behind whatever has been asked for since

        for _ in range(self.threads - 1):
            self._executor.submit(turn)
        return backlog

    def close(self) -> None:
        """End the threads."""
        self._executor.shutdown(cancel_futures=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Backlog(Generic[Result]):
    """Tasks whose results are not needed yet. Its owner must `finish` or `drop` it."""

    def __init__(self, pool: Pool, tasks: list[Callable[[], Result]]) -> None:
        self._pool, self._futures = pool, [Future[Result]() for _ in tasks]
        self._waiting = deque(zip(tasks, self._futures, strict=True))

    def do_one(self) -> bool:
        """Run the next task, if one is left."""
        try:
            task, future = self._waiting.popleft()
        except IndexError:
            return False
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(task())
            except BaseException as error:
                future.set_exception(error)
        return True

    def finish(self) -> list[Result]:
        """Do the rest on all threads, and return as `Pool.map` does."""
        try:
            self._pool.map(lambda _: self.do_one(), range(len(self._waiting)))
            return _collect(self._futures)
        finally:
            self.drop()

    def drop(self) -> None:
        """Give up the tasks that have not started, and wait for those that have."""
        _stop(self._futures)


def _collect(futures: list[Future[Result]]) -> list[Result]:
    try:
        wait(futures, return_when=FIRST_EXCEPTION)  # Waking for each would cost a worker the GIL.
        return [future.result() for future in futures]
    except BaseException:
        _stop(futures)
        raise


def _stop(futures: list[Future[Result]]) -> None:
    wait([future for future in futures if not future.cancel()])
