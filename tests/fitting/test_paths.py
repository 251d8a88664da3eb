from itertools import product

import numpy as np
import pytest

from stochcal.fitting.paths import best_paths


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("step_cost", [0, 0.4, 5])
def test_no_other_path_is_better(seed, step_cost):
    scores = np.random.default_rng(seed).standard_normal((4, 2, 5)).astype(np.float32)

    def worth(path, series):
        return scores[range(4), series, path].sum() - step_cost * np.abs(np.diff(path)).sum()

    for series, found in enumerate(best_paths(scores, step_cost).T):
        best = max(worth(list(path), series) for path in product(range(5), repeat=4))
        assert worth(found, series) == pytest.approx(best, abs=1e-5)
