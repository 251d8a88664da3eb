"""Directions from flux-weighted k-means clustering on the sphere."""

import numpy as np

from stochcal.arrays import F64, Int
from stochcal.errors import SettingsError
from stochcal.sky.directions import assemble, flux_weights, unit_vectors, weighted_sums
from stochcal.sky.model import Components, Sky

MAX_DIRECTIONS = 2000
"""The most directions that clustering makes."""

_ITERATIONS = 30
_BLOCK = 2**18  # distances in memory at once


def from_clustering(components: Components, count: int, origin: str) -> Sky:
    """Make `count` directions, cluster1 the brightest. Nothing is random."""
    if count > MAX_DIRECTIONS:
        raise SettingsError(f"--auto-directions is {count}. Ask for at most {MAX_DIRECTIONS}.")
    # Working in order of position keeps ties from depending on the order of the file.
    weights = flux_weights(components)
    order = np.lexsort((weights, *components.radec.T))
    vectors, weights = unit_vectors(components.radec[order]), weights[order]
    vectors -= vectors.mean(axis=0)  # keeps the precision of a compact model
    groups = _seed(vectors, weights, count, origin)
    for _ in range(_ITERATIONS):
        means = weighted_sums(vectors, weights, groups, count)
        moved = _nearest(vectors, means / np.bincount(groups, weights)[:, None])
        if np.array_equal(moved, groups) or not np.bincount(moved, minlength=count).all():
            break
        groups = moved
    rank = np.argsort(np.argsort(-np.bincount(groups, weights), kind="stable"))
    membership = np.empty_like(groups)
    membership[order] = rank[groups]
    names = [f"cluster{index + 1}" for index in range(count)]
    return assemble(components, membership, dict.fromkeys(names), origin)


def _seed(vectors: F64, weights: F64, count: int, origin: str) -> Int:
    """Start at the brightest, then add the component with the most flux × distance² each time."""
    groups = np.zeros(len(vectors), np.int64)
    distance = np.full(len(vectors), np.inf)
    axes, seed = vectors.T.copy(), weights.argmax()
    for index in range(count):
        if distance[seed] == 0:
            raise SettingsError(
                f"--auto-directions is {count}, but the number of distinct positions in {origin} "
                f"is {index}. Ask for at most that."
            )
        trial = np.square(axes - axes[:, seed, None]).sum(axis=0)
        groups[trial < distance] = index
        distance = np.minimum(distance, trial)
        seed = (weights * distance).argmax()
    return groups


def _nearest(vectors: F64, means: F64) -> Int:
    """Return the index of the mean (group, 3) nearest to each vector (component, 3)."""
    offset = np.square(means).sum(axis=1) / 2
    step = max(1, _BLOCK // len(means))
    blocks = (vectors[start : start + step] for start in range(0, len(vectors), step))
    return np.concatenate([(block @ means.T - offset).argmax(axis=1) for block in blocks])
