"""What the aggregator requires of a centre: on its own, and beside the others."""

from collections.abc import Sequence
from typing import get_args

import numpy as np

from stochcal.arrays import F64, Int
from stochcal.config import GainType
from stochcal.errors import FederationError
from stochcal.protocol.aggregator import Contribution, Description
from stochcal.protocol.runs import Enrolment

MAX_COEFFICIENT = 1e15
"""No gain's coefficient is this large, and products of such numbers stay far from overflow."""
MAX_WEIGHT = 1e60
_MAX_TERMS = 12
_MAX_NAME = 256
_TIME_SLACK_S = 0.01
_ROUNDING = 1e-6  # asymmetry and negative eigenvalues allowed, relative to a weight's size


def check_description(description: Description) -> None:
    """Raise `FederationError` unless the description makes sense on its own."""
    d = description
    for kind, names in (("station", d.stations), ("direction", d.directions)):
        if not names or len(set(names)) != len(names) or max(map(len, names)) > _MAX_NAME:
            raise FederationError(
                f"A centre needs at least one {kind}, each with its own name of at most "
                f"{_MAX_NAME} characters; found {_some(names) or 'none'}."
            )
    if len(d.polarised) != len(d.directions):
        raise FederationError(
            f"{len(d.polarised)} polarisation marks came for {len(d.directions)} directions."
        )
    for what, value, known in (
        ("gain type", d.gains, get_args(GainType)),
        ("basis", d.basis, ("bernstein", "polynomial")),
        ("averaging", d.averaging, ("weighted", "plain")),
    ):
        if value not in known:
            raise FederationError(f"Unknown {what} {value[:40]!r}; use one of {', '.join(known)}.")
    if not 1 <= d.basis_terms <= _MAX_TERMS:
        raise FederationError(f"A basis has 1 to {_MAX_TERMS} terms, not {d.basis_terms}.")
    low_hz, high_hz = d.basis_range_hz
    if not 0 <= low_hz <= high_hz < 1e15:
        raise FederationError(f"The basis range {low_hz:g} to {high_hz:g} Hz is not a range.")
    if d.exchanges < 0:
        raise FederationError(f"An interval cannot have {d.exchanges} exchanges.")
    check_intervals(d.intervals)


def check_intervals(intervals: F64) -> None:
    """Raise `FederationError` unless this is a grid (interval, 2)."""
    if intervals.ndim != 2 or intervals.shape[1] != 2 or not len(intervals):
        raise FederationError(f"Intervals need the shape (interval, 2), not {intervals.shape}.")
    start, end = intervals.T
    if not (np.abs(intervals) < 1e15).all() or (end < start).any() or (np.diff(start) <= 0).any():
        raise FederationError("Intervals must be finite, in time order, and end after they start.")


def check_enrolment(enrolment: Enrolment) -> None:
    """Raise `FederationError` unless the enrolment makes sense on its own."""
    offer, description, needs = enrolment.offer, enrolment.description, enrolment.needs
    check_intervals(offer.intervals)
    check_intervals((enrolment.agreement or offer).intervals)
    sound = 0 < len(offer.slot_times) == len(offer.slot_seconds) and all(
        times.ndim == 1 and len(times) and (np.abs(times) < 1e15).all() and 0 < seconds < 1e9
        for times, seconds in zip(offer.slot_times, offer.slot_seconds, strict=True)
    )
    if (
        not sound
        or offer.interval_slots < (0 if offer.chain else 1)
        or any((np.diff(t) <= 0).any() for t in offer.slot_times)
    ):
        raise FederationError("A centre's slots need ascending times, and a length in seconds.")
    if description is None and needs is None:
        return
    if description is None or needs is None or enrolment.agreement is None:
        raise FederationError("A session needs an agreement, a description and the centre's needs.")
    check_description(description)
    if not needs.missing.shape == needs.alone.shape == description.intervals.shape[:1]:
        raise FederationError("A centre must say of each of its intervals whether it needs it.")


def check_contribution(description: Description, contribution: Contribution) -> None:
    """Raise `FederationError` unless the contribution can be averaged safely."""
    d, z, weight = description, contribution.z, contribution.weight
    if not 0 <= contribution.round < d.exchanges:
        raise FederationError(
            f"Round {contribution.round} is outside the {d.exchanges} exchanges that were declared."
        )
    directions, terms = len(d.directions), d.basis_terms
    for name, array, shape, limit in (
        ("Z", z, (directions, terms, len(d.stations), 2, 2), MAX_COEFFICIENT),
        ("weight", weight, (directions, terms, terms), MAX_WEIGHT),
    ):
        if array.shape != shape:
            raise FederationError(
                f"The contribution's {name} has shape {array.shape}; the centre declared {shape}."
            )
        if not np.isfinite(array).all():
            raise FederationError(f"The contribution's {name} holds values that are not finite.")
        if (largest := np.abs(array).max()) > limit:
            raise FederationError(
                f"The contribution's {name} reaches {largest:.3g}; the limit is {limit:g}."
            )
    slack = _ROUNDING * np.abs(weight).max(axis=(1, 2))
    lopsided = np.abs(weight - weight.swapaxes(1, 2)).max(axis=(1, 2)) > slack
    bad = lopsided | (np.linalg.eigvalsh(weight)[:, 0] < -slack)
    if bad.any():
        raise FederationError(
            f"The weight of direction {d.directions[int(bad.argmax())]!r} is not symmetric and "
            "positive semi-definite."
        )


def differences(ours: Description, theirs: Description, *, stations: bool = True) -> list[str]:
    """How a joining centre differs from one that has joined, but for the interval grid."""
    found = []
    for kind, mine, other in (
        ("stations", ours.stations, theirs.stations),
        ("directions", ours.directions, theirs.directions),
    )[not stations :]:
        if extra := sorted(set(mine) - set(other)):
            found.append(f"{kind} {_some(extra)} are only here")
        if lacking := sorted(set(other) - set(mine)):
            found.append(f"{kind} {_some(lacking)} are missing here")
    marks = dict(zip(theirs.directions, theirs.polarised, strict=True))
    pairs = zip(ours.directions, ours.polarised, strict=True)
    if unlike := [name for name, mark in pairs if marks.get(name, mark) != mark]:
        found.append(f"directions {_some(unlike)} are polarised in only one of the sky models")
    for what, here, there in (
        ("the gain type", ours.gains, theirs.gains),
        ("the basis", ours.basis, theirs.basis),
        ("the number of basis terms", ours.basis_terms, theirs.basis_terms),
        ("the averaging", ours.averaging, theirs.averaging),
        ("the number of exchanges in an interval", ours.exchanges, theirs.exchanges),
    ):
        if here != there:
            found.append(f"{what} is {here} here and {there} there")
    one_range = (ours.range_is_shared and theirs.range_is_shared) or ours.averaging == "plain"
    if one_range and not np.allclose(ours.basis_range_hz, theirs.basis_range_hz, 1e-9, 0):
        found.append(
            f"the basis range is {_megahertz(ours)} here and {_megahertz(theirs)} there "
            "(give every centre the same --basis-range)"
        )
    return found


def find_intervals(intervals: F64, starts: F64) -> Int:
    """For each of `starts` (MJD s), the row of `intervals` that starts then, or -1."""
    slack = _slack(intervals)
    row = np.searchsorted(intervals[:, 0] + slack, starts).clip(max=len(intervals) - 1)
    return np.where(np.abs(intervals[row, 0] - starts) <= slack[row], row, -1)


def grid_difference(ours: F64, theirs: F64) -> str | None:
    """Name two intervals that overlap without being equal. Both grids are (interval, 2), MJD s.

    Where a centre's data stop in mid-interval, its last interval still matches the whole one.
    """
    for a, b, swapped in ((ours, theirs, False), (theirs, ours, True)):
        slack = _slack(a)
        # The row of b in which each interval of a starts, if any.
        row = np.searchsorted(b[:, 0], a[:, 0] + slack, side="right") - 1
        inside = (row >= 0) & (a[:, 0] + slack < b[row, 1])
        same_start = np.abs(a[:, 0] - b[row, 0]) <= slack
        longer = a[:, 1] - b[row, 1]
        same_end = np.abs(longer) <= slack
        same_end |= (longer < 0) & _cut_short(a) | (longer > 0) & _cut_short(b)[row]
        clash = inside & ~(same_start & same_end)
        if clash.any():
            first = int(clash.argmax())
            here, there = (b[row[first]], a[first]) if swapped else (a[first], b[row[first]])
            return (
                f"the interval grid has {here[1] - here[0]:g} s from MJD second {here[0]:.3f} here "
                f"and {there[1] - there[0]:g} s from {there[0]:.3f} there"
            )
    return None


def _cut_short(intervals: F64) -> np.typing.NDArray[np.bool_]:
    length = intervals[:, 1] - intervals[:, 0]
    cut = np.zeros(len(intervals), dtype=bool)
    cut[-1] = length[-1] < length.max() - _TIME_SLACK_S
    return cut


def _slack(intervals: F64) -> F64:
    return np.minimum(_TIME_SLACK_S, 0.05 * (intervals[:, 1] - intervals[:, 0]))


def _megahertz(description: Description) -> str:
    return "{:.9g} to {:.9g} MHz".format(*(hz / 1e6 for hz in description.basis_range_hz))


def _some(names: Sequence[str]) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:6])
    return shown if len(names) <= 6 else f"{shown} and {len(names) - 6} more"
