"""The axes that the centres of a run share, made from those of each."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stochcal.arrays import F64, Bool
from stochcal.config import Settings
from stochcal.ms.intervals import intervals
from stochcal.planning.grid import bands_of, scan_starts
from stochcal.planning.terms import interval_shape
from stochcal.protocol.agent import Dataset, Plan
from stochcal.protocol.runs import Agreement, Offer, Subject


def offer_of(plan: Plan, datasets: Sequence[Dataset], settings: Settings, chain: str) -> Offer:
    """What a centre that has this plan for its own data tells the others."""
    distinct = {dataset.slot_times.tobytes(): dataset for dataset in datasets}.values()
    edges = np.concatenate([bands.edges_hz for bands in bands_of(datasets, settings)])
    names = [direction.name for direction in plan.directions]
    own = plan.intervals[occupied(plan.intervals, [dataset.slot_times for dataset in distinct])]
    slots, split_scans = interval_shape(settings, datasets)
    return Offer(
        subject=Subject(tuple(sorted(names)), datasets[0].phase_centre, (own[0, 0], own[-1, 1])),
        stations=plan.stations,
        polarised=tuple(name for name, on in zip(names, plan.polarised, strict=True) if on),
        intervals=plan.intervals,
        slot_times=tuple(dataset.slot_times for dataset in distinct),
        slot_seconds=tuple(dataset.slot_seconds for dataset in distinct),
        interval_slots=slots or 0,
        breaks=tuple(scan_starts(datasets).tolist()) if split_scans else (),
        range_hz=(float(edges.min()), float(edges.max())),
        chain=chain,
    )


def agree(offers: Sequence[Offer]) -> Agreement:
    """The axes of a run of these centres, whatever their order. For one centre, its own.

    They are those that one job on all their MSs would have. Where the centres would count
    intervals differently, the one with the longest slots decides.
    """
    fullest_first = sorted(offers, key=lambda offer: (-len(offer.stations), offer.stations))
    grid = offers[0].intervals
    if not all(np.array_equal(offer.intervals, grid) for offer in offers):
        grid = intervals(
            [times for offer in offers for times in offer.slot_times],
            [seconds for offer in offers for seconds in offer.slot_seconds],
            max((round(max(offer.slot_seconds), 2), offer.interval_slots) for offer in offers)[1]
            or None,
            breaks=sorted({time for offer in offers for time in offer.breaks}),
        )
    return Agreement(
        stations=tuple(dict.fromkeys(name for offer in fullest_first for name in offer.stations)),
        polarised=tuple(sorted({name for offer in offers for name in offer.polarised})),
        intervals=grid,
        range_hz=(
            min(offer.range_hz[0] for offer in offers),
            max(offer.range_hz[1] for offer in offers),
        ),
    )


def extend(agreement: Agreement, offer: Offer) -> Agreement:
    """A run's axes for a centre that comes late: as they are, plus what only this centre has."""
    low, high = agreement.range_hz
    return Agreement(
        stations=tuple(dict.fromkeys((*agreement.stations, *offer.stations))),
        polarised=tuple(sorted({*agreement.polarised, *offer.polarised})),
        intervals=_cover(agreement.intervals, np.concatenate(offer.slot_times)),
        range_hz=(min(low, offer.range_hz[0]), max(high, offer.range_hz[1])),
    )


def adopt(plan: Plan, offer: Offer, agreement: Agreement) -> Plan:
    """A centre's plan on the run's axes, in the intervals where it has data."""
    # Estimates are averaged by the stations' names, whereas sums need one order.
    stations = dict.fromkeys((*(() if offer.chain else plan.stations), *agreement.stations))
    marked = zip(plan.directions, plan.polarised, strict=True)
    return replace(
        plan,
        stations=tuple(stations),
        polarised=tuple(on or direction.name in agreement.polarised for direction, on in marked),
        intervals=agreement.intervals[occupied(agreement.intervals, offer.slot_times)],
    )


def occupied(grid: F64, slot_times: Sequence[F64]) -> Bool:
    """Whether each interval of `grid` (interval, 2) holds any of the slots."""
    times = np.sort(np.concatenate(slot_times))
    return np.asarray(np.diff(np.searchsorted(times, grid))[:, 0] > 0)


def _cover(grid: F64, times: F64) -> F64:
    """The grid, continued from its nearest earlier interval to the times that lie outside it."""
    times = times[np.searchsorted(grid.ravel(), times, "right") % 2 == 0]
    if not len(times):
        return grid
    length = float(np.diff(grid).max())
    following = np.searchsorted(grid[:, 0], times, "right")
    origin = np.append(grid[0, 0], grid[:, 1])[following]
    limit = np.append(grid[:, 0], np.inf)[following]
    count = np.floor((times - origin) / length)
    added = np.column_stack([origin + count * length, origin + (count + 1) * length])
    added[:, 1] = np.minimum(added[:, 1], limit)
    return np.unique(np.concatenate([grid, added]), axis=0)
