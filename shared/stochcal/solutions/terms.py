"""The terms of a gain J = J₁ J₂ … Jₙ, with J₁ nearest the receiver, and the matrices they give.

A term's values end in the axes (freq, station, direction, element). Signs are DP3's.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from stochcal.arrays import C64, F64, LIGHT_SPEED, Feeds, Int
from stochcal.solutions.model import BAD

Values: TypeAlias = NDArray[Any]
"""Complex for full, diagonal and scalar terms, and real for the others. NaN where bad."""

TEC_PHASE = -8.44797245e9
"""The phase of 1 TECU, in rad, times the frequency in Hz."""


@dataclass(frozen=True)
class TermType:
    """What the values of one type of term are."""

    soltabs: tuple[str, ...]  # the types of soltab that hold them
    elements: int  # 4 for a matrix by rows, 2 for each receptor's own, 1 for both
    unit: str = ""
    dispersive: bool = False  # whether one value gives each frequency another matrix

    @property
    def complex(self) -> bool:
        """Whether the values are stored as an amplitude and a phase."""
        return len(self.soltabs) == 2

    @property
    def has_phase(self) -> bool:
        """Whether the term turns a gain, and so can trade with another that does."""
        return self.soltabs != ("amplitude",)


TYPES = {
    "full": TermType(("amplitude", "phase"), 4),
    "diagonal": TermType(("amplitude", "phase"), 2),
    "scalar": TermType(("amplitude", "phase"), 1),
    "diagonal-phase": TermType(("phase",), 2, "rad"),
    "scalar-phase": TermType(("phase",), 1, "rad"),
    "amplitude": TermType(("amplitude",), 2),
    "delay": TermType(("clock",), 1, "s", dispersive=True),
    "tec": TermType(("tec",), 1, "TECU", dispersive=True),
    "rotation": TermType(("rotation",), 1, "rad"),
    "faraday": TermType(("rotationmeasure",), 1, "rad/m²", dispersive=True),
}
ROTATIONS = ("rotation", "faraday")
SHAPES = {1: "scalar", 2: "diagonal", 4: "full"}
"""The type of free gain that has so many elements."""


@dataclass(frozen=True, eq=False)
class Term:
    """A term's type, and the cells in which its values hold."""

    kind: str
    """A key of `TYPES`."""
    time_edges: F64
    """(time, 2) start and end in MJD seconds: ascending and disjoint."""
    freq_edges: F64
    """(freq, 2) low and high edge in Hz, in any order. Cells may overlap or repeat."""
    common: bool = False
    """Whether one value serves all directions. The direction axis then has length 1."""
    channel_cells: Int | None = None
    """(channel,) the cell of each channel that was solved, over all windows of all inputs in
    their order. None if the frequency alone tells, as when the windows share their cells."""
    freq_hz: F64 | None = None
    """(freq,) the cells' centres, if they are not halfway between the edges."""
    name: str = ""
    """What the user calls the term, if anything."""

    @property
    def centres_hz(self) -> F64:
        """(freq,) the cells' centres."""
        return np.mean(self.freq_edges, axis=1) if self.freq_hz is None else self.freq_hz


def product(factors: Iterable[tuple[str, Values]], freq_hz: F64, feeds: Feeds) -> C64:
    """(freq, station, direction, 2, 2) the ordered product of terms, each a kind and its values.

    The values' axes broadcast, and `freq_hz` is (freq,). A bad element spoils only the elements
    that depend on it, and a matrix that has no good element is NaN throughout.
    """
    total = element_product(factors, freq_hz[:, None, None, None], feeds)
    jones = np.zeros((*total.shape[:3], 4), np.complex64)
    with np.errstate(over="ignore", invalid="ignore"):
        jones[..., :: 1 if total.shape[-1] == 4 else 3] = total
    bad = ~np.isfinite(jones)
    if bad.any():
        jones[bad] = BAD
        jones[bad[..., :: 1 if total.shape[-1] == 4 else 3].all(-1)] = BAD
    return jones.reshape(*total.shape[:3], 2, 2)


def element_product(factors: Iterable[tuple[str, Values]], freq_hz: F64, feeds: Feeds) -> Values:
    """(..., element) the product as a scalar, a diagonal or rows, at frequencies (..., 1)."""
    total: Values = np.ones(freq_hz.shape)
    for kind, values in factors:
        total = multiply(total, _elements(kind, values, freq_hz, feeds))
    return total


def elements_of(terms: Iterable[tuple[str, int]], feeds: Feeds) -> int:
    """The elements of a product of terms, each a kind and its own elements."""
    turned = 2 if feeds == "circular" else 4
    return max(turned if kind in ROTATIONS else count for kind, count in terms)


def natural_values(gains: str, jones: C64) -> Values:
    """(..., element) the values of a term of the type `gains`, from matrices (..., 2, 2)."""
    finite = np.isfinite(jones)
    if gains == "full":
        return np.where(finite, jones.astype(np.complex128), np.nan).reshape(*jones.shape[:-2], 4)
    diagonal = jones.diagonal(0, -2, -1).astype(np.complex128)
    rows = np.where(finite[..., 0] & finite[..., 1], diagonal, np.nan)
    if TYPES[gains].elements == 1:
        rows = np.where(np.isnan(rows[..., 1:]), np.nan, rows[..., :1])
    return rows if TYPES[gains].complex else np.angle(rows)


def product_type(terms: Iterable[tuple[str, int]], feeds: Feeds) -> str:
    """The narrowest gain type that holds a product of terms, each a kind and its elements."""
    terms = list(terms)
    elements = elements_of(terms, feeds)
    sized = elements == 4 or any("amplitude" in TYPES[kind].soltabs for kind, _ in terms)
    return SHAPES[elements] if sized else f"{SHAPES[elements]}-phase"


def _elements(kind: str, values: Values, freq_hz: F64, feeds: Feeds) -> Values:
    """A term as a scalar, a diagonal or a matrix by rows, along the last axis."""
    if kind in ROTATIONS:
        angle = values * (LIGHT_SPEED / freq_hz) ** 2 if kind == "faraday" else values
        if feeds == "circular":  # R ∝ X + iY, so turning X towards Y advances the phase of R.
            return np.asarray(np.exp(1j * angle * [1, -1]))
        cos, sin = np.cos(angle), np.sin(angle)
        return np.concatenate([cos, -sin, sin, cos], axis=-1)
    if kind == "delay":
        return np.asarray(np.exp(2j * np.pi * freq_hz * values))
    if kind == "tec":
        return np.asarray(np.exp(1j * TEC_PHASE / freq_hz * values))
    return np.exp(1j * values) if kind.endswith("-phase") else values


def multiply(left: Values, right: Values) -> Values:
    """The matrix product, without the zeros of a diagonal, since 0 × NaN would spread."""
    sizes = left.shape[-1], right.shape[-1]
    if sizes == (4, 4):
        first = left[..., [0, 0, 2, 2]] * right[..., [0, 1, 0, 1]]
        return np.asarray(first + left[..., [1, 1, 3, 3]] * right[..., [2, 3, 2, 3]])
    if sizes == (2, 4):
        left = left[..., [0, 0, 1, 1]]
    elif sizes == (4, 2):
        right = right[..., [0, 1, 0, 1]]
    return np.asarray(left * right)
