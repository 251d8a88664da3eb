"""The centres of a job at work: solving an interval together, and writing its output."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from stochcal.arrays import C64, F64, Bool
from stochcal.config import Settings
from stochcal.errors import MeasurementSetError, SettingsError
from stochcal.jones.gauge import continuous
from stochcal.roles.admm import TRACE, Admm, Outcome
from stochcal.roles.federation import Description
from stochcal.roles.frame import Frame
from stochcal.roles.fusion import exchanges_of, solve_interval
from stochcal.roles.ledger import Entry
from stochcal.roles.plan import (
    ambiguity_of,
    averaging_of,
    bands_of,
    basis_of,
    chunk_parents,
    make_plan,
)
from stochcal.roles.protocol import Agent, Readiness
from stochcal.roles.team import Team, together
from stochcal.sky.model import Sky


class Run:
    """Teams that have opened their MSs, under one plan. They move through intervals in step.

    Gains are (band, direction, station, 2, 2), with the bands of every window of every team.
    """

    def __init__(
        self, teams: Sequence[Team], settings: Settings, sky: Sky | None, frame: Frame | None = None
    ) -> None:
        """With a `frame`, this is one centre's part of a larger run."""
        self.teams, self.settings, self._is_part = teams, settings, frame is not None
        self.datasets = [dataset for team in teams for dataset in team.datasets]
        self.plan = make_plan(settings, sky, self.datasets)
        if frame is not None:
            self.plan = frame.widen(self.plan, self.datasets)
        self.bands = bands_of(self.datasets, settings)
        self.freq_hz: F64 = np.concatenate([one.freq_hz for one in self.bands])
        # Weighted averages convert between bases exactly, and a narrow one is better conditioned.
        shared = averaging_of(settings) == "plain"
        self._bases = [basis_of(settings, self.datasets if shared else t.datasets) for t in teams]
        self._present = [self._intervals_of(team) for team in teams]
        self._parents = chunk_parents(self.plan.directions)
        shape = (len(self.freq_hz), len(self._parents), len(self.plan.stations), 2, 2)
        self.last_good: C64 = np.full(shape, np.nan, np.complex64)

    def prepare(self, owner: str, replace: bool) -> list[Readiness]:
        """Have every agent check the plan. Refuses a job with nothing to solve."""

        def prepare(index: int) -> list[Readiness]:
            team, basis = self.teams[index], self._bases[index]
            return team.call(lambda a, _: a.prepare(team.job, self.plan, basis, owner, replace))

        answers = [one for own in together(prepare, range(len(self.teams))) for one in own]
        empty = [reason for one in answers for reason in one.empty]
        if len(empty) == len(self.bands) and not self._is_part:
            raise MeasurementSetError(f"Nothing to solve. {' '.join(empty[:4])}")
        return answers

    def join(self) -> None:
        """Announce each centre to its aggregator."""
        plan, settings = self.plan, self.settings
        names = [
            one.name if one.chunks == 1 else f"{one.name} (chunk {chunk + 1} of {one.chunks})"
            for one in plan.directions
            for chunk in range(one.chunks)
        ]
        plain = averaging_of(settings) == "plain"
        for team, basis, present in zip(self.teams, self._bases, self._present, strict=True):
            if team.centre.federation is None:
                continue
            if plain and settings.basis_range is None and len(self.teams) == 1:
                raise SettingsError(
                    "Plain averaging needs one basis at every site; give each the same "
                    "--basis-range, such as 115MHz:185MHz."
                )
            description = Description(
                stations=plan.stations,
                directions=tuple(names),
                polarised=tuple(plan.polarised[k] for k in self._parents),
                gains=plan.gains,
                basis=basis.kind,
                basis_terms=basis.terms,
                basis_range_hz=basis.range_hz,
                range_is_shared=plain or settings.basis_range is not None,
                averaging=averaging_of(settings),
                exchanges=exchanges_of(settings),
                intervals=plan.intervals[present],
            )
            team.centre.federation.join(description)

    def each_agent(self, task: Callable[[Agent], object]) -> list[object]:
        """Run `task` for every agent of every team."""
        results = together(lambda team: team.call(lambda agent, _: task(agent)), self.teams)
        return [one for own in results for one in own]

    def solve(self, interval: int, seed: C64, check: Callable[[], None]) -> Entry:
        """Solve an interval, fix its gauge and write its output."""
        seeds = self._by_team(seed)
        outcomes = together(partial(self._solve, interval, seeds, check), range(len(self.teams)))
        jones = np.concatenate([own for outcome in outcomes for own in outcome.jones])
        order = np.argsort(self.freq_hz, kind="stable")
        previous = np.where(np.isfinite(self.last_good), self.last_good, seed)[order]
        pair = (jones[order].astype(complex), previous.astype(complex))
        jones[order] = continuous(*pair, ambiguity_of(self.plan))
        check()
        tally = self.write(interval, jones)
        trace, rough = [], set()
        for index, outcome in enumerate(outcomes):
            tally.update(outcome.tally)
            trace += [[index, interval, *row] for row in outcome.trace]
            rough |= {
                (level, self.plan.directions[self._parents[k]].name) for level, k in outcome.rough
            }
        rows = np.array(trace, float).reshape(-1, 2 + len(TRACE))
        return Entry(jones, rows, tally, sorted(rough), any(one.unfederated for one in outcomes))

    def write(self, interval: int, jones: C64) -> Counter[str]:
        """Write an interval's output under these gains."""
        tally: Counter[str] = Counter()

        def write(pair: tuple[Team, list[C64]]) -> list[Counter[str]]:
            team, own = pair
            return team.call(
                lambda agent, part: Counter(agent.write(team.job, interval, part)), own
            )

        if not self.settings.solutions_only:
            for parts in together(write, list(zip(self.teams, self._by_team(jones), strict=True))):
                for part in parts:
                    tally.update(part)
        return tally

    def remember(self, jones: C64) -> None:
        """Let an interval's good gains seed the next."""
        self.last_good = np.where(np.isfinite(jones), jones, self.last_good)

    def _solve(
        self, interval: int, seeds: list[list[C64]], check: Callable[[], None], index: int
    ) -> Outcome:
        team, federation = self.teams[index], self.teams[index].centre.federation
        if not self._present[index][interval]:
            return Outcome([np.full_like(seed, np.nan) for seed in seeds[index]])
        common = (self.plan, self._bases[index], self.settings, interval, check)
        try:
            return solve_interval(Admm(team, federation, *common), seeds[index])
        except BaseException:
            if federation is not None and len(self.teams) > 1:
                federation.leave()  # or the other centres of this job would wait for ever
            raise

    def _by_team(self, jones: C64) -> list[list[C64]]:
        windows = iter(np.split(jones, np.cumsum([len(one.freq_hz) for one in self.bands])[:-1]))
        return [[next(windows) for _ in range(team.windows)] for team in self.teams]

    def _intervals_of(self, team: Team) -> Bool:
        """Whether a team has a slot in each interval."""
        times = np.sort(np.concatenate([dataset.slot_times for dataset in team.datasets]))
        return np.asarray(np.diff(np.searchsorted(times, self.plan.intervals))[:, 0] > 0)
