"""Group a catalogue's components into directions."""

import logging
import math

import numpy as np

from stochcal.arrays import F64, Int
from stochcal.sky.formats.catalogue import Catalogue
from stochcal.sky.formats.fields import listed
from stochcal.sky.model import Components, Direction, Sky

WHOLE_SKY = "sky"
"""The name of the one direction of a model without patches."""

REST = "field"
"""The name of the direction of the components that are outside a model's patches."""

log = logging.getLogger(__name__)


def unit_vectors(radec: F64) -> F64:
    """Turn positions (n, 2), in rad, into unit vectors (n, 3)."""
    ra, dec = radec.T
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=1)


def flux_weights(components: Components) -> F64:
    """Return |I| over its largest value, (component,). The floor lets zero flux have a centre."""
    flux = np.abs(components.stokes[:, 0])
    weights: F64 = np.maximum(flux / (flux.max(initial=0) or 1), 1e-30)
    return weights


def weighted_sums(vectors: F64, weights: F64, membership: Int, count: int) -> F64:
    """Sum weighted vectors (component, 3) over each of `count` groups, to (count, 3)."""
    return np.stack([np.bincount(membership, weights * axis, count) for axis in vectors.T], axis=1)


def centres(components: Components, membership: Int, count: int) -> list[tuple[float, float]]:
    """Return each group's centre on the sphere, weighted by |I|, as RA and Dec in rad."""
    vectors = unit_vectors(components.radec)
    sums = weighted_sums(vectors, flux_weights(components), membership, count)
    return [
        (math.atan2(y, x) % math.tau % math.tau, math.atan2(z, math.hypot(x, y)))
        for x, y, z in sums.tolist()
    ]


def assemble(
    components: Components,
    membership: Int,
    places: dict[str, tuple[float, float] | None],
    origin: str,
) -> Sky:
    """Make a direction of each of `places` that has a component; None stands for its centre.

    `membership` (component,) indexes `places`, and −1 leaves a component out.
    """
    if (outside := membership < 0).any():
        log.warning(
            "%s: sources in no direction are left out (%d of %d, %.4g Jy): %s",
            *(origin, outside.sum(), len(outside), components.stokes[outside, 0].sum()),
            listed([components.names[row] for row in np.flatnonzero(outside)]),
        )
        components, membership = components.take(np.flatnonzero(~outside)), membership[~outside]
    middle = centres(components, membership, len(places))
    used = np.bincount(membership, minlength=len(places)) > 0
    if empty := [name for name, full in zip(places, used, strict=True) if not full]:
        log.warning("%s: directions without a source are left out: %s", origin, listed(empty))
    directions = tuple(
        Direction(name, *(place or middle[index]))
        for index, (name, place) in enumerate(places.items())
        if used[index]
    )
    return Sky(components, directions, (np.cumsum(used) - 1)[membership])


def from_patches(catalogue: Catalogue) -> Sky:
    """Make a direction of each patch, in file order, and one of the components outside them."""
    places = dict(catalogue.patches)
    pairs = zip(catalogue.components.names, catalogue.patch_of, strict=True)
    loose = [name for name, patch in pairs if not patch]
    rest = WHOLE_SKY if len(loose) == len(catalogue.patch_of) else REST
    while rest in places:
        rest += "_"
    if loose:
        places[rest] = None
        if len(loose) < len(catalogue.patch_of):
            log.warning(
                "%s: sources outside any patch form the direction %s: %s",
                *(catalogue.name, rest, listed(loose)),
            )
    index = {name: count for count, name in enumerate(places)}
    membership = np.array([index[patch or rest] for patch in catalogue.patch_of], np.int64)
    return assemble(catalogue.components, membership, places, catalogue.name)
