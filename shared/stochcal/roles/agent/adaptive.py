"""The default scheme in one window: consensus, as far as the data bear it out."""

import numpy as np

from stochcal.arrays import C64, C128, F64, Bool
from stochcal.consensus import detection, shrinkage
from stochcal.consensus.basis import evaluate
from stochcal.consensus.federate import Estimate, fit
from stochcal.jones import gains
from stochcal.protocol.agent import ConsensusResult, Misfit, Step
from stochcal.roles.agent import drift
from stochcal.roles.agent.comparison import OwnSolutions
from stochcal.roles.agent.scheme import Scheme
from stochcal.util.complex_arrays import masked, power, times_real
from stochcal.visibilities.buffers import BufferPool

_ALONE = 0.999  # of the weight behind Z; to rounding, all of it


class AdaptiveScheme(Scheme):
    """Keeps the bands' own solutions beside the consensus ones, and chooses between them."""

    _own: OwnSolutions | None  # None if no gain is solvable

    def prefetch(self, start: float, end: float, buffer_pool: BufferPool) -> None:
        """Consensus needs only the normal equations, so other data can take the buffers."""
        self.solver.loader.prefetch(start, end, buffer_pool)

    def assess(self, z: C128) -> Misfit:
        """How far the bands' own solutions are from `z`, in the directions where it is not zero."""
        if (own := self._own) is None:
            return super().assess(z)
        residual = own.residual_from(self._model(z), np.asarray(z.any((1, 2, 3, 4))))
        return Misfit(residual.power.sum(0), own.noise.sum(0), own.signal(own.jones).sum(0))

    def conclude(self, consensus: ConsensusResult) -> tuple[C128, dict[str, float]]:
        """The consensus gains, plus what is significant of the bands' residual from them."""
        if (own := self._own) is None:
            nothing = np.full(self.solver.shape, np.nan, complex)
            lost = float(self._ran_away.mean() * nothing.size / 4)
            return nothing, {"starved": nothing.size / 4 - lost, "diverged": lost}
        jones, freedom = self._shrunk(own, consensus)
        squared = power(jones, 3)
        finite = own.solvable & np.isfinite(squared)
        finite &= ~detection.outsize_gains(squared, finite)
        good = finite & self._detected(own, jones, freedom)
        marked = {
            "starved": ~own.solvable & ~self._ran_away,
            "diverged": (own.solvable & ~good) | self._ran_away,
            "undetected": finite & ~good,
            "stalled": good & own.stalled,
            "one_receptor": good & ~own.rows.all((3, 4)),
        }
        counts = {name: float(np.count_nonzero(mask)) for name, mask in marked.items()}
        return np.where(good[..., None, None] & own.rows, jones, np.nan), counts | self._drift

    def _begin(self, seed: C64, buffer_pool: BufferPool) -> tuple[C128, Estimate]:
        """Solve the bands alone, and fit the basis to them."""
        with self.solver.loader.using_pool(buffer_pool):
            bands = self.solver.solve(seed)
            self._drift = drift.measure(self.solver, bands.jones)
        self._ran_away: Bool = bands.ran_away[:, None, None]
        jones = masked(bands.jones, np.isfinite(bands.jones))
        if not bands.curvature.any():
            self._own, weight = None, np.zeros(jones.shape[:2])
            return jones, fit(self.basis, self.freq_hz, np.zeros_like(jones), weight)
        self._own = own = OwnSolutions(self.solver, bands, self.ambiguity)
        aligned = own.in_one_gauge()
        rough_z = fit(self.basis, self.freq_hz, aligned, own.weight).z
        aligned = own.aligned(aligned, evaluate(self.matrix, rough_z))
        return jones, fit(self.basis, self.freq_hz, aligned, own.weight)

    def _penalty(self, rho: F64) -> F64:
        return np.zeros(self.solver.shape[:2]) if self._own is None else rho * self._own.weight

    def _proximal(self, step: Step, jones: C128, prox_target: C128, rho: F64) -> C128:
        if self._own is None:
            return jones
        if step.restart or step.index == 0:
            free = self._own.filled(self._own.jones)
            start = np.where((rho > 0)[..., None, None, None], prox_target, free)
            jones = gains.nearest(self.kind, start)
        return self.solver.minimise(jones, self.settings.lbfgs_steps, rho, prox_target).jones

    def _model(self, z: C128) -> C128:
        return gains.nearest(self.kind, evaluate(self.matrix, z))

    def _shrunk(self, own: OwnSolutions, consensus: ConsensusResult) -> tuple[C128, F64]:
        """J = BZ + Σ a D over the modes, and the share (direction,) of a band's noise left in J."""
        modes, pool = own.modes, self.solver.problem.pool
        residual = own.residual_from(self._model(consensus.best), consensus.smooth)
        unconstrained = consensus.support == 0  # the user's ρ = 0
        kept = np.where(unconstrained, 1, shrinkage.fractions(residual.power, own.noise))
        jones = residual.model + modes.keep(residual.values, kept, pool)

        share = own.weight.sum(0) / np.where(unconstrained, np.inf, consensus.support)
        basis_terms = min(self.basis.terms, len(modes.sizes) - 1)
        alone = consensus.smooth & (share > _ALONE)
        if alone.any() and basis_terms > 1:
            # Z came from this window alone, so its slope and curvature must be significant too.
            shape, own_modes = own.split(jones, own.flat(jones)), slice(1, basis_terms)
            again = np.ones_like(kept)
            again[own_modes] = shrinkage.fractions(shape.power, own.noise)[own_modes]
            shrunk = shape.model + modes.keep(shape.values, again, pool)
            jones = np.where(alone[:, None, None, None], shrunk, jones)
            kept[own_modes] = np.where(alone, again, kept)[own_modes]
        jones = gains.nearest(self.kind, jones)

        # Halfway between two points of a curved valley is not in it. By Stein's estimate of the
        # error, shrinking is worth it only if it costs less than the noise that it removed.
        if own.excess_cost(jones) > (own.noise * (1 - kept)).sum():
            return own.jones, np.ones(len(share))
        in_model = np.where(consensus.smooth, basis_terms * np.minimum(share, 1), 1)
        return jones, np.minimum(1, (in_model + modes.sizes @ kept**2) / modes.sizes.sum())

    def _detected(self, own: OwnSolutions, jones: C128, freedom: F64) -> Bool:
        """Which gains (band, direction, station) stand out from a fit to noise alone."""
        problem, jones = self.solver.problem, masked(jones, own.rows)
        if self.kind.phase_only:
            jones = times_real(jones, problem.common_gain(jones))
        noise = detection.parameter_noise(own.thermal, freedom)
        least = detection.least_signal(noise, own.unknowns)
        found = own.signal(jones) > least
        explained = -2 * problem.cost(masked(jones, found[..., None, None, None]))
        dead = detection.dead_stations(power(jones, 3), own.curvature, noise, self.kind.size)
        return detection.confirmed(found, least, explained)[..., None] & ~dead
