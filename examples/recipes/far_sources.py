"""Remove Cas A and Cyg A at full resolution and then average, against averaging first."""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import common
import numpy as np

import stochcal
from stochcal.arrays import C64
from stochcal.simulate import Observation, Scenario, simulate

FAR = ["CasA", "CygA"]
SLOTS, CHANNELS = 10, 16  # that are averaged into one: 10 s and 49 kHz
SIDELOBE = 0.05  # a station's voltage gain towards them, which leaves about 25 Jy of each


def average(observation: Observation, values: C64) -> C64:
    """Average a column, (row, channel, correlation), in time and frequency."""
    baselines, channels = len(observation.truth.antenna1), values.shape[1] // CHANNELS
    cells = values.reshape(-1, SLOTS, baselines, channels, CHANNELS, 4)
    return cells.mean((1, 4)).reshape(-1, channels, 4)


def far_signal(observation: Observation, ateam: Path, drift_rad: float) -> C64:
    """The far sources through sidelobes, with phases that walk by `drift_rad` in each second."""
    truth, (ms,) = observation.truth, observation.ms
    random = np.random.default_rng(truth.scenario.seed)
    slots, stations = len(truth.time_s), len(truth.station_names)
    total = 0
    for name in FAR:
        stochcal.predict(ms, sky=ateam, direction=[name], output_column=name)
        model = common.read(ms, name).reshape(slots, len(truth.antenna1), -1, 2, 2)
        sidelobes = SIDELOBE * (np.eye(2) + random.normal(0, 0.2, (stations, 2, 2, 2)) @ [1, 1j])
        phase = random.uniform(-np.pi, np.pi, stations)
        phase = phase + drift_rad * random.normal(size=(slots, stations)).cumsum(0)
        jones = (sidelobes * np.exp(1j * phase)[..., None, None]).astype(np.complex64)
        first, second = jones[:, truth.antenna1], jones[:, truth.antenna2].conj()
        total += np.einsum("tbij,tbcjk,tblk->tbcil", first, model, second, optimize=True)
    return np.reshape(total, (-1, truth.scenario.channels, 4))


def remove(ms: Path, **options: object) -> C64:
    """Solve for the far sources and the target together, and subtract only the far ones."""
    stochcal.calibrate(ms, keep=["TARGET"], overwrite=True, **options)
    return common.read(ms, "RESIDUAL_DATA")


def measure(
    folder: Path, seed: int, ateam: Path, drift_rad: float, stations: int = 30, slots: int = 60
) -> dict[str, float]:
    """The RMS error of the averaged result, over the RMS of the averaged noise."""
    field = {"seed": seed, "stations": stations, "subbands": 1, "directions": 1, "noise": 0.5}
    field |= {"gain_mean": 1, "gain_scatter": 0.2, "gain_change": 0, "rfi_baselines": 0}
    field |= {"start": datetime(2024, 1, 24, 17)}  # Both sources are well above the horizon.
    fine = simulate(Scenario(**field, slots=slots, channels=64), folder / "fine")
    cell = {"slot_seconds": SLOTS, "channel_khz": 3 * CHANNELS}
    coarse = Scenario(**field, **cell, slots=slots // SLOTS, channels=64 // CHANNELS)
    (full,), (small,) = fine.ms, simulate(coarse, folder / "coarse").ms
    wanted = common.read(full, "DATA")
    data = wanted + far_signal(fine, ateam, drift_rad)
    common.write(full, "DATA", data)
    common.write(small, "DATA", average(fine, data))
    for ms in (full, small):
        stochcal.predict(ms, sky=fine.sky, output_column="TARGET", smearing="both")
    for name in FAR:
        stochcal.predict(small, sky=ateam, direction=[name], output_column=name)
        common.write(small, name, average(fine, common.read(full, name)))

    noise = field["noise"] * fine.truth.signal_rms() / (SLOTS * CHANNELS) ** 0.5
    wanted = average(fine, wanted)

    def error(averaged: C64) -> float:
        return float(np.sqrt(np.mean(np.abs(averaged - wanted) ** 2)) / noise)

    def averaged_first(**options: object) -> float:
        """The best of three solution intervals."""
        return min(
            error(remove(small, interval_slots=n, band_channels=4, **options)) for n in (1, 2, 6)
        )

    sky = {"sky": ateam, "model_column": ["TARGET"], "direction": [*FAR, "TARGET"]}
    return {
        "Not removed": error(average(fine, data)),
        "Averaged first": averaged_first(**sky),
        "With smearing": averaged_first(**sky, smearing="both"),
        "With an exactly averaged model": averaged_first(model_column=[*FAR, "TARGET"]),
        "Removed first": min(
            error(average(fine, remove(full, interval_slots=n, band_channels=64, **sky)))
            for n in (1, 10, 60)
        ),
    }


def rows(folder: Path, seed: int, ateam: Path) -> Iterator[list[str]]:
    results = {d: measure(folder / f"{d:g}", seed, ateam, d) for d in (0.0, 0.01, 0.1)}
    yield ["Phase walk in 1 s", *results[0.0]]
    for drift_rad, errors in results.items():
        yield [f"{drift_rad:g} rad", *(f"{error:.2f}" for error in errors.values())]


if __name__ == "__main__":
    common.main(__doc__, rows, ateam="a sky model with the patches CasA and CygA")
