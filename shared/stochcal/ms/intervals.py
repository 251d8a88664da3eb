"""The solution intervals that several Measurement Sets share."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stochcal.arrays import F64, Int
from stochcal.errors import MeasurementSetError, SettingsError

_SAME_LENGTH = 1.25  # The largest ratio between slot lengths that count as the same.
_REACH = 0.6  # Of a slot: stamps of different sets that are this close are one slot.
_CADENCE = 4  # This many equal long steps in a row are slower sampling, not missing slots.


class Stretch(NamedTuple):
    """Sets whose intervals are counted in slots of one length, such as those of a night."""

    slot_times: list[F64]  # of each set, those with the longest slots first
    step: float  # s
    mixed: bool  # some of the sets have shorter slots than `step`


def intervals(
    slot_times: Sequence[F64],
    slot_seconds: Sequence[float],
    interval_slots: int | None,
    *,
    seconds: float | None = None,
    breaks: Sequence[float] = (),
) -> F64:
    """(interval, 2) start and end in MJD seconds, ascending and disjoint.

    `slot_times` holds each set's ascending slot times, and `slot_seconds` its slot length. Every
    slot time lies in exactly one [start, end), and no interval is empty. The order of the sets
    does not matter. An interval has `interval_slots` slots, or else the whole number of slots
    nearest to `seconds`; with neither, it runs from one break to the next.

    The grid runs from the first slot's start, missing slots counting like present ones. It starts
    anew after a gap longer than an interval, at each of the ascending times `breaks`, and where
    the slot length changes. Where the spacing is irregular, slots are counted instead. Where sets
    with different slot lengths overlap, the longest slots are the ones counted.
    """
    if interval_slots is not None and interval_slots < 1:
        raise SettingsError(f"An interval needs at least one slot, not {interval_slots}.")
    found = stretches(slot_times, slot_seconds)
    whole = interval_slots is None and seconds is None
    if whole and found:
        every = [times for stretch in found for times in stretch.slot_times]
        found = [Stretch(every, min(stretch.step for stretch in found), False)]
    grids, spans = [], []
    for unlike, step, mixed in found:
        slots = interval_slots or max(1, round((seconds or 0) / step))
        for low, high in pairwise([-np.inf, *breaks, np.inf]):
            parts = [times[slice(*np.searchsorted(times, [low, high]))] for times in unlike]
            if parts := [times for times in parts if len(times)]:
                first, last = min(part[0] for part in parts), max(part[-1] for part in parts)
                spans.append((first, last))
                if whole:
                    grids.append(np.array([[first - step / 2, last + step / 2]]))
                else:
                    grids.append((_timed if mixed else _counted)(parts, step, slots))
    for (before, after), ((_, last), (first, _)) in zip(
        pairwise(grids), pairwise(spans), strict=True
    ):
        if before[-1, 1] > after[0, 0]:
            midway = max(last + (first - last) / 2, np.nextafter(last, np.inf))
            before[-1, 1] = after[0, 0] = max(after[0, 0], midway)
    return np.concatenate([np.empty((0, 2)), *grids])


def stretches(slot_times: Sequence[F64], slot_seconds: Sequence[float]) -> list[Stretch]:
    """The sets in groups that follow each other in time; one if their slots are equally long."""
    pairs = zip(slot_times, slot_seconds, strict=True)
    sets = sorted(((t, s) for t, s in pairs if len(t)), key=lambda run: run[0][0])
    nights: list[list[tuple[F64, float]]] = []
    end = -np.inf
    for times, seconds in sets:
        if times[0] > end:
            nights.append([])
        nights[-1].append((times, seconds))
        end = max(end, times[-1])
    groups: list[list[tuple[F64, float]]] = []
    lengths: list[float] = []  # the least and the greatest in the last group
    for night in nights:
        own = [seconds for times, seconds in night if len(times) > 1]
        if not groups or (own and lengths and not _alike(lengths + own)):
            groups.append([])
            lengths = []
        groups[-1] += night
        lengths = [min(both), max(both)] if (both := lengths + own) else []
    return [_stretch(group) for group in groups]


def _alike(lengths: Sequence[float]) -> bool:
    return max(lengths) <= _SAME_LENGTH * min(lengths)


def _stretch(sets: list[tuple[F64, float]]) -> Stretch:
    # A set of one slot has no spacing, only an INTERVAL that may be wrong.
    measured = [seconds for times, seconds in sets if len(times) > 1]
    lengths = measured or [seconds for _, seconds in sets]
    if not all(0 < seconds < np.inf for seconds in lengths):
        raise MeasurementSetError(f"Slot lengths must be positive seconds, not {lengths}.")
    mixed = bool(measured) and not _alike(lengths)
    ordered = sorted(sets, key=lambda run: (len(run[0]) == 1, -run[1], run[0][0]))
    unlike = {np.asarray(times, np.float64).tobytes(): times for times, _ in ordered}
    step = max(lengths) if mixed else median(np.array(lengths))
    return Stretch(list(unlike.values()), step, mixed)


def _timed(slot_times: Sequence[F64], step: float, interval_slots: int) -> F64:
    """Intervals of a fixed duration, whose edges are edges of the first set's slots."""
    stamps, length = np.unique(np.concatenate(slot_times)), step * interval_slots
    grids, longest = [], slot_times[0]
    for run in np.split(stamps, 1 + np.flatnonzero(np.diff(stamps) > length + 2 * step)):
        anchor = longest[min(np.searchsorted(longest, run[0]), len(longest) - 1)] - step / 2
        start = anchor + step * np.floor((run[0] - anchor) / step)
        edges = start + length * np.arange(-1, (run[-1] - start) // length + 3)
        held = np.unique(np.searchsorted(edges, run, "right"))
        grids.append(np.column_stack([edges[held - 1], edges[held]]))
    return np.concatenate(grids)


def _counted(slot_times: Sequence[F64], step: float, interval_slots: int) -> F64:
    """Intervals of a number of slots, for sets whose slots are all about `step` seconds long."""
    earliest, latest = _merge(slot_times, step)
    centres = earliest + (latest - earliest) / 2
    advance = _advances(np.diff(centres) / step, interval_slots)

    restarts = np.append(True, advance == 0)
    position = np.append(0, np.cumsum(advance))
    position -= np.maximum.accumulate(np.where(restarts, position, 0))
    number, place = np.divmod(position, interval_slots)
    first = np.flatnonzero(restarts | (np.diff(number, prepend=-1) != 0))
    last = np.append(first[1:], len(centres)) - 1
    starts = centres[first] - (place[first] + 0.5) * step
    ends = centres[last] + (interval_slots - place[last] - 0.5) * step

    adjacent = ~restarts[first[1:]] & (np.diff(number[first]) == 1)
    joined = adjacent | (ends[:-1] > starts[1:])
    border = np.where(adjacent, ends[:-1] + (starts[1:] - ends[:-1]) / 2, starts[1:])
    before, after = latest[last[:-1]], earliest[first[1:]]
    border = np.where((border > before) & (border <= after), border, after - (after - before) / 2)
    border = np.maximum(border, np.nextafter(before, np.inf))
    ends[:-1] = np.where(joined, border, ends[:-1])
    starts[1:] = np.where(joined, border, starts[1:])
    return np.stack([starts, ends], axis=1)


def median(values: F64) -> float:
    """What `np.median` gives for finite values, without importing `numpy.ma`, which is slow."""
    ordered = np.sort(values)
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def _merge(slot_times: Sequence[F64], step: float) -> tuple[F64, F64]:
    """(slot,) the earliest and latest stamp of each slot that any set has."""
    stamps = np.concatenate(slot_times, dtype=np.float64)
    owners = np.repeat(np.arange(len(slot_times)), [len(times) for times in slot_times])
    order = np.argsort(stamps, kind="stable")
    earliest: list[float] = []
    latest: list[float] = []
    present: set[int] = set()
    for stamp, owner in zip(stamps[order].tolist(), owners[order].tolist(), strict=True):
        if not latest or (
            stamp > latest[-1] and (owner in present or stamp - earliest[-1] > _REACH * step)
        ):
            earliest.append(stamp)
            latest.append(stamp)
            present.clear()
        latest[-1] = stamp
        present.add(owner)
    return np.array(earliest), np.array(latest)


def _advances(steps: F64, interval_slots: int) -> Int:
    """How many places on the grid each step, given in slot lengths, moves; 0 for a restart."""
    advance = np.maximum(np.rint(steps), 1).astype(np.int64)
    if len(steps) >= _CADENCE:
        runs = np.lib.stride_tricks.sliding_window_view(steps, _CADENCE)
        steady = runs.max(axis=1) < 1.1 * runs.min(axis=1)
        advance[np.convolve(steady, np.ones(_CADENCE)) > 0] = 1
    restart = (advance > 1) & (steps - 1 > interval_slots + 0.01)
    misfit = np.abs(steps - np.maximum(np.rint(steps), 1))[~restart] > 0.25
    if misfit.sum() > max(2, 0.25 * len(misfit)):
        advance[:] = 1
    advance[restart] = 0
    return advance
