"""What a fusion centre and the aggregator say to each other. Nothing else leaves a site."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from stochcal.arrays import C128, F64
from stochcal.errors import StochcalError


class OutOfStepError(StochcalError):
    """The centres of a run have changed, or one has restarted: begin the interval again."""


@dataclass(frozen=True)
class Description:
    """What a centre solves. The centres of a federation must agree on all but the time range."""

    stations: tuple[str, ...]  # in the order of this centre's arrays; others may differ in order
    directions: tuple[str, ...]  # likewise
    polarised: tuple[bool, ...]  # for each direction; decides its ambiguity
    gains: str  # full, diagonal, scalar, diagonal-phase or scalar-phase
    basis: str  # bernstein or polynomial
    basis_terms: int
    basis_range_hz: tuple[float, float]  # the frequencies over which this centre's basis runs
    range_is_shared: bool  # given by the user, so it must agree; else the aggregator converts
    averaging: str  # weighted or plain
    exchanges: int  # calls of `exchange` in each interval
    intervals: F64  # (interval, 2) start and end of each that this centre has, MJD s

    def rounded(self, z: C128) -> C128:
        """Z or Z̄ in single precision, as gains are stored, which halves it on a slow link.

        Not in a shared range, where a narrow centre's terms are large and cancel.
        """
        return z if self.range_is_shared else z.astype(np.complex64).astype(np.complex128)


@dataclass(frozen=True)
class Contribution:
    """One centre's estimate in one round of one interval."""

    interval_start: float  # MJD s
    round: int  # counts this interval's exchanges from 0
    z: C128  # (direction, term, station, 2, 2) in the centre's own basis and gauge
    weight: F64  # (direction, term, term) Σ ρ BᵀB, positive semi-definite; zero abstains


@dataclass(frozen=True)
class Average:
    """The federated average, in the asking centre's order, basis and gauge."""

    z: C128  # (direction, term, station, 2, 2)
    centres: int  # how many contributed, the asker included
    external: bool = False  # from the operator's outside model, not from the centres


@dataclass(frozen=True)
class Sum:
    """The sum of the centres' values: the same, to the last bit, at each of them."""

    values: F64  # (value,)
    centres: int  # how many it holds, the asker included; the same throughout an interval


class Federation(Protocol):
    """The other centres of a run, as a solver sees them.

    All the centres that have data in an interval make the same calls in it, in the same order, and
    each call waits for them all. Who they are never changes within an interval: if it would,
    the call raises `OutOfStepError`. A solver lets that rise, and the job begins the interval
    again.
    """

    def join(self, description: Description) -> None:
        """Say what this centre solves. Raises `FederationError` if the others disagree."""

    def exchange(self, contribution: Contribution) -> Average | None:
        """Contribute, and wait for the average. None if no other centre has a say in it."""

    def add(self, interval_start: float | None, index: int, values: F64, key: str = "") -> Sum:
        """Add `values` (value,) to those of the other centres, in the order of their names.

        Args:
            interval_start: MJD s; or None for a sum over all the centres of the run.
            index: Counts the calls for this interval and key, from 0.
            values: Finite, and as many at every centre, or else `FederationError` names the centre.
            key: Tells apart several pieces of work on one interval.
        """

    def remarks(self, interval_start: float, averaged: bool) -> list[str]:
        """Warnings about an interval that is over; unless `averaged`, also the reason for that."""

    def reset(self) -> None:
        """Forget the calls made so far, since every unfinished interval begins again."""

    def leave(self) -> None:
        """Say that no more calls will come."""
