"""The variables that a fusion centre keeps during one interval, and their updates."""

import numpy as np

from stochcal.arrays import C128, F64, Bool
from stochcal.config.tuning import CONSENSUS
from stochcal.consensus.basis import combine, invert
from stochcal.util.complex_arrays import inner


class Consensus:
    """Z, the federated average Z̄ and its multiplier X, each (direction, term, station, 2, 2)."""

    def __init__(self, z: C128, alpha_metric: F64) -> None:
        """`alpha_metric` (direction, term, term) weights the penalty on Z − Z̄."""
        self.z = z
        self.alpha_metric = alpha_metric
        self.average = np.zeros_like(z)
        self.multiplier = np.zeros_like(z)

    def update(self, moment: C128, normal: F64) -> None:
        """The Z step, from the agents' sums Σ Bᵀ(Y + ρJ) and Σ ρ BᵀB."""
        if not (self.alpha_metric.any() or self.multiplier.any()):
            self.z = combine(invert(normal), moment)
            return
        known = solved_stations(self.average)
        # A station that the average lacks is drawn to where it is, rather than to zero.
        target = np.where(known | ~known.any(2, keepdims=True), self.average, self.z)
        source = moment + combine(self.alpha_metric, target) - self.multiplier
        self.z = combine(invert(normal + self.alpha_metric), source)

    def step_multiplier(self) -> None:
        """X += α (Z − Z̄), after a new Z̄."""
        self.multiplier += combine(self.alpha_metric, self.z - self.average) * solved_stations(
            self.average
        )


def per_direction(mask: Bool) -> Bool:
    """A (direction,) mask shaped to select in Z."""
    return mask[:, None, None, None, None]


def regularise_to_flat(z: C128, weight: F64, unity: F64) -> C128:
    """Z made flat in frequency where its `weight` (direction, term, term) says little of it.

    A plain mean would believe those parts. `unity` (term,) is the Z of the constant 1.
    """
    total = np.maximum(unity @ weight @ unity, 1e-300)[:, None, None]
    flat = combine(np.outer(unity, unity) @ weight / total, z)
    ridge = CONSENSUS.flat_ridge * total * np.eye(len(unity))
    return combine(invert(weight + ridge), combine(weight, z) + combine(ridge, flat))


def solved_stations(z: C128) -> Bool:
    """Where Z is not all zero, shaped (direction, 1, station, 1, 1)."""
    return np.asarray(z.any((1, 3, 4), keepdims=True))


def rms(difference: C128, normal: F64) -> F64:
    """The rms of B·`difference` over the bands that `normal` sums, for each direction."""
    power = inner(difference, combine(normal, difference), 1)
    return np.asarray(np.sqrt(np.maximum(power, 0) / difference[0, 0].size))
