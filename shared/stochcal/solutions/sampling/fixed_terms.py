"""Several terms of one file, each wanted by itself, whose product must still be right.

Each is carried alone, and so may come from another time or band than its partners. One gain among
them then takes up the difference from the product that `apply` would use.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from stochcal.arrays import F64
from stochcal.solutions.h5parm.joint import solved_together
from stochcal.solutions.h5parm.reader import SolutionFile
from stochcal.solutions.h5parm.table import TermTable
from stochcal.solutions.inputs import SolvedWindow
from stochcal.solutions.interpolation.carry import Carrying
from stochcal.solutions.sampling.gains import GainSampler, sample_term
from stochcal.solutions.sampling.matching import Match, SolvedWindows
from stochcal.solutions.sampling.term_sampler import Distances
from stochcal.terms.term import product
from stochcal.terms.types import TYPES, Values


class FixedSampler:
    """One of the fixed terms of a chain."""

    def __init__(
        self,
        path: Path,
        soltabs: Sequence[str],
        chain: Sequence[Sequence[str]],
        windows: Sequence[SolvedWindow],
    ) -> None:
        """`chain` has the soltabs of each of the chain's terms, and `windows` are the data's."""
        self._path, self._soltabs, self._takes_up = path, soltabs, False
        names = [name for own in chain for name in own]
        if not set(soltabs) <= set(names) or len(set(names)) < len(names):
            names = list(soltabs)
        with SolutionFile(path, soltabs=names) as file:
            table = next(table for table in file.terms if soltabs[0] in table.soltabs)
            self.time_edges: F64 = table.term.time_edges
            """(time, 2) cells on which the term is constant."""
            self.by_channel = False
            """Whether it must be taken at every channel, and not once for each of its bands."""
            apart = set(table.soltabs) == set(soltabs)  # or else it has paired up with the next
            gain, partners = _partners(file, table) if apart else (None, [])
            solved = SolvedWindows(file.windows)
            if len(partners) > 1 and any(Match(solved, window).own is None for window in windows):
                joint = file.joint(partners, file.axes.feeds, windows[0].range_hz[0])
                self.time_edges, self._takes_up = joint.term.time_edges, table is gain
                self.by_channel = self._takes_up or len(table.bands) > 1
                if self._takes_up:
                    self._soltabs = [name for partner in partners for name in partner.soltabs]
        self._own = soltabs[0]

    def open(self) -> SolutionFile:
        """The file that `at` reads."""
        return SolutionFile(self._path, soltabs=self._soltabs)

    def at(
        self,
        file: SolutionFile,
        time: float,
        window: SolvedWindow,
        names: tuple[Sequence[str], Sequence[str] | None],
        distances: Distances,
    ) -> Values:
        """(channel, station, direction, element) for `names` of stations and directions."""
        where = np.array([time]), window.freq_hz, *names
        found = {
            table: sample_term(file, table, *where, window=window, distances=distances)[0]
            for table in file.terms
        }
        table = next(table for table in found if self._own in table.soltabs)
        if not self._takes_up:
            return np.asarray(found[table])
        feeds, match = file.axes.feeds, Match(SolvedWindows(file.windows), window)
        directions = [file.axes.directions[k] for k in file.direction_indices(names[1])]
        sampler = GainSampler(file, match, names[0], directions, feeds, Carrying())
        wanted, bands = sampler.at(time, np.arange(len(window.freq_hz)))
        given = product(((t.term.kind, own) for t, own in found.items()), window.freq_hz, feeds)
        values = found[table]
        # A phase from the left reaches the gain unchanged only past diagonal terms.
        by_row = table.elements > 1 and (
            table is file.terms[0] or TYPES[file.axes.gains].elements < 4
        )
        overlap = (wanted[bands] * given.conj())[:, :, : values.shape[2]]
        rows = np.where(np.isnan(overlap).all(-1), np.nan, np.nansum(overlap, -1))
        turn = np.angle(rows if by_row else rows.sum(-1, keepdims=True))
        turn = turn.repeat(2, -1) if by_row and table.elements == 4 else turn
        return np.asarray(values * np.exp(1j * turn) if table.term.type.complex else values + turn)


def _partners(file: SolutionFile, table: TermTable) -> tuple[TermTable | None, list[TermTable]]:
    """The gain that can take up most of the phase of a term's group, and the terms that it can."""
    groups = solved_together(file.terms, file.axes.feeds, file.is_chain)
    group = next(group for group in groups if table in group)
    gains = [other for other in group if other.term.type.has_free_phase]
    if not gains:
        return None, []
    gain = max(gains, key=lambda other: (len(other.directions), other.elements))
    partners = [other for other in group if len(other.directions) <= max(len(gain.directions), 1)]
    return gain, partners if table in partners else []
