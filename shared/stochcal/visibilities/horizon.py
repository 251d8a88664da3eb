"""Directions that the stations cannot see, for all or a part of a set's time."""

from collections.abc import Sequence

import numpy as np

from stochcal.arrays import F64
from stochcal.ms.dataset import MeasurementSet
from stochcal.sky.model import Direction
from stochcal.util.earth import axes_at, horizon_axes, on_earth, terrestrial_axes

_HORIZON = np.sin(np.radians(-1.0))  # Refraction lifts a source by about half of this.
_SAMPLED_TIMES = 200
_NAMED = 10  # directions that a warning names before it counts the rest


def horizon_warnings(ms: MeasurementSet, directions: Sequence[Direction]) -> list[str]:
    """Name the directions that are below the horizon of every station, always or at times."""
    placed = ms.positions[on_earth(ms.positions)]
    if not len(placed) or not directions:
        return []
    places = [ms.phase_centre, *((direction.ra, direction.dec) for direction in directions)]
    centre, *shares = _shares_below(placed, ms.slot_times, places).tolist()
    if centre and ms.receivers.telescope == "SIMULATED":  # The simulator has no horizon.
        return []
    pairs = [(direction.name, share) for direction, share in zip(directions, shares, strict=True)]
    always = [name for name, share in pairs if share == 1]
    at_times = [f"{name} ({max(share, 0.01):.0%})" for name, share in pairs if 0 < share < 1]
    effect = "Solutions there can only absorb other signal, even if they count as good"
    doubt = " The phase centre sets too, so this is harmless if TIME or POSITION is made up."
    return [
        f"Below the horizon {when}: {_listed(names)}. {effect}; {remedy}.{doubt * bool(centre)}"
        for when, names, remedy in (
            ("throughout", always, "choose the others with --direction"),
            ("for a part of the time", at_times, "split the set by time, and leave it out there"),
        )
        if names
    ]


def _shares_below(positions: F64, times: F64, places: Sequence[tuple[float, float]]) -> F64:
    """(place,) the share of the `times`, MJD s, at which no station sees each J2000 place."""
    up = horizon_axes(positions)[:, 2]
    # A place's components along the axes at (0, 0) are the same in any frame.
    components = axes_at(0, 0) @ np.array([axes_at(*place)[2] for place in places]).T
    sampled = times[np.linspace(0, len(times) - 1, min(len(times), _SAMPLED_TIMES)).astype(int)]
    highest = [(up @ terrestrial_axes(time, 0, 0).T @ components).max(axis=0) for time in sampled]
    return np.asarray((np.array(highest) < _HORIZON).mean(axis=0))


def _listed(names: list[str]) -> str:
    rest = len(names[_NAMED:])
    return ", ".join(names[:_NAMED]) + f" and {rest} more" * bool(rest)
