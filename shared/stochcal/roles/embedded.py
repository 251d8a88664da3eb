"""Running every role in this process."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from stochcal.config import Settings
from stochcal.pool import Pool
from stochcal.resources import memory_budget, thread_count
from stochcal.roles.given import check_paths, selected_columns, sky_of
from stochcal.roles.stock import Stock, stocked
from stochcal.roles.store import Opener, Store, open_ms
from stochcal.sky.model import Sky

if TYPE_CHECKING:
    from stochcal.roles.federation import Federation
    from stochcal.roles.job import Job
    from stochcal.roles.summary import Progress
    from stochcal.roles.team import Centre

__all__ = ["check_paths", "embedded_job", "sky_of", "solutions_path", "split_by_frequency"]


def solutions_path(paths: Sequence[Path], settings: Settings) -> Path:
    """Where a run's solutions go."""
    first = paths[0].resolve()
    return settings.solutions or first.with_name(f"{first.stem}.solutions.h5")


def split_by_frequency(freq_hz: dict[str, float], centres: int) -> list[list[str]]:
    """Share MSs, given with their lowest frequencies, among centres in frequency order."""
    ordered = sorted(freq_hz, key=lambda path: (freq_hz[path], path))
    return [[ordered[i] for i in part] for part in np.array_split(np.arange(len(ordered)), centres)]


@contextmanager
def embedded_job(
    paths: Sequence[Path],
    settings: Settings,
    sky: Sky | None,
    on_progress: Callable[["Progress"], None] = lambda _: None,
    opener: Opener = open_ms,
    *,
    rehearsal: bool = False,
) -> Iterator["Job"]:
    """A job whose centres have one agent each, all sharing the threads and the budget.

    For a `rehearsal`, no memory is got ready.
    """
    names, solutions = check_paths(paths, settings.centres), solutions_path(paths, settings)
    settings, budget = selected_columns(settings), memory_budget(settings)
    with ExitStack() as stack:
        sets = {name: stack.enter_context(opener(name, settings)) for name in names}
        pool, stock = stack.enter_context(Pool(thread_count(settings))), Stock()
        if not rehearsal:
            directions = len(sky.directions if sky else ()) + len(settings.model_column)
            stock = stack.enter_context(
                stocked([*sets.values()], directions, settings, budget, pool)
            )
        # The roles are imported only now, while the other threads have the stock to see to.
        from stochcal.roles.job import Job

        centres = _centres(sets, settings, budget, pool, stock)
        checkpoints = solutions.with_name(f"{solutions.name}.checkpoints")
        yield Job("local", centres, settings, sky, solutions, checkpoints, on_progress=on_progress)


def _centres(
    sets: dict[str, Store], settings: Settings, budget: int, pool: Pool, stock: Stock
) -> list["Centre"]:
    from stochcal.roles.agent import LocalAgent
    from stochcal.roles.shelves import Depot
    from stochcal.roles.team import Centre

    lowest = {n: min(float(w.freq_hz.min()) for w in ms.windows) for n, ms in sets.items()}
    groups = split_by_frequency(lowest, settings.centres)
    members = [f"centre{index:04}" for index in range(len(groups))]
    links = _links(members) if len(groups) > 1 and settings.alpha > 0 else {}
    centres, depot = [], Depot(min(2, pool.threads), stock)  # one solves while another reads
    for member, group in zip(members, groups, strict=True):
        agent = LocalAgent(member, pool, budget, lambda name, _: sets[name], len(groups), depot)
        centres.append(Centre(member, [(agent, group)], links.get(member)))
    return centres


def _links(members: list[str]) -> dict[str, "Federation"]:
    """Each centre's link to an aggregator in this process."""
    from stochcal.roles.aggregator import Aggregator

    aggregator = Aggregator({"local": members})
    return {member: aggregator.link("local", member) for member in members}
