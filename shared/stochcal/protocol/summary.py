"""What a job tells its user: the plan beforehand, progress, and the closing summary."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import log10

from stochcal.protocol.output_warnings import output_warnings
from stochcal.util.names import abridge

_UNUSED = {
    "flagged": "flagged",
    "not_finite": "not finite",
    "no_weight": "without weight",
    "zero": "exactly zero",
    "cut": "outside the uv range",
}
_NONE_GOOD = (
    "No solution is good, so nothing was calibrated or subtracted. Check that the model describes "
    "this field, and try more data for each solution (--interval-slots, --band-channels), fewer "
    "directions or simpler --gains."
)
_MOST_POWER = 1.1  # of the data's, in a residual
_WORSE = (
    "The residual is stronger than the data, so the solutions do not describe all of them. Check "
    "the model, unflagged interference and any uv cut."
)
_STALLED = (
    "The solve stalled for {:,} of {:,} solutions, which were still far from fitting the data when "
    "it ended. They are stored and used, so check their residuals. Try more data for each solution "
    "(--interval-slots, --band-channels), fewer directions, simpler --gains or a larger --nu."
)
_DRIFT_SHARE = 0.03  # of the model's power at a cell's edge, which is 1% or −20 dB over the cell
_DRIFT_OVER_NOISE = 2.0
_LEAST_DRIFT = 50.0  # cost units, which a few stations reach only by 4 σ or more
_DRIFT = (
    "The gains clearly move within an interval or a band, so part of the model is left in the "
    "residual. Use --auto, which finds terms that follow them, or a smaller --interval-slots or "
    "--band-channels."
)
_ROUGH = {
    "bands": "across bands, so each band keeps its own solution",
    "subbands": "across subbands, so each subband keeps its own solution",
    "centres": "across subbands of different centres, so the centres keep their own solutions",
}


@dataclass(frozen=True)
class Progress:
    """Sent when a job starts solving, and after each interval. Residuals are NaN if unknown."""

    done: int  # intervals
    total: int
    visibilities: int = 0  # solved in the last interval
    primal: float = float("nan")
    dual: float = float("nan")
    federated: float = float("nan")
    unfederated: bool = False  # the last interval got no average from other centres


@dataclass(frozen=True)
class Summary:
    """The outcome of a calibration."""

    solutions: str  # the H5parm's path
    output_column: str | None
    intervals: int
    resumed: int  # intervals taken from checkpoints
    seconds: float
    counts: Mapping[str, float]  # of values and solutions, by what became of them
    unfederated: tuple[int, ...]  # intervals, from 0, that got no average from other centres
    warnings: tuple[str, ...]
    measurement_sets: tuple[str, ...] = ()  # those used, by name
    choice: str = ""  # the options that `--auto` chose

    @property
    def power_ratio(self) -> float | None:
        """Σ w |residual|² / Σ w |data|² on a sample of slots; None if no residual was formed."""
        return power_ratio_of(self.counts)

    def lines(self) -> list[str]:
        """The summary as text."""
        count = {name: round(value) for name, value in self.counts.items() if "power" not in name}
        resumed = f", {self.resumed} of them from checkpoints" if self.resumed else ""
        lines = [f"Calibrated {self.intervals} interval(s) in {self.seconds:.1f} s{resumed}."]
        if sets := self.measurement_sets:
            lines.append(f"Measurement Sets: {len(sets):,} used, {abridge(sets)}")
        if self.choice:
            lines.append(f"Chosen by --auto, and repeated by: {self.choice}")
        left_out = "".join(f"; {count[n]:,} {why}" for n, why in _UNUSED.items() if count.get(n))
        lines.append(f"Data: {count.get('used', 0):,} values used{left_out}.")
        starved, diverged = count.get("starved", 0), count.get("diverged", 0)
        lines.append(
            f"Solutions: {count.get('solutions', 0) - starved - diverged:,} good, {starved:,} "
            f"without enough data, {diverged:,} diverged or lost in noise; in {self.solutions}"
        )
        if partial := count.get("one_receptor"):
            lines.append(f"Of the good solutions, {partial:,} are known for one receptor only.")
        if self.output_column is not None:
            lines.append(
                f"Output: {count.get('written', 0):,} values in {self.output_column}; "
                f"{count.get('unsubtracted', 0):,} had no solution for some direction, "
                "which is left in them."
            )
        if ratio := self.power_ratio:
            lines.append(
                f"Residual power: {ratio:.3g} of the data's ({10 * log10(ratio):.1f} dB), "
                "on a sample of slots."
            )
        return lines + [f"Warning: {warning}" for warning in self.warnings]


def power_ratio_of(counts: Mapping[str, float]) -> float | None:
    """The residual's power over the data's in a run's counts; None if no residual was formed."""
    before = counts.get("data_power", 0)
    return counts.get("residual_power", 0) / before if before else None


def alarms(counts: Mapping[str, float]) -> list[str]:
    """Warnings that a calibration as a whole went wrong."""
    bad = counts.get("starved", 0) + counts.get("diverged", 0)
    worse = counts.get("residual_power", 0) > _MOST_POWER * counts.get("data_power", 0)
    none_good = bad == counts.get("solutions", 0) > 0
    found = [_NONE_GOOD] * none_good + [_WORSE] * worse
    if stalled := round(counts.get("stalled", 0)):
        found.append(_STALLED.format(stalled, round(counts["solutions"])))
    clear = counts.get("drift_power", 0) - _DRIFT_OVER_NOISE * counts.get("drift_noise_power", 0)
    large = counts.get("drift_power_share", 0) > _DRIFT_SHARE * counts.get("drift_solves", 0)
    found += [_DRIFT] * (clear > _LEAST_DRIFT and large and not none_good)
    return found + output_warnings(counts)


def rough_warning(level: str, directions: list[str], intervals: int, total: int) -> str:
    """Tell the user that consensus was relaxed."""
    return (
        f"The gains are not smooth {_ROUGH[level]} (towards {', '.join(directions)}, in "
        f"{intervals} of {total} intervals). Clock errors or an uncorrected bandpass do this."
    )


def unfederated_warning(intervals: tuple[int, ...]) -> str:
    """Name the intervals that a centre finished on its own, in runs like 3-7."""
    runs: list[list[int]] = []
    for index in intervals:
        if runs and runs[-1][-1] == index - 1:
            runs[-1][1:] = [index]
        else:
            runs.append([index])
    names = ", ".join("-".join(map(str, run)) for run in runs)
    return f"Interval(s) {names} were not federated."
