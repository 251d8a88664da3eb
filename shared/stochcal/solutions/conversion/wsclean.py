"""Gains in the form that WSClean applies to facets, and what it would misread in any other."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from stochcal.arrays import C64, F64, Int
from stochcal.errors import SolutionsError
from stochcal.solutions.conversion.product import Product
from stochcal.solutions.h5parm.reader import SolutionFile
from stochcal.terms.types import SHAPES, TYPES
from stochcal.util.names import abridge

WSCLEAN_ONLY = (
    "This file is for WSClean. Bad solutions have an amplitude of 0 in it, and are not flagged. "
    "Give other programs the file that it was converted from."
)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class FacetDirections:
    """The directions of a file for WSClean, one for each facet."""

    names: tuple[str, ...]
    radec: F64  # (facet, 2) the facets' points, in rad
    solved: Int  # (facet,) the direction of the source file whose gains each takes
    provenance: Mapping[str, str]


def for_facets(
    product: Product, facets: FacetDirections, stations: Sequence[str], positions: F64 | None
) -> tuple[Product, dict[str, str]]:
    """The gains of each facet with an amplitude and without NaN, and notes for the provenance.

    A matrix with any bad element becomes zero, which leaves its data out of the image. So do those
    of the `stations`, at `positions` (station, 3), that the product lacks, since WSClean would
    take their gains for 1.
    """
    axes, elements = product.axes, TYPES[product.axes.gains].elements
    absent = [k for k, name in enumerate(stations) if name not in axes.stations]
    places = np.zeros((len(absent), 3)) if positions is None else positions[absent]
    counts = np.zeros(2, np.int64)

    def blocks() -> Iterator[C64]:
        for block in product.blocks:
            jones = block[:, :, facets.solved]
            bad = ~np.isfinite(jones).all(axis=(3, 4))
            jones[bad] = 0
            counts[:] += bad.sum(), bad.size
            yield np.pad(jones, [(0, 0), (0, len(absent)), (0, 0), (0, 0), (0, 0)])
        if counts[0] == counts[1]:
            raise SolutionsError(
                "None of the solutions is good in all its polarisations, so the image would be "
                "empty. Check them with `stochcal inspect`."
            )
        if counts[0]:
            share = 100 * counts[0] / counts[1]
            log.info("%.3g%% of the solutions are bad, and get an amplitude of 0.", share)

    wanted = replace(
        axes,
        stations=(*axes.stations, *(stations[k] for k in absent)),
        positions=np.concatenate([axes.positions, places]),
        directions=facets.names,
        radec=facets.radec,
        gains=cast(Any, SHAPES[elements]),
    )
    result = replace(product, axes=wanted, blocks=blocks(), direction_independent=False)
    if len({window.path for window in product.windows}) > 1 and result.misread_warnings():
        raise SolutionsError(
            "The MSs overlap in frequency, so WSClean would give some channels the solutions of "
            "another MS. Make a file for each with --ms, and give WSClean all of those."
        )
    if absent:
        names = abridge(stations[k] for k in absent)
        log.warning("There are no solutions for %s, whose data WSClean will leave out.", names)
    if elements == 4:
        log.warning(
            "These are full Jones matrices, which need WSClean 3.5 or later. An earlier one gives "
            "only an approximate Stokes I, and no true polarisation."
        )
    elif elements == 2:
        log.info("Before 3.4, WSClean averages the gains of the two receptors for Stokes I.")
    return result, {**facets.provenance, "warning": WSCLEAN_ONLY}


def watched(product: Product, stations: Sequence[str], problems: list[str]) -> Product:
    """The same gains. What WSClean would misread is added to `problems` as they are drawn."""
    if absent := [name for name in stations if name not in product.axes.stations]:
        problems.append(f"any data of {abridge(absent)}, which it lacks, get a gain of 1")
    ra = product.axes.radec[:, 0]
    if len(ra) > 1 and (ra.min() < 0 or ra.max() >= 2 * np.pi or np.ptp(ra) > np.pi):
        problems.append("a facet may take the wrong direction at these right ascensions")

    def blocks() -> Iterator[C64]:
        bad = False
        for block in product.blocks:
            bad = bad or not np.isfinite(block).all()
            yield block
        if bad:
            problems.append("in version 3.1 each facet that has a bad solution becomes NaN")

    return replace(product, blocks=blocks())


def has_solutions(file: SolutionFile) -> list[bool]:
    """For each direction, whether every term has some good solution."""
    axes = file.axes
    good = np.ones(len(axes.directions), bool)
    for table in file.terms:
        ever = table.select(table.ever_good, axes.stations, axes.directions)
        good &= ever.any(axis=(0, 1, 3))
    return list(good)
