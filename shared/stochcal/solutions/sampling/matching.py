"""Finding, among the windows that a file solved, those whose solutions serve a given window."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import groupby
from pathlib import PurePath

import numpy as np

from stochcal.arrays import F64, Bool, Int
from stochcal.errors import SolutionsError
from stochcal.solutions.inputs import SolvedWindow

_SAME_RAD = 1e-6  # between phase centres
_SAME_SECONDS = 1e-3
_SAME_CHANNEL = 1e-3  # of its width


class SolvedWindows:
    """The windows that a file solved, ready to be searched."""

    def __init__(self, windows: Sequence[SolvedWindow], solved_as: str | None = None) -> None:
        """`solved_as` names the input to prefer, by the end of its path."""
        self.windows = windows
        self.ranges_hz = np.array([window.range_hz for window in windows]).reshape(-1, 2)
        self.starts = np.cumsum([0, *(len(window.freq_hz) for window in windows)])
        self.by_digest: dict[str, list[int]] = defaultdict(list)
        self.counts: dict[str, int] = defaultdict(int)  # of each input's windows
        for index, window in enumerate(windows):
            self.by_digest[window.digest].append(index)
            self.counts[window.path] += 1
        self.by_digest.pop("", None)
        self.preferred: set[str] = set()
        if solved_as is not None:
            parts = len(PurePath(solved_as).parts)
            self.preferred = {path for path in self.counts if _shared(path, solved_as) == parts}
            if not self.preferred:
                known = f"they are {', '.join(self.counts)}" if windows else "it does not list them"
                raise SolutionsError(
                    f"--solved-as names {solved_as}, which is none of the MSs that the solutions "
                    f"were made from: {known}."
                )

    @cached_property
    def overlap(self) -> bool:
        """Whether any two windows share frequencies."""
        ranges = self.ranges_hz[np.argsort(self.ranges_hz[:, 0])]
        slack = _SAME_CHANNEL * min(window.width_hz.min() for window in self.windows)
        return bool((ranges[1:, 0] < ranges[:-1, 1] - slack).any())

    @cached_property
    def channel_edges(self) -> F64:
        """(channel, 2) over all the windows, in Hz."""
        return np.concatenate(
            [
                window.freq_hz[:, None] + window.width_hz[:, None] * [-0.5, 0.5]
                for window in self.windows
            ]
        )

    @cached_property
    def spans(self) -> F64:
        """(span, 2) the times of all the windows, joined."""
        return joined([window.spans for window in self.windows])


class Match:
    """Which of a file's windows serve one window of the data."""

    def __init__(self, solved: SolvedWindows, window: SolvedWindow, siblings: int = 1) -> None:
        """The `window`'s MS has `siblings` windows in all. Its phase centre may be NaN."""
        self.solved, self.window, self._siblings = solved, window, siblings
        low, high = window.range_hz
        ranges = solved.ranges_hz
        self._near = np.flatnonzero((ranges[:, 0] < high) & (low < ranges[:, 1])).tolist()
        self.own = self._own()
        """The file's window that this one is, if it is any."""

    @cached_property
    def solved_spans(self) -> F64:
        """(span, 2) the times at which this field was solved at these frequencies."""
        near = [self.solved.windows[k] for k in (self._near if self.own is None else [self.own])]
        return joined(
            [solved.spans for solved in near if self.own is not None or self._same_field(solved)]
        )

    @cached_property
    def channels(self) -> Int:
        """The channels, counted over all the file's windows, whose solutions may be used.

        Where windows overlap, only those of the best match may.
        """
        solved, chosen = self.solved, []
        ranks = {index: self._rank(index) for index in range(len(solved.windows))}
        taken = np.zeros((0, 2))
        for _, group in groupby(sorted(ranks, key=ranks.__getitem__), ranks.__getitem__):
            equals = list(group)
            for index in equals:
                covered = inside(taken, solved.windows[index].freq_hz)
                chosen.append(solved.starts[index] + np.flatnonzero(~covered))
            taken = joined([taken, solved.ranges_hz[equals]])
        return np.concatenate(chosen)

    @cached_property
    def cover(self) -> int | None:
        """The file's window that matches best, if it has all of this one's frequencies."""
        if self.own is not None or not self._near:
            return self.own
        best = min(self._near, key=self._rank)
        return best if inside(self.solved.ranges_hz[[best]], self.window.freq_hz).all() else None

    @cached_property
    def rivals(self) -> list[str]:
        """The inputs that cover some of these frequencies at the same time as another does."""
        alike, found = defaultdict(list), []
        for solved in (self.solved.windows[k] for k in self._near):
            alike[solved.range_hz].append(solved)
        for group in alike.values():
            spans = np.concatenate([solved.spans for solved in group])
            overlap = np.diff(spans).sum() - np.diff(joined([spans])).sum()
            if overlap > _SAME_SECONDS * len(spans):
                found += [solved.path for solved in group]
        return list(dict.fromkeys(found))

    def channels_of(self, window: int) -> slice:
        """Where one of the file's windows lies among all their channels."""
        return slice(*self.solved.starts[window : window + 2])

    def _own(self) -> int | None:
        solved = self.solved
        known = None if solved.preferred else solved.by_digest.get(self.window.digest)
        candidates = [k for k in known or () if self._same_channels(solved.windows[k])]
        ranked = sorted((self._rank(k), k) for k in candidates or self._near)
        if not ranked or (len(ranked) > 1 and ranked[0][0] == ranked[1][0]):
            return None
        best = solved.windows[ranked[0][1]]
        same = candidates or (self._same_times(best) and self._same_field(best))
        return ranked[0][1] if same and self._same_channels(best) else None

    def _rank(self, index: int) -> tuple[float, ...]:
        """Lower is a better match."""
        solved, window = self.solved.windows[index], self.window
        (low, high), (start, end) = self.solved.ranges_hz[index], window.range_hz
        gap = max(
            solved.spans[0, 0] - window.spans[-1, 1], window.spans[0, 0] - solved.spans[-1, 1], 0
        )
        shared = max(min(high, end) - max(low, start), 0) / (max(high, end) - min(low, start))
        return (
            solved.path not in self.solved.preferred,
            not (solved.digest and solved.digest == window.digest),
            round(gap),
            not self._same_field(solved),
            not self._same_times(solved),
            -round(shared, 6),
            not self._same_channels(solved),
            -_shared(solved.path, window.path),
            not (
                self.solved.counts[solved.path] == self._siblings > 1
                and solved.index == window.index
            ),
        )

    def _same_field(self, solved: SolvedWindow) -> bool:
        offsets = np.subtract(solved.phase_centre, self.window.phase_centre)
        return not (np.abs(np.exp(1j * offsets) - 1) > _SAME_RAD).any()

    def _same_times(self, solved: SolvedWindow) -> bool:
        spans = self.window.spans
        return (
            solved.spans.shape == spans.shape and np.abs(solved.spans - spans).max() < _SAME_SECONDS
        )

    def _same_channels(self, solved: SolvedWindow) -> bool:
        freq_hz = self.window.freq_hz
        if solved.freq_hz.shape != freq_hz.shape:
            return False
        return bool((np.abs(solved.freq_hz - freq_hz) <= _SAME_CHANNEL * solved.width_hz).all())


def joined(parts: Sequence[F64]) -> F64:
    """(span, 2) ascending and disjoint, from spans that may overlap."""
    spans = np.concatenate([np.zeros((0, 2)), *parts])
    if not len(spans):
        return spans
    spans = spans[np.argsort(spans[:, 0])]
    ends = np.maximum.accumulate(spans[:, 1])
    first = np.flatnonzero(np.r_[True, spans[1:, 0] > ends[:-1]])
    return np.column_stack([spans[first, 0], ends[np.r_[first[1:] - 1, -1]]])


def inside(spans: F64, points: F64) -> Bool:
    """Whether each point lies in one of ascending, disjoint spans (span, 2)."""
    begun = np.searchsorted(spans[:, 0], points, side="right")
    return np.asarray(begun > np.searchsorted(spans[:, 1], points))


def _shared(first: str, other: str) -> int:
    """How many parts two paths have in common at their ends."""
    pairs = zip(PurePath(first).parts[::-1], PurePath(other).parts[::-1], strict=False)
    same = [a == b for a, b in pairs]
    return same.index(False) if False in same else len(same)
