"""A sky model in memory: components in flat arrays, grouped into directions."""

from dataclasses import dataclass, fields
from enum import IntEnum

from stochcal.arrays import F64, Bool, Int
from stochcal.sky.flux_lists import FluxLists


class Shape(IntEnum):
    """The brightness profile of a component."""

    POINT = 0
    GAUSSIAN = 1
    DISK = 2
    RING = 3


@dataclass(frozen=True)
class Components:
    """Sky components. Every array's first axis is the component.

    With x = f / reference_hz, a logarithmic spectrum multiplies I, Q, U and V by
    x^(c0 + c1 log10 x + c2 log10² x + ...), and an ordinary one adds c0 (x − 1) + c1 (x − 1)² + ...
    to I. Where `rotation_measure` applies, Q + iU = fraction · I(f) · exp(2i (angle + RM λ²)).
    A component's flux list takes the place of its spectrum, and `stokes` is its middle entry.
    """

    names: tuple[str, ...]
    shape: Int  # (component,) values of Shape
    radec: F64  # (component, 2) J2000, rad
    stokes: F64  # (component, 4) I, Q, U, V at the reference frequency, Jy
    reference_hz: F64  # (component,) positive; any value where the spectrum is flat
    spectrum: F64  # (component, term) c0, c1, ..., padded with zeros
    logarithmic: Bool  # (component,)
    flat_polarisation: Bool  # (component,) a logarithmic spectrum leaves Q, U and V alone
    rotated: Bool  # (component,) whether Q and U come from the next three
    rotation_measure: F64  # (component,) rad/m²
    polarised_fraction: F64  # (component,)
    polarisation_angle: F64  # (component,) at λ = 0, rad
    extent: F64  # (component, 2) rad: a Gaussian's major and minor FWHM; a disk's or ring's radius
    orientation: F64  # (component,) of the major axis, north through east, rad
    absolute: Bool  # (component,) north is taken at the component, not at the phase centre
    lists: FluxLists | None = None  # None if no component has one

    def take(self, rows: Int) -> "Components":
        """Return the components at the indices `rows`, in that order."""
        plain = (f.name for f in fields(self) if f.name not in ("names", "lists"))
        return Components(
            names=tuple(self.names[row] for row in rows.tolist()),
            lists=self.lists and self.lists.take(rows),
            **{name: getattr(self, name)[rows] for name in plain},
        )


@dataclass(frozen=True)
class Direction:
    """A patch of sky with its own Jones matrices."""

    name: str
    ra: float  # rad
    dec: float  # rad
    subtract: bool = True  # False: solved for, but left in the residual
    chunks: int = 1  # solutions in each interval
    rho: float | None = None  # ρ from a regularisation file


@dataclass(frozen=True)
class Facet:
    """A polygon on the sky."""

    name: str
    vertices: list[tuple[float, float]]  # RA and Dec, rad
    point: tuple[float, float] | None = None  # where its direction lies
    direction: str = ""  # the name under which it is solved, if it holds a source
    line: int = 0  # in its region file


@dataclass(frozen=True)
class Sky:
    """Components and the directions they belong to. Every direction has a component."""

    components: Components
    directions: tuple[Direction, ...]
    membership: Int  # (component,) index into `directions`
    facets: tuple[Facet, ...] = ()  # all of the region file that formed the directions, if one did
