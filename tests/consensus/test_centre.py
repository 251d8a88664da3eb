import numpy as np
import pytest

from stochcal.consensus.basis import Basis, evaluate, normal_matrix, project
from stochcal.consensus.centre import Consensus, regularise_to_flat
from support.twins.kernel import normal

SPAN = (115e6, 185e6)


@pytest.mark.parametrize("seed", range(3))
def test_z_step_is_the_papers_equation_with_its_kronecker_products(seed):
    rng, alpha, stations = np.random.default_rng(seed), 0.7, 4
    matrix = Basis("bernstein", 3, SPAN).matrix(rng.uniform(*SPAN, 5))
    rho = rng.uniform(0.5, 2, (5, 1))
    jones, y = normal(rng, 2, 5, 1, stations, 2, 2)
    state = Consensus(np.zeros((1, 3, stations, 2, 2), complex), alpha * np.eye(3)[None])
    state.average, state.multiplier = normal(rng, 2, *state.z.shape)
    state.update(
        project(matrix, y + rho[..., None, None, None] * jones), normal_matrix(matrix, rho)
    )
    left, right = (
        alpha * np.eye(6 * stations),
        (alpha * state.average - state.multiplier).reshape(-1, 2),
    )
    for band in range(5):
        b = np.kron(matrix[band : band + 1], np.eye(2 * stations))
        left += rho[band] * b.T @ b
        right += b.T @ (y[band] + rho[band] * jones[band]).reshape(-1, 2)
    np.testing.assert_allclose(state.z.reshape(-1, 2), np.linalg.pinv(left) @ right, atol=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_subband_is_made_flat_where_it_says_nothing(seed):
    rng, basis = np.random.default_rng(seed), Basis("bernstein", 3, SPAN)
    matrix = basis.matrix(rng.uniform(*SPAN) + np.linspace(-1e5, 1e5, 8))
    z = normal(rng, 1, 3, 5, 2, 2)
    flat = regularise_to_flat(z, normal_matrix(matrix, np.ones((8, 1))), np.ones(3))
    own = evaluate(matrix, z).mean(0)
    everywhere = evaluate(basis.matrix(np.linspace(*SPAN, 5)), flat)
    np.testing.assert_allclose(everywhere, [own] * 5, atol=0.01)
