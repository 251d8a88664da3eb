"""Write SAGECal's solution text, as `stochcal.solutions.sagecal.reader` describes it."""

import logging
import math
from collections.abc import Sequence
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path

import numpy as np

from stochcal.arrays import C64, F64, Int
from stochcal.errors import SolutionsError
from stochcal.solutions.h5parm.reader import SolutionFile
from stochcal.solutions.sagecal.reader import checked_chunks
from stochcal.solutions.target import check_target
from stochcal.util.atomic import atomic_file

log = logging.getLogger(__name__)


def write_sagecal(
    path: str | Path,
    source: SolutionFile,
    *,
    stations: Sequence[str] | None = None,
    directions: Sequence[str] | None = None,
    chunks: Sequence[int] | None = None,
    descending: bool = False,
    overwrite: bool = False,
) -> list[Path]:
    """Write an H5parm's solutions as text, and return the paths written.

    `stations` and `directions` give the order, by default the H5parm's. Bands that one header
    cannot describe, as of separate subbands, go to files numbered in order of frequency.
    """
    source.check_blocks()
    axes = source.axes
    columns = source.direction_indices(directions)
    chunks = checked_chunks(chunks, len(columns))
    names = axes.stations if stations is None else stations
    rows = np.array([axes.stations.index(name) if name in axes.stations else -1 for name in names])
    if not (rows >= 0).any():
        raise SolutionsError(
            f"{source.path} has none of the stations given. It has {', '.join(axes.stations)}."
        )
    steps = math.lcm(*chunks)
    minutes = steps * _step_seconds(source, steps) / 60
    runs = _runs(axes.freq_edges[::-1] if descending else axes.freq_edges)
    order = np.arange(len(axes.freq_hz))[:: -1 if descending else 1]
    groups = sorted(((order[run], channels) for run, channels in runs), key=lambda g: g[0][0])
    path = Path(path)
    paths = [path.with_stem(f"{path.stem}.{number:03d}") for number in range(len(groups))]
    paths = paths if len(groups) > 1 else [path]
    for target in paths:
        check_target(target, overwrite=overwrite)
    bad = 0
    with ExitStack() as stack:
        files = [stack.enter_context(atomic_file(target, overwrite=overwrite)) for target in paths]
        for file, (bands, channels) in zip(files, groups, strict=True):
            file.write(_header(axes.freq_edges[bands], channels, minutes, len(rows), chunks))
        for first in range(0, len(axes.time_edges), steps):
            jones = _interval(source, first, columns, chunks)[:, rows]
            jones[:, rows < 0] = complex(np.nan, np.nan)
            bad += int(np.isnan(jones).any(axis=(-2, -1)).sum())
            for file, (bands, _) in zip(files, groups, strict=True):
                parts = np.stack([jones[bands].real, jones[bands].imag], axis=-1)
                table = parts.transpose(1, 3, 4, 5, 0, 2).reshape(8 * len(rows), -1)
                layout = "%d " + " %.8e" * table.shape[1]
                np.savetxt(file, np.column_stack([np.arange(len(table)), table]), fmt=layout)
    if bad:
        log.warning("%d Jones matrices have no good solution, and are written as nan.", bad)
    return paths


def _step_seconds(source: SolutionFile, steps: int) -> float:
    edges = source.axes.time_edges
    seconds = float(np.median(np.diff(edges)))
    if np.abs(edges[:, 0] - edges[0, 0] - seconds * np.arange(len(edges))).max() > 0.01 * seconds:
        problem = f"The intervals of {source.path} are unequal or have gaps"
        if steps > 1:
            raise SolutionsError(f"{problem}, so they cannot be chunks. Give each direction one.")
        log.warning("%s. The text has no times: it lists them one after another.", problem)
    return seconds


def _interval(source: SolutionFile, first: int, columns: Int, chunks: list[int]) -> C64:
    """(freq, station, column, 2, 2) for the text's interval that starts at step `first`."""
    steps, last = math.lcm(*chunks), len(source.axes.time_edges) - 1
    blocks = np.stack([source.block(min(first + step, last)) for step in range(steps)])
    jones = []
    for column, count in zip(columns, chunks, strict=True):
        for chunk in np.split(blocks[:, :, :, column], count):
            if not np.allclose(chunk, chunk[:1], rtol=1e-6, atol=0, equal_nan=True):
                raise SolutionsError(
                    f"Direction {source.axes.directions[column]!r} of {source.path} changes "
                    f"within one of its {count} chunks. Give every direction one chunk."
                )
            jones.append(chunk[0])
    return np.stack(jones, axis=2)


def _runs(edges: F64) -> list[tuple[slice, int]]:
    """The longest runs of bands that one header can describe, each with its count of channels."""
    widths, middles = edges[:, 1] - edges[:, 0], edges.mean(axis=1)
    runs = [(slice(0, 1), 1)]
    for i in range(1, len(edges)):
        first = runs[-1][0].start
        width, bands = widths[first], i - first + 1
        gap = abs(middles[i] - middles[i - 1]) - (widths[i] + widths[i - 1]) / 2
        share = Fraction(widths[i] / width if width else 0).limit_denominator(1024)
        channels = share.denominator * (bands - 1) + share.numerator
        if (
            max(abs(gap), abs(widths[i - 1] - width)) <= 1e-4 * width
            and 0 < share <= 1
            and math.ceil(channels / bands) == share.denominator
        ):
            runs[-1] = slice(first, i + 1), channels
        else:
            runs.append((slice(i, i + 1), 1))
    return runs


def _header(edges: F64, channels: int, minutes: float, stations: int, chunks: list[int]) -> bytes:
    low, high = edges.min() / 1e6, edges.max() / 1e6
    names, counts = (
        ("channels mini-bands ", f"{channels} {len(edges)} ") if channels > 1 else ("", "")
    )
    return (
        "# solution file created by stochcal\n"
        f"# freq(MHz) bandwidth(MHz) {names}time_interval(min) stations clusters "
        "effective_clusters\n"
        f"{(low + high) / 2:.9f} {high - low:.9f} {counts}{minutes:.9f} "
        f"{stations} {len(chunks)} {sum(chunks)}\n"
    ).encode()
