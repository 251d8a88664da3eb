"""Measure the flux that calibration takes from sources that the model lacks."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import common
import numpy as np

import stochcal
from stochcal.arrays import C64, F64
from stochcal.simulate import Scenario, Slot, simulate

POINT_JY, GAUSSIAN_JY, FWHM_RAD = 0.1, 0.3, np.radians(20 / 60)
LIGHT_M_PER_S = 299_792_458.0
CHOICES = {
    "Each band alone": {"rho": 0},
    "Each band alone, uv cut": {"rho": 0, "uv_min": "200lambda"},
    "Consensus": {},
    "Consensus, uv cut": {"uv_min": "200lambda"},
}


def missing_sources(slot: Slot, places: F64) -> C64:
    """Visibilities (2, row, channel) of the point and the Gaussian, at `places` (2, 2) in rad."""
    wavelengths = np.outer(np.hypot(*slot.uvw_m[:, :2].T), slot.freq_hz / LIGHT_M_PER_S)
    taper = np.exp(-((np.pi * FWHM_RAD * wavelengths) ** 2) / (4 * np.log(2)))
    point, centre = (slot.point(*place) for place in places)
    return np.array([POINT_JY * point, GAUSSIAN_JY * taper * centre], np.complex64)


def measure(folder: Path, seed: int, stations: int = 32, subbands: int = 8) -> dict[str, F64]:
    """The share of the point's and the Gaussian's flux that each choice leaves in the residual."""
    scenario = Scenario(
        **{"preset": "demo", "seed": seed, "stations": stations, "subbands": subbands},
        **{"slots": 10, "directions": 4, "unmodelled": 0, "rfi_baselines": 0},
    )
    return kept_by(CHOICES, scenario, folder)


def kept_by(choices: dict[str, dict[str, Any]], scenario: Scenario, folder: Path) -> dict[str, F64]:
    """Add both sources to a scenario, and measure them after each choice of options."""
    subbands = scenario.subbands
    offsets = np.random.default_rng(scenario.seed).uniform(-1.5, 1.5, (2, 2))
    places = np.radians(offsets + np.array([scenario.ra_deg, scenario.dec_deg]))
    observation = simulate(
        scenario, folder, extra=lambda slot: slot.corrupt(missing_sources(slot, places).sum(0))
    )
    slots = [slot for subband in range(subbands) for slot in observation.truth.slots(subband)]
    templates = np.hstack([missing_sources(slot, places) for slot in slots]).reshape(2, -1)
    kept = {}
    for name, options in choices.items():
        stochcal.calibrate(observation.ms, sky=observation.sky, overwrite=True, **options)

        # Fit both fluxes to Stokes I on every baseline, those that the solve left out too.
        residual = np.concatenate([common.read(ms, "RESIDUAL_DATA") for ms in observation.ms])
        intensity = residual[..., [0, 3]].mean(2, dtype=complex).ravel()
        normal = templates.conj().astype(complex) @ templates.T
        kept[name] = np.linalg.solve(normal.real, (templates.conj() @ intensity).real)
    return kept


def rows(folder: Path, seed: int) -> Iterator[list[str]]:
    yield ["Solve", "Point source kept", "Gaussian kept"]
    yield from ranges([measure(folder / str(offset), seed + offset) for offset in range(3)])


def ranges(trials: list[dict[str, F64]]) -> Iterator[list[str]]:
    """A row for each choice, with the mean and the range of its trials."""
    for name in trials[0]:
        shares = 100 * np.array([trial[name] for trial in trials]).T
        yield [
            name,
            *(f"{share.mean():.0f}% ({share.min():.0f}–{share.max():.0f})" for share in shares),
        ]


if __name__ == "__main__":
    common.main(__doc__, rows)
