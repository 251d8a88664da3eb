"""Compiling the solver's kernels in a second process, while the first compiles those for the data.

numba compiles on one core, and holds the GIL.
"""

import atexit
import gc
import subprocess
import sys
import threading
from contextlib import suppress
from functools import cache

import numpy as np

from stochcal.jones import gains, solve
from stochcal.jones.layout import IDENTITY, BaselineLayout, summand_table
from stochcal.jones.problem import Problem
from stochcal.util.thread_pool import Pool

_LEAST_BUDGET = 10**9  # bytes; a compiler takes about a third of this
_STARTING = threading.Lock()
_NO_GAINS = np.zeros((1, 1, 3, 2, 2), complex)


def compile_ahead(threads: int, budget_bytes: int) -> None:
    """Start the second process, if the kernels are missing and there is room for it.

    Nothing depends on it: a kernel that it fails to deliver is compiled when it is needed.
    """
    from stochcal.compiled.loader import is_cached

    room = threads > 1 and budget_bytes >= _LEAST_BUDGET
    if room and sys.executable and not is_cached(solve.solve_bands):
        with _STARTING:  # Several centres in one process may ask at once.
            _start()
        compile_scatter()


@cache
def _start() -> None:
    with suppress(OSError):
        silent = subprocess.DEVNULL
        command = [sys.executable, "-P", "-m", __name__]
        process = subprocess.Popen(command, stdin=silent, stdout=silent, stderr=silent)
        threading.Thread(target=process.wait, daemon=True).start()  # so that no zombie stays
        atexit.register(process.kill)


def _empty_problem() -> Problem:
    """A problem without data, which calls the kernels just as any other does."""
    summands = summand_table(np.zeros(1, int), np.full(1, IDENTITY))
    return Problem(1, BaselineLayout(_NO_GAINS.shape[2]), summands, gains.FULL, Pool(1))


def compile_solver() -> None:
    """The second process's part."""
    _empty_problem().minimise(_NO_GAINS, 1, 1, 0.0)
    _empty_problem().cost(_NO_GAINS)
    _empty_problem().hessian_times(_NO_GAINS, _NO_GAINS)


def compile_scatter() -> None:
    """What the first would otherwise compile last, after waiting for the second."""
    _empty_problem().scatter(_NO_GAINS, np.ones((1, 1)), np.ones(1))


if __name__ == "__main__":
    gc.set_threshold(100_000)
    compile_solver()
