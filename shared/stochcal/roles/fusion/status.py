"""What a job has solved so far, and what that means to the other centres of its run."""

import hashlib
import json
from dataclasses import replace

import numpy as np

from stochcal.arrays import Bool
from stochcal.planning.agreement import agree
from stochcal.protocol.agent import Plan
from stochcal.protocol.runs import Agreement, Assignment, Membership, Needs, Offer
from stochcal.roles.fusion.checkpoints import IntervalResult, JobCheckpoints, Totals
from stochcal.roles.fusion.solver import Solver

_REMEDY = (
    "To federate the intervals that were solved alone, run `stochcal job federate ID` at every "
    "site. If the sites' jobs were not paired, submit them with the same --run NAME."
)
_OTHER_LENGTH = 1.25  # ratio of interval lengths that is worth a warning


class IntervalStatus:
    """The intervals of a job: solved with others, solved alone, or still to do."""

    def __init__(self, checkpoints: JobCheckpoints, solver: Solver, membership: Membership | None):
        self._present, self._membership = solver.present, membership
        self.solved, self.alone = np.zeros((2, len(solver.present)), bool)
        for interval in range(len(solver.present)):
            if (entry := checkpoints.entry(interval, solver.unpack)) and entry.chain:
                self.solved[interval], self.alone[interval] = True, entry.alone
        self.resumed: Bool = self.solved.copy()
        self._others_absent = False

    def begin(self, agreement: Agreement | None, trials: bool) -> bool:
        """Settle what is solved from here on. Returns whether the trials are among it."""
        self.own: Bool = ~self.solved
        """The intervals whose results are to be kept."""
        self.wanted: Bool = self.own.copy()
        """Those, and the intervals that are solved only because another centre needs them."""
        self._assignment: Assignment | None = None
        if self._membership is None or agreement is None:
            return trials
        present = self._present
        needs = Needs(self.own[present], self.alone[present], trials)
        self._assignment = assignment = self._membership.begin(agreement, needs)
        self._shared = np.zeros_like(present)
        self._shared[present] = assignment.centres > 1
        self.wanted[present] |= assignment.solve
        self.own |= self.wanted & self.alone & self._shared
        self._others_absent |= bool(assignment.absent)
        return assignment.trials

    def annotate(self, interval: int, entry: IntervalResult) -> IntervalResult:
        """A new result, with who was missing from it."""
        assignment = self._assignment
        if assignment is None or not self._present[interval]:
            return entry
        lost = bool(assignment.absent) or not assignment.session
        alone = entry.unfederated and lost and not self._shared[interval]
        remarks = [
            f"Some intervals were solved without {name}, since {why}."
            for name, why in sorted(assignment.absent.items())
        ]
        remarks += [_REMEDY] * (alone and bool(assignment.absent))
        return replace(entry, alone=alone, remarks=(*entry.remarks, *remarks))

    def note(self, interval: int, entry: IntervalResult | None) -> None:
        """Note that an interval has been stored, or with None that it is no longer."""
        self.solved[interval], self.alone[interval] = bool(entry), bool(entry and entry.alone)
        self.resumed[interval] = False

    def may_be_wanted_again(self, totals: Totals) -> bool:
        """Whether some centre may have solved intervals alone, so that the records are of use."""
        return bool(self._others_absent or self.alone.any() or totals.remarks)


def axes_for(
    membership: Membership, checkpoints: JobCheckpoints, solver: Solver, framed: bool
) -> Agreement:
    """The axes that a federated job is to use: those that it began on, or else the run's.

    A job that met nobody, and is back to be federated, starts afresh if the run's axes differ. One
    that is `framed` has been given all its axes but the frequency range.
    """
    offer, kept = solver.offer, checkpoints.agreement or agree([solver.offer])
    fingerprints = sorted(dataset.fingerprint for dataset in solver.datasets)
    membership.introduce(offer, hashlib.sha256(json.dumps(fingerprints).encode()).hexdigest())
    entries = checkpoints.entries(len(solver.plan.intervals))
    if checkpoints.resuming and not (membership.again and all(entry.alone for entry in entries)):
        return kept
    axes = membership.agree() or kept
    axes = replace(kept, range_hz=axes.range_hz) if framed else axes
    if all(np.array_equal(value, getattr(kept, name)) for name, value in vars(axes).items()):
        return kept
    checkpoints.start_afresh()
    return axes


def grid_warnings(offer: Offer, plan: Plan) -> list[str]:
    """Say so if the run's intervals are not of the length that this site asked for."""
    asked, agreed = (float(np.diff(grid).max()) for grid in (offer.intervals, plan.intervals))
    if max(asked, agreed) <= _OTHER_LENGTH * min(asked, agreed):
        return []
    return [
        f"The intervals last {agreed:.4g} s, not {asked:.4g} s, because all sites share those of "
        "the site with the longest slots, or else the largest --interval-slots. Change it there."
    ]
