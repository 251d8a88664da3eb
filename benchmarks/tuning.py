"""What each tuned number of the adaptive scheme is worth.

Each is replaced in turn by a value that switches its rule off, or is well away from it, and some
small simulations are solved again. A line gives the most that any one of them loses, and where:

    dB      the rise in the error of the subtracted signal, and in brackets the largest fall
    missed  more gains marked bad that are real, as a share of all gains
    false   more gains called good that are fits to noise, likewise
    work    the largest ratio, and the smallest, of passes over the data, ADMM steps and LBFGS steps

    python benchmarks/tuning.py [--seeds N] [FIELD ...]
"""

import argparse
import logging
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

import stochcal
from stochcal.config import tuning
from stochcal.optimize import lbfgs
from stochcal.simulate import Scenario, simulate
from stochcal.simulate import score as score_of
from support.twins.least_squares import Calibrator

NEVER = 1e30


class Outcome(NamedTuple):
    """How a solve went."""

    error_db: float
    missed: float
    false: float
    passes: float
    admm_steps: float
    lbfgs_steps: float = 0


Solve = Callable[[], Outcome]


def calibrator(
    seed: int, _: Path, silent: int = 0, options: dict[str, Any] | None = None, **scenario: Any
) -> Solve:
    """Bands with unrelated gains. The first `silent` stations record only noise."""
    case = Calibrator(seed, **{"bands": 6} | scenario)
    lost = (case.p < silent) | (case.q < silent)
    case.data[lost] -= case.signal[lost]
    scored = ~(case.flags | case.hit | lost[:, None])

    def solve() -> Outcome:
        model, solved = case.solve(**options or {})
        error, signal = (
            np.linalg.norm(v[scored & solved]) for v in (model - case.signal, case.signal)
        )
        ratio = (error / signal) ** 2 if signal else 1
        return _outcome(10 * np.log10(ratio), case.result.solutions, case.result.counts, silent)

    return solve


def observation(
    seed: int, folder: Path, options: dict[str, Any] | None = None, **scenario: Any
) -> Solve:
    """Gains that are smooth in frequency, with unmodelled sources and interference."""
    usual = {"stations": 12, "subbands": 1, "slots": 5, "unmodelled": 10}
    made = simulate(Scenario(seed=seed, **usual | scenario), folder)

    def solve() -> Outcome:
        summary = stochcal.calibrate(
            made.ms, sky=made.sky, overwrite=True, threads=1, **options or {}
        )
        solutions = stochcal.read_solutions(summary.solutions)
        return _outcome(score_of(made), solutions, summary.counts, 0)

    return solve


def _outcome(error_db: float, solutions: Any, counts: Any, silent: int) -> Outcome:
    good = np.isfinite(solutions.jones).all((-1, -2))
    missed, false = (~good[:, :, silent:]).sum(), good[:, :, :silent].sum()
    steps = len(solutions.trace["step"])
    return Outcome(error_db, missed / good.size, false / good.size, counts["passes"], steps)


_EIGHT = {"subbands": 8, "channels": 8, "options": {"centres": 8}}
_NOTHING_ELSE = {"unmodelled": 0, "rfi_baselines": 0}
_FAINT = {"noise": 4, **_NOTHING_ELSE}
SCENARIOS: dict[str, Callable[[int, Path], Solve]] = {
    # Small and sparse arrays
    "four": partial(calibrator, stations=4, gains="diagonal", band_channels=1, bands=24),
    "closure": partial(calibrator, closure=0.02, noise=1e-4, leakage=1e-3, cross_hands=0.01),
    "flagged": partial(calibrator, stations=12, flagged=0.8, band_channels=2, gains="diagonal"),
    "ring": partial(calibrator, stations=8, flagged=0.7, band_channels=2, bands=24),
    "long": partial(
        calibrator, slots=300, bands=1, closure=0.3, gains="scalar", options={"batch_slots": 300}
    ),
    "jump": partial(calibrator, stations=14, band_channels=2, jumped=2, noise=1e-4),
    "hit": partial(calibrator, stations=8, slots=3, interference=0.1, noise=0.02),
    "exact": partial(calibrator, stations=12, noise=0, leakage=0),
    "large": partial(calibrator, stations=80, bands=1, band_channels=1, jumped=3, noise=0.1),
    # Detection
    "noise": partial(calibrator, stations=8, slots=2, silent=8, bands=12),
    "noise-phase": partial(calibrator, stations=5, silent=5, gains="scalar-phase", bands=12),
    "noise-wide": partial(calibrator, silent=6, gains="scalar", bands=400, band_channels=1),
    "dead": partial(calibrator, stations=12, silent=1, noise=0.05, bands=48),
    "weak": partial(calibrator, stations=10, slots=2, noise=2, gains="diagonal", bands=12),
    # One window
    "plain": partial(observation, slots=10, gain_slots=5, options={"interval_slots": 5}),
    "batches": partial(observation, slots=6, options={"batch_slots": 1}),
    "close": partial(observation, directions=4, field_deg=0.5, noise=0.01, unmodelled=0),
    "faint": partial(observation, channels=32, **_FAINT),
    "fainter": partial(observation, channels=256, directions=1, **_FAINT | {"noise": 12}),
    "ripple": partial(observation, channels=48, channel_khz=500, clock_ns=5, noise=0.5),
    "directions": partial(
        observation,
        **{"preset": "survey", "stations": 48, "slots": 8, "directions": 100, "noise": 0.3},
        options={"gains": "scalar-phase", "interval_slots": 4, "band_channels": 2},
    ),
    "forty": partial(
        observation,
        **{"preset": "survey", "stations": 48, "slots": 16, "directions": 40, "noise": 0.3},
        options={"gains": "scalar-phase", "interval_slots": 4, "band_channels": 2},
    ),
    "confused": partial(
        observation,
        **{"preset": "survey", "stations": 16, "slots": 12, "directions": 24, "noise": 0.35},
        flux=tuple(np.geomspace(5, 0.3, 24)),
        options={"gains": "scalar-phase", "interval_slots": 4, "band_channels": 2},
    ),
    # Several windows
    "subbands": partial(observation, subbands=4, channels=8, directions=3, field_deg=1),
    "clocks": partial(observation, subbands=6, channels=4, clock_ns=3, noise=0.3),
    "centres": partial(observation, **_EIGHT | _FAINT),
    "wrapped": partial(observation, **_EIGHT, clock_ns=50),
    "hasty": partial(observation, **_EIGHT | {"options": {"centres": 8, "rounds": 1}}, clock_ns=5),
    "clean": partial(observation, subbands=4, noise=1e-3, bandpass=1e-3, **_NOTHING_ELSE),
    "crowded": partial(observation, subbands=3, channels=64, unmodelled=60, noise=0.02),
    "mean": partial(observation, subbands=3, options={"centres": 3, "averaging": "plain"}),
}
SMALL = ["four", "closure", "ring", "jump", "hit"]
DETECT = ["noise", "noise-phase", "dead", "weak", "faint"]
WINDOW = ["plain", "close", "faint", "ripple"]
CENTRE = ["subbands", "clocks", "faint"]
FEDERATION = ["centres", "wrapped"]

TRIALS: dict[str, tuple[float, list[str]]] = {
    "sample_size": (64, ["plain", "faint", "hit"]),
    "sample_size_per_station": (0, ["large"]),
    "most_fitted_share": (0, SMALL),
    "least_variance_share": (0, ["closure", "four", "exact", "jump"]),
    "rounding_power": (0, ["exact"]),
    "outlier_station": (NEVER, ["jump", "four", "flagged", "large"]),
    "most_passes": (6, SMALL),
    "converging_steps": (2, ["closure", "plain", "close"]),
    "cold_start_steps": (0, ["plain", "close", "subbands"]),
    "many_directions": (10**6, ["confused", "directions"]),
    "sparse_baselines": (0, ["four", "ring"]),
    "scale_inflation": (1, ["jump", "exact", "plain", "close"]),
    "sparse_inflation": (16, ["four", "ring"]),
    "falling_variance": (NEVER, SMALL),
    "settled_decrease": (NEVER, ["long", "hit", "plain"]),
    "patient_passes": (0, ["long", "hit", "plain"]),
    "impatience": (1, ["long", "hit", "plain"]),
    "newton_margin": (1, ["hit", "plain", "faint"]),
    "newton_samples": (0, ["four", "closure", "flagged", "close"]),
    "still_move": (NEVER, ["batches"]),
    "loose_tolerance": (0.1, ["plain", "close", "faint"]),
    "tight_tolerance": (1e-3, ["plain", "close", "subbands"]),
    "bright_cost": (NEVER, ["plain", "close", "subbands"]),
    "least_fall": (0, ["jump", "plain", "close"]),
    "least_fall_with_penalty": (0, ["plain", "subbands"]),
    "refresh_steps": (10**6, ["flagged", "plain", "close"]),
    "equal_cost": (-NEVER, ["close", "ripple", "subbands"]),
    "enough_cost": (-NEVER, ["close", "directions"]),
    "least_baselines": (1, ["flagged", "ring"]),
    "values_per_unknown": (20, ["flagged"]),
    "most_power_left": (NEVER, ["noise", "noise-phase", "jump"]),
    "difference_step": (1e-6, ["plain", "ripple"]),
    "most_modes": (1, WINDOW),
    "caution": (1, WINDOW),
    "least_free_share": (1, ["four", "faint", "plain"]),
    "threshold": (0.5, DETECT),
    "chance_sigmas": (0, DETECT),
    "least_freedom": (0, ["noise-wide", "fainter"]),
    "station_margin": (0, ["dead", "weak", "fainter"]),
    "dead_station_power": (NEVER, ["dead", "weak", "fainter"]),
    "outsize_power": (NEVER, ["flagged", "ring"]),
    "steps_per_epoch": (1, [*CENTRE, "centres"]),
    "most_trials": (0, CENTRE),
    "misfit_retry": (0, CENTRE),
    "misfit_reject": (NEVER, ["clocks", "wrapped"]),
    "misfit_reject_at_last": (NEVER, ["hasty"]),
    "improving": (NEVER, ["clocks", "wrapped"]),
    "negligible_misfit": (0, ["clean"]),
    "converged_move": (0, CENTRE),
    "unsettled_share": (0, ["forty"]),
    "thermal_noise": (NEVER, ["crowded"]),
    "faint_snr": (NEVER, CENTRE),
    "least_rho": (0, CENTRE),
    "alpha_share": (1, ["centres"]),
    "flat_ridge": (0, ["mean"]),
    "most_alignments": (0, ["subbands", "centres"]),
    "aligned": (0.1, ["subbands", "centres"]),
}
"""For each field, the value to try, and the scenarios that its rule bears on."""

GROUPS = (tuning.NOISE, tuning.BAND_SOLVE, tuning.SHRINKAGE, tuning.DETECTION, tuning.CONSENSUS)
GROUP_OF = {field.name: group for group in GROUPS for field in fields(group)}


@contextmanager
def _optimisers() -> Iterator[list[lbfgs.State]]:
    """Collects the LBFGS states. Each ends with the steps of the last band that it solved."""
    states, new_state = [], lbfgs.new_state

    def collect(*arguments: Any) -> lbfgs.State:
        states.append(new_state(*arguments))
        return states[-1]

    with mock.patch.object(lbfgs, "new_state", collect):
        yield states


def measure(solve: Solve) -> Outcome:
    """Solve, and count the optimiser's steps too."""
    with _optimisers() as states:
        outcome = solve()
    return outcome._replace(lbfgs_steps=sum(state.scalars[lbfgs.STEPS] for state in states))


def compare(usual: dict[str, Any], changed: dict[str, Any]) -> str:
    """One line of the report, from arrays (seed, field of `Outcome`) for each scenario."""
    names = list(changed)
    before, after = (
        np.array([outcome[name].mean(0) for name in names]) for outcome in (usual, changed)
    )
    loss = np.nan_to_num(after - before, nan=np.inf)
    parts = [
        f"{loss[:, 0].max():+.2f} dB in {names[loss[:, 0].argmax()]} ({loss[:, 0].min():+.2f})"
    ]
    for at in (1, 2):
        if loss[:, at].max() > 0:
            where = names[loss[:, at].argmax()]
            parts.append(f"{Outcome._fields[at]} {loss[:, at].max():+.1%} in {where}")
    for at in (3, 4, 5):
        ratio = np.maximum(after[:, at], 1) / np.maximum(before[:, at], 1)
        if (ratio != 1).any():
            parts.append(f"{Outcome._fields[at]} ×{ratio.max():.2f} ({ratio.min():.2f})")
    return "; ".join(parts)


def main() -> None:
    """Print a line for each scenario when it is first solved, and one for each field."""
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("fields", nargs="*", metavar="FIELD", help="by default all")
    arguments = parser.parse_args()
    if unknown := set(arguments.fields) - set(TRIALS):
        parser.error(f"{', '.join(unknown)} is not among: {', '.join(TRIALS)}")
    logging.disable(logging.WARNING)
    solves, usual = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        for field in arguments.fields or GROUP_OF:  # so that a field without a trial is noticed
            value, names = TRIALS[field]
            for name in (name for name in names if name not in solves):
                solves[name] = [
                    SCENARIOS[name](seed, Path(folder, f"{name}{seed}"))
                    for seed in range(arguments.seeds)
                ]
                usual[name] = np.array([measure(result) for result in solves[name]])
                means = zip(Outcome._fields, usual[name].mean(0), strict=True)
                print(f"  [{name}]", ", ".join(f"{key} {mean:.3g}" for key, mean in means))
            group = GROUP_OF[field]
            # A value of another type would have the kernels compiled again.
            with mock.patch.object(group, field, type(getattr(group, field))(value)):
                changed = {
                    name: np.array([measure(result) for result in solves[name]]) for name in names
                }
            print(f"{field} = {value:g}: {compare(usual, changed)}", flush=True)


if __name__ == "__main__":
    main()
