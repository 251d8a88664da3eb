"""Keeping one centre from spoiling the average: by its weight, or by gains unlike the others'."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from stochcal.arrays import C128, Int
from stochcal.consensus.basis import combine
from stochcal.consensus.federate import Estimate, adopt, federate

OUTSIZE = 300.0  # times the others' median weight; sites differ in subbands by less than this
GROSS = 30.0  # ratio of rms gains, which no bandpass or flux scale explains
_NOISE = 20.0  # misfit for each element, in cost units; thermal noise makes up to 2
_SMALL = 1e-4  # misfit over signal, or 1% in the gains, below which nobody is harmed
_FAR = 0.1  # misfit over signal at which two centres, with no third to decide, are named
_EXPLAINED = 20.0  # fall in misfit that shows that the centres left out were its cause
_DISTINCT = 5.0  # by which the misfit must be higher if another centre is left out instead
_SUSPECTS = 2  # tried at each step by misfit, and as many by weight
_MOST_LEFT_OUT = 3


@dataclass
class Verdict:
    """What becomes of the estimates of a round, by centre."""

    averages: dict[str, C128] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)  # get the others' average, but have no say
    remarks: dict[str, str] = field(default_factory=dict)


def screened_averages(estimates: Mapping[str, Estimate], ambiguity: Int, weighted: bool) -> Verdict:
    """Average the estimates, which share their axes, without those that would do harm."""
    verdict = Verdict(left_out=_gross(estimates))

    def counted(capped: Mapping[str, Estimate]) -> dict[str, Estimate]:
        found = {**estimates, **capped}
        for name in verdict.left_out:
            found[name] = replace(found[name], weight=0 * found[name].weight)
        return found

    def average(some: Mapping[str, Estimate]) -> dict[str, C128]:
        return dict(zip(some, federate(list(some.values()), ambiguity, weighted), strict=True))

    capped = _capped(counted({})) if weighted else {}
    verdict.averages = average(counted(capped))
    if weighted and (odd := _misfits(counted(capped), verdict, ambiguity)):
        verdict.left_out += odd
        verdict.averages = average(counted(capped))
    if heavy := capped.keys() - set(verdict.left_out):
        # A weight may be true, and then the centre that has it must not lose by the cap.
        verdict.averages |= {name: z for name, z in average(counted({})).items() if name in heavy}
    for name in heavy:
        verdict.remarks[name] = (
            f"Centre {name} claimed over {OUTSIZE:g} times the others' weight, so for them it "
            "counted as an ordinary centre. Check that every site has the same --rho."
        )
    for name in verdict.left_out:
        verdict.averages[name] = adopt(estimates[name], verdict.averages[name], ambiguity, weighted)
        verdict.remarks[name] = (
            f"The gains of centre {name} were far from the others' in some intervals, and were "
            "left out of the average. Check that site's sky model, flux scale and clocks."
        )
    return verdict


def _weights(estimates: Mapping[str, Estimate]) -> dict[str, float]:
    """The total weight of each centre that has any."""
    totals = {name: float(np.einsum("kff", estimates[name].weight).sum()) for name in estimates}
    return {name: total for name, total in totals.items() if total > 0}


def _power(estimate: Estimate, z: C128) -> float:
    return float(np.vdot(z, combine(estimate.weight, z)).real)


def _elements(estimate: Estimate) -> int:
    """How many complex numbers the estimate has determined in each term."""
    return int(np.count_nonzero(np.abs(estimate.z).sum(1)[estimate.weight.any((1, 2))]))


def _over_others(values: Mapping[str, float]) -> dict[str, float]:
    """Each value over the median of the others."""
    found, array = {}, np.array(list(values.values()))
    for index, name in enumerate(values if len(values) > 1 else ()):
        found[name] = float(array[index] / np.median(np.delete(array, index)))
    return found


def _gross(estimates: Mapping[str, Estimate]) -> list[str]:
    """The centres whose gains, in their own bands, are of another size than most."""
    sizes = {}
    for name in _weights(estimates):
        estimate = estimates[name]
        counted = np.einsum("kff->k", estimate.weight) @ estimate.z.any((1, 3, 4)).sum(1)
        if counted > 0 and (power := _power(estimate, estimate.z)) > 0:
            sizes[name] = float(np.log(power / counted) / 2)
    if len(sizes) < 2:
        return []
    # Of two, neither is the more likely to be right, so both go by their own.
    limit = np.log(GROSS) / (2 if len(sizes) == 2 else 1)
    middle = np.median(list(sizes.values()))
    return [name for name, size in sizes.items() if abs(size - middle) > limit]


def _capped(estimates: Mapping[str, Estimate]) -> dict[str, Estimate]:
    return {
        name: replace(estimates[name], weight=estimates[name].weight / ratio)
        for name, ratio in _over_others(_weights(estimates)).items()
        if ratio > OUTSIZE
    }


def _misfits(estimates: Mapping[str, Estimate], verdict: Verdict, ambiguity: Int) -> list[str]:
    """The minority without which the rest agree. Empty if all agree, or no such minority exists."""
    weights = _weights(estimates)
    rest = {name: estimates[name] for name in weights}

    def without(name: str) -> dict[str, float]:
        others = {key: estimate for key, estimate in rest.items() if key != name}
        pairs = zip(others.items(), federate(list(others.values()), ambiguity, True), strict=True)
        return {key: _power(estimate, estimate.z - z) for (key, estimate), z in pairs}

    misfit = {name: _power(rest[name], rest[name].z - verdict.averages[name]) for name in rest}
    whole = sum(misfit.values())
    signal = sum(_power(estimate, estimate.z) for estimate in rest.values())
    noise = _NOISE * sum(_elements(estimate) * estimate.basis.terms for estimate in rest.values())
    if len(rest) < 2 or whole <= max(noise, _SMALL * signal):
        return []
    if len(rest) == 2 and whole > _FAR * signal:
        verdict.remarks[min(rest)] = (
            f"The gains of centres {' and '.join(sorted(rest))} were far apart, and there was no "
            "third to tell which is right. Check their sky models, flux scales and clocks."
        )
    odd: list[str] = []
    for _ in range(min((len(rest) - 1) // 2, _MOST_LEFT_OUT)):
        suspects = sorted(rest, key=lambda name: -misfit[name])[: _SUSPECTS + 1]
        suspects += sorted(rest, key=lambda name: -weights[name])[:_SUSPECTS]
        trials = {name: without(name) for name in dict.fromkeys(suspects)}
        (best, name), (second, _), *_ = sorted((sum(m.values()), n) for n, m in trials.items())
        odd.append(name)
        if best * _EXPLAINED < whole:
            return odd if second > _DISTINCT * max(best, noise / _NOISE) else []
        del rest[name]
        misfit = trials[name]
    return []
