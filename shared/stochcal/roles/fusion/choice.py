"""Which solver a job gets, and how `--auto` chooses one on a part of the data."""

import json
import shlex
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from stochcal.arrays import F64
from stochcal.config import Settings
from stochcal.config.chain_tuning import CHOICE, COMPRESSION
from stochcal.config.loading import option_name
from stochcal.errors import FederationError, MeasurementSetError
from stochcal.fitting.candidates import Candidate, Sampling, Score, Trials, Vocabulary, held_still
from stochcal.fitting.objective import Span, no_model
from stochcal.planning.cells import channel_runs, grid_of, is_worth_compressing
from stochcal.planning.plan import intervals_of
from stochcal.planning.terms import AUTO_SLOTS, is_chain, lay_out
from stochcal.protocol.agent import Plan
from stochcal.roles.fusion.agents import AgentGroup
from stochcal.roles.fusion.chain.data import IntervalData
from stochcal.roles.fusion.chain.layout import Interval
from stochcal.roles.fusion.chain.solver import ChainSolver
from stochcal.roles.fusion.checkpoints import IntervalResult
from stochcal.roles.fusion.plain.solver import PlainSolver
from stochcal.roles.fusion.solver import Check, Inputs, Solver
from stochcal.terms.spec import parse_term
from stochcal.terms.term import Chain, Term
from stochcal.terms.types import TYPES
from stochcal.util.even_parts import even_part

Options = dict[str, Any]

_SHORTER = (30, 20, 10, 5, 2)  # intervals, in slots, for when a longer one does not fit in memory
_SAME_START = 1e-4  # s; the rounding of a mean of times
_SLACK = 1.05  # so that slots of 1.001 s count as seconds
_MOST_BYTES = 16_384  # of a choice, as it is passed between sites


@dataclass(frozen=True)
class Choice:
    """What `--auto` chose, and why."""

    options: Options  # settings, by name
    reason: str
    candidates: list[tuple[Options, float]]  # each with its held-out residual power

    def applied_to(self, settings: Settings) -> Settings:
        """The settings with these options in place of `--auto`."""
        term = tuple(self.options.get("term", ()))
        return settings.model_copy(update={**self.options, "auto": False, "term": term})

    def command(self) -> str:
        """The options, as a shell takes them."""
        return shlex.join(_words(self.options))

    def record(self) -> str:
        """The JSON that the solution file keeps."""
        tried = [
            {"options": _words(options), "power": power, "chosen": options == self.options}
            for options, power in self.candidates
        ]
        return json.dumps(
            {"options": _words(self.options), "reason": self.reason, "candidates": tried}
        )


def solver_for(
    inputs: Inputs, settings: Settings, choice: Choice | None, federated: bool
) -> Solver:
    """The solver of the settings, or of what `--auto` chose in their place.

    In a run that is `federated` with other sites, the intervals were agreed before the choice.
    """
    chosen = choice.applied_to(settings) if choice else settings
    if is_chain(chosen):
        return ChainSolver(inputs, chosen, settings if federated else chosen)
    solver = PlainSolver(inputs, chosen)
    if choice:  # The agents were opened with --auto.
        solver.plan = replace(solver.plan, band_channels=chosen.band_channels)
    return solver


def choose(
    inputs: Inputs, settings: Settings, owner: str, replace_output: bool, check: Check
) -> Choice:
    """Choose for centres that all belong to one job. The agents must be prepared again after."""
    solver = ChainSolver(Inputs([AgentGroup.joined(inputs.groups)], inputs.sky), settings)
    sampling = _sampling_of(solver)
    for cells in (AUTO_SLOTS, *_SHORTER):
        slots = cells * sampling.slots
        grid = intervals_of(solver.datasets, slots, split_scans=settings.split_scans)
        solver.plan = replace(
            _trial_plan(solver, sampling), intervals=grid, stretches=inputs.is_alone
        )
        footprints = [answer.footprint for answer in solver.prepare(owner, replace_output)]
        if all(footprint.cached or footprint.stretch_slots for footprint in footprints):
            break
    length = min(CHOICE.trial_slots * sampling.slots, solver.stretch_slots or slots)
    for start, end in grid.tolist():
        if found := _first_trials(solver, (start, end), slots, length, sampling, check):
            break
    else:
        raise MeasurementSetError("Nothing to solve: no interval holds usable data.")
    (trials, interval), usual = found, Settings().interval_slots
    best = trials.first()
    # No plain solve can win back what a chain loses when it is held still for as long.
    still = held_still(best.fit.chain, max(1, usual // sampling.slots))
    if trials.score(still).cost - best.score.cost > CHOICE.held_still_margin * best.score.excess:
        why = f"The gains move within {usual} slots."
        return _chain_choice(trials, trials.completed(best), slots, why)
    edges, given = interval.slot_edges[:usual], (owner, replace_output, check)
    span = float(edges[0, 0]), float(edges[-1, 1])
    tried_options = _plain_options(solver, span)
    gains = [(options, _solve_plain(solver, options, span, *given)) for options in tried_options]
    solver.prepare(owner, replace_output)
    compressed = interval.data.grid

    def score(chain: Chain) -> Score:
        """On the data as observed, since a plain solve is not steady in the compressed cells."""
        interval.data.grid = None
        found, interval.data.grid = trials.score(chain, span), compressed
        return found

    plain = [(options, score(chain)) for options, chain in gains]
    options, rival = plain[0]
    for other, other_score in plain[1:]:
        if other_score.beats(rival, CHOICE.plain_gain):
            options, rival = other, other_score
    if not rival.beats(own := score(best.fit.chain), CHOICE.hopeless_gain):
        longer = trials.completed(best)
        best, own = longer, own if longer is best else score(longer.fit.chain)
    chain = _chain_choice(trials, best, slots, "A chain clearly betters the plain solves.")
    # The plain solves saw fewer slots, so their powers are scaled to be comparable.
    scale = best.score.power / own.power if own.power else 1.0
    tried = [*chain.candidates, *((other, found.power * scale) for other, found in plain)]
    # Under a sky model that predicts no other baseline, the trials cannot tell what is better.
    if not own.beats(score(no_model(best.fit.chain)), 0):
        reason = "No chain predicts held-out data better than no model does, so the default stays."
        return Choice(plain[0][0], reason, tried)
    if own.beats(rival, CHOICE.plain_gain):
        return replace(chain, candidates=tried)
    return Choice(options, "No chain clearly betters this plain solve on held-out data.", tried)


def choose_with_other_sites(solver: Solver, earlier: Choice | None, check: Check) -> Choice:
    """Choose among chains on the intervals that the sites have agreed, with all their data.

    Every site of the run calls this. One that has chosen `earlier` tells the others instead.
    """
    (group,), starts = solver.groups, solver.plan.intervals[:, 0]
    everyone = IntervalData(group, (0.0, 0.0), check, key="choice")
    choice, least = _shared(everyone, earlier), -np.inf
    while choice is None:
        # The sites move on until all that have data left have some in the same interval.
        own = solver.plan.intervals[starts >= least][:1]
        count, total = everyone.total(len(own), own[:, 0].sum())
        if not count:
            raise MeasurementSetError("Nothing to solve: no interval holds usable data.")
        least = float(total / count) - _SAME_START
        if everyone.total((own[:, 0] > least + 2 * _SAME_START).sum())[0]:
            continue
        sizes = AUTO_SLOTS, CHOICE.trial_slots, Sampling()
        if len(own) and (found := _first_trials(solver, tuple(own[0]), *sizes, check)):
            best = found[0].completed(found[0].first())
            choice = _chain_choice(found[0], best, AUTO_SLOTS, "The sites chose together.")
        choice, least = _shared(everyone, choice), least + 2 * _SAME_START
    return choice


def _shared(everyone: IntervalData, own: Choice | None) -> Choice | None:
    """The choice of those sites that have one."""
    text = json.dumps(vars(own)).encode() if own else b""
    codes = np.frombuffer(text.ljust(_MOST_BYTES, b"\0"), np.uint8)
    count, summed = everyone.total(own is not None, codes)
    if count and everyone.total(own is not None and (summed != codes * count).any())[0]:
        raise FederationError(
            "The sites chose different terms while they were apart. Submit the job again at each, "
            "with --overwrite, or with one site's --term options."
        )
    found = (summed / max(float(count), 1)).astype(np.uint8).tobytes().rstrip(b"\0")
    return Choice(**json.loads(found)) if count else None


def _sampling_of(solver: Solver) -> Sampling:
    """The cells that the trials begin with: of some seconds and kilohertz, if data are finer."""
    windows = [window for dataset in solver.datasets for window in dataset.spectra]
    slots = (
        CHOICE.shortest_seconds * _SLACK / max(dataset.slot_seconds for dataset in solver.datasets)
    )
    channels = min(
        min(len(window.freq_hz), CHOICE.narrowest_hz * _SLACK / window.width_hz.max())
        for window in windows
    )
    found = Sampling(max(1, int(slots)), max(1, int(channels)))
    return found if is_worth_compressing(solver.plan, found.slots * found.channels) else Sampling()


def _trial_plan(solver: Solver, sampling: Sampling) -> Plan:
    """With room for the parameters of the chains that are tried, and for their cells."""
    plan = solver.plan
    bands = sum(dataset.channels for dataset in solver.datasets) // sampling.channels
    fast = 4 * CHOICE.smooth_cells * CHOICE.trial_slots * len(plan.directions)
    plan = replace(plan, parameters=len(plan.stations) * (4 * bands + fast))
    if sampling == Sampling():
        return plan
    slots = even_part(sampling.slots, COMPRESSION.most_slots)
    runs = channel_runs(_trial_terms(solver, sampling, plan.intervals[:1]), solver.datasets)
    return replace(plan, cell_slots=slots, cell_channels=int(len(runs) // (runs[-1] + 1)))


def _trial_terms(solver: Solver, sampling: Sampling, time_edges: F64) -> Chain:
    """Terms without values, which between them have every edge in frequency of any candidate."""
    words, where = _vocabulary(solver, 1, sampling), (solver.datasets, solver.range_hz, ())
    texts = words.bandpass, words.slow, words.ionosphere
    return tuple(lay_out(parse_term(text), time_edges, *where) for text in texts)


def _vocabulary(solver: Solver, slots: int, sampling: Sampling) -> Vocabulary:
    circular = any(window.feeds == "circular" for window in solver.datasets[0].spectra)
    elements, directions = TYPES[solver.plan.gains].elements, len(solver.plan.directions)
    return Vocabulary.of(elements, circular, directions, solver.range_hz, slots, sampling)


def _first_trials(
    solver: Solver, span: Span, slots: int, length: int, sampling: Sampling, check: Check
) -> tuple[Trials, Interval] | None:
    """Trials on the first stretch of up to `length` that holds data, in an interval of `slots`."""
    (group,), edges = solver.groups, np.linspace(*span, -(-slots // length) + 1)
    words = _vocabulary(solver, slots, sampling)
    for number, stretch in enumerate(pairwise(edges.tolist())):
        data = IntervalData(group, stretch, check, span[0], f"trial {number}", hold_out=True)
        interval = Interval(data, solver.plan, group.datasets, solver.range_hz, solver.settings)
        if solver.plan.cell_slots:
            terms = _trial_terms(
                solver, sampling, interval.term(parse_term(words.ionosphere)).time_edges
            )
            data.grid = grid_of(terms, channel_runs(terms, group.datasets))
        fitter, has_data = interval.read(data)
        if has_data:
            return Trials(fitter, interval.term, words), interval
    return None


def _chain_choice(trials: Trials, best: Candidate, slots: int, why: str) -> Choice:
    fast_slots = trials.fast_slots(best)

    def options(candidate: Candidate) -> Options:
        return {"interval_slots": slots, "term": trials.texts(candidate, fast_slots)}

    reason = f"{why} The data call for no further term."
    if len(trials.tried) > 1:
        reason = (
            f"{why} Of the {len(trials.tried)} chains that were tried, this is the shortest that "
            "no other clearly betters on held-out data."
        )
    return Choice(
        options(best),
        reason,
        [(options(candidate), candidate.score.power) for candidate in trials.tried],
    )


def _plain_options(solver: Solver, span: Span) -> list[Options]:
    """The default, and then the finer grids that the data allow."""
    usual = Settings()
    slots = max(
        np.diff(np.searchsorted(dataset.slot_times, span))[0] for dataset in solver.datasets
    )
    channels = max(
        len(spectrum.freq_hz) for dataset in solver.datasets for spectrum in dataset.spectra
    )
    grids = [(usual.interval_slots, usual.band_channels)]
    grids += [(usual.interval_slots, 1)] * (channels > 1)
    grids += [(CHOICE.short_slots, usual.band_channels)] * bool(slots > CHOICE.short_slots)
    return [{"interval_slots": length, "band_channels": other} for length, other in grids]


def _solve_plain(
    chains: Solver, options: Options, span: Span, owner: str, replace_output: bool, check: Check
) -> Chain:
    """The gains of a plain solve without the held-out samples."""
    solver = solver_for(chains.inputs, chains.settings, Choice(options, "", []), federated=False)
    solver.plan, starts, ends = replace(solver.plan, hold_out=True), *solver.plan.intervals.T
    solver.prepare(owner, replace_output)
    terms: list[Term] = []

    def keep(_: int, result: IntervalResult | None) -> Chain:
        terms.extend(chain := result.chain if result else ())
        return chain

    solver.solve((ends > span[0]) & (starts < span[1]), keep, check, lambda: None)
    times = np.concatenate([term.time_edges for term in terms])
    return (replace(terms[0], time_edges=times, values=np.vstack([t.values for t in terms])),)


def _words(options: Options) -> list[str]:
    return [
        word
        for name, value in options.items()
        for given in (value if isinstance(value, list) else [value])
        for word in (option_name(name), str(given))
    ]
