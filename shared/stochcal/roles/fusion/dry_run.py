"""The plan of a job as text, for `--dry-run` and the log."""

from collections.abc import Sequence

import numpy as np

from stochcal.config.quantities import format_bytes
from stochcal.planning.terms import interval_shape
from stochcal.protocol.agent import PrepareResult
from stochcal.roles.fusion.intervals import IntervalSolver
from stochcal.sky.model import Sky
from stochcal.sky.spectra import direction_flux


def outline(solver: IntervalSolver, readiness: Sequence[PrepareResult]) -> list[str]:
    """The sizes of a job."""
    plan, settings, prints = solver.plan, solver.settings, [one.footprint for one in readiness]
    tightest = min(prints, key=lambda one: one.batch_slots * one.batch_channels)
    slots = max(
        np.diff(np.searchsorted(d.slot_times, plan.intervals)).max() for d in solver.datasets
    )
    batches, length = (
        -(-slots // tightest.batch_slots),
        interval_shape(settings, solver.datasets)[0],
    )
    gains = "a chain of terms" if solver.chain else f"{plan.gains} gains"
    kept = "kept in memory between epochs" if tightest.cached else "read again when needed"
    needed, budget = (
        sum(getattr(one, n) for one in prints) for n in ("needed_bytes", "budget_bytes")
    )
    return [
        f"Data: {len(solver.datasets)} MS(s) in {len(solver.groups)} centre(s), "
        f"{len(plan.stations)} "
        f"stations, {len(plan.directions)} direction(s), {gains}",
        f"Intervals: {len(plan.intervals)}, of {length or slots} slot(s) "
        f"({np.median(np.diff(plan.intervals)):.4g} s)",
        *solver.describe_grid(),
        f"Mini-batches: up to {batches} an interval, of {tightest.batch_slots} slot(s) × "
        f"{tightest.batch_channels} channel(s), {kept}",
        f"Memory: {format_bytes(needed)} of a budget of {format_bytes(budget)}, "
        "beside the program itself",
    ]


def slow_chain(solver: IntervalSolver, readiness: Sequence[PrepareResult]) -> list[str]:
    """A warning if a chain's data have to be read and predicted anew at every step."""
    if not solver.chain or all(one.footprint.cached for one in readiness):
        return []
    return [
        "An interval does not fit in memory, so each step on the chain reads and predicts it "
        "again, which is many times slower. Give more --memory, or terms with shorter times and a "
        "smaller --interval-slots."
    ]


def directions(solver: IntervalSolver, sky: Sky | None) -> list[str]:
    """A line for each direction, with its flux in the middle of the band."""
    middle = float(solver.freq_hz.min() + solver.freq_hz.max()) / 2
    fluxes = direction_flux(sky, middle) if sky and sky.directions else np.empty(0)
    lines = [f"Directions (flux at {middle / 1e6:.1f} MHz):"]
    for k, one in enumerate(solver.plan.directions):
        notes = [f"{fluxes[k]:.4g} Jy" if k < len(fluxes) else "model column"]
        notes += ["polarised"] * solver.plan.polarised[k] + ["not subtracted"] * (not one.subtract)
        notes += [f"{one.chunks} chunks"] * (one.chunks > 1)
        notes += [] if one.rho is None else [f"ρ = {one.rho:.3g}"]
        lines.append(f"  {one.name}: {', '.join(notes)}")
    return lines
