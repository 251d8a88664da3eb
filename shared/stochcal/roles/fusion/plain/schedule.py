"""The order in which intervals are solved: one by one, or the next ones while one waits."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, Self, TypeVar

from stochcal.arrays import C64, Bool
from stochcal.protocol.aggregator import OutOfStepError

Result = TypeVar("Result")

LAG = 3
"""A federated interval starts from the gains of so many intervals before, so that as many can be
under way at once. That hides waits for the aggregator of up to twice the time spent on solving."""


class Schedule(Generic[Result]):
    """Gives the results of the `wanted` intervals. Ask for each interval in turn, from the first.

    An interval's seed is taken when the one `lag` before it has been dealt with, or for the
    earliest the first. So it does not depend on the `overlap`, nor on how long anything takes.

    Args:
        solve: Takes an interval, its seed, and a function that raises if the work is to stop.
        suspend: Ends the waits of the intervals that are under way, when they are abandoned.
    """

    def __init__(
        self,
        wanted: Bool,
        lag: int,
        overlap: int,
        seed_for: Callable[[int], C64],
        solve: Callable[[int, C64, Callable[[], None]], Result],
        check: Callable[[], None],
        suspend: Callable[[], None],
    ) -> None:
        self._wanted, self._lag, self._overlap = wanted, lag, overlap
        self._seed_for, self._solve, self._check, self._suspend = seed_for, solve, check, suspend
        self._seeds: dict[int, C64] = {}
        self._under_way: dict[int, Future[Result]] = {}
        self._executor = ThreadPoolExecutor(overlap, "stochcal-interval")
        self._abandoned = threading.Event()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if error:
            self._abandoned.set()
            self._suspend()
        self._executor.shutdown()

    def take(self, interval: int) -> tuple[Result, C64] | None:
        """An interval's result and the seed that it began from; None if it is not wanted."""
        self._check()
        for ahead in range(
            interval, min(interval + (self._lag if interval else 1), len(self._wanted))
        ):
            if self._wanted[ahead] and ahead not in self._seeds:
                self._seeds[ahead] = self._seed_for(ahead)
        for ahead, seed in self._seeds.items():
            if (
                self._overlap > 1
                and ahead < interval + self._overlap
                and ahead not in self._under_way
            ):
                self._under_way[ahead] = self._executor.submit(
                    self._solve, ahead, seed, self._goes_on
                )
        if interval not in self._seeds:
            return None
        seed, future = self._seeds.pop(interval), self._under_way.pop(interval, None)
        return future.result() if future else self._solve(interval, seed, self._check), seed

    def _goes_on(self) -> None:
        self._check()
        if self._abandoned.is_set():
            raise OutOfStepError("An earlier interval has to be begun again.")
