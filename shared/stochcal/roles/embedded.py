"""Running every role in this process."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from stochcal.config import Settings
from stochcal.pool import Pool
from stochcal.resources import memory_budget, thread_count
from stochcal.roles.agent import LocalAgent, Opener, open_ms, open_to_look
from stochcal.roles.aggregator import Aggregator
from stochcal.roles.given import check_paths, selected_columns, sky_of
from stochcal.roles.job import Job
from stochcal.roles.shelves import Depot
from stochcal.roles.summary import Progress
from stochcal.roles.team import Centre
from stochcal.sky.model import Sky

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
    on_progress: Callable[[Progress], None] = lambda _: None,
    opener: Opener = open_ms,
) -> Iterator[Job]:
    """A job whose centres have one agent each, all sharing the threads and the budget."""
    names, solutions = check_paths(paths, settings.centres), solutions_path(paths, settings)
    settings, budget = selected_columns(settings), memory_budget(settings)
    with ExitStack() as stack:
        sets = {name: stack.enter_context(opener(name, settings)) for name in names}
        lowest = {n: min(float(w.freq_hz.min()) for w in ms.windows) for n, ms in sets.items()}
        groups = split_by_frequency(lowest, settings.centres)
        members = [f"centre{index:04}" for index in range(len(groups))]
        aggregator = Aggregator({"local": members})
        pool = stack.enter_context(Pool(thread_count(settings)))
        centres, depot = [], Depot(min(2, pool.threads))  # one solves while another reads
        for member, group in zip(members, groups, strict=True):
            given = (member, pool, budget, lambda name, _: sets[name], len(groups), depot)
            agent = LocalAgent(*given, rehearsal=opener is open_to_look)
            federated = len(groups) > 1 and settings.alpha > 0
            link = aggregator.link("local", member) if federated else None
            centres.append(Centre(member, [(agent, group)], link))
        checkpoints = solutions.with_name(f"{solutions.name}.checkpoints")
        yield Job("local", centres, settings, sky, solutions, checkpoints, on_progress=on_progress)
