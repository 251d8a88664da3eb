"""What prediction needs for a set of channels: even runs, and flux tables of bounded size."""

import threading
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stochcal.arrays import F32, F64, Int
from stochcal.errors import MeasurementSetError
from stochcal.sky.model import Components
from stochcal.sky.predict.layout import SkyLayout
from stochcal.sky.predict.steps import GROUP
from stochcal.sky.predict.sums import LONGEST_RUN, WIDEST_RUN
from stochcal.sky.spectra import blocks, parameter_at

CACHE_BYTES = 32 << 20
"""What one predictor keeps. Fluxes that need more are evaluated on each call, a tile at a time."""

TILE_BYTES = 4 << 20

_EVEN_HZ = 1e-5  # Less than 1e-5 rad on any baseline on Earth.
_PLAN_BYTES = 2048  # Python's own share of a plan


@dataclass(frozen=True)
class Tile:
    """Consecutive pieces of a layout, with their entries counted from the tile's first."""

    axes: F64  # (entry, 12)
    shape: Int  # (entry,)
    flux: F32  # (entry, channel + GROUP) Jy, by rising frequency
    pieces: Int  # (piece, 4)


@dataclass(frozen=True)
class ChannelPlan:
    """A set of channels, sorted and cut into evenly spaced runs."""

    rising_hz: F64  # (channel,)
    order: Int  # (channel,) where each of `rising_hz` stood
    runs: Int  # (run, 2) first channel and count
    run_hz: F64  # (run, 3) start, step and width
    whole: Tile | None  # every flux, if they fit in the cache
    size: int  # bytes


class Plans:
    """The plans for the channel sets used last. Thread-safe."""

    def __init__(self, components: Components, layout: SkyLayout) -> None:
        self._components = components
        self._layout = layout
        self._plans: OrderedDict[bytes, ChannelPlan] = OrderedDict()
        self._size = 0
        self._lock = threading.Lock()

    def get(self, freq_hz: F64, width_hz: F64 | None) -> ChannelPlan:
        """The plan for these centres and, if they are smeared over, widths: (channel,) each."""
        key = freq_hz.tobytes() + (b"" if width_hz is None else width_hz.tobytes())
        with self._lock:
            if key in self._plans:
                self._plans.move_to_end(key)
                return self._plans[key]
            plan = self._make(freq_hz, np.zeros_like(freq_hz) if width_hz is None else width_hz)
            self._plans[key] = plan
            self._size += plan.size
            while self._size > CACHE_BYTES and len(self._plans) > 1:
                self._size -= self._plans.popitem(last=False)[1].size
            return plan

    def tiles(self, plan: ChannelPlan) -> Iterator[Tile]:
        """Tiles that together hold every piece, in order."""
        if plan.whole is not None:
            yield plan.whole
            return
        pieces = self._layout.pieces
        entries = TILE_BYTES // (4 * (len(plan.order) + GROUP))
        first = 0
        while first < len(pieces):
            fitting = np.searchsorted(pieces[:, 2], pieces[first, 1] + entries, side="right")
            end = max(first + 1, int(fitting))
            yield self._tile(pieces[first:end], plan.rising_hz)
            first = end

    def _make(self, freq_hz: F64, width_hz: F64) -> ChannelPlan:
        wrong = ~(np.isfinite(freq_hz) & (freq_hz > 0) & np.isfinite(width_hz))
        if wrong.any():
            channel = int(np.argmax(wrong))
            raise MeasurementSetError(
                f"A channel has frequency {freq_hz[channel]:g} Hz and width {width_hz[channel]:g} "
                "Hz. Prediction needs positive frequencies and finite widths: mend CHAN_FREQ and "
                "CHAN_WIDTH in the SPECTRAL_WINDOW table."
            )
        order = np.argsort(freq_hz, kind="stable")
        rising_hz = freq_hz[order]
        runs, run_hz = even_runs(rising_hz, np.abs(width_hz[order]))
        size = _PLAN_BYTES + 4 * freq_hz.nbytes + runs.nbytes + run_hz.nbytes
        table = 4 * len(self._layout.component) * (len(order) + GROUP)
        if size + table > CACHE_BYTES:
            return ChannelPlan(rising_hz, order, runs, run_hz, None, size)
        whole = self._tile(self._layout.pieces, rising_hz)
        return ChannelPlan(
            rising_hz, order, runs, run_hz, whole, size + table + whole.pieces.nbytes
        )

    def _tile(self, pieces: Int, freq_hz: F64) -> Tile:
        layout = self._layout
        first, end = (pieces[0, 1], pieces[-1, 2]) if len(pieces) else (0, 0)
        component, parameter = layout.component[first:end], layout.parameter[first:end]
        flux = np.zeros((end - first, len(freq_hz) + GROUP), dtype=np.float32)
        for block in blocks(len(flux), len(freq_hz)):
            for stokes in set(parameter[block].tolist()):
                rows = block[parameter[block] == stokes]
                flux[rows, :-GROUP] = parameter_at(
                    self._components, component[rows], stokes, freq_hz
                )
        pieces = pieces - np.array([0, first, first, 0])
        return Tile(layout.axes[first:end], layout.shape[first:end], flux, pieces)


def even_runs(rising_hz: F64, width_hz: F64) -> tuple[Int, F64]:
    """Cut sorted channels into runs of one spacing and width, as in `ChannelPlan`."""
    runs, run_hz = [], []
    first = 0
    while first < len(rising_hz):
        ahead = rising_hz[first : first + LONGEST_RUN]
        start, width = ahead[0], width_hz[first]
        tolerance = max(_EVEN_HZ, 4 * float(np.spacing(start)))
        gaps = np.diff(ahead)
        fits = (ahead[1:] <= WIDEST_RUN * start) & (np.abs(gaps - gaps[:1]) <= tolerance)
        fits &= np.abs(width_hz[first + 1 : first + len(ahead)] - width) <= 1e-7 * width
        count = len(ahead) if fits.all() else int(np.argmin(fits)) + 1
        while True:  # Gaps that nearly agree can still add up to a drift.
            step = (ahead[count - 1] - start) / max(1, count - 1)
            if np.abs(start + step * np.arange(count) - ahead[:count]).max() <= tolerance:
                break
            count //= 2
        runs.append((first, count))
        run_hz.append((start, step, width))
        first += count
    return np.array(runs, np.int64).reshape(-1, 2), np.array(run_hz, np.float64).reshape(-1, 3)
