"""The threads that do a job's work."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from itertools import pairwise
from math import inf
from typing import Any, Generic, Self, TypeVar

import numpy as np

from stochcal.arrays import Int

Item = TypeVar("Item")
Result = TypeVar("Result")

_LEAST_SHARED_BYTES = 1_000_000  # A pass through fewer takes no longer than waking a thread does.


class Pool:
    """Runs at most `threads` tasks at once, for any number of callers.

    A caller works on its own tasks too, which saves waking a thread for it and being woken. A task
    must not itself use the pool.
    """

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self.running = threading.Semaphore(threads)
        self._executor = ThreadPoolExecutor(max(1, threads - 1), "stochcal")
        self._spare: list[TaskGroup[Any]] = []  # from `submit_background`
        self._fillers = 0  # helpers that are enlisted for those
        self._lock = threading.Lock()

    def map(self, task: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Run `task` on each item. However this ends, no task is still running afterwards."""
        return TaskGroup(self, [partial(task, item) for item in items]).finish()

    def fold(
        self,
        task: Callable[[Item], Result],
        items: Sequence[Item],
        add: Callable[[Item, Result], object],
    ) -> None:
        """Run `task` on each item, and hand the results to `add` one at a time, in order.

        Whichever thread has the next result adds it, so few are kept and no thread waits for that.
        """
        ready: dict[int, Result] = {}
        lock, added = threading.Lock(), 0

        def run(index: int) -> None:
            nonlocal added
            result = task(items[index])
            with lock:
                ready[index] = result
                while added in ready:
                    add(items[added], ready.pop(added))
                    added += 1

        self.map(run, range(len(items)))

    def share(
        self, task: Callable[[Int], object], first: int, last: int, nbytes: float = inf
    ) -> None:
        """Run `task(queue)` on each thread; its kernel takes the numbers of a range from the queue.

        The queue is (2,): the next number, and the end. Each thread begins on a stretch of the
        range of its own, since neighbouring numbers mean neighbouring memory, which two processors
        would take from each other's caches. One that has finished helps with the other stretches.

        A task that only passes through some `nbytes` stays on the caller's thread if they are few.
        """
        if nbytes < _LEAST_SHARED_BYTES:
            task(np.array([first, last], np.int64))
            return
        count = min(self.threads, last - first)
        edges = [first + (last - first) * index // max(count, 1) for index in range(count + 1)]
        queues = [np.array(ends, np.int64) for ends in pairwise(edges)]

        def turn(index: int) -> None:
            for queue in queues[index:] + queues[:index]:
                if queue[0] < queue[1]:
                    task(queue)

        self.map(turn, range(count))

    def submit_background(
        self, task: Callable[[Item], Result], items: Iterable[Item]
    ) -> "TaskGroup[Result]":
        """Start on `task` for each item, in the gaps that other work leaves."""
        task_group = TaskGroup(self, [partial(task, item) for item in items])
        with self._lock:
            self._spare.append(task_group)
            helpers, self._fillers = self.threads - 1 - self._fillers, self.threads - 1
        self.enlist(self._fill_gaps, helpers)
        return task_group

    def fill_gap(self) -> bool:
        """Run the oldest of the tasks given to `submit_background`, if one is left."""
        return any(task_group.do_one() for task_group in self._spare.copy())

    def forget(self, task_group: "TaskGroup[Any]") -> None:
        """Let go of a task group that has ended."""
        with self._lock, suppress(ValueError):
            self._spare.remove(task_group)

    def _fill_gaps(self) -> None:
        self.fill_gap()
        with self._lock:
            if not any(task_group.waiting for task_group in self._spare):
                self._fillers -= 1
                return
        self.enlist(self._fill_gaps, 1)  # behind whatever has been asked for since

    def enlist(self, work: Callable[[], object], helpers: int) -> None:
        """Have some threads do `work` when they are free, unless the pool is closing."""
        with suppress(RuntimeError):
            for _ in range(helpers):
                self._executor.submit(work)

    def close(self) -> None:
        """End the threads."""
        self._executor.shutdown(cancel_futures=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class TaskGroup(Generic[Result]):
    """Tasks that are started in order. After one has failed, no other is."""

    def __init__(self, pool: Pool, tasks: list[Callable[[], Result]]) -> None:
        self._pool, self.waiting = pool, deque(enumerate(tasks))
        self._results: dict[int, Result] = {}
        self._errors: dict[int, BaseException] = {}
        self._running: set[int] = set()  # threads
        self._changed = threading.Condition()

    def do_one(self) -> bool:
        """Run the next task, if one is left."""
        if not self.waiting:
            return False
        with self._pool.running:
            try:
                with self._changed:
                    if not self.waiting:
                        return False
                    self._running.add(threading.get_ident())
                    index, task = self.waiting.popleft()
                try:
                    self._results[index] = task()
                except BaseException as error:
                    with self._changed:
                        self.waiting.clear()
                        self._errors[index] = error
                    if not isinstance(error, Exception):  # Ctrl-C is for whoever runs the task.
                        raise
            finally:
                with self._changed:
                    self._running.discard(threading.get_ident())
                    self._changed.notify_all()
        return True

    def finish(self) -> list[Result]:
        """Do the rest on all threads. Returns the results in order, or raises the first error."""
        try:
            self._pool.enlist(self._drain, min(self._pool.threads, len(self.waiting)) - 1)
            self._drain()
            while self._running and self._pool.fill_gap():
                pass
        finally:
            self.drop()
        if self._errors:
            stops = [error for error in self._errors.values() if not isinstance(error, Exception)]
            raise stops[0] if stops else self._errors[min(self._errors)]
        return [self._results[index] for index in range(len(self._results))]

    def drop(self) -> None:
        """Give up the tasks that have not started, and wait for those that have."""
        with self._changed:
            self.waiting.clear()
            self._running.discard(threading.get_ident())
            self._changed.wait_for(lambda: not self._running)
        self._pool.forget(self)

    def _drain(self) -> None:
        while self.do_one():
            pass
