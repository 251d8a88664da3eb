"""A short soak, with STOCHCAL_TEST_SEEDS seeds. The long one is benchmarks/soak.py."""

import os

import pytest

from support.soak import Plan, Soak


@pytest.mark.qualify
@pytest.mark.timeout(900)
@pytest.mark.parametrize("seed", range(int(os.environ.get("STOCHCAL_TEST_SEEDS", "1"))))
def test_every_job_equals_its_undisturbed_result(reference, tmp_path, seed):
    outcome = Soak(tmp_path, Plan(25, seed, calm_seconds=2, delay_seconds=0.02), print).run()
    assert not outcome.failures
    assert outcome.jobs >= 12
    assert outcome.faults.total() >= 3
