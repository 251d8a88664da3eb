"""Cutting a run of slots or channels into the fewest parts of nearly one length."""

import numpy as np

from stochcal.arrays import Int


def even_edges(first: int, last: int, most: int) -> Int:
    """(part + 1,) from `first` to `last`, for parts that are no longer than `most`."""
    count = -(-(last - first) // most)
    return first + np.arange(count + 1) * (last - first) // count


def even_part(count: int, most: int) -> int:
    """The longest of the even parts of a `count` that are no longer than `most`."""
    return int(np.diff(even_edges(0, count, most)).max())
