"""The default scheme as a centre drives it: ADMM from a good start, with a test of smoothness.

Arrays are (direction,) unless they are shaped like Z.
"""

from collections.abc import Sequence

import numpy as np

from stochcal.arrays import C64, F64
from stochcal.config.tuning import CONSENSUS
from stochcal.consensus.centre import per_direction, regularise_to_flat
from stochcal.consensus.federate import merge
from stochcal.planning.plan import ambiguity_of
from stochcal.protocol.agent import ConsensusResult, Misfit
from stochcal.roles.fusion.plain.admm import Admm
from stochcal.roles.fusion.solver import CentreResult


def solve(admm: Admm, seeds: Sequence[C64]) -> CentreResult[list[C64]]:
    """Solve an interval."""
    fits = [fit for initial in admm.start(seeds) for fit in initial.fits]
    admm.start_from(merge(fits, admm.basis, ambiguity_of(admm.plan)))
    return _Schedule(admm, max(1, len(fits))).run()


def misfit_ratio(misfit: Misfit) -> F64:
    """Misfit over noise, like a reduced χ²; zero where the misfit is too small to matter."""
    ratio = misfit.excess / np.where(misfit.noise > 0, misfit.noise, np.inf)
    return np.where(misfit.excess > CONSENSUS.negligible_misfit * misfit.signal, ratio, 0)


def rho_factor(misfit: Misfit) -> F64:
    """The factor on ρ: bright directions need little of it, and faint ones all."""
    snr = misfit.signal / np.where(misfit.noise > 0, misfit.noise, np.inf)
    return np.clip(CONSENSUS.faint_snr / np.maximum(snr, 1), CONSENSUS.least_rho, 1)


class _Schedule:
    """Decides which operation `Admm` does next. It owns only what that decision needs."""

    def __init__(self, admm: Admm, windows: int) -> None:
        self._admm, self._windows = admm, windows
        self._constrained = admm.rho > 0
        self._first_misfit = admm.assess(admm.z, self._constrained)
        self._started = False  # whether a step has been taken since the last restart
        self._settled = False
        self._last_misfit_ratio = np.inf  # of Z̄, summed over directions; 0 once it has passed

    def run(self) -> CentreResult[list[C64]]:
        admm, rounds = self._admm, self._admm.settings.rounds
        admm.set_rho(admm.rho * rho_factor(self._first_misfit))
        self._test_smoothness()
        self._local_z = admm.z
        if admm.federation is not None and not admm.weighted:
            admm.set_z(regularise_to_flat(admm.z, admm.weight, admm.unity))
        self._federate(opening=True, last_chance=False)
        for round_ in range(rounds):
            self._descend(round_)
            if admm.exchange_is_due(round_):
                self._federate(opening=False, last_chance=round_ + 1 == rounds)
        shared = admm.federated & (admm.centres > 0)
        best = admm.z
        if admm.weighted and shared.any():
            best = np.where(per_direction(shared), admm.average, best)
        support = admm.total_weight() * np.where(shared, admm.centres, 1) * self._constrained
        return admm.conclude(ConsensusResult(admm.z, best, admm.rho > 0, support))

    def _test_smoothness(self) -> None:
        """Set ρ to zero in the directions that no Z fits."""
        admm = self._admm
        ratio = misfit_ratio(self._first_misfit) * self._constrained
        # Subbands solved apart may share out close directions differently, which ADMM mends.
        # The bands of a lone window start alike, so only a misfit that would be rejected is tried.
        alone = self._windows == 1 and admm.federation is None
        worth_a_trial = CONSENSUS.misfit_reject if alone else CONSENSUS.misfit_retry
        for _ in range(CONSENSUS.most_trials):
            if ratio.max() <= worth_a_trial:
                break
            self._descend(0)
            before = ratio
            ratio = misfit_ratio(admm.assess(admm.z, self._constrained)) * self._constrained
            if ratio.sum() > CONSENSUS.improving * before.sum():
                break
        if (rough := ratio > CONSENSUS.misfit_reject).any():
            admm.leave_federation(rough, "subbands" if self._windows > 1 else "bands")
            admm.set_rho(admm.rho * ~rough)
            self._restart()

    def _descend(self, round_: int) -> None:
        """A round's steps, or fewer if more would gain nothing."""
        admm = self._admm
        for _ in range(admm.settings.epochs * CONSENSUS.steps_per_epoch):
            if self._settled:
                break
            admm.step(round_, restart=not self._started)
            self._started, self._settled = True, self._is_small(admm.dual)

    def _federate(self, opening: bool, last_chance: bool) -> None:
        admm = self._admm
        if admm.federation is None:
            return
        before = admm.average
        if not admm.exchange():
            return
        if admm.weighted and self._last_misfit_ratio and admm.federated.any():
            self._test_average(last_chance)
        alpha = admm.settings.alpha * (CONSENSUS.alpha_share if admm.weighted else 1)
        admm.set_alpha(alpha, admm.total_weight() / admm.basis.terms)
        if opening and admm.weighted:
            admm.set_z(np.where(per_direction(admm.federated), admm.average, admm.z))
            self._restart()
        elif not opening:
            admm.step_multiplier()
        moved = admm.size((admm.average - before) * per_direction(admm.federated))
        # Z is free to lag behind Z̄, which is what gets used, but only where it is federated.
        local = self._is_small(admm.dual * ~(admm.federated & admm.weighted))
        self._settled = self._started and local and self._is_small(moved, admm.centres)

    def _test_average(self, last_chance: bool) -> None:
        """Leave the federation in the directions where Z̄ misfits and is getting no better."""
        admm = self._admm
        ratio = misfit_ratio(admm.assess(admm.average, admm.federated)) * admm.federated
        stuck = ratio.sum() > CONSENSUS.improving * self._last_misfit_ratio
        if_improving = CONSENSUS.misfit_reject_at_last if last_chance else np.inf
        rough = ratio > (CONSENSUS.misfit_reject if stuck else if_improving)
        if rough.any():
            admm.leave_federation(rough, "centres")
            admm.set_z(np.where(per_direction(rough), self._local_z, admm.z))
            self._restart()
        rest = ratio[~rough]
        self._last_misfit_ratio = float(rest.sum() * (rest > CONSENSUS.misfit_retry).any())

    def _restart(self) -> None:
        """Have the next step start again from J = BZ and Y = 0."""
        self._started = self._settled = False

    def _is_small(self, move: F64, centres: int = 1) -> bool:
        """Whether an rms move of BZ is lost in the noise of so many centres' data."""
        admm = self._admm
        bands, elements = max(1, admm.bands), np.maximum(1, 4 * admm.solved.sum((1, 2, 3, 4)))
        each = self._first_misfit.noise / elements / bands
        # Noise beyond the thermal is unmodelled sky, which all the bands of a window share.
        shared = np.maximum(each - CONSENSUS.thermal_noise, 0) * (bands / self._windows - 1)
        power = move**2 * admm.total_weight() * centres
        allowed = CONSENSUS.converged_move * (each + shared)
        return bool(
            np.maximum(power - allowed, 0).sum() <= CONSENSUS.unsettled_share * allowed.sum()
        )
