import numpy as np
import pytest

from stochcal.config import MethodSettings
from stochcal.jones import gains, student
from stochcal.jones.direct import DirectBand
from stochcal.jones.layout import BaselineLayout
from stochcal.jones.problem import Problem
from stochcal.util.thread_pool import Pool
from support.twins.kernel import normal, random_case


def kernel(case, jones, precision):
    batch, summands, _ = case.packed()
    slope = np.empty_like(jones)
    channels = case.data.shape[2]
    return student.cost_and_gradient(batch, summands, 0, channels, precision, jones, slope), slope


def distance(got, expected):
    return np.linalg.norm(got - expected) / np.linalg.norm(expected)


def somewhere(case, seed):
    return case.jones + 0.3 * normal(np.random.default_rng(seed), *case.jones.shape)


def reduced(case, jones, pool, row_blocks=(slice(None),), kind=gains.FULL):
    batch, summands, _ = case.packed()
    problem = Problem(1, BaselineLayout(case.stations), summands, kind, pool)
    edges, station_weight = np.array([0, case.data.shape[2]]), np.ones((1, case.stations))
    for part in row_blocks:
        piece = type(batch)(*(array[part] for array in batch))
        problem.accumulate(
            piece, edges, jones[None], np.full((1, 4), 0.5), station_weight, np.ones(1)
        )
    return problem


@pytest.fixture(scope="module")
def pool():
    with Pool(2) as threads:
        yield threads


@pytest.mark.parametrize("seed", range(20))
def test_cost_and_gradient_match_the_numpy_twin(seed):
    case = random_case(seed)
    jones = somewhere(case, seed)
    (cost, slope), (twin_cost, twin_slope) = (
        kernel(case, jones, 0.5),
        case.cost_and_gradient(jones, 0.5),
    )
    assert cost == pytest.approx(twin_cost, rel=1e-6)
    assert distance(slope, twin_slope) < 1e-5


@pytest.mark.parametrize("kind", gains.KINDS.values(), ids=gains.KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_gradient_matches_finite_differences(kind, seed):
    case, rng = random_case(seed, stations=5), np.random.default_rng(seed)
    batch, summands, _ = case.packed()
    jones = np.ascontiguousarray(gains.nearest(kind, somewhere(case, seed)))
    band = DirectBand(jones, summands, kind, MethodSettings())
    x = np.empty(jones.size // 4 * kind.size)
    gains.to_parameters(kind, jones, x)
    rest = (batch, 0, case.data.shape[2], normal(rng, *jones.shape), rng.uniform(1, 9, len(jones)))
    steps = 2e-3 * np.eye(len(x))
    differences = [band.objective(x + h, *rest)[0] - band.objective(x - h, *rest)[0] for h in steps]
    assert distance(band.objective(x, *rest)[1], np.array(differences) / 4e-3) < 1e-3


@pytest.mark.parametrize("amplitude", [1e4, 1e8])
def test_strong_interference_does_not_overflow(amplitude):
    case = random_case(1)
    case.data[:, ::2] *= amplitude
    (cost, slope), (twin_cost, twin_slope) = (
        kernel(case, case.jones, 1e-3),
        case.cost_and_gradient(case.jones, 1e-3),
    )
    assert cost == pytest.approx(twin_cost, rel=1e-5)
    assert distance(slope, twin_slope) < 1e-4


@pytest.mark.parametrize("row_blocks", [(slice(None),), (slice(1), slice(1, None))])
@pytest.mark.parametrize("seed", range(8))
def test_sums_keep_the_exact_gradient(seed, row_blocks, pool):
    case = random_case(seed)
    jones = somewhere(case, seed)
    slopes = reduced(case, jones, pool, row_blocks).gradient(jones[None])
    assert distance(slopes[0], case.cost_and_gradient(jones, 0.5)[1]) < 1e-4


@pytest.mark.parametrize("seed", range(4))
def test_reducing_and_solving_in_turn_ends_at_a_minimum_of_the_cost(seed, pool):
    case = random_case(seed, stations=9, noise=0.5)
    jones = somewhere(case, seed)[None]
    start = np.linalg.norm(case.cost_and_gradient(jones[0], 0.5)[1])
    for _ in range(25):
        jones = reduced(case, jones[0], pool).minimise(jones, 40, 7, 1e-9).jones
    cost, gradient = case.cost_and_gradient(jones[0], 0.5)
    assert np.linalg.norm(gradient) < 1e-3 * start
    assert cost < case.cost_and_gradient(case.jones, 0.5)[0]


@pytest.mark.parametrize("seed", range(4))
def test_curvature_is_the_diagonal_of_the_hessian(seed, pool):
    case = random_case(seed, stations=5)
    problem, jones = reduced(case, case.jones, pool), case.jones[None].copy()
    curvature = problem.minimise(jones, 0, 7, 0.0).curvature
    units = np.eye(jones.size, dtype=complex).reshape(-1, *jones.shape)
    diagonal = [np.vdot(unit, problem.hessian_times(jones, unit)).real for unit in units]
    np.testing.assert_allclose(curvature, np.reshape(diagonal, jones.shape).mean(4), rtol=1e-3)


def test_common_gain_undoes_a_factor(pool):
    case = random_case(2, stations=12, noise=1e-3)
    factor = reduced(case, case.jones, pool).common_gain(1.7 * case.jones[None])
    assert factor.item() == pytest.approx(1 / 1.7, rel=1e-3)


def test_noise_scale_ignores_outliers_and_finds_a_stray_station(pool):
    case = random_case(3, stations=30, polarised=(False,), noise=0.2)
    case.weights = (case.weights > 0) * 4.0
    case.data[np.random.default_rng(0).random(case.data.shape) < 0.01] = 1e6
    batch, summands, _ = case.packed()
    problem = Problem(1, BaselineLayout(30), summands, gains.FULL, pool)
    edges, jones = np.array([0, case.data.shape[2]]), case.jones[None].copy()
    np.testing.assert_allclose(
        problem.measure_noise(batch, edges, jones).variance, 4 * 0.2**2, rtol=0.3
    )
    jones[0, 0, 7] *= -1
    station_weight = problem.measure_noise(batch, edges, jones).station_weight[0]
    assert station_weight[7] < 0.05
    assert np.median(station_weight) == 1
