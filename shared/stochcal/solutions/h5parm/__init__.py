"""H5parm files, in the layout that DP3, LoSoTo and WSClean share."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from stochcal.errors import SolutionsError
from stochcal.solutions.h5parm.reader import SolutionFile
from stochcal.solutions.h5parm.writer import CHAIN, ONE_TERM, check_terms, write_chain
from stochcal.solutions.inputs import Header
from stochcal.solutions.model import Solutions
from stochcal.solutions.target import check_target
from stochcal.terms.term import Term, natural_values

__all__ = [
    "CHAIN",
    "ONE_TERM",
    "SolutionFile",
    "check_target",
    "check_terms",
    "read_solutions",
    "write_chain",
    "write_solutions",
]

log = logging.getLogger(__name__)


def write_solutions(path: str | Path, solutions: Solutions, *, overwrite: bool = False) -> None:
    """Write solutions as an H5parm, atomically."""
    if solutions.jones.shape != solutions.axes.shape:
        raise SolutionsError(
            f"Cannot write {path}: the Jones matrices have shape {solutions.jones.shape}, "
            f"but their axes need {solutions.axes.shape}."
        )
    axes = solutions.axes
    axes.check()
    term = Term(axes.gains, axes.time_edges, axes.freq_edges, freq_hz=axes.freq_hz)
    write_chain(
        path,
        Header.of(axes),
        [(term, (natural_values(axes.gains, block) for block in solutions.jones))],
        provenance=solutions.provenance,
        trace=solutions.trace,
        overwrite=overwrite,
        version=ONE_TERM,
    )
    keys = np.column_stack([solutions.axes.freq_hz, solutions.axes.freq_edges])
    _, band, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    alike = (
        solutions.jones[:, band.ravel() == repeated] for repeated in np.flatnonzero(counts > 1)
    )
    if any(np.isfinite(jones).any(axis=(4, 5)).sum(axis=1).max() > 1 for jones in alike):
        log.warning(
            "Some bands are identical, and %s holds only the first good solution of those. To "
            "keep them all, write them to separate files.",
            path,
        )


def read_solutions(
    path: str | Path, *, solset: str | None = None, soltabs: Sequence[str] | None = None
) -> Solutions:
    """Read a whole H5parm. Name the `solset` and `soltabs` if the file offers a choice.

    A chain of terms that stochcal solved is multiplied out at each of its channels.
    """
    with SolutionFile(path, solset=solset, soltabs=soltabs) as file:
        file.check_blocks()
        file.warn_of_repeats()
        jones = np.empty(file.axes.shape, dtype=np.complex64)
        for index in range(len(jones)):
            jones[index] = file.block(index)
        return Solutions(file.axes, jones, file.provenance, file.trace)
