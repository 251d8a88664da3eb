"""A job's results so far: kept as checkpoints, and resumed from."""

import hashlib
import secrets
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from stochcal.arrays import F64
from stochcal.config import Settings
from stochcal.config.loading import option_name
from stochcal.config.versions import unused_additions
from stochcal.errors import SolutionsError
from stochcal.protocol.agent import Dataset
from stochcal.protocol.runs import Agreement
from stochcal.sky.model import Sky
from stochcal.sky.pack import to_bytes
from stochcal.solutions.checkpoint import Checkpoints
from stochcal.terms.term import Chain

_FREE_TO_CHANGE = {
    *("memory", "threads", "overwrite", "transport", "lock_timeout", "locking", "solutions"),
    *("sky", "clusters", "facets", "regularisation", "initial_solutions"),  # known by content
}
_FINISHED, _DIRTY, _CHOICE = "finished", "doubt", "choice"  # the names of records on disk

TRACE = ("round", "step", "primal", "dual", "federated", "rho")
"""The columns of an interval's trace. Residuals are rms values for each matrix element."""

Arrays: TypeAlias = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class IntervalResult:
    """The result of one interval."""

    trace: F64  # (step, 2 + column) centre, interval, then `TRACE`
    tally: Mapping[str, float]
    rough: Sequence[tuple[str, str]]  # the level and the direction's name
    unfederated: bool
    alone: bool = False  # unfederated because others were away, so that it can be made good
    remarks: Sequence[str] = ()  # warnings about the federation
    chain: Chain = ()  # over all of the job's channels


def identity_of(
    settings: Settings, sky: Sky | None, datasets: Sequence[Dataset]
) -> dict[str, object]:
    """Everything that a job's results depend on, under the names that a message would use."""
    values = settings.model_dump(mode="json", exclude=_FREE_TO_CHANGE | unused_additions(settings))
    identity: dict[str, object] = {option_name(name): value for name, value in values.items()}
    identity["the sky model"] = sky and hashlib.sha256(to_bytes(sky)).hexdigest()
    if settings.initial_solutions is not None:
        with settings.initial_solutions.open("rb") as file:
            identity["--initial-solutions"] = hashlib.file_digest(file, "sha256").hexdigest()
    identity["the list of MSs"] = sorted(dataset.path for dataset in datasets)
    return identity | {
        f"the contents of {dataset.path}": dataset.fingerprint for dataset in datasets
    }


class JobCheckpoints:
    """The checkpoints of one job. The caller holds their lock."""

    def __init__(self, records: Checkpoints, identity: Mapping[str, object], overwrite: bool):
        """Find out whether this job is being resumed. Changes nothing."""
        self._records, self._identity = records, dict(identity)
        manifest = records.manifest()
        before: dict[str, object] = manifest["identity"] if manifest else {}
        changed = [
            name for name in {**before, **identity} if identity.get(name) != before.get(name)
        ]
        self.resuming = manifest is not None and not changed
        if manifest is not None and changed and not overwrite:
            raise SolutionsError(
                f"{records.folder} holds an unfinished run that differs in "
                f"{', '.join(changed[:5])}. Repeat its command to resume it, or add --overwrite to "
                "start afresh."
            )
        self.owner: str = manifest["owner"] if manifest and self.resuming else secrets.token_hex(8)
        self.finished = self.resuming and records.load(_FINISHED) is not None
        self.agreement = _agreement(manifest) if manifest and self.resuming else None
        """The axes of the job's federated run, if it has begun on any."""
        self._begun = self.resuming
        dirty = records.load(_DIRTY) if self.resuming else None
        self.output_dirty = bool(dirty and dirty[1]["doubt"])
        """Whether the output columns may lack what the recorded intervals wrote to them."""

    def mark_output_dirty(self, dirty: bool) -> None:
        """Record a new value of `output_dirty`."""
        if dirty != self.output_dirty:
            self._records.save(_DIRTY, {}, {"doubt": dirty})
            self.output_dirty = dirty

    def begin(self) -> None:
        """Record the job, before anything else is written."""
        if not self._begun:
            axes = {"agreement": vars(self.agreement)} if self.agreement else {}
            self._records.begin({"identity": self._identity, "owner": self.owner, **axes})
            self._begun = True

    def choice(self) -> dict[str, Any] | None:
        """What `--auto` chose for this job, if that is recorded."""
        record = self._records.load(_CHOICE) if self._begun else None
        return dict(record[1]) if record else None

    def save_choice(self, choice: Mapping[str, Any]) -> None:
        """Record what `--auto` chose, before any interval."""
        if self.choice() is None:
            self._records.save(_CHOICE, {}, choice)

    def start_afresh(self) -> None:
        """Have `begin` drop what was recorded."""
        self.resuming = self._begun = self.finished = self.output_dirty = False

    def save(self, interval: int, entry: IntervalResult, gains: Arrays) -> None:
        """Record an interval whose output is safely written, with its chain packed as `gains`."""
        notes = {"tally": entry.tally, "rough": entry.rough, "unfederated": entry.unfederated}
        notes |= {"alone": entry.alone, "remarks": entry.remarks}
        self._records.save(f"interval-{interval}", {**gains, "trace": entry.trace}, notes)

    def entry(
        self, interval: int, unpack: Callable[[int, Arrays], Chain] = lambda *_: ()
    ) -> IntervalResult | None:
        """An interval as it was recorded, if it was. It has a chain only with `unpack`."""
        record = self._records.load(f"interval-{interval}") if self._begun else None
        if record is None or "jones" not in record[0]:
            return None
        arrays, notes = record
        return IntervalResult(
            chain=unpack(interval, arrays),
            trace=arrays["trace"],
            tally=notes["tally"],
            rough=[(level, name) for level, name in notes["rough"]],
            unfederated=notes["unfederated"],
            alone=notes.get("alone", notes["unfederated"]),
            remarks=tuple(notes.get("remarks", ())),
        )

    def entries(self, count: int) -> Iterator[IntervalResult]:
        """The recorded intervals from the first, up to `count` or the first one missing."""
        for interval in range(count):
            if (entry := self.entry(interval)) is None:
                return
            yield entry

    def rewind(self, first: int, count: int) -> None:
        """Have the intervals from `first` up to `count` solved again."""
        for interval in reversed(range(first, count)):
            if self._records.load(key := f"interval-{interval}") is not None:
                self._records.save(key, {}, {})

    def finish(self) -> None:
        """Record that all output is written, before the columns are released."""
        self._records.save(_FINISHED, {}, {})


def _agreement(manifest: Mapping[str, Any]) -> Agreement | None:
    if (kept := manifest.get("agreement")) is None:
        return None
    names = (tuple(kept["stations"]), tuple(kept["polarised"]))
    return Agreement(*names, np.array(kept["intervals"]), tuple(kept["range_hz"]))


class Totals:
    """What the intervals add up to."""

    def __init__(self) -> None:
        self.tally: Counter[str] = Counter()
        self.traces: list[F64] = []
        self.time_edges: dict[int, list[F64]] = defaultdict(list)  # of each term
        self.unfederated: list[int] = []
        self.remarks: dict[str, None] = {}
        self.rough_intervals: Counter[str] = Counter()
        self.rough_directions: dict[str, set[str]] = defaultdict(set)

    def add(self, entry: IntervalResult) -> None:
        """Count the next interval."""
        if entry.unfederated:
            self.unfederated.append(len(self.traces))
        self.traces.append(entry.trace)
        for index, term in enumerate(entry.chain):
            self.time_edges[index].append(term.time_edges)
        self.remarks.update(dict.fromkeys(entry.remarks))
        self.tally.update(entry.tally)
        self.rough_intervals.update({level for level, _ in entry.rough})
        for level, name in entry.rough:
            self.rough_directions[level].add(name)
