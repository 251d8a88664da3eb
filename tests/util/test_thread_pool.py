"""The pool of threads, and the memory that it gets ready."""

import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from stochcal.util.thread_pool import Pool
from stochcal.visibilities import arena


class Crowd:
    """A task that notes how many of its kind run at once."""

    def __init__(self, fails_at=None, error=ValueError):
        self.lock, self.now, self.most, self.done = threading.Lock(), 0, 0, []
        self.fails_at, self.error = fails_at, error

    def __call__(self, item):
        with self.lock:
            self.now += 1
            self.most = max(self.most, self.now)
        time.sleep(0.002)
        with self.lock:
            self.now -= 1
            self.done.append(item)
        if item == self.fails_at:
            raise self.error(item)
        return 2 * item


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_many_callers_never_exceed_the_threads(threads):
    task = Crowd()
    with Pool(threads) as pool, ThreadPoolExecutor(5) as callers:
        task_group = pool.submit_background(task, range(20))
        results = list(callers.map(lambda _: pool.map(task, range(20)), range(5)))
        assert [*results, task_group.finish()] == [list(range(0, 40, 2))] * 6
    assert task.most <= threads and len(task.done) == 120


@pytest.mark.parametrize("threads", [1, 3])
def test_results_are_folded_in_order_however_long_each_takes(threads):
    def task(item):
        time.sleep(0.002 * (item % 4 == 0))
        return 2 * item

    added = []
    with Pool(threads) as pool:
        pool.fold(task, range(30), lambda *pair: added.append(pair))
    assert added == [(item, 2 * item) for item in range(30)]


@pytest.mark.parametrize("count", [0, 1, 2, 11])
def test_the_shared_queues_hold_each_number_once(count):
    taken, lock = [], threading.Lock()

    def drain(queue):
        with lock:
            taken.extend(range(*queue))
            queue[0] = queue[1]

    with Pool(3) as pool:
        pool.share(drain, 5, 5 + count)
    assert sorted(taken) == list(range(5, 5 + count))


def test_all_the_threads_work_at_once():
    meeting = threading.Barrier(3, timeout=60)
    with Pool(3) as pool:
        assert sorted(pool.map(lambda _: meeting.wait(), range(3))) == [0, 1, 2]


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_a_failure_stops_the_rest_and_leaves_nothing_running(error):
    task = Crowd(4, error)
    with Pool(3) as pool:
        with pytest.raises(error, match="4"):
            pool.map(task, range(10_000))
        assert task.now == 0 and len(task.done) < 10_000
        assert pool.map(task, [1]) == [2]


def test_a_backlog_runs_unasked_and_keeps_its_error():
    reached = threading.Event()

    def fail(item):
        reached.set()
        raise ValueError(item)

    with Pool(2) as pool:
        task_group = pool.submit_background(fail, range(3))
        assert reached.wait(60)
        with pytest.raises(ValueError, match="0"):
            task_group.finish()


def wait_for_a_helper(pool, filler):
    """Have this thread wait for a task on the pool's other one, with `filler` to do meanwhile."""
    meeting, filled, task_groups = threading.Barrier(2, timeout=60), threading.Event(), []

    def fill(_):
        filled.set()
        return filler()

    def task(_):
        meeting.wait()
        if threading.current_thread() is threading.main_thread():
            task_groups.append(pool.submit_background(fill, [0]))
        else:
            assert filled.wait(60)

    pool.map(task, range(2))
    return task_groups[0]


def test_a_waiting_caller_fills_the_gap():
    with Pool(2) as pool:
        task_group = wait_for_a_helper(pool, threading.get_ident)
        assert task_group.finish() == [threading.get_ident()]


def test_a_caller_that_fills_a_gap_gets_ctrl_c_but_not_the_tasks_error():
    with Pool(2) as pool:
        task_group = wait_for_a_helper(pool, lambda: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            task_group.finish()
        with pytest.raises(KeyboardInterrupt):
            wait_for_a_helper(pool, lambda: Crowd(0, KeyboardInterrupt)(0))


def test_helpers_return_for_each_new_backlog_and_the_pool_keeps_none():
    with Pool(3) as pool:
        for _ in range(200):
            reached = threading.Event()
            task_group = pool.submit_background(threading.Event.set, [reached])
            assert reached.wait(60)
            task_group.drop()
    left = weakref.ref(task_group)
    del task_group
    assert left() is None


def test_one_thread_leaves_a_backlog_alone():
    task = Crowd()
    with Pool(1) as pool:
        task_group = pool.submit_background(task, range(5))
        pool.map(task, [7, 8])
        task_group.drop()
    assert task.done == [7, 8]


def test_a_dropped_backlog_does_nothing_more():
    task = Crowd()
    with Pool(3) as pool:
        task_group = pool.submit_background(task, range(10_000))
        time.sleep(0.01)
        task_group.drop()
        done = len(task.done)
        assert task.now == 0
    assert len(task.done) == done < 10_000


@pytest.mark.parametrize("seed", range(10))
def test_a_stock_never_writes_to_what_it_has_handed_out(seed, monkeypatch):
    monkeypatch.setattr(arena, "_PIECE", 1 << 16)
    monkeypatch.setattr(arena, "_PAGE", 1)
    rng, supply, parts = np.random.default_rng(seed), arena.Arena(1 << 22), []
    with Pool(3) as pool:
        task_group = pool.submit_background(lambda _: supply.prefault_chunk(), range(64))
        for size in rng.integers(1, 1 << 18, 40):  # more than there is
            parts.append(supply.take(int(size)))
            assert len(parts[-1]) == size and parts[-1].ctypes.data % 64 == 0
            parts[-1] += len(parts)
        task_group.finish()
    assert all((part == number).all() for number, part in enumerate(parts, 1))
