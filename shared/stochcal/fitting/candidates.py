"""Finding the chain that best predicts held-out data, by adding terms for as long as they help.

The candidates are physical effects, and which of them is present is left to the data alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stochcal.arrays import F64
from stochcal.config.chain_tuning import CHOICE, FIT
from stochcal.fitting.fit import Fit, Fitter
from stochcal.fitting.objective import Span
from stochcal.terms.spec import TermSpec, parse_term
from stochcal.terms.term import Chain, Term


class Sampling(NamedTuple):
    """The shortest and the narrowest cells that are tried. Data any finer are oversampled."""

    slots: int = 1
    channels: int = 1


@dataclass(frozen=True)
class Score:
    """How well a fit predicts the held-out samples."""

    groups: F64  # (group,) the robust cost of each group of baselines
    power: float  # of the residual, over that of the data
    floor: float  # the cost of the noise alone, from differences between channels; 0 if unknown
    floor_error: float = CHOICE.floor_error

    @property
    def cost(self) -> float:
        """Of all groups."""
        return float(self.groups.sum())

    @property
    def excess(self) -> float:
        """The cost that a better fit could still take out, at the most."""
        return max(self.cost - self.floor, 0.0) + self.floor_error * self.cost

    def beats(self, other: "Score", share: float) -> bool:
        """Whether it takes out this `share` of the other's excess, and by more than chance.

        The robust cost overlooks the brightest samples, and the power sees little else. So where
        the costs are of one size, a clear difference in power decides.
        """
        if max(self.cost, other.cost) < CHOICE.comparable_cost * min(self.cost, other.cost):
            if self.power > CHOICE.most_power * other.power:
                return False
            if self.power < CHOICE.decisive_power * other.power:
                return True
        gains = (other.groups - self.groups)[other.groups > 0]
        if len(gains) < 2:
            return False
        chance = gains.std(ddof=1) * np.sqrt(len(gains))
        return bool(gains.sum() > max(CHOICE.sigmas * chance, share * other.excess))


@dataclass(frozen=True)
class Candidate:
    """A chain that was tried."""

    texts: tuple[str, ...]  # for --term
    fit: Fit
    score: Score


@dataclass(frozen=True)
class Vocabulary:
    """The terms that the data's shape allows, each as the text of `--term`."""

    bandpass: str
    slow: str
    ionosphere: str
    before: tuple[str, ...]  # further terms that are nearer the receiver than the slow one
    after: tuple[str, ...]  # and nearer the sky
    sampling: Sampling

    @classmethod
    def of(
        cls,
        elements: int,
        circular: bool,
        directions: int,
        range_hz: Span,
        slots: int,
        sampling: Sampling,
    ) -> "Vocabulary":
        """For data that determine so many `elements` of a gain, in intervals of `slots`."""
        free = "scalar" if elements == 1 else "diagonal"
        width_hz = (range_hz[1] - range_hz[0]) / CHOICE.smooth_cells
        digit = 10 ** (np.floor(np.log10(width_hz)) - 2) if width_hz > 0 else 1.0
        cells = (
            f"freq={np.ceil(width_hz / digit - 1e-6) * digit / 1e6:.6g}MHz"
            if width_hz
            else "freq=all"
        )
        slow = f"time={min(slots, CHOICE.slow_slots * sampling.slots)}slots:{cells}:smooth=both"
        fast = f"{_time(sampling.slots)}:freq=all:smooth=time"
        before = [f"delay:common:{fast}", f"{free}:common:{fast}"]
        after = [f"{free}:{_time(sampling.slots)}:{cells}:smooth=both"]
        if elements == 4 or (circular and elements == 2):
            after += [f"faraday:common:{fast}", *[f"faraday:{fast}"] * (directions > 1)]
        if elements == 4:
            before.append(f"full:common:{cells}:smooth=freq")
            after += [f"full:{cells}:smooth=freq"] * (directions > 1)
        bandpass = f"{free}:common:freq={sampling.channels}channel{'s' * (sampling.channels > 1)}"
        return cls(bandpass, f"{free}:{slow}", f"tec:{fast}", tuple(before), tuple(after), sampling)

    def in_order(self, texts: Sequence[str]) -> tuple[str, ...]:
        """Some of the terms, the one nearest the receiver first."""
        every = (self.bandpass, *self.before, self.slow, self.ionosphere, *self.after)
        return tuple(text for text in every if text in texts)


class Trials:
    """Chains fitted to one stretch of data without its held-out samples, and scored on those."""

    def __init__(self, fitter: Fitter, lay_out: Callable[[TermSpec], Term], words: Vocabulary):
        """`lay_out` gives a term on the stretch's cells, at the identity."""
        self._lay_out, self._vocabulary, self._data = lay_out, words, fitter.data
        self._fitter = replace(fitter, steps=CHOICE.trial_steps, precision=CHOICE.trial_precision)
        self.tried: list[Candidate] = []

    def first(self) -> Candidate:
        """What is left after ordinary calibration; or raw data, which need a start of their own."""
        words = self._vocabulary
        best = self._afresh((words.slow, words.ionosphere))
        if self._promising(best, [words.bandpass]):
            raw = self._afresh((words.bandpass, *best.texts))
            best = raw if raw.score.beats(best.score, CHOICE.term_gain) else best
        return best

    def completed(self, best: Candidate) -> Candidate:
        """A candidate with the further terms that the data call for."""
        left = [*self._vocabulary.before, *self._vocabulary.after]
        for _ in range(CHOICE.most_trials):
            if not (left := self._promising(best, left)):
                break
            longer = self._extended(best, left.pop(0))
            best = longer if longer.score.beats(best.score, CHOICE.term_gain) else best
        return best

    def score(self, chain: Chain, span: Span | None = None) -> Score:
        """Of any gains, on the whole stretch or a part of it."""
        groups, (left, power, floor) = self._data.score(chain, self._scale, span or self._data.span)
        error = CHOICE.floor_error if self._vocabulary.sampling == Sampling() else CHOICE.fine_error
        return Score(groups, float(left / power) if power else 1.0, float(floor), error)

    def texts(self, candidate: Candidate, slots: int) -> list[str]:
        """A candidate's terms, with cells of so many `slots` in the fast ones."""
        tried = _time(self._vocabulary.sampling.slots)
        return [text.replace(f":{tried}:", f":{_time(slots)}:") for text in candidate.texts]

    def fast_slots(self, candidate: Candidate) -> int:
        """The longest cells for a candidate's fast terms, of those that divide the ones tried.

        A gain that drifts by Δ from one cell to the next is off by Δ / √12 within them. That may
        cost about as much as the noise in the whole fit.
        """
        tried = self._vocabulary.sampling.slots
        chain, cost = candidate.fit.chain, candidate.fit.cost
        most = max(len(term.values) for term in chain)
        if tried == 1 or most == 1:
            return tried
        fast = [index for index, term in enumerate(chain) if len(term.values) == most]
        curvatures = self._data.derivatives(chain, fast, cost.scale, curved=True)[1][len(fast) :]
        drift = sum(
            (np.minimum(own[1:], own[:-1]) * np.diff(chain[index].values, axis=0) ** 2).sum() / 12
            for index, own in zip(fast, curvatures, strict=True)
        )
        allowed = CHOICE.drift_to_noise * candidate.fit.freedom.sum() * cost.noise / cost.newton
        lengths = (slots for slots in range(tried, 0, -1) if tried % slots == 0)
        return next((slots for slots in lengths if drift * (slots / tried) ** 2 <= allowed), 1)

    def _afresh(self, texts: tuple[str, ...]) -> Candidate:
        chain = tuple(self._lay_out(parse_term(text)) for text in texts)
        return self._scored(texts, self._fitter.fit(chain, CHOICE.trial_rounds))

    def _extended(self, start: Candidate, text: str) -> Candidate:
        texts, chain = self._with(start, [text])
        return self._scored(texts, self._fitter.refine(chain, CHOICE.added_rounds))

    def _with(self, start: Candidate, more: Sequence[str]) -> tuple[tuple[str, ...], Chain]:
        terms = dict(zip(start.texts, start.fit.chain, strict=True))
        terms |= {text: self._lay_out(parse_term(text)) for text in more}
        texts = self._vocabulary.in_order(list(terms))
        return texts, tuple(terms[text] for text in texts)

    def _scored(self, texts: tuple[str, ...], fit: Fit) -> Candidate:
        if not self.tried:
            # One wide scale for all: nearly least squares, but interference does not decide.
            self._scale = fit.cost.variance * self._fitter.nu * FIT.scale_inflation
        self.tried.append(Candidate(texts, fit, self.score(fit.chain)))
        return self.tried[-1]

    def _promising(self, start: Candidate, more: Sequence[str]) -> list[str]:
        """Those of some further terms whose gradient stands out from noise, the clearest first."""
        if not more:
            return []
        (texts, chain), cost = self._with(start, more), start.fit.cost
        more = self._vocabulary.in_order(more)
        wanted = [texts.index(text) for text in more]
        arrays = self._data.derivatives(chain, wanted, cost.scale, curved=True)[1]
        sums = []
        for gradient, curvature in zip(arrays[: len(more)], arrays[len(more) :], strict=True):
            spread = curvature * cost.newton * cost.noise
            sums.append(
                [
                    (gradient**2 / np.where(spread > 0, spread, np.inf)).sum(),
                    np.count_nonzero(spread),
                ]
            )
        found, count = self._data.agreed(sums)[0].T
        count = np.maximum(count, 1)
        clear = found / count > CHOICE.least_significance + CHOICE.sigmas * np.sqrt(2 / count)
        return [more[index] for index in np.argsort(-found / count, kind="stable") if clear[index]]


def _time(slots: int) -> str:
    return f"time={slots}slot{'s' * (slots > 1)}"


def held_still(chain: Chain, slots: int) -> Chain:
    """A chain whose fastest terms keep, through each run of `slots`, the values of its middle."""
    most = max(len(term.values) for term in chain)
    firsts = np.arange(most) // slots * slots
    middles = (firsts + np.minimum(firsts + slots, most)) // 2
    return tuple(
        term.with_values(term.values[middles]) if len(term.values) == most else term
        for term in chain
    )
