"""Telling what kind of file a path is from its content, and describing it in plain lines."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from stochcal.config import DataSettings
from stochcal.errors import InputError
from stochcal.sky.directions import from_patches
from stochcal.sky.formats.detect import is_fits, read_catalogue, text_format
from stochcal.sky.formats.ds9 import read_facets
from stochcal.sky.formats.fields import Document
from stochcal.sky.formats.sagecal import read_clusters, read_regularisation
from stochcal.sky.model import Shape
from stochcal.sky.spectra import polarised
from stochcal.solutions.conversion.convert import detect_format
from stochcal.util.textfile import decode_text, read_bytes

_LISTED = 50  # directions, facets or clusters
_REGIONS = re.compile(r"\A\s*# region file|(^|;)[ \t]*polygon[ \t]*\(", re.I | re.M)


def describe(path: Path, settings: DataSettings) -> list[str]:
    """Describe an MS, a sky model, a region, cluster or regularisation file, or solutions."""
    if path.is_dir():
        from stochcal.ms.describe import describe as describe_ms

        summary = describe_ms(path, locking=settings.locking, lock_timeout=settings.lock_timeout)
        return summary.lines()
    if not path.exists():
        raise InputError(f"{path} does not exist. Give an MS, a sky model or a solution file.")
    from stochcal.solutions.describe import describe as describe_solutions

    if path.is_file() and detect_format(path) == "h5parm":
        return describe_solutions(path)
    if is_fits(content := read_bytes(path, InputError)):
        return list(_sky(str(path), content, "FITS catalogue"))
    document = Document(str(path), decode_text(content, str(path), InputError))
    if _REGIONS.search(document.text[:100_000]):
        return list(_regions(document))
    rows = [row for _, row in islice(document.rows(), 50)]
    numeric = bool(rows) and all(map(_is_number, rows[0]))
    # A solution file's rows of numbers could pass for sources; its header could not.
    if numeric and len(rows[0]) in (6, 8) and len(rows) > 8 and rows[1][0] == "0":
        return describe_solutions(path)
    found = text_format(document)
    if rows and len(rows[0]) > 1 and all(word.lstrip("+-").isdigit() for word in rows[0][:2]):
        if found is None and numeric and len(rows[0]) in (3, 4):
            return list(_regularisation(document))
        if found is None or not _is_number(rows[0][-1]):
            return list(_clusters(document))
    if found:
        return list(_sky(str(path), content, found.name))
    raise InputError(
        f"{path} is not a sky model, a region, cluster or regularisation file, or solutions, in "
        "any format that stochcal reads. For the reason it is no sky model, give it to "
        "`stochcal predict` as --sky."
    )


def _sky(file: str, content: bytes, form: str) -> Iterator[str]:
    sky = from_patches(read_catalogue(file, content, skip_unsupported=True))
    components, count = sky.components, len(sky.directions)
    shapes = Counter(Shape(value).name.lower() for value in components.shape.tolist())
    yield f"{file}: sky model, {form}"
    kinds = ", ".join(f"{number} {name}" for name, number in shapes.most_common())
    yield f"  Components: {len(components.names)} ({kinds})"
    yield f"  Flux:       {components.stokes[:, 0].sum():.5g} Jy of I, as listed"
    if len(reference := components.reference_hz[components.spectrum.any(1)] / 1e6):
        ends = dict.fromkeys(f"{end:g}" for end in (reference.min(), reference.max()))
        yield f"  Spectra:    {len(reference)}, referred to {' to '.join(ends)} MHz"
    if components.lists:
        yield f"  Flux lists: {np.count_nonzero(components.lists.lengths)}"
    yield f"  Directions: {count}"
    sizes = np.bincount(sky.membership, minlength=count)
    fluxes = np.bincount(sky.membership, components.stokes[:, 0], count)
    yield from _listed(
        [
            f"{direction.name}: {_position(direction.ra, direction.dec)}, "
            f"{size} component(s), {flux:.4g} Jy" + ", polarised" * bool(mixed)
            for direction, size, flux, mixed in zip(
                sky.directions, sizes, fluxes, polarised(sky), strict=True
            )
        ]
    )


def _regions(document: Document) -> Iterator[str]:
    facets = read_facets(document)
    yield f"{document.name}: DS9 regions, {len(facets)} facet(s)"
    yield from _listed(
        [
            f"{facet.name}: {len(facet.vertices)} vertices"
            + (f", point at {_position(*facet.point)}" if facet.point else "")
            for facet in facets
        ]
    )


def _clusters(document: Document) -> Iterator[str]:
    clusters = read_clusters(document)
    yield f"{document.name}: SAGECal clusters, {len(clusters)} direction(s)"
    yield from _listed(
        [
            f"{cluster.name}: {len(cluster.members)} source(s), {cluster.chunks} chunk(s)"
            + ", not subtracted" * (not cluster.subtract)
            for cluster in clusters
        ]
    )


def _regularisation(document: Document) -> Iterator[str]:
    penalties = read_regularisation(document)
    yield f"{document.name}: SAGECal regularisation, {len(penalties)} direction(s)"
    yield from _listed([f"{name}: ρ = {direction.rho:g}" for name, direction in penalties.items()])


def _listed(lines: Sequence[str]) -> Iterator[str]:
    yield from (f"    {line}" for line in lines[:_LISTED])
    if len(lines) > _LISTED:
        yield f"    and {len(lines) - _LISTED} more"


def _position(ra: float, dec: float) -> str:
    return f"{math.degrees(ra) % 360:.5f} {math.degrees(dec):+.5f} deg"


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True
