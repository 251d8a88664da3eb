"""Find a dispersed burst in the residual, and measure its position and flux."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import common
import numpy as np

import stochcal
from stochcal.arrays import C64, F64
from stochcal.report import DirtyImage, dirty_image
from stochcal.simulate import Observation, Scenario, Slot, simulate

DM = 50.0  # pc/cm³, which sweeps from 185 to 115 MHz in 9.6 s
ARRIVAL_S, WIDTH_S = 2.0, 0.3  # at infinite frequency, from the start
COLUMN = "CORRECTED_RESIDUAL_DATA"


@dataclass(frozen=True)
class Burst:
    kept: float  # the share of its fluence
    offset_arcsec: float


def share(slot: int, freq_hz: F64) -> F64:
    """The part of the burst that each channel receives in a slot of 1 s."""
    start = ARRIVAL_S + 4148.808 * DM * (1e6 / freq_hz) ** 2
    return np.maximum(np.minimum(start + WIDTH_S, slot + 1) - np.maximum(start, slot), 0) / WIDTH_S


def dedispersed(observation: Observation, **view: object) -> DirtyImage:
    """The fluence in Jy s: the slots along the sweep, summed, then averaged over the subbands."""
    images = [
        dirty_image([ms], COLUMN, slots=slice(slot, slot + 1), **view)
        for ms, freq_hz in zip(observation.ms, observation.truth.freq_hz, strict=True)
        for slot in range(observation.scenario.slots)
        if share(slot, freq_hz).any()
    ]
    values = np.sum([image.values for image in images], axis=0) / len(observation.ms)
    return DirtyImage(values, images[0].pixel_rad, images[0].centre)


def brightest(image: DirtyImage) -> tuple[float, float]:
    """The right ascension and declination of the highest pixel, in radians."""
    row, column = np.unravel_index(image.values.argmax(), image.values.shape)
    middle, (ra, dec) = len(image.values) // 2, image.centre
    east, north = (middle - column) * image.pixel_rad, (row - middle) * image.pixel_rad
    ahead = np.sqrt(1 - east**2 - north**2)
    ra += np.arctan2(east, ahead * np.cos(dec) - north * np.sin(dec))
    return float(ra), float(np.arcsin(north * np.cos(dec) + ahead * np.sin(dec)))


def measure(folder: Path, seed: int, fluence_jy_s: float, interval_slots: int = 10) -> Burst:
    """Inject a burst at a random place within about a degree of the phase centre, and find it."""
    scenario = Scenario(preset="demo", seed=seed, slots=20, rfi_baselines=0)
    offsets = np.random.default_rng(seed).uniform(-0.9, 0.9, 2)
    ra, dec = np.radians(offsets + np.array([scenario.ra_deg, scenario.dec_deg]))

    def burst(slot: Slot) -> C64 | None:
        flux = fluence_jy_s * share(slot.index, slot.freq_hz)
        return slot.corrupt(flux * slot.point(ra, dec), 0) if flux.any() else None

    observation = simulate(scenario, folder, extra=burst)

    stochcal.calibrate(
        observation.ms,
        sky=observation.sky,
        interval_slots=interval_slots,
        output="corrected-residual",
        correct_towards="D0",
    )

    wide = dedispersed(observation, pixels=256, pixel_rad=np.radians(30 / 3600))
    close = dedispersed(
        observation, pixels=64, pixel_rad=np.radians(2 / 3600), centre=brightest(wide)
    )
    found_ra, found_dec = brightest(close)
    offset_rad = np.hypot((found_ra - ra) * np.cos(dec), found_dec - dec)
    kept = close.values.max() / fluence_jy_s
    return Burst(float(kept), float(3600 * np.degrees(offset_rad)))


def rows(folder: Path, seed: int) -> Iterator[list[str]]:
    yield ["Fluence", "Slots in an interval", "Fluence recovered", "Position error"]
    for fluence, slots in ((1, 10), (10, 10), (100, 10), (1, 1)):
        run = measure(folder / f"{fluence}-{slots}", seed, fluence, slots)
        yield [f"{fluence} Jy s", str(slots), f"{run.kept:.1%}", f"{run.offset_arcsec:.1f}″"]


if __name__ == "__main__":
    common.main(__doc__, rows)
