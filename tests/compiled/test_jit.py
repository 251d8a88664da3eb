"""Calling kernels."""

import os
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import pytest

from stochcal.compiled import loader
from stochcal.compiled.jit import device_function, inline
from stochcal.compiled.kernels import kernel
from stochcal.compiled.simd import borrowed, flat, from_halves, load, store, take, to_halves
from stochcal.util.thread_pool import Pool


class Weighted(NamedTuple):
    values: np.ndarray
    weight: float


@kernel
def weighted_sum(pair, offset, extra):
    result = 0.0
    for i in range(pair.values.shape[0]):
        for j in range(pair.values.shape[1]):
            result += pair.values[i, j] * (i + 2 * j)
    return result * pair.weight + offset + (0 if extra is None else extra)


@kernel
def negated(number):
    return -number


@device_function
def numbered(count):
    values = np.empty((count, 2))
    for index in range(2 * count):
        flat(values)[index] = index
    return values


@kernel
def last_of(count):
    return numbered(count)[count - 1, 1]


@kernel
def count_taken(counts, queue):
    while True:
        index = take(queue)
        if index < 0:
            return
        counts[index] += 1


@inline
def scaled(number, doubled):
    return 2 * number if doubled else number


@kernel
def thrice(number):
    return scaled(number, True) + scaled(number, doubled=False)


@pytest.mark.parametrize("seed", range(5))
def test_arguments_arrive_as_they_were_given(seed):
    rng = np.random.default_rng(seed)
    whole = rng.normal(size=(6, 7))
    frozen = np.broadcast_to(whole[0], (3, 7))
    for values in (whole, whole.T, whole[::-2, 1:], whole[:0], frozen, whole.astype(np.float32)):
        weight, offset, extra = rng.normal(), rng.integers(-9, 9), rng.choice([None, 0.5])
        i, j = np.indices(values.shape)
        expected = (values * (i + 2 * j)).sum() * weight + offset + (extra or 0)
        assert weighted_sum(Weighted(values, weight), offset, extra) == pytest.approx(expected)


def test_numbers_come_back_whole():
    assert negated(2**62 + 1) == -(2**62) - 1
    assert [negated(0.1), negated(np.inf), negated(np.float32(0.5))] == [-0.1, -np.inf, -0.5]
    assert np.isnan(negated(np.nan))


def test_misuse_is_refused():
    with pytest.raises(TypeError, match="cannot take list"):
        negated([1])
    with pytest.raises(TypeError, match="only inside kernels"):
        numbered(1)
    offset = 1
    with pytest.raises(TypeError, match="is a closure"):
        kernel(lambda number: number + offset)


def test_helpers_take_constants_and_keywords():
    assert thrice(5) == 15


def test_working_space_is_given_back_and_its_lack_is_an_error():
    def resident():
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    last_of(1)
    before = resident()
    assert {last_of(500_000) for _ in range(50)} == {999_999}  # 400 MB in all
    assert resident() - before < 50e6
    with pytest.raises(MemoryError):
        last_of(2**55)


def test_threads_take_each_number_of_a_queue_once():
    counts = np.zeros(1_000_000, np.int64)
    with Pool(4) as pool:
        pool.share(lambda queue: count_taken(counts, queue), 5, len(counts) - 5)
    assert counts.tolist() == [0] * 5 + [1] * (len(counts) - 10) + [0] * 5


@kernel
def halved(values):
    pair, rows = borrowed((Weighted(values, 1.0), values))
    for v in range(len(rows)):
        store(pair.values, (v,), from_halves(to_halves(load(rows, (v,)))))


def test_halves_are_rounded_to_the_nearest_and_borrowed_arrays_stay_as_they_were():
    rng = np.random.default_rng(0)
    given = np.float32(
        rng.standard_normal((500, 2, 8)) * 10.0 ** rng.integers(-20, 20, (500, 2, 8))
    )
    values = given.copy()
    references = sys.getrefcount(values)
    halved(values)
    errors = values / given - 1
    assert 2.0**-9 < np.abs(errors).max() <= 2.0**-8
    assert abs(errors.mean()) < 1e-4
    assert sys.getrefcount(values) == references


def test_threads_make_numbas_types_one_at_a_time(monkeypatch):
    """Two that made the same type at once got two, and the kernel then refused its arguments."""
    typeof, inside, most = numba.typeof, [], []

    def slowly(value):
        inside.append(value)
        time.sleep(0.05)
        most.append(len(inside))
        inside.pop()
        return typeof(value)

    monkeypatch.setattr(numba, "typeof", slowly)
    with Pool(2) as pool:
        pool.map(lambda _: loader.load(negated.function, (1j,)), range(2))
    assert most == [1, 1]
