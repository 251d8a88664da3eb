"""The look that all figures share, and the parts that they have in common."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from stochcal.arrays import F32, F64
from stochcal.report.stream import evenly
from stochcal.report.words import moment, visible

INK, BLUE, ORANGE, GREY = "#1c2733", "#1f6fb2", "#d9730d", "#c9ced6"
WIDTH = 11.0  # inches
DPI = 130
CYCLIC = LinearSegmentedColormap.from_list(
    "phase", ["#35194a", "#2563ad", "#5cc3b0", "#fbf3b5", "#f3a13c", "#bf3647", "#35194a"]
)
"""For phases. It holds no grey, which stands for missing values."""
_MOST_NAMES = 72

_STYLE: Any = {
    "text.parse_math": False,  # A name with dollar signs is a name.
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.edgecolor": "#8a94a0",
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-3, 5),
    "grid.color": "#e6e9ee",
    "legend.frameon": False,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "image.interpolation": "nearest",
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), INK),
}


@contextmanager
def styled() -> Iterator[None]:
    """Draw in the report's style, whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def panels(rows: int, columns: int, height: float, **shared: Any) -> tuple[Figure, Any]:
    """A figure as wide as the page, and its (row, column) axes."""
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def png(figure: Figure) -> bytes:
    """Render a figure."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=DPI, metadata={"Software": None})
    figure.clear()
    return buffer.getvalue()


def label(name: str, most: int = 18) -> str:
    """A user's name on one short line."""
    text = visible(name).replace("\n", " ")
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def logarithmic(axis: Any) -> None:
    """Label a logarithmic axis in plain text."""
    low, high = sorted(axis.get_view_interval())
    if high < 100 * low:
        narrow = high < 4 * low
        axis.set_major_locator(
            ticker.MaxNLocator(4) if narrow else ticker.LogLocator(10, (1, 2, 5))
        )
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:.4g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def limits(values: F32 | F64, low: float = 0.01, high: float = 0.99) -> tuple[float, float]:
    """A colour range that ignores outliers, and is never empty."""
    finite = values[np.isfinite(values)]
    first, last = np.quantile(finite, [low, high]).tolist() if len(finite) else (0.0, 1.0)
    pad = max(0.0, 0.01 * abs(last) - (last - first)) if last or first else 1.0
    return first - pad, last + pad


def cells(axes: Any, values: F32 | F64, colours: Any, bounds: tuple[float, float]) -> Any:
    """A (row, column) map, grey where a value is missing."""
    shades = colormaps.get_cmap(colours).with_extremes(bad=GREY)
    return axes.imshow(values, cmap=shades, vmin=bounds[0], vmax=bounds[1], aspect="auto")


def _ticks(axis: Any, values: F64, most: int, text: Callable[[float], str]) -> None:
    chosen = evenly(len(values), most)
    axis.set_ticks(chosen, [text(value) if value else "any" for value in values[chosen]])


def time_axis(axis: Any, time_s: F64, most: int = 3) -> None:
    """Label cells with their times."""
    extent = np.ptp(time_s)
    pattern = "%d %b %H:%M" if extent > 86400 else "%H:%M" if extent > 1800 else "%H:%M:%S"
    _ticks(axis, time_s, most, lambda value: moment(value, pattern))
    axis.set_label_text("Time (UTC)")


def freq_axis(axes: Any, freq_hz: F64, most: int = 4) -> None:
    """Label columns with their frequencies, and rule off the gaps between subbands."""
    step = max(np.ptp(freq_hz) / most, 1e3) if len(freq_hz) > 1 else 1e5
    digits = int(np.clip(7 - np.floor(np.log10(step)), 0, 4))
    _ticks(axes.xaxis, freq_hz, most, lambda value: f"{value / 1e6:.{digits}f}")
    axes.set_xlabel("Frequency (MHz)")
    steps = np.diff(freq_hz)
    gaps = np.flatnonzero(steps > 3 * np.median(steps)) if len(steps) else ()
    for gap in gaps if len(gaps) < 32 else ():
        axes.axvline(gap + 0.5, color="white", linewidth=1.2)


def station_axis(axis: Any, names: Sequence[str]) -> None:
    """Label as many stations as fit."""
    step = -(-len(names) // _MOST_NAMES)
    labels = [label(name) for name in names[::step]]
    axis.set_ticks(range(0, len(names), step), labels, fontsize=7)
    axis.set_tick_params(length=0)


def station_height(count: int) -> float:
    """Inches for a figure with one row for each station."""
    return 1.7 + 0.105 * min(max(count, 10), _MOST_NAMES)
