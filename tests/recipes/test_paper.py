"""Small versions of the paper's experiments."""

import convergence
import numpy as np
import optimisers
import pytest
import subtraction

from stochcal.jones.student import cost_and_gradient
from stochcal.simulate import Scenario, Truth, simulate

pytestmark = pytest.mark.qualify


def test_the_compared_cost_is_the_papers(seed):
    truth = Truth(Scenario(preset="micro", seed=seed, channels=1, field_deg=0, noise=0.5))
    data = np.array([values for _, values in truth.observe()])
    jones = np.random.default_rng(seed).normal(size=(1, 7, 2, 2, 2)) @ [1, 1j]
    model = jones[0, truth.antenna1] @ jones[0, truth.antenna2].conj().swapaxes(1, 2)
    expected = np.log1p((data - model.reshape(-1, 1, 4)).view(float) ** 2 / 2).sum()
    batch = optimisers.pack(truth, data)
    cost = cost_and_gradient(batch, optimisers.SUMMANDS, 0, 1, 0.5, jones, np.empty_like(jones))
    assert cost == pytest.approx(expected, rel=1e-5)


def test_lbfgs_reads_far_fewer_mini_batches_than_adam(tmp_path, seed):
    runs = optimisers.compare(seed, noise=0.1, reads=100)
    for slots in optimisers.BATCH_SLOTS:
        lbfgs, adam = (runs[name, slots].converged()[0] for name in ("LBFGS", "Adam"))
        assert 4 * lbfgs < adam < np.inf
    optimisers.plot(runs, tmp_path / "plot.png")


def test_a_large_alpha_hurts_and_the_default_scores_best(tmp_path, seed):
    runs = convergence.compare(simulate(Scenario(seed=seed, slots=10), tmp_path), rounds=4)
    small, single, large, default = runs.values()
    assert large.residuals["primal"][-1] > 2 * single.residuals["primal"][-1]
    assert default.score_db < min(small.score_db, single.score_db, large.score_db)
    assert single.score_db < -20
    convergence.plot(runs, tmp_path / "plot.png")


def test_the_source_goes_and_the_rest_stays(tmp_path, seed, monkeypatch):
    monkeypatch.setattr(subtraction, "SAMPLE_SLOTS", 8)  # as in a long observation
    scenario = Scenario(seed=seed, stations=32, subbands=3, gain_mean=1, slots=10)
    observation = simulate(scenario, tmp_path)
    columns = subtraction.measure(observation, pixels=32)
    for after in (columns["PAPER"], columns["DEFAULT"]):
        assert abs(after.source_jy) < 0.03 * columns["DATA"].source_jy
        assert after.kept["Weak sources"] > 0.75
        assert after.kept["Narrow interference"] == pytest.approx(1, abs=0.01)
        assert after.kept["Broad interference"] == pytest.approx(1, abs=0.1)
    subtraction.plot(observation, columns, tmp_path / "plot.png")
