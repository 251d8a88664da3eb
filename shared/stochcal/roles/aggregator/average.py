"""One centre's view of the federation's arrays, and the average of one round."""

import threading
from collections.abc import Mapping, Sequence

import numpy as np

from stochcal.arrays import C128
from stochcal.consensus.basis import Basis
from stochcal.consensus.federate import Estimate, adopt
from stochcal.jones.gauge import ambiguities
from stochcal.protocol.aggregator import Contribution, Description
from stochcal.roles.aggregator.screening import Verdict, screened_averages


class CentreView:
    """Converts between a centre's order of stations and directions, and the order by name."""

    def __init__(self, description: Description, stations: Sequence[str] = ()) -> None:
        """`stations` are those of all centres, sorted, if some have more than this one."""
        d, everyone = description, stations or sorted(description.stations)
        self._stations, self._count = np.searchsorted(everyone, d.stations), len(everyone)
        self._directions = np.argsort(d.directions)
        self.basis = Basis(d.basis, d.basis_terms, d.basis_range_hz)
        self.ambiguity = ambiguities(d.gains, [d.polarised[k] for k in self._directions])
        self.weighted = d.averaging == "weighted"

    def estimate(self, contribution: Contribution) -> Estimate:
        """A copy of the contribution, in the order by name."""
        weight = np.asarray(contribution.weight[self._directions], dtype=np.float64)
        return Estimate(
            self.basis, self.by_name(contribution.z), (weight + weight.swapaxes(1, 2)) / 2
        )

    def by_name(self, z: C128) -> C128:
        """Reorder z (direction, term, station, 2, 2) from the centre's order."""
        ordered = np.zeros((*z.shape[:2], self._count, 2, 2), np.complex128)
        ordered[:, :, self._stations] = z[self._directions]
        return ordered

    def as_given(self, z: C128) -> C128:
        """Reorder z (direction, term, station, 2, 2) to the centre's order."""
        return z[np.argsort(self._directions)].take(self._stations, axis=2)


class RoundAverage:
    """The average of a fixed set of estimates.

    The first centre to ask computes it for all, so that no federation's lock is held meanwhile.
    """

    def __init__(self, estimates: Mapping[str, tuple[CentreView, Estimate]]) -> None:
        # An order that owes nothing to the time of arrival.
        order = sorted(estimates, key=lambda name: (estimates[name][0].basis.range_hz, name))
        self._estimates = {name: estimates[name][1] for name in order}
        self._frame = estimates[order[0]][0]
        self._lock = threading.Lock()
        self._verdict: Verdict | None = None
        self.offering = {name for name in order if self._estimates[name].weight.any()}
        """The centres that did not abstain."""

    @property
    def verdict(self) -> Verdict:
        """Each centre's average, and what the users should know of it."""
        with self._lock:
            if self._verdict is None:
                self._verdict, frame = Verdict(), self._frame
                if self.offering and len(self._estimates) > 1:
                    self._verdict = screened_averages(
                        self._estimates, frame.ambiguity, frame.weighted
                    )
            return self._verdict

    def average(self, centre: str) -> tuple[C128, int] | None:
        """Z̄ in the order by name and the number of centres, or None if no other had a say."""
        z = self.verdict.averages.get(centre)
        others = len(self.offering - {centre, *self.verdict.left_out})
        if z is None or not others:
            return None
        own = self._estimates[centre]
        abstains = ~np.asarray(own.weight.any((1, 2)))
        if abstains.any():
            # A zero weight says nothing of the gauge, so there the estimate alone decides it.
            even = Estimate(own.basis, own.z, own.weight + np.eye(own.basis.terms))
            aligned = adopt(even, z, self._frame.ambiguity, weighted=False)
            z = np.where(abstains[:, None, None, None, None], aligned, z)
        return z, others + 1
