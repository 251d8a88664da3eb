"""Where surveys work: gains that follow physics, short intervals and many directions."""

from pathlib import Path

import numpy as np
import peers
from measure import Result, Usage, against, at_once, calibrate, observe

from stochcal.simulate import Observation

_PHASES = ("--gains", "scalar-phase", "--interval-slots", 4, "--band-channels", 2)
_CHUNK_PHASES = (*_PHASES[:-1], 5)  # 1 MHz, of 240 channels
_TURNS = 2  # of the threads' comparison, whose ratios are taken within each turn


def _field(folder: Path, directions: int, **scenario: object) -> Observation:
    """The preset `survey` with directions of 5 to 0.3 Jy, and noise that stays the same."""
    flux = np.geomspace(5, 0.3, directions)
    own = {"slots": 16, "flux": tuple(flux), "noise": 3.3 / np.sqrt((flux**2).sum() / 2)}
    return observe(folder, preset="survey", directions=directions, **own | scenario)


def auto(preset: str, width_hz: float, folder: Path) -> Result:
    """`--auto`, its trials included, against DP3's two solves."""
    one = observe(folder, preset=preset)
    ours = calibrate(one, "--auto", repeats=1)
    return against(one, ours, {"DP3 two solves": lambda: peers.two_solves(one, width_hz)})


def one_slot(folder: Path) -> Result:
    """Diagonal gains for each slot."""
    one = observe(folder / "survey", preset="survey")
    ours = calibrate(one, "--gains", "diagonal", "--interval-slots", 1)
    runs = {
        "DP3": lambda: peers.smoothed(one, "diagonal", 1, 4, 24e6),
        "QuartiCal": lambda: _quartical(one, folder, "diag_complex", 1, 4),
    }
    return against(one, ours, runs)


def forty(folder: Path) -> Result:
    """Phases for 40 directions in intervals of 4 slots."""
    one = _field(folder / "field", 40)
    runs = {
        "DP3": lambda: peers.smoothed(one, "scalarphase", 4, 2, 12e6),
        "QuartiCal": lambda: _quartical(one, folder, "phase", 4, 2),
    }
    return against(one, calibrate(one, *_PHASES), runs)


def _quartical(one: Observation, folder: Path, kind: str, slots: int, channels: int) -> Usage:
    """Without the time that it takes to compile."""
    peers.quartical(observe(folder / "micro", preset="micro", directions=2), kind, slots, channels)
    return peers.quartical(one, kind, slots, channels)


def directions(folder: Path) -> Result:
    """How time and memory grow with the directions."""
    return {
        f"{count} directions": calibrate(_field(folder / str(count), count), *_PHASES, repeats=1)
        for count in (10, 25, 40, 100)
    }


def chunk(folder: Path) -> Result:
    """Ten minutes of a LOFAR survey's data, with 2,000 components."""
    one = _field(folder, 50, stations=62, sources=40, channels=240, slots=75)
    return {"stochcal": calibrate(one, *_CHUNK_PHASES, "--memory", "2GB", repeats=1)}


def threads(folder: Path) -> Result:
    """Two threads on one run, against two runs at once on a thread each, which share nothing."""
    sizes = {"stations": 62, "channels": 120, "slots": 64}
    one, twin = (_field(folder / name, 50, **sizes) for name in ("one", "twin"))

    def run(count: int, *observations: Observation) -> float:
        return at_once(
            [(own.ms, own.sky) for own in observations], *_CHUNK_PHASES, "--threads", count
        )

    shared, apart = np.array([(run(2, one), run(1, one, twin)) for _ in range(_TURNS)]).T
    return {
        "two threads (s)": shared.tolist(),
        "two separate runs (s)": apart.tolist(),
        "share of their work": (apart / shared / 2).tolist(),
    }
