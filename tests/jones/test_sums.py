"""Both forms of the normal equations, and the kernels for parallel hands, against one another."""

from unittest import mock

import numpy as np
import pytest

from stochcal.jones import gains, sums
from stochcal.jones import problem as problem_module
from stochcal.jones.layout import BaselineLayout, Batch
from stochcal.jones.problem import Problem
from stochcal.util.thread_pool import Pool
from support.twins.kernel import normal, random_case

SEEDS = range(4)
HALF_PRECISION = 2.0**-8
KINDS = pytest.mark.parametrize("kind", gains.KINDS.values(), ids=gains.KINDS)


def crowded(seed, kind, polarised=False):
    """So many directions that the factor is the smaller form, and gains of one kind."""
    case = random_case(seed, polarised=(polarised, False) * 13)
    case.coherency, case.data = case.coherency[:, :3, :, :3], case.data[:3, :, :3]
    case.weights = case.weights[:3, :, :3]
    moved = case.jones + 0.3 * normal(np.random.default_rng(seed), *case.jones.shape)
    return case, np.ascontiguousarray(gains.nearest(kind, moved))[None]


def reduced(case, jones, kind, factored, problem=None):
    """One slot at a time, so that groups of samples are filled in parts."""
    batch, summands, _ = case.packed()
    slots, _, channels = case.data.shape[:3]
    samples = slots * channels if factored else None
    problem = problem or Problem(1, BaselineLayout(case.stations), summands, kind, Pool(1), samples)
    assert bool(problem.sums.factor.size) == factored
    problem.clear()
    for slot in range(slots):
        problem.accumulate(
            Batch(*(array[slot : slot + 1] for array in batch)),
            *(np.array([0, channels]), jones, np.full((1, 4), 0.5)),
            *(np.ones((1, case.stations)), np.ones(1)),
        )
    return problem


def along(kind, jones, slope):
    """The gradient with respect to the parameters of a kind."""
    gradient = np.empty(jones.size // 4 * kind.size)
    gains.to_gradient(kind, jones.reshape(slope.shape), np.ascontiguousarray(slope), gradient)
    return gradient


def distance(got, expected):
    return np.linalg.norm(got - expected) / np.linalg.norm(expected)


@KINDS
@pytest.mark.parametrize("polarised", [False, True])
@pytest.mark.parametrize("factored", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_the_gradient_is_that_of_the_numpy_twin(seed, factored, polarised, kind):
    case, jones = crowded(seed, kind, polarised)
    ours = reduced(case, jones, kind, factored).gradient(jones)[0]
    twin = case.cost_and_gradient(jones[0], 0.5)[1]
    assert distance(along(kind, jones, ours), along(kind, jones, twin)) < 1e-4


@KINDS
@pytest.mark.parametrize("polarised", [False, True])
@pytest.mark.parametrize("factored", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_elsewhere_all_agree_with_the_triangle_of_full_gains(seed, factored, polarised, kind):
    case, jones = crowded(seed, kind, polarised)
    elsewhere = np.ascontiguousarray(gains.nearest(kind, case.jones[None]))
    ours, full = reduced(case, jones, kind, factored), reduced(case, jones, gains.FULL, False)
    allowed = HALF_PRECISION if factored else 1e-5
    assert ours.cost(elsewhere) == pytest.approx(full.cost(elsewhere), rel=allowed)
    slopes = (along(kind, elsewhere, part.gradient(elsewhere)[0]) for part in (ours, full))
    assert distance(*slopes) < allowed
    assert ours.common_gain(elsewhere) == pytest.approx(full.common_gain(elsewhere), rel=allowed)


@pytest.mark.parametrize("name", ["diagonal", "scalar"])
@pytest.mark.parametrize("factored", [False, True])
def test_the_curvature_is_the_diagonal_of_the_hessian(factored, name):
    kind = gains.KINDS[name]
    case, jones = crowded(0, kind)
    problem = reduced(case, jones, kind, factored)
    curvature = problem.minimise(jones, 0, 7, 0.0).curvature
    for direction, station, receptor in ((0, 0, 0), (7, 2, 1), (25, 1, 1)):
        unit = np.zeros_like(jones)
        unit[0, direction, station, receptor, receptor] = 1
        unit = gains.nearest(kind, unit)
        expected = np.vdot(unit, problem.hessian_times(jones, unit)) / np.vdot(unit, unit)
        assert curvature[0, direction, station, receptor] == pytest.approx(expected.real, rel=1e-3)


@KINDS
def test_going_on_from_the_last_result_is_as_if_from_nothing_even_after_new_data(kind):
    case, first = crowded(2, kind)
    problem, rho = reduced(case, first, kind, True), np.full(first.shape[:2], 3.0)
    jones = problem.minimise(first, 2, 7, 0.0, rho, 0 * first).jones
    for factor in (1, 3):
        if factor > 1:
            case.weights = factor * case.weights
            reduced(case, first, kind, True, problem)
        again = problem.minimise(jones, 2, 7, 0.0, 2 * rho, first)
        fresh = reduced(case, first, kind, True).minimise(jones, 2, 7, 0.0, 2 * rho, first)
        assert distance(again.jones, fresh.jones) < 1e-4 * distance(jones, fresh.jones)
        assert again.cost == pytest.approx(fresh.cost, rel=1e-6)
        jones = again.jones


@pytest.mark.parametrize("name", ["scalar-phase", "diagonal-phase"])
def test_the_curvature_of_phases_is_kept_only_while_the_sums_stay(name):
    kind = gains.KINDS[name]
    case, jones = crowded(0, kind)
    elsewhere, problem = gains.nearest(kind, case.jones[None]), reduced(case, jones, kind, True)
    problem.minimise(jones, 3, 7, 0.0)
    for _ in range(2):
        kept = problem.minimise(elsewhere, 3, 7, 0.0)
        fresh = reduced(case, jones, kind, True).minimise(elsewhere, 3, 7, 0.0)
        np.testing.assert_allclose(kept.curvature, fresh.curvature, rtol=1e-5)
        assert distance(kept.jones, fresh.jones) < 1e-4
        case.weights = 3 * case.weights
        reduced(case, jones, kind, True, problem)


@pytest.mark.parametrize("name", ["diagonal", "scalar"])
@pytest.mark.parametrize("factored", [False, True])
def test_the_scatter_of_parallel_hands_is_that_of_the_kernel_for_all_four(factored, name):
    kind = gains.KINDS[name]
    case, jones = crowded(1, kind)
    found, hands_of = [], problem_module.hands_of
    for choose in (hands_of, lambda *_: 0):
        with mock.patch.object(problem_module, "hands_of", choose):
            problem = reduced(case, jones, kind, factored)
        found.append(problem.scatter(jones, np.ones((1, 1)), np.ones(1)))
    assert found[1][0].min() > 0
    np.testing.assert_allclose(*found, rtol=1e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_what_a_cleared_factor_held_does_not_show(seed):
    kind = gains.KINDS["diagonal"]
    case, jones = crowded(seed, kind)
    fresh, used = (reduced(case, jones, kind, True) for _ in range(2))
    used.sums.factor[:, used.layout.stride :] = np.nan
    reduced(case, jones, kind, True, used)
    np.testing.assert_array_equal(used.gradient(2 * jones), fresh.gradient(2 * jones))
    triangle = reduced(case, jones, kind, False)
    assert used.amplitude() == pytest.approx(triangle.amplitude(), rel=HALF_PRECISION)


def test_more_samples_than_were_announced_are_refused():
    case, jones = crowded(0, gains.FULL)
    problem = Problem(1, BaselineLayout(case.stations), case.packed()[1], gains.FULL, Pool(1), 1)
    with pytest.raises(ValueError, match="more than the 4 samples"):
        reduced(case, jones, gains.FULL, True, problem)


@pytest.mark.parametrize("samples", [None, 1, 8, 40])
@pytest.mark.parametrize("summands", [1, 10, 100])
def test_the_size_is_as_budgeted_and_linear_in_many_summands(summands, samples):
    layout = BaselineLayout(9)
    made = sums.new_sums(3, layout, summands, samples, 2)
    size = sums.band_bytes(layout, summands, samples, 2)
    assert sum(array.nbytes for array in made) - made.filled.nbytes == 3 * size
    if summands == 100 and samples:
        assert sums.band_bytes(layout, 400, samples, 2) <= 4 * size
