"""Calibrate very many small Measurement Sets on one agent, under a soft limit of 1,024 files."""

import argparse
import os
import resource
import shutil
import sys
import tempfile
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import numpy as np
from casacore import tables

from stochcal.client import Client
from stochcal.config import Settings
from stochcal.simulate import Scenario, simulate
from support.services import Services

SOFT_LIMIT = 1024


def copies(first: Path, count: int) -> list[Path]:
    """Sets with the data of the `first` in adjacent windows, which share its other subtables."""
    paths = [first.with_name(f"copy{index:04}.ms") for index in range(count)]
    for index, path in enumerate(paths):
        path.mkdir()
        for entry in first.iterdir():
            if entry.is_file():
                shutil.copy(entry, path)
            elif entry.name in ("SPECTRAL_WINDOW", "HISTORY"):
                shutil.copytree(entry, path / entry.name)
            else:
                (path / entry.name).symlink_to(entry)
        with tables.table(str(path / "SPECTRAL_WINDOW"), readonly=False, ack=False) as window:
            width_hz = window.getcol("CHAN_WIDTH").sum()
            window.putcol("CHAN_FREQ", window.getcol("CHAN_FREQ") + index * width_hz)
    return paths


def power_left(path: Path) -> float:
    with tables.table(str(path), ack=False) as ms:
        left, data = (np.linalg.norm(ms.getcol(name)) for name in ("RESIDUAL_DATA", "DATA"))
    return float(left / data) ** 2


def main() -> None:
    """Print the job's time, the agent's files and memory, and the worst residual."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=2000)
    count = parser.parse_args().sets
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (SOFT_LIMIT, hard))
    with tempfile.TemporaryDirectory() as scratch, Services(Path(scratch)) as services:
        # A flat source at the phase centre looks the same in every window.
        scenario = Scenario(preset="micro", field_deg=0, spectral_index=0, channels=4)
        observation = simulate(scenario, Path(scratch, "data"))
        paths = copies(observation.ms[0], count)
        agent = services.start("agent", "--data-root", paths[0].parent, centre="site")
        own = ("--agent", agent.address, "--state-dir", Path(scratch, "state"))
        fusion = services.start("fusion", *own, centre="site")
        process, files, started = Path(f"/proc/{agent.process.pid}"), 0, time.monotonic()
        with Client(fusion.address, services.certs("client", "site")) as client:
            job = client.submit(["copy*.ms"], Settings(sky=observation.sky))
            for _ in client.watch(job.id):
                files = max(files, len(list((process / "fd").iterdir())))
            summary = client.wait(job.id)
        peak = next(
            line for line in (process / "status").read_text().splitlines() if "VmHWM" in line
        )
        print(
            f"{len(summary.measurement_sets)} sets in {time.monotonic() - started:.0f} s, with "
            f"{files} open files (hard limit {hard}) and {int(peak.split()[1]) // 1000} MB. "
            f"The worst residual has {max(map(power_left, paths)):.1e} of its data's power."
        )


if __name__ == "__main__":
    main()
