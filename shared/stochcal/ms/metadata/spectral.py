"""Channels and correlations of each DATA_DESC_ID, and how they group into windows."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stochcal.arrays import F64, Feeds, Int
from stochcal.errors import MeasurementSetError
from stochcal.ms.metadata.index import RowIndex
from stochcal.ms.tables.opening import Table, subtable
from stochcal.ms.tables.scan import Census

# casacore's Stokes codes, from 1.
_NAMES = ("I", "Q", "U", "V", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY")
_MATRICES: dict[Feeds, tuple[str, ...]] = {
    "linear": ("XX", "XY", "YX", "YY"),
    "circular": ("RR", "RL", "LR", "LL"),
    "stokes": ("I",),
}


@dataclass(frozen=True)
class Description:
    """What the cells of one DATA_DESC_ID hold."""

    id: int
    freq_hz: F64
    width_hz: F64
    widths_inferred: bool
    correlations: tuple[str, ...]
    spectral_window: int

    @property
    def shape(self) -> tuple[int, int]:
        """(channels, correlations) of a cell."""
        return len(self.freq_hz), len(self.correlations)

    @property
    def edges_hz(self) -> tuple[float, float]:
        """The lower and upper edge of the band."""
        half = self.width_hz / 2
        return float((self.freq_hz - half).min()), float((self.freq_hz + half).max())

    @property
    def feeds(self) -> Feeds | None:
        """The basis that all the correlations belong to, if there is one."""
        held = set(self.correlations)
        return next((feeds for feeds, names in _MATRICES.items() if held <= set(names)), None)

    @property
    def products(self) -> tuple[int, ...]:
        """Each correlation's place in the 2 × 2 matrix."""
        feeds = self.feeds
        return () if feeds is None else tuple(map(_MATRICES[feeds].index, self.correlations))

    def obstacle(self) -> str | None:
        """Why these cells cannot be solved, if they cannot."""
        listed = ", ".join(self.correlations)
        if not len(self.freq_hz) or not (np.isfinite(self.freq_hz) & (self.freq_hz > 0)).all():
            return "its CHAN_FREQ is empty, zero, negative or not finite"
        if self.feeds is None or len(set(self.correlations)) < len(self.correlations):
            return f"its correlations ({listed}) are not linear, circular or Stokes I alone"
        if not {0, 3} & set(self.products):
            return f"it has no parallel-hand correlation, only {listed or 'an empty CORR_TYPE'}"
        return None


def read_descriptions(path: Path, main: Table, ids: list[int]) -> dict[int, Description]:
    """Look DATA_DESC_IDs up in the subtables."""
    found = {}
    with (
        subtable(path, main, "DATA_DESCRIPTION") as links,
        subtable(path, main, "SPECTRAL_WINDOW") as windows,
        subtable(path, main, "POLARIZATION") as polarisations,
    ):
        for key in ids:
            require_row(path, links, "DATA_DESCRIPTION", key)
            window = links.getcell("SPECTRAL_WINDOW_ID", key)
            polarisation = links.getcell("POLARIZATION_ID", key)
            require_row(path, windows, "SPECTRAL_WINDOW", window)
            require_row(path, polarisations, "POLARIZATION", polarisation)
            freq_hz = _numbers(windows, "CHAN_FREQ", window)
            width_hz, inferred = _widths(windows, window, freq_hz)
            freq_hz.flags.writeable = width_hz.flags.writeable = False
            names = tuple(
                _NAMES[code - 1] if 1 <= code <= len(_NAMES) else f"code {code}"
                for code in _numbers(polarisations, "CORR_TYPE", polarisation).astype(int).tolist()
            )
            found[key] = Description(key, freq_hz, width_hz, inferred, names, int(window))
    return found


def require_row(path: Path, table: Table, name: str, row: int) -> None:
    """Refuse a reference to a row that a subtable lacks."""
    if not 0 <= row < table.nrows():
        size = f"has only {table.nrows()} rows" if table.nrows() else "is empty"
        raise MeasurementSetError(
            f"{path}: the data refer to row {row} of the {name} table, which {size}. "
            f"Restore {name} from the set that this one was made from."
        )


def obstacles(descriptions: dict[int, Description], census: Census) -> dict[int, str]:
    """The DATA_DESC_IDs that cannot be solved, with the reasons."""
    found = {key: why for key, own in descriptions.items() if (why := own.obstacle())}
    sound = [own for key, own in descriptions.items() if key not in found]
    crossed = [own for own in sound if census.has_baselines(own.id)]
    for own in sound:
        # Baseline-dependent averaging may give the autocorrelations a DATA_DESC_ID of their own.
        if not census.has_baselines(own.id) and not any(
            _same_band(other, own) and not census.share_pairs(own.id, other.id) for other in crossed
        ):
            found[own.id] = "it holds only autocorrelations"
    return found


def group_windows(
    descriptions: list[Description], census: Census, index: RowIndex
) -> list[list[Description]]:
    """The DATA_DESC_IDs of each window, finest first; several if they divide a band's baselines."""
    groups: list[list[Description]] = []
    for own in sorted(descriptions, key=lambda each: (-each.shape[0], each.id)):
        for group in groups:
            if _same_band(group[0], own):
                verdicts = [_complementary(own.id, other.id, census, index) for other in group]
                if True in verdicts and False not in verdicts:
                    group.append(own)
                    break
        else:
            groups.append([own])
    return sorted(groups, key=lambda group: min(each.id for each in group))


def channel_map(fine: Description, coarse: Description) -> Int | None:
    """(coarse channel,) the nearest fine channel, the lower of two; None if the grids are one."""
    if np.array_equal(fine.freq_hz, coarse.freq_hz):
        return None
    order = np.argsort(fine.freq_hz)
    ascending = fine.freq_hz[order]
    borders = ascending[:-1] + 0.500001 * np.diff(ascending)
    return order[np.searchsorted(borders, coarse.freq_hz)]


def _same_band(fine: Description, coarse: Description) -> bool:
    if fine.correlations != coarse.correlations:
        return False
    (low, high), (coarse_low, coarse_high) = fine.edges_hz, coarse.edges_hz
    # Averaging may drop the channels that do not fill a last coarse one.
    slack = min(coarse.width_hz.max(), (high - low) / 2) * 0.99
    if max(abs(low - coarse_low), abs(high - coarse_high)) > slack:
        return False
    nearest = channel_map(fine, coarse)
    return nearest is None or bool((np.diff(nearest) > 0).all() or (np.diff(nearest) < 0).all())


def _complementary(first: int, other: int, census: Census, index: RowIndex) -> bool | None:
    """Whether two DATA_DESC_IDs hold different baselines; None if they never occur together."""
    if not census.share_pairs(first, other):
        return True
    # Some averagers change a baseline's channels as it turns, so compare slot by slot.
    common = np.intersect1d(index.slots_of(first), index.slots_of(other))
    if not len(common):
        return None
    return not any(
        np.isin(index.pairs(first, slot), index.pairs(other, slot)).any()
        for slot in common[:: max(1, len(common) // 8)].tolist()
    )


def _numbers(table: Table, column: str, row: int) -> F64:
    if column not in table.colnames() or not table.iscelldefined(column, row):
        return np.empty(0)
    return np.array(table.getcell(column, row), np.float64).reshape(-1)


def _widths(windows: Table, row: int, freq_hz: F64) -> tuple[F64, bool]:
    """(channel,) positive widths in Hz, and whether CHAN_WIDTH had to be set aside."""
    with np.errstate(invalid="ignore"):
        gaps = np.abs(np.diff(freq_hz))
    spaced = len(gaps) > 0 and bool((gaps > 0).all())
    if spaced:
        before, after = np.append(gaps[0], gaps), np.append(gaps, gaps[-1])
        least, most = 1e-3 * np.minimum(before, after), 3 * np.maximum(before, after)
    else:
        least, most = np.zeros_like(freq_hz), 2 * freq_hz
    others = () if spaced else ("EFFECTIVE_BW", "RESOLUTION", "TOTAL_BANDWIDTH")
    for column in ("CHAN_WIDTH", *others):
        widths = np.abs(_numbers(windows, column, row))
        if widths.shape == freq_hz.shape and ((widths > least) & (widths <= most)).all():
            return widths, column != "CHAN_WIDTH"
    return (np.minimum(before, after) if spaced else np.ones_like(freq_hz)), True
