"""Find faint interference with AOFlagger, in the data and in the residual."""

from collections.abc import Iterator
from pathlib import Path

import common
import numpy as np

import stochcal
from stochcal.arrays import C64, Bool
from stochcal.flagging import find_interference
from stochcal.simulate import Scenario, simulate

FALSE_ALARMS = 0.01


def detected(values: C64, truth: Bool) -> float:
    """The share of the interference that is found when FALSE_ALARMS of the rest are flagged.

    `values` are (baseline, slot, channel, correlation), and `truth` lacks the last axis.
    """
    low, high, trials = 0.5, 8.0, []
    for _ in range(6):  # Bisect the threshold, then interpolate between the nearest trials.
        threshold = (low * high) ** 0.5
        mask = np.array([find_interference(values, threshold=threshold) for values in values])
        trials.append([mask[~truth].mean(), mask[truth].mean()])
        low, high = (threshold, high) if trials[-1][0] > FALSE_ALARMS else (low, threshold)
    alarms, found = np.transpose(sorted(trials))
    if not alarms[0] <= FALSE_ALARMS <= alarms[-1]:
        raise ValueError(f"No threshold gives {FALSE_ALARMS:.0%} false alarms.")
    return float(np.interp(FALSE_ALARMS, alarms, found))


def measure(
    folder: Path, seed: int, kind: str, strength: float, slots: int = 100, baselines: int = 40
) -> dict[str, float]:
    """What is found in each column of "narrow" or "broad" events, `strength` times the noise."""
    noise, other = 0.1, "broad" if kind == "narrow" else "narrow"
    scenario = Scenario(
        **{"seed": seed, "subbands": 1, "channels": 64, "slots": slots, "noise": noise},
        **{"rfi_baselines": 0.25, f"{kind}_rfi_amplitude": strength * noise, f"{other}_rfi": 0},
        gain_change=0,  # Steps in the gains would be taken for interference in the raw data.
    )
    observation = simulate(scenario, folder)
    (ms,) = observation.ms

    stochcal.calibrate(ms, sky=observation.sky)

    def by_baseline(rows: np.ndarray) -> np.ndarray:
        return rows.reshape(slots, -1, *rows.shape[1:]).swapaxes(0, 1)

    # Search a sample of the baselines, in which a quarter have interference, as in the whole.
    truth = by_baseline(observation.truth.rfi_mask())
    chosen = np.argsort(truth.any((1, 2)), kind="stable")
    chosen = chosen[np.linspace(0, len(chosen) - 1, baselines).astype(int)]
    return {
        column: detected(by_baseline(common.read(ms, column))[chosen], truth[chosen])
        for column in ("DATA", "RESIDUAL_DATA")
    }


def rows(folder: Path, seed: int) -> Iterator[list[str]]:
    yield ["Interference", "Amplitude over the noise", "Found in the data", "In the residual"]
    for kind, strength in (("narrow", 2), ("narrow", 4), ("broad", 1), ("broad", 3)):
        found = measure(folder / f"{kind}-{strength}", seed, kind, strength)
        yield [kind.capitalize(), str(strength), *(f"{share:.0%}" for share in found.values())]


if __name__ == "__main__":
    common.main(__doc__, rows)
