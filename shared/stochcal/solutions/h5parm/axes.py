"""The axes that the chosen terms of an H5parm have together."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from stochcal.arrays import F64, Feeds
from stochcal.errors import SolutionsError
from stochcal.solutions.grid import common_cells, containing
from stochcal.solutions.h5parm.soltab import bare, text
from stochcal.solutions.h5parm.table import TermTable
from stochcal.solutions.model import Axes
from stochcal.terms.term import product_type

if TYPE_CHECKING:
    from stochcal.config import GainType


def joint_axes(solset: Any, tables: Sequence[TermTable], channels: F64 | None) -> Axes:
    """Axes on which every table is constant within each interval and band.

    The bands are the `channels` (channel, 2), each a centre and a width in Hz, if those are given.
    """
    terms = [table.term for table in tables]
    time_edges = common_cells([term.time_edges for term in terms])
    for table in tables:
        if "time" in table.exact and table.term.time_edges is not time_edges:
            time_edges = time_edges[containing(table.term.time_edges, time_edges.mean(1)) >= 0]
    if channels is None:
        freq_edges = common_cells([term.freq_edges for term in terms])
        same = (term.centres_hz for term in terms if np.array_equal(term.freq_edges, freq_edges))
        freq_hz = next(same, freq_edges.mean(axis=1))
    else:
        freq_hz, freq_edges = channels[:, 0], channels[:, :1] + channels[:, 1:] * [-0.5, 0.5]
    antennas = _catalogue(solset, "antenna", "position")
    exact = solset.get("stochcal_positions")
    if exact is not None and np.array_equal(exact[:].astype(np.float32), list(antennas.values())):
        antennas = dict(zip(antennas, exact[:], strict=True))
    sources = {bare(name): radec for name, radec in _catalogue(solset, "source", "dir").items()}
    stations = tuple(dict.fromkeys(name for table in tables for name in table.stations) or antennas)
    if not stations:
        raise SolutionsError("it names no stations, in an ant axis or an antenna table.")
    directions = tuple(dict.fromkeys(name for table in tables for name in table.directions))
    ours = "stochcal_chain" in solset
    directions = directions or (tuple(sources) if len(sources) == 1 or ours else ("POINTING",))
    feeds = _feeds(solset, tables)
    gains = product_type([(table.term.kind, table.elements) for table in tables], feeds)
    return Axes(
        time_edges=time_edges,
        freq_edges=freq_edges,
        freq_hz=freq_hz,
        stations=stations,
        positions=np.array([antennas.get(name, np.full(3, np.nan)) for name in stations]),
        directions=directions,
        radec=np.array([sources.get(name, np.full(2, np.nan)) for name in directions]),
        gains=cast("GainType", gains),
        feeds=feeds,
    )


def _catalogue(solset: Any, table: str, column: str) -> dict[str, F64]:
    rows = solset[table][:] if table in solset else ()
    return {text(row["name"]): np.asarray(row[column], dtype=np.float64) for row in rows}


def _feeds(solset: Any, tables: Sequence[TermTable]) -> Feeds:
    pols = {pol for table in tables for pol in table.pols}
    if {"XX", "RR"} <= pols:
        raise SolutionsError("it mixes linear and circular soltabs. Choose those of one kind.")
    if "RR" in pols:
        return "circular"
    stored = text(solset.attrs.get("stochcal_feeds"))
    return cast(Feeds, stored) if not pols and stored in ("circular", "stokes") else "linear"
