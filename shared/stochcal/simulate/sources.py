"""The simulated sky: unpolarised points, and their makesourcedb file."""

from dataclasses import dataclass

import numpy as np

from stochcal.arrays import F64, Int
from stochcal.simulate.draws import stream
from stochcal.simulate.geometry import axes
from stochcal.simulate.scenario import Scenario

REFERENCE_HZ = 150e6
_PATCH_SHARE = 0.02  # Of the field's side, by which a source may lie off its patch's centre.


@dataclass(frozen=True)
class Sources:
    """Point sources. Every array is [source], but for `lmn`."""

    lmn: F64  # [source, 3], direction cosines from the phase centre
    ra_rad: F64
    dec_rad: F64
    flux_jy: F64  # Stokes I at REFERENCE_HZ
    direction: Int  # index of the direction, or -1 if unmodelled


def _place(scenario: Scenario, offsets: F64, flux_jy: F64, direction: Int) -> Sources:
    """Put sources at `offsets` [source, 2] from the phase centre, in units of the field's side."""
    lm = offsets * np.radians(scenario.field_deg)
    lmn = np.column_stack([lm, np.sqrt(1 - (lm**2).sum(axis=1))])
    x, y, z = (lmn @ axes(*np.radians([scenario.ra_deg, scenario.dec_deg]))).T
    ra_rad, dec_rad = np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))
    return Sources(lmn, ra_rad, dec_rad, flux_jy, direction)


def modelled_sources(scenario: Scenario) -> Sources:
    """Directions on a spiral, which keeps them apart, each with a clump of sources."""
    random = stream(scenario.seed, "modelled")
    count, each = scenario.directions, scenario.sources
    order = np.arange(count)
    angle = np.pi * (3 - 5**0.5) * order + random.uniform(0, 2 * np.pi)
    radius = 0.45 * np.sqrt((order + 0.2) / count)
    centres = (radius * np.array([np.cos(angle), np.sin(angle)])).T
    offsets = centres[:, None] + random.uniform(-_PATCH_SHARE, _PATCH_SHARE, (count, each, 2))
    shares = random.uniform(0.2, 1, (count, each))
    totals = np.array(scenario.flux) if scenario.flux else 3 / (order + 1)
    flux_jy = shares * (totals / shares.sum(axis=1))[:, None]
    return _place(scenario, offsets.reshape(-1, 2), flux_jy.ravel(), order.repeat(each))


def unmodelled_sources(scenario: Scenario) -> Sources:
    """Weak sources, uniform in position and in flux."""
    random = stream(scenario.seed, "unmodelled")
    count = scenario.unmodelled
    flux_jy = random.uniform(scenario.unmodelled_min_jy, scenario.unmodelled_max_jy, count)
    return _place(scenario, random.uniform(-0.5, 0.5, (count, 2)), flux_jy, np.full(count, -1))


def _sexagesimal(value: float, separator: str) -> str:
    seconds, fraction = divmod(round(abs(value) * 3600e9), 10**9)
    parts = (seconds // 3600, seconds // 60 % 60, seconds % 60)
    return separator.join(f"{part:02}" for part in parts) + f".{fraction:09}"


def _position(ra_rad: float, dec_rad: float) -> str:
    ra, dec = _sexagesimal(np.degrees(ra_rad) / 15, ":"), _sexagesimal(np.degrees(dec_rad), ".")
    return f"{ra}, {'-' if dec_rad < 0 else '+'}{dec}"


def sky_text(sources: Sources, names: tuple[str, ...], spectral_index: float) -> str:
    """A makesourcedb file with one patch a direction, placed at its brightest source."""
    lines = ["FORMAT = Name, Type, Patch, Ra, Dec, I, Q, U, V, ReferenceFrequency, SpectralIndex"]
    for direction, patch in enumerate(names):
        members = np.flatnonzero(sources.direction == direction)
        places = [_position(sources.ra_rad[i], sources.dec_rad[i]) for i in members]
        lines += ["", f", , {patch}, {places[np.argmax(sources.flux_jy[members])]}"]
        lines += [
            f"{patch}_{number}, POINT, {patch}, {place}, {sources.flux_jy[i]:.12g}, 0, 0, 0, "
            f"{REFERENCE_HZ:.0f}, [{spectral_index}]"
            for number, (i, place) in enumerate(zip(members, places, strict=True))
        ]
    return "\n".join(lines) + "\n"
