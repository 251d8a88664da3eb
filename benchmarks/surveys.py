"""Where surveys work: gains that follow physics, short intervals and many directions."""

import shutil
from pathlib import Path

import numpy as np
import peers
from measure import Result, Usage, against, at_once, calibrate, observe

from stochcal.simulate import Observation

_PHASES = ("--gains", "scalar-phase", "--interval-slots", 4, "--band-channels", 2)
_ONE_SLOT = ("--gains", "diagonal", "--interval-slots", 1)
_CHUNK_PHASES = (*_PHASES[:-1], 5)  # 1 MHz, of 240 channels
_TURNS = 2  # of the threads' comparison, whose ratios are taken within each turn


def _field(folder: Path, directions: int, **scenario: object) -> Observation:
    """The preset `survey` with directions of 5 to 0.3 Jy, and noise that stays the same."""
    flux = np.geomspace(5, 0.3, directions)
    own = {"slots": 16, "flux": tuple(flux), "noise": 3.3 / np.sqrt((flux**2).sum() / 2)}
    return observe(folder, preset="survey", directions=directions, **own | scenario)


def auto(preset: str, width_hz: float, folder: Path) -> Result:
    """`--auto`, its trials included, against DP3's two solves."""
    observation = observe(folder, preset=preset)
    ours = calibrate(observation, "--auto", repeats=1)
    return against(
        observation, ours, {"DP3 two solves": lambda: peers.two_solves(observation, width_hz)}
    )


def fine(folder: Path) -> Result:
    """`--auto` at full resolution in little memory, against a plain solve."""
    observation, small = observe(folder, preset="survey-fine"), ("--memory", "256MB")
    return {
        "--auto": calibrate(observation, "--auto", *small, repeats=1),
        "plain": calibrate(
            observation, "--gains", "diagonal", "--band-channels", 32, *small, repeats=1
        ),
    }


def one_slot(folder: Path) -> Result:
    """Diagonal gains for each slot."""
    observation = observe(folder / "survey", preset="survey")
    ours = calibrate(observation, *_ONE_SLOT)
    runs = {
        "DP3": lambda: peers.smoothed(observation, "diagonal", 1, 4, 24e6),
        "QuartiCal": lambda: _quartical(observation, folder, peers.Term("diag_complex", 1, 0)),
    }
    return against(observation, ours, runs)


def forty(folder: Path) -> Result:
    """Phases for 40 directions in intervals of 4 slots."""
    observation = _field(folder / "field", 40)
    runs = {
        "DP3": lambda: peers.smoothed(observation, "scalarphase", 4, 2, 12e6),
        "QuartiCal": lambda: _quartical(
            observation, folder, peers.Term("diag_complex", 4, 16, True)
        ),
    }
    like_quartical = calibrate(
        observation, "--gains", "scalar", "--interval-slots", 4, "--band-channels", 8
    )
    return against(observation, calibrate(observation, *_PHASES), runs) | {
        "stochcal, scalar": like_quartical
    }


def _quartical(observation: Observation, folder: Path, term: peers.Term) -> Usage:
    """After a run on a small set, which compiles. Having no smoothing, it needs wide bands."""
    peers.quartical(observe(folder / "micro", preset="micro", directions=2), term)
    return peers.quartical(observation, term)


def directions(folder: Path) -> Result:
    """How time and memory grow with the directions."""
    return {
        f"{count} directions": calibrate(_field(folder / str(count), count), *_PHASES, repeats=1)
        for count in (10, 25, 40, 100)
    }


def chunk(folder: Path) -> Result:
    """Ten minutes of a LOFAR survey's data, with 2,000 components."""
    observation = _field(folder / "one", 50, stations=62, sources=40, channels=240, slots=75)
    options = (*_CHUNK_PHASES, "--memory", "2GB")
    alone = calibrate(observation, *options, repeats=1)
    return {"stochcal": alone, "threads": _two_threads(observation, folder, *options)}


def threads(folder: Path) -> Result:
    """What a second thread is worth in half of the chunk's channels."""
    observation = _field(folder / "one", 50, stations=62, channels=120, slots=96)
    return _two_threads(observation, folder, *_CHUNK_PHASES)


def threads_short(folder: Path) -> Result:
    """The same where the gains are solved for each slot, as a chain and as a plain solve."""
    observation = observe(folder / "one", preset="survey", slots=360)
    return {
        "--auto": _two_threads(observation, folder, "--auto"),
        "one slot": _two_threads(observation, folder, *_ONE_SLOT),
    }


def _two_threads(observation: Observation, folder: Path, *options: object) -> Result:
    """Two threads on one run, against two runs at once on a thread each, which share nothing."""
    twin = Observation.open(shutil.copytree(observation.sky.parent, folder / "twin"))

    def run(count: int, *observations: Observation) -> float:
        return at_once([(own.ms, own.sky) for own in observations], *options, "--threads", count)

    shared, apart = np.array(
        [(run(2, observation), run(1, observation, twin)) for _ in range(_TURNS)]
    ).T
    shutil.rmtree(folder / "twin")
    return {
        "two threads (s)": shared.tolist(),
        "two separate runs (s)": apart.tolist(),
        "share of their work": (apart / shared / 2).tolist(),
    }
