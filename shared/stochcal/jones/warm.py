"""Compiling the solver's kernels in a second process, while the first compiles those for the data.

numba compiles on one core, and holds the GIL.
"""

import atexit
import gc
import subprocess
import sys
from contextlib import suppress
from functools import cache

import numpy as np

from stochcal.compiled.jit import is_stored
from stochcal.jones import gains, solve
from stochcal.jones.layout import IDENTITY, Layout, term_table
from stochcal.jones.problem import Problem
from stochcal.pool import Pool

_LEAST_BUDGET = 10**9  # bytes; a compiler takes about a third of this


def compile_ahead(threads: int, budget_bytes: int) -> None:
    """Start the second process, if the kernels are missing and there is room for it.

    Nothing depends on it: a kernel that it fails to deliver is compiled when it is needed.
    """
    if threads > 1 and budget_bytes >= _LEAST_BUDGET and not is_stored(solve.solve_bands):
        _start()


@cache
def _start() -> None:
    with suppress(OSError):
        silent = subprocess.DEVNULL
        command = [sys.executable, "-P", "-m", __name__]
        process = subprocess.Popen(command, stdin=silent, stdout=silent, stderr=silent)
        atexit.register(process.wait)
        atexit.register(process.kill)


def _solve_nothing() -> None:
    """Call the kernels as a solve does, the slowest to compile first."""
    terms, jones = (
        term_table(np.zeros(1, int), np.full(1, IDENTITY)),
        np.zeros((1, 1, 3, 2, 2), complex),
    )
    with Pool(1) as pool:
        problem = Problem(1, Layout(3), terms, gains.FULL, pool)
        problem.solve(jones, jones, np.zeros((1, 1)), 1, 1, 0.0)
        problem.cost(jones)


if __name__ == "__main__":
    gc.set_threshold(100_000)
    _solve_nothing()
