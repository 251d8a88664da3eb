"""The paper's last experiment: the 3 Jy source goes; the weak sources and interference stay."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from casacore.tables import table
from convergence import LITERAL, common_start
from matplotlib.figure import Figure
from PIL import Image

import stochcal
from stochcal.arrays import C64
from stochcal.report import DirtyImage, dirty_image
from stochcal.simulate import Observation, Scenario, Truth, score, simulate

TITLES = {"DATA": "Before", "PAPER": "After, paper scheme", "DEFAULT": "After, default"}
SAMPLE_SLOTS = 20  # of the middle subband, in which the residual is compared with its parts
PARTS = {
    "Weak sources": {"rfi_baselines": 0},
    "Narrow interference": {"unmodelled": 0, "broad_rfi": 0},
    "Broad interference": {"unmodelled": 0, "narrow_rfi": 0},
}


@dataclass(frozen=True)
class Column:
    """What one column holds."""

    image: DirtyImage  # centred on the brightest source
    sample: C64  # (slot, row, channel, correlation)
    kept: dict[str, float]  # the share of each of PARTS
    score_db: float

    @property
    def source_jy(self) -> float:
        """The image at the brightest source."""
        middle = len(self.image.values) // 2
        return float(self.image.values[middle, middle])


def measure(observation: Observation, pixels: int = 256) -> dict[str, Column]:
    """Calibrate in both schemes, and examine the data and the two residuals."""
    literal = LITERAL | {"rounds": 4, "alpha": 1, "initial_solutions": common_start(observation)}
    schemes = {"PAPER": literal, "DEFAULT": {}}
    for name, options in schemes.items():
        stochcal.calibrate(
            observation.ms,
            sky=observation.sky,
            centres=len(observation.ms),
            solutions=observation.folder / f"{name}.h5",
            output_column=name,
            **options,
        )
    subband, slots = len(observation.ms) // 2, min(SAMPLE_SLOTS, observation.scenario.slots)
    quiet = observation.scenario.model_copy(update={"slots": slots, "noise": 0})
    signal = Truth(quiet).signal(subband)
    with table(str(observation.ms[subband]), ack=False) as ms:
        samples = {name: ms.getcol(name, 0, len(signal)) for name in TITLES}
    kept: dict[str, dict[str, float]] = {name: {} for name in TITLES}
    for label, without in PARTS.items():
        alone = Truth(quiet.model_copy(update=without)).observe(subband)
        part = np.concatenate([data for _, data in alone]) - signal
        power = np.sum(np.abs(part) ** 2, dtype=float)
        for name in schemes:
            absorbed = samples["DATA"] - samples[name] - signal
            kept[name][label] = 1 - np.sum((part.conj() * absorbed).real, dtype=float) / power
    sources = observation.truth.sources
    view = {"centre": (sources.ra_rad[0], sources.dec_rad[0]), "pixel_rad": np.radians(25 / 3600)}
    return {
        name: Column(
            dirty_image(observation.ms, name, pixels=pixels, **view),
            samples[name].reshape(slots, -1, *signal.shape[1:]),
            kept[name],
            score(observation, name) if name in schemes else 0.0,
        )
        for name in TITLES
    }


def plot(observation: Observation, columns: dict[str, Column], path: Path) -> None:
    """Images around the source, with rings on the weak sources, over one baseline's waterfall."""
    figure = Figure(figsize=(9, 5), layout="constrained")
    panels = figure.subplots(2, 3, height_ratios=(2, 1))
    weak, shape = observation.truth.unmodelled, columns["DATA"].sample.shape
    short = Truth(observation.scenario.model_copy(update={"slots": shape[0]}))
    hits = short.rfi_mask(len(observation.ms) // 2).reshape(shape[:3]).sum((0, 2))
    baseline = hits.argmax()
    loudest = np.median(np.abs(columns["DATA"].sample[:, baseline, :, 0])) * 2
    for (top, bottom), (name, column) in zip(panels.T, columns.items(), strict=True):
        image, most = column.image, 3.0 if name == "DATA" else 0.12
        shown = top.imshow(image.values, origin="lower", vmin=-most / 4, vmax=most, cmap="magma")
        places = [image.pixel_of(*at) for at in zip(weak.ra_rad, weak.dec_rad, strict=True)]
        size = len(image.values)
        top.scatter(*np.transpose(places)[::-1], s=130, fc="none", ec="cyan", lw=0.6)
        top.scatter(size // 2, size // 2, s=260, marker="s", fc="none", ec="white", lw=0.8)
        top.set(title=TITLES[name], xlim=(0, size - 1), ylim=(0, size - 1), xticks=[], yticks=[])
        figure.colorbar(shown, label="Jy/beam", location="bottom", shrink=0.8, pad=0.02)
        amplitude = np.abs(column.sample[:, baseline, :, 0])
        shown = bottom.imshow(amplitude, origin="lower", aspect="auto", vmin=0, vmax=loudest)
        bottom.set(xlabel="Channel", ylabel="Slot" if name == "DATA" else None)
    figure.colorbar(shown, label="|XX| (Jy)")
    figure.savefig(path, dpi=80)
    Image.open(path).convert("RGB").quantize(256).save(path)  # Noise compresses badly.


def run(folder: Path, plots: Path, seed: int, noise: float, slots: int) -> None:
    """Print what is left of each part of the data."""
    # Gains of zero mean would scatter the source over the image before anything is subtracted.
    scenario = Scenario(preset="paper", gain_mean=1, slots=slots, seed=seed, noise=noise)
    observation = simulate(scenario, folder)
    columns = measure(observation)
    plot(observation, columns, plots / "paper-subtraction.png")
    print("| Column | At the source | Image RMS |", " | ".join(PARTS), "| Score |")
    print("|---" * (4 + len(PARTS)) + "|")
    for name, outcome in columns.items():
        kept = " | ".join(f"{outcome.kept[label]:.1%}" if outcome.kept else "" for label in PARTS)
        image = f"{outcome.source_jy:.3f} Jy | {outcome.image.noise:.3f} Jy"
        print(f"| {TITLES[name]} | {image} | {kept} | {outcome.score_db:.1f} dB |")
