"""Merge and select directions, and choose which are subtracted."""

import difflib
import logging
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from stochcal.config import SkySettings
from stochcal.errors import SettingsError
from stochcal.sky.directions import centres
from stochcal.sky.formats.fields import listed, shown
from stochcal.sky.model import Direction, Facet, Sky

log = logging.getLogger(__name__)


def choose(sky: Sky, settings: SkySettings) -> Sky:
    """Apply the settings merge, direction, keep and subtract, in that order."""
    facets = sky.facets
    for text in settings.merge:
        sky = _merge(sky, text)
    columns = settings.model_column
    names = dict.fromkeys([*(direction.name for direction in sky.directions), *columns])
    selected = {_resolve(name, names, "--direction") for name in settings.direction}
    keep = {_resolve(name, names, "--keep") for name in settings.keep}
    subtract = {_resolve(name, names, "--subtract") for name in settings.subtract}
    if both := sorted(keep & subtract):
        raise SettingsError(f"--keep and --subtract both name {listed(both)}. Remove one.")
    if selected:
        sky = _select(sky, selected.difference(columns))
        if idle := sorted((keep | subtract).difference(selected, columns)):
            log.warning("--keep or --subtract names what --direction leaves out: %s", listed(idle))
    directions = []
    for direction in sky.directions:
        if direction.name in columns:
            raise SettingsError(
                f"{shown(direction.name)} names both a model column and a direction of the sky "
                "model. Rename the direction."
            )
        wanted = direction.name in subtract if subtract else direction.subtract
        directions.append(replace(direction, subtract=wanted and direction.name not in keep))
    return replace(sky, directions=tuple(directions), facets=merged_facets(facets, settings.merge))


def merged_facets(facets: Sequence[Facet], merges: Sequence[str]) -> tuple[Facet, ...]:
    """The facets, each with the name that its direction has after these items of `--merge`."""
    directions = [facet.name for facet in facets]
    for text in merges if facets else ():
        name, parts = _merging(text, directions)
        directions = [name if old in parts else old for old in directions]
    return tuple(replace(f, direction=name) for f, name in zip(facets, directions, strict=True))


def _find(text: str, names: Collection[str]) -> str | None:
    """Match a name as it is, or in the brackets that an H5parm puts around it."""
    bare = text.strip()
    forms = (text, bare, bare[1:-1].strip() if bare[:1] + bare[-1:] == "[]" else bare)
    return next((form for form in forms if form in names), None)


def _resolve(text: str, names: Collection[str], option: str) -> str:
    if (name := _find(text, names)) is not None:
        return name
    lower = {name.lower(): name for name in names}
    close = difflib.get_close_matches(text.lower()[:200], lower, n=1)
    guess = f" Did you mean {shown(lower[close[0]])}?" if close else ""
    raise SettingsError(
        f"{option} names {shown(text)}, which is not a direction.{guess} "
        f"The directions are: {listed(list(names), 200)}."
    )


def _select(sky: Sky, names: set[str]) -> Sky:
    chosen = np.array([direction.name in names for direction in sky.directions])
    rows = np.flatnonzero(chosen[sky.membership])
    return Sky(
        sky.components.take(rows),
        tuple(direction for direction in sky.directions if direction.name in names),
        (np.cumsum(chosen) - 1)[sky.membership[rows]],
    )


def _parts(text: str, names: Collection[str]) -> list[str]:
    """Split A+B into names, which may themselves hold a plus sign, as 0002.2+3139 does."""
    pieces = text.split("+")
    longest = 1 + max(name.count("+") for name in names)
    # For each count of leading pieces: in how many ways they form names, and one last name.
    ways = {0: (1, 0, "")}
    for end in range(1, len(pieces) + 1):
        for start in range(max(0, end - longest), end):
            if start in ways and (name := _find("+".join(pieces[start:end]), names)):
                ways[end] = (min(2, ways[start][0] + ways.get(end, (0,))[0]), start, name)
    end = len(pieces)
    if end not in ways:
        _resolve("+".join(pieces[max(ways) :][:longest]), names, "--merge")
    if ways[end][0] > 1:
        raise SettingsError(f"--merge {shown(text)} can be read in two ways. Write [A]+[B].")
    parts = []
    while end:
        _, end, name = ways[end]
        parts.append(name)
    return list(dict.fromkeys(reversed(parts)))


def _merging(text: str, names: Collection[str]) -> tuple[str, list[str]]:
    """The name that an item of `--merge` makes, and its parts among the `names`."""
    label, equals, rest = text.partition("=")
    parts = _parts(rest if equals else text, names)
    name = label.strip() if equals else "+".join(parts)
    if not name or (len(parts) < 2 and not equals):
        raise SettingsError(f"--merge is {shown(text)}. Write A+B, or NAME=A+B.")
    return name, parts


def _merge(sky: Sky, text: str) -> Sky:
    """The merged direction takes the place of the first of its parts in the model."""
    index = {direction.name: count for count, direction in enumerate(sky.directions)}
    name, parts = _merging(text, index)
    if name in index and name not in parts:
        raise SettingsError(f"--merge makes {shown(name)}, which exists. Choose another name.")
    rows = [index[part] for part in parts]
    members = [sky.directions[row] for row in rows]
    target = np.arange(len(index))
    target[rows] = min(rows)
    remaining, renumbered = np.unique(target, return_inverse=True)
    membership = renumbered[sky.membership]
    place = centres(sky.components, membership, len(remaining))[min(rows)]
    merged = Direction(
        name,
        *(place if len(members) > 1 else (members[0].ra, members[0].dec)),
        subtract=all(member.subtract for member in members),
        chunks=max(member.chunks for member in members),
        rho=max((member.rho for member in members if member.rho is not None), default=None),
    )
    if len({(member.subtract, member.chunks, member.rho) for member in members}) > 1:
        log.warning(
            "The parts of %s differ. It takes their most chunks and largest ρ, and by default "
            "is %s.",
            *(name, "subtracted" if merged.subtract else "not subtracted"),
        )
    directions = (merged if row == min(rows) else sky.directions[row] for row in remaining)
    return Sky(sky.components, tuple(directions), membership)
