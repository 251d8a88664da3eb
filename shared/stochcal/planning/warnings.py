"""What a job warns its user of before it has solved anything."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from stochcal.config import ApplySettings, Settings
from stochcal.ms.intervals import stretches
from stochcal.planning.grid import scan_starts
from stochcal.planning.terms import is_chain, terms_of, time_cells
from stochcal.protocol.agent import Dataset, Plan, PrepareResult
from stochcal.protocol.warnings import located, once_each
from stochcal.terms.types import TYPES
from stochcal.util.earth import separation

_SAME_CENTRE = np.radians(1 / 60)  # far within any station's beam
_EMPTY = re.compile(r"In (.+?(?:, window \d+)?), ((?:only \d|there are|of the cross).*)", re.S)


def input_warnings(
    settings: Settings, plan: Plan, datasets: Sequence[Dataset], prepared: Sequence[PrepareResult]
) -> list[str]:
    """The warnings about a job's MSs and its grid, each kind once."""
    found = [text for dataset in datasets for text in located(dataset.path, dataset.warnings)]
    found += joint_warnings(settings, plan, datasets)
    return once_each(found + empty_warnings(prepared, " It is left as it is."))


def joint_warnings(settings: Settings, plan: Plan, datasets: Sequence[Dataset]) -> list[str]:
    """The warnings that follow from the MSs together, which a centre with only some may miss."""
    names = [direction.name for direction in plan.directions]
    return [
        *_across_scans(settings, plan, datasets),
        *_unequal_slots(settings, datasets),
        *_unlike_centres(settings, datasets),
        *mixed_stokes(
            settings, settings, plan.gains, dict(zip(names, plan.polarised, strict=True))
        ),
    ]


def mixed_stokes(
    run: Settings | ApplySettings, solved: Settings, gains: str, polarised: Mapping[str, bool]
) -> list[str]:
    """Warn if a `run` corrects by matrices that an unpolarised model has left undetermined.

    The solve had the settings `solved`, and the type `gains` unless it was a chain. `polarised`
    tells of each direction's model, by name.
    """
    if not run.output.startswith("corrected") or (run is solved and solved.solutions_only):
        return []
    name = run.correct_towards or next(iter(polarised), "")
    own = polarised.get(name, polarised.get(name.removeprefix("[").removesuffix("]"), True))
    terms = [(term.kind, term.common) for term in terms_of(solved) if not term.fixed]
    if not any(
        TYPES[kind].elements == 4 and not (any(polarised.values()) if common else own)
        for kind, common in (terms if is_chain(solved) else [(gains, False)])
    ):
        return []
    return [
        "Full gains that were solved on an unpolarised model can mix Stokes Q, U and V, so only "
        "Stokes I of the corrected output can be trusted. For polarisation, solve with --gains "
        "diagonal or a chain without a full term, on a calibrator whose polarisation is in the "
        "model."
    ]


def empty_warnings(prepared: Sequence[PrepareResult], ending: str = "") -> list[str]:
    """Why windows hold nothing to solve, each reason once."""
    found = []
    for sentence in (sentence for answer in prepared for sentence in answer.empty):
        match = _EMPTY.fullmatch(sentence)
        found += located(match[1], [match[2] + ending]) if match else [sentence + ending]
    return once_each(found)


def _across_scans(settings: Settings, plan: Plan, datasets: Sequence[Dataset]) -> list[str]:
    starts = scan_starts(datasets)
    if not len(starts):
        return []
    times = np.unique(np.concatenate([dataset.slot_times for dataset in datasets]))
    before = times[np.searchsorted(times, starts) - 1]
    grids = [plan.intervals]
    if settings.term:  # A term with time=all is meant to span the scans.
        sizes = {term.time for term in terms_of(settings) if term.time and term.time.unit != "all"}
        spans = [(start, end) for start, end in plan.intervals.tolist()]
        grids = [
            np.concatenate([time_cells(size, span, datasets, None) for span in spans])
            for size in sizes
        ]
    places = (np.searchsorted(cells[:, 0], [before, starts], "right") for cells in grids)
    if all((last != first).all() for last, first in places):
        return []
    return [
        "Some intervals hold slots of more than one scan, and gains often jump between scans. "
        "Give --split-scans to start a new interval with each scan."
    ]


def _unlike_centres(settings: Settings, datasets: Sequence[Dataset]) -> list[str]:
    """A sky model is predicted for each set's own centre, but a column is known only by name."""
    first = datasets[0]
    apart, path = max((separation(first.phase_centre, d.phase_centre), d.path) for d in datasets)
    if not settings.model_column or apart < _SAME_CENTRE:
        return []
    text = (
        f"The phase centre is {np.degrees(apart):.3g} deg from that of another set, yet each model "
        "column is solved as one direction in all. If they are different fields, calibrate them "
        "apart."
    )
    return located(path, [text])


def _unequal_slots(settings: Settings, datasets: Sequence[Dataset]) -> list[str]:
    found = stretches(
        [dataset.slot_times for dataset in datasets], [dataset.slot_seconds for dataset in datasets]
    )
    return [
        f"Sets that overlap in time have slots of different lengths. --interval-slots counts the "
        f"longest, of {stretch.step:.4g} s, so an interval lasts "
        f"{stretch.step * settings.interval_slots:.4g} s; lower it for shorter ones."
        for stretch in found
        if stretch.mixed
    ][:1]
