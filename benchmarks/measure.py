"""Running whole processes, and measuring their time and memory. Linux only."""

import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from casacore import tables

from stochcal.simulate import Observation, Scenario, score, simulate

Result = dict[str, Any]

STOCHCAL = [sys.executable, "-m", "stochcal_cli"]
COLUMN = "RESIDUAL_DATA"
CORES = len(os.sched_getaffinity(0))
_POLL_SECONDS = 0.1
_NOT_YET_EXECUTED = 0x40  # PF_FORKNOEXEC: a child that still reports its parent's memory


@dataclass(frozen=True)
class Usage:
    """What one or more commands took."""

    seconds: float
    peak_mb: float  # resident, summed over the processes that ran at once


def _tree_bytes(pid: int) -> int:
    total = 0
    with suppress(OSError):  # it has just ended
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        if not int(fields[6]) & _NOT_YET_EXECUTED:
            total += int(fields[21]) * os.sysconf("SC_PAGE_SIZE")
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            total += sum(_tree_bytes(int(child)) for child in children.read_text().split())
    return total


def timed(command: Sequence[object], **environment: str) -> Usage:
    """Run a command from start-up to exit.

    The peak is the larger of the process tree's sampled sum and GNU time's exact peak of its
    largest process. A child of this process would report this process's own peak at least.
    """
    peak, done = 0, threading.Event()
    with tempfile.TemporaryFile() as log, tempfile.NamedTemporaryFile("r") as report:
        meter = [gnu_time, "-f%M", "-o", report.name] if (gnu_time := shutil.which("time")) else []
        start, words = time.perf_counter(), [*meter, *map(str, command)]
        process = subprocess.Popen(words, stdout=log, stderr=log, env=os.environ | environment)

        def watch() -> None:
            nonlocal peak
            while not done.wait(_POLL_SECONDS):
                peak = max(peak, _tree_bytes(process.pid))

        watcher = threading.Thread(target=watch)
        watcher.start()
        status = process.wait()
        seconds = time.perf_counter() - start
        done.set()
        watcher.join()
        if status:
            log.seek(0)
            raise RuntimeError(f"{words} ended with {status}:\n{log.read().decode()[-3000:]}")
        return Usage(seconds, max(peak, 1024 * int(report.read() or 0)) / 1e6)


def middle(runs: Iterable[Usage]) -> Usage:
    """The median time and the largest peak."""
    ordered = sorted(runs, key=lambda run: run.seconds)
    return Usage(ordered[len(ordered) // 2].seconds, max(run.peak_mb for run in ordered))


def observe(folder: Path, **scenario: object) -> Observation:
    """A simulated observation with a WEIGHT_SPECTRUM, as telescopes deliver."""
    return simulate(Scenario.model_validate({"weight_spectrum": True, **scenario}), folder)


def reset(paths: Sequence[Path]) -> None:
    """Remove the last run's output, and let the disk catch up, so that every run starts alike."""
    for path in paths:
        with tables.table(str(path), readonly=False, ack=False) as ms:
            if COLUMN in ms.colnames():
                ms.removecols(COLUMN)
        path.with_suffix(".solutions.h5").unlink(missing_ok=True)
    os.sync()


def stochcal(
    verb: str, paths: Sequence[Path], sky: Path, *options: object, repeats: int = 3
) -> Usage:
    """Time `stochcal calibrate` or `predict` into `COLUMN`."""

    def once() -> Usage:
        reset(paths)
        return timed([*STOCHCAL, verb, *paths, "--sky", sky, "--output-column", COLUMN, *options])

    return middle(once() for _ in range(repeats))


def at_once(jobs: Sequence[tuple[Sequence[Path], Path]], *options: object) -> float:
    """The seconds that `stochcal calibrate` takes on each job's MSs and sky, all at once."""
    reset([path for paths, _ in jobs for path in paths])
    commands = [[*STOCHCAL, "calibrate", *paths, "--sky", sky, *options] for paths, sky in jobs]
    with ThreadPoolExecutor(len(jobs)) as pool:
        return max(usage.seconds for usage in pool.map(timed, commands))


def scored(observation: Observation, usage: Usage) -> Result:
    """What a run took, with the score of the residual that it has just written."""
    return asdict(usage) | {"score_db": score(observation, COLUMN)}


def calibrate(observation: Observation, *options: object, repeats: int = 3) -> Result:
    """Time and score `stochcal calibrate`."""
    given = (observation.ms, observation.sky, *options)
    return scored(observation, stochcal("calibrate", *given, repeats=repeats))


def against(observation: Observation, ours: Result, runs: dict[str, Callable[[], Usage]]) -> Result:
    """Our result beside those of some peers' runs, each with its time over ours."""
    result = {"stochcal": ours}
    for name, run in runs.items():
        usage = run()
        result[name] = scored(observation, usage) | {"ratio": usage.seconds / ours["seconds"]}
    return result
