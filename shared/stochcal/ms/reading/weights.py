"""Choosing the column of weights, which may be one of noise levels."""

import numpy as np

from stochcal.arrays import F32, Int
from stochcal.errors import MeasurementSetError
from stochcal.ms import marks
from stochcal.ms.metadata.selection import Selection
from stochcal.ms.reading.columns import WEIGHT_TYPES, absence, array_columns, flaw
from stochcal.ms.tables.cells import cell_shape
from stochcal.ms.tables.opening import reading

SIGMAS = {"WEIGHT_SPECTRUM": "SIGMA_SPECTRUM", "WEIGHT": "SIGMA"}
"""The standard columns of weights, the preferred first, with their columns of noise levels."""

_NOT_WEIGHTS = ("UVW", "FLOAT_DATA")
_OWN = "STOCHCAL_"  # starts the name of a saved copy, which is read in place of updated weights
_ROWS = 64  # in which weights are compared with noise levels
_UNEQUAL = 1.1  # The ratio by which w σ² may vary: less changes a solution's noise by under 1%.


def from_sigma(values: F32) -> F32:
    """Turn noise levels into weights in place. A level of zero or less marks missing data."""
    with np.errstate(all="ignore"):
        values[...] = np.where(values <= 0, 0, 1 / np.square(values))
    return values


def choose(selection: Selection, wanted: str | None) -> tuple[str | None, bool]:
    """The weight column, None for equal weights, and whether it has a weight for each channel."""
    if wanted is not None and wanted.lower() == "none":
        return None, False
    candidates = [n for n in array_columns(selection, WEIGHT_TYPES) if n not in _NOT_WEIGHTS]
    problems = []
    for name in SIGMAS if wanted is None else (wanted,):
        if name not in candidates:
            if name != "WEIGHT_SPECTRUM" or wanted is not None:
                problems.append(f"column {name!r} {absence(selection, name, 'weights')}")
            continue
        spectral, problem = _layout(selection, name)
        if problem is None:
            selection.notes += [f"Using {name}, since {earlier}." for earlier in problems]
            return name, spectral
        problems.append(f"column {name!r} {problem}")
    offered = [name for name in candidates if not name.startswith(_OWN)]
    usable = [name for name in offered if _layout(selection, name)[1] is None]
    choices = f"one of {', '.join(usable)}, or " if usable else ""
    raise MeasurementSetError(
        f"{selection.scan.path}: {'; '.join(problems)}. "
        f"Give --weight-column {choices}'none' for equal weights."
    )


def mismatch(selection: Selection) -> list[str]:
    """A warning if the standard weights are not those of DATA, as after CASA's calwt.

    That leaves 1/σ² for DATA and the weights for CORRECTED_DATA. A common factor does not matter,
    and without CORRECTED_DATA a noise level that is the same throughout is a placeholder.
    """
    calibrated = "CORRECTED_DATA" in array_columns(selection, ("complex", "dcomplex"))
    present = array_columns(selection, WEIGHT_TYPES)
    if any(name.startswith(marks.SAVED) for name in present):
        return []
    for weight, sigma in SIGMAS.items():
        if not all(n in present and _layout(selection, n)[1] is None for n in (weight, sigma)):
            continue
        rows = _sample_rows(selection)
        levels = from_sigma(_sample(selection, sigma, rows))
        if not calibrated and (levels == levels[:1]).all():
            continue
        weights = _sample(selection, weight, rows)
        if weights.shape != levels.shape:
            continue
        usable = (weights > 0) & (weights < np.inf) & (levels > 0) & (levels < np.inf)
        weights, levels = weights[usable], levels[usable]
        if usable.any() and _varies(weights / levels) and (calibrated or _varies(levels)):
            return [
                f"{weight} is not in proportion to 1/{sigma}². After CASA's applycal with "
                f"calwt=True, {weight} describes CORRECTED_DATA and {sigma} describes DATA. If "
                f"that is so here, give --weight-column {sigma}; if not, name the column of "
                "weights with that option."
            ]
    return []


def _varies(values: F32) -> bool:
    ordered, tail = np.sort(values), len(values) // 50
    return bool(ordered[-1 - tail] > _UNEQUAL * ordered[tail])


def _sample_rows(selection: Selection) -> Int:
    """Ascending rows of cross-correlations in the first description's first and middle slot."""
    key = selection.members[0][0].id
    slots = selection.index.slots_of(key)
    chosen = sorted({int(slots[0]), int(slots[len(slots) // 2])})
    rows = np.sort(np.concatenate([selection.index.rows(key, slot) for slot in chosen]))
    rows = rows[np.not_equal(*selection.scan.gather(("ANTENNA1", "ANTENNA2"), rows))]
    return np.asarray(rows[:: 1 + len(rows) // _ROWS])


def _sample(selection: Selection, column: str, rows: Int) -> F32:
    """A column's values in some rows, and in the middle channel if it has channels."""
    shape = selection.members[0][0].shape
    if not _layout(selection, column)[0]:
        return selection.scan.read(column, rows, shape[1:]).astype(np.float32).ravel()
    return selection.scan.read(column, rows, shape)[:, shape[0] // 2].astype(np.float32).ravel()


def _layout(selection: Selection, column: str) -> tuple[bool, str | None]:
    row = selection.index.samples(next(iter(selection.descriptions)))[0]
    with reading(selection.scan.path, f"column {column}"):
        spectral = len(cell_shape(selection.scan.table, column, row) or ()) != 1
    return spectral, flaw(selection, column, per_row=not spectral)
