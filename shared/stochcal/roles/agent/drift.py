"""Measuring how far the gains move within an interval or a band, which a plain solve cannot follow.

The solutions fit their whole cell, so their gradient vanishes on it. On the cell's last slot, or on
its first channel, it vanishes only if the gains are the same there.
"""

import numpy as np

from stochcal.arrays import C128, F64, Int
from stochcal.jones.layout import Batch
from stochcal.jones.noise import robust_moments
from stochcal.jones.problem import Problem
from stochcal.roles.agent.band_solver import BandSolver

_SLOTS = 8  # between measurements in short intervals, for which each is 2% of the work


def measure(solver: BandSolver, jones: C128) -> dict[str, float]:
    """Counts for the summary, from one band of the mini-batch that was solved last.

    They are the power, in cost units, of the change that a further scalar gain for each station and
    direction would make to the model; that power if the data held only noise; and the excess as a
    share of the model's power. There are none for an interval that is not in the sample.
    """
    loader, whole = solver.loader, solver.problem
    if not loader.spans_multiple_of(_SLOTS):
        return {}
    batch, edges = next(loader.read(loader.batches - 1))
    band = int(np.count_nonzero(np.diff(edges))) // 2
    first, last, own = edges[band], edges[band + 1], np.nan_to_num(jones[band : band + 1])
    parts = [(Batch(*(array[-1:] for array in batch)), last)] * (len(loader.slots) > 1)
    parts += [(batch, first + 1)] * int(last - first > 1)
    samples = max(len(batch.data), int(last - first))
    problem = Problem(1, whole.layout, whole.summands, whole.kind, whole.pool, samples)
    found = [
        _powers(problem, part, np.array([first, end]), own, solver.settings.nu)
        for part, end in parts
    ]
    # Moving along either axis is enough, so the one that does so most is reported.
    model, drift, noise = max(
        found, key=lambda part: (part[1] - part[2]) / (part[0] or 1), default=np.zeros(3)
    )
    share = float((drift - noise) / model) if model else 0.0
    return {
        "drift_solves": 1.0,
        "drift_power": float(drift),
        "drift_noise_power": float(noise),
        "drift_power_share": share,
    }


def _powers(problem: Problem, batch: Batch, edges: Int, jones: C128, nu: float) -> F64:
    noise = problem.measure_noise(batch, edges, jones)
    problem.clear()
    # One scale for all correlations, as a scalar gain moves them all by the same share.
    precision = np.nan_to_num(np.ones((1, 4)) / (nu * noise.variance.max()))
    problem.accumulate(batch, edges, jones, precision, noise.station_weight, np.ones(1))
    newton, spread = robust_moments(nu)
    power = (problem.minimise(jones, 0, 1, 0.0).curvature * (np.abs(jones) ** 2).sum(4)).sum(3)
    slope = np.abs((jones.conj() * problem.gradient(jones)).sum((3, 4)))
    change = (slope**2 / np.where(power > 0, power, np.inf)).sum()
    chance = 2 * spread * np.count_nonzero(power)
    # A baseline has two ends, and the cost's own curvature is less than that of fixed weights.
    return np.asarray(np.nan_to_num([power.sum() / 2, change / newton**2, chance / newton**2]))
