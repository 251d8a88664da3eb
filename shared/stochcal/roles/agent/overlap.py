"""An agent that can begin an interval while earlier ones wait for other sites."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace as changed

from stochcal.arrays import C64, C128
from stochcal.consensus.basis import Basis
from stochcal.protocol.agent import (
    ConsensusResult,
    InitialFit,
    IntervalSolutions,
    Misfit,
    Moments,
    Plan,
    PrepareResult,
    Step,
    Tally,
)
from stochcal.roles.agent.local import LocalAgent, _Job
from stochcal.util.ranked_lock import RankedLock
from stochcal.util.thread_pool import Pool
from stochcal.visibilities.source import Opener

_MOST_LANES = 8


class _Lane(LocalAgent):
    """Reads nothing ahead when another agent has the same buffers."""

    shares_buffers = False

    def _prefetch(self, state: _Job, interval: int) -> None:
        if not self.shares_buffers:
            super()._prefetch(state, interval)


class OverlappingAgent(_Lane):
    """For one job. As far as its plan asks and the budget allows, lanes take turns at intervals.

    The calls of different lanes may come side by side. The results are the same either way.
    """

    def __init__(self, name: str, pool: Pool, budget_bytes: int, opener: Opener) -> None:
        super().__init__(name, pool, budget_bytes, opener)
        self._lanes: list[_Lane] = [self]
        # One lane at a time reads or writes the MSs: the earliest, which other sites wait for.
        self._data = RankedLock()

    def prepare(
        self, job: str, plan: Plan, basis: Basis, owner: str, replace: bool
    ) -> PrepareResult:
        self._drop_lanes(job)
        result = super().prepare(job, plan, basis, owner, replace)
        footprint = result.footprint
        count = min(plan.overlap, self._budget // footprint.needed_bytes, _MOST_LANES)
        if count < 2 or not footprint.cached:
            return result
        with self._job(job) as state:
            state.buffer_pool.stop_prefetching()
        for _ in range(count - 1):
            # With threads of its own, a lane's short steps do not queue behind another's start.
            self._lanes.append(lane := _Lane(self.name, Pool(self._pool.threads), self._budget))
            self.shares_buffers = lane.shares_buffers = True
            lane._jobs[job] = changed(state, closer=ExitStack())
            lane.prepare(job, plan, basis, owner, replace)
        footprint = changed(footprint, needed_bytes=count * footprint.needed_bytes)
        return changed(result, footprint=footprint, overlap=count)

    def start(self, job: str, interval: int, seeds: Sequence[C64]) -> InitialFit:
        with self._data.hold(interval):
            return LocalAgent.start(self._lane(interval), job, interval, seeds)

    def assess(self, job: str, interval: int, z: C128) -> Misfit:
        return LocalAgent.assess(self._lane(interval), job, interval, z)

    def step(self, job: str, interval: int, step: Step) -> Moments:
        return LocalAgent.step(self._lane(interval), job, interval, step)

    def conclude(self, job: str, interval: int, consensus: ConsensusResult) -> IntervalSolutions:
        return LocalAgent.conclude(self._lane(interval), job, interval, consensus)

    def write(self, job: str, interval: int, jones: Sequence[C64]) -> Tally:
        with self._data.hold(interval):
            return LocalAgent.write(self._lane(interval), job, interval, jones)

    def close(self, job: str, history: Sequence[str]) -> None:
        self._drop_lanes(job)
        super().close(job, history)

    def _lane(self, interval: int) -> LocalAgent:
        return self._lanes[interval % len(self._lanes)]

    def _drop_lanes(self, job: str) -> None:
        others, self._lanes, self.shares_buffers = self._lanes[1:], [self], False
        for lane in others:
            lane.close(job, ())
            lane._pool.close()
