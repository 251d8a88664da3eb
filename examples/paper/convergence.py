"""The paper's second experiment: the three residuals of 8 centres, for three values of α."""

import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import stochcal
from stochcal.arrays import F64
from stochcal.simulate import Observation, Scenario, score, simulate

RESIDUALS = ("dual", "primal", "federated")
LITERAL = {"scheme": "paper", "rho": 1.0, "epochs": 2, "batch_slots": 5}


@dataclass(frozen=True)
class Run:
    """One calibration of one interval."""

    residuals: dict[str, F64]  # (step,), the mean over the centres
    score_db: float
    cpu_s: float


def common_start(observation: Observation) -> Path:
    """The paper's starting point: one solution for the first subband's first interval."""
    path = observation.folder / "start.h5"
    stochcal.calibrate(
        observation.ms[0],
        sky=observation.sky,
        band_channels=observation.scenario.channels,
        solutions=path,
        solutions_only=True,
    )
    first = stochcal.read_solutions(path)
    truth = observation.truth
    everywhere = {
        "time_edges": np.array([[truth.time_s[0] - 1, truth.time_s[-1] + 1]]),
        "freq_edges": np.array([[truth.freq_hz.min() - 1e6, truth.freq_hz.max() + 1e6]]),
    }
    axes = stochcal.Axes(**vars(first.axes) | everywhere)
    stochcal.write_solutions(path, stochcal.Solutions(axes, first.jones[:1]), overwrite=True)
    return path


def calibrate(observation: Observation, **options: object) -> Run:
    """Calibrate with one centre for each subband."""
    path, start = observation.folder / "solutions.h5", time.process_time()
    stochcal.calibrate(
        observation.ms,
        sky=observation.sky,
        centres=len(observation.ms),
        solutions=path,
        overwrite=True,
        **options,
    )
    cpu_s, trace = time.process_time() - start, stochcal.read_solutions(path).trace
    steps = [trace["step"] == step for step in np.unique(trace["step"])]
    means = {name: np.array([trace[name][at].mean() for at in steps]) for name in RESIDUALS}
    return Run(means, score(observation), cpu_s)


def compare(observation: Observation, rounds: int) -> dict[str, Run]:
    """The literal scheme for each α, and the default scheme."""
    literal = LITERAL | {"rounds": rounds, "initial_solutions": common_start(observation)}
    runs = {
        f"Paper, α = {alpha:g}": calibrate(observation, **literal, alpha=alpha)
        for alpha in (0.01, 1, 100)
    }
    return runs | {"Default": calibrate(observation)}


def plot(runs: dict[str, Run], path: Path) -> None:
    """The three residuals at each step."""
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for axes, name in zip(figure.subplots(1, 3, sharey=True), RESIDUALS, strict=True):
        for label, run in runs.items():
            values = run.residuals[name]
            look = {"color": "black", "marker": "."} if label == "Default" else {}
            axes.semilogy(1 + np.arange(len(values)), values, label=label, lw=0.9, **look)
        axes.set(title=f"{name.capitalize()} residual", xlabel="Step")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=90)


def run(folder: Path, plots: Path, seed: int, noise: float, rounds: int) -> None:
    """Print where each run ends."""
    scenario = Scenario(preset="paper", slots=10, seed=seed, noise=noise)
    observation = simulate(scenario, folder)
    runs = compare(observation, rounds)
    plot(runs, plots / "paper-residuals.png")
    print("| Scheme | Steps | Dual | Primal | Federated | Score | CPU time |")
    print("|---" * 7 + "|")
    for label, run in runs.items():
        ends = " | ".join(f"{run.residuals[name][-1]:.2g}" for name in RESIDUALS)
        steps = len(run.residuals["dual"])
        print(f"| {label} | {steps} | {ends} | {run.score_db:.1f} dB | {run.cpu_s:.0f} s |")
    alone = calibrate(observation, **LITERAL | {"rho": 0, "rounds": 4})
    cells = f"{len(alone.residuals['dual'])} | | | | {alone.score_db:.1f} dB | {alone.cpu_s:.0f} s"
    print(f"| Paper, ρ = 0: no consensus | {cells} |")
