"""What the results of intervals tell the user: progress, and the warnings of the summary."""

import numpy as np

from stochcal.protocol.summary import Progress, alarms, rough_warning, unfederated_warning
from stochcal.roles.fusion.checkpoints import IntervalResult, Totals


def progress_of(done: int, total: int, entry: IntervalResult) -> Progress:
    """The progress once an interval is stored."""
    last = entry.trace[-1, -4:-1].tolist() if len(entry.trace) else [np.nan] * 3
    visibilities = int(entry.tally.get("visibilities", 0))
    return Progress(done, total, visibilities, last[0], last[1], last[2], entry.unfederated)


def warnings_of(totals: Totals) -> list[str]:
    """The warnings about all of a job's intervals."""
    count, unfederated = len(totals.traces), tuple(totals.unfederated)
    warnings = alarms(totals.tally) + [
        rough_warning(level, sorted(totals.rough_directions[level]), intervals, count)
        for level, intervals in sorted(totals.rough_intervals.items())
    ]
    return warnings + [unfederated_warning(unfederated)] * bool(unfederated) + [*totals.remarks]
