"""The tuned numbers of the adaptive scheme, each with its derivation or its measurement.

They are not options. "Off", or "at" another value, gives the largest loss in accuracy that
`benchmarks/tuning.py` found in any of its scenarios, on one or two seeds. Below 0.5 dB a loss is
within the scatter between seeds, and shows only that the rule acts. Costs are those of
Σ log(1 + w r²/(ν σ²)), in which fitting one more parameter to pure noise gains about 0.25.
"""

from dataclasses import dataclass


@dataclass(slots=True)
class NoiseTuning:
    """Estimating σ from a sample of residuals."""

    # Values of each correlation. The median of n squares gives σ² to 2.3/√n, here 7%.
    sample_size: int = 1024
    # So that each station of a large array is in 16 visibilities, which give its power to 13%.
    sample_size_per_station: int = 16
    # Keeps the quantile at or under 0.9, so a tenth may be outliers. At 0, the median: 1.3 dB.
    most_fitted_share: float = 0.8
    # Of the largest σ², lest empty cross-hands take all the weight. Off, exact data are not solved.
    least_variance_share: float = 0.05
    # Of the data's power: errors of 100 float32 ε. Off, exact data take 20 times the steps.
    rounding_power: float = 1e-10
    # A station's residual power over the median's, 7 of those 13% errors. Off: 86 dB after a jump.
    outlier_station: float = 2.5


@dataclass(slots=True)
class BandSolveTuning:
    """Solving each band alone, by iteratively reweighted least squares (IRLS)."""

    # Passes until a solve has stalled. A jump in bright data takes about 13. At 6: 23 dB.
    most_passes: int = 30
    # Times `lbfgs_steps`, the most steps in one pass. At 2: 0.5 dB.
    converging_steps: int = 20
    # Likewise for all bands solved as one. Off: 1.7 dB.
    cold_start_steps: int = 100
    # From so many directions on, every interval tries such a start. It costs a pass, and with 10
    # saves little. Off, 40 and 100 directions take up to 1.7 and 2.1 times the ADMM steps.
    many_directions: int = 20
    # Baselines to a station, below which a band can have false minima.
    # Off: 0.3 dB, and 15% more passes.
    sparse_baselines: int = 10
    # On σ² while far off, so that misfit of 4 σ keeps two thirds of its weight. Off: 3 to 100 dB.
    scale_inflation: float = 16.0
    # The same on the worst station's σ² in a sparse band. At 16: 11 dB.
    sparse_inflation: float = 256.0
    # A band is far off while σ² falls by this factor in a pass. Off: 64 dB after a jump.
    falling_variance: float = 2.0
    # For each parameter: a pass that gains no more than twice what noise would is the last.
    settled_decrease: float = 0.5
    # After so many passes near the minimum, that bound grows by this factor with each one.
    # Off, residuals far from Gaussian take 10% more passes, and gain nothing by them.
    patient_passes: int = 4
    impatience: float = 1.5
    # Added to the cost's expected curvature, lest steps overshoot. With no Newton steps: 1.1 dB.
    newton_margin: float = 0.05
    # A station's samples for each component, to make that expectation hold. Off: 19% more steps.
    newton_samples: int = 32
    # The model's move in σ², above which mini-batches are read again. Off: 0.2 dB.
    still_move: float = 0.05
    # The fall in cost for each parameter that is worth a step, 0.4% of the noise's. At 0.1: 0.5 dB.
    loose_tolerance: float = 1e-3
    # It shrinks as the cost for each parameter passes `bright_cost`, down to this. Off: 0.2 dB.
    tight_tolerance: float = 2e-5
    bright_cost: float = 10.0
    # Nor is a step worth it for this share of the fall so far. Off: 23% and 6% more steps.
    least_fall: float = 1e-4
    least_fall_with_penalty: float = 1e-2
    # Steps between renewals of the preconditioner. Off: 36% more steps.
    refresh_steps: int = 10
    # For each parameter: two fits are as good as each other within a fifth of what noise gains.
    equal_cost: float = 0.05
    # Half of that ends the search for such a fit near the consensus; further steps only leave it.
    # Off: 44% more steps.
    enough_cost: float = 0.025
    # A station's gain fits a single baseline whatever is in it, so nothing would check it.
    least_baselines: int = 2
    # With fewer values than this, a gain absorbs over half of the noise in them.
    values_per_unknown: float = 2.0
    # Of the data's power. No model leaves 1, and one of the wrong sign 4. Gains that run away on
    # noise, with their own baselines taken for outliers, leave thousands.
    most_power_left: float = 10.0
    # Of the gains, in a central difference: near the cube root of float32's ε, as is best.
    difference_step: float = 0.01


@dataclass(frozen=True, slots=True)
class OptimiserTuning:
    """LBFGS and its preconditioner. These are compiled into the kernels, so they are not varied."""

    # Of the promised fall in cost that a step must bring: the usual value of Armijo's condition.
    armijo: float = 1e-4
    # A step that fails is cut to the minimum of a parabola, kept within these usual bounds.
    least_cut: float = 0.1
    most_cut: float = 0.5
    # Each cut at least halves the step, so this many leave less than float32 can resolve.
    most_cuts: int = 25
    # Between a step and its change in gradient. Below √ε, the sign of their product is rounding.
    least_cosine: float = 1e-8
    # The stations' blocks ignore their coupling, which doubles the curvature of the amplitude
    # common to all. A whole step would flip that error and not shrink it; the best is 2/3 to 1.
    first_step: float = 0.8
    # Of a block's trace, added to its diagonal: it limits the block's condition number to 1000.
    damping: float = 1e-3


@dataclass(slots=True)
class ShrinkageTuning:
    """Choosing how much of the bands' residual from the smooth model to keep."""

    # Polynomials across a window that are judged one by one. At 1: 4.3 dB.
    most_modes: int = 6
    # James-Stein shrinkage beats none for factors of 0 to 2, and the noise is uncertain.
    # At 1: 1.5 dB.
    caution: float = 1.5
    # The scatter is raised for what the fit took out, but as for σ², by a factor of 5 at most.
    least_free_share: float = 0.2


@dataclass(slots=True)
class DetectionTuning:
    """Telling a gain from a fit to noise."""

    # Signal over noise. A product of gains fits more noise than a linear model does.
    # At 0.5, all phase-only fits to noise pass.
    threshold: float = 2.5
    # Over √n, 3.5 standard deviations of a χ² of n unknowns. Off, those fits all pass too.
    chance_sigmas: float = 5.0
    # Noise that no number of bands averages away. Off, 0.1% more of 400 bands of noise pass.
    least_freedom: float = 0.01
    # A χ² of n ≤ 8 exceeds 2 n + 16 about once in 10,000. Off, 2% of a dead station's gains pass.
    station_margin: float = 16.0
    # Of the mean power, to tell a dead station from a faint field. Off, 2% of faint gains are lost.
    dead_station_power: float = 0.02
    # Over the median among stations and that among bands: ten times in amplitude, far beyond
    # any ripple. Off, the held-out residual of observed HERA data rises by up to 1.8 dB.
    outsize_power: float = 100.0


@dataclass(slots=True)
class ConsensusTuning:
    """Driving ADMM within a centre and between centres."""

    # A step reads no data, so an epoch can afford several. At 1: 0.7 dB.
    steps_per_epoch: int = 3
    # Rounds in which ADMM may mend a misfit before smoothness is judged. Off: 0.3 dB.
    most_trials: int = 12
    # Misfit over noise that is worth such a round: where shrinkage begins to keep the misfit.
    # In a lone window it would cost 100 directions 10% more steps, for the same score.
    misfit_retry: float = 1.5
    # And that at which it keeps half, so gains are not smooth. Off: 3.4 times the steps.
    misfit_reject: float = 3.0
    # The same for a Z̄ that still improves when the rounds run out. It is there for the warning:
    # off, a run of one round is 0.8 dB better, but does not say that its gains are rough.
    misfit_reject_at_last: float = 9.0
    # A misfit is improving while a round leaves less than this of it. Off: 3.4 times the steps.
    improving: float = 0.85
    # Of the model's power. Off, bright data with a slight bandpass take 3 times the steps.
    negligible_misfit: float = 1e-4
    # A move of BZ over its noise, in power, that ends ADMM. Off: 12 times the steps, for 0.2 dB.
    converged_move: float = 0.02
    # Of that power summed over directions, by which some may exceed theirs. Among dozens, one
    # usually does. Off, 40 directions under an ionosphere take 20% more steps, for no gain.
    unsettled_share: float = 0.25
    # In one complex element; the rest is unmodelled sky. Off: 8 times the steps, for 0.5 dB.
    thermal_noise: float = 2.0
    # ρ is the whole curvature up to this signal-to-noise ratio, and then falls as its inverse,
    # down to `least_rho`. With either off: 0.3 dB.
    faint_snr: float = 3.0
    least_rho: float = 0.1
    # Of a centre's weight, in the pull towards Z̄. At 1: 0.6 dB.
    alpha_share: float = 0.25
    # Of the weight, in the pull towards flat gains before a plain mean. Off: 1.1 dB.
    flat_ridge: float = 1e-2
    # Aligning gauges ends when the rotations change by `aligned`, which leaves errors of −80 dB,
    # or after so many turns.
    most_alignments: int = 40
    aligned: float = 1e-4


NOISE = NoiseTuning()
BAND_SOLVE = BandSolveTuning()
OPTIMISER = OptimiserTuning()
SHRINKAGE = ShrinkageTuning()
DETECTION = DetectionTuning()
CONSENSUS = ConsensusTuning()
