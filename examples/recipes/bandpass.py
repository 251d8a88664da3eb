"""Solve each channel's gain from one long interval, in a small memory budget."""

import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import common
import numpy as np

import stochcal
from stochcal.simulate import Scenario, simulate

# A child's peak memory starts at its parent's, so a small process stands between the two.
PEAK = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(peak if sys.platform == "darwin" else 1024 * peak)"""


@dataclass(frozen=True)
class Bandpass:
    error: float  # RMS, as a share of the true gains
    lost: float  # the share of gains that were too faint to solve
    data_mib: float
    peak_mib: float  # resident, with Python and its libraries


def measure(
    folder: Path,
    seed: int,
    slots: int,
    stations: int = 24,
    noise: float = 2.0,
    memory: str = "32MB",
) -> Bandpass:
    """Solve an observation of `slots` seconds as one interval."""
    scenario = Scenario(
        **{"preset": "long", "seed": seed, "stations": stations, "clock_ns": 500},
        **{"gains": "diagonal", "gain_mean": 1, "gain_scatter": 0.2, "bandpass": 0.3},
        **{"slots": slots, "gain_slots": slots, "noise": noise},
    )
    observation = simulate(scenario, folder)
    (ms,), path = observation.ms, folder / "bandpass.h5"

    command = [sys.executable, "-m", "stochcal_cli", "calibrate", ms, "--sky", observation.sky]
    command += ["--interval-slots", str(slots), "--band-channels", "1", "--rho", "0"]
    command += ["--gains", "diagonal", "--memory", memory, "--solutions-only", "--solutions", path]
    done = subprocess.run([sys.executable, "-c", PEAK, *command], capture_output=True, text=True)
    if done.returncode:
        raise ValueError(f"stochcal calibrate failed:\n{done.stderr}")

    found = stochcal.read_solutions(path).jones[0, :, :, 0].diagonal(0, 2, 3)
    true = observation.truth.gains()[:, :, 0].diagonal(0, 2, 3)  # (channel, station, feed)
    good = np.isfinite(found)
    found, true = np.where(good, found, 0), np.where(good, true, 0)
    # No data show a phase that all stations share.
    found = found * np.exp(1j * np.angle((found.conj() * true).sum(1, keepdims=True)))
    values = slots * len(observation.truth.antenna1) * scenario.channels * 4
    error = float(np.linalg.norm(found - true) / np.linalg.norm(true))
    return Bandpass(error, float(1 - good.mean()), 8 * values / 2**20, int(done.stdout) / 2**20)


def rows(folder: Path, seed: int) -> Iterator[list[str]]:
    yield ["Slots in the interval", "Size of DATA", "Peak memory", "Error of the gains", "Unsolved"]
    for slots in (10, 100, 1000):
        run = measure(folder / str(slots), seed, slots)
        sizes = (f"{size:.0f} MiB" for size in (run.data_mib, run.peak_mib))
        yield [str(slots), *sizes, f"{run.error:.1%}", f"{run.lost:.0%}"]


if __name__ == "__main__":
    common.main(__doc__, rows)
