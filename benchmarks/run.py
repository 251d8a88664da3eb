"""Measure speed, memory and accuracy, against DP3 and QuartiCal where they can do the same.

Run it on an idle Linux machine with 16 GB of memory and 10 GB of disk. Results are printed, and
gathered in results.json in the output folder.
"""

import argparse
import compileall
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import kernel
import numpy as np
import peers
import surveys
import transport
from casacore import tables
from measure import (
    COLUMN,
    STOCHCAL,
    Result,
    against,
    calibrate,
    middle,
    observe,
    stochcal,
    timed,
)

# The slots in an interval, our options, and those of DP3's solvers that converge.
WORKLOADS = {
    "subband": (10, (), ("lbfgs",)),
    "paper": (10, ("--centres", 8), ()),  # DP3 does not converge there.
    "many": (30, (), ("lbfgs",)),
    "long": (300, ("--memory", "256MB"), ("directioniterative",)),
}


def against_dp3(name: str, folder: Path) -> Result:
    slots, options, solvers = WORKLOADS[name]
    observation = observe(folder, preset=name)
    runs = {
        f"DP3 {solver}": partial(peers.full_jones, observation, slots, solver) for solver in solvers
    }
    return against(observation, calibrate(observation, "--interval-slots", slots, *options), runs)


def growth(folder: Path) -> Result:
    """Ten times the slots at one budget, in intervals of 10 and in a single interval."""
    result = {}
    for slots in (30, 300):
        observation = observe(folder / str(slots), preset="long", slots=slots)
        for name, interval in (("observation", 10), ("interval", slots)):
            options = ("--interval-slots", interval, "--memory", "128MB")
            result[f"{name} of {slots}"] = calibrate(observation, *options)
    return result


def predict(folder: Path) -> Result:
    """1,000 components on one subband of 60 slots."""
    observation = observe(folder, preset="subband", directions=10, sources=100, unmodelled=0)

    def model() -> Any:
        with tables.table(str(observation.ms[0]), ack=False) as ms:
            return ms.getcol(COLUMN, 0, 5000)

    ours, our_model = stochcal("predict", observation.ms, observation.sky), model()
    theirs = peers.dp3(observation.ms, "steps=[predict]", f"predict.sourcedb={observation.sky}")
    return {
        "stochcal": asdict(ours),
        "DP3": asdict(theirs),
        "ratio": theirs.seconds / ours.seconds,
        "difference": float(np.linalg.norm(model() - our_model) / np.linalg.norm(our_model)),
    }


def large(folder: Path) -> Result:
    cases = {
        "512 stations": {"preset": "subband", "stations": 512, "channels": 16, "slots": 10},
        "50 directions": {"preset": "many", "directions": 50, "slots": 30},
    }
    result = {}
    for name, scenario in cases.items():
        options = ("--memory", "2GB", "--interval-slots", scenario["slots"])
        result[name] = calibrate(observe(folder / name, **scenario), *options, repeats=1)
    return result


def start_up(folder: Path) -> Result:
    observation = observe(folder / "micro", preset="micro")
    command = [*STOCHCAL, "calibrate", *observation.ms, "--sky", observation.sky, "--overwrite"]
    first, second = (timed(command, STOCHCAL_CACHE_DIR=str(folder / "cache")) for _ in range(2))
    helps = {
        f"{' '.join(words)} (s)": middle(timed([*STOCHCAL, *words]) for _ in range(5)).seconds
        for words in (["--help"], ["calibrate", "--help"])
    }
    return helps | {"first run": asdict(first), "second run": asdict(second)}


def sky(folder: Path) -> Result:
    """Seconds for `stochcal inspect` on makesourcedb models of Gaussians in 500 patches."""
    head = "format = Name, Type, Patch, Ra, Dec, I, SpectralIndex, ReferenceFrequency, "
    row = "s{},GAUSSIAN,p{},08:10:{:.4f},+48.20.{:.4f},{:.5f},[-0.7,0.1],1.5e8,10,5,30\n"
    result, path = {}, folder / "sky.txt"
    for count in (100_000, 400_000):
        values = np.random.default_rng(0).uniform(0, 59, (count, 3))
        rows = (row.format(index, index % 500, *three) for index, three in enumerate(values))
        path.write_text(f"{head}MajorAxis, MinorAxis, Orientation\n{''.join(rows)}")
        result[f"{count} components"] = timed([*STOCHCAL, "inspect", path]).seconds
    return result


def grpc(folder: Path) -> Result:
    observation = observe(folder / "paper", preset="paper")
    return transport.compare(observation.ms, observation.sky, folder / "services")


def aggregator(_: Path) -> Result:
    command = [sys.executable, Path(__file__).with_name("aggregator_load.py")]
    done = subprocess.run(command, check=True, capture_output=True, text=True)
    return {"report": done.stdout.splitlines()}


SECTIONS: dict[str, Callable[[Path], Result]] = {
    "survey": partial(surveys.auto, "survey", 24e6),
    "survey-low": partial(surveys.auto, "survey-low", 10e6),
    "survey-fine": surveys.fine,
    **{
        benchmark.__name__: benchmark
        for benchmark in (
            surveys.one_slot,
            surveys.forty,
            surveys.directions,
            surveys.chunk,
            surveys.threads,
            surveys.threads_short,
        )
    },
    **{name: partial(against_dp3, name) for name in WORKLOADS},
    **{
        benchmark.__name__: benchmark
        for benchmark in (growth, predict, large, start_up, grpc, aggregator)
    },
    "sky": sky,
    "kernel": lambda _: {f"K = {count}": kernel.rates(count) for count in (2, 10)},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--output", type=Path, default=Path("build/bench"))
    options = parser.parse_args()
    for sources in ("shared", "services"):  # as pip does for all but an editable install
        compileall.compile_dir(Path(__file__).parents[1] / sources, quiet=1)
    options.output.mkdir(parents=True, exist_ok=True)
    store = options.output / "results.json"
    results = json.loads(store.read_text()) if store.exists() else {}
    with tempfile.TemporaryDirectory(dir=options.output) as scratch:
        warm = observe(Path(scratch).resolve(), preset="micro")  # compiles the kernels
        for verb, *more in (("calibrate",), ("calibrate", "--auto"), ("predict",)):
            stochcal(verb, warm.ms, warm.sky, *more, repeats=1)
    for name in options.only:
        with tempfile.TemporaryDirectory(dir=options.output) as scratch:
            results[name] = SECTIONS[name](Path(scratch).resolve())
        store.write_text(json.dumps(results, indent=1))
        print(name)
        for key, value in json.loads(json.dumps(results[name]), parse_float=_short).items():
            print(f"  {key}: {value}", flush=True)


def _short(text: str) -> float:
    return float(f"{float(text):.4g}")


if __name__ == "__main__":
    main()
