"""The fusion centre: drives its agents through one interval, and talks to the aggregator."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from stochcal.arrays import C64, C128, F64, Bool
from stochcal.config import Settings
from stochcal.consensus.basis import Basis, combine, invert
from stochcal.consensus.centre import Consensus, rms
from stochcal.consensus.federate import Estimate, merge
from stochcal.roles.federation import Contribution, Federation
from stochcal.roles.plan import ambiguity_of, averaging_of, chunk_parents, rounds_of
from stochcal.roles.protocol import Plan, Step, Verdict
from stochcal.roles.team import Team

TRACE = ("round", "step", "primal", "dual", "federated", "rho")
"""The columns of an interval's trace. Residuals are rms values for each matrix element."""

_STEPS_PER_EPOCH = 3  # on the sums, which hold every mini-batch at once
_ROUGH = 3.0  # misfit over noise beyond which the gains are not smooth
_NEGLIGIBLE = 1e-4  # misfit over signal below which nobody need be told
_CONVERGED = 0.01  # squared move of BZ over the noise in it
_IMBALANCE = 10.0  # of primal and dual residuals, at which ρ doubles or halves


@dataclass
class Outcome:
    """What a centre made of an interval."""

    jones: list[C64]  # for each window of each agent: (band, direction, station, 2, 2)
    trace: list[list[float]] = field(default_factory=list)
    tally: Counter[str] = field(default_factory=Counter)
    rough: set[tuple[str, int]] = field(default_factory=set)  # the level and the direction
    unfederated: bool = False


def exchanges_of(settings: Settings) -> int:
    """Federated averages in an interval; the adaptive scheme opens with one."""
    return -(-rounds_of(settings) // settings.federation_cadence) + (settings.scheme != "paper")


class IntervalSolver:
    """Algorithm 1 of the paper for one centre and one interval, with the adaptive scheme's tests."""

    def __init__(
        self,
        team: Team,
        federation: Federation | None,
        plan: Plan,
        basis: Basis,
        settings: Settings,
        interval: int,
        check: Callable[[], None],
    ) -> None:
        """`check` is called between steps, and raises if the job is to stop."""
        self._team, self._federation, self._plan, self._basis = team, federation, plan, basis
        self._settings, self._interval, self._check = settings, interval, check
        self._adaptive = settings.scheme == "adaptive"
        self._weighted = averaging_of(settings) == "weighted"
        asked = [settings.rho if one.rho is None else one.rho for one in plan.directions]
        self._asked: F64 = np.array(asked)[chunk_parents(plan.directions)]
        self._rho = self._asked.copy()
        directions, terms = len(self._rho), basis.terms
        z = np.zeros((directions, terms, len(plan.stations), 2, 2), complex)
        self._state = Consensus(z, np.zeros((directions, terms, terms)))
        self._weight: F64 = np.zeros((directions, terms, terms))
        self._unity = basis.converter(replace(basis, kind="legendre"))[:, 0]  # the constant 1
        self._solved: Bool = np.ones((directions, 1, len(plan.stations), 1, 1), bool)
        self._federated: Bool = (self._rho > 0) & (federation is not None)
        self._centres = 0  # behind the last average; 0 until there is one
        self._exchanges = self._bands = 0
        self._outcome = Outcome([])

    def run(self, seeds: Sequence[C64]) -> Outcome:
        """Solve the interval from each window's last good gains."""
        settings, team = self._settings, self._team
        surveys = team.call(lambda a, own: a.start(team.job, self._interval, own), seeds)
        if self._adaptive:
            self._begin([fit for survey in surveys for fit in survey.fits])
        elif self._federation is not None and not self._weighted:
            self._state.pull = self._pull()
        per_epoch = _STEPS_PER_EPOCH if self._adaptive else max(one.batches for one in surveys)
        rounds = rounds_of(settings)
        for round_ in range(rounds):
            for count in range(settings.epochs * per_epoch):
                if self._step(round_, count % per_epoch):
                    break
            if (round_ + 1) % settings.federation_cadence == 0 or round_ + 1 == rounds:
                self._federate()
        return self._conclude()

    def _begin(self, fits: Sequence[Estimate]) -> None:
        """Start Z from the bands' own solutions, and let go of directions that are not smooth."""
        state = self._state
        start = merge(fits, self._basis, ambiguity_of(self._plan))
        state.z, self._weight = start.z, start.weight
        self._solved = start.z.any((1, 3, 4), keepdims=True)
        rough, clarity = self._test(
            state.z, "subbands" if len(fits) > 1 else "bands", self._rho > 0
        )
        # Bright directions need only a light touch; faint ones lean on the consensus.
        self._rho *= ~rough * np.clip(10 / np.maximum(clarity, 1), 0.1, 1)
        self._limits = (self._rho / 4, self._rho * 4)
        self._federated &= ~rough
        if self._federation is not None and not self._weighted:
            # A plain mean would be swamped by the terms that this centre's data hardly constrain.
            total = np.maximum(self._total(), 1e-300)[:, None, None]
            level = combine(np.outer(self._unity, self._unity) @ self._weight / total, state.z)
            ridge = 1e-2 * total * np.eye(self._basis.terms)
            source = combine(self._weight, state.z) + combine(ridge, level)
            state.z = combine(invert(self._weight + ridge), source)
        if self._exchange() and self._weighted:
            known = state.average.any((1, 3, 4), keepdims=True)
            average = np.where(known, state.average, state.z)
            self._federated &= ~self._test(average, "centres", self._federated)[0]
            state.z = np.where(self._federated[:, None, None, None, None], average, state.z)
        if self._centres:
            state.pull = self._pull()

    def _test(self, z: C128, level: str, among: Bool) -> tuple[Bool, F64]:
        """The directions whose misfit to `z` is beyond the noise, and each one's signal to noise."""
        team = self._team
        misfits = team.call(lambda agent, _: agent.assess(team.job, self._interval, z))
        excess, noise, signal = np.sum([(m.excess, m.noise, m.signal) for m in misfits], axis=0)
        rough = among & (excess > _ROUGH * noise) & (excess > _NEGLIGIBLE * signal)
        self._outcome.rough |= {(level, int(k)) for k in np.flatnonzero(rough)}
        return rough, signal / np.where(noise > 0, noise, np.inf)

    def _total(self) -> F64:
        """The curvature summed over the centre's bands, (direction,)."""
        return np.asarray(self._unity @ self._weight @ self._unity)

    def _pull(self) -> F64:
        """α times the metric of the federation penalty."""
        metric = self._weight
        if not self._weighted:
            unit = self._total() / self._basis.terms if self._adaptive else np.ones(len(metric))
            metric = unit[:, None, None] * np.eye(self._basis.terms)
        return np.asarray(self._settings.alpha * self._federated[:, None, None] * metric)

    def _size(self, difference: C128) -> F64:
        """The rms of a difference in Z: as it is, or where weighted, as it shows in the bands."""
        metric = np.eye(self._basis.terms)[None] / self._basis.terms
        if self._weighted:
            metric = self._weight / np.maximum(self._total(), 1e-300)[:, None, None]
        return rms(difference, metric)

    def _step(self, round_: int, batch: int) -> bool:
        """One ADMM step. True when more of them would gain nothing in this round."""
        self._check()
        team, state, trace = self._team, self._state, self._outcome.trace
        step = Step(len(trace), state.z, self._rho, batch)
        parts = team.call(lambda agent, _: agent.step(team.job, self._interval, step))
        normal, self._bands = np.sum([p.normal for p in parts], axis=0), sum(p.bands for p in parts)
        primal = self._record_primal([part.primal for part in parts])
        if not self._adaptive:
            self._weight = normal
        elif trace:
            more = primal > _IMBALANCE * self._dual
            less = self._dual > _IMBALANCE * primal
            self._rho = np.clip(self._rho * 2.0 ** (more * 1 - less), *self._limits)
        before = state.z
        state.update(np.sum([part.moment for part in parts], axis=0), normal)
        self._dual = self._size((state.z - before) * (step.rho > 0)[:, None, None, None, None])
        federated = trace[-1][4] if trace else self._gap()
        trace.append([round_, step.index, np.nan, self._dual.mean(), federated, step.rho.mean()])
        if not self._adaptive:
            return False
        # In cost units the noise in each element of BZ is about one over the curvature behind it.
        return bool((self._dual**2 * self._total() * max(1, self._centres) < _CONVERGED).all())

    def _record_primal(self, sums: Sequence[F64]) -> F64:
        """The last step's primal residual, which is known only once its Z has gone out."""
        primal: F64 = np.sqrt(np.sum(sums, axis=0) / max(1, self._bands))
        if self._outcome.trace:
            self._outcome.trace[-1][2] = float(primal.mean())
        return primal

    def _gap(self) -> float:
        """The federated residual; NaN without an average."""
        if not self._centres or not self._federated.any():
            return np.nan
        gap = self._size((self._state.z - self._state.average) * self._solved)
        return float(gap[self._federated].mean())

    def _exchange(self) -> bool:
        """Send Z and keep the Z̄ that comes back; False if none does."""
        if self._federation is None:
            return False
        state, start = self._state, float(self._plan.intervals[self._interval, 0])
        weight = self._weight * self._federated[:, None, None]
        contribution = Contribution(start, self._exchanges, state.z * self._solved, weight)
        self._exchanges += 1
        average = self._federation.exchange(contribution)
        if average is not None:
            state.average, self._centres = average.z, max(1, average.centres) + average.external
        return average is not None

    def _federate(self) -> None:
        arrived = self._exchange()
        self._state.pull = self._pull() * bool(self._centres)
        if arrived:
            self._state.receive(self._state.average * self._solved)
            self._outcome.trace[-1][4] = self._gap()

    def _conclude(self) -> Outcome:
        team, state, outcome = self._team, self._state, self._outcome
        shared = self._federated & (self._centres > 0)
        known = state.average.any((1, 3, 4), keepdims=True) & self._weighted
        best = np.where(shared[:, None, None, None, None] & known, state.average, state.z)
        support = self._total() * np.where(shared, self._centres, 1) * (self._asked > 0)
        verdict = Verdict(state.z, best, self._rho > 0, support)
        conclusions = team.call(lambda agent, _: agent.conclude(team.job, self._interval, verdict))
        self._record_primal([one.primal for one in conclusions])
        for conclusion in conclusions:
            outcome.jones += conclusion.jones
            outcome.tally.update(conclusion.tally)
        outcome.unfederated = self._federation is not None and self._centres < 2
        return outcome
