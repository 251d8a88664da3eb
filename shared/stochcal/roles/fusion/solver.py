"""What a job asks of a method of solving, and what the methods have in common."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Generic, TypeAlias, TypeVar

import numpy as np

from stochcal.arrays import Bool
from stochcal.config import Settings
from stochcal.errors import MeasurementSetError, SettingsError
from stochcal.planning.agreement import adopt, occupied, offer_of
from stochcal.planning.grid import chunk_parents
from stochcal.planning.plan import basis_of, make_plan
from stochcal.planning.schemes import averaging_of, exchanges_of
from stochcal.planning.shared_axes import SharedAxes
from stochcal.planning.warnings import empty_warnings
from stochcal.protocol.agent import Agent, PrepareResult
from stochcal.protocol.aggregator import Description
from stochcal.protocol.runs import Agreement
from stochcal.roles.fusion.agents import AgentGroup, fan_out
from stochcal.roles.fusion.checkpoints import TRACE, Arrays, IntervalResult
from stochcal.roles.fusion.export import header_of
from stochcal.sky.model import Sky
from stochcal.solutions.h5parm.bands import misread_warnings
from stochcal.solutions.inputs import Header
from stochcal.terms.term import Chain

Gains = TypeVar("Gains")
Check: TypeAlias = Callable[[], None]
"""Raises if the job is to stop."""
Keep: TypeAlias = Callable[[int, IntervalResult | None], Chain]
"""Takes an interval and its result, or None if it was not wanted. Gives the chain that stands."""


@dataclass(frozen=True)
class Inputs:
    """Groups of agents that have opened their MSs, and the sky.

    With a `frame` or an `agreement`, they are one centre's part of a larger run.
    """

    groups: Sequence[AgentGroup]
    sky: Sky | None
    frame: SharedAxes | None = None
    agreement: Agreement | None = None

    @property
    def is_alone(self) -> bool:
        """Whether this is one centre, in no federation."""
        return not any(group.centre.federation for group in self.groups)


@dataclass
class CentreResult(Generic[Gains]):
    """What one centre made of an interval."""

    gains: Gains
    trace: list[list[float]] = field(default_factory=list)  # rows of `TRACE`
    tally: Counter[str] = field(default_factory=Counter)
    rough: set[tuple[str, int]] = field(default_factory=set)  # the level and the direction
    unfederated: bool = False
    remarks: Sequence[str] = ()


class Solver(ABC):
    """A method of solving a job's intervals, whose centres take every step together."""

    layout: Chain  # the terms over all the job's channels, without values
    file_format: int  # of the H5parm
    gains_text: str  # what is solved, in words

    def __init__(self, inputs: Inputs, settings: Settings, chain: str = "") -> None:
        """`chain` identifies the terms to other sites, and is empty for a plain solve."""
        self.inputs, self.groups, self.settings = inputs, inputs.groups, settings
        self.datasets = [dataset for group in self.groups for dataset in group.datasets]
        self.plan = make_plan(settings, inputs.sky, self.datasets)
        if inputs.frame is not None:
            self.plan = inputs.frame.widen(self.plan, self.datasets)
        self.offer = offer_of(self.plan, self.datasets, settings, chain)
        if inputs.agreement is not None and inputs.frame is None:
            self.plan = adopt(self.plan, self.offer, inputs.agreement)
        self.range_hz = (inputs.agreement or self.offer).range_hz
        """The lowest and highest frequency of all the centres, here and at other sites."""
        # Weighted averages convert between bases exactly, and a narrow one is better conditioned.
        spans = [self if averaging_of(settings) == "plain" else group for group in self.groups]
        self.bases = [basis_of(settings, span.datasets) for span in spans]
        """Of each group. Agents and aggregators ask for one, whatever the method."""
        times = [[dataset.slot_times for dataset in group.datasets] for group in self.groups]
        self._present = [occupied(self.plan.intervals, own) for own in times]
        self.present: Bool = np.any(self._present, axis=0)
        """(interval,) whether any of the groups has a slot in it."""

    @abstractmethod
    def solve(self, wanted: Bool, keep: Keep, check: Check, suspend: Callable[[], None]) -> None:
        """Solve the `wanted` (interval,) in order, for `keep`. Changes nothing in the MSs.

        `suspend` ends the waits of any intervals that are under way, if they are abandoned.
        """

    @abstractmethod
    def write(self, interval: int, chain: Chain) -> list[Mapping[str, float]]:
        """Write an interval's output under a chain. Gives counts of what it holds."""

    @abstractmethod
    def pack(self, chain: Chain) -> Arrays:
        """An interval's chain as a checkpoint holds it."""

    @abstractmethod
    def unpack(self, interval: int, arrays: Arrays) -> Chain:
        """The inverse of `pack`; no term if the interval has to be solved again."""

    @abstractmethod
    def describe_grid(self) -> list[str]:
        """Lines on what is solved in an interval."""

    @cached_property
    def header(self) -> Header:
        """Of the solution file."""
        return header_of(self.plan, self.datasets)

    def warnings(self, readiness: Sequence[PrepareResult]) -> list[str]:
        """Doubts about the plan, such as what other tools would get wrong from the file."""
        return misread_warnings(self.header, self.layout)

    def span(self, interval: int) -> tuple[float, float]:
        """An interval's start and end, MJD s."""
        return float(self.plan.intervals[interval, 0]), float(self.plan.intervals[interval, 1])

    def prepare(self, owner: str, replace: bool) -> list[PrepareResult]:
        """Have every agent check the plan. Refuses a job with nothing to solve."""

        def prepare(index: int) -> list[PrepareResult]:
            group, basis = self.groups[index], self.bases[index]
            return group.call(lambda a, _: a.prepare(group.job, self.plan, basis, owner, replace))

        answers = [answer for own in fan_out(prepare, range(len(self.groups))) for answer in own]
        empty = sum(len(answer.empty) for answer in answers)
        if empty == sum(group.windows for group in self.groups) and self.inputs.frame is None:
            raise MeasurementSetError(f"Nothing to solve. {' '.join(empty_warnings(answers))}")
        return answers

    def join(self) -> None:
        """Announce each centre to its aggregator."""
        plan, settings = self.plan, self.settings
        names = [
            direction.name
            if direction.chunks == 1
            else f"{direction.name} (chunk {chunk + 1} of {direction.chunks})"
            for direction in plan.directions
            for chunk in range(direction.chunks)
        ]
        plain = averaging_of(settings) == "plain"
        for group, basis, present in zip(self.groups, self.bases, self._present, strict=True):
            if group.centre.federation is None:
                continue
            if plain and settings.basis_range is None and len(self.groups) == 1:
                raise SettingsError(
                    "Plain averaging needs one basis at every site; give each the same "
                    "--basis-range, such as 115MHz:185MHz."
                )
            description = Description(
                stations=plan.stations,
                directions=tuple(names),
                polarised=tuple(plan.polarised[k] for k in chunk_parents(plan.directions)),
                gains=plan.gains,
                basis=basis.kind,
                basis_terms=basis.terms,
                basis_range_hz=basis.range_hz,
                range_is_shared=plain or settings.basis_range is not None,
                averaging=averaging_of(settings),
                exchanges=exchanges_of(settings),
                intervals=plan.intervals[present],
            )
            group.centre.federation.join(description)

    def each_agent(self, task: Callable[[Agent], object]) -> list[object]:
        """Run `task` for every agent of every group."""
        results = fan_out(lambda group: group.call(lambda agent, _: task(agent)), self.groups)
        return [result for own in results for result in own]

    def _solve_centres(
        self, interval: int, solve: Callable[[int], CentreResult[Gains]]
    ) -> tuple[dict[int, Gains], IntervalResult]:
        """The gains of each group that has data in an interval, and a result without a chain."""

        def solve_or_leave(index: int) -> tuple[int, CentreResult[Gains]]:
            try:
                return index, solve(index)
            except BaseException:
                if (federation := self.groups[index].centre.federation) and len(self.groups) > 1:
                    federation.leave()  # or the other centres of this job would wait for ever
                raise

        present = [index for index, own in enumerate(self._present) if own[interval]]
        parts, parents = dict(fan_out(solve_or_leave, present)), chunk_parents(self.plan.directions)
        trace, rough, remarks, tally = [], set(), list[str](), Counter[str]()
        for index, part in parts.items():
            tally.update(part.tally)
            trace += [[index, interval, *row] for row in part.trace]
            rough |= {(level, self.plan.directions[parents[k]].name) for level, k in part.rough}
            remarks += part.remarks
            if federation := self.groups[index].centre.federation:
                remarks += federation.remarks(self.span(interval)[0], not part.unfederated)
        return {index: part.gains for index, part in parts.items()}, IntervalResult(
            np.array(trace, float).reshape(-1, 2 + len(TRACE)),
            tally,
            sorted(rough),
            any(part.unfederated for part in parts.values()),
            remarks=tuple(dict.fromkeys(remarks)),
        )
