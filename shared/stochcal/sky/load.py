"""Read a sky model and form its directions."""

from pathlib import Path

from stochcal.config import SkySettings
from stochcal.errors import SettingsError, SkyModelError
from stochcal.sky.directions import from_patches
from stochcal.sky.formats import makesourcedb
from stochcal.sky.formats.fields import Document
from stochcal.sky.model import Sky
from stochcal.textfile import read_text


def read_sky(path: Path) -> Sky:
    """Read a sky model, with its own patches as directions."""
    return from_patches(makesourcedb.read(Document(str(path), read_text(path, SkyModelError))))


def load_sky(settings: SkySettings, regularisation: Path | None = None) -> Sky:
    """Read the sky model that the settings name."""
    if settings.sky is None:
        raise SettingsError("There is no sky model. Give one with --sky.")
    return read_sky(settings.sky)
