"""A centre's side of ADMM in one interval: steps with its agents, exchanges with the aggregator."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from stochcal.arrays import C64, C128, F64, Bool
from stochcal.config import Settings
from stochcal.consensus.basis import Basis
from stochcal.consensus.centre import Consensus, per_direction, rms, solved_stations
from stochcal.consensus.federate import Estimate
from stochcal.planning.grid import chunk_parents
from stochcal.planning.schemes import averaging_of
from stochcal.protocol.agent import ConsensusResult, InitialFit, Misfit, Plan, Step
from stochcal.protocol.aggregator import Contribution
from stochcal.roles.fusion.agents import AgentGroup
from stochcal.roles.fusion.checkpoints import TRACE
from stochcal.roles.fusion.solver import CentreResult

_PRIMAL, _FEDERATED = TRACE.index("primal"), TRACE.index("federated")


class Admm:
    """Owns a centre's state in one interval. A scheme reads it, and changes it only by methods."""

    def __init__(
        self,
        group: AgentGroup,
        plan: Plan,
        basis: Basis,
        settings: Settings,
        interval: int,
        check: Callable[[], None],
    ) -> None:
        """`check` is called between steps, and raises if the job is to stop."""
        federation = group.centre.federation
        self.federation, self.plan, self.basis, self.settings = federation, plan, basis, settings
        self._group, self._interval, self._check = group, interval, check
        self.weighted = averaging_of(settings) == "weighted"
        asked = [
            settings.rho if direction.rho is None else direction.rho
            for direction in plan.directions
        ]
        self.rho: F64 = np.array(asked)[chunk_parents(plan.directions)]  # (direction,)
        directions, terms, stations = len(self.rho), basis.terms, len(plan.stations)
        z = np.zeros((directions, terms, stations, 2, 2), complex)
        self._state = Consensus(z, np.zeros((directions, terms, terms)))
        self.weight: F64 = np.zeros((directions, terms, terms))  # what the centre's Z is worth
        self.unity = basis.converter(replace(basis, kind="legendre"))[:, 0]  # Z of the constant 1
        self.solved: Bool = np.ones((directions, 1, stations, 1, 1), bool)
        self.federated: Bool = (self.rho > 0) & (federation is not None)
        self.centres = 0  # behind the last average; 0 until there is one
        self.dual: F64 = np.zeros(directions)
        self._result = CentreResult[list[C64]]([])
        self.bands = 0  # as of the last step
        self._exchanges = 0

    @property
    def z(self) -> C128:
        """The centre's Z."""
        return self._state.z

    @property
    def average(self) -> C128:
        """Z̄, with Z for the stations that it lacks."""
        return np.where(solved_stations(self._state.average), self._state.average, self.z)

    def start_from(self, estimate: Estimate) -> None:
        """Take Z and its weight from a fit to the bands' own solutions."""
        self._state.z, self.weight = estimate.z, estimate.weight
        self.solved = solved_stations(estimate.z)

    def set_z(self, z: C128) -> None:
        """Go on from another Z."""
        self._state.z = z

    def set_rho(self, rho: F64) -> None:
        """Use this ρ (direction,) from the next step on."""
        self.rho = rho

    def set_alpha(self, alpha: float, unit: F64) -> None:
        """Penalise Z − Z̄ by α times the weight, or if averaging is plain, α `unit` (direction,)."""
        metric = self.weight if self.weighted else unit[:, None, None] * np.eye(self.basis.terms)
        self._state.alpha_metric = alpha * self.federated[:, None, None] * metric

    def leave_federation(self, directions: Bool, level: str) -> None:
        """Stop federating some directions, whose gains are not smooth at this `level`."""
        self._result.rough |= {(level, int(k)) for k in np.flatnonzero(directions)}
        self.federated = self.federated & ~directions
        self._state.multiplier *= ~per_direction(directions)

    def step_multiplier(self) -> None:
        """X += α (Z − Z̄), after a new Z̄."""
        self._state.step_multiplier()

    def exchange_is_due(self, round_: int) -> bool:
        """Whether this round, counted from 0, ends with a federated average."""
        done = round_ + 1
        return done % self.settings.federation_cadence == 0 or done == self.settings.rounds

    def start(self, seeds: Sequence[C64]) -> list[InitialFit]:
        """Have the agents begin, from each window's last good gains."""
        job = self._group.job
        return self._group.call(lambda agent, own: agent.start(job, self._interval, own), seeds)

    def assess(self, z: C128, directions: Bool) -> Misfit:
        """How far the bands' own solutions are from `z` in some directions."""
        job, masked = self._group.job, z * per_direction(directions)
        parts = self._group.call(lambda agent, _: agent.assess(job, self._interval, masked))
        return Misfit(*np.sum([(part.excess, part.noise, part.signal) for part in parts], axis=0))

    def step(
        self, round_: int, batch: int = 0, *, restart: bool = False, reweigh: bool = False
    ) -> None:
        """The agents' J and Y steps, then the Z step. `reweigh` takes the weight from this step."""
        self._check()
        job, state, trace = self._group.job, self._state, self._result.trace
        step = Step(len(trace), state.z, self.rho, batch, restart)
        parts = self._group.call(lambda agent, _: agent.step(job, self._interval, step))
        normal, self.bands = np.sum([p.normal for p in parts], axis=0), sum(p.bands for p in parts)
        self._record_primal([part.primal for part in parts])
        if reweigh:
            self.weight = normal
        state.update(np.sum([part.moment for part in parts], axis=0), normal)
        self.dual = self.size((state.z - step.z) * per_direction(self.rho > 0))
        gap = trace[-1][_FEDERATED] if trace else self._gap()
        trace.append([round_, step.index, np.nan, self.dual.mean(), gap, self.rho.mean()])

    def exchange(self) -> bool:
        """Send Z and keep the Z̄ that comes back; False if none does."""
        if self.federation is None:
            return False
        self._check()
        state, start = self._state, float(self.plan.intervals[self._interval, 0])
        weight = self.weight * self.federated[:, None, None]
        contribution = Contribution(start, self._exchanges, state.z * self.solved, weight)
        self._exchanges += 1
        average = self.federation.exchange(contribution)
        if average is None:
            return False
        state.average = average.z * self.solved
        self.centres = max(1, average.centres) + average.external
        if self._result.trace:
            self._result.trace[-1][_FEDERATED] = self._gap()
        return True

    def total_weight(self) -> F64:
        """The weight summed over the centre's bands, (direction,)."""
        return np.asarray(self.unity @ self.weight @ self.unity)

    def conclude(self, consensus: ConsensusResult) -> CentreResult[list[C64]]:
        """Collect the agents' solutions."""
        job, result = self._group.job, self._result
        parts = self._group.call(lambda agent, _: agent.conclude(job, self._interval, consensus))
        self._record_primal([part.primal for part in parts])
        for part in parts:
            result.gains += part.jones
            result.tally.update(part.tally)
        # Fits to noise disagree too, which says nothing about the gains.
        result.rough = {
            (level, k)
            for level, k in result.rough
            if any(np.isfinite(own[:, k]).any() for own in result.gains)
        }
        result.unfederated = self.federation is not None and self.centres < 2
        return result

    def size(self, difference: C128) -> F64:
        """The rms of a difference in Z: as it is, or where weighted, as it shows in the bands."""
        metric: F64 = np.eye(self.basis.terms)[None] / self.basis.terms
        if self.weighted:
            metric = self.weight / np.maximum(self.total_weight(), 1e-300)[:, None, None]
        return rms(difference, metric)

    def _record_primal(self, sums: Sequence[F64]) -> None:
        """The last step's primal residual, which is known only once its Z has gone out."""
        primal = np.sqrt(np.sum(sums, axis=0) / max(1, self.bands))
        if self._result.trace:
            self._result.trace[-1][_PRIMAL] = float(primal.mean())

    def _gap(self) -> float:
        """The federated residual; NaN without an average."""
        if not self.centres or not self.federated.any():
            return np.nan
        gap = self.size(self._state.z * self.solved - self._state.average)
        return float(gap[self.federated].mean())
