"""What spare threads read early must give the very result of one thread, which reads nothing so."""

from collections import Counter
from contextlib import suppress

import numpy as np
import pytest
from casacore import tables

import stochcal
from stochcal.errors import MeasurementSetError
from stochcal.visibilities import packing
from stochcal.visibilities.buffers import BufferPool
from support.pipeline import column


def calibrate(observation, **options):
    options = {"sky": observation.sky, "interval_slots": 3, "batch_slots": 2} | options
    summary = stochcal.calibrate(observation.ms, **options)
    outputs = [column(path, "RESIDUAL_DATA") for path in observation.ms]
    return stochcal.read_solutions(summary.solutions).jones, outputs, summary.counts


@pytest.fixture
def early(monkeypatch):
    """Make all early reading complete, however busy the threads. Lists the slots that it read."""
    slots, stop = [], BufferPool.stop_prefetching

    def finish_first(buffer_pool):
        if buffer_pool.prefetching:
            with suppress(MeasurementSetError):
                slots.extend(
                    channel_block.row_block.slot
                    for channel_block, _ in buffer_pool.prefetching.finish()
                )
        stop(buffer_pool)

    monkeypatch.setattr(BufferPool, "stop_prefetching", finish_first)
    return slots


def spy_on_reads(monkeypatch, action):
    read = packing.read_packed

    def spy(model, channel_block, *rest):
        action(model.ms.path.name, channel_block.row_block.slot)
        return read(model, channel_block, *rest)

    monkeypatch.setattr(packing, "read_packed", spy)


@pytest.mark.parametrize("subbands", [1, 3])
@pytest.mark.parametrize("threads", [2, 3])
def test_each_slot_is_read_once_to_the_same_result(observe, monkeypatch, early, subbands, threads):
    observation = observe(subbands=subbands)
    with tables.table(str(observation.ms[0]), readonly=False, ack=False) as ms:
        flags = ms.getcol("FLAG")
        ms.putcol("FLAG", np.random.default_rng(0).random(flags.shape) < 0.1)
    alone, reads = calibrate(observation, threads=1), []
    assert not early
    spy_on_reads(monkeypatch, lambda *what: reads.append(what))
    np.testing.assert_equal(calibrate(observation, threads=threads, overwrite=True), alone)
    assert sorted(early) == list(range(8))
    assert Counter(reads) == {(path.name, slot): 1 for path in observation.ms for slot in range(8)}


def test_a_bad_slot_fails_its_own_interval_and_a_resumed_run_ignores_a_wrong_guess(
    observe, monkeypatch, early
):
    def fail(_, slot):
        if slot == 4:
            raise MeasurementSetError("Slot 4 is damaged.")

    alone, observation, done = calibrate(observe("alone"), threads=1), observe(), []
    with monkeypatch.context() as patch, pytest.raises(MeasurementSetError, match="Slot 4"):
        spy_on_reads(patch, fail)
        calibrate(observation, threads=2, on_progress=lambda event: done.append(event.done))
    assert done == [0, 1]
    early.clear()
    np.testing.assert_equal(calibrate(observation, threads=2), alone)
    assert sorted(early) == [0, 1, 2, 6, 7]
