"""Compiling the solver ahead of its use."""

import stochcal
from stochcal.jones import normal_equations, precompile, solve
from stochcal.simulate import Scenario, simulate


def test_a_run_needs_just_the_variants_that_are_compiled_ahead(tmp_path, monkeypatch):
    observation = simulate(Scenario(preset="micro"), tmp_path)
    ahead = (
        solve.solve_bands,
        normal_equations.gradients,
        normal_equations.hessian_products,
        normal_equations.score_power,
    )
    for marked in ahead:
        monkeypatch.setattr(marked, "_variants", {})
    precompile.compile_solver()
    precompile.compile_scatter()
    assert all(marked._variants for marked in ahead)
    stochcal.calibrate(observation.ms, sky=observation.sky)
    assert [len(set(marked._variants.values())) for marked in ahead] == [1] * len(ahead)
