"""The tuned numbers of solving and choosing a chain of terms, each with its reason."""

from dataclasses import dataclass


@dataclass(slots=True)
class SearchTuning:
    """The search for wrapped angles."""

    step_rad: float = 0.4
    """The grid. Its error, 0.12 rad rms, loses 1% of the peak, and descent takes it out."""
    points: tuple[int, int] = (128, 1024)
    """The fewest reach ±25 rad, for a disturbed ionosphere; the most ±200 rad, for clocks."""
    most_scores: int = 2_000_000
    """Between those, as many as take about the time of one pass over the data."""
    room: float = 1.3
    """The grid of a term for each direction reaches this far beyond its largest value."""
    usual_rad: float = 5.0
    """The width of a weak prior about zero, which only decides between aliases."""
    usual_change_rad: float = 0.25
    """From one cell to the next. A jump by a whole turn must then gain 25 in log-likelihood."""
    most_sweeps: int = 12
    """In one round. A sweep usually leaves a quarter as many wrong values as the last."""
    movable_share: float = 0.7
    """Of the stations, in later sweeps: enough to break a tie between two equal groups."""
    settled_share: float = 0.03
    """Of the values that are wrong, under which descent can take over from the first search."""
    stray_share: float = 0.002
    """Likewise for later searches. Noise alone moves fewer, given the next number."""
    least_gain: float = 8.0
    """In log-likelihood, 4 σ, for a later search to overrule descent."""
    most_rounds: int = 5
    """That begin with a search, which mends what the other terms had hidden."""


@dataclass(slots=True)
class FitTuning:
    """Rounds of descent."""

    most_rounds: int = 16
    """σ² falls tenfold or more in a round that is far off, so this spans all of float32."""
    far_steps: int = 8
    """Few, as the noise scale and the curvature are soon out of date."""
    near_steps: int = 30
    """More than a round usually needs to reach the next number."""
    precision: float = 5e-3
    """A step that gains under this share of the fit's own noise, 0.02 dB, is not worth taking."""
    settled_decrease: float = 1.0
    """Likewise for a round, after which the smoothing would be chosen much as before."""
    smoothing_caution: float = 1.5
    """On the noise of a term that is smoothed along both axes. Unmodelled sky adds about half again
    to its smooth modes, and two strengths fit chance more than one. At 1: 0.4 dB; at 2: none."""
    scale_inflation: float = 16.0
    """On σ² while far off. At ν = 2, a residual of 4 σ then keeps two thirds of its weight."""
    least_squares_nu: float = 32.0
    """Likewise ν on the scale of the data, for searching and detection."""
    falling_variance: float = 2.0
    """σ² that falls by this factor in a round was misfit. Noise in σ² is a tenth."""
    most_excess: float = 300.0
    """Of the data's power over the model's, beyond which it is put down to units and not noise."""
    faint_model: float = 1.5
    """A model that the data exceed by this factor is raised again after the next sweep."""
    start_slots: int = 2
    """Over which fast gains are taken as steady, to find the common ones."""
    start_rounds: int = 4
    start_precision: float = 0.02
    """Rough, as that is only a start."""
    refuting_sigmas: float = 3.0
    """By which no model must fit better than the model does: a chance of 0.1% for a true one."""


@dataclass(slots=True)
class ChoiceTuning:
    """Choosing a chain."""

    trial_slots: int = 20
    """Enough to smooth over, and a third of the work of an interval."""
    trial_rounds: int = 4
    added_rounds: int = 2
    trial_steps: int = 12
    """A candidate that is right converges within these, and one that is wrong may never."""
    trial_precision: float = 0.02
    """0.1 dB, as the candidates that matter differ by more."""
    smooth_cells: int = 8
    """Across the band. Steps then leave 1/64 of the power of a slope, −18 dB."""
    sigmas: float = 3.0
    """By which a score must be better, among groups of baselines, to be so by more than chance."""
    term_gain: float = 0.03
    """Of the power above the noise, which a further term must take out."""
    plain_gain: float = 0.2
    """Likewise, 1 dB, to be preferred to a plain solve, as any fit absorbs some unmodelled sky."""
    most_power: float = 1.05
    """Of the other's residual power, which interference makes too noisy to demand less of."""
    decisive_power: float = 0.8
    """Likewise, 1 dB less, as a gain for each channel leaves where a few channels are outsize."""
    comparable_cost: float = 1.5
    """Costs within this factor let the power decide. Beyond it, most samples are worse off."""
    hopeless_gain: float = 0.5
    """A chain that a plain solve betters by 3 dB gets no further terms."""
    held_still_margin: float = 3.0
    """Holding a chain at one slot loses about twice what the best steady gain would."""
    floor_error: float = 0.02
    """Of the cost, by which interference and steep fringes may raise the estimate of the noise."""
    fine_error: float = 0.002
    """Likewise in oversampled data, whose neighbouring channels differ by far less."""
    shortest_seconds: float = 4.0
    """The fast cells that oversampled data are first tried in. An ionosphere that turns a phase by
    a radian in less cannot be followed by a search in any case."""
    narrowest_hz: float = 1e5
    """Likewise the cells of a bandpass. A cable of 200 ns turns the phase by 0.13 rad in one."""
    drift_to_noise: float = 1.0
    """Beyond this, cells half as long take 2 dB or more off the error, for twice the work."""
    slow_slots: int = 10
    """The cells of the slow term, which is smoothed: short enough to follow a beam's drift."""
    short_slots: int = 2
    """The interval of the plain solve that is tried for fast gains of no other kind."""
    most_trials: int = 4
    """Of further terms. Each costs about half as much as the first candidate."""
    least_significance: float = 1.2
    """Of a term's mean squared gradient over noise alone, for it to be worth a trial."""


@dataclass(slots=True)
class CompressionTuning:
    """Compressing the data of cells in which the gains are steady."""

    most_slots: int = 8
    """Of a cell, which a mini-batch has to hold."""
    most_channels: int = 64
    """Then one vector of baselines stays within a processor's second cache, for ten directions."""
    least_samples: int = 32
    """In a cell. Their typical power, by which outliers are known, is then good to a tenth."""
    least_ratio: int = 4
    """Of samples to summands. With less, the residuals are too few to show outliers."""
    most_turn_rad: float = 0.12
    """Of a station's phase across a run of channels. That takes 0.1% from a baseline's signal."""
    outlier_power: float = 4.0
    """Over the typical power, beyond which a sample loses weight. Noise in two correlations gets
    there in 1.5% of samples, and loses little."""


@dataclass(slots=True)
class StretchTuning:
    """Fitting an interval a stretch at a time."""

    reach_cells: int = 60
    """Of the fastest term, on either side of a stretch, over which the priors act on it."""
    follow_rounds: int = 2
    """For the fast terms alone. A search and a descent bring them near enough to join the rest."""
    worse_variance: float = 2.0
    """Over the last stretch's, at the worst station, which says that a slow term has jumped."""


COMPRESSION = CompressionTuning()
STRETCHES = StretchTuning()
SEARCH = SearchTuning()
FIT = FitTuning()
CHOICE = ChoiceTuning()
