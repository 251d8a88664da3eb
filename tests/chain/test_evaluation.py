"""The cost of a chain and its derivatives, against plain NumPy and finite differences."""

from dataclasses import replace

import numpy as np
import pytest

from stochcal.chain.cost import Block
from stochcal.chain.diagonals import DiagonalChain, window_chain
from stochcal.chain.evaluation import GeneralChain, WindowTerm
from stochcal.chain.phasors import phasors
from stochcal.terms.term import Term
from stochcal.terms.types import TYPES
from support.chains import jones_of
from support.twins.kernel import random_case

UNITS = {"delay": 1e-9, "diagonal-delay": 1e-9, "tec": 0.02, "faraday": 0.2}
CHAINS = [
    *[(kind,) for kind in TYPES],
    ("scalar", "tec"),
    ("diagonal", "delay", "amplitude"),
    ("tec", "diagonal", "scalar", "diagonal-phase"),
    ("diagonal-phase", "faraday", "full", "rotation", "tec"),
]


class Setting:
    """The first slot of a random case, under random terms of which every other is common."""

    def __init__(self, kinds, polarised, feeds="linear", seed=0, stations=5):
        self.case, rng = (
            random_case(seed, stations=stations, polarised=polarised),
            np.random.default_rng(seed),
        )
        batch, terms, _ = self.case.packed()
        self.block = Block(batch.data[0], batch.weights[0], batch.model[0], terms)
        channels = batch.data.shape[2]
        self.freq_hz, self.feeds = np.linspace(120e6, 160e6, channels), feeds
        self.precision = np.full((channels, 4), 0.5, np.float32)
        self.factors = []
        for index, kind in enumerate(kinds):
            cells, start = np.arange(channels) // 2, np.array(TYPES[kind].identity)[:, None]
            shape = (1, cells[-1] + 1, 1 if index % 2 else len(polarised), len(start), stations)
            values = start + 0.3 * UNITS.get(kind, 1) * rng.standard_normal(shape)
            where = np.array([[-1.0, 1.0]]), np.zeros((shape[1], 2)), bool(index % 2), cells
            self.factors.append(Term(kind, *where, values=values))

    def terms(self, factors=None):
        return [WindowTerm(t, self.freq_hz, self.feeds, t.solved) for t in factors or self.factors]

    def chain(self, factors=None):
        return window_chain(self.terms(factors), self.block.summands)

    def derivatives(self, factors=None, curved=False):
        return self.chain(factors).derivatives(0.0, self.block, self.precision, curved)

    def twin_cost(self, factors=None):
        jones = np.eye(2, dtype=complex)
        for term in factors or self.factors:
            natural = TYPES[term.kind].natural(term.values[0, term.channel_cells]).swapaxes(1, 2)
            jones = jones @ jones_of(term.kind, natural, self.freq_hz, self.feeds)
        jones = np.broadcast_to(jones, (len(jones), *self.case.jones.shape))
        case, parts = (
            self.case,
            ((slice(1), slice(None), slice(c, c + 1)) for c in range(len(jones))),
        )
        cases = (
            replace(
                case, coherency=case.coherency[:, *at], data=case.data[at], weights=case.weights[at]
            )
            for at in parts
        )
        return sum(
            case.cost_and_gradient(own, 0.5)[0] for case, own in zip(cases, jones, strict=True)
        )

    def fit_perfectly(self):
        """Make the data the model, with one weight for all correlations."""
        self.block.data[...] -= GeneralChain(self.terms()).residuals(0.0, self.block)
        self.block.weights[...] = self.block.weights.max(2, keepdims=True)

    def moved(self, index, step):
        term = self.factors[index]
        return [
            *self.factors[:index],
            replace(term, values=term.values + step),
            *self.factors[index + 1 :],
        ]


@pytest.mark.parametrize("feeds", ["linear", "circular"])
@pytest.mark.parametrize("polarised", [(False, False), (True, False)])
@pytest.mark.parametrize("kinds", CHAINS, ids="+".join)
def test_the_gradient_is_that_of_the_numpy_twin(kinds, polarised, feeds):
    setting, rng = Setting(kinds, polarised, feeds), np.random.default_rng(1)
    cost, gradients = setting.derivatives()
    for index, factor in enumerate(setting.factors):
        step = 1e-5 * UNITS.get(factor.kind, 1) * rng.standard_normal(factor.values.shape)
        ahead, behind = (
            setting.twin_cost(setting.moved(index, change)) for change in (step, -step)
        )
        assert (gradients[index] * step).sum() == pytest.approx((ahead - behind) / 2, rel=2e-3)
    # The fast kernels leave out the cross-hands, whose cost no such gain changes.
    other = setting.moved(0, 1e4 * step if len(kinds) == 1 else 0.1 * UNITS.get(kinds[0], 1))
    change = setting.derivatives(other)[0] - cost
    assert change == pytest.approx(setting.twin_cost(other) - setting.twin_cost(), abs=2e-3)


@pytest.mark.parametrize(
    "kinds", [("tec",), ("diagonal", "delay"), ("scalar", "faraday")], ids="+".join
)
def test_the_curvature_is_that_of_least_squares_near_a_perfect_fit(kinds):
    setting = Setting(kinds, (False,))
    setting.fit_perfectly()
    cost, found = setting.derivatives(curved=True)
    for index, factor in enumerate(setting.factors):
        step = np.zeros_like(factor.values)
        step[0, 0, 0, 0, 2] = size = 0.01 * UNITS.get(factor.kind, 1)
        rise = setting.derivatives(setting.moved(index, step))[0] - cost
        assert found[len(kinds) + index][0, 0, 0, 2] == pytest.approx(2 * rise / size**2, rel=0.02)


@pytest.mark.parametrize("seed", range(24))
def test_a_diagonal_chain_gives_what_the_general_one_does(seed):
    rng = np.random.default_rng(seed)
    feeds, polarised = ["linear", "circular"][seed % 2], (seed % 3 == 0, False)
    kinds = sorted(set(TYPES) - {"full"} - ({"rotation", "faraday"} if seed % 2 == 0 else set()))
    kinds = [*rng.choice(kinds, rng.integers(4)), "tec"]
    setting = Setting(kinds, polarised, feeds, seed, stations=int(rng.integers(3, 20)))
    factors = []
    for factor in setting.factors:  # The slot is in the second time cell, and a fixed gain is bad.
        values = np.concatenate([factor.values + 1, factor.values])
        cells, wanted = factor.channel_cells[:: rng.choice([1, -1])], rng.random() < 0.7
        if not wanted:
            values[1, 0, 0, :, rng.integers(3)] = np.nan
        where = np.array([[-2.0, -1.0], [-1.0, 1.0]]), factor.freq_edges, factor.common, cells
        factors.append(Term(factor.kind, *where, values=values, solved=wanted, reference_hz=1e8))
    chains = setting.chain(factors), GeneralChain(setting.terms(factors))
    assert isinstance(chains[0], DiagonalChain)
    given = (0.0, setting.block, setting.precision)
    fast, general = (
        [
            *chain.derivatives(*given, True)[1],
            np.nan_to_num(chain.correlation(*given, len(kinds) - 1)),
        ]
        for chain in chains
    )
    for found, expected in zip(fast, general, strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-5 * np.abs(expected).max())


@pytest.mark.parametrize("size", [1, 8, 13])
@pytest.mark.parametrize("rows", [1, 5])
def test_phasors_keep_their_precision_over_many_turns(rows, size):
    x = np.random.default_rng(size).normal(0, 1e3, (rows, 1, 1, size))
    x[0, 0, 0, 0], slope = np.nan, np.linspace(1, 1e3, 5)
    expected = np.exp(1j * x * slope[:, None, None, None])
    np.testing.assert_allclose(phasors(x, slope), expected, atol=2e-6)


@pytest.mark.parametrize("kind", ["scalar-phase", "rotation"])
def test_the_correlation_points_at_the_angle_that_made_the_data(kind):
    setting = Setting(("scalar", kind), (False,))
    setting.fit_perfectly()
    step = np.zeros_like(setting.factors[1].values)
    step[..., 3] = 2.5
    chain, precision = setting.chain(setting.moved(1, step)), setting.precision * np.float32(1e-6)
    truth = setting.factors[1].values[0, setting.factors[1].channel_cells, 0, 0, 3]
    error = np.angle(
        chain.correlation(0.0, setting.block, precision, 1)[:, 0, 0, 3] * np.exp(-1j * truth)
    )
    assert np.abs(error).max() < 0.01
