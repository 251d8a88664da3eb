"""Solving a chain on one interval: a start that needs no guess, then rounds of robust descent."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from stochcal.arrays import F64
from stochcal.config.chain_tuning import FIT, SEARCH
from stochcal.fitting.descent import descend
from stochcal.fitting.objective import Cost, Objective, Span, across_band
from stochcal.fitting.search import is_searched, referred, search
from stochcal.terms.priors import Prior
from stochcal.terms.term import Chain, with_term
from stochcal.terms.types import Channels


@dataclass(frozen=True)
class Fit:
    """A solved chain."""

    chain: Chain
    cost: Cost  # at the last noise scale
    freedom: F64  # (direction,) the effective number of parameters
    stalled: bool  # the residual was still falling quickly when the rounds ran out


@dataclass(frozen=True)
class Fitter:
    """What stays the same while chains are solved on one interval."""

    data: Objective
    range_hz: tuple[float, float]  # of all centres
    first_slots: Span  # the first few that have data
    reference: int  # the station with the most data
    polarised: bool  # whether any direction is
    nu: float
    history: int
    steps: int = FIT.near_steps  # the most in a round
    precision: float = FIT.precision

    def fit(self, chain: Chain, rounds: int = FIT.most_rounds) -> Fit:
        """Solve a chain whose terms are the identity, unless they are fixed."""
        chain, started = self._common_start(self._scaled(chain))
        return self._referred_rounds(self._phase_start(chain), rounds, self.precision, started)

    def refine(self, chain: Chain, rounds: int) -> Fit:
        """Go on from a chain that is nearly solved."""
        return self._referred_rounds(chain, rounds, self.precision, None, far=False)

    def follow(self, chain: Chain, rounds: int) -> Fit:
        """Go on from the values of an earlier time, in their reference frequency."""
        return self._rounds(chain, rounds, self.precision, None, far=True)

    def _referred_rounds(
        self,
        chain: Chain,
        rounds: int,
        precision: float,
        started: Collection[int] | None,
        far: bool = True,
    ) -> Fit:
        chain = referred(chain, float(np.mean(self.range_hz)))
        fit = self._rounds(chain, rounds, precision, started, far)
        return replace(fit, chain=referred(fit.chain, 0.0))

    def _rounds(
        self,
        chain: Chain,
        rounds: int,
        precision: float,
        started: Collection[int] | None,
        far: bool,
    ) -> Fit:
        """Each round estimates the noise, and chooses the smoothing, anew.

        While the gains are `far` off, the residual is misfit and not noise. A wide scale then makes
        the cost nearly that of least squares; a tight one would take misfit for outliers. The
        `started` terms are left out of the first search, and None says that all have a start.
        """
        searching, before = far, np.inf if far else -np.inf
        for round_ in range(rounds):
            noise = self.data.noise(chain)
            level = noise.level + np.log(noise.worst)
            far, before = level + np.log(FIT.falling_variance) < before, level
            if searching and round_ < SEARCH.most_rounds:
                wide = Cost.least_squares(self.data, chain, noise)
                first = not round_ and started is not None
                chain, found = self._search(chain, wide, first, started or ())
                searching, far = found or first, far or found
            if far:  # Later the penalty on roughness picks the gauge.
                chain = tuple(
                    term.with_values(term.type.gauge_fixed(term.values)) if term.solved else term
                    for term in chain
                )
            cost = Cost(noise.variance, self.nu * (FIT.scale_inflation * noise.worst if far else 1))
            steps = FIT.far_steps if far else self.steps
            outcome = descend(self.data, chain, cost, steps, self.history, precision)
            chain = outcome.chain
            if not far and outcome.decrease < FIT.settled_decrease:
                break
        return Fit(chain, cost, outcome.freedom, stalled=far)

    def _search(
        self, chain: Chain, cost: Cost, first: bool, skipped: Collection[int] = ()
    ) -> tuple[Chain, bool]:
        """Sweep until the values stay. Also returns whether any were wrong to begin with."""

        def is_due(index: int) -> bool:
            term = chain[index]
            if term.type.rotates:
                return not first  # A half turn is a phase too, so rotations wait for the phases.
            return index not in skipped if first else term.is_one_cell

        wanted = [index for index, term in enumerate(chain) if is_searched(term) and is_due(index)]
        rng, stations, found = np.random.default_rng(0), chain[0].values.shape[-1], False
        least_gain, faint = -np.inf if first else SEARCH.least_gain, first
        for sweep in range(SEARCH.most_sweeps):
            # Two groups of stations that disagree would swap places for ever if all moved at once.
            movable = np.less(rng.random(stations), SEARCH.movable_share if sweep > first else 1)
            wrong = 0.0
            for index in sorted(wanted, key=lambda at: chain[at].values.shape[2]):
                chain, share = search(
                    self.data, chain, index, cost, self.range_hz, movable, least_gain
                )
                wrong = max(wrong, share)
            if faint:  # What is left of a bright direction would draw the others to it.
                chain, faint = self._raised_to_data(chain, cost)
            found |= wrong > SEARCH.stray_share
            if wrong <= (SEARCH.settled_share if first else SEARCH.stray_share):
                break
        return chain, found

    def _raised_to_data(self, chain: Chain, cost: Cost) -> tuple[Chain, bool]:
        """Raise the model to the strength of the data along it, and say if that was far above."""
        if (index := _first_with_amplitude(chain)) is None:
            return chain, False
        term = chain[index]
        gradient, curvature = self.data.derivatives(chain, [index], cost.scale, curved=True)[1]
        slope, power = self.data.total(
            (term.values * gradient).sum(), (term.values**2 * curvature).sum()
        )
        factor = max(1.0, float(1 - slope / power)) if power else 1.0
        raised = term.with_values(term.values * np.sqrt(factor))
        return with_term(chain, index, raised), factor > FIT.faint_model

    def _scaled(self, chain: Chain) -> Chain:
        """Bring the model to the units of the data, if they plainly differ.

        The data's power may be mostly noise. A model that is too faint only slows the start, while
        one that is too bright has the directions chase each other, so the doubt goes that way.
        """
        if (index := _first_with_amplitude(chain)) is None:
            return chain
        excess, term = self.data.noise(chain).excess, chain[index]
        factor = (excess / np.clip(excess, 1, FIT.most_excess)) ** 0.25
        return with_term(chain, index, term.with_values(term.values * factor))

    def _common_start(self, chain: Chain) -> tuple[Chain, list[int]]:
        """Solve the common terms on the first slots, in which the fast ones hardly move.

        Raw data add up to nothing across the band until the bandpass is known, and to nothing over
        time until the fast phases are. Also returns which of the slow terms have a start now.
        """
        common = [
            index
            for index, term in enumerate(chain)
            if term.solved and term.values.shape[2] == 1 and not term.type.rotates
        ]
        fastest = max(len(term.values) for term in chain if term.solved)
        slow = [at for at in common if len(chain[at].values) < fastest and chain[at].type.has_phase]
        if not slow:
            return chain, []
        whole, short = np.array([self.data.span]), {}
        for index, term in enumerate(chain):
            if index in common:
                unsmoothed = Prior(ties=term.prior.ties)
                term = replace(term, time_edges=whole, values=term.values[:1], prior=unsmoothed)
            if index in common or not term.solved:
                short[index] = term
        self.data.used = self.first_slots
        try:
            found = self._referred_rounds(
                tuple(short.values()), FIT.start_rounds, FIT.start_precision, ()
            )
        finally:
            self.data.used = self.data.span
        for index, term in zip(short, found.chain, strict=True):
            if term.solved:
                values = term.type.referenced(term.values, self.reference, self.polarised)
                values = np.repeat(values, len(chain[index].values), axis=0)
                chain = with_term(chain, index, chain[index].with_values(values))
        return chain, slow

    def _phase_start(self, chain: Chain) -> Chain:
        """With no phase that is searched for, start the fastest free one from a search for a TEC.

        That needs no more than that the phases have a common trend across the band.
        """
        able = [at for at, term in enumerate(chain) if term.solved and term.type.has_free_phase]
        if not able or any(is_searched(term) and term.type.has_phase for term in chain):
            return chain
        index = max(able, key=lambda at: chain[at].values.shape[0] * chain[at].values.shape[2])
        term = chain[index]
        trial = across_band("scalar-phase" if term.is_one_cell else "tec", term)
        # Fixed for the moment, so that none is taken for a partner.
        frozen = (replace(other, solved=False) for other in chain)
        cost = Cost.least_squares(self.data, chain, self.data.noise(chain))
        found = self._search((*frozen, replace(trial, prior=term.prior)), cost, first=True)[0][-1]
        phase = found.values * found.type.rate(Channels(term.centres_hz))[:, None, None, None]
        return with_term(chain, index, term.with_values(term.type.turned(term.values, phase)))


def _first_with_amplitude(chain: Chain) -> int | None:
    return next(
        (at for at, term in enumerate(chain) if term.solved and term.type.has_amplitude), None
    )
