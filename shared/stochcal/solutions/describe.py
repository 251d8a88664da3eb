"""What `stochcal inspect` says about a solution file. Lines are plain text, not markup."""

from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from stochcal.errors import SolutionsError
from stochcal.solutions.conversion.convert import detect_format
from stochcal.solutions.grid import unbounded
from stochcal.solutions.h5parm.choice import choose_solset, solset_names, soltab_types
from stochcal.solutions.h5parm.reader import SolutionFile, open_hdf5, reading
from stochcal.solutions.h5parm.soltab import text
from stochcal.solutions.sagecal.reader import parse_sagecal
from stochcal.terms.term import Term


def describe(path: str | Path) -> list[str]:
    """Describe an H5parm, with every solset and soltab, or SAGECal's text."""
    path = Path(path)
    return list(_h5parm(path) if detect_format(path) == "h5parm" else _sagecal(path))


def _sagecal(path: Path) -> Iterator[str]:
    file = parse_sagecal(path)
    intervals, bands, stations, columns = file.jones.shape[:4]
    yield f"{path}: SAGECal solutions"
    yield f"  Intervals:  {intervals} of {file.interval_seconds:.4g} s"
    yield f"  Bands:      {bands} in {file.bandwidth_hz / 1e6:g} MHz at {file.freq_hz / 1e6:g} MHz"
    yield f"  Stations:   {stations}"
    yield f"  Directions: {file.clusters}, in {columns} chunks"
    yield f"  Bad:        {np.isnan(file.jones).mean():.1%}"


def _h5parm(path: Path) -> Iterator[str]:
    yield f"{path}: H5parm"
    solsets: dict[str, list[str]] = {}
    with open_hdf5(path) as file, reading(path):
        for name in solset_names(file) or [choose_solset(file, None)]:
            solsets[name] = []
            for table, kind in soltab_types(file[name]).items():
                values = file[name][table]["val"]
                shape = " × ".join(map(str, values.shape))
                solsets[name].append(f"{table} ({kind}): {text(values.attrs.get('AXES'))} {shape}")
    for name, tables in solsets.items():
        yield f"Solset {name}"
        yield from (f"  Soltab:     {table}" for table in tables)
        try:
            with SolutionFile(path, solset=name) as solutions:
                yield from _terms(solutions)
                yield from _contents(solutions)
        except SolutionsError as error:
            yield f"  {error}"


def _terms(file: SolutionFile) -> Iterator[str]:
    axes = file.axes
    yield f"  Gains:      {axes.gains}, {axes.feeds} feeds"
    plain = len(file.terms) == 1 and file.terms[0].term.kind == axes.gains
    for number, table in enumerate(file.terms, start=1):
        term = table.term
        if not plain:
            unit = f" in {unit}" if (unit := term.type.unit) else ""
            scope = "common to all directions" if term.common else "for each direction"
            yield f"  Term {number}:     {term.kind}{unit}, {scope} ({', '.join(table.soltabs)})"
        yield from ("  " * (not plain) + line for line in _cells(term))
    yield f"  Stations:   {_some(axes.stations)}"


def _cells(term: Term) -> Iterator[str]:
    times, freqs = term.time_edges, term.freq_edges / 1e6
    if unbounded(times):
        when = f" (solved at {_date(times[0, 0])})" if times[0, 0] else ""
        yield f"  Intervals:  1, for any time{when}"
    else:
        span = f"{_date(times.min())} to {_date(times.max())}"
        yield f"  Intervals:  {len(times)} of {np.median(np.diff(times)):.4g} s, {span}"
    if unbounded(freqs):
        where = f" (solved at {freqs[0, 0]:.3f} MHz)" if freqs[0, 0] else ""
        yield f"  Bands:      1, for any frequency{where}"
    else:
        yield f"  Bands:      {len(freqs)}, {freqs.min():.3f} to {freqs.max():.3f} MHz"


def _contents(file: SolutionFile) -> Iterator[str]:
    axes = file.axes
    yield f"  Directions: {'any' if file.direction_independent else _some(axes.directions)}"
    bad = np.zeros(axes.shape[2:4])
    for table in file.terms:
        count, own = len(table.term.time_edges), np.zeros_like(bad)
        for time in range(count):
            values = table.select(table.read(time), axes.stations, axes.directions)
            own += np.isnan(values).mean(axis=(0, 3))
        bad = np.maximum(bad, own / count)
    yield f"  Bad:        {bad.mean():.1%}" + " or more" * (len(file.terms) > 1 and bool(bad.any()))
    for kind, names, axis in (("stations", axes.stations, 1), ("directions", axes.directions, 0)):
        if lost := [names[index] for index in np.flatnonzero(bad.min(axis=axis) == 1)]:
            yield f"  Unsolved {kind}: {_some(lost)}"
    if file.trace:
        records = len(next(iter(file.trace.values())))
        yield f"  Trace:      {records} records of {', '.join(file.trace)}"
    for key, value in file.provenance.items():
        lines = (
            ["recorded, for `convert --regions`"] if key == "facets" else str(value).splitlines()
        )
        yield f"  {key}: {lines[0]}" if len(lines) == 1 else f"  {key}:"
        if len(lines) > 1:
            yield from (f"    {line}" for line in lines)


def _some(names: Sequence[str]) -> str:
    return f"{len(names)} ({', '.join(names[:12])}{', ...' if len(names) > 12 else ''})"


def _date(mjd_seconds: float) -> str:
    try:
        moment = datetime(1858, 11, 17) + timedelta(seconds=float(mjd_seconds))
    except OverflowError:
        return f"{mjd_seconds:g} s"
    return f"{moment:%Y-%m-%d %H:%M:%S} UTC"
