"""The plan of a job as text, for `--dry-run` and the log."""

from collections.abc import Sequence

import numpy as np

from stochcal.config.quantities import format_bytes
from stochcal.planning.terms import interval_shape
from stochcal.protocol.agent import PrepareResult
from stochcal.roles.fusion.solver import Solver
from stochcal.sky.model import Sky
from stochcal.sky.spectra import direction_flux


def outline(solver: Solver, readiness: Sequence[PrepareResult]) -> list[str]:
    """The sizes of a job."""
    plan, settings, prints = (
        solver.plan,
        solver.settings,
        [answer.footprint for answer in readiness],
    )
    tightest = min(prints, key=lambda footprint: footprint.batch_slots * footprint.batch_channels)
    slots = max(
        np.diff(np.searchsorted(d.slot_times, plan.intervals)).max() for d in solver.datasets
    )
    batches, length = (
        -(-slots // tightest.batch_slots),
        interval_shape(settings, solver.datasets)[0],
    )
    kept = "kept in memory between epochs" if tightest.cached else "read again when needed"
    needed, budget = (
        sum(getattr(footprint, n) for footprint in prints) for n in ("needed_bytes", "budget_bytes")
    )
    return [
        f"Data: {len(solver.datasets)} MS(s) in {len(solver.groups)} centre(s), "
        f"{len(plan.stations)} "
        f"stations, {len(plan.directions)} direction(s), {solver.gains_text}",
        f"Intervals: {len(plan.intervals)}, of {length or slots} slot(s) "
        f"({np.median(np.diff(plan.intervals)):.4g} s)",
        *solver.describe_grid(),
        f"Mini-batches: up to {batches} an interval, of {tightest.batch_slots} slot(s) × "
        f"{tightest.batch_channels} channel(s), {kept}",
        f"Memory: {format_bytes(needed)} of a budget of {format_bytes(budget)}, "
        "beside the program itself",
    ]


def directions(solver: Solver, sky: Sky | None) -> list[str]:
    """A line for each direction, with its flux in the middle of the band."""
    middle = float(np.mean(solver.offer.range_hz))
    fluxes = direction_flux(sky, middle) if sky and sky.directions else np.empty(0)
    lines = [f"Directions (flux at {middle / 1e6:.1f} MHz):"]
    for k, direction in enumerate(solver.plan.directions):
        notes = [f"{fluxes[k]:.4g} Jy" if k < len(fluxes) else "model column"]
        notes += ["polarised"] * solver.plan.polarised[k] + ["not subtracted"] * (
            not direction.subtract
        )
        notes += [f"{direction.chunks} chunks"] * (direction.chunks > 1)
        notes += [] if direction.rho is None else [f"ρ = {direction.rho:.3g}"]
        lines.append(f"  {direction.name}: {', '.join(notes)}")
    return lines
