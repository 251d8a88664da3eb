"""A term of a chain, with its cells and values; and the product of terms."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from stochcal.arrays import BAD, C64, F64, Feeds, Int
from stochcal.terms import matrices
from stochcal.terms.priors import Prior
from stochcal.terms.types import TYPES, Channels, TermType, Values, stored_as


@dataclass(frozen=True, eq=False)
class Term:
    """A term's type, the cells in which its values hold, and any of those that are in memory."""

    kind: str
    """A key of `TYPES`."""
    time_edges: F64
    """(time, 2) start and end in MJD seconds: ascending and disjoint."""
    freq_edges: F64
    """(freq, 2) low and high edge in Hz, in any order. Cells may overlap or repeat."""
    common: bool = False
    """Whether one value serves all directions. The direction axis then has length 1."""
    channel_cells: Int = field(default_factory=lambda: np.zeros(0, int))
    """(channel,) the cell of each channel, over all windows in their order; if that is known."""
    freq_hz: F64 | None = None
    """(freq,) the cells' centres, if they are not halfway between the edges."""
    name: str = ""
    """What the user calls the term, if anything."""
    values: F64 = field(default_factory=lambda: np.zeros(0))
    """(time, freq, direction, parameter, station), NaN where bad. Empty if they are streamed."""
    shared: bool = False
    """Whether every centre has these cells. Otherwise each belongs to one window."""
    solved: bool = True
    prior: Prior = field(default_factory=Prior)
    reference_hz: float = 0.0
    """See `Channels`."""

    @property
    def type(self) -> TermType:
        """Its type."""
        return TYPES[self.kind]

    @property
    def centres_hz(self) -> F64:
        """(freq,) the cells' centres."""
        return np.mean(self.freq_edges, axis=1) if self.freq_hz is None else self.freq_hz

    @property
    def by_window(self) -> bool:
        """Whether it takes `channel_cells`, and not just a frequency, to tell a channel's cell."""
        return bool(len(self.channel_cells)) and not self.shared

    @property
    def is_one_cell(self) -> bool:
        """Whether one value holds at all frequencies, at all centres."""
        return self.shared and len(self.freq_edges) == 1

    def time_cell(self, time: float) -> int:
        """The cell that holds a time, MJD s. The first also holds all earlier times."""
        return max(0, bisect_right(self.time_edges[:, 0], time) - 1)

    def with_values(self, values: F64) -> "Term":
        """The same term with other values."""
        return replace(self, values=values)

    def at_identity(self, directions: int, stations: int) -> "Term":
        """The same term with values that change nothing."""
        shape = len(self.time_edges), len(self.freq_edges), 1 if self.common else directions
        unit = np.array(self.type.identity, float)[:, None]
        return self.with_values(np.tile(unit, (*shape, 1, stations)))

    def on_channels(self, channels: slice | Int) -> "Term":
        """The term on some of its channels."""
        return replace(self, channel_cells=self.channel_cells[channels])


Chain: TypeAlias = tuple[Term, ...]
"""The terms, the one nearest the receiver first."""


def with_term(chain: Chain, index: int, term: Term) -> Chain:
    """The chain with one of its terms replaced."""
    return (*chain[:index], term, *chain[index + 1 :])


def product(factors: Iterable[tuple[str, Values]], freq_hz: F64, feeds: Feeds) -> C64:
    """(freq, station, direction, 2, 2) the ordered product of terms, each a kind and its values.

    The values' axes broadcast, and `freq_hz` is (freq,). A bad element spoils only the elements
    that depend on it, and a matrix that has no good element is NaN throughout.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        total = element_product(factors, freq_hz[:, None, None, None], feeds)
        jones = np.zeros((*total.shape[:3], 4), np.complex64)
        jones[..., :: 1 if total.shape[-1] == 4 else 3] = total
    bad = ~np.isfinite(jones)
    if bad.any():
        jones[bad] = BAD
        jones[bad[..., :: 1 if total.shape[-1] == 4 else 3].all(-1)] = BAD
    return jones.reshape(*total.shape[:3], 2, 2)


def element_product(factors: Iterable[tuple[str, Values]], freq_hz: F64, feeds: Feeds) -> Values:
    """(..., element) the product as a scalar, a diagonal or rows, at frequencies (..., 1)."""
    at = Channels(freq_hz[..., None], feeds)
    each = [TYPES[kind].matrices_of(values, at) for kind, values in factors]
    return matrices.product([np.ones(at.freq_hz.shape), *each])[..., 0]


def multiply(left: Values, right: Values) -> Values:
    """The matrix product of values (..., element)."""
    return matrices.multiply(left[..., None], right[..., None])[..., 0]


def elements_of(terms: Iterable[tuple[str, int]], feeds: Feeds) -> int:
    """The elements of a product of terms, each a kind and its own elements."""
    return max(TYPES[k].matrix_elements(feeds) if TYPES[k].rotates else own for k, own in terms)


def natural_values(gains: str, jones: C64) -> Values:
    """(..., element) the values of a term of the type `gains`, from matrices (..., 2, 2)."""
    kind, finite = TYPES[gains], np.isfinite(jones)
    if kind.elements == 4:
        return np.where(finite, jones.astype(np.complex128), np.nan).reshape(*jones.shape[:-2], 4)
    diagonal = jones.diagonal(0, -2, -1).astype(np.complex128)
    rows = np.where(finite[..., 0] & finite[..., 1], diagonal, np.nan)
    if kind.elements == 1:
        rows = np.where(np.isnan(rows[..., 1:]), np.nan, rows[..., :1])
    return rows if kind.complex else np.angle(rows)


def product_type(terms: Sequence[tuple[str, int]], feeds: Feeds) -> str:
    """The narrowest gain type that holds a product of terms, each a kind and its elements."""
    elements = elements_of(terms, feeds)
    sized = elements == 4 or any(TYPES[kind].has_amplitude for kind, _ in terms)
    return stored_as({"amplitude", "phase"} if sized else {"phase"}, elements)
