"""Joining the files of centres that solved the same job at different frequencies."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stochcal.arrays import F64, Int
from stochcal.errors import SolutionsError
from stochcal.solutions.h5parm.reader import SolutionFile
from stochcal.solutions.h5parm.table import TermTable
from stochcal.solutions.inputs import Header
from stochcal.terms.term import Term
from stochcal.terms.types import Values

_ROUNDING = 1e-9  # of a term's largest value: centres that agree this well hold the same


@dataclass(frozen=True)
class JoinedTerm:
    """One term over all the centres."""

    term: Term
    parts: Sequence[tuple[TermTable, Int]]  # each centre's table, and the cells taken from it
    header: Header
    split: bool = False  # whether centres have values of their own for a cell that they share

    def blocks(self) -> Iterator[Values]:
        """(freq, station, direction, element) for each time cell."""
        names = self.header.stations, self.header.directions
        for time in range(len(self.term.time_edges)):
            yield np.concatenate(
                [table.select(table.read(time, cells), *names) for table, cells in self.parts]
            )


def join_terms(files: Sequence[SolutionFile]) -> tuple[Header, list[JoinedTerm]]:
    """What the files share, and each of their terms. Nothing that a channel uses is lost.

    A term whose values are the same at every centre is kept once. Any other gets the frequency
    cells of each centre, cut to that centre's channels.
    """
    first = files[0]
    for file in files:
        if _outline(file) != _outline(first):
            raise SolutionsError(
                f"{file.path} and {first.path} differ in their terms, intervals, stations or "
                "directions, so they are not parts of one job. Start it afresh with --overwrite."
            )
    windows = tuple(window for file in files for window in file.windows)
    header = Header.of(first.axes, windows if all(file.windows for file in files) else ())
    return header, [_join(files, index, header) for index in range(len(first.terms))]


def _outline(file: SolutionFile) -> object:
    terms = [(term.term.kind, term.term.common, len(term.term.time_edges)) for term in file.terms]
    return terms, set(file.axes.stations), file.axes.directions


def _join(files: Sequence[SolutionFile], index: int, header: Header) -> JoinedTerm:
    tables = [file.terms[index] for file in files]
    times = np.stack([table.term.time_edges for table in tables])
    term = replace(tables[0].term, time_edges=_hull(times))
    edges = [table.term.freq_edges for table in tables]
    shared = all(len(edge) == 1 for edge in edges) or all(
        np.array_equal(edge, edges[0]) for edge in edges
    )
    shared = shared and files[0].is_chain and all(len(t.bands) == len(edges[0]) for t in tables)
    if shared and _agree(tables, header):
        cells = np.concatenate([_channel_cells(table) for table in tables])
        whole = replace(term, freq_edges=_hull(np.stack(edges)), channel_cells=cells)
        whole = replace(whole, freq_hz=None) if len(edges[0]) == 1 else whole
        return JoinedTerm(whole, [(tables[0], np.arange(len(edges[0])))], header)
    parts, own_edges, centres, channel_cells, count = [], [], [], [], 0
    for file, table in zip(files, tables, strict=True):
        of_channel = _channel_cells(table)
        used, place = np.unique(of_channel, return_inverse=True)
        own, centre = table.term.freq_edges[table.bands], table.term.centres_hz[table.bands]
        if shared and file.windows:
            ranges = np.array([window.range_hz for window in file.windows])
            cut = own.clip(ranges.min(), ranges.max())
            own, centre = cut, np.where((cut == own).all(axis=1), centre, cut.mean(axis=1))
        parts.append((table, used))
        own_edges.append(own[used])
        centres.append(centre[used])
        channel_cells.append(count + place)
        count += len(used)
    term = replace(
        term,
        freq_edges=np.concatenate(own_edges),
        freq_hz=np.concatenate(centres),
        channel_cells=np.concatenate(channel_cells) if header.windows else np.zeros(0, int),
    )
    own_by_design = shared and files[0].chain_record[index]["by_window"]
    split = shared and (term.type.dispersive or not own_by_design)
    return JoinedTerm(term, parts, header, split)


def _channel_cells(table: TermTable) -> Int:
    """The cell of each solved channel; for a file that does not list them, every band."""
    cells = table.channel_cells
    return np.arange(len(table.term.freq_edges)) if cells is None else cells


def _hull(edges: F64) -> F64:
    """(cell, 2) the cells that hold those of every centre, (centre, cell, 2)."""
    return np.column_stack([edges[..., 0].min(axis=0), edges[..., 1].max(axis=0)])


def _agree(tables: Sequence[TermTable], header: Header) -> bool:
    for time in range(len(tables[0].term.time_edges)):
        values = (
            table.select(table.read(time), header.stations, header.directions) for table in tables
        )
        first = next(values)
        slack = _ROUNDING * np.abs(np.nan_to_num(first)).max()
        if not all(np.allclose(others, first, 0, slack, equal_nan=True) for others in values):
            return False
    return True
