"""Option values that carry a unit."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass

from stochcal.errors import SettingsError

_QUANTITY = re.compile(r"\s*([0-9.]+(?:e[-+]?[0-9]+)?)\s*(\S*)\s*")
_BYTES = {"b": 1.0} | {
    prefix + suffix: base ** (power + 1)
    for power, prefix in enumerate("kmgt")
    for suffix, base in (("", 1e3), ("b", 1e3), ("i", 1024.0), ("ib", 1024.0))
}
_METRES = {"m": 1.0, "km": 1e3}
_WAVELENGTHS = {"lambda": 1.0, "klambda": 1e3, "λ": 1.0, "kλ": 1e3}
_HERTZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
_DEGREES = {"deg": 1.0, "arcmin": 1 / 60, "amin": 1 / 60, "arcsec": 1 / 3600, "asec": 1 / 3600}
_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}


@dataclass(frozen=True)
class Distance:
    """A baseline length, in metres or in wavelengths."""

    value: float
    in_wavelengths: bool


def _quantity(option: str, text: str, units: Mapping[str, float], like: str) -> tuple[float, str]:
    match = _QUANTITY.fullmatch(text.lower())
    try:
        if match and math.isfinite(value := float(match[1]) * units[match[2]]):
            return value, match[2]
    except (KeyError, ValueError):
        pass
    raise SettingsError(f"{option} is {text!r}; give a number with a unit, such as {like}.")


def parse_bytes(text: str) -> int:
    """A `--memory` value, in bytes."""
    return int(_quantity("--memory", text, _BYTES, "512MB or 2GiB")[0])


def format_bytes(size: float) -> str:
    """A size that `parse_bytes` reads back as no less than `size`."""
    if size >= 1e10:
        return f"{math.ceil(size / 1e9)}GB"
    return f"{math.ceil(size / 1e6)}MB" if size >= 1e6 else f"{math.ceil(size / 1e3)}kB"


def parse_distance(option: str, text: str) -> Distance:
    """A `--uv-min` or `--uv-max` value."""
    value, unit = _quantity(option, text, _METRES | _WAVELENGTHS, "40km, 300m or 250lambda")
    return Distance(value, unit in _WAVELENGTHS)


def parse_seconds(option: str, text: str) -> float:
    """A length of time."""
    return _quantity(option, text, _SECONDS, "30s, 10min or 2h")[0]


def parse_angle(option: str, text: str) -> float:
    """An angle, in rad."""
    return math.radians(_quantity(option, text, _DEGREES, "5deg, 40arcmin or 30arcsec")[0])


def parse_hertz(option: str, text: str) -> float:
    """A frequency."""
    return _quantity(option, text, _HERTZ, "200kHz or 2MHz")[0]


def parse_range_hz(text: str) -> tuple[float, float]:
    """A `--basis-range` value."""
    like = "115MHz:185MHz"
    ends = [_quantity("--basis-range", end, _HERTZ, like)[0] for end in text.split(":")]
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise SettingsError(f"--basis-range is {text!r}; give low:high, such as {like}.")
    return ends[0], ends[1]
