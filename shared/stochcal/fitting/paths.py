"""The best path through time across a grid of trial values, by dynamic programming."""

import numpy as np

from stochcal.arrays import F32, Int


def best_paths(scores: F32, step_cost: float) -> Int:
    """(time, ...) the grid points that maximise Σ score − step_cost Σ |change of point|.

    `scores` is (time, ..., point). A cost that is linear in the change lets two running maxima
    stand for a comparison of every pair of points.
    """
    ramp = (step_cost * np.arange(scores.shape[-1])).astype(np.float32)
    totals = np.empty_like(scores)
    reachable = np.zeros_like(scores[0])
    for time, own in enumerate(scores):
        totals[time] = own + reachable
        best = totals[time] - totals[time].max(-1, keepdims=True)  # small, for float32's sake
        from_below = np.maximum.accumulate(best + ramp, -1) - ramp
        from_above = np.maximum.accumulate((best - ramp)[..., ::-1], -1)[..., ::-1] + ramp
        reachable = np.maximum(from_below, from_above)
    path = np.empty(scores.shape[:-1], np.int64)
    path[-1] = totals[-1].argmax(-1)
    for time in reversed(range(len(scores) - 1)):
        path[time] = (totals[time] - np.abs(ramp - ramp[path[time + 1], None])).argmax(-1)
    return path
