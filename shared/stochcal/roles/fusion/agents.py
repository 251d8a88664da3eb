"""The agents of one centre in one job, called all at once."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

from stochcal.arrays import C64
from stochcal.config import Settings
from stochcal.errors import StochcalError
from stochcal.protocol.agent import Agent, Dataset
from stochcal.protocol.aggregator import Federation, OutOfStepError
from stochcal.sky.model import Sky

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Centre:
    """A centre's agents, the MSs that each owns, and its link to an aggregator."""

    name: str
    assignments: Sequence[tuple[Agent, Sequence[str]]]
    federation: Federation | None = None


def fan_out(task: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Run tasks that mostly wait, each on a thread of its own, until all have ended."""
    if len(items) <= 1:
        return list(map(task, items))
    with ThreadPoolExecutor(len(items), "stochcal-call") as executor:
        futures = [executor.submit(task, item) for item in items]
    # A centre that fails puts the others out of step, and its own error is the one to tell.
    for future in sorted(
        futures, key=lambda future: isinstance(future.exception(), OutOfStepError)
    ):
        future.result()
    return [future.result() for future in futures]


class AgentGroup:
    """Calls on a centre's agents."""

    def __init__(self, job: str, centre: Centre) -> None:
        self.job, self.centre = job, centre
        self.datasets: list[Dataset] = []
        self._windows = [0] * len(centre.assignments)  # of each agent

    @classmethod
    def joined(cls, groups: Sequence["AgentGroup"]) -> "AgentGroup":
        """The agents of opened groups as one centre, which is in no federation."""
        assignments = [pair for group in groups for pair in group.centre.assignments]
        whole = cls(groups[0].job, Centre(groups[0].centre.name, assignments))
        whole.datasets = [dataset for group in groups for dataset in group.datasets]
        whole._windows = [count for group in groups for count in group._windows]
        return whole

    @property
    def windows(self) -> int:
        """How many windows the agents have between them."""
        return sum(self._windows)

    def open(self, settings: Settings, sky: Sky | None) -> None:
        """Have every agent open its MSs."""
        found = fan_out(
            lambda pair: pair[0].open(self.job, pair[1], settings, sky), self.centre.assignments
        )
        self.datasets = [dataset for own in found for dataset in own]
        self._windows = [sum(len(dataset.spectra) for dataset in own) for own in found]

    def call(
        self, task: Callable[[Agent, Sequence[C64]], Result], jones: Sequence[C64] = ()
    ) -> list[Result]:
        """Run `task` for every agent, with that agent's part of the windows' gains."""
        calls, start = [], 0
        for (agent, _), count in zip(self.centre.assignments, self._windows, strict=True):
            calls.append((agent, jones[start : start + count]))
            start += count
        return fan_out(lambda pair: task(*pair), calls)

    def abandon(self) -> None:
        """Let go of the job on every agent that still answers, and leave the federation."""

        def close(agent: Agent, _: object) -> None:
            with suppress(StochcalError):
                agent.close(self.job, ())

        if self.centre.federation is not None:
            with suppress(StochcalError):
                self.centre.federation.leave()
        self.call(close)
