"""Algorithm 1 of the paper, as a centre drives it."""

from collections.abc import Sequence

import numpy as np

from stochcal.arrays import C64
from stochcal.protocol.agent import ConsensusResult
from stochcal.roles.fusion.plain.admm import Admm
from stochcal.roles.fusion.solver import CentreResult


def solve(admm: Admm, seeds: Sequence[C64]) -> CentreResult[list[C64]]:
    """Solve an interval. Y, Z, Z̄ and X start from zero."""
    settings, ones = admm.settings, np.ones(len(admm.rho))
    batches = max(fit.batches for fit in admm.start(seeds))
    admm.set_alpha(settings.alpha, ones)
    for round_ in range(settings.rounds):
        for _ in range(settings.epochs):
            for batch in range(batches):
                admm.step(round_, batch, reweigh=True)
        if admm.exchange_is_due(round_):
            arrived = admm.exchange()
            admm.set_alpha(settings.alpha if admm.centres else 0, ones)
            if arrived:
                admm.step_multiplier()
    return admm.conclude(ConsensusResult(admm.z, admm.z, admm.rho > 0, admm.total_weight()))
