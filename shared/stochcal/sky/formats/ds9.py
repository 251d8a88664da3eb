"""DS9 region files with one polygon for each facet, as WSClean, DP3 and LSMTool use them."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace

from stochcal.errors import SkyModelError
from stochcal.sky.formats.fields import (
    DEGREE,
    HOUR,
    Document,
    FieldError,
    angle,
    number,
    position,
    shown,
)
from stochcal.sky.model import Facet

MAX_VERTICES = 100_000
"""The most vertices in one file."""

_DECIMALS = 9  # Of a degree, when writing: 4 microarcseconds.
_FRAMES = ("fk5", "icrs", "j2000")
_OTHER_FRAMES = re.compile(r"image|physical|fk4|b1950|galactic|ecliptic|linear|detector|wcs.?")
_COMMAND = re.compile(r"\s*+\+?(-?\w*+)(.*)")
_TEXT = re.compile(
    r"""\btext\s*+=\s*+(?:\{([^{}]*+)\}|"([^"]*+)"|'([^']*+)'|([^\s,;]*+))""", re.IGNORECASE
)
# After a comment, a semicolon still starts a new region.
_NEXT = re.compile(r";(?=\s*+[+-]?\w++\s*+\(|\s*+(?:fk5|icrs|j2000)\b)", re.IGNORECASE)


def read_facets(document: Document) -> list[Facet]:
    """Read the polygons. A point after one gives its position; `text=` on either, its name."""
    facets: list[Facet] = []
    framed, vertices = False, 0
    for count, line in document.lines():
        try:
            for command, arguments, name in _commands(line):
                if command in _FRAMES:
                    framed = True
                    continue
                _check_command(command, framed)
                places = _positions(arguments, command)
                vertices += max(len(places), 1)
                if vertices > MAX_VERTICES:
                    raise FieldError(command, f"the file has more than {MAX_VERTICES} vertices.")
                if command == "point":
                    _add_point(facets, places, name)
                elif len(places) in (1, 2):
                    raise FieldError(command, "it has fewer than three vertices. Add more.")
                else:
                    facets.append(Facet(name or f"facet_{len(facets)}", places, line=count))
        except FieldError as problem:
            raise document.error(count, problem) from None
    if not facets:
        raise SkyModelError(f"{document.name} holds no polygon. Give one for each facet.")
    first: dict[str, Facet] = {}
    for facet in facets:
        if (other := first.setdefault(facet.name, facet)) is not facet:
            raise document.error(
                facet.line,
                f"field text: {shown(facet.name)} also names the polygon on line {other.line}. "
                "Give each its own name; --merge solves them as one.",
            )
    return facets


def format_facets(facets: Iterable[Facet]) -> str:
    """The text of a region file. WSClean reads only decimal degrees, without exponents."""
    lines = ["# Region file format: DS9 version 4.1", "fk5"]
    for facet in facets:
        label = re.sub(r"[{};\x00-\x1f]", "_", facet.name)
        lines.append(f"polygon({','.join(map(_pair, facet.vertices))}) # text={{{label}}}")
        lines += [f"point({_pair(facet.point)})"] if facet.point else []
    return "\n".join(lines) + "\n"


def as_written(place: tuple[float, float]) -> tuple[float, float]:
    """A position in rad as `format_facets` rounds it, with RA in [0, 2π)."""
    ra, dec = (round(angle / DEGREE, _DECIMALS) for angle in place)
    return math.radians(ra % 360), math.radians(dec)


def _pair(place: tuple[float, float]) -> str:
    return ",".join(f"{angle / DEGREE:.{_DECIMALS}f}" for angle in as_written(place))


def _commands(line: str) -> list[tuple[str, str, str]]:
    """Split a line into commands, each with its arguments and any name."""
    commands = []
    for piece in [] if line.startswith("#") else _NEXT.split(line):
        code, _, properties = piece.partition("#")
        text = _TEXT.search(properties)
        name = "".join(text.groups("")).strip() if text else ""
        for part in code.split(";"):
            found = _COMMAND.match(part)
            if found and part.strip(", \t") and found[1].lower() not in ("global", "text"):
                commands.append((found[1].lower() or part.strip(), found[2], name))
    return commands


def _check_command(command: str, framed: bool) -> None:
    if _OTHER_FRAMES.fullmatch(command):
        raise FieldError("frame", f"{command} is not supported. Save the regions in fk5 or icrs.")
    if command not in ("polygon", "point"):
        raise FieldError("shape", f"{shown(command)} is not supported. Draw facets as polygons.")
    if not framed:
        raise FieldError("frame", "none is given, so DS9 would read pixels. Put fk5 above it.")


def _add_point(facets: list[Facet], places: list[tuple[float, float]], name: str) -> None:
    if not facets or facets[-1].point is not None:
        raise FieldError("point", "it has no polygon of its own. Put each point after its polygon.")
    if len(places) != 1:
        raise FieldError("point", f"it has {len(places)} positions. Give one RA and one Dec.")
    facets[-1] = replace(facets[-1], point=places[0], name=name or facets[-1].name)


def _positions(arguments: str, command: str) -> list[tuple[float, float]]:
    inner = arguments.strip(", \t")
    if inner.startswith("(") != inner.endswith(")"):
        raise FieldError(command, "its brackets do not match, or text follows them without a #.")
    values = inner.removeprefix("(").removesuffix(")").replace(",", " ").split()
    if len(values) % 2:
        raise FieldError(command, f"it has {len(values)} numbers. Give pairs of RA and Dec.")
    return [
        position(_coordinate(ra, "Ra", HOUR), _coordinate(dec, "Dec", DEGREE))
        for ra, dec in zip(values[::2], values[1::2], strict=True)
    ]


def _coordinate(text: str, field: str, colons: float) -> float:
    """A plain number is in degrees, and one that ends in r is in rad."""
    if text.lower().endswith("r"):
        return number(text[:-1], field)
    value = angle(text, field, colons)
    return number(text, field) * DEGREE if value is None else value
