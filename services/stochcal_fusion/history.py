"""The order of a centre's federated jobs, and whom each has met. It outlasts the jobs themselves.

The aggregator pairs jobs by this record, which is `runs.json` in the state folder.
"""

import hashlib
import json
import secrets
import threading
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

from stochcal.config import Settings
from stochcal.config.versions import unused_additions
from stochcal.errors import InputError, SettingsError
from stochcal.planning.arguments import selected_columns
from stochcal.planning.plan import model_directions
from stochcal.protocol.runs import JobMark, QueuePosition, Subject
from stochcal.rpc.codec import job_settings
from stochcal.rpc.v1 import fusion_pb2 as wire
from stochcal.sky import pack
from stochcal.util import atomic
from stochcal.util.stored_format import check_format
from stochcal_fusion.store import JobStore

FORMAT_VERSION = 1

_KEPT = 500  # jobs that have ended
_SENT = 64  # jobs before a job, and as many after it
_OF_THE_SITE = {
    *("memory", "threads", "overwrite", "transport", "lock_timeout", "locking", "batch_slots"),
    *("interval_slots", "band_channels", "field", "run", "require_federation"),
}


@dataclass
class _Entry:
    id: str
    federation: str
    key: str = field(default_factory=lambda: secrets.token_hex(8))
    run: str = ""
    recipe: str = ""
    work: str = ""  # a digest of all that the request says of the calculation
    sets: str = ""  # a digest of its MS patterns
    directions: tuple[str, ...] = ()
    subject: Subject | None = None
    data: str = ""  # a digest of its MSs, once they have been opened
    partners: dict[str, str] = field(default_factory=dict)
    repeats: list[str] = field(default_factory=list)  # keys of ended jobs with the same `work`
    done: bool = False
    again: bool = False
    removed: bool = False

    def mark(self) -> JobMark:
        partners = dict(self.partners)
        return JobMark(self.key, self.id, self.run, self.recipe, partners, self.subject, self.done)


class JobHistory:
    """Meets `History`. Every method is thread-safe, and has saved its change when it returns.

    `active` gives the ids of the jobs that are running or queued. It may take another lock, so it
    is never called under this one.
    """

    def __init__(self, path: Path, active: Callable[[], Collection[str]]) -> None:
        self._path, self._active = path, active
        self._lock, self._entries = threading.RLock(), _read(path)

    def submit(self, request: wire.SubmitRequest, directions: tuple[str, ...]) -> None:
        """Note a job. One that replaces a job of the same id takes its position."""
        active = self._active()
        with self._lock:
            entry = self._find(request.id)
            if entry and entry.federation != request.federation:
                entry.removed, entry = True, None
            if not request.federation:
                return
            if entry is None:
                self._entries.append(entry := _Entry(request.id, request.federation))
            settings = job_settings.from_json(request.settings_json)
            entry.run, entry.recipe = settings.run or "", _recipe(settings, request)
            entry.sets, entry.directions = _digest(*request.measurement_sets), directions
            inputs = (request.packed_sky.sha256, request.initial_solutions.sha256)
            entry.work = _digest(entry.recipe, entry.sets, *inputs)
            ended = [other for other in self._entries if other.removed or other.id not in active]
            entry.repeats = [other.key for other in ended if other.work == entry.work][-_SENT:]
            old = {other.key for other in ended[:-_KEPT]} - {entry.key}
            self._entries = [other for other in self._entries if other.key not in old]
            self._save()

    def knows(self, job: str) -> bool:
        with self._lock:
            return self._find(job) is not None

    def mark(self, job: str, *, done: bool) -> None:
        """Note that a job is done; or else that it is taken back to its run."""
        with self._lock:
            if entry := self._find(job):
                entry.done, entry.again = entry.done or done, not done
                self._save()

    def remove(self, job: str) -> None:
        """Free a job's id. One that never ran gives up its position, too."""
        with self._lock:
            if entry := self._find(job):
                entry.removed = True
                if not (entry.done or entry.partners):
                    self._entries.remove(entry)
                self._save()

    def keys(self) -> dict[str, list[str]]:
        """The keys of the active jobs, by federation."""
        found, active = defaultdict(list), self._active()
        with self._lock:
            for entry in self._entries:
                if entry.id in active and not entry.removed:
                    found[entry.federation].append(entry.key)
        return found

    def introduce(self, job: str, subject: Subject, data: str) -> None:
        with self._lock:
            entry = self._get(job)
            if entry.partners and entry.subject and not _overlap(entry.subject, subject):
                entry.key, entry.partners = secrets.token_hex(8), {}  # Its id serves other data.
            entry.subject, entry.data = subject, data
            self._save()

    def record_partners(self, job: str, partners: Mapping[str, str]) -> None:
        with self._lock:
            entry = self._get(job)
            if not partners.items() <= entry.partners.items():
                entry.partners.update(partners)
                self._save()

    def position(self, job: str) -> QueuePosition:
        active = self._active()
        with self._lock:
            entry = self._get(job)
            queue = [other for other in self._entries if other.federation == entry.federation]
            at = queue.index(entry)
            earlier: list[JobMark] = []
            subjects = {entry.sets: entry.subject}
            for other in reversed(queue[max(at - _SENT, 0) : at]):
                # A job that never opened its MSs is taken to mean those of the next that did.
                known = subjects[other.sets] = other.subject or subjects.get(other.sets)
                subject = known and replace(known, directions=other.directions)
                repeated = other.key in entry.repeats and other.data in ("", entry.data)
                earlier.insert(0, replace(other.mark(), subject=subject, repeated=repeated))
            later = [e.mark() for e in queue[at + 1 :] if e.id in active and not e.removed]
            return QueuePosition(entry.mark(), tuple(earlier), tuple(later[:_SENT]), entry.again)

    def _find(self, job: str) -> _Entry | None:
        return next((e for e in self._entries if e.id == job and not e.removed), None)

    def _get(self, job: str) -> _Entry:
        if (entry := self._find(job)) is None:
            raise SettingsError(f"{self._path} has no record of job {job}. Submit it again.")
        return entry

    def _save(self) -> None:
        stored = {"version": FORMAT_VERSION, "jobs": [asdict(entry) for entry in self._entries]}
        atomic.write_text(self._path, json.dumps(stored))


def directions_of(request: wire.SubmitRequest, store: JobStore) -> tuple[str, ...]:
    """The sorted names of a stored job's directions; none if its sky is lost."""
    settings, digest = job_settings.from_json(request.settings_json), request.packed_sky.sha256
    try:
        sky = pack.from_bytes(store.input(request.id, digest).read_bytes()) if digest else None
        directions = model_directions(selected_columns(settings), sky, (0.0, 0.0))
    except (OSError, InputError):
        return ()
    return tuple(sorted(direction.name for direction in directions))


def _overlap(a: Subject, b: Subject) -> bool:
    return a.directions == b.directions and a.span[0] < b.span[1] and b.span[0] < a.span[1]


def _digest(*texts: str) -> str:
    return hashlib.sha256(json.dumps(texts).encode()).hexdigest()[:32]


def _recipe(settings: Settings, request: wire.SubmitRequest) -> str:
    options = settings.model_dump_json(exclude=_OF_THE_SITE | unused_additions(settings))
    return _digest(options, str(bool(request.initial_solutions.sha256)))


def _read(path: Path) -> list[_Entry]:
    try:
        stored = json.loads(path.read_bytes())
        check_format(
            path, stored["version"], FORMAT_VERSION, "use another --state-dir", SettingsError
        )
        entries = []
        for job in stored["jobs"]:
            known = job["subject"] and Subject(**{k: tuple(v) for k, v in job["subject"].items()})
            entries.append(_Entry(**job | {"subject": known, "directions": (*job["directions"],)}))
    except FileNotFoundError:
        return []
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise SettingsError(
            f"{path} cannot be read ({error}). Restore it; or delete it, and give the federated "
            "jobs that have not ended a --run NAME at every site."
        ) from None
    return entries
