"""Model visibilities of a sky, as the summands the solver works with.

The model of a baseline pq is V = Σ_t c_t · J_p E_t J_qᴴ, where c_t is a complex number for each
baseline and channel, E_t is a constant 2 × 2 matrix, and J belongs to the summand's direction. An
unpolarised direction is one summand with E the identity. Any other has a summand for each element
of its coherency that can differ from zero, with E the unit matrix of that element.
"""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from stochcal.arrays import F32, F64, LANES, Feeds, Int
from stochcal.errors import MeasurementSetError, SettingsError
from stochcal.sky.model import Shape, Sky
from stochcal.sky.predict.channels import Plans
from stochcal.sky.predict.layout import PLANES, lay_out
from stochcal.sky.predict.mix import apply_beam, mix_planes
from stochcal.sky.predict.sums import sum_components

if TYPE_CHECKING:
    from stochcal.sky.beam import StationBeam
    from stochcal.sky.predict.feed_rotation import FeedRotation
    from stochcal.util.thread_pool import Pool

Smearing: TypeAlias = Literal["none", "time", "frequency", "both"]


@dataclass(frozen=True)
class Baselines:
    """One slot's baselines, in vectors of `LANES`. Unused lanes have uvw 0 and station 0."""

    uvw: F64  # (vector, 3, LANES) m, finite
    station1: Int  # (vector, LANES) int32, indices into the MS's stations
    station2: Int  # (vector, LANES)
    time: float  # MJD s
    exposure: float  # s


class Predictor:
    """Predicts one sky for one phase centre (J2000, rad). Threads may share it.

    `summand_direction`, (summand,), is each summand's direction, in rising order.
    `summand_product`, (summand,), is -1 for the identity and 0 to 3 for E_00, E_01, E_10 and E_11.
    Feeds "stokes" give I alone. `shift` is the l and m that the data were shifted to without a
    change of UVW. The feeds' `rotation` is applied first, and then the `beam`.
    """

    def __init__(
        self,
        sky: Sky,
        phase_centre: tuple[float, float],
        feeds: Feeds,
        *,
        smearing: Smearing = "none",
        beam: "StationBeam | None" = None,
        rotation: "FeedRotation | None" = None,
        shift: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        if feeds not in PLANES:
            raise SettingsError(f"Feeds {feeds!r} are unknown. Choose from {', '.join(PLANES)}.")
        if smearing not in ("none", "time", "frequency", "both"):
            raise SettingsError(
                f"Smearing {smearing!r} is unknown. Choose none, time, frequency or both."
            )
        if not np.isfinite(phase_centre).all():
            raise MeasurementSetError(
                f"The phase centre is {phase_centre}. Mend PHASE_DIR in the FIELD table."
            )
        least_summands = 1 if beam is None else beam.summands
        if least_summands > 1 and feeds != "linear":
            raise SettingsError(
                f"This station beam differs between the X and Y dipoles, but the data's "
                f"correlations are {feeds}. Use data with linear feeds, or no beam."
            )
        if beam is not None and beam.directions != len(sky.directions):
            raise ValueError("The beam was made for another sky's directions.")
        if rotation is not None:
            least_summands = 4 if feeds == "linear" else 2
        layout = lay_out(sky, phase_centre, feeds, least_summands, shift)
        self.summand_direction: Int = layout.summand_direction
        self.summand_product: Int = layout.summand_product
        self._spans = layout.spans
        self._plans = Plans(sky.components, layout)
        self._beam, self._rotation = beam, rotation
        self._smear_time = smearing in ("time", "both")
        self._smear_frequency = smearing in ("frequency", "both")
        self._plain = smearing == "none" and bool((layout.shape <= Shape.GAUSSIAN).all())
        self._mixed = bool((layout.spans[:, 1] > 1).any())

    def predict(
        self,
        baselines: Baselines,
        freq_hz: F64,
        width_hz: F64,
        out: F32,
        first_summand: int = 0,
        pool: "Pool | None" = None,
    ) -> None:
        """Overwrite `out[:, :, first_summand : first_summand + summands]` with c_t in Jy.

        `freq_hz` and `width_hz` are (channel,). `out` is C-contiguous, (vector, channel, all
        summands, 2, LANES): real parts, then imaginary parts. The work is done without the GIL,
        and shared among the threads of any `pool`.
        """
        uvw = np.ascontiguousarray(baselines.uvw, dtype=np.float64)
        freq_hz = np.asarray(freq_hz, dtype=np.float64)
        first_summand = int(first_summand)
        self._check(uvw, freq_hz, out, first_summand)
        widths = None
        if self._smear_frequency:
            widths = np.broadcast_to(np.asarray(width_hz, dtype=np.float64), freq_hz.shape)
        plan = self._plans.get(freq_hz, widths)
        exposure = None if self._plain else self._exposure(baselines)
        for tile in self._plans.tiles(plan):
            entries = (tile.axes, tile.shape, tile.flux, tile.pieces)
            channels = (plan.runs, plan.run_hz, plan.order)
            task = partial(sum_components, uvw, *entries, *channels, exposure, out, first_summand)
            if pool is None:
                task(np.array([0, len(uvw)], np.int64))
            else:
                pool.share(task, 0, len(uvw))
        if self._mixed:
            mix_planes(self._spans, out, first_summand)
        if self._rotation is not None and out.size:
            stations = _stations(baselines, self._rotation.stations)
            self._rotation.apply(self._spans, stations, baselines.time, out, first_summand)
        if self._beam is not None and out.size:
            response, lowest, weights = self._beam.sample(baselines.time, freq_hz)
            stations = _stations(baselines, response.shape[2])
            apply_beam(
                self._spans, stations[0], stations[1], response, lowest, weights, out, first_summand
            )

    def _exposure(self, baselines: Baselines) -> float:
        exposure = float(baselines.exposure) if self._smear_time else 0.0
        if not np.isfinite(exposure):
            raise MeasurementSetError(
                f"The slot at {baselines.time:.1f} s has an exposure of {exposure}. Mend the "
                "Measurement Set, or turn time smearing off."
            )
        return exposure

    def _check(self, uvw: F64, freq_hz: F64, out: F32, first_summand: int) -> None:
        """The kernels check no bounds."""
        end = first_summand + len(self.summand_direction)
        if not (
            uvw.shape[1:] == (3, LANES)
            and out.shape[:2] + out.shape[3:] == (len(uvw), *freq_hz.shape, 2, LANES)
            and freq_hz.ndim == 1
            and 0 <= first_summand <= end <= out.shape[2]
            and out.dtype == np.float32
            and out.flags.c_contiguous
            and out.flags.writeable
        ):
            raise ValueError(
                f"Summands {first_summand} to {end} of uvw {uvw.shape} and channels "
                f"{freq_hz.shape} need "
                f"a writable, C-contiguous float32 array to fit, not {out.dtype} {out.shape}."
            )


def _stations(baselines: Baselines, count: int) -> Int:
    """(2, vector, LANES) both ends of each baseline, checked for a kernel."""
    stations = np.stack([baselines.station1, baselines.station2]).astype(np.int32)
    fits = 0 <= stations.min() <= stations.max() < count
    if not fits or stations.shape != (2, len(baselines.uvw), LANES):
        raise ValueError("The baselines' stations are not those of the beam or the feeds.")
    return stations
