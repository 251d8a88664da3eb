"""The pieces that a Measurement Set is presented in."""

from dataclasses import dataclass, replace

from stochcal.arrays import F64, Bool, Feeds, Int


@dataclass(frozen=True)
class Window:
    """One spectral grid to be solved. Channels are in stored order, which may descend."""

    freq_hz: F64
    """(channel,) centres."""
    width_hz: F64
    """(channel,) positive widths."""
    feeds: Feeds
    """'stokes' is a lone Stokes I correlation, whose product is 0."""
    products: tuple[int, ...]
    """Each stored correlation's place in the 2 × 2 matrix: 0 XX/RR, 1 XY/RL, 2 YX/LR, 3 YY/LL."""
    row_blocks_per_slot: int
    """The most row blocks that any slot has; 1 for ordinary data."""
    one_grid: bool = True
    """Whether every row block has the window's own channels, and so no `channel_map`."""


@dataclass(frozen=True)
class RowBlock:
    """Rows of one slot and one DATA_DESC_ID in which no pair of antennas occurs twice."""

    window: int
    slot: int
    time: float
    """The slot's time, MJD seconds."""
    exposure: float
    """Seconds that the longest baseline was integrated for."""
    rows: Int
    """(row,) ascending row numbers."""
    antenna1: Int
    """(row,) int32 indices into the stations, as stored: either order, autocorrelations too."""
    antenna2: Int
    uvw: F64
    """(row, 3) metres, with v towards J2000 north; may be non-finite."""
    freq_hz: F64
    """(stored channel,) of these rows' own spectral window."""
    width_hz: F64
    channel_map: Int | None
    """(stored channel,) the window channel nearest each; None if they are the window's own."""

    def part(self, chosen: slice | Bool) -> "RowBlock":
        """The row block with only some of its rows, still ascending."""
        return replace(
            self,
            rows=self.rows[chosen],
            antenna1=self.antenna1[chosen],
            antenna2=self.antenna2[chosen],
            uvw=self.uvw[chosen],
        )
