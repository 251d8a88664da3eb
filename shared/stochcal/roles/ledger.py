"""A job's results so far: kept as checkpoints, resumed from, and finally written as an H5parm."""

import hashlib
import json
import secrets
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stochcal._version import __version__
from stochcal.arrays import C64, F64, Int
from stochcal.config import Settings
from stochcal.configfile import option_name
from stochcal.errors import SolutionsError, StorageError
from stochcal.roles.admm import TRACE
from stochcal.roles.plan import bands_of, chunks_at, sorted_stations
from stochcal.roles.protocol import Dataset, Plan
from stochcal.sky.model import Sky
from stochcal.sky.pack import to_bytes
from stochcal.solutions.checkpoint import Checkpoints
from stochcal.solutions.model import Axes

_FREE_TO_CHANGE = {
    *("memory", "threads", "overwrite", "transport", "lock_timeout", "locking", "solutions"),
    *("sky", "clusters", "facets", "regularisation", "initial_solutions"),  # known by content
}
_FINISHED, _DOUBT = "finished", "doubt"
# Absent from an identity unless they apply. Any other name that checkpoints lack is an option that
# was added since, whose default is the old way.
_OCCASIONAL = ("--initial-solutions", "--transport", "the frame")


@dataclass(frozen=True)
class Entry:
    """The result of one interval."""

    jones: C64  # (band, direction, station, 2, 2) over all windows, in the job's order
    trace: F64  # (step, 2 + column) centre, interval, then fusion.TRACE
    tally: Mapping[str, float]
    rough: Sequence[tuple[str, str]]  # the level and the direction's name
    unfederated: bool


def identity_of(
    settings: Settings, sky: Sky | None, datasets: Sequence[Dataset]
) -> dict[str, object]:
    """Everything that a job's results depend on, under the names that a message would use."""
    values = settings.model_dump(mode="json", exclude=_FREE_TO_CHANGE)
    identity: dict[str, object] = {option_name(name): value for name, value in values.items()}
    identity["the sky model"] = sky and hashlib.sha256(to_bytes(sky)).hexdigest()
    if settings.initial_solutions is not None:
        with settings.initial_solutions.open("rb") as file:
            identity["--initial-solutions"] = hashlib.file_digest(file, "sha256").hexdigest()
    identity["the list of MSs"] = sorted(dataset.path for dataset in datasets)
    return identity | {f"the contents of {one.path}": one.fingerprint for one in datasets}


def band_order(datasets: Sequence[Dataset], settings: Settings) -> Int:
    """A job's bands as checkpoints order them: by MS name, however the agents share the MSs."""
    counts = [sum(len(b.freq_hz) for b in bands_of([one], settings)) for one in datasets]
    return np.argsort(np.repeat([one.path for one in datasets], counts), kind="stable")


class Ledger:
    """The checkpoints of one job. The caller holds their lock."""

    def __init__(
        self,
        store: Checkpoints,
        identity: Mapping[str, object],
        overwrite: bool,
        order: Int | None = None,
    ) -> None:
        """Find out whether this job is being resumed. Changes nothing. See `band_order`."""
        self._store, self._identity = store, dict(identity)
        self._stored_order = slice(None) if order is None else order
        self._job_order = slice(None) if order is None else np.argsort(order)
        manifest = store.manifest()
        before: dict[str, object] = manifest["identity"] if manifest else {}
        changed = [name for name, value in before.items() if identity.get(name) != value]
        changed += [name for name in _OCCASIONAL if name in identity and name not in before]
        self.resuming = manifest is not None and not changed
        if manifest is not None and changed and not overwrite:
            raise SolutionsError(
                f"{store.folder} holds an unfinished run that differs in {', '.join(changed[:5])}. "
                "Repeat its command to resume it, or add --overwrite to start afresh."
            )
        self.owner: str = manifest["owner"] if manifest and self.resuming else secrets.token_hex(8)
        self.finished = self.resuming and store.load(_FINISHED) is not None
        doubt = store.load(_DOUBT) if self.resuming else None
        self.output_in_doubt = bool(doubt and doubt[1]["doubt"])
        """Whether the output columns may lack what the recorded intervals wrote to them."""

    def doubt_output(self, doubt: bool) -> None:
        """Record a new value of `output_in_doubt`."""
        if doubt != self.output_in_doubt:
            self._store.save(_DOUBT, {}, {"doubt": doubt})
            self.output_in_doubt = doubt

    def begin(self) -> None:
        """Record the job, before anything else is written."""
        if not self.resuming:
            self._store.begin({"identity": self._identity, "owner": self.owner})

    def save(self, interval: int, entry: Entry) -> None:
        """Record an interval whose output is safely written."""
        notes = {"tally": entry.tally, "rough": entry.rough, "unfederated": entry.unfederated}
        arrays: dict[str, Any] = {"jones": entry.jones[self._stored_order], "trace": entry.trace}
        self._store.save(f"interval-{interval}", arrays, notes)

    def entries(self, count: int) -> Iterator[Entry]:
        """The recorded intervals from the first, up to `count` or the first one missing."""
        for interval in range(count):
            record = self._store.load(f"interval-{interval}")
            if record is None or "jones" not in record[0]:
                return
            arrays, notes = record
            rough = [(level, name) for level, name in notes["rough"]]
            jones = arrays["jones"][self._job_order]
            yield Entry(jones, arrays["trace"], notes["tally"], rough, notes["unfederated"])

    def rewind(self, first: int, count: int) -> None:
        """Have the intervals from `first` up to `count` solved again."""
        for interval in reversed(range(first, count)):
            if self._store.load(key := f"interval-{interval}") is not None:
                self._store.save(key, {}, {})

    def finish(self) -> None:
        """Record that all output is written, before the columns are released."""
        self._store.save(_FINISHED, {}, {})


class Totals:
    """What the intervals add up to."""

    def __init__(self) -> None:
        self.tally: Counter[str] = Counter()
        self.traces: list[F64] = []
        self.unfederated: list[int] = []
        self.rough_intervals: Counter[str] = Counter()
        self.rough_directions: dict[str, set[str]] = defaultdict(set)

    def add(self, entry: Entry) -> None:
        """Count the next interval."""
        if entry.unfederated:
            self.unfederated.append(len(self.traces))
        self.traces.append(entry.trace)
        self.tally.update(entry.tally)
        self.rough_intervals.update({level for level, _ in entry.rough})
        for level, name in entry.rough:
            self.rough_directions[level].add(name)


def _cells(plan: Plan, slots: int) -> tuple[F64, list[Any]]:
    """The parts of an interval in which no direction changes chunk: their edges and chunks."""
    chunks = np.array([chunks_at(plan.directions, (s + 0.5) / slots, slots) for s in range(slots)])
    starts = np.flatnonzero(np.diff(chunks, axis=0, prepend=-1).any(1))
    return np.append(starts, slots) / slots, list(chunks[starts])


def axes_of(plan: Plan, datasets: Sequence[Dataset], settings: Settings) -> Axes:
    """The axes of a job's solutions. Its time step is that of the direction with most chunks."""
    fractions = _cells(plan, settings.interval_slots)[0]
    edges = plan.intervals[:, :1] + np.diff(plan.intervals) * fractions
    edges[:, -1] = plan.intervals[:, 1]
    bands, positions = bands_of(datasets, settings), sorted_stations(datasets)
    feeds = {spectrum.feeds for dataset in datasets for spectrum in dataset.spectra}
    return Axes(
        time_edges=np.column_stack([edges[:, :-1].ravel(), edges[:, 1:].ravel()]),
        freq_edges=np.concatenate([one.edges_hz for one in bands]),
        freq_hz=np.concatenate([one.freq_hz for one in bands]),
        stations=plan.stations,
        positions=np.array([positions.get(name, np.zeros(3)) for name in plan.stations]),
        directions=tuple(one.name for one in plan.directions),
        radec=np.array([(one.ra, one.dec) for one in plan.directions]),
        gains=plan.gains,
        feeds=min(feeds),
    )


def write_solutions(
    path: Path,
    ledger: Ledger,
    plan: Plan,
    datasets: Sequence[Dataset],
    settings: Settings,
    totals: Totals,
    provenance: Mapping[str, str],
) -> None:
    """Stream the ledger into an H5parm, atomically."""
    from stochcal.solutions.h5parm import write_h5parm

    cells, count = _cells(plan, settings.interval_slots)[1], len(plan.intervals)

    def blocks() -> Iterator[C64]:
        found = 0
        for entry in ledger.entries(count):
            found += 1
            yield from (entry.jones[:, chunks].swapaxes(1, 2) for chunks in cells)
        if found < count:
            raise StorageError(f"The checkpoint of interval {found} is gone; repeat the command.")

    trace = dict(zip(("centre", "interval", *TRACE), np.concatenate(totals.traces).T, strict=True))
    for name in ("centre", "interval", "round", "step"):
        trace[name] = trace[name].astype(np.int64)
    inputs = json.dumps(sorted(dataset.path for dataset in datasets))
    write_h5parm(
        path,
        axes_of(plan, datasets, settings),
        blocks(),
        provenance={"version": __version__, "inputs": inputs, **provenance},
        trace=trace,
        overwrite=settings.overwrite or ledger.finished,
    )
