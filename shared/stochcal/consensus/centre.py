"""The variables that a fusion centre keeps during one interval, and their updates."""

import numpy as np

from stochcal.arrays import C128, F64, Bool
from stochcal.consensus.basis import combine, invert


class Consensus:
    """Z, the federated average Z̄ and its multiplier X, each (direction, term, station, 2, 2)."""

    def __init__(self, z: C128, pull: F64) -> None:
        """`pull` (direction, term, term) is α times the metric of the penalty on Z − Z̄."""
        self.z = z
        self.pull = pull
        self.average = np.zeros_like(z)
        self.multiplier = np.zeros_like(z)

    def update(self, moment: C128, normal: F64) -> None:
        """The Z step, from the agents' sums Σ Bᵀ(Y + ρJ) and Σ ρ BᵀB."""
        known = solved_stations(self.average)
        # A station that the average lacks is drawn to where it is, rather than to zero.
        target = np.where(known | ~known.any(2, keepdims=True), self.average, self.z)
        source = moment + combine(self.pull, target) - self.multiplier
        self.z = combine(invert(normal + self.pull), source)

    def step_multiplier(self) -> None:
        """X += α (Z − Z̄), after a new Z̄."""
        self.multiplier += combine(self.pull, self.z - self.average) * solved_stations(self.average)


def solved_stations(z: C128) -> Bool:
    """Where Z is not all zero, shaped (direction, 1, station, 1, 1)."""
    return np.asarray(z.any((1, 3, 4), keepdims=True))


def rms(difference: C128, normal: F64) -> F64:
    """The rms of B·`difference` over the bands that `normal` sums, for each direction."""
    power = (difference.conj() * combine(normal, difference)).real.sum((1, 2, 3, 4))
    return np.asarray(np.sqrt(np.maximum(power, 0) / difference[0, 0].size))
