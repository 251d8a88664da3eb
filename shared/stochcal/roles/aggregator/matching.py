"""Whether two centres' jobs belong to one run.

Jobs that have met belong together for good. Two that have not are paired if they have the same
subject and the same position in the queue: since the last jobs of these two centres that met, each
centre has had equally many others of that subject. A job keeps its position when it fails, is
cancelled or goes on alone. A name, or an id that both sites gave, decides without the queue.
"""

from collections.abc import Sequence
from enum import Enum
from math import cos, radians, sin

import numpy as np

from stochcal.protocol.runs import Enrolment, JobMark, QueuePosition, Subject
from stochcal.roles.aggregator.validation import grid_difference

_SAME_FIELD = cos(radians(0.1))  # of the angle between phase centres; no primary beam is narrower


class Relation(Enum):
    """Of another centre's present job to ours."""

    SAME = "same"
    OTHER = "other"  # the job that belongs with ours may yet come
    AHEAD = "ahead"  # that job has been and gone


def relation(centre: str, ours: QueuePosition, other: str, theirs: QueuePosition) -> Relation:
    """How the job of centre `other` stands to that of `centre`."""
    a, b = ours.job, theirs.job
    if a.run != b.run:
        return Relation.OTHER
    if _met(centre, a, other, b):
        return Relation.SAME
    # A name may be given again to a job that failed, but one that is done has used it up.
    if any(_met(centre, a, other, job) for job in theirs.earlier if job.done or not a.run):
        return Relation.AHEAD
    if any(_met(centre, job, other, b) for job in ours.earlier if job.done or not a.run):
        return Relation.OTHER
    if a.run:
        return Relation.SAME
    if other in a.partners or centre in b.partners or not alike(a.subject, b.subject):
        return Relation.OTHER
    if (a.id, a.recipe) == (b.id, b.recipe):
        return Relation.SAME
    before_a, before_b = (
        _preceding(centre, ours, other, theirs),
        _preceding(other, theirs, centre, ours),
    )
    if any(_fits_better(a, b, job) for job in before_b):
        return Relation.AHEAD
    if any(_fits_better(a, b, job) for job in theirs.later):
        return Relation.OTHER
    if any(_fits_better(b, a, job) for job in (*before_a, *ours.later)):
        return Relation.OTHER
    if a.recipe == b.recipe:
        before_a, before_b = ([m for m in s if m.recipe == a.recipe] for s in (before_a, before_b))
    # A job that the present one merely repeats may count or not, since both would send the same.
    if sum(not job.repeated for job in before_b) > len(before_a):
        return Relation.AHEAD
    if sum(not job.repeated for job in before_a) > len(before_b):
        return Relation.OTHER
    return Relation.SAME


def alike(a: Subject | None, b: Subject | None) -> bool:
    """Whether two jobs solve the same directions of one field, at times that overlap."""
    if a is None or b is None or a.directions != b.directions:
        return False
    (ra, dec), (other_ra, other_dec) = a.phase_centre, b.phase_centre
    near = sin(dec) * sin(other_dec) + cos(dec) * cos(other_dec) * cos(ra - other_ra)
    return near > _SAME_FIELD and a.span[0] < b.span[1] and b.span[0] < a.span[1]


def clash(a: Enrolment, b: Enrolment) -> str | None:
    """Why two jobs of one run cannot work together on the axes that each has kept."""
    ours, theirs = a.agreement, b.agreement
    if ours is None or theirs is None:
        return None
    equal = np.array_equal(ours.intervals, theirs.intervals)
    if not equal and grid_difference(ours.intervals, theirs.intervals):
        return "it began on other intervals"
    if ours.polarised != theirs.polarised:
        return "it began with other directions taken for polarised"
    if a.offer.chain and (ours.stations, ours.range_hz) != (theirs.stations, theirs.range_hz):
        return "it began with other stations or another frequency range"
    return None


def _met(centre: str, ours: JobMark, other: str, theirs: JobMark) -> bool:
    """Either may have been killed before it could note the other."""
    return ours.partners.get(other) == theirs.key or theirs.partners.get(centre) == ours.key


def _preceding(
    centre: str, ours: QueuePosition, other: str, theirs: QueuePosition
) -> Sequence[JobMark]:
    """Our earlier jobs on the present subject, since the last that met one of the other centre."""
    known = {job.partners.get(centre) for job in theirs.earlier}
    found: list[JobMark] = []
    for job in reversed(ours.earlier):
        if other in job.partners or job.key in known:
            break
        if not job.run and alike(job.subject, ours.job.subject):
            found.append(job)
    return found


def _fits_better(ours: JobMark, theirs: JobMark, rival: JobMark) -> bool:
    """Whether another of their jobs has our id, or our options where `theirs` has not."""
    if rival.run or (rival.subject and not alike(rival.subject, ours.subject)):
        return False
    return rival.recipe == ours.recipe and (rival.id == ours.id or theirs.recipe != ours.recipe)
