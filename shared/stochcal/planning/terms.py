"""The grid of a chain of terms: its intervals, and each term's cells in time and frequency.

All terms are solved together over one interval at a time, so an interval holds whole cells.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

import numpy as np

from stochcal.arrays import F64, Int
from stochcal.config import Settings
from stochcal.config.loading import option_name
from stochcal.errors import SettingsError
from stochcal.ms.intervals import intervals
from stochcal.planning.grid import Bands, scan_starts
from stochcal.protocol.agent import Dataset, Plan
from stochcal.solutions.grid import find_cells
from stochcal.terms.priors import Prior
from stochcal.terms.spec import ALL, Resolution, TermSpec, parse_chain
from stochcal.terms.term import Term
from stochcal.terms.types import TYPES

AUTO_SLOTS = 60
"""The interval that `--auto` aims at: enough to smooth over, and few enough to keep in memory."""

_MOST_CELLS = 4096  # of a width in hertz, which all centres hold, with or without data there
_NOT_FOR_CHAINS = (
    *("gains", "direction_chunks", "scheme", "rounds", "rho", "direction_rho"),
    *("regularisation", "averaging", "federation_cadence", "basis", "basis_terms", "basis_range"),
    *("optimizer", "lbfgs_steps", "learning_rate"),
)
_CHOSEN_BY_AUTO = ("term", "interval_slots", "band_channels", "initial_solutions")


def is_chain(settings: Settings) -> bool:
    """Whether a job solves a chain of terms, or has yet to find out."""
    return bool(settings.term or settings.auto)


def terms_of(settings: Settings) -> tuple[TermSpec, ...]:
    """The terms, by default on the grid of a plain solve, or the whole band if dispersive."""

    def complete(term: TermSpec) -> TermSpec:
        bands = (
            ALL if TYPES[term.kind].dispersive else Resolution("channels", settings.band_channels)
        )
        slots = Resolution("slots", settings.interval_slots)
        return (
            term if term.fixed else replace(term, time=term.time or slots, freq=term.freq or bands)
        )

    return tuple(map(complete, parse_chain(settings.term)))


def check_chain(settings: Settings) -> None:
    """Refuse options that a chain, or `--auto`, would have to ignore."""
    if not is_chain(settings):
        return
    mode, terms = "--auto" if settings.auto else "--term", terms_of(settings)
    for name in (*_NOT_FOR_CHAINS, *_CHOSEN_BY_AUTO * settings.auto):
        if getattr(settings, name) != Settings.model_fields[name].default:
            raise SettingsError(f"{option_name(name)} has no meaning with {mode}; leave one out.")
    if settings.centres > 1 and not settings.alpha:
        raise SettingsError(f"With {mode}, the centres share their terms; leave out --alpha 0.")
    if any(term.fixed for term in terms) != (settings.initial_solutions is not None):
        raise SettingsError(
            "A term with fixed=SOLTAB takes its values from the file in --initial-solutions, which "
            "has no other use in a chain. Give both or neither."
        )
    if terms and all(term.fixed for term in terms):
        raise SettingsError("Every --term is fixed, so there is nothing to solve; use `apply`.")


def check_correlations(terms: Sequence[TermSpec], datasets: Sequence[Dataset]) -> None:
    """Refuse terms that the stored correlations cannot determine."""
    for dataset in datasets:
        for spectrum in dataset.spectra:
            for term in terms:
                needed = TYPES[term.kind].needs(spectrum.feeds)
                if not needed <= set(spectrum.products):
                    raise SettingsError(
                        f"--term {term.kind} needs more than the {len(spectrum.products)} "
                        f"correlation(s) of {dataset.path}; use a diagonal or a scalar term."
                    )


def interval_shape(settings: Settings, datasets: Sequence[Dataset]) -> tuple[int | None, bool]:
    """The slots in an interval, or None for no limit; and whether each scan starts a new one."""
    if not settings.term:
        return AUTO_SLOTS if settings.auto else settings.interval_slots, settings.split_scans
    spans = [term.time for term in terms_of(settings) if term.time]
    if ALL in spans:
        return None, settings.split_scans
    if any(span.unit == "scan" for span in spans):
        return None, True
    step = max(dataset.slot_seconds for dataset in datasets)
    counts = [_slots(span, step) for span in spans] or [1]
    # Where the cells fit only a very long interval, the last of each interval is cut short.
    unit = min(math.lcm(*counts), 4 * max(counts))
    return unit * math.ceil(settings.interval_slots / unit), settings.split_scans


def solving_settings(settings: Settings, plan: Plan) -> Settings:
    """An agent's settings under a plan, which may have turned `--auto` into a plain solve."""
    plain = {"auto": False, "band_channels": plan.band_channels}
    return settings.model_copy(update=plain) if plan.band_channels else settings


def time_cells(
    size: Resolution, span: tuple[float, float], datasets: Sequence[Dataset], step: float | None
) -> F64:
    """(cell, 2) start and end, MJD s, of a term's cells in the interval `span`.

    With a `step` in seconds they are a regular grid, which centres with unlike slots can share.
    """
    inside = [
        dataset.slot_times[slice(*np.searchsorted(dataset.slot_times, span))]
        for dataset in datasets
    ]
    times = [own for own in inside if len(own)]
    lengths = [
        dataset.slot_seconds for own, dataset in zip(inside, datasets, strict=True) if len(own)
    ]
    if size.unit == "all" or not (times or (step and size.size)):
        return np.array([span])
    if size.unit == "scan":
        cells = intervals(times, lengths, None, breaks=scan_starts(datasets).tolist())
    elif step is None:
        cells = intervals(times, lengths, _slots(size, max(lengths)))
    else:
        count = max(1, round((span[1] - span[0]) / step))
        edges = np.linspace(*span, count + 1)[[*range(0, count, _slots(size, step)), count]]
        cells = np.column_stack([edges[:-1], edges[1:]])
    return np.clip(cells, *span)


def lay_out(
    spec: TermSpec,
    time_edges: F64,
    datasets: Sequence[Dataset],
    range_hz: tuple[float, float],
    stations: Sequence[str],
) -> Term:
    """A term without values, for data within the frequency range of all centres."""
    size, prior = spec.freq or ALL, Prior(spec.smooth_time, spec.smooth_freq, _ties(spec, stations))
    if size.unit == "channels":
        step = int(size.size)
        term = window_term(spec.kind, time_edges, datasets, lambda hz: np.arange(0, len(hz), step))
        return replace(term, common=spec.common, prior=prior)
    low, high = range_hz
    width = size.size or high - low
    if (count := max(1, math.ceil((high - low) / width - 1e-6)) if width else 1) > _MOST_CELLS:
        raise SettingsError(
            f"A term with cells of {width:g} Hz has {count} of them, and the most is "
            f"{_MOST_CELLS}. Give wider cells, or a number of channels as in freq=4channels."
        )
    starts = low + width * np.arange(count + 1)
    edges = np.column_stack([starts[:-1], starts[1:]])
    freq_hz = np.concatenate([window.freq_hz for dataset in datasets for window in dataset.spectra])
    cells = np.maximum(find_cells(edges, freq_hz), 0)
    return Term(spec.kind, time_edges, edges, spec.common, cells, shared=True, prior=prior)


def window_term(
    kind: str, time_edges: F64, datasets: Sequence[Dataset], starts: Callable[[F64], Int]
) -> Term:
    """A term whose cells begin at the channels that `starts` picks from a window's frequencies.

    The cells ascend, in an order that does not depend on that of the MSs.
    """
    windows = [(dataset.path, window) for dataset in datasets for window in dataset.spectra]
    bands = [Bands.at(own.freq_hz, own.width_hz, starts(own.freq_hz)) for _, own in windows]
    freq_hz = np.concatenate([own.freq_hz for own in bands])
    paths = np.repeat([path for path, _ in windows], [len(own.freq_hz) for own in bands])
    order = np.lexsort((paths, freq_hz))
    cells = np.repeat(np.argsort(order), np.concatenate([np.diff(own.channels) for own in bands]))
    edges = np.concatenate([own.edges_hz for own in bands])
    return Term(kind, time_edges, edges[order], channel_cells=cells, freq_hz=freq_hz[order])


def _ties(term: TermSpec, stations: Sequence[str]) -> F64 | None:
    """(station, station) which averages each group of tied stations; None for no ties."""
    if not term.ties:
        return None
    group = np.arange(len(stations))
    for patterns in term.ties:
        members = set()
        for pattern in patterns:
            found = [
                n
                for n, name in enumerate(stations)
                if name == pattern or fnmatchcase(name, pattern)
            ]
            if not found:
                raise SettingsError(
                    f"A --term {term.kind} ties {pattern!r}, which matches no station. They are "
                    f"{', '.join(stations[:12])}{', ...' * (len(stations) > 12)}."
                )
            members |= set(found)
        group[np.isin(group, group[sorted(members)])] = group[min(members)]
    same = group[:, None] == group
    return np.asarray(same / same.sum(0))


def parameter_bytes(settings: Settings, plan: Plan, slots: int, channels: int) -> int:
    """Roughly the size of a chain's parameters, for one window in an interval of `slots`."""
    per_cell = 8 * len(plan.stations)
    if settings.auto:
        return per_cell * (4 * channels + 16 * slots * len(plan.directions))
    step, total = float(np.diff(plan.intervals).max()) / max(slots, 1), 0
    for term in terms_of(settings):
        if term.time and term.freq:
            times = math.ceil(slots / _slots(term.time, step)) if term.time.size else 1
            by_channel = term.freq.unit == "channels"
            bands = (
                math.ceil(channels / term.freq.size)
                if by_channel
                else min(channels, 16 if term.freq.size else 1)
            )
            directions = 1 if term.common else len(plan.directions)
            total += per_cell * times * bands * directions * len(TYPES[term.kind].identity)
    return total


def _slots(size: Resolution, step: float) -> int:
    return int(size.size) if size.unit == "slots" else max(1, round(size.size / step))
