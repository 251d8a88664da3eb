"""What a job's solution file holds beside its terms, and streaming those from its checkpoints."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochcal.planning.plan import sorted_stations
from stochcal.protocol.agent import Dataset, Plan
from stochcal.roles.fusion.checkpoints import TRACE, IntervalResult, Totals
from stochcal.solutions.inputs import Header, SolvedWindow, spans_of
from stochcal.terms.term import Chain, Term
from stochcal.terms.types import Values


def header_of(plan: Plan, datasets: Sequence[Dataset]) -> Header:
    """A job's stations and directions, and the windows of its datasets in their order."""
    positions, windows = sorted_stations(datasets), []
    for dataset in datasets:
        where = dataset.phase_centre, spans_of(dataset.slot_times, dataset.slot_seconds)
        for index, window in enumerate(dataset.spectra):
            channels = window.freq_hz, window.width_hz
            windows.append(SolvedWindow(dataset.path, index, window.digest, *where, *channels))
    return Header(
        stations=plan.stations,
        positions=np.array([positions.get(name, np.zeros(3)) for name in plan.stations]),
        directions=tuple(direction.name for direction in plan.directions),
        radec=np.array([(direction.ra, direction.dec) for direction in plan.directions]),
        feeds=min(spectrum.feeds for dataset in datasets for spectrum in dataset.spectra),
        windows=tuple(windows),
    )


def trace_of(totals: Totals) -> dict[str, NDArray[Any]]:
    """The columns of a job's trace."""
    trace = dict(zip(("centre", "interval", *TRACE), np.concatenate(totals.traces).T, strict=True))
    counted = ("centre", "interval", "round", "step")
    return trace | {name: trace[name].astype(np.int64) for name in counted}


def streamed(
    layout: Chain, totals: Totals, recorded: Callable[[int], IntervalResult]
) -> list[tuple[Term, Iterator[Values]]]:
    """Each term over all intervals, with its values an interval at a time."""

    def blocks(index: int) -> Iterator[Values]:
        for interval in range(len(totals.traces)):
            term = recorded(interval).chain[index]
            yield term.type.natural(term.values)

    return [
        (replace(term, time_edges=np.concatenate(totals.time_edges[index])), blocks(index))
        for index, term in enumerate(layout)
    ]
