"""Runs that wait for each other, as when two sites have different jobs at the head of the queue."""

from collections.abc import Collection, Mapping, Sequence
from itertools import takewhile

from stochcal.roles.aggregator.run import Run


def deadlock(
    runs: Sequence[Run], members: Mapping[str, Collection[str]], since: float
) -> tuple[Run, str] | None:
    """A run and a member that it must go on without, if some runs wait for each other in a circle.

    The run that goes on is the one that is furthest behind, since then the others can still meet.
    A job is waiting only if it has asked for its run `since` that time.
    """
    waiting = [run for run in runs if run.jobs and run.session is None]
    solving = {centre for run in runs if run.session for centre in run.jobs}
    blockers = {
        run: {
            other: centre
            for centre in run.awaited(members[run.federation])
            if centre not in run.jobs and centre not in solving
            for other in waiting
            if centre in other.jobs and other.asked[centre] >= since
        }
        for run in waiting
    }

    def leads_to(start: Run, goal: Run) -> bool:
        seen, todo = {start}, [start]
        while todo:
            new = blockers[todo.pop()].keys() - seen
            seen |= new
            todo += new
        return goal in seen

    for run in sorted(waiting, key=_behind, reverse=True):
        for other, centre in blockers[run].items():
            if leads_to(other, run):
                return run, centre
    return None


def _behind(run: Run) -> tuple[bool, int, int, float]:
    """Greater for a run that has begun, has more jobs queued after it, or has skipped fewer."""
    positions = [enrolment.place for enrolment in run.jobs.values()]
    skipped = [len([*takewhile(lambda m: not m.partners, p.earlier[::-1])]) for p in positions]
    begun = any(position.job.partners for position in positions)
    return begun, max(len(p.later) for p in positions), -min(skipped), -run.created
