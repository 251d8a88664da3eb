"""Finding interference with AOFlagger, in an array or in a column of a Measurement Set."""

import math
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from stochcal.arrays import C64, Bool, Int
from stochcal.errors import InputError, SettingsError
from stochcal.ms.dataset import MeasurementSet, RowBlock

__all__ = ["FlagCount", "find_interference", "flag_column"]

_THRESHOLD = re.compile(r"^(\s*local\s+base_threshold\s*=\s*)([\d.]+)", re.MULTILINE)
_CHUNK_SLOTS = 512
_MARGIN = 32  # Slots read on each side of a chunk, so that its ends are judged in context.
_VALUE_BYTES = 10  # A visibility and its flag, with room to spare.
_ROW_BYTES = 80


def _library() -> Any:
    try:
        import aoflagger
    except ImportError as error:
        raise InputError(
            f"Flagging needs AOFlagger ({error}). Install it: pip install 'stochcal[flag]'."
        ) from None
    return aoflagger


@lru_cache(maxsize=16)
def _load(path: Path | None, threshold: float) -> tuple[Any, Any]:
    """The flagger, and a strategy whose base threshold is multiplied by `threshold`."""
    if not (math.isfinite(threshold) and threshold > 0):
        raise SettingsError(f"--threshold is {threshold}. Give a positive number; 1 is the usual.")
    library = _library()
    flagger = library.AOFlagger()
    if path is None:
        bundled = Path(library.__file__).parent / "aoflagger.libs/aoflagger/strategies"
        path = bundled / "generic-default.lua"
        if not path.is_file():
            path = Path(flagger.find_strategy_file(library.TelescopeId.Generic) or path)
    try:
        script = path.read_text(encoding="utf-8", errors="replace")
    except OSError as error:
        raise SettingsError(
            f"Cannot read {path}: {error.strerror}. Give --strategy one of AOFlagger's Lua files."
        ) from None
    script, found = _THRESHOLD.subn(lambda m: f"{m[1]}{threshold!r} * {m[2]}", script)
    if not found and threshold != 1:
        raise SettingsError(f"{path} sets no 'local base_threshold' for --threshold to scale.")
    with tempfile.NamedTemporaryFile("w", suffix=".lua", encoding="utf-8") as file:
        print(script, file=file, flush=True)
        try:
            return flagger, flagger.load_strategy_file(file.name)
        except RuntimeError as error:
            raise SettingsError(f"{path} is not an AOFlagger strategy: {error}") from None


def check_strategy(strategy: Path | None, threshold: float) -> None:
    """Raise what `find_interference` would about its options, or about a missing AOFlagger."""
    _load(strategy, float(threshold))


def find_interference(
    data: C64, flags: Bool | None = None, *, threshold: float = 1.0, strategy: Path | None = None
) -> Bool:
    """The (time, channel) mask of one baseline's (time, channel, correlation) visibilities.

    A lower `threshold` detects more, and raises more false alarms. It scales the base threshold of
    `strategy`, a Lua file that is by default AOFlagger's generic one. Samples that are not finite
    or are in `flags`, (time, channel) or like `data`, are kept out of the search and in the mask.
    """
    flagger, program = _load(strategy, float(threshold))
    data = np.asarray(data)
    if data.ndim != 3 or data.shape[2] not in (1, 2, 4):
        raise InputError(
            f"The visibilities have shape {data.shape}. Give (time, channel, correlation), "
            "with 1, 2 or 4 correlations."
        )
    bad = ~np.isfinite(data)
    if flags is not None:
        if np.shape(flags) not in (data.shape, data.shape[:2]):
            raise InputError(f"The flags have shape {np.shape(flags)}. Give {data.shape[:2]}.")
        bad |= np.atleast_3d(flags).astype(bool)
    # A correlation with no good sample, such as a dead feed's, must not hide the others.
    live = np.flatnonzero(~bad.all(axis=(0, 1))).tolist() or [0]
    live += live[:1] * (len(live) == 3)
    data, known = data[..., live], np.asarray(bad[..., live].any(axis=2))
    times, channels, correlations = data.shape
    if known.all():
        return known
    # AOFlagger squares in single precision, and real data run from 1e-4 to 1e9.
    scale = float(np.abs(data[~known]).mean(dtype=np.float64)) or 1.0
    planes = np.where(known[..., None], 0, data).T.astype(np.complex128) / scale
    images = flagger.make_image_set(times, channels, 2 * correlations)
    for index, plane in enumerate(planes):
        images.set_image_buffer(2 * index, np.ascontiguousarray(plane.real))
        images.set_image_buffer(2 * index + 1, np.ascontiguousarray(plane.imag))
    before = flagger.make_flag_mask(times, channels, False)
    before.set_buffer(np.ascontiguousarray(known.T))
    try:
        after = program.run(images, before)
    except RuntimeError as error:
        raise SettingsError(
            f"AOFlagger's strategy failed on {times} slots by {channels} channels: {error}"
        ) from None
    return np.asarray(known | np.array(after.get_buffer(), bool).T)


@dataclass(frozen=True)
class FlagCount:
    """Numbers of cross-correlation values."""

    values: int = 0
    before: int = 0  # flagged already
    found: int = 0  # beyond those


def _chunks(ms: MeasurementSet, window: int, budget: int) -> Iterator[tuple[Int, range, int]]:
    """The slots to read, the places among them to judge, and how many baselines fit at once."""
    slots, layout = ms.slots_of(window), ms.windows[window]
    row_bytes = _VALUE_BYTES * len(layout.freq_hz) * len(layout.products)
    baselines = math.comb(len(ms.stations), 2) * layout.row_blocks_per_slot
    # An eighth is AOFlagger's copies of one baseline, and an eighth the rows' numbers and antennas.
    most = min(budget // (8 * 8 * row_bytes), budget // (8 * _ROW_BYTES * max(1, baselines)))
    margin = min(_MARGIN, max(most, 64) // 4)
    length = min(_CHUNK_SLOTS, max(most, 64) - 2 * margin)
    for core in np.array_split(np.arange(len(slots)), -(-len(slots) // length)):
        low, high = max(0, core[0] - margin), min(len(slots), core[-1] + 1 + margin)
        fit = max(1, 3 * budget // 4 // (row_bytes * (high - low)))
        yield slots[low:high], range(core[0] - low, core[-1] + 1 - low), int(fit)


def _layers(ms: MeasurementSet, window: int, slots: Int) -> list[dict[int, RowBlock]]:
    """Cross-correlation row blocks by place in time, in groups that share channels."""
    layers: dict[tuple[bytes, int], dict[int, RowBlock]] = defaultdict(dict)
    for place, slot in enumerate(slots.tolist()):
        for row_block in ms.row_blocks(window, slot):
            key, repeat = row_block.freq_hz.tobytes(), 0
            while place in layers[key, repeat]:
                repeat += 1
            layers[key, repeat][place] = row_block.part(row_block.antenna1 != row_block.antenna2)
    return list(layers.values())


def _pairs(row_block: RowBlock) -> Int:
    low = np.minimum(row_block.antenna1, row_block.antenna2).astype(np.int64)
    return np.asarray(low << 32 | np.maximum(row_block.antenna1, row_block.antenna2))


def _search(
    ms: MeasurementSet, column: str, layer: dict[int, RowBlock], pairs: Int, options: dict[str, Any]
) -> Iterator[tuple[int, RowBlock, Bool]]:
    """Search some baselines. Yields each place, its rows, and new (row, channel) flags."""
    first = next(iter(layer.values()))
    products = ms.windows[first.window].products
    shape = (len(pairs), len(layer), len(first.freq_hz))
    data = np.zeros((*shape, len(products)), np.complex64)
    flags, present = np.ones(data.shape, bool), np.zeros(shape[:2], bool)
    order = np.argsort(products)
    mirrored = order[[0, 2, 1, 3]] if len(order) == 4 else order
    for time, row_block in enumerate(layer.values()):
        part = row_block.part(np.isin(_pairs(row_block), pairs))
        if len(part.rows):
            where, swapped = np.searchsorted(pairs, _pairs(part)), part.antenna1 > part.antenna2
            for cube, cells in ((data, ms.read(part, column)), (flags, ms.read_flags(part))):
                cube[where, time] = cells[..., order]
                cube[where[swapped], time] = cells[swapped][..., mirrored]
            data.imag[where[swapped], time] *= -1
            present[where, time] = True
    mask = np.zeros(shape, bool)
    for index, times in enumerate(present):
        known = flags[index, times] | (data[index, times] == 0)  # Zeros would hide the noise.
        # A flag in one correlation is not a reason to flag the others.
        old = (known & ~known.all(axis=(0, 1))).any(axis=2) | known.all(axis=2)
        mask[index, times] = find_interference(data[index, times], known, **options) & ~old
    del data, flags
    for time, (place, row_block) in enumerate(layer.items()):
        part = row_block.part(np.isin(_pairs(row_block), pairs))
        if len(part.rows):
            yield place, part, mask[np.searchsorted(pairs, _pairs(part)), time]


def _masks(
    ms: MeasurementSet, column: str, budget: int, options: dict[str, Any]
) -> Iterator[tuple[RowBlock, Bool]]:
    """Every cross-correlation row once, with its (row, channel) mask."""
    for window in range(len(ms.windows)):
        for slots, core, fit in _chunks(ms, window, budget):
            for layer in _layers(ms, window, slots):
                pairs = np.unique(
                    np.concatenate([_pairs(row_block) for row_block in layer.values()])
                )
                for start in range(0, len(pairs), fit):
                    found = _search(ms, column, layer, pairs[start : start + fit], options)
                    yield from ((part, mask) for place, part, mask in found if place in core)


def flag_column(
    ms: MeasurementSet,
    column: str,
    *,
    budget: int,
    write: bool = False,
    threshold: float = 1.0,
    strategy: Path | None = None,
) -> FlagCount:
    """Search each cross-correlation baseline of a column, in about `budget` bytes.

    With `write`, what is found is added to FLAG, in every correlation. No flag is ever cleared.
    """
    values = before = found = waiting = 0
    # New flags wait on disk until the search is over: a chunk must not see those of its neighbour,
    # and a search that fails must change nothing.
    with tempfile.TemporaryFile() as pending:
        for part, mask in _masks(
            ms, column, budget, {"threshold": threshold, "strategy": strategy}
        ):
            old = ms.read_flags(part)
            new = mask[..., None] & ~old
            values += old.size
            before += int(old.sum())
            found += int(new.sum())
            if write and (hit := new.any(axis=(1, 2))).any():
                waiting += 1
                np.save(pending, np.concatenate([[part.window, part.slot], part.rows[hit]]))
                np.save(pending, np.packbits(mask[hit], axis=1))
        pending.seek(0)
        for _ in range(waiting):
            (window, slot, *rows), bits = np.load(pending).tolist(), np.load(pending)
            row_block = next(
                row_block for row_block in ms.row_blocks(window, slot) if rows[0] in row_block.rows
            )
            part = row_block.part(np.isin(row_block.rows, rows))
            mask = np.unpackbits(bits, axis=1, count=len(part.freq_hz)).astype(bool)
            ms.add_flags(part, mask[..., None])
    return FlagCount(values, before, found)
