from dataclasses import astuple

import numpy as np
import pytest

from stochcal.roles.agent.adaptive import AdaptiveScheme
from support.twins.kernel import normal
from support.twins.least_squares import Calibrator


@pytest.mark.parametrize(("seed", "gains"), [(0, "full"), (1, "diagonal"), (2, "scalar-phase")])
def test_assessing_changes_nothing(monkeypatch, seed, gains):
    case = Calibrator(seed, bands=5, slots=2, directions=2, gains=gains, noise=0.05, jumped=1)
    case.solve()
    undisturbed, rng, excesses = case.result, np.random.default_rng(seed), []

    def after_assessing(method):
        def call(scheme, message):
            first = astuple(scheme.assess(message.z))
            excesses.append(scheme.assess(normal(rng, *message.z.shape)).excess)
            np.testing.assert_array_equal(astuple(scheme.assess(message.z)), first)
            return method(scheme, message)

        return call

    for name in ("step", "conclude"):
        monkeypatch.setattr(AdaptiveScheme, name, after_assessing(getattr(AdaptiveScheme, name)))
    case.solve()
    assert np.min(excesses) > 0
    np.testing.assert_array_equal(case.result.solutions.jones, undisturbed.solutions.jones)
    np.testing.assert_equal(dict(case.result.solutions.trace), dict(undisturbed.solutions.trace))
    assert case.result.counts == undisturbed.counts
