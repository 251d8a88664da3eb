"""The descent, the search, the whole fit and the marks, against data in memory."""

from dataclasses import replace

import numpy as np
import pytest

from stochcal.fitting.descent import descend
from stochcal.fitting.marks import marked
from stochcal.fitting.objective import Cost
from stochcal.fitting.search import partner_of, referred, search
from stochcal.terms.priors import Prior
from stochcal.terms.term import product

# Over least squares: 0.6 dB for the Student's t cost, and 3 σ of χ² with 200 degrees of freedom.
EFFICIENCY_DB = 0.6 + 10 * np.log10(1 + 3 * np.sqrt(2 / 200))


def descended(field, chain, steps=60):
    cost = Cost(np.full((len(field.freq_hz), 4), field.sigma**2 / 2), 1e4)  # least squares
    return descend(field, chain, cost, steps, 7, 1e-4)


def swept(field, chain, movable=True):
    cost, band = Cost.least_squares(field, chain, field.noise(chain)), tuple(field.freq_hz[[0, -1]])
    return search(field, chain, 0, cost, band, np.full(field.shape[3], movable), 1.0)


def as_parameters(values):
    return np.moveaxis(values, -1, -2)


def test_descent_reaches_the_noise_and_counts_its_parameters(field):
    beam = 1 + 0.05 * (field.draw(2) + 1j * field.draw(2))
    field.observe([("diagonal", beam), ("tec", 0.001 * field.drift())])
    outcome = descended(field, (field.term("diagonal", 8), field.term("tec")))
    assert field.excess_db(outcome.chain) < EFFICIENCY_DB
    assert outcome.freedom.sum() == sum(term.values.size for term in outcome.chain)
    assert descended(field, outcome.chain).decrease < 0.05


def test_descent_leaves_a_fixed_term_and_keeps_ties(field):
    tec, phase = 0.001 * field.drift(), field.draw()
    tec[..., :4, :] = tec[..., :1, :]
    field.observe([("scalar-phase", phase), ("tec", tec)])
    fixed = field.term("scalar-phase", 8, solved=False).with_values(as_parameters(phase))
    ties = np.eye(10)
    ties[:4, :4] = 1 / 4
    outcome = descended(field, (fixed, field.term("tec", prior=Prior(ties=ties))))
    assert outcome.chain[0] is fixed
    assert np.ptp(outcome.chain[1].values[..., :4], axis=-1).max() < 1e-12
    assert outcome.freedom.sum() == pytest.approx(tec.size * 7 / 10)
    assert field.excess_db(outcome.chain) < EFFICIENCY_DB


def test_a_prior_of_smoothness_takes_out_the_noise_of_steady_values(field):
    field.observe([("tec", 0.001 * field.draw())], noise=0.5)
    free, smooth = (descended(field, (field.term("tec", prior=Prior(on)),)) for on in (False, True))
    assert smooth.freedom.sum() < free.freedom.sum() / 2
    assert field.excess_db(smooth.chain) < field.excess_db(free.chain) - 2


def test_a_sweep_mends_only_the_station_that_is_turns_away(field):
    tec = 0.02 * field.drift()
    field.observe([("tec", tec)])
    right = field.term("tec").with_values(as_parameters(tec))
    wrong = right.with_values(right.values + 0.2 * (np.arange(20) == 13).reshape(2, 1, 10))
    assert swept(field, (right,))[1] == 0
    (found,), share = swept(field, (wrong,))
    error_rad = (found.values - right.values) * 8.448e9 / field.freq_hz[0]
    assert share == pytest.approx(1 / 20)
    assert np.abs(error_rad - error_rad[..., :1]).max() < 1
    (held,), _ = swept(field, (wrong,), movable=False)
    assert np.ptp(held.values - wrong.values, axis=-1).max() < 1e-12


def test_the_reference_frequency_does_not_change_the_gains(field):
    delay = field.term("delay", 8).with_values(as_parameters(1e-8 * field.draw()))
    chain = (delay, field.term("diagonal"))
    assert partner_of(chain, 0) == 1
    assert partner_of((delay, replace(chain[1], solved=False)), 0) is None
    assert partner_of((field.term("delay"), field.term("diagonal", 8)), 0) is None
    moved = referred(chain, 1.4e8)
    assert moved[0].reference_hz == 1.4e8
    np.testing.assert_allclose(field._product(moved), field._product(chain), atol=1e-9)
    back = [(term.kind, term.type.natural(term.values[0])) for term in referred(moved, 0.0)]
    jones = product(back, field.freq_hz, "linear")[..., 0, 0]
    np.testing.assert_allclose(jones.swapaxes(1, 2), field._product(chain)[0, :, :, 0], atol=1e-6)


@pytest.mark.parametrize("scale", [1, 30])
def test_wrapped_phases_are_fitted_from_nothing_in_any_unit(field, scale):
    beam = scale * (1 + 0.1 * (field.draw(2) + 1j * field.draw(2)))
    field.observe([("diagonal", beam), ("tec", 0.05 * field.drift())], noise=0.05 * scale**2)
    fit = field.fitter().fit((field.term("diagonal", 8), field.term("tec")))
    assert field.excess_db(fit.chain) < EFFICIENCY_DB
    assert not fit.stalled


def test_a_direction_that_is_not_in_the_data_is_marked(field):
    present = np.array([1, 0])[:, None, None]
    field.observe([("scalar", present * np.exp(0.3j * field.draw(time=True)))])
    fit = field.fitter().fit((field.term("scalar"),))
    (term,), counts = marked(field, fit, 96 * (1 - np.eye(10)), 2)
    assert np.isfinite(term.values[:, :, 0]).all()
    assert np.isnan(term.values[:, :, 1]).all()
    assert (counts["solutions"], counts["undetected"]) == (160, 80)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("between", ["amplitude", "rotation"])
def test_a_delay_for_each_receptor_trades_phase_only_where_that_is_exact(field, order, between):
    def gains(chain):
        factors = [(term.kind, term.type.natural(term.values[0])) for term in chain]
        return product(factors, field.freq_hz, "linear")

    terms = [field.term(kind, 8) for kind in ("diagonal-delay", between, "full")]
    chain = tuple(
        term.with_values(size * field.rng.standard_normal(term.values.shape))
        for term, size in zip(terms, (1e-8, 1, 1), strict=True)
    )[::order]
    moved = referred(chain, 1.4e8)
    assert any(term.reference_hz for term in moved) == (between == "amplitude")
    np.testing.assert_allclose(gains(referred(moved, 0.0)), gains(chain), atol=1e-5)
    unit = np.exp(-2j * np.pi * moved[::order][0].reference_hz * chain[::order][0].values[0])
    shift = ("diagonal", np.moveaxis(unit, -1, -3))
    factors = [shift, *((t.kind, t.type.natural(t.values[0])) for t in moved[::order])][::order]
    np.testing.assert_allclose(product(factors, field.freq_hz, "linear"), gains(chain), atol=1e-5)
