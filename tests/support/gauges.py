"""Random changes of gauge."""

import numpy as np

from stochcal.jones import gauge
from support.twins.kernel import normal

GROUPS = np.array([gauge.Ambiguity.UNITARY, gauge.Ambiguity.TWO_PHASES, gauge.Ambiguity.PHASE])


def in_groups(rng, *shape):
    """Random members of each of GROUPS, (*shape, 3, 2, 2)."""
    phases = np.exp(2j * np.pi * rng.random((*shape, 2, 2, 1)))
    unitary = np.linalg.qr(normal(rng, *shape, 2, 2))[0]
    members = [unitary, phases[..., 0, :, :] * np.eye(2), phases[..., 1, :1, :] * np.eye(2)]
    return np.stack(members, axis=-3)
