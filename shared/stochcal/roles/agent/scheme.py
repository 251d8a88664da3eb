"""A window's side of ADMM, which every scheme shares: its gains J and multipliers Y."""

from abc import ABC, abstractmethod

import numpy as np

from stochcal.arrays import C64, C128, F64, Int
from stochcal.consensus import all_bands
from stochcal.consensus.basis import Basis, evaluate, normal_matrix
from stochcal.consensus.federate import Estimate
from stochcal.protocol.agent import ConsensusResult, Misfit, Moments, Step
from stochcal.roles.agent.band_solver import BandSolver
from stochcal.util.complex_arrays import power
from stochcal.visibilities.buffers import BufferPool


class Scheme(ABC):
    """Owns J and Y, each (band, direction, station, 2, 2). A subclass says how J is solved."""

    def __init__(self, solver: BandSolver, basis: Basis, ambiguity: Int) -> None:
        self.solver, self.basis, self.ambiguity = solver, basis, ambiguity
        self.settings, self.kind = solver.settings, solver.problem.kind
        self.freq_hz = solver.loader.bands.freq_hz
        self.matrix = basis.matrix(self.freq_hz)  # B
        self._jones: C128 = np.zeros(solver.shape, complex)
        self._multiplier = np.zeros_like(self._jones)
        self._rho: F64 = np.zeros(solver.shape[:2])  # (band, direction) of the last step

    def start(self, seed: C64, buffer_pool: BufferPool) -> Estimate | None:
        """Begin an interval; returns a first estimate of Z if the scheme makes one."""
        self._multiplier[...], self._rho = 0, np.zeros_like(self._rho)
        self._jones, estimate = self._begin(seed, buffer_pool)
        return estimate

    def step(self, step: Step) -> Moments:
        """Y += ρ (J − BZ), then J = argmin cost + ρ/2 ‖J − (BZ − Y/ρ)‖²."""
        pool, last_rho, rho = self.solver.problem.pool, self._rho, self._penalty(step.rho)
        if step.restart:
            self._multiplier[...] = 0
        state = (self._jones, self._multiplier, last_rho * (not step.restart), rho)
        prox_target, gaps = all_bands.step_multiplier(pool, self.matrix, step.z, *state)
        primal, self._rho = self._primal(gaps), rho
        self._jones = self._proximal(step, self._jones, prox_target, rho)
        moment = all_bands.moment(pool, self.matrix, self._jones, self._multiplier, rho)
        return Moments(moment, normal_matrix(self.matrix, rho), primal, len(rho))

    def primal(self, z: C128) -> F64:
        """Σ over bands of the mean of |J − BZ|², (direction,), where the last step had ρ > 0."""
        return self._primal(power(self._jones - evaluate(self.matrix, z), 2))

    def _primal(self, gaps: F64) -> F64:
        return np.asarray(np.where(self._rho > 0, gaps / self._jones[0, 0].size, 0).sum(0))

    def prefetch(self, start: float, end: float, buffer_pool: BufferPool) -> None:  # noqa: B027
        """Read ahead between two times, MJD s, in a scheme that is done with its data by now."""

    def assess(self, z: C128) -> Misfit:
        """How far the bands are from `z`; nothing, in a scheme that does not look."""
        return Misfit(*np.zeros((3, len(z))))

    @abstractmethod
    def conclude(self, consensus: ConsensusResult) -> tuple[C128, dict[str, float]]:
        """The gains to use, NaN where bad, and counts of why."""

    @abstractmethod
    def _begin(self, seed: C64, buffer_pool: BufferPool) -> tuple[C128, Estimate | None]:
        """The first J of an interval, and an estimate of Z if there is one."""

    @abstractmethod
    def _penalty(self, rho: F64) -> F64:
        """Each band's ρ, (band, direction), from the centre's (direction,)."""

    @abstractmethod
    def _proximal(self, step: Step, jones: C128, prox_target: C128, rho: F64) -> C128:
        """From `jones`, new gains that lower cost + ρ/2 ‖J − prox_target‖²."""
