"""Recover a source's rotation measure from corrected data, and show what the gauge hides."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import common
import numpy as np

import stochcal
from stochcal.arrays import C64, C128, F64
from stochcal.simulate import Scenario, Slot, simulate

RM = 12.0  # rad/m²
FLUX_JY, FRACTION = 0.3, 0.5  # of the source, which is not in the model
CALIBRATOR_JY = 10.0
PLACE = np.radians([124.2, 48.6])
DEPTHS = np.arange(-30, 30, 0.01)  # rad/m²
LIGHT_M_PER_S = 299_792_458.0


@dataclass(frozen=True)
class Case:
    """What is solved, and what all the stations share."""

    gains: str = "full"
    xy_phase_deg: float = 0.0
    ionosphere_rm: float = 0.0
    calibrator_u: float = 0.0  # its Stokes U over I, which the sky model knows


CASES = {
    "Full gains, nothing shared": Case(),
    "Full gains, X–Y phase 60°": Case(xy_phase_deg=60),
    "Full gains, X–Y phase 150°": Case(xy_phase_deg=150),
    "Full gains, ionosphere of 1 rad/m²": Case(ionosphere_rm=1),
    "Diagonal gains, X–Y phase 150°": Case("diagonal", 150),
    "Diagonal gains, X–Y phase 150°, calibrator with 10% U": Case("diagonal", 150, 0, 0.1),
    "Full gains, X–Y phase 150°, calibrator with 10% U": Case("full", 150, 0, 0.1),
}


@dataclass(frozen=True)
class Peak:
    """The highest point of the Faraday spectrum."""

    rm: float
    height: float  # over the true polarised flux
    mirror: float  # the same at minus `rm`


def matrices(rows: list[list[object]]) -> C128:
    """(channel, 2, 2) from four elements, each a number or (channel,)."""
    return np.stack(np.broadcast_arrays(*rows[0], *rows[1]), axis=-1).reshape(-1, 2, 2)


def as_received(i: float, polarised: C128, square_m2: F64, case: Case) -> C128:
    """Brightness (channel, 2, 2) for I and Q + iU, after the rotations that all stations share."""
    turned = polarised * np.exp(2j * case.ionosphere_rm * square_m2)
    cross = turned.imag * np.exp(1j * np.radians(case.xy_phase_deg))
    return matrices([[i + turned.real, cross], [cross.conj(), i - turned.real]])


def measure(folder: Path, seed: int, case: Case, stations: int = 24) -> Peak:
    """Calibrate on a source at the phase centre, and synthesise the other's Faraday spectrum."""
    scenario = Scenario(
        **{"seed": seed, "stations": stations, "subbands": 1, "channels": 128, "slots": 10},
        **{"channel_khz": 400, "directions": 1, "flux": (CALIBRATOR_JY,), "spectral_index": 0},
        **{"gains": case.gains, "gain_mean": 1, "gain_scatter": 0.2, "noise": 0.05},
        **{"field_deg": 0, "unmodelled": 0, "rfi_baselines": 0},
    )

    def polarised(slot: Slot) -> C64:
        square_m2 = (LIGHT_M_PER_S / slot.freq_hz) ** 2
        linear = FLUX_JY * FRACTION * np.exp(2j * RM * square_m2)
        source = slot.point(*PLACE)[..., None, None] * as_received(FLUX_JY, linear, square_m2, case)
        calibrator = as_received(0, 1j * case.calibrator_u * CALIBRATOR_JY, square_m2, case)
        return slot.corrupt((source + calibrator).astype(np.complex64), 0)

    observation = simulate(scenario, folder, extra=polarised)
    (ms,), sky = observation.ms, folder / "calibrator.txt"
    sky.write_text(
        "FORMAT = Name, Type, Ra, Dec, I, Q, U, V\n"
        f"calibrator, POINT, {scenario.ra_deg}deg, {scenario.dec_deg}deg, "
        f"{CALIBRATOR_JY}, 0, {case.calibrator_u * CALIBRATOR_JY}, 0\n"
    )

    stochcal.calibrate(ms, sky=sky, gains=case.gains, output="corrected-residual")

    fringe = np.concatenate([slot.point(*PLACE) for slot in observation.truth.slots()])
    corrected = common.read(ms, "CORRECTED_RESIDUAL_DATA")
    xx, xy, yx, yy = (corrected * fringe.conj()[..., None]).mean(0).T
    linear = (xx - yy).real / 2 + 1j * (xy + yx).real / 2
    square_m2 = (LIGHT_M_PER_S / observation.truth.freq_hz[0]) ** 2

    def spectrum(depths: F64) -> F64:
        amplitude = np.abs((np.exp(-2j * np.outer(depths, square_m2)) * linear).mean(1))
        return amplitude / (FLUX_JY * FRACTION)

    rm = float(DEPTHS[spectrum(DEPTHS).argmax()])
    return Peak(rm, *spectrum(np.array([rm, -rm])).tolist())


def rows(folder: Path, seed: int) -> Iterator[list[str]]:
    yield ["Case", "Peak (rad/m²)", "Polarised flux there", "At the opposite sign"]
    for number, (name, case) in enumerate(CASES.items()):
        peak = measure(folder / str(number), seed, case)
        yield [name, f"{peak.rm:+.2f}", f"{peak.height:.0%}", f"{peak.mirror:.0%}"]


if __name__ == "__main__":
    common.main(__doc__, rows)
