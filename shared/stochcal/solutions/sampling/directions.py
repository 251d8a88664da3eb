"""Finding a model's directions among those of a solution file, by name and by position."""

import logging
from collections.abc import Sequence

import numpy as np

from stochcal.arrays import F64
from stochcal.solutions.h5parm.reader import SolutionFile
from stochcal.solutions.h5parm.soltab import bare
from stochcal.solutions.inputs import separations

_NEAR_DEG = 1.0  # Tools differ by up to this in where they put a patch's centre.
_SAME_DEG = 1 / 60  # A match as close as this needs no comment.
_ROUNDING_DEG = 0.1 / 3600  # Positions are often stored in single precision.
_CLEARLY = 10.0  # A match by position is this many times nearer than the next best.

log = logging.getLogger(__name__)


def match_directions(
    file: SolutionFile, names: Sequence[str], radec: F64, *, common: bool = False
) -> tuple[list[str], dict[str, str]]:
    """What the file calls each direction, and a warning for each whose match is in doubt.

    `radec` is (direction, 2) in radians, and zero or NaN where unknown. A direction that has no
    match keeps its name. DP3 calls patches that it solved as one [a,b], and that serves both.
    With `common`, the file's only direction serves them all.
    """
    known, path = file.axes.directions, file.path
    if file.direction_independent or common:
        return [known[0]] * len(names), {}
    places = {name: index for index, name in enumerate(known)}
    groups = {part.strip(): index for name, index in places.items() for part in name.split(",")}
    degrees = np.degrees(separations(radec, file.axes.radec))
    found, warnings = [], {}
    for index, name in enumerate(names):
        namesake, there = places.get(name, places.get(bare(name))), _at_position(degrees, index)
        apart = np.inf if namesake is None else degrees[index, namesake]
        if namesake is None and name in groups:
            namesake = groups[name]
        elif there is not None and there != namesake and (namesake is None or apart < np.inf):
            log.info("%s is %s in %s, by its position.", name, known[there], path)
            if namesake is not None:
                warnings[name] = (
                    f"{path} names its directions otherwise than the model does, so they are "
                    "matched by position. Check that this is the sky model that was solved."
                )
            elif degrees[index, there] > _SAME_DEG:
                warnings[name] = (
                    f"{path} has no direction {name}, which takes the solutions of {known[there]}, "
                    f"{degrees[index, there]:.2g}° away. Check that this sky model was solved."
                )
            namesake = there
        elif max(_SAME_DEG, min(_NEAR_DEG, 2 * degrees[index].min())) < apart < np.inf:
            warnings[name] = (
                f"{name} lies {apart:.2g}° from where {path} has it. Check that this is the sky "
                "model that was solved."
            )
        found.append(name if namesake is None else known[namesake])
    return found, warnings


def serves_all(file: SolutionFile, radec: F64, declared: bool) -> bool:
    """Whether a file's gains hold for all of a model's directions, at `radec` (direction, 2).

    Those of a lone direction do if they are `declared` to. So do those of a calibrator in another
    field, unless they are dispersive: the ionosphere there is another.
    """
    if file.direction_independent or len(file.axes.directions) > 1:
        return file.direction_independent
    nearest = np.degrees(separations(radec, file.axes.radec)).min()
    return declared or (bool(_NEAR_DEG < nearest < np.inf) and not file.dispersive)


def _at_position(degrees: F64, index: int) -> int | None:
    """The file's direction that a model's is near to, if each is clearly the other's nearest."""
    there = int(degrees[index].argmin())
    others = np.r_[np.delete(degrees[index], there), np.delete(degrees[:, there], index)]
    distance = max(degrees[index, there], _ROUNDING_DEG)
    clear = _CLEARLY * distance < others.min(initial=np.inf)
    return there if clear and distance <= _NEAR_DEG else None
