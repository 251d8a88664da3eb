"""The one writer of output columns under given gains, for calibrate, apply and predict."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from stochcal.arrays import C64, F32, LANES, Bool, Int
from stochcal.config import Settings
from stochcal.jones.correct import good_rows, inverses
from stochcal.jones.gains import KINDS, GainKind
from stochcal.jones.problem import planes_of
from stochcal.planning.grid import chunk_parents
from stochcal.util.complex_arrays import masked
from stochcal.util.thread_pool import Pool
from stochcal.visibilities.model import ChannelBlock, WindowModel
from stochcal.visibilities.output import Output, correction_target
from stochcal.visibilities.output_block import OutputBlock

if TYPE_CHECKING:
    from stochcal.jones.correct import Inverses
    from stochcal.visibilities.batches import BatchLoader

__all__ = [
    "Gains",
    "Output",
    "correction_target",
    "sample_spacing",
    "write_block",
    "write_interval",
    "write_slots",
]

_SAMPLED_VALUES = 200_000  # for each window and interval, for the summary's power ratio


@dataclass(frozen=True)
class Gains:
    """Gains ready for the kernels. Each row of a Jones matrix, a receptor, is good or bad alone."""

    planes: F32  # zero where a row is bad or its direction is not subtracted
    kind: GainKind  # diagonal if all of them are, and otherwise full
    missing: Bool  # (band, direction, station, receptor) bad, in a direction that is subtracted
    inverse: "Inverses | None"  # towards the direction corrected for

    @classmethod
    def of(cls, jones: C64, subtract: Bool) -> "Gains":
        """From (band, direction, station, 2, 2), NaN if bad, and (direction,) which to use."""
        good, wanted = good_rows(jones), subtract[:, None, None]
        planes = planes_of(masked(jones.astype(complex), (good & wanted)[..., None]))
        leaks = planes[:, :, 0, 1].any() or planes[:, :, 1, 0].any()
        return cls(planes, KINDS["full" if leaks else "diagonal"], ~good & wanted, None)

    def towards(self, jones: C64) -> "Gains":
        """The same, with a correction for the gains (band, station, 2, 2)."""
        return replace(self, inverse=inverses(jones))


def write_interval(
    loader: "BatchLoader", jones: C64, settings: Settings, pool: Pool, towards: int | None = None
) -> Counter[str]:
    """Write the loader's current interval; `jones` is (band, direction, station, 2, 2), NaN if bad.

    `towards` is the direction to correct for, among the model's.
    """
    model, parents = loader.model, chunk_parents(loader.model.directions)
    plain = Gains.of(
        jones, np.array([direction.subtract for direction in model.directions])[parents]
    )
    corrected = {int(k): plain.towards(jones[:, k]) for k in np.flatnonzero(parents == towards)}

    def gains_for(block: ChannelBlock, chunks: Int) -> tuple[Gains, Int]:
        gains = plain if towards is None else corrected[int(chunks[towards])]
        return gains, (block.places + block.first) // settings.band_channels

    return write_slots(loader, settings, pool, gains_for)


def write_slots(
    loader: "BatchLoader",
    settings: Settings,
    pool: Pool,
    gains_for: Callable[[ChannelBlock, Int], tuple[Gains, Int]],
) -> Counter[str]:
    """Write the loader's current interval.

    From a channel block and the chunks that hold at its time, `gains_for` gives the gains, and the
    band among them of each of its channels.
    """
    model, output, held = loader.model, Output.of(settings), loader.in_memory()
    spacing = sample_spacing(model, len(loader.slots))

    def write_slot(at: int) -> Counter[str]:
        tally: Counter[str] = Counter()
        slot = int(loader.slots[at])
        own = held.get(slot, [])
        row_blocks = [channel_block.row_block for channel_block, _ in own] or model.ms.row_blocks(
            model.window, slot
        )
        for index, row_block in enumerate(row_blocks):
            chunks = loader.chunks(row_block)
            for first, last in loader.ranges:
                kept = own and own[index][0].first == first
                channel_block, coherency = (
                    own[index] if kept else (model.cut(row_block, first, last), None)
                )
                if not len(channel_block.places):
                    continue
                gains, bands = gains_for(channel_block, chunks)
                sampled = at % spacing == spacing // 2
                tally.update(
                    write_block(
                        output, model, channel_block, gains, bands, chunks, sampled, coherency
                    )
                )
        return tally

    tally: Counter[str] = Counter()
    for part in pool.map(write_slot, range(len(loader.slots))):
        tally.update(part)
    return tally


def sample_spacing(model: WindowModel, slots: int) -> int:
    """Of how many of these `slots` one is enough for the summary's power ratio."""
    size = model.layout.vectors * LANES * len(model.spectrum.freq_hz) * len(model.products)
    return max(1, min(slots, slots * size // _SAMPLED_VALUES))


def write_block(
    output: Output,
    model: WindowModel,
    channel_block: ChannelBlock,
    gains: Gains,
    bands: Int,
    chunks: Int,
    sampled: bool,
    coherency: F32 | None = None,
) -> dict[str, float]:
    """Form and store the output of one channel block, and count what it holds.

    `bands` (stored channel,) and `chunks` (direction,) pick among the gains. The model is
    predicted unless `coherency` holds it. A `sampled` channel block adds to the power ratio.
    """
    if not len(channel_block.places):
        return {}
    block = OutputBlock(output, model, channel_block, bands, sampled)
    if output.predicts:
        if coherency is None:
            coherency = model.coherency(channel_block, chunks)
        missing = np.asarray(gains.missing[:, chunks].any(1))
        block.add_model(coherency, gains.planes, gains.kind, missing)
    if gains.inverse is not None:
        block.correct(gains.inverse)
    return block.store()
