"""The frequency cells of one term that serve one window."""

from functools import cached_property

import numpy as np

from stochcal.arrays import F64, Int
from stochcal.errors import SolutionsError
from stochcal.solutions.grid import containing, edges_with_gaps, unbounded
from stochcal.solutions.h5parm.table import Table
from stochcal.solutions.interpolation.carry import Axis, Carrying
from stochcal.solutions.sampling.matching import Match

_LONE_REACH = 0.2  # Of its frequency: the half-width of a lone solution that has no edges.


class WindowCells:
    """Cells are numbered as in `Table`."""

    def __init__(self, table: Table, match: Match, carrying: Carrying) -> None:
        """Refuses a window that several of the solved ones fit alike."""
        self._table, self._match, self._carrying = table, match, carrying
        self.home = self._home()
        """(channel,) the cell that each channel lies in; −1 if none."""
        as_solved = match.own is not None and not (carrying.linear or carrying.replace_bad)
        table.check(self.home if as_solved else self.usable)

    def axis(self, cells: Int) -> Axis:
        """The axis of some of the `usable` cells."""
        table, carrying, narrowed = self._table, self._carrying, self._choice[1]
        centres = table.term.centres_hz
        edges = table.term.freq_edges if "freq" in table.exact else edges_with_gaps(centres)
        edges, centres = edges[table.bands[cells]], centres[table.bands[cells]]
        for place in np.flatnonzero(np.isin(cells, list(narrowed))):
            edges[place] = narrowed[cells[place]]
        return Axis(edges, centres, carrying.linear, carrying.most_hz)

    @property
    def usable(self) -> Int:
        """The cells that may serve the window, ascending in frequency."""
        return self._choice[0]

    @cached_property
    def points_hz(self) -> F64:
        """(channel,) where to interpolate.

        A window's own instrumental phases must not be mixed with its neighbour's, so the outer
        channels of one that has several cells take the outermost as they are.
        """
        table, match, freq_hz = self._table, self._match, self._match.window.freq_hz
        if not self._carrying.linear or table.channel_cells is None or match.cover is None:
            return freq_hz
        cells = table.channel_cells[match.channels_of(match.cover)]
        centres = table.term.centres_hz[table.bands[cells]]
        return freq_hz.clip(centres.min(), centres.max()) if np.ptp(centres) else freq_hz

    def _home(self) -> Int:
        table, match, freq_hz = self._table, self._match, self._match.window.freq_hz
        if table.channel_cells is not None and match.own is not None:
            return table.channel_cells[match.channels_of(match.own)]
        edges = self.axis(self.usable).edges
        places = containing(edges, freq_hz)
        if len(edges) == 1 and table.wideband:
            places[:] = 0
        elif unbounded(edges):
            reach = min(_LONE_REACH * edges[0, 0], self._carrying.most_hz)
            places[np.abs(freq_hz - edges[0, 0]) > reach] = -1
        home = np.where(places < 0, -1, self.usable[places])
        if np.isin(home, self._choice[2]).any():
            raise SolutionsError(
                "The solutions were made from several windows at the frequencies of "
                f"{match.window.path}, in {', '.join(match.rivals[:6])}, and it is none of them. "
                "Say which MS it stands for with --solved-as, or calibrate the windows apart."
            )
        return home

    @cached_property
    def _choice(self) -> tuple[Int, dict[int, tuple[float, float]], Int]:
        """The usable cells, the edges of those that are so only in part, and those in doubt."""
        table, match, of_channel = self._table, self._match, self._table.channel_cells
        if of_channel is None or not match.solved.windows or not match.solved.overlap:
            return table.bands[: len(table.term.freq_edges)], {}, table.bands[:0]
        if of_channel.max() >= len(table.bands):
            table.check(of_channel)
        if match.own is None and not match.rivals and not match.solved.preferred:
            of_channel = np.where(of_channel < 0, -1, table.bands[of_channel])
        chosen = match.channels[of_channel[match.channels] >= 0]
        cells, edges = of_channel[chosen], match.solved.channel_edges[chosen]
        narrowed = {
            cell: (edges[cells == cell].min(), edges[cells == cell].max())
            for cell in np.intersect1d(cells, np.delete(of_channel, chosen)).tolist()
        }
        cells = np.unique(cells)
        _, first, counts = np.unique(table.bands[cells], return_index=True, return_counts=True)
        return cells[first], narrowed, cells[first[counts > 1]]
