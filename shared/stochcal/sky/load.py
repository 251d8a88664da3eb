"""Read a sky model and form its directions."""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from stochcal.config import SkySettings
from stochcal.errors import InputError, SettingsError, SkyModelError
from stochcal.sky.clustering import from_clustering
from stochcal.sky.clusters import from_clusters, regularised
from stochcal.sky.directions import from_patches
from stochcal.sky.facets import from_facets
from stochcal.sky.formats.detect import read_catalogue
from stochcal.sky.formats.ds9 import read_facets
from stochcal.sky.formats.fields import Document
from stochcal.sky.model import Facet, Sky
from stochcal.sky.selection import choose
from stochcal.util.textfile import decode_text, read_bytes


class NamedBytes(NamedTuple):
    """The content of a user's file. The name appears in messages and is never opened."""

    name: str
    content: bytes


def load_sky(settings: SkySettings, regularisation: Path | None = None) -> Sky:
    """Read the files that the settings name, then form, merge and select the directions.

    Names of model columns are accepted among the directions, and left to the caller. If only
    those are selected, the sky has no direction.
    """
    if settings.sky is None:
        raise SettingsError("There is no sky model. Give one with --sky.")
    paths = (settings.clusters, settings.facets, regularisation)
    return sky_from_texts(
        settings, _read(settings.sky), *(None if path is None else _read(path) for path in paths)
    )


def repeat_warnings(settings: SkySettings, regularisation: Path | None = None) -> None:
    """Log here what a service logs on reading these files, since its user does not see that."""
    paths = (settings.sky, settings.clusters, settings.facets, regularisation)
    if all(path.is_file() for path in paths if path):  # A pipe cannot be read again.
        with suppress(InputError):  # A newer service may read more than we do.
            load_sky(settings, regularisation)


def sky_from_texts(
    settings: SkySettings,
    sky: NamedBytes,
    clusters: NamedBytes | None = None,
    facets: NamedBytes | None = None,
    regularisation: NamedBytes | None = None,
) -> Sky:
    """Do what `load_sky` does from contents in memory. No path in `settings` is opened."""
    for option, path, content in (
        ("--clusters", settings.clusters, clusters),
        ("--facets", settings.facets, facets),
    ):
        if path is not None and content is None:
            raise SettingsError(f"{option} names {path}, but its content was not sent. Send it.")
    ways = {
        "--clusters": clusters,
        "--facets": facets,
        "--auto-directions": settings.auto_directions,
    }
    if len(given := [option for option, value in ways.items() if value is not None]) > 1:
        raise SettingsError(f"{' and '.join(given)} each form the directions. Give only one.")
    catalogue = read_catalogue(sky.name, sky.content, settings.skip_unsupported)
    if clusters is not None:
        model = from_clusters(catalogue, _decoded(clusters))
    elif facets is not None:
        model = from_facets(catalogue.components, _decoded(facets))
    elif settings.auto_directions is not None:
        model = from_clustering(catalogue.components, settings.auto_directions, sky.name)
    else:
        model = from_patches(catalogue)
    if regularisation is not None:
        model = regularised(model, _decoded(regularisation))
    return choose(model, settings)


def load_facets(path: Path) -> tuple[Facet, ...]:
    """Read the polygons of a region file."""
    return tuple(read_facets(_decoded(_read(path))))


def _read(path: Path) -> NamedBytes:
    return NamedBytes(str(path), read_bytes(path, SkyModelError))


def _decoded(file: NamedBytes) -> Document:
    return Document(file.name, decode_text(file.content, file.name, SkyModelError))
