"""Queries about a chain of terms, and their answers, as messages."""

from typing import Any, cast, get_args

import numpy as np

from stochcal.protocol.chain import SCORE_GROUPS, ChainAnswer, ChainQuery, Grid, Task
from stochcal.rpc.codec.agent import Shapes
from stochcal.rpc.codec.arrays import decode, encode
from stochcal.rpc.status import MessageError
from stochcal.rpc.v1 import agent_pb2 as wire
from stochcal.terms.term import Term
from stochcal.terms.types import TYPES

_MOST_TRIALS = 1 << 16


def encode_query(query: ChainQuery) -> wire.QueryChainRequest:
    factors = [
        wire.Factor(
            kind=term.kind,
            starts=encode(term.time_edges[:, 0], np.float64),
            channel_cells=encode(term.channel_cells, np.int64),
            values=encode(term.values, np.float64),
            reference_hz=term.reference_hz,
            wanted=index in query.wanted,
        )
        for index, term in enumerate(query.chain)
    ]
    return wire.QueryChainRequest(
        task=query.task,
        spans=encode(np.array([query.loaded, query.used]), np.float64),
        factors=factors,
        scale=encode(query.scale, np.float64),
        trials=encode(query.trials, np.float64),
        hold_out=query.hold_out,
        grid_starts=encode(query.grid.starts, np.float64) if query.grid else None,
        grid_cells=encode(query.grid.cells, np.int64) if query.grid else None,
    )


def decode_query(message: wire.QueryChainRequest, shapes: Shapes) -> ChainQuery:
    """The kernels check no bounds, so every length is checked here."""
    if (task := message.task) not in get_args(Task) or not message.factors:
        raise MessageError(f"A query needs a factor, and a task among {', '.join(get_args(Task))}.")
    chain = tuple(_decode_factor(factor, shapes) for factor in message.factors)
    scaled = task in ("gradient", "curvature", "search", "score")
    scale = decode(message.scale, np.float64, (shapes.channels * scaled, 4), "scale")
    trials = decode(message.trials, np.float64, (None,), "trials", finite=True)
    wanted = [index for index, factor in enumerate(message.factors) if factor.wanted]
    one_angle = len(wanted) == 1 and chain[wanted[0]].type.is_angle
    if task == "search" and not (one_angle and 0 < len(trials) <= _MOST_TRIALS):
        raise MessageError("A search needs trial values, and one wanted factor that is an angle.")
    if task == "coverage" and len(chain) > 1:
        raise MessageError("Coverage is counted in the cells of one factor.")
    loaded, used = decode(message.spans, np.float64, (2, 2), "spans", finite=True).tolist()
    spans = (loaded[0], loaded[1]), (used[0], used[1])
    grid = None
    if message.HasField("grid_starts"):
        starts = decode(message.grid_starts, np.float64, (None,), "grid starts", finite=True)
        grid = Grid(starts, decode(message.grid_cells, np.int64, (shapes.channels,), "grid cells"))
    fields = chain, wanted, scale, trials, message.hold_out, grid
    return ChainQuery(cast(Task, task), spans[0], spans[1], *fields)


def encode_answer(answer: ChainAnswer) -> wire.QueryChainResponse:
    arrays = map(encode, answer.arrays)
    return wire.QueryChainResponse(arrays=arrays, cost=answer.cost, tally=answer.tally)


def decode_answer(
    message: wire.QueryChainResponse, query: ChainQuery, shapes: Shapes
) -> ChainAnswer:
    wanted, stations = [query.chain[at].values.shape for at in query.wanted], shapes.stations
    expected: list[tuple[int, ...]] = {
        "coverage": [(stations, stations), (len(query.chain[0].values),)],
        "noise": [(shapes.channels, 4), (3,)],
        "gradient": wanted,
        "curvature": wanted * 2,
        "search": [(s[0], s[2] * s[3], stations, len(query.trials)) for s in wanted],
        "score": [(SCORE_GROUPS,), (3,)],
        "write": [],
    }[query.task]
    if len(message.arrays) != len(expected):
        raise MessageError(f"The answer has {len(message.arrays)} arrays, not {len(expected)}.")
    dtype: Any = np.complex64 if query.task == "search" else np.float64
    arrays = (
        decode(array, dtype, shape) for array, shape in zip(message.arrays, expected, strict=True)
    )
    return ChainAnswer(tuple(arrays), message.cost, dict(message.tally))


def _decode_factor(message: wire.Factor, shapes: Shapes) -> Term:
    """A message has the starts of the time cells, and no edges in frequency."""
    if message.kind not in TYPES:
        raise MessageError(f"A factor's type must be one of {', '.join(TYPES)}.")
    starts = decode(message.starts, np.float64, (None,), "starts", finite=True)
    cells = decode(message.channel_cells, np.int64, (shapes.channels,), "channel cells")
    shape = (len(starts), None, None, len(TYPES[message.kind].identity), shapes.stations)
    values = decode(message.values, np.float64, shape, "values")
    inside = ((cells >= 0) & (cells < values.shape[1])).all()
    if not (len(starts) and inside and values.shape[2] in (1, shapes.directions)):
        raise MessageError("A factor lacks a time, a channel's cell, or the job's directions.")
    times = np.column_stack([starts, np.append(starts[1:], np.inf)])
    where = times, np.zeros((values.shape[1], 2)), values.shape[2] == 1, cells
    return Term(message.kind, *where, values=values, reference_hz=message.reference_hz)
