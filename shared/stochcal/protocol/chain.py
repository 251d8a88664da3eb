"""What a centre asks its agents when it solves a chain of terms. No visibility is among it.

The centre holds every parameter, and each query carries them all, so an agent keeps nothing but
its data between queries. Channels are counted over all of the agent's windows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from stochcal.arrays import F64, Int
from stochcal.terms.term import Chain

Task: TypeAlias = Literal["coverage", "noise", "gradient", "curvature", "search", "score", "write"]
"""What is asked for. The answer's arrays are:

- coverage: the visibilities on each baseline, (station, station), and at each slot of the only
  term, (time,). The tally counts the data.
- noise: σ² (channel, 4), NaN without data; and Σ over windows of 1, the worst station's σ² over
  the usual one, and the log of the data's power over the model's.
- gradient: one for each wanted term, shaped like its values. The cost is set too.
- curvature: the same, and then the curvature of each.
- search: for the one wanted term and each of the `trials`, Σ a exp(−iφ) over the channels,
  (time, direction × parameter, station, trial); see `GeneralChain.correlation`.
- score: the cost of each group of held-out samples, (group,); and Σ over them of w |residual|²,
  of w |data|², and of the cost of their noise alone.
- write: none. The output is written, and the tally counts it.
"""

SCORE_GROUPS = 16
"""Groups of baselines, whose scatter tells whether two scores differ by chance."""


class Grid(NamedTuple):
    """Cells in each of which a chain is steady."""

    starts: F64  # (time,) MJD s
    cells: Int  # (channel,)


@dataclass(frozen=True)
class ChainQuery:
    """One question about the data of an interval."""

    task: Task
    loaded: tuple[float, float]  # MJD s; the data to keep at hand, within one interval
    used: tuple[float, float]  # the part of them that is asked about
    chain: Chain  # on the agent's channels
    wanted: Sequence[int] = ()  # the terms that the answer is about, ascending
    scale: F64 = field(default_factory=lambda: np.empty((0, 4)))  # (channel, 4) ν σ²
    trials: F64 = field(default_factory=lambda: np.empty(0))  # values of a parameter
    hold_out: bool = False  # leave out the samples that `score` uses
    grid: Grid | None = None  # in whose cells the data may be compressed


@dataclass(frozen=True)
class ChainAnswer:
    """Sums over an agent's data."""

    arrays: tuple[NDArray[Any], ...] = ()
    cost: float = 0.0
    tally: dict[str, float] = field(default_factory=dict)
