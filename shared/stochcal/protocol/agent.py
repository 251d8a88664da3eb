"""What a fusion centre and its agents say to each other. No visibility is among it.

A window is one spectral window of one MS; an agent's windows are in the order of its datasets.
"Direction" in an array's shape counts a direction once for each of its chunks. Z is
(direction, term, station, 2, 2), and a window's gains are (band, direction, station, 2, 2), with
the plan's stations. Every call can be repeated without harm.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

from stochcal.arrays import C64, C128, F64, Bool, Feeds, Int
from stochcal.config import GainType, Settings
from stochcal.consensus.basis import Basis
from stochcal.consensus.federate import Estimate
from stochcal.protocol.chain import ChainAnswer, ChainQuery
from stochcal.sky.model import Direction, Sky

Tally: TypeAlias = Mapping[str, float]
"""Named counts and sums, which add up over windows, agents and intervals."""


@dataclass(frozen=True)
class Spectrum:
    """The channels and correlations of a window."""

    freq_hz: F64  # (channel,)
    width_hz: F64  # (channel,)
    feeds: Feeds
    products: tuple[int, ...]  # each correlation's place in the 2 × 2 matrix
    digest: str = ""  # of a sample of the visibilities, by which `apply` knows them again


@dataclass(frozen=True)
class Dataset:
    """What planning needs to know of an MS."""

    path: str
    fingerprint: str
    stations: tuple[str, ...]
    positions: F64  # (station, 3) ITRF, m
    phase_centre: tuple[float, float]  # J2000, rad
    slot_times: F64  # (slot,) MJD s
    slot_seconds: float
    spectra: tuple[Spectrum, ...]
    polarised_columns: tuple[bool, ...]  # for each model column
    notes: tuple[str, ...]  # for the log
    slot_scans: Int | None = None  # (slot,) scan numbers; None if they are unknown
    warnings: tuple[str, ...] = ()  # for the summary; they do not name the MS
    feed_spread: float = 0.0  # rad between the stations' feeds, under --parallactic-angle

    @property
    def channels(self) -> int:
        """How many its windows have between them."""
        return sum(len(window.freq_hz) for window in self.spectra)


@dataclass(frozen=True)
class Plan:
    """What all the agents of a job solve."""

    stations: tuple[str, ...]
    directions: tuple[Direction, ...]  # the sky's, then one for each model column; once each
    polarised: tuple[bool, ...]  # for each of `directions`
    gains: GainType
    intervals: F64  # (interval, 2) start and end, MJD s
    overlap: int = 0  # successive intervals that the centre would like to have under way at once
    band_channels: int = 0  # if not zero, `--auto` has turned to a plain solve with such bands
    hold_out: bool = False  # that solve is a trial, which leaves some samples out
    parameters: int = 0  # of a chain in an interval; 0 if the centre does not say
    cell_slots: int = 0  # the most in a cell whose data are compressed; 0 if none are
    cell_channels: int = 0  # in such a cell, on average
    stretches: bool = False  # the centre can solve a chain's interval a stretch at a time


@dataclass(frozen=True)
class Footprint:
    """How an agent will use its memory budget."""

    batch_slots: int
    batch_channels: int
    cached: bool  # whole intervals stay in memory between epochs
    needed_bytes: int
    budget_bytes: int
    stretch_slots: int = 0  # if not zero, so many of an interval stay in memory, and no more


@dataclass(frozen=True)
class PrepareResult:
    """An agent's answer to a plan."""

    footprint: Footprint
    empty: tuple[str, ...]  # for each window that holds nothing to solve, a sentence saying why
    overlap: int = 0  # as many of those as the agent can hold; 0 means one


@dataclass(frozen=True)
class InitialFit:
    """What an agent knows of an interval before any consensus."""

    fits: tuple[Estimate, ...]  # the basis fitted to each window; none in the paper scheme
    batches: int  # mini-batches in an epoch


@dataclass(frozen=True)
class Misfit:
    """How far the bands' own solutions are from some Z. Each is (direction,), in cost units."""

    excess: F64  # the power of the difference
    noise: F64  # what noise and unmodelled sky alone would make of it
    signal: F64  # the power of the solutions


@dataclass(frozen=True)
class Step:
    """One ADMM step: finish the last one's Y update with `z`, then solve the bands."""

    index: int  # counts an interval's steps from 0
    z: C128
    rho: F64  # (direction,) times each band's curvature; absolute in the paper scheme
    batch: int  # the mini-batch to read, in the paper scheme
    restart: bool = False  # start again from J = BZ and Y = 0


@dataclass(frozen=True)
class Moments:
    """An agent's sums over its bands after a step."""

    moment: C128  # Σ Bᵀ(Y + ρJ), shaped like Z
    normal: F64  # (direction, term, term) Σ ρ BᵀB
    primal: F64  # (direction,) Σ mean |J − BZ|² of the step before, under its new Z
    bands: int


@dataclass(frozen=True)
class ConsensusResult:
    """Where consensus ended."""

    z: C128  # the centre's last Z
    best: C128  # the same, or Z̄ where federated
    smooth: Bool  # (direction,) whether `best` describes the gains at all
    support: F64  # (direction,) the curvature of all the data behind `best`


@dataclass(frozen=True)
class IntervalSolutions:
    """An agent's solutions for an interval."""

    jones: tuple[C64, ...]  # for each window; NaN where bad
    primal: F64  # as in Moments, for the last step
    tally: Tally


class Agent(Protocol):
    """An agent as its fusion centre sees it.

    A call raises `UnavailableError` if the agent does not answer, and `LostStateError` if it no
    longer knows the job or the interval; the centre then starts again from `open`.
    """

    @property
    def name(self) -> str:
        """How messages refer to the agent."""

    def open(
        self, job: str, paths: Sequence[str], settings: Settings, sky: Sky | None
    ) -> tuple[Dataset, ...]:
        """Describe and check the MSs. Changes nothing, and drops any earlier state of the job."""

    def prepare(
        self, job: str, plan: Plan, basis: Basis, owner: str, replace: bool
    ) -> PrepareResult:
        """Check that the plan fits in memory and that the output may be written. Changes nothing.

        `owner` names the run; `replace` allows an output column of another to be replaced.
        """

    def claim(self, job: str) -> bool:
        """Create the output columns. True if this run had already made them all."""

    def start(self, job: str, interval: int, seeds: Sequence[C64]) -> InitialFit:
        """Begin an interval from each window's gains, which are NaN where unknown."""

    def assess(self, job: str, interval: int, z: C128) -> Misfit:
        """Compare `z` with the bands' own solutions."""

    def step(self, job: str, interval: int, step: Step) -> Moments:
        """Take one ADMM step."""

    def conclude(self, job: str, interval: int, consensus: ConsensusResult) -> IntervalSolutions:
        """Choose the interval's solutions."""

    def write(self, job: str, interval: int, jones: Sequence[C64]) -> Tally:
        """Write the interval's output under each window's gains, and flush it. Needs no `start`."""

    def query_chain(self, job: str, query: ChainQuery) -> ChainAnswer:
        """Answer a question about a chain of terms, in a job that solves one."""

    def close(self, job: str, history: Sequence[str]) -> None:
        """Forget the job. With `history`, it is complete: record that, and release its columns."""
