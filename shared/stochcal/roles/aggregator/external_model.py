"""Z̄ from an outside model: gains in an H5parm, fitted to each centre's basis."""

import logging
from pathlib import Path

import numpy as np

from stochcal.arrays import C128, F64, Int
from stochcal.consensus.basis import Basis, combine, evaluate
from stochcal.consensus.federate import Estimate, adopt, fit_gains
from stochcal.errors import FederationError, SolutionsError
from stochcal.jones import gauge
from stochcal.protocol.aggregator import Average, Description
from stochcal.roles.aggregator.average import CentreView
from stochcal.solutions.grid import find_cells, unbounded
from stochcal.solutions.h5parm import SolutionFile
from stochcal.terms.types import TYPES

_log = logging.getLogger(__name__)

_ALIGNMENTS = 10


class OutsideModel:
    """An H5parm that stays open and is read one interval at a time. Thread-safe."""

    def __init__(self, path: Path) -> None:
        self._file = SolutionFile(path)

    def check(self, description: Description) -> None:
        """Raise `FederationError` naming what the model lacks for this centre."""
        axes, d = self._file.axes, description
        found = []
        if lacking := [name for name in d.stations if name not in axes.stations]:
            found.append(f"it has no stations {', '.join(map(repr, lacking[:6]))}")
        try:
            self._file.direction_indices(d.directions)
        except SolutionsError:
            found.append(f"its directions are {', '.join(map(repr, axes.directions[:20]))}")
        if TYPES[axes.gains].elements > TYPES[d.gains].elements:
            found.append(f"its gains are {axes.gains} and the centre's only {d.gains}")
        low, high = axes.freq_edges.min(), axes.freq_edges.max()
        apart = high < d.basis_range_hz[0] or low > d.basis_range_hz[1]
        if apart and not unbounded(axes.freq_edges):
            found.append(f"it runs from {low / 1e6:g} to {high / 1e6:g} MHz only")
        if (find_cells(axes.time_edges, d.intervals.mean(axis=1)) < 0).all():
            found.append("it covers none of the centre's intervals")
        if found:
            raise FederationError(
                f"The federation's outside model does not fit this centre: {'; '.join(found)}. "
                "Use the sky model and data that it was made for, or ask the operator."
            )

    def average(
        self, description: Description, view: CentreView, interval: int, own: Estimate
    ) -> Average | None:
        """The model as an average, in the gauge of the centre's `own` estimate."""
        if (z := self._z(description, interval)) is None:
            return None
        z = adopt(own, view.by_name(z), view.ambiguity, view.weighted)
        # Where the model has no gains, the centre must not be pulled towards zero.
        z = np.where(z.any((1, 3, 4), keepdims=True), z, own.z)
        return Average(view.as_given(z), centres=1, external=True)

    def _z(self, description: Description, interval: int) -> C128 | None:
        """Z (direction, term, station, 2, 2), zero for a station that has no good gains then."""
        d = description
        freq_hz = self._frequencies(d)
        time = float(d.intervals[interval].mean())
        try:
            sample = self._file.sample(time, freq_hz, d.stations, d.directions)
        except SolutionsError as error:
            # The file is the operator's, so it is not for the centre to mend or to fail on.
            _log.error("%s", error)
            return None
        jones = np.where(np.isfinite(sample), sample, 0).astype(complex).swapaxes(1, 2)
        if not jones.any():
            return None
        fitted = Basis(d.basis, min(d.basis_terms, len(freq_hz)), d.basis_range_hz)
        z = _fit(fitted, freq_hz, jones, gauge.ambiguities(d.gains, d.polarised))
        return combine(Basis(d.basis, d.basis_terms, d.basis_range_hz).converter(fitted), z)

    def _frequencies(self, description: Description) -> F64:
        """The bands within the centre's range, and the nearest others if those are too few."""
        freq_hz = np.unique(self._file.axes.freq_hz)
        low, high = description.basis_range_hz
        distance = np.maximum(low - freq_hz, freq_hz - high)
        count = max(description.basis_terms + 1, int((distance <= 0).sum()))
        return np.sort(freq_hz[np.argsort(distance)[:count]])


def _fit(basis: Basis, freq_hz: F64, jones: C128, ambiguity: Int) -> C128:
    """Fit gains (band, direction, station, 2, 2), which are zero where bad.

    Bands that were solved apart each have their own gauge, so they are also tried aligned.
    """
    good = jones.any((-1, -2), keepdims=True)
    matrix = basis.matrix(freq_hz)

    def fit(gains: C128) -> tuple[C128, F64]:
        z = fit_gains(basis, freq_hz, np.where(good, gains, np.nan).swapaxes(1, 2))
        return z, (np.abs(good * (evaluate(matrix, z) - gains)) ** 2).sum((0, 2, 3, 4))

    as_given, misfit = fit(jones)
    aligned, less = fit(gauge.rotate(jones, gauge.chain(jones, ambiguity)))
    # With as many terms as bands anything fits, so the misfit is no evidence.
    better = (less < misfit) | (len(freq_hz) <= basis.terms)
    for _ in range(_ALIGNMENTS if better.any() else 0):
        aligned = fit(gauge.align(jones, evaluate(matrix, aligned), ambiguity))[0]
    return np.where(better[:, None, None, None, None], aligned, as_given)
