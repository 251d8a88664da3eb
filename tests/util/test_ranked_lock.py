from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from stochcal.util.ranked_lock import RankedLock
from support.services import eventually


@pytest.mark.parametrize("seed", range(3))
def test_waiters_are_served_by_rank_also_after_one_has_failed(seed):
    lock, served = RankedLock(), []
    ranks = np.random.default_rng(seed).integers(5, size=8).tolist()

    def work(rank):
        with lock.hold(rank):
            served.append(rank)
            raise KeyError(rank)

    with ThreadPoolExecutor(len(ranks)) as pool, lock.hold(9):
        for rank in ranks:
            pool.submit(work, rank)
        eventually(lambda: len(lock.waiting) == len(ranks))
        assert not served
    assert served == sorted(ranks)
