"""Names, lists, times and positions as the report writes them."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

from stochcal.arrays import Int


def visible(text: object) -> str:
    """Spell out control characters, and the stray bytes of a file name."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(text))


def counted(count: int, noun: str) -> str:
    """1 band, 2 bands."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str], most: int = 8) -> str:
    """The first names, and how many follow."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def runs(indices: Int) -> list[tuple[int, int]]:
    """The first and last of each run of consecutive, ascending indices."""
    parts = np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1)
    return [(int(part[0]), int(part[-1])) for part in parts if len(part)]


def span(first: int, last: int) -> str:
    """3, or 3–7."""
    return str(first) if first == last else f"{first}–{last}"


def percent(share: float) -> str:
    """A share that is never rounded to none or all."""
    if 0 < share < 0.001:
        return "<0.1%"
    return ">99.9%" if 0.999 < share < 1 else f"{round(100 * share, 1):g}%"


def moment(mjd_seconds: float, pattern: str = "%Y-%m-%d %H:%M:%S") -> str:
    """A time in UTC."""
    try:
        return f"{datetime(1858, 11, 17) + timedelta(seconds=round(mjd_seconds)):{pattern}}"
    except (OverflowError, ValueError):
        return f"{mjd_seconds:g} s"


def position(ra: float, dec: float) -> str:
    """Radians as hours and degrees."""
    if not math.isfinite(ra + dec):
        return "unknown"
    minutes, tenths = divmod(round(math.degrees(ra) * 2400) % 864000, 600)
    arcminutes, arcseconds = divmod(round(abs(math.degrees(dec)) * 3600), 60)
    return (
        f"{minutes // 60:02}h{minutes % 60:02}m{tenths / 10:04.1f}s "
        f"{'−' if dec < 0 else '+'}{arcminutes // 60:02}°{arcminutes % 60:02}′{arcseconds:02}″"
    )


def angle_unit(radians: float) -> tuple[str, float]:
    """A unit that suits an angle, and how many of it make a radian."""
    degrees = math.degrees(radians)
    name, factor = ("deg", 1) if degrees > 1 else ("arcmin", 60)
    name, factor = (name, factor) if degrees > 1 / 60 else ("arcsec", 3600)
    return name, math.degrees(factor)
