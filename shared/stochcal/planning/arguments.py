"""The MSs and the model that a command was given, checked before anything is opened."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

from stochcal.config import Settings, SkySettings
from stochcal.errors import SettingsError
from stochcal.sky.formats.fields import DEGREE, HOUR, FieldError, angle, position
from stochcal.sky.load import load_sky
from stochcal.sky.model import Sky

AnySettings = TypeVar("AnySettings", bound=SkySettings)


def check_paths(paths: Sequence[Path], centres: int = 1) -> list[str]:
    """The MSs' real paths; each must be given once, and every centre needs one."""
    real = [str(path.resolve()) for path in paths]
    if repeated := [path for index, path in enumerate(real) if path in real[:index]]:
        raise SettingsError(f"{repeated[0]} is given twice; list each MS once.")
    if not real:
        raise SettingsError("There is nothing to work on; give at least one MS.")
    if centres > len(real):
        raise SettingsError(
            f"--centres is {centres}, but there are {len(real)} MS(s) and an MS is never split; "
            f"use --centres {len(real)} or fewer."
        )
    return real


def sky_of(settings: SkySettings) -> Sky | None:
    """The sky model that the settings name, if any."""
    regularisation = settings.regularisation if isinstance(settings, Settings) else None
    if settings.sky is not None:
        return load_sky(settings, regularisation)
    for option in ("clusters", "facets", "auto_directions", "merge", "regularisation"):
        if getattr(settings, option, None):
            raise SettingsError(f"--{option.replace('_', '-')} describes a sky model; add --sky.")
    return None


def selected_columns(settings: AnySettings) -> AnySettings:
    """The settings without the model columns that `--direction` leaves out."""
    idle = [name for name in settings.model_column if not _among(name, settings.direction)]
    if not settings.direction or not idle:
        return settings
    if settings.sky is None:
        for name in settings.direction:
            if not any(_among(column, [name]) for column in settings.model_column):
                raise SettingsError(
                    f"--direction names {name!r}, but the directions are "
                    f"{', '.join(settings.model_column)}."
                )
    if named := [name for name in idle if _among(name, settings.subtract)]:
        raise SettingsError(f"--subtract names {named[0]}, which --direction leaves out; add it.")
    update = {
        option: tuple(n for n in getattr(settings, option) if not any(_among(c, [n]) for c in idle))
        for option in ("model_column", "keep")
    }
    update["model_position"] = positions_of(settings, update["model_column"])
    return settings.model_copy(update=update)


def positions_of(settings: SkySettings, columns: Sequence[str]) -> tuple[str, ...]:
    """The items of `--model-position` that are for these columns."""
    items = zip(settings.model_position, model_positions(settings), strict=True)
    return tuple(item for item, column in items if column in columns)


def model_positions(settings: SkySettings) -> dict[str, tuple[float, float]]:
    """The J2000 position, in radians, of each model column that `--model-position` names."""
    positions = {}
    for item in settings.model_position:
        name, _, place = item.rpartition("=")
        texts = place.replace(",", " ").split()
        try:
            both = zip(texts, ("RA", "Dec"), (HOUR, DEGREE), strict=False)
            angles = [angle(*name) for name in both]
            ra, dec = angles if len(texts) == 2 else (None, None)
            if ra is None or dec is None or not name:
                raise FieldError("position", "")
            at = position(ra, dec)
        except FieldError:
            raise SettingsError(
                f"--model-position is {item!r}; give NAME=RA,DEC with units, such as "
                "FACET0=123.4deg,48.2deg or FACET0=08:13:36,+48.12.00."
            ) from None
        if not settings.model_column:
            raise SettingsError("--model-position describes a column; add --model-column.")
        index = find_direction("--model-position", name.strip(), settings.model_column)
        if (column := settings.model_column[index]) in positions:
            raise SettingsError(f"--model-position gives {column} twice; give it once.")
        positions[column] = at
    return positions


def _among(name: str, spellings: Sequence[str]) -> bool:
    return name in spellings or f"[{name}]" in spellings


def find_direction(option: str, name: str, names: Sequence[str]) -> int:
    """The index of the direction that the user named, with or without H5parm's brackets."""
    for spelling in (name, name.removeprefix("[").removesuffix("]")):
        if spelling in names:
            return names.index(spelling)
    raise SettingsError(f"{option} names {name!r}, but the directions are {', '.join(names)}.")


def parse_assignments(option: str, items: Sequence[str], names: Sequence[str]) -> dict[int, float]:
    """Values like NAME=2, by the direction's index."""
    result = {}
    for item in items:
        name, equals, text = item.rpartition("=")
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not equals or not 0 <= value < math.inf:
            raise SettingsError(f"{option} is {item!r}; give NAME=NUMBER, such as {names[0]}=2.")
        result[find_direction(option, name.strip(), names)] = value
    return result
